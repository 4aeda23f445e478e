"""The total spin of the roots.

The fragments' states have a definite projection M, but their products need not have a definite total spin. So it is
measured, by

    S^2 = M (M + 1) + S- S+,        S+ = the sum of the fragments' raising operators

The second part is called the spin excess. It vanishes for a state with S = M, and is positive for any other.
"""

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

# How far 2 S + 1 may be from a whole number and still be reported as that. Filtered spaces leave a trace of other spins
# in every root, so a much smaller margin would name none; a much larger one would name true mixtures.
MIXED = 0.05


def spin_states(model: AnyModel, roots: Roots, matrix: Array | None = None) -> tuple[Roots, Array]:
    """The roots with each degenerate set rotated into eigenvectors of S^2, and the value l S^2 c of each.

    `matrix` is that of `spin_excesses`, if it is known.
    """
    projection = np.subtract(*model.hamiltonian.total) / 2
    if matrix is None:
        matrix = spin_excesses(model, roots.left, roots.right)
    excesses = np.empty(len(matrix))
    mixing = np.zeros_like(matrix)
    diagonalize = np.linalg.eigh if model.hamiltonian.orthonormal else real_eigenvectors
    for level in degenerate_sets(roots.energies, DEGENERATE):
        eigenvalues, mixing[level, level] = diagonalize(matrix[level, level])
        excesses[level] = eigenvalues.real
    rotated = replace(roots, right=mixing.T @ roots.right, left=np.linalg.solve(mixing, roots.left))
    return rotated, projection * (projection + 1) + excesses


def spin_excesses(model: AnyModel, left: Array, right: Array) -> Array:
    """The matrix [row of left, row of right] of S^2 - M (M + 1), which is the overlap of S+ left with S+ right.

    A fragment's S+ takes its states partly into its space and partly out of it. The parts inside add up to a vector
    over products. Those outside are orthogonal to that and to each other's, so they count fragment by fragment.
    """
    if not isinstance(model, CompleteModel):  # S+ would lead out of a selection
        return left @ model.multiplier(model.hamiltonian.spin_excess.terms)(right).T
    raising = model.hamiltonian.shared(lambda m: _raising_matrices(model.spaces[m]))
    vectors = np.vstack([left, right])
    matrix = np.zeros((len(left), len(right)))
    raised: dict[Block, Array] = {}  # the parts inside, as [vector, state of each fragment]
    for block, span in model.basis.spans.items():
        tensors = vectors[:, span].reshape(-1, *model.basis.shapes[block])
        for m, (alpha, beta) in enumerate(block):
            if block[m] not in raising[m]:
                continue
            inside, outside = raising[m][block[m]]
            amplitudes = np.moveaxis(tensors, m + 1, -1)
            bras = amplitudes[: len(left)].reshape(len(left), -1)
            kets = (amplitudes[len(left) :] @ outside).reshape(len(right), -1)
            matrix += bras @ kets.T
            target = (*block[:m], (alpha + 1, beta - 1), *block[m + 1 :])
            sign = (-1) ** sum(map(sum, block[:m]))
            raised[target] = raised.get(target, 0.0) + sign * np.moveaxis(amplitudes @ inside, -1, m + 1)
    flat = np.hstack([vectors[:, :0], *(tensor.reshape(len(vectors), -1) for tensor in raised.values() if tensor.size)])
    return matrix + flat[: len(left)] @ flat[len(left) :].T


def _raising_matrices(space: Space) -> dict[Sector, tuple[Array, Array]]:
    """For each sector that S+ can raise, inside[j, k] = <k| S+ |j> and outside[i, j] = <i| S- (1 - P) S+ |j>.

    P is the projector on the space.
    """
    matrices = {}
    for sector in space.counts:
        raised = spin_raised(space.states(sector))
        if raised is not None:
            targets = space.states(raised.sector) if raised.sector in space.counts else raised[:0]
            inside = raised.overlaps(targets)
            matrices[sector] = inside, raised.overlaps(raised) - inside @ inside.T
    return matrices


def multiplicity_of(square: float, electrons: int) -> int | None:
    """The multiplicity 2 S + 1 of a state with <S^2> = `square` and so many electrons, or None if it mixes spins."""
    value = float(np.sqrt(1 + 4 * max(square, 0.0)))
    multiplicity = round(value)
    suits_electrons = (multiplicity + electrons) % 2 == 1
    return multiplicity if abs(value - multiplicity) < MIXED and suits_electrons else None
