"""Where the electrons of a root are, and how much of it is in the fragments' own ground states."""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import grouped, scrambled
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots


def charge_weights(model: AnyModel, roots: Roots) -> dict[tuple[int, ...], float]:
    """The mean of <left| P |right>, for the projector P on each set of charges. They count from the fragments' own."""
    products, weights = model.products, np.mean(roots.left * roots.right, axis=0)
    electrons = products.numbering.electrons.sum(axis=2)
    starts, members, _, _ = grouped(products.summed(scrambled(256 * np.arange(len(electrons))[:, None] + electrons)))
    charges = np.sum(model.hamiltonian.sectors, axis=1) - products.taken(members[starts[:-1]]).each(electrons).T
    return dict(zip(map(tuple, charges.tolist()), np.add.reduceat(weights[members], starts[:-1]).tolist()))


def state_weights(model: AnyModel, roots: Roots, fragment: int, sector: Sector, states: Array) -> Array:
    """<left| P |right> for each root, P being the projector on some orthonormal states of one fragment."""
    if (densities := model.basis.reduced(fragment, roots.left, roots.right).get(sector)) is None:
        return np.zeros(len(roots.right))
    overlaps = model.spaces[fragment].states(sector).overlaps_with(states)
    return np.sum(densities @ overlaps * overlaps, axis=(1, 2))
