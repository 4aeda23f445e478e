"""The lowest eigenvalues of the XR[0] Hamiltonian, with their right and left eigenvectors, by Davidson's method.

    H c = E c,        l H = E l,        l . c = 1

Over overlapping orbitals H is not symmetric: c expands the wave function in the products, and l in their duals.
Expectation values are then l A c, and the error of E = l H c is the product of the errors of the two vectors. Over
orthonormal orbitals l is c.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.numerics.davidson import davidson
from xrsolve.xr.any_model import AnyModel

# Hartree. Roots this close are one degenerate set, which is kept or dropped whole, since cutting it breaks a symmetry.
DEGENERATE = 1e-7
# Hartree. The default norm of a converged residual. The error of l H c goes as its square, so only rounding is left.
TIGHT = 1e-7
# Steps of Davidson's method, after which the preconditioner is changed for one that is slower but cannot stall.
STALLED = 25
# Hartree. How far the coupling between fragments is taken to move one mean-field level past another. A narrower window
# of guesses can miss a root of another symmetry; each guess more costs a vector in every step.
REORDERING = 0.05
# The least singular value of l . c between unit vectors. Below it, the left vectors belong to other roots.
LEAST_PAIRING = 1e-4
SAME_STATE = 0.9  # the overlap above which two unit vectors stand for one root


@dataclass(frozen=True)
class Roots:
    """Eigenstates of a model: ascending `energies` in hartree, without the Hamiltonian's constant, and their vectors.

    right[root, product] has rows of unit length, and left[root, product] is dual to it: left @ right.T = 1.
    `imaginary` is the largest imaginary part that was dropped from an eigenvalue, as an unsymmetric H can have.
    """

    energies: Array
    right: Array
    left: Array
    converged: bool = True
    imaginary: float = 0.0

    def first(self, count: int) -> Roots:
        """The lowest `count` roots, and any that are degenerate with the last of them."""
        return self.taken(slice(count_with_degenerate(self.energies, count, DEGENERATE)))

    def taken(self, which: slice) -> Roots:
        """The roots in a range of their numbers."""
        return replace(self, energies=self.energies[which], right=self.right[which], left=self.left[which])


def lowest_roots(model: AnyModel, count: int, tolerance: float = TIGHT, near: Roots | None = None) -> Roots:
    """The lowest `count` roots from mean-field guesses, and any more whose guesses lie near enough to compete.

    `near` are vectors over this model that are close to some of its roots. They replace the guesses if they hold them.
    """
    if model.basis.size < count:
        raise InputError(f"xr.roots asks for {count} roots, but there are only {model.basis.size} product states")
    guesses = model.lowest_products(count, REORDERING)
    if near is not None and len(near.right) == len(guesses):
        overlaps = np.linalg.svd(near.right @ guesses.T, compute_uv=False)
        if overlaps.min() > SAME_STATE:
            return refine_roots(model, near.right, near.left, tolerance)
    return refine_roots(model, guesses, None, tolerance)


def refine_roots(
    model: AnyModel,
    right: Array,
    left: Array | None,
    tolerance: float,
    count: int = 0,
    known: Array | None = None,
    homing: bool = False,
) -> Roots:
    """The lowest roots, converged from the guesses `right` and `left` (rows) to residual norms below `tolerance`.

    count   How many roots are wanted; by default, one for each row of `right`.
    known   The accurate energies of the guesses, for a symmetric H. The energies that are returned are then known +
            (final - initial Davidson energies), in which the rounding of a single-precision model largely cancels.
    homing  Find the roots that are most like the guesses, and not the lowest.
    """
    count = count or len(right)
    multiply = model.multiplier(model.terms_of_h)
    solve = partial(davidson, tolerance=tolerance, symmetric=model.hamiltonian.orthonormal, split=model.pure_parts)
    precondition = model.precondition if homing else _unstalling_preconditioner(model, count)
    kets = solve(multiply, precondition, right, count, homing=homing)
    if model.hamiltonian.orthonormal:
        energies = kets.values if known is None else np.sort(known + kets.values - kets.initial)
        return Roots(energies, kets.vectors, kets.vectors, kets.converged)

    # The left vectors are the right ones of the transpose. If their guesses lead to other roots, start from the kets.
    for guesses in [kets.vectors] if left is None else [left, kets.vectors]:
        bras = solve(partial(multiply, transposed=True), model.precondition, guesses, len(kets.vectors))
        pairing = bras.vectors @ kets.vectors.T
        if len(pairing) == len(kets.vectors) and np.linalg.svd(pairing, compute_uv=False)[-1] > LEAST_PAIRING:
            break
    else:
        return Roots(kets.values, kets.vectors, kets.vectors, converged=False)

    # H between the two sets gives the two-sided energies, and pairs the vectors off.
    energies, mixing = real_eigenvectors(np.linalg.solve(pairing, bras.vectors @ kets.images.T))
    right = mixing.T @ kets.vectors
    left = np.linalg.solve(bras.vectors @ right.T, bras.vectors)
    return Roots(energies.real, right, left, kets.converged and bras.converged, float(np.abs(energies.imag).max()))


def _unstalling_preconditioner(model: AnyModel, roots: int) -> Callable[[Array, float], Array]:
    """The model's preconditioner, with a way out if Davidson's method stalls.

    Strong coupling can put mean-field levels below the roots, where the denominators have the wrong sign. After
    `STALLED` steps the energy is therefore moved below all those levels.
    """
    calls = itertools.count()

    def precondition(residual: Array, energy: float) -> Array:
        if next(calls) > STALLED * roots and energy > model.lowest_level:
            energy = model.lowest_level - (energy - model.lowest_level) / 2
        return model.precondition(residual, energy)

    return precondition


def real_eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """The eigenvalues of a real, unsymmetric matrix by ascending real part, and real unit eigenvectors as columns.

    A complex pair gets the real and the imaginary part of its vector. Such a pair, like a degenerate set, is made
    orthonormal.
    """
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(values.real, kind="stable")
    vectors = np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
    values = values[order]
    start = 0
    while start < len(values):
        stop = count_with_degenerate(values.real, start + 1, DEGENERATE)
        vectors[:, start:stop] = np.linalg.qr(vectors[:, start:stop])[0]
        start = stop
    return values, vectors
