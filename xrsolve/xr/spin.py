"""The total spin of the roots."""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.xr.eigen import DEGENERATE, Roots
from xrsolve.xr.model import Model

MIXED = 0.05  # how far from a whole number the multiplicity of a state may be, and still be called its own


def spin_squares(model: Model, roots: Roots) -> Array:
    """<left| S^2 |right> for each root; within a degenerate set, the eigenvalues of S^2."""
    projection = np.subtract(*model.hamiltonian.total) / 2
    matrix = roots.left @ model.multiplier(model.hamiltonian.spin_excess.terms)(roots.right).T
    levels = np.split(np.arange(len(matrix)), np.flatnonzero(np.diff(roots.energies) > DEGENERATE) + 1)
    values = [np.sort(np.linalg.eigvals(matrix[np.ix_(level, level)]).real) for level in levels]
    return projection * (projection + 1) + np.concatenate(values)


def multiplicity_of(square: float, electrons: int) -> int | None:
    """2 S + 1 from <S^2>, or None for a mixture of spins."""
    value = float(np.sqrt(1 + 4 * max(square, 0.0)))
    return round(value) if abs(value - round(value)) < MIXED and (round(value) + electrons) % 2 else None
