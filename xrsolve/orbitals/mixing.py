"""Mixed orbitals: orthonormal valence orbitals that stay as near to the isolated fragments' as their occupations ask.

FCI does not change when valence orbitals mix, across fragments too, but the number of states that XR needs does.
So the strongly occupied natural orbitals hardly move, and the weakly occupied ones take up the orthogonalization:

    T maximizes trace(W s T)   with   Tᵀ s T = 1,   W = (D + floor)^(1/2) on each fragment

s is the overlap of the valence orbitals, and D the isolated fragment's one-particle density. The solution is
T = s^(-1/2) U Vᵀ, where U Σ Vᵀ is the singular value decomposition of s^(1/2) W. With W = 1 that is Löwdin's, and very
unequal weights approach a Gram-Schmidt orthogonalization in the order of occupation.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from xrsolve.errors import LimitError
from xrsolve.integrals.molecule import DEPENDENT
from xrsolve.numerics.arrays import Array, symmetric_power

# Electrons; about what a neighbour puts into an empty orbital, which would otherwise have no weight and could go
# anywhere. The states change little from 1e-3 to 1e-6.
OCCUPATION_FLOOR = 1e-4
GHOST_WEIGHT = 1e-5  # W of a ghost's orbitals; far below all others, so that a real fragment's stay as they are


def mixing_weights(density: Array) -> Array:
    """One fragment's block of W, from its one-particle density over its valence orbitals."""
    return symmetric_power(density + OCCUPATION_FLOOR * np.eye(len(density)), 0.5)


def weighted_mixing(overlap: Array, weights: Sequence[Array], occupied: Array) -> tuple[Array, Array]:
    """The mixing T[old orbital, new orbital], and for each new orbital the number of the old one that it replaces.

    `overlap` is s, and `weights` has the diagonal blocks of W. One old orbital is dropped for each linearly dependent
    combination, so there may be fewer new orbitals than old ones. The mask `occupied` marks those that must stay.
    """
    eigenvalues, eigenvectors = np.linalg.eigh(overlap)
    weight = scipy.linalg.block_diag(*weights)
    dependent = eigenvalues <= DEPENDENT
    survivors = np.arange(len(overlap))
    if dependent.any():
        survivors = np.delete(survivors, _dispensable(eigenvectors[:, dependent], np.diag(weight), occupied))
    square_roots = np.sqrt(eigenvalues[~dependent])
    span = eigenvectors[:, ~dependent]
    left, _, right = np.linalg.svd((span * square_roots).T[:, survivors] @ weight[np.ix_(survivors, survivors)])
    return (span / square_roots) @ left @ right, survivors


def _dispensable(dependent: Array, weights: Array, occupied: Array) -> Array:
    """The numbers of the empty orbitals to drop, one for each column of dependent[orbital, combination].

    A pivoted QR picks those with the largest coefficients in these combinations, relative to their `weights`.
    """
    count = dependent.shape[1]
    empty = np.flatnonzero(~occupied)
    if count > len(empty):
        raise LimitError("the fragments' occupied orbitals are linearly dependent; move the fragments apart")
    parts = dependent[empty].T / weights[empty]
    pivots = scipy.linalg.qr(parts, mode="r", pivoting=True)[1]
    return empty[pivots[:count]]
