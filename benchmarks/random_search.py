"""random_search.py molecules|models|spins|aggregates [FIRST LAST] [large|selected|costly]

Seeded random decks against their exact roots. `aggregates` have degenerate states, and are solved by `excitons`, by
`direct`, and by `excitons` again after they are turned as a whole.

`spins` are those pairs of `molecules` that have enough roots of the next higher spin too, and ask for both spins.
With `large`, they are solved as large systems are: with the narrower search, with loose filters first, and over
selected products if they have three or more fragments. With `selected`, only such decks are run, over selected products
but in the few steps of quick problems. With `costly`, pairs are solved as those above 10^8 determinants are, and only
the decks in which the search judged rivals by second order are counted.
"""

import json
import sys
import tempfile
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path

import numpy as np
from measure import HERE, header, row

import xrsolve
from xrsolve.numerics.parallel import threaded
from xrsolve.optimize import memory, problem
from xrsolve.optimize.residual import search
from xrsolve.results.units import ELECTRONVOLTS

sys.path.insert(0, str(HERE.parent / "tests/support"))
from costly_path import StronglyCoupled, as_if_costly
from random_aggregates import compared, random_aggregate
from random_models import random_model
from random_systems import ROUNDING, dense_energies, random_deck


def case(seed):
    """A deck and a function that gives its exact energies, or None if it is of no use."""
    with threaded(1):
        if sys.argv[1] == "models":
            deck, exact = random_model(seed, Path(folder.name) / "model.fcidump")
            return deck, lambda: exact
        deck = random_deck(seed)
        if sys.argv[1] == "molecules":
            return deck, partial(dense_energies, deck)
        lowest = deck["xr"].get("multiplicity", 1 + sum(own["multiplicity"] - 1 for own in deck["fragments"]))
        deck["xr"]["multiplicity"] = [lowest, lowest + 2]
        try:
            exact = dense_energies(deck) if len(deck["fragments"]) == 2 else ()
        except xrsolve.InputError:
            exact = ()
        return deck, (lambda: exact) if len(exact) == 2 * deck["xr"]["roots"] else None


def search_aggregates(seeds):
    """A pair must have the roots of `direct`. Three molecules are summed by pairs, which costs some meV."""
    comparisons, millielectronvolts = {2: [], 3: []}, 1000 * ELECTRONVOLTS
    for seed in seeds:
        size, comparison = len((deck := random_aggregate(seed))["fragments"]), compared(deck, seed)
        comparisons[size].append(comparison)
        allowed = 1e-6 if size == 2 else 10 / millielectronvolts
        if comparison.warned or comparison.error > allowed or comparison.turned > 1e-6 or comparison.character > 1e-3:
            print(f"{seed}: {comparison}; {json.dumps(deck)}", flush=True)
    header("Molecules", "Decks", "Warned", "Largest error of the others / meV", "Change on turning / meV", "In weights")
    for size, decks in comparisons.items():
        error = max((each.error for each in decks if not each.warned), default=0.0)
        turned, character = (
            max((getattr(each, key) for each in decks), default=0.0) for key in ("turned", "character")
        )
        warned = sum(each.warned for each in decks)
        row(size, len(decks), warned, error * millielectronvolts, turned * millielectronvolts, character)


if sys.argv[-1] == "large":
    memory.FEW_DETERMINANTS = problem.QUICK = search.SMALL = search.HUGE = 0
elif sys.argv[-1] == "selected":
    memory.FEW_DETERMINANTS = 0
costly = sys.argv[-1] == "costly"
first, last = map(int, sys.argv[2:4] or (20_000, 20_999))
if sys.argv[1] == "aggregates":
    sys.exit(search_aggregates(range(first, last + 1)))
folder = tempfile.TemporaryDirectory()
counts = dict.fromkeys(("Wrong", "Above the estimate", "Not converged", "Unsure", "Failed"), 0)
errors, seconds, dropped_rivals = [], 0.0, []
for seed in range(first, last + 1):
    (deck, exact), begun = case(seed), time.perf_counter()
    if exact is None or (sys.argv[-1] == "selected" and len(deck["fragments"]) < 3):
        continue
    if costly and len(deck["fragments"]) > 2:  # so many would be solved over selected products
        continue
    try:
        with as_if_costly() if costly else nullcontext([]) as dropped:
            result = xrsolve.run(deck, threads=1)
    except StronglyCoupled:
        continue
    except xrsolve.XRError as failure:
        counts["Failed"] += 1
        print(f"{seed}: {failure}; {json.dumps(deck)}", flush=True)
        continue
    if costly and not dropped:
        continue
    seconds += time.perf_counter() - begun
    dropped_rivals.append(sum(dropped))
    with threaded(1):
        errors.append(error := np.abs(result.energies - exact()).max())
    unsure = any("cannot be ruled out" in warning for warning in result.warnings)
    faults = dict(zip(counts, (error > 1e-6, error > result.error_estimate + ROUNDING, not result.converged, unsure)))
    for name in filter(faults.get, faults):
        counts[name] += 1
        print(
            f"{seed}: {name}; error {error:.1e}, estimate {result.error_estimate:.1e}; {json.dumps(deck)}", flush=True
        )
header("Decks", *counts, "Largest error / µEh", "Seconds a deck")
row(len(errors) + counts["Failed"], *counts.values(), max(errors) * 1e6, seconds / len(errors))
if costly:
    print(f"\nSecond order dropped {sum(dropped_rivals)} rivals, in {np.count_nonzero(dropped_rivals)} of these decks.")
