"""Where the electrons of a root are, and how much of it is in the fragments' own ground states."""

from collections import defaultdict

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.xr.eigen import Roots
from xrsolve.xr.model import Model


def charge_weights(model: Model, roots: Roots) -> dict[tuple[int, ...], float]:
    """The mean of <left| P |right>, for the projector P on each set of charges. They count from the fragments' own."""
    weights: dict[tuple[int, ...], float] = defaultdict(float)
    for block, span in model.basis.spans.items():
        charges = tuple(sum(own) - sum(sector) for own, sector in zip(model.hamiltonian.sectors, block))
        weights[charges] += float(np.sum(roots.left[:, span] * roots.right[:, span])) / len(roots.right)
    return dict(weights)


def state_weights(model: Model, roots: Roots, fragment: int, sector: Sector, states: Array) -> Array:
    """<left| P |right> for each root, P being the projector on some orthonormal states of one fragment."""
    if (positions := model.basis.unfolding(fragment).get(sector)) is None:
        return np.zeros(len(roots.right))
    overlaps = model.spaces[fragment].states(sector).overlaps_with(states).T
    return np.sum((overlaps @ roots.left[:, positions]) * (overlaps @ roots.right[:, positions]), axis=(1, 2))
