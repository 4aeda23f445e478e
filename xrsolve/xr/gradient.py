"""H Psi with one fragment left in its determinant basis: the monomer gradient, and all that is built on it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.operators import Operator, Sector, sector_shape
from xrsolve.fragment.space import Space, columns
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, project_out
from xrsolve.xr.contraction import Environment

LARGE = 2e9  # floating-point operations of one sector, from which its kernels are threaded instead of the sectors

Sources = dict[tuple[Operator, Sector], list[tuple[slice, Array]]]  # weights and their columns, by operator and ket


@dataclass(frozen=True)
class Subset:
    """Combinations rotations[stored sector][state, combination] of a space's states, and the space that they make."""

    rotations: dict[Sector, Array]
    space: Space


def outside_residuals(
    space: Space, environments: Sequence[Environment], counts: Sequence[dict[Sector, int]], heavy: Subset | None = None
) -> list[dict[Sector, Array]]:
    """For each environment W, (1 - U U^T) sum W[i, label, j] operator_label |U_j> as [alpha string, beta string, i].

    counts[k][sector] is the number of i of environment k. The operators act on the states U only once for all.
    Those that change the sector cost most, and act on the `heavy` states alone if such are given. That has to be
    all of them or none, since their attractive and repulsive parts nearly cancel.
    """
    sectors = sorted({sector for own in counts for sector in own if space.stored_as(sector) == sector})
    edges = {sector: np.cumsum([0, *(own.get(sector, 0) for own in counts)]) for sector in sectors}
    spans = {sector: [slice(*bounds) for bounds in zip(own, own[1:])] for sector, own in edges.items()}
    sources: dict[Sector, Sources] = {sector: {} for sector in sectors}
    for number, environment in enumerate(environments):
        for operator, by_sector in environment.items():
            for ket, weights in by_sector.items():
                sector = operator.target(ket)
                sources[sector].setdefault((operator, ket), []).append((spans[sector][number], weights))

    def build(sector: Sector) -> Array:
        result = _summed(space, heavy, sector, edges[sector][-1], sources[sector])
        if sector in space.stored:
            project_out(columns(space.stored[sector]), columns(result))
        return result

    costs = {
        sector: sum(operator.flops(ket, edges[sector][-1], space.counts[ket]) for operator, ket in sources[sector])
        for sector in sectors
    }
    small = sorted((sector for sector in sectors if costs[sector] < LARGE), key=lambda sector: -costs[sector])
    results = dict(zip(small, parallel_map(build, small, sum(costs[sector] for sector in small))))
    results |= {sector: build(sector) for sector in sectors if sector not in results}
    return [
        {sector: results[sector][:, :, spans[sector][k]] for sector in sectors if sector in own}
        for k, own in enumerate(counts)
    ]


def _summed(space: Space, heavy: Subset | None, sector: Sector, width: int, sources: Sources) -> Array:
    """All that arrives in one sector."""
    shape = sector_shape(space.orbitals, sector)
    pending = {}
    for (operator, ket), pieces in sources.items():
        weights, kets = np.zeros((width, operator.size, space.counts[ket])), space
        for span, piece in pieces:
            weights[span] = piece
        if heavy is not None and any(operator.shift):
            if ket not in heavy.space.counts:
                continue
            weights, kets = weights @ heavy.rotations[space.stored_as(ket)], heavy.space
        if weights.any():
            pending[operator, ket] = weights, kets.states[ket]
    result = np.zeros((*shape, width))
    if space.mirrored and sector[0] == sector[1]:
        # A ket and its mirror image arrive here by mirror operators, so one pass over the ket serves both.
        twins = [
            (op, ket) for op, ket in pending if op.degree == 3 and ket[0] > ket[1] and (op.mirror, ket[::-1]) in pending
        ]
        both = np.zeros((*shape, 2 * width if twins else 0))
        for operator, ket in twins:
            (weights, states), (mirrored, _) = pending.pop((operator, ket)), pending.pop((operator.mirror, ket[::-1]))
            operator.accumulate(both, states, ket, np.concatenate([weights, mirrored]))
        if twins:
            np.add(both[:, :, :width], both[:, :, width:].transpose(1, 0, 2), out=result)
        del both
    for (operator, ket), (weights, states) in pending.items():
        operator.accumulate(result, states, ket, weights)
    return result
