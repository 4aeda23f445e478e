"""Left and right eigenvectors of the XR[0] Hamiltonian."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.numerics.davidson import davidson
from xrsolve.xr.any_model import AnyModel

DEGENERATE = 1e-7  # hartree
TIGHT = 1e-7  # residual norm; the error of the two-sided energy goes as its square
STALLED = 25  # steps of Davidson's method
REORDERING = 0.05  # hartree; how far the coupling between fragments is taken to move one level past another


@dataclass(frozen=True)
class Roots:
    """Ascending valence energies, with unit right vectors and their dual left vectors as rows."""

    energies: Array
    right: Array
    left: Array
    converged: bool = True
    imaginary: float = 0.0  # the largest imaginary part of an eigenvalue

    def first(self, count: int) -> Roots:
        """The lowest `count` and the rest of the last degenerate set."""
        return self.taken(slice(whole_count(self.energies, count, DEGENERATE)))

    def taken(self, which: slice) -> Roots:
        return replace(self, energies=self.energies[which], right=self.right[which], left=self.left[which])


def refine_roots(
    model: AnyModel,
    right: Array,
    left: Array | None,
    tolerance: float,
    count: int = 0,
    known: Array | None = None,
    homing: bool = False,
) -> Roots:
    """The `count` lowest roots, by default one for each row of `right`, starting from those and from `left`.

    If H is symmetric, energies count from those `known` for the rows. That takes out what single precision adds.
    With `homing`, the roots are those nearest to the rows, and not the lowest.
    """
    multiply = model.multiplier(model.terms_of_h)
    solved = partial(davidson, tolerance=tolerance, symmetric=model.hamiltonian.orthonormal, split=model.pure_parts)
    precondition = model.precondition if homing else _preconditioner(model, count or len(right))
    found = solved(multiply, precondition, right, count or len(right), homing=homing)
    if model.hamiltonian.orthonormal:
        energies = found.values if known is None else np.sort(known + found.values - found.initial)
        return Roots(energies, found.vectors, found.vectors, found.converged)
    transposed = partial(multiply, transposed=True)
    for guesses in ([] if left is None else [left]) + [found.vectors]:
        duals = solved(transposed, model.precondition, guesses, len(found.vectors))
        pairing = duals.vectors @ found.vectors.T
        matched = len(pairing) == len(found.vectors) and np.linalg.svd(pairing, compute_uv=False)[-1] > 1e-4
        if matched:
            break
    else:
        return Roots(found.values, found.vectors, found.vectors, converged=False)
    energies, mixing = real_eigenvectors(np.linalg.solve(pairing, duals.vectors @ found.images.T))
    right = mixing.T @ found.vectors
    left = np.linalg.solve(duals.vectors @ right.T, duals.vectors)
    return Roots(energies.real, right, left, found.converged and duals.converged, float(np.abs(energies.imag).max()))


def _preconditioner(model: AnyModel, roots: int) -> Callable[[Array, float], Array]:
    """The model's. If that stalls, because strong coupling has put mean-field levels below the roots, it is used from
    below all those levels, which is slower but sure."""
    calls = itertools.count()

    def precondition(residual: Array, energy: float) -> Array:
        if next(calls) > STALLED * roots and energy > model.lowest_level:
            energy = model.lowest_level - (energy - model.lowest_level) / 2
        return model.precondition(residual, energy)

    return precondition


def lowest_roots(model: AnyModel, count: int, tolerance: float = TIGHT) -> Roots:
    """The lowest `count` roots from scratch, and any that lie near enough to compete with them."""
    if model.basis.size < count:
        raise InputError(f"xr.roots asks for {count} roots, but there are only {model.basis.size} product states")
    return refine_roots(model, model.lowest_products(count, REORDERING), None, tolerance)


def real_eigenvectors(matrix: Array) -> tuple[Array, Array]:
    """Eigenvalues by real part, and real unit columns that are orthonormal within a degenerate or complex set."""
    values, vectors = np.linalg.eig(matrix)
    order = np.argsort(values.real, kind="stable")
    values, vectors = values[order], np.where(values.imag < 0, vectors.imag, vectors.real)[:, order]
    start = 0
    while start < len(values):
        stop = whole_count(values.real, start + 1, DEGENERATE)
        vectors[:, start:stop] = np.linalg.qr(vectors[:, start:stop])[0]
        start = stop
    return values, vectors
