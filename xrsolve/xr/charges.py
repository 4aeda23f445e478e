"""Where the electrons of a root are, and how much of it lies in given states of one fragment.

Each such weight is l P c for a projector P. If H is not symmetric, a small weight can come out negative.
"""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import grouped, scrambled
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots


def charge_weights(model: AnyModel, roots: Roots) -> dict[tuple[int, ...], float]:
    """The weight of each distribution of charges over the fragments, averaged over the roots.

    A fragment's charge counts from the electrons that it has when alone.
    """
    products = model.products
    weights = np.mean(roots.left * roots.right, axis=0)
    electrons = products.numbering.electrons.sum(axis=2)  # [fragment, state]
    # With a random key for each fragment and number of electrons, products of equal charges have equal sums of keys.
    keys = scrambled(256 * np.arange(len(electrons))[:, None] + electrons)
    starts, members, _, _ = grouped(products.summed(keys))
    representatives = products.taken(members[starts[:-1]])
    charges = np.sum(model.hamiltonian.sectors, axis=1) - representatives.looked_up(electrons).T
    totals = np.add.reduceat(weights[members], starts[:-1])
    return dict(zip(map(tuple, charges.tolist()), totals.tolist()))


def state_weights(model: AnyModel, roots: Roots, fragment: int, sector: Sector, states: Array) -> Array:
    """For each root, the weight with which `fragment` is in any of some orthonormal `states` of one sector.

    They are CI vectors [alpha string, beta string, state], and need not lie within the model's space.
    """
    densities = model.basis.reduced(fragment, roots.left, roots.right).get(sector)
    if densities is None:
        return np.zeros(len(roots.right))
    overlaps = model.spaces[fragment].states(sector).overlaps_with(states)
    return np.sum(densities @ overlaps * overlaps, axis=(1, 2))
