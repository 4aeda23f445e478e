"""random_search.py [FIRST LAST]: seeded random decks (0 to 999) against dense diagonalization. Lists all misses."""

import json
import sys
import time

import numpy as np
from measure import HERE, header, row

import xrsolve
from xrsolve.numerics.parallel import threaded

sys.path.insert(0, str(HERE.parent / "tests"))
from random_systems import ROUNDING, dense_energies, random_deck

first, last = map(int, sys.argv[1:] or (0, 999))
counts = dict.fromkeys(("Wrong", "Above the estimate", "Not converged", "Unsure", "Failed"), 0)
errors, seconds = [], 0.0
for seed in range(first, last + 1):
    deck, begun = random_deck(seed), time.perf_counter()
    try:
        result = xrsolve.run(deck, threads=1)
    except xrsolve.XRError as failure:
        counts["Failed"] += 1
        print(f"{seed}: {failure}; {json.dumps(deck)}", flush=True)
        continue
    seconds += time.perf_counter() - begun
    with threaded(1):
        errors.append(error := np.abs(np.subtract(result.energies, dense_energies(deck))).max())
    unsure = any("cannot be ruled out" in warning for warning in result.warnings)
    faults = dict(zip(counts, (error > 1e-6, error > result.error_estimate + ROUNDING, not result.converged, unsure)))
    for name in filter(faults.get, faults):
        counts[name] += 1
        print(
            f"{seed}: {name}; error {error:.1e}, estimate {result.error_estimate:.1e}; {json.dumps(deck)}", flush=True
        )
header("Decks", *counts, "Largest error / µEh", "Seconds a deck")
row(last - first + 1, *counts.values(), max(errors) * 1e6, seconds / len(errors))
