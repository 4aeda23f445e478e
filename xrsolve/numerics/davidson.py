"""Davidson's method for the lowest eigenvalues of a real matrix, symmetric or not."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.spanning import spanning_columns

MAX_STEPS = 400  # iterations, after which the roots are returned as not converged

# Inside the spectrum, or for a matrix that is far from normal, each restart throws away much of what has been learned.
# Such problems keep up to so many vectors, as far as the basis stays within so many elements (64 MB).
PATIENT_CAPACITY = 160
PATIENT_ELEMENTS = 2**23

# The length that must be left of a unit vector after orthogonalization for it to join the basis. A shorter rest is
# mostly rounding error.
INDEPENDENT = 1e-7


@dataclass(frozen=True)
class Subspace:
    """The invariant subspace that `davidson` has found.

    values[root]           the ascending eigenvalues; their real parts if the matrix is not symmetric
    vectors[root, :]       orthonormal rows. For a symmetric matrix they are eigenvectors. Otherwise they are Schur
                           vectors, which stay well conditioned where eigenvalues coincide
    images[root, :]        the matrix times each of the vectors
    initial[root]          the eigenvalues within the span of the guesses alone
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
    tolerance: float | Callable[[Array], Array],
    symmetric: bool = False,
    split: Callable[[Array], Array] = np.asarray,
    homing: bool = False,
) -> Subspace:
    """Find the `roots` lowest eigenvalues, to residual norms below `tolerance`, starting from the rows of `guesses`.

    `apply` multiplies each row of its argument by the matrix; `precondition(r, e)` approximates (matrix - e)^-1 r.
    `split` prepares all guesses and corrections: it may project them, or take them apart into rows of one symmetry
    each, which are cheaper to multiply. A `tolerance` that is a function gives one for each of the present eigenvalues.

    With `homing`, the roots of a symmetric matrix are not the lowest, but the eigenvectors that best span the guesses.
    """
    home = np.linalg.qr(guesses.T)[0] if homing else None
    dimension = guesses.shape[1]
    guesses = split(guesses)
    capacity = _capacity(dimension, roots, len(guesses), patient=homing or not symmetric)
    basis, images = np.empty((capacity, dimension)), np.empty((capacity, dimension))
    projected = np.empty((capacity, capacity))  # the matrix within the basis
    size = 0  # the rows of the basis whose images are known; those from there up to `grown` are new
    grown = _append_orthonormal(basis, 0, guesses)
    for step in range(MAX_STEPS):
        # Multiply the new rows, and solve within the basis.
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

        # The residual of a root is the part of its image that lies outside all the roots.
        lowest = rotation[:, :roots].T
        vectors, vector_images = lowest @ basis[:size], lowest @ images[:size]
        residuals = vector_images - (vector_images @ vectors.T) @ vectors
        allowed = tolerance(values[:roots]) if callable(tolerance) else tolerance
        open_roots = np.flatnonzero(np.linalg.norm(residuals, axis=1) > allowed)
        if not open_roots.size:
            has_all_roots = len(vectors) == min(roots, dimension)
            return Subspace(values[:roots], vectors, vector_images, has_all_roots, initial)

        # Extend the basis, after a restart from its best vectors if it is full.
        corrections = split(np.array([precondition(residuals[root], values[root]) for root in open_roots]))
        if size + len(corrections) > capacity and capacity < dimension:
            best = rotation[:, : max(3 * roots, capacity // 4)].T
            basis[: len(best)], images[: len(best)] = best @ basis[:size], best @ images[:size]
            projected[: len(best), : len(best)] = best @ projected[:size, :size] @ best.T
            size = len(best)
        grown = _append_orthonormal(basis, size, corrections)
        if grown == size:  # a nearly exact preconditioner gives back the vectors themselves
            grown = _append_orthonormal(basis, size, residuals[open_roots])
        if grown == size:
            break
    return Subspace(values[:roots], vectors, vector_images, False, initial)


def _capacity(dimension: int, roots: int, guesses: int, patient: bool) -> int:
    """The number of basis vectors at which Davidson's method restarts. More cost memory, and fewer cost iterations."""
    capacity = max(24, 8 * roots, guesses + 2 * roots)
    if patient:
        capacity = max(capacity, min(PATIENT_CAPACITY, PATIENT_ELEMENTS // dimension))
    return min(dimension, capacity)


def lowest_schur_vectors(matrix: Array, symmetric: bool = False) -> tuple[Array, Array]:
    """The ascending real parts of the eigenvalues, and orthonormal columns whose first k span the lowest k roots."""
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
    distances = np.abs(values[rest, None] - values[chosen]).min(axis=1)
    return np.concatenate([chosen, rest[np.argsort(distances)]])


def floored(denominators: Array, floor: float) -> Array:
    """Energy denominators whose size is at least `floor`, each with its sign unchanged."""
    return np.copysign(np.maximum(np.abs(denominators), floor), denominators)


def _append_orthonormal(basis: Array, size: int, candidates: Array) -> int:
    """Orthonormalize the rows `candidates` into `basis` after its first `size` rows, and return the new size."""
    first = size
    lengths = np.linalg.norm(candidates, axis=1)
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
        length = np.linalg.norm(vector)
        if length > INDEPENDENT:
            basis[size] = vector / length
            size += 1
    return size
