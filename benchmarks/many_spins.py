"""The time of a whole process that finds the matrix of J between many open shells, on an irregular ring."""

import numpy as np
from measure import deck_file, header, row, warm_up, xrsolve
from small_systems import atoms, molecules

from xrsolve.results.units import WAVENUMBERS


def one_molecule(centres, **keys):
    """A deck of the centres as one molecule with all spins aligned, whose open shells are the active orbitals."""
    whole = {
        "geometry": "; ".join(centre["geometry"] for centre in centres),
        "multiplicity": 1 + sum(centre["multiplicity"] - 1 for centre in centres),
        "active_space": {"select": "open", "optimize": False},
    }
    parts = [{"atoms": [number]} for number in range(1, len(centres) + 1)]
    return {"basis": "sto-3g", "integrals": "pyscf", "whole": whole, "fragments": parts} | keys


NITROGENS = atoms("N", 14, 3.0, 4)
OPEN_SHELLS = [atom | {"active_space": {"electrons": 3, "orbitals": 3}} for atom in NITROGENS]
DECKS = {
    "10 H, `whole`": one_molecule(atoms("H", 10, 3.0, 2)),
    "14 N, `whole`": one_molecule(NITROGENS),
    "14 N, separate atoms": molecules("sto-3g", OPEN_SHELLS, multiplicity=[41, 43]),
}

warm_up()
header("Centres", "Seconds", "Of which XR", "MB", "Strongest J / cm⁻¹")
for name, deck in DECKS.items():
    with deck_file(deck) as path:
        run = xrsolve("run", path)
    strongest = max(np.ravel(run.data["exchange_couplings"]), key=abs)
    row(name, run.seconds, run.data["seconds"]["solve"], run.megabytes, float(strongest * WAVENUMBERS))
