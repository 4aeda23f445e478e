"""against_fci.py NAME...: `seconds.solve` of decks in inputs/ against PySCF's FCI kernel on the same Hamiltonian."""

import sys

from measure import INPUTS, header, peer, row, states, warm_up, xrsolve

warm_up()
header(
    "Deck", "States", "XR / s", "FCI / s", "FCI ÷ XR", "XR / MB", "FCI / MB", "XR − FCI / µEh", "CCSD(T) − FCI / µEh"
)
for name in sys.argv[1:]:
    deck = INPUTS / f"{name}.yaml"
    ours, exact, cluster = xrsolve("run", deck), peer("fci", deck), peer("ccsd(t)", deck)
    seconds = ours.data["seconds"]["solve"], exact.data["seconds"]
    errors = [(own.data["energy"] - exact.data["energy"]) * 1e6 for own in (ours, cluster)]
    row(f"`{name}`", states(ours.data), *seconds, seconds[1] / seconds[0], ours.megabytes, exact.megabytes, *errors)
