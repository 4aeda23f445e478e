"""The part of H Psi that lies outside one fragment's space: the directions in which that space should grow.

The states of a fragment are the columns of a matrix U[determinant, state]. Any <bra| H |ket> is linear in that
fragment's operator matrices,

    <bra| H |ket> = sum W[i, label, j] <U_i| operator_label |U_j> + (terms on other fragments),

where the environment W holds all else: integrals, the other fragments' matrices, and the two vectors (see
`Contraction.environment`). The derivative by the bra state U_i is a CI vector of the fragment, and what is new in it is

    |r_i> = (1 - U U^T) sum W[i, label, j] operator_label |U_j>

This is the costly part of the paper's monomer gradient. With other bras, the residual solver gets its projections of
(H - E) Psi from the same formula. No transition density with a determinant as its index is formed.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Sector, layout_of
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream
from xrsolve.xr.contraction import Environment

Action = tuple[Operator, Sector]  # an operator, and the sector of the states that it acts on
Weights = dict[Action, list[tuple[int, Blocks]]]  # each environment's W, after the row at which its results begin


@dataclass(frozen=True)
class Subset:
    """A smaller `space` within a fragment's space: the combinations rotations[stored sector][state, combination]."""

    rotations: dict[Sector, Array]
    space: Space


def outside_residuals(
    space: Space,
    environments: Sequence[Environment],
    irreps: Sequence[dict[Sector, Array]],
    heavy: Subset | None = None,
    dtype: type = np.float64,
) -> list[dict[Sector, States]]:
    """The CI vectors r_i of the module's formula, as [environment][stored sector], with one row for each bra i.

    irreps[k][sector] are the irreps of the bras i of environment k. Each operator acts on the states of `space` only
    once for all environments, in the precision `dtype`.

    `heavy` is the part of the space that has most of the weight. If it is given, the operators that change the sector,
    which cost most, act on those states alone. That has to hold for all such operators or for none, since their
    attractive and repulsive parts nearly cancel.
    """
    # The results of all environments are stacked. Those of environment k begin at the row edges[sector][k].
    sectors = sorted({sector for by_sector in irreps for sector in by_sector if space.stored_as(sector) == sector})
    edges, residuals = {}, {}
    for sector in sectors:
        edges[sector] = np.cumsum([0, *(len(by_sector.get(sector, ())) for by_sector in irreps)])
        stacked_irreps = np.concatenate([by_sector[sector] for by_sector in irreps if sector in by_sector])
        residuals[sector] = States.zeros(layout_of(space.orbitals, sector), stacked_irreps)
    weights = _weights_by_action(environments, edges, heavy)
    mirror_weights = _take_mirror_actions(weights) if space.mirrored else {}

    def kets_of(operator: Operator) -> Space:
        return heavy.space if heavy and any(operator.shift) else space

    def act(action: Action) -> States:
        operator, sector = action
        bra_irreps = residuals[operator.target(sector)].irreps
        count = len(bra_irreps)
        # The weights of the mirror action go below this one's, and their results are mirrored back.
        placed = weights[action] + [(count + row, block) for row, block in mirror_weights.get(action, ())]
        row_irreps = np.tile(bra_irreps, 2 if action in mirror_weights else 1)
        stacked = Blocks.zeros((row_irreps, operator.irreps, kets_of(operator).irreps[sector]))
        for row, block in placed:
            if heavy and any(operator.shift):
                block = block.rotated(None, heavy.rotations[space.stored_as(sector)])
            stacked.place(block, (int(row), 0))
        image = operator.applied(stacked, kets_of(operator).states(sector, dtype))
        if action in mirror_weights:
            image[:count].add_mirrored(image[count:])
        return image[:count]

    costs = {
        (operator, sector): operator.flops(
            sector, len(residuals[operator.target(sector)]), kets_of(operator).counts[sector]
        )
        for operator, sector in weights
    }
    for image in parallel_stream(act, sorted(costs, key=lambda action: -costs[action]), sum(costs.values())):
        residuals[image.sector].rows[:] += image.rows
    for states in residuals.values():
        space.keep_outside(states)
    return [
        {
            sector: residuals[sector][edges[sector][k] : edges[sector][k + 1]]
            for sector in sectors
            if sector in by_sector
        }
        for k, by_sector in enumerate(irreps)
    ]


def _weights_by_action(
    environments: Sequence[Environment], edges: dict[Sector, Array], heavy: Subset | None
) -> Weights:
    """The environments sorted by operator and ket sector, without the parts that are zero or have no heavy kets."""
    weights: Weights = {}
    for k, environment in enumerate(environments):
        for operator, by_sector in environment.items():
            for sector, block in by_sector.items():
                has_kets = heavy is None or not any(operator.shift) or sector in heavy.space.counts
                if has_kets and block.data.any():
                    weights.setdefault((operator, sector), []).append((edges[operator.target(sector)][k], block))
    return weights


def _take_mirror_actions(weights: Weights) -> Weights:
    """Take out of `weights` each action that can be computed together with its mirror image, to save a pass.

    The sectors (a, b) and (b, a) of a mirrored space hold the same CI coefficients. Where strings of three operators
    take both to one sector (n, n), the action on (b, a) is the mirror image of that on (a, b), with a > b. The weights
    of the former are removed, and returned under the key of the latter.
    """
    taken: Weights = {}
    for operator, sector in list(weights):
        alpha, beta = operator.target(sector)
        if alpha == beta and operator.degree == 3 and sector[0] > sector[1]:
            image = operator.mirror, sector[::-1]
            if image in weights:
                taken[operator, sector] = weights.pop(image)
    return taken
