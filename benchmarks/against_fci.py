"""The time, memory and error of XR against PySCF's FCI with symmetry, and the error of CCSD(T).

    python benchmarks/against_fci.py NAME...

Each NAME is that of a deck in inputs/. XR's time is `seconds.solve`.
"""

import sys

from measure import HERE, INPUTS, ccsd_t, header, measured, row, state_counts, warm_up, xrsolve

warm_up()
header(
    "Deck", "States", "XR / s", "FCI / s", "FCI ÷ XR", "XR / MB", "FCI / MB", "XR − FCI / µEh", "CCSD(T) − FCI / µEh"
)
for name in sys.argv[1:]:
    deck = INPUTS / f"{name}.yaml"
    xr = xrsolve("run", deck)
    fci = measured(HERE / "casci.py", deck, "direct_spin1_symm")
    cluster = ccsd_t(deck)
    seconds = xr.data["seconds"]["solve"], fci.data["seconds"]
    errors = [(run.data["energy"] - fci.data["energy"]) * 1e6 for run in (xr, cluster)]
    row(f"`{name}`", state_counts(xr.data), *seconds, seconds[1] / seconds[0], xr.megabytes, fci.megabytes, *errors)
