"""Array types and the rule for degenerate sets."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def whole_count(ascending: Array, count: int, tolerance: float) -> int:
    """The smallest number of values, at least `count`, that does not end inside a degenerate set."""
    count = min(count, len(ascending))
    while 0 < count < len(ascending) and ascending[count] - ascending[count - 1] < tolerance:
        count += 1
    return count


def degenerate_sets(ascending: Array, tolerance: float) -> list[slice]:
    edges = [0, *(np.flatnonzero(np.diff(ascending) > tolerance) + 1), len(ascending)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:])]


def outer_sum(vectors: list[Array]) -> Array:
    """total[i, j, ...] = vectors[0][i] + vectors[1][j] + ..."""
    total = vectors[0]
    for vector in vectors[1:]:
        total = np.add.outer(total, vector)
    return total


def symmetric_power(matrix: Array, power: float) -> Array:
    """A power of a symmetric positive-definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**power) @ vectors.T


def independent_combinations(overlap: Array, smallest: float) -> Array:
    """Columns X with X^T overlap X = 1 that leave out the eigenvectors with eigenvalues up to `smallest`."""
    values, vectors = np.linalg.eigh(overlap)
    return vectors[:, values > smallest] / np.sqrt(values[values > smallest])


def transform_axes(tensor: Array, matrices: list[Array]) -> Array:
    """result[a, b, ...] = sum tensor[i, j, ...] matrices[0][i, a] matrices[1][j, b] ..."""
    shape = [matrix.shape[1] for matrix in matrices]
    for matrix in matrices:
        tensor = tensor.reshape(len(matrix), -1).T @ matrix
    return tensor.reshape(shape)


def eigh_within(matrix: Array, kinds: Array) -> tuple[Array, Array]:
    """Ascending eigenvalues and eigenvectors of a symmetric matrix, without mixing rows of different `kinds`."""
    if len(present := set(kinds.tolist())) == 1:
        return np.linalg.eigh(matrix)
    values, vectors = np.empty(len(kinds)), np.zeros(matrix.shape)
    for kind in present:
        members = np.flatnonzero(kinds == kind)
        values[members], vectors[members[:, None], members] = np.linalg.eigh(matrix[members[:, None], members])
    order = np.argsort(values, kind="stable")
    return values[order], vectors[:, order]


def nearest_orthogonal(matrix: Array) -> Array:
    """The orthogonal matrix that is most like this one: U V^T of its singular value decomposition."""
    left, _, right = np.linalg.svd(matrix)
    return left @ right
