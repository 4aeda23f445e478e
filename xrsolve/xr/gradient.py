"""H Psi with one fragment left in its determinant basis: the monomer gradient, and all that is built on it."""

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

MatrixSource = tuple[Operator, Sector]  # the sector is the ket's


@dataclass(frozen=True)
class Subset:
    """Combinations rotations[stored sector][state, combination] of a space's states, and the space that they make."""

    rotations: dict[Sector, Array]
    space: Space


def outside_residuals(
    space: Space,
    environments: Sequence[Environment],
    irreps: Sequence[dict[Sector, Array]],
    heavy: Subset | None = None,
    dtype: type = np.float64,
) -> list[dict[Sector, States]]:
    """For each environment W, the states i of (1 - U U^T) sum W[i, label, j] operator_label |U_j>.

    irreps[k][sector] are those of the i of environment k. The operators act on the states U only once for all, in
    the precision `dtype`. Those that change the sector cost most, and act on the `heavy` states alone if such are
    given. That has to be all of them or none, since their attractive and repulsive parts nearly cancel.
    """
    sectors = sorted({sector for own in irreps for sector in own if space.stored_as(sector) == sector})
    edges = {sector: np.cumsum([0, *(len(own.get(sector, ())) for own in irreps)]) for sector in sectors}
    results = {
        sector: States.zeros(
            layout_of(space.orbitals, sector), np.concatenate([o[sector] for o in irreps if sector in o])
        )
        for sector in sectors
    }
    pieces: dict[MatrixSource, list[tuple[int, Blocks]]] = {}
    for number, environment in enumerate(environments):
        for operator, by_sector in environment.items():
            for ket, weights in by_sector.items():
                if weights.data.any() and (heavy is None or not any(operator.shift) or ket in heavy.space.counts):
                    pieces.setdefault((operator, ket), []).append((edges[operator.target(ket)][number], weights))
    # A ket and its mirror image reach a sector (a, a) by mirror operators, so one pass over the ket serves both.
    twins = {
        (operator, ket): pieces.pop((operator.mirror, ket[::-1]))
        for operator, ket in list(pieces)
        if space.mirrored and len(set(operator.target(ket))) == 1 and operator.degree == 3 and ket[0] > ket[1]
        if (operator.mirror, ket[::-1]) in pieces
    }

    def kets_of(operator: Operator) -> Space:
        return heavy.space if heavy and any(operator.shift) else space

    def act(source: MatrixSource) -> States:
        (operator, ket), bras = source, results[source[0].target(source[1])].irreps
        placed = pieces[source] + [(len(bras) + row, own) for row, own in twins.get(source, ())]
        axes = np.tile(bras, 1 + (source in twins)), operator.irreps, kets_of(operator).irreps[ket]
        weights = Blocks.zeros(axes)
        for row, own in placed:
            rotation = heavy.rotations[space.stored_as(ket)] if heavy and any(operator.shift) else None
            weights.place(own if rotation is None else own.rotated(None, rotation), (int(row), 0))
        image = operator.applied(weights, kets_of(operator).states(ket, dtype))
        if source in twins:
            image[: len(bras)].add_mirrored(image[len(bras) :])
        return image[: len(bras)]

    costs = {(o, ket): o.flops(ket, len(results[o.target(ket)]), kets_of(o).counts[ket]) for o, ket in pieces}
    for image in parallel_stream(act, sorted(costs, key=lambda source: -costs[source]), sum(costs.values())):
        results[image.sector].rows[:] += image.rows
    for states in results.values():
        space.keep_outside(states)
    return [
        {sector: results[sector][edges[sector][k] : edges[sector][k + 1]] for sector in sectors if sector in own}
        for k, own in enumerate(irreps)
    ]
