"""Davidson's method for the lowest eigenvalues of a real matrix, symmetric or not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.spanning import spanning_columns

MAX_STEPS = 400
PATIENT_CAPACITY = 160  # vectors
PATIENT_ELEMENTS = 2**23


@dataclass(frozen=True)
class Subspace:
    """An invariant subspace: orthonormal rows `vectors`, the matrix times each, and the ascending eigenvalues.

    For a symmetric matrix the rows are eigenvectors. Otherwise they are Schur vectors, which stay well
    conditioned where eigenvalues coincide. `initial` are the values that the guesses alone gave.
    """

    values: Array
    vectors: Array
    images: Array
    converged: bool
    initial: Array


def davidson(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array, float], Array],
    guesses: Array,
    roots: int,
    tolerance: float,
    symmetric: bool = False,
    split: Callable[[Array], Array] = np.asarray,
    homing: bool = False,
) -> Subspace:
    """Find the `roots` lowest eigenvalues, to residual norms below `tolerance`.

    `apply` multiplies each row of its argument by the matrix; `precondition(r, e)` approximates (matrix - e)^-1 r.
    `split` takes rows apart into those of one symmetry each, which are cheaper to multiply.
    With `homing`, a symmetric matrix gives the eigenvectors that best span the guesses instead.
    """
    home = np.linalg.qr(guesses.T)[0] if homing else None
    guesses, dimension = split(guesses), guesses.shape[1]
    capacity = min(dimension, max(24, 8 * roots, len(guesses) + 2 * roots))
    if homing or not symmetric:  # inside the spectrum or far from normal, each restart throws away much
        capacity = min(dimension, max(capacity, min(PATIENT_CAPACITY, PATIENT_ELEMENTS // dimension)))
    basis, images = np.empty((capacity, dimension)), np.empty((capacity, dimension))
    projected = np.empty((capacity, capacity))
    size, grown = 0, _append_orthonormal(basis, 0, guesses)
    for step in range(MAX_STEPS):
        images[size:grown] = apply(basis[size:grown])
        projected[:grown, size:grown] = basis[:grown] @ images[size:grown].T
        projected[size:grown, :size] = (
            projected[:size, size:grown].T if symmetric else basis[size:grown] @ images[:size].T
        )
        size = grown
        values, rotation = lowest_schur_vectors(projected[:size, :size], symmetric)
        if home is not None:
            order = _nearest_first(values, (basis[:size] @ home).T @ rotation, roots)
            values, rotation = values[order], rotation[:, order]
        if not step:
            initial = values[:roots]
        lowest = rotation[:, :roots].T
        vectors, vector_images = lowest @ basis[:size], lowest @ images[:size]
        residuals = vector_images - (vector_images @ vectors.T) @ vectors
        open_roots = np.flatnonzero(np.linalg.norm(residuals, axis=1) > tolerance)
        if not open_roots.size:
            return Subspace(values[:roots], vectors, vector_images, len(vectors) == min(roots, dimension), initial)
        corrections = split(np.array([precondition(residuals[root], values[root]) for root in open_roots]))
        if size + len(corrections) > capacity and capacity < dimension:
            kept = rotation[:, : max(3 * roots, capacity // 4)].T
            basis[: len(kept)], images[: len(kept)] = kept @ basis[:size], kept @ images[:size]
            projected[: len(kept), : len(kept)] = kept @ projected[:size, :size] @ kept.T
            size = len(kept)
        grown = _append_orthonormal(basis, size, corrections)
        if grown == size:  # a nearly exact preconditioner gives back the vectors themselves
            grown = _append_orthonormal(basis, size, residuals[open_roots])
        if grown == size:
            break
    return Subspace(values[:roots], vectors, vector_images, False, initial)


def lowest_schur_vectors(matrix: Array, symmetric: bool = False) -> tuple[Array, Array]:
    """Ascending real parts of the eigenvalues, and orthonormal columns whose first k span the lowest k."""
    if symmetric:
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return values, vectors
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(values.real, kind="stable")
    real_vectors = np.where(values.imag < 0, vectors.imag, vectors.real)
    return values.real[order], np.linalg.qr(real_vectors[:, order])[0]


def _nearest_first(values: Array, overlaps: Array, roots: int) -> Array:
    """An order of the eigenvalues: the `roots` that best span the guesses, then the rest by their distance from those.

    `overlaps` is [guess, eigenvector].
    """
    chosen = spanning_columns(overlaps, roots)
    rest = np.setdiff1d(np.arange(len(values)), chosen)
    return np.concatenate([chosen, rest[np.argsort(np.abs(values[rest, None] - values[chosen]).min(axis=1))]])


def floored(denominators: Array, floor: float) -> Array:
    """Keep energy denominators away from zero, each on its own side."""
    return np.copysign(np.maximum(np.abs(denominators), floor), denominators)


def _append_orthonormal(basis: Array, size: int, candidates: Array) -> int:
    """Write the independent parts of `candidates` after the first `size` rows, and return the new size."""
    lengths, first = np.linalg.norm(candidates, axis=1), size
    vectors = candidates[lengths > 0] / lengths[lengths > 0, None]
    for _ in range(2):  # all at once, so that the basis is read only a few times
        vectors -= (vectors @ basis[:first].T) @ basis[:first]
    for vector in vectors:
        if size == len(basis):
            break
        before = np.linalg.norm(vector)
        vector -= (basis[first:size] @ vector) @ basis[first:size]
        if np.linalg.norm(vector) < before / 2:  # so much has cancelled that rounding shows
            vector -= (basis[:size] @ vector) @ basis[:size]
        if (length := np.linalg.norm(vector)) > 1e-7:
            basis[size] = vector / length
            size += 1
    return size
