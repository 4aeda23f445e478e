"""Orthonormal valence orbitals that stay as near to the fragments' own as their occupations ask.

FCI does not change when valence orbitals mix, across fragments too, but the number of states that XR needs does.
So the strongly occupied natural orbitals hardly move, and the weakly occupied ones take up the orthogonalization:

    T maximizes trace(W s T)   with   T^T s T = 1,   W = (D + floor)^(1/2) on each fragment,

D being the isolated fragment's one-particle density. Tiers of occupation are the limit of very unequal weights.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from xrsolve.errors import LimitError
from xrsolve.integrals.molecule import DEPENDENT
from xrsolve.numerics.arrays import Array, symmetric_power

OCCUPATION_FLOOR = 1e-4  # what a neighbour puts into an empty orbital; the states change little from 1e-3 to 1e-6
GHOST_WEIGHT = 1e-5  # far below all others, so that a fragment's orbitals stay as they are beside a ghost's


def orbital_weights(density: Array) -> Array:
    return symmetric_power(density + OCCUPATION_FLOOR * np.eye(len(density)), 0.5)


def weighted_mixing(overlap: Array, weights: Sequence[Array], occupied: Array) -> tuple[Array, Array]:
    """T[old orbital, new orbital], and the ascending old orbitals that the new ones stand for.

    Dependent combinations are left out of the span. For each, the lightest orbital that has a large part in it goes
    without a successor; never one that the mask `occupied` marks.
    """
    values, vectors = np.linalg.eigh(overlap)
    weight, dependent = scipy.linalg.block_diag(*weights), values <= DEPENDENT
    kept = np.arange(len(overlap))
    if count := np.count_nonzero(dependent):
        if count > len(empty := np.flatnonzero(~occupied)):
            raise LimitError("the fragments' occupied orbitals are linearly dependent; move the fragments apart")
        parts = vectors[np.ix_(empty, dependent)].T / np.diag(weight)[empty]
        kept = np.delete(kept, empty[scipy.linalg.qr(parts, mode="r", pivoting=True)[1][:count]])
    roots, vectors = np.sqrt(values[~dependent]), vectors[:, ~dependent]
    left, _, right = np.linalg.svd((vectors * roots).T[:, kept] @ weight[np.ix_(kept, kept)])
    return (vectors / roots) @ left @ right, kept
