"""The total spin of the roots."""

from dataclasses import replace

import numpy as np

from xrsolve.numerics.arrays import Array, degenerate_sets
from xrsolve.xr.eigen import DEGENERATE, Roots, real_eigenvectors
from xrsolve.xr.model import Model

MIXED = 0.05  # how far from a whole number the multiplicity of a state may be, and still be called its own


def spin_states(model: Model, roots: Roots) -> tuple[Roots, Array]:
    """The roots, each degenerate set turned into eigenvectors of S^2, and their <left| S^2 |right>."""
    projection = np.subtract(*model.hamiltonian.total) / 2
    matrix = roots.left @ model.multiplier(model.hamiltonian.spin_excess.terms)(roots.right).T
    values, mixing = np.empty(len(matrix)), np.zeros_like(matrix)
    diagonalized = np.linalg.eigh if model.hamiltonian.symmetric else real_eigenvectors
    for level in degenerate_sets(roots.energies, DEGENERATE):
        own, mixing[level, level] = diagonalized(matrix[level, level])
        values[level] = own.real
    turned = replace(roots, right=mixing.T @ roots.right, left=np.linalg.solve(mixing, roots.left))
    return turned, projection * (projection + 1) + values


def multiplicity_of(square: float, electrons: int) -> int | None:
    """2 S + 1 from <S^2>, or None for a mixture of spins."""
    value = float(np.sqrt(1 + 4 * max(square, 0.0)))
    return round(value) if abs(value - round(value)) < MIXED and (round(value) + electrons) % 2 else None
