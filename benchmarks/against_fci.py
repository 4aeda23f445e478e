"""against_fci.py NAME...: `seconds.solve` of decks in inputs/ against PySCF's FCI, with symmetry, and CCSD(T)."""

import sys

from measure import HERE, INPUTS, ccsd_t, header, measured, row, states, warm_up, xrsolve

warm_up()
header(
    "Deck", "States", "XR / s", "FCI / s", "FCI ÷ XR", "XR / MB", "FCI / MB", "XR − FCI / µEh", "CCSD(T) − FCI / µEh"
)
for name in sys.argv[1:]:
    deck = INPUTS / f"{name}.yaml"
    ours, exact, cluster = (
        xrsolve("run", deck),
        measured(HERE / "casci.py", deck, "direct_spin1_symm"),
        ccsd_t(deck),
    )
    seconds = ours.data["seconds"]["solve"], exact.data["seconds"]
    errors = [(own.data["energy"] - exact.data["energy"]) * 1e6 for own in (ours, cluster)]
    row(f"`{name}`", states(ours.data), *seconds, seconds[1] / seconds[0], ours.megabytes, exact.megabytes, *errors)
