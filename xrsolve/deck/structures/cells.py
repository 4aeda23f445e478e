"""A cell's vectors from its lengths and angles."""

import math
from collections.abc import Sequence

from xrsolve.deck.structures.frame import Matrix


def cell_vectors(parameters: Sequence[float], to_fractional: Sequence[Sequence[float]] = ()) -> Matrix:
    """The vectors, as rows, of the cell with these a, b, c in Å and alpha, beta, gamma in degrees.

    The a axis lies along x and b in the xy plane, unless the file's matrix `to_fractional` turns the cell.
    """
    import gemmi
    import numpy as np

    is_possible = min(parameters) > 0 and max(parameters[3:]) < 180
    cell = gemmi.UnitCell(*parameters) if is_possible else None
    if cell is None or not 1 < cell.volume < math.inf:
        raise ValueError(f"the lengths and angles {' '.join(f'{x:g}' for x in parameters)} make no unit cell")
    vectors = np.array(cell.orth.mat.tolist()).T
    if len(to_fractional) == 3:
        turn = (vectors.T @ np.array(to_fractional, float)).T
        # The file's matrix has few digits. So a slight turn counts as none, and a real one is made exactly orthogonal.
        is_rotation = np.allclose(turn @ turn.T, np.eye(3), atol=0.01)
        if is_rotation and not np.allclose(turn, np.eye(3), atol=0.005):
            left, _, right = np.linalg.svd(turn)
            vectors = vectors @ (left @ right).T
    return tuple(map(tuple, vectors.tolist()))


def cartesian(fractions: Sequence[float], vectors: Matrix) -> tuple[float, ...]:
    """The Cartesian position x a + y b + z c of the fractional coordinates x, y, z in the cell with these vectors."""
    x, y, z = fractions
    return tuple(a * x + b * y + c * z for a, b, c in zip(*vectors))
