"""random_search.py molecules|models|spins|aggregates [FIRST LAST] [large|selected|costly|full]

Seeded random decks against their exact roots. `aggregates` have degenerate states, and are solved by `excitons`, by
`direct`, and by `excitons` again after they are turned as a whole.

`spins` are those pairs of `molecules` that have enough roots of the next higher spin too, and ask for both spins.
The decks are so small that a user's run would solve them from their FCI. Here they are iterated, unless with `full`.
With `large`, they are solved as large systems are: with the narrower search, with loose filters first, and over
selected products if they have three or more fragments. With `selected`, only such decks are run, over selected products
but in the few steps of quick problems. With `costly`, pairs are solved as those above 10^8 determinants are, and only
the decks in which the search judged rivals by second order are counted.
"""

import json
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from measure import HERE, header, row

import xrsolve
from xrsolve.numerics.parallel import threaded
from xrsolve.results.units import ELECTRONVOLTS

sys.path.insert(0, str(HERE.parent / "tests/support"))
from costly_path import StronglyCoupled, as_if_costly
from random_aggregates import compared, random_aggregate
from random_models import random_model
from random_systems import ROUNDING, dense_energies, random_deck
from strategies import as_if_large, as_if_selecting, by_full_ci, iterating

PATHS = {"large": as_if_large, "selected": as_if_selecting, "costly": as_if_costly, "full": by_full_ci}


def case(kind, seed, folder):
    """A random deck and a function that gives its exact energies; the function is None if the deck is of no use."""
    if kind == "models":
        deck, exact = random_model(seed, folder / "model.fcidump")
        return deck, lambda: exact
    deck = random_deck(seed)
    if kind == "molecules":
        return deck, partial(dense_energies, deck)
    high_spin = 1 + sum(fragment["multiplicity"] - 1 for fragment in deck["fragments"])
    lowest = deck["xr"].get("multiplicity", high_spin)
    deck["xr"]["multiplicity"] = [lowest, lowest + 2]
    try:
        exact = dense_energies(deck) if len(deck["fragments"]) == 2 else ()
    except xrsolve.InputError:
        exact = ()
    return deck, (lambda: exact) if len(exact) == 2 * deck["xr"]["roots"] else None


def suits(deck, path):
    """Whether a deck can take the path: products are selected for three or more fragments, and only for those."""
    is_pair = len(deck["fragments"]) == 2
    return {"selected": not is_pair, "costly": is_pair}.get(path, True)


def faults_of(result, error):
    """The names of what is wrong with a result whose worst root is off by `error` hartree."""
    checks = {
        "Wrong": error > 1e-6,
        "Above the estimate": error > result.error_estimate + ROUNDING,
        "Not converged": not result.converged,
        "Unsure": any("cannot be ruled out" in warning for warning in result.warnings),
    }
    return [name for name, is_fault in checks.items() if is_fault]


def search_roots(kind, seeds, path, folder):
    """Print each deck whose roots are at fault, and then a table of all."""
    counts = dict.fromkeys(("Wrong", "Above the estimate", "Not converged", "Unsure", "Failed"), 0)
    errors, seconds, dropped_rivals = [], [], []
    for seed in seeds:
        with threaded(1):
            deck, exact = case(kind, seed, folder)
        if exact is None or not suits(deck, path):
            continue
        begun = time.perf_counter()
        try:
            with PATHS.get(path, iterating)() as dropped:
                result = xrsolve.run(deck, threads=1)
        except StronglyCoupled:
            continue
        except xrsolve.XRError as failure:
            counts["Failed"] += 1
            print(f"{seed}: {failure}; {json.dumps(deck)}", flush=True)
            continue
        if path == "costly":
            if not dropped:
                continue
            dropped_rivals.append(sum(dropped))
        seconds.append(time.perf_counter() - begun)
        with threaded(1):
            error = np.abs(result.energies - exact()).max()
        errors.append(error)
        for name in faults_of(result, error):
            counts[name] += 1
            sizes = f"error {error:.1e}, estimate {result.error_estimate:.1e}"
            print(f"{seed}: {name}; {sizes}; {json.dumps(deck)}", flush=True)
    header("Decks", *counts, "Largest error / µEh", "Seconds a deck")
    row(len(errors) + counts["Failed"], *counts.values(), max(errors) * 1e6, sum(seconds) / len(seconds))
    if path == "costly":
        decks = np.count_nonzero(dropped_rivals)
        print(f"\nSecond order dropped {sum(dropped_rivals)} rivals, in {decks} of these decks.")


def search_aggregates(seeds):
    """Compare `excitons` with `direct`. A pair must agree; three molecules, summed by pairs, differ by some meV."""
    millielectronvolts = 1000 * ELECTRONVOLTS
    comparisons = {2: [], 3: []}
    for seed in seeds:
        deck = random_aggregate(seed)
        size = len(deck["fragments"])
        comparison = compared(deck, seed)
        comparisons[size].append(comparison)
        allowed = 1e-6 if size == 2 else 10 / millielectronvolts
        if comparison.warned or comparison.error > allowed or comparison.turned > 1e-6 or comparison.character > 1e-3:
            print(f"{seed}: {comparison}; {json.dumps(deck)}", flush=True)
    header("Molecules", "Decks", "Warned", "Largest error of the others / meV", "Change on turning / meV", "In weights")
    for size, of_size in comparisons.items():
        error = max((comparison.error for comparison in of_size if not comparison.warned), default=0.0)
        turned = max((comparison.turned for comparison in of_size), default=0.0)
        character = max((comparison.character for comparison in of_size), default=0.0)
        warned = sum(comparison.warned for comparison in of_size)
        row(size, len(of_size), warned, error * millielectronvolts, turned * millielectronvolts, character)


def main(kind, *arguments):
    path = arguments[-1] if arguments and arguments[-1] in PATHS else None
    first, last = [int(word) for word in arguments if word != path] or (20_000, 20_999)
    seeds = range(first, last + 1)
    if kind == "aggregates":
        search_aggregates(seeds)
    else:
        with tempfile.TemporaryDirectory() as folder:
            search_roots(kind, seeds, path, Path(folder))


if __name__ == "__main__":
    main(*sys.argv[1:])
