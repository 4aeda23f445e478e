"""Small crystals of hydrogen molecules, which have no symmetry but their lattice."""

import numpy as np
from systems import deck_of

VECTORS = np.array([[3.6, 0.2, 0.1], [0.5, 4.1, -0.2], [0.3, 0.6, 5.9]])  # ångström
CELL = [
    np.array([[0.1, 0.0, 0.2], [0.6, 0.45, 0.5]]),
    np.array([[1.9, 2.3, 2.6], [1.7, 1.9, 3.19]]),
]
GIVEN = {"frequency": 1400, "huang_rhys": {"S1": 0.8, "T1": 0.6, "hole": 0.3, "electron": 0.5}}


def hydrogen(atoms):
    geometry = "; ".join("H {:.10f} {:.10f} {:.10f}".format(*atom) for atom in atoms)
    return {"geometry": geometry, "active_space": {"select": [1, 2], "optimize": False}}


def crystal_deck(molecules=CELL, vectors=VECTORS, many_body=(), **keys):
    """A dressed deck of one cell with these vectors or, if they are None, of these molecules alone."""
    sums = {"method": "excitons", "cutoff": 3.4, "polarization": {"basis": "6-31g**"}, "states": {"separation": 4.5}}
    keys = {"dynamic_correlation": True, "xr": {"multiplicity": [1, 3], "roots": 3}} | keys
    lattice = {} if vectors is None else {"lattice": vectors.tolist()}
    return deck_of("6-31g", *map(hydrogen, molecules), many_body=sums | dict(many_body), **lattice, **keys)
