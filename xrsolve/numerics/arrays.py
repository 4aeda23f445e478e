"""The array type, degenerate sets of eigenvalues, and small pieces of dense linear algebra."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def count_with_degenerate(ascending: Array, count: int, tolerance: float) -> int:
    """The number of values to take so as to have at least `count`, if there are so many, and cut no degenerate set.

    Neighbours that differ by less than `tolerance` are degenerate. Cutting such a set would break a symmetry.
    """
    count = min(count, len(ascending))
    while 0 < count < len(ascending) and ascending[count] - ascending[count - 1] < tolerance:
        count += 1
    return count


def degenerate_sets(ascending: Array, tolerance: float) -> list[slice]:
    """The slices that part ascending values into sets, in which neighbours differ by at most `tolerance`."""
    edges = [0, *(np.flatnonzero(np.diff(ascending) > tolerance) + 1), len(ascending)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:])]


def outer_sum(vectors: list[Array]) -> Array:
    """The sums of one entry of each vector: total[i, j, ...] = vectors[0][i] + vectors[1][j] + ..."""
    total = vectors[0]
    for vector in vectors[1:]:
        total = np.add.outer(total, vector)
    return total


def symmetric_power(matrix: Array, power: float) -> Array:
    """A power of a symmetric positive-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def independent_combinations(overlap: Array, smallest: float) -> Array:
    """The canonical orthonormalization X[old, new] of a basis, with X^T overlap X = 1.

    Eigenvectors of the overlap with eigenvalues up to `smallest` count as linearly dependent, and are left out.
    """
    values, vectors = np.linalg.eigh(overlap)
    independent = values > smallest
    return vectors[:, independent] / np.sqrt(values[independent])


def transform_axes(tensor: Array, matrices: list[Array]) -> Array:
    """A tensor with each axis transformed by its own matrix[old, new], as integrals are to new orbitals.

    result[a, b, ...] = sum tensor[i, j, ...] matrices[0][i, a] matrices[1][j, b] ...
    """
    shape = [matrix.shape[1] for matrix in matrices]
    for matrix in matrices:
        tensor = tensor.reshape(len(matrix), tensor.size // max(len(matrix), 1)).T @ matrix
    return tensor.reshape(shape)


def eigh_within(matrix: Array, kinds: Array) -> tuple[Array, Array]:
    """The ascending eigenvalues and the eigenvectors (columns) of a symmetric matrix, block by block.

    kinds[row] is an integer such as an irrep. Elements between different kinds are ignored, so each eigenvector has one
    kind even where eigenvalues coincide.
    """
    present = set(kinds.tolist())
    if len(present) == 1:
        return np.linalg.eigh(matrix)
    values, vectors = np.empty(len(kinds)), np.zeros(matrix.shape)
    for kind in present:
        members = np.flatnonzero(kinds == kind)
        values[members], vectors[members[:, None], members] = np.linalg.eigh(matrix[members[:, None], members])
    order = np.argsort(values, kind="stable")
    return values[order], vectors[:, order]


def nearest_orthogonal(matrix: Array) -> Array:
    """The orthogonal matrix nearest to `matrix`: U V^T, if its singular value decomposition is U s V^T."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right


def flushed(array: Array, precision: Any) -> Array:
    """A copy of the array in this precision, with its elements below 1e-15 set to zero.

    In single precision, their products would be denormal numbers, on which many processors are very slow.
    """
    copy = array.astype(precision)
    copy *= np.abs(copy) >= 1e-15
    return copy
