"""The total spin of the roots."""

from dataclasses import replace

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.space import Space
from xrsolve.fragment.spin import spin_raised
from xrsolve.numerics.arrays import Array, degenerate_sets
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import DEGENERATE, Roots, real_eigenvectors
from xrsolve.xr.products import Block

MIXED = 0.05  # how far from a whole number the multiplicity of a state may be, and still be called its own


def spin_states(model: AnyModel, roots: Roots) -> tuple[Roots, Array]:
    """The roots, each degenerate set turned into eigenvectors of S^2, and their <left| S^2 |right>."""
    projection = np.subtract(*model.hamiltonian.total) / 2
    matrix = spin_excesses(model, roots.left, roots.right)
    values, mixing = np.empty(len(matrix)), np.zeros_like(matrix)
    diagonalized = np.linalg.eigh if model.hamiltonian.orthonormal else real_eigenvectors
    for level in degenerate_sets(roots.energies, DEGENERATE):
        own, mixing[level, level] = diagonalized(matrix[level, level])
        values[level] = own.real
    turned = replace(roots, right=mixing.T @ roots.right, left=np.linalg.solve(mixing, roots.left))
    return turned, projection * (projection + 1) + values


def spin_excesses(model: AnyModel, left: Array, right: Array) -> Array:
    """S^2 - M (M + 1) = S- S+ between rows, from what S+ makes of them inside the spaces and outside."""
    if not isinstance(model, CompleteModel):  # S+ would lead out of a selection
        return left @ model.multiplier(model.hamiltonian.spin_excess.terms)(right).T
    raising, vectors = model.hamiltonian.shared(lambda m: _raising(model.spaces[m])), np.vstack([left, right])
    matrix, raised = np.zeros((len(left), len(right))), dict[Block, Array]()
    for block, span in model.basis.spans.items():
        tensors = vectors[:, span].reshape(-1, *model.basis.shapes[block])
        for m, (alpha, beta) in enumerate(block):
            if block[m] in raising[m]:
                (inside, outside), own = raising[m][block[m]], np.moveaxis(tensors, m + 1, -1)
                matrix += (
                    own[: len(left)].reshape(len(left), -1) @ (own[len(left) :] @ outside).reshape(len(right), -1).T
                )
                target, sign = (*block[:m], (alpha + 1, beta - 1), *block[m + 1 :]), (-1) ** sum(map(sum, block[:m]))
                raised[target] = raised.get(target, 0.0) + sign * np.moveaxis(own @ inside, -1, m + 1)
    flat = np.hstack([vectors[:, :0], *(own.reshape(len(vectors), -1) for own in raised.values() if own.size)])
    return matrix + flat[: len(left)] @ flat[len(left) :].T


def _raising(space: Space) -> dict[Sector, tuple[Array, Array]]:
    """By sector, <state k| S+ |state j> as [j, k], and the overlaps of what S+ gives outside the space."""
    found = {}
    for sector in space.counts:
        if (raised := spin_raised(space.states(sector))) is not None:
            inside = raised.overlaps(space.states(raised.sector) if raised.sector in space.counts else raised[:0])
            found[sector] = inside, raised.overlaps(raised) - inside @ inside.T
    return found


def multiplicity_of(square: float, electrons: int) -> int | None:
    """2 S + 1 from <S^2>, or None for a mixture of spins."""
    value = float(np.sqrt(1 + 4 * max(square, 0.0)))
    return round(value) if abs(value - round(value)) < MIXED and (round(value) + electrons) % 2 else None
