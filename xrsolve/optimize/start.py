"""Starting spaces, made of the isolated fragments' eigenstates."""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.optimize.problem import Problem

PURE = 1e-2  # a shorter part of an eigenstate in some irrep comes from the rounding of coordinates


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
        orbitals = problem.hamiltonian.fragment_irreps[m]
        spaces.append(
            Space.empty(orbitals, mirrored).extended((States.of(orbitals, *own) for own in states.items()), PURE)
        )
    return spaces, tuple(dict.fromkeys(notes))
