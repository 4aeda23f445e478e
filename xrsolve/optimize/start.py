"""Starting spaces, made of the isolated fragments' eigenstates."""

import numpy as np

from xrsolve.errors import InputError
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.fragment.operators import Sector
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array, outer_sum, whole_count
from xrsolve.optimize.problem import Problem
from xrsolve.xr.eigen import REORDERING
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.products import Block, blocks_with_total

CORRELATION = 0.1  # hartree; how much more one block's correlation energy is taken to be than another's


def lowest_eigenstates(fragment: FragmentFCI, sectors: list[Sector], count: int) -> dict[Sector, Array]:
    """The `count` lowest states over these sectors of one charge, and the rest of the last degenerate set."""
    # Every multiplet has a member in the sector of lowest spin projection, so that one bounds the search.
    central = min(sectors, key=lambda sector: abs(sector[0] - sector[1]))
    ceiling = fragment.lowest(central, count).energies[-1] + DEGENERATE
    levels = {sector: fragment.below(sector, ceiling) for sector in sectors}
    energies = np.sort(np.concatenate([own.energies for own in levels.values()]))
    highest = energies[whole_count(energies, count, DEGENERATE) - 1]
    taken = {sector: int(np.count_nonzero(own.energies <= highest)) for sector, own in levels.items()}
    return {sector: levels[sector].first(number).states for sector, number in taken.items() if number}


def requested_spaces(problem: Problem, mirrored: bool) -> tuple[list[Space], tuple[str, ...]]:
    """The spaces of `initial_states`, and a note for each count that had to grow.

    Only spin projections that the system's electrons can make are counted.
    """
    spaces, notes = [], []
    for m, fragment in enumerate(problem.fragments):
        states: dict[Sector, Array] = {}
        for charge, count in problem.settings.initial_states.items():
            if count and (sectors := [sector for sector in fragment.sectors(charge) if problem.allows(m, sector)]):
                states |= (found := lowest_eigenstates(fragment, sectors, count))
                if (taken := sum(own.shape[2] for own in found.values())) > count:
                    notes.append(
                        f"initial_states: {count} states of charge {charge} end inside a degenerate level, "
                        f"so {taken} were taken"
                    )
        spaces.append(Space.empty(fragment.orbitals, mirrored).extended(states.items(), 0.5))
    return spaces, tuple(dict.fromkeys(notes))


def with_competing_states(problem: Problem, mean_field: MeanField, spaces: list[Space]) -> list[Space]:
    """Add the eigenstates of every product state that might become one of the wanted roots.

    Residuals keep the symmetry of their start, so each symmetry that may matter has to be there from the beginning.
    """
    fragments, roots = problem.fragments, problem.settings.roots
    sectors = [
        [sector for charge in (1, 0, -1) for sector in fragment.sectors(charge) if problem.allows(m, sector)]
        for m, fragment in enumerate(fragments)
    ]
    lowest = [{sector: mean_field.diagonal(m, sector).min() for sector in own} for m, own in enumerate(sectors)]
    own_block = tuple(problem.hamiltonian.sectors)

    def uncorrelated(block: Block) -> float:
        return sum(lowest[m][sector] for m, sector in enumerate(block)) + mean_field.block_shift(block)

    def product_levels(block: Block) -> Array:
        """The block's lowest determinant plus the isolated fragments' correlation and excitation energies."""
        gains = [
            own.lowest(sector, roots).energies - own.diagonal(sector).min() for own, sector in zip(fragments, block)
        ]
        return uncorrelated(block) + np.sort(outer_sum(gains).ravel())[:roots]

    levels = {own_block: product_levels(own_block)}
    correlation = levels[own_block][0] - uncorrelated(own_block) - CORRELATION

    def ceiling() -> float:
        known = np.sort(np.concatenate(list(levels.values())))
        return known[roots - 1] + REORDERING if len(known) >= roots else np.inf

    for block in sorted(blocks_with_total(sectors, problem.hamiltonian.total), key=uncorrelated):
        if uncorrelated(block) + correlation < ceiling():
            levels[block] = product_levels(block)
    top = ceiling()
    if top == np.inf:
        raise InputError(
            f"xr.roots asks for {roots} roots, more than the states with charges within 1 of the fragments'"
        )
    room: list[dict[Sector, float]] = [{} for _ in fragments]
    for block, energies in levels.items():
        for m, sector in enumerate(block if energies[0] <= top else ()):
            stored = spaces[m].stored_as(sector)
            room[m][stored] = max(room[m].get(stored, 0.0), top - energies[0])
    return [
        space.extended(
            (
                (sector, fragment.below(sector, fragment.lowest(sector, 1).energies[0] + excess).states)
                for sector, excess in own.items()
            ),
            1e-6,
        )
        for space, fragment, own in zip(spaces, fragments, room)
    ]
