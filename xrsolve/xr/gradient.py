"""H Psi with one fragment left in its determinant basis: the monomer gradient, and all that is built on it."""

from collections.abc import Sequence

import numpy as np

from xrsolve.fragment.operators import Operator, Sector, sector_shape
from xrsolve.fragment.space import Space, columns
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, project_out
from xrsolve.xr.contraction import Environment

LARGE = 2e9  # floating-point operations of one sector, from which its kernels are threaded instead of the sectors


def outside_residuals(
    space: Space, environments: Sequence[Environment], counts: Sequence[dict[Sector, int]]
) -> list[dict[Sector, Array]]:
    """For each environment W, (1 - U U^T) sum W[i, label, j] operator_label |U_j> as [alpha string, beta string, i].

    counts[k][sector] is the number of i of environment k. The operators act on the states U only once for all.
    """
    sectors = sorted({sector for own in counts for sector in own if space.stored_as(sector) == sector})
    edges = {sector: np.cumsum([0, *(own.get(sector, 0) for own in counts)]) for sector in sectors}
    sources: dict[Sector, dict[tuple[Operator, Sector], list[tuple[int, Array]]]] = {sector: {} for sector in sectors}
    for number, environment in enumerate(environments):
        for operator, by_sector in environment.items():
            for ket, weights in by_sector.items():
                sources[operator.target(ket)].setdefault((operator, ket), []).append((number, weights))

    def build(sector: Sector) -> Array:
        edge = edges[sector]
        result = np.zeros((*sector_shape(space.orbitals, sector), edge[-1]))
        for (operator, ket), pieces in sources[sector].items():
            weights = np.zeros((edge[-1], operator.size, space.counts[ket]))
            for number, piece in pieces:
                weights[edge[number] : edge[number + 1]] = piece
            if weights.any():
                operator.accumulate(result, space.states[ket], ket, weights)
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
        {sector: results[sector][:, :, edges[sector][k] : edges[sector][k + 1]] for sector in sectors if sector in own}
        for k, own in enumerate(counts)
    ]
