"""The starting spaces that a deck asks for with `solver.initial_states`: eigenstates of the isolated fragments."""

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.optimize.problem import Problem

# An eigenstate enters a space as its parts in each irrep. A part with a smaller norm than this comes from the rounding
# of the coordinates, and would only add a state of noise.
PURE = 1e-2


def lowest_eigenstates(fragment: FragmentFCI, sectors: list[Sector], count: int) -> dict[Sector, Array]:
    """The `count` lowest eigenstates over these sectors of one charge, and the rest of the last degenerate level.

    They are returned by sector, as [alpha string, beta string, state].
    """
    # Every multiplet has a member in the sector of lowest spin projection, so that one bounds the search.
    central = min(sectors, key=lambda sector: abs(sector[0] - sector[1]))
    ceiling = fragment.lowest(central, count).energies[-1] + DEGENERATE
    spectra = {sector: fragment.below(sector, ceiling) for sector in sectors}
    energies = np.sort(np.concatenate([levels.energies for levels in spectra.values()]))
    highest = energies[count_with_degenerate(energies, count, DEGENERATE) - 1]
    counts = {sector: int(np.count_nonzero(levels.energies <= highest)) for sector, levels in spectra.items()}
    return {sector: spectra[sector].first(number).states for sector, number in counts.items() if number}


def requested_spaces(problem: Problem, mirrored: bool) -> tuple[list[Space], tuple[str, ...]]:
    """Each fragment's space of `initial_states`, and a warning for each count that had to grow.

    Only spin projections that the system's electrons can make are counted. A `mirrored` space is closed under the
    exchange of alpha and beta.
    """
    spaces, warnings = [], []
    for m, fragment in enumerate(problem.fragments):
        ci_vectors: dict[Sector, Array] = {}
        for charge, count in problem.settings.initial_states.items():
            sectors = [sector for sector in fragment.sectors(charge) if problem.allows(m, sector)]
            if not (count and sectors):
                continue
            eigenstates = lowest_eigenstates(fragment, sectors, count)
            ci_vectors |= eigenstates
            taken = sum(vectors.shape[2] for vectors in eigenstates.values())
            if taken > count:
                warnings.append(
                    f"initial_states: {count} states of charge {charge} end inside a degenerate level, "
                    f"so {taken} were taken"
                )
        orbital_irreps = problem.hamiltonian.fragment_irreps[m]
        states = (States.of(orbital_irreps, sector, vectors) for sector, vectors in ci_vectors.items())
        spaces.append(Space.empty(orbital_irreps, mirrored).extended(states, PURE))
    return spaces, tuple(dict.fromkeys(warnings))
