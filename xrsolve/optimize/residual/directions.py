"""What both kinds of step need in order to turn a residual into new states.

A direction is a vector over one fragment's determinants: a projection of the residual r, divided by the excitation
energies of the determinants. That is a first-order amplitude, so its squared norm says what it will weigh as a state.
"""

from collections.abc import Callable

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of, layout_of
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import kernel
from xrsolve.optimize.problem import Problem
from xrsolve.xr.product_list import BySector

SHORTEST = 1 / 2  # of the square root of the filter; first order is rough, so directions this short still get a try
SMALLEST_GAP = 0.1  # hartree; denominators are kept above this, or a near-degenerate determinant would swamp the rest
SMALL_SECTOR = 36  # determinants, the largest sector of four orbitals; a thorough step adds such a sector whole
SEED = 2025  # of the random probes, so that a rerun gives the same result

# The keys are the changes (alpha, beta) that one term of H can make to a sector, in either direction. Each value is the
# largest share of the old sector's weight that the new sector is assumed to get.
_MOVES = {(1, 0): 0.1, (0, 1): 0.1, (1, -1): 0.1, (1, 1): 0.01, (2, 0): 0.01, (0, 2): 0.01}


def reachable_sectors(
    problem: Problem, fragment: int, space: Space, densities: BySector, threshold: float
) -> set[Sector]:
    """The sectors in which a fragment may get new states: its present ones, and those that could pass the filter."""
    sectors = set(space.counts)
    for (alpha, beta), matrix in densities.items():
        for (more_alpha, more_beta), share in _MOVES.items():
            if share * np.trace(matrix) > threshold:
                sectors |= {(alpha + more_alpha, beta + more_beta), (alpha - more_alpha, beta - more_beta)}
    if space.mirrored:
        sectors |= {(beta, alpha) for alpha, beta in sectors}
    least_excess = 0 if space.multiplets else -np.inf  # a multiplet is stored as its member with M = S
    return {sector for sector in sectors if excess_of(sector) >= least_excess and problem.allows(fragment, sector)}


@kernel
def divide_by_gaps(rows: Array, irreps: Array, diagonal: Array, shifts: Array) -> float:
    """Turn residuals rows[row, determinant] into first-order amplitudes r / gap, in place; return the sum of r^2 / gap.

    The gap is diagonal[irreps[row], determinant] + shifts[row], in hartree.
    """
    second_order = 0.0
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            amplitude = rows[row, column] / max(diagonal[irreps[row], column] + shifts[row], SMALLEST_GAP)
            second_order += amplitude * rows[row, column]
            rows[row, column] = amplitude
    return second_order


def on_offer(problem: Problem, directions: States, shortest: float) -> States:
    """One sector's directions, followed in a thorough step by all determinants of a small sector that is needed at all.

    First order only comes near the best states, and the whole sector saves the steps that would correct them. The
    directions still come first, since fewer products of those have weight. A sector is needed if the norm of all its
    directions together is above `shortest`, the length below which `Space.extended` drops a state. The determinants
    get twice that length, so that they pass.
    """
    is_taken_whole = problem.strategy.thorough_steps and directions.layout.sizes.sum() <= SMALL_SECTOR
    if is_taken_whole and np.vdot(directions.rows, directions.rows) > shortest**2:
        determinants = States.determinants(directions.layout)
        return States.joined([directions, determinants.scaled(np.full(len(determinants), 2 * shortest))])
    return directions


def random_space(
    space: Space, counts: dict[Sector, int], random: np.random.Generator, finish: Callable[[States], States]
) -> Space:
    """A space like `space` that holds random states: counts[stored sector] of each irrep.

    Their outer products add up to the identity on average, before `finish` scales them and projects them.
    """
    stored: dict[Sector, States] = {}
    parities: dict[Sector, Array] = {}
    for sector, count in sorted(counts.items()):
        layout = layout_of(space.orbitals, sector)
        irreps = np.repeat(layout.present, count)
        rows = random.uniform(-1, 1, (len(irreps), layout.width)) * np.sqrt(3 / count)
        states = States(layout, rows * (np.arange(layout.width) < layout.sizes[irreps, None]), irreps)
        if space.mirrored and sector[0] == sector[1]:  # even and odd in turn under the exchange of alpha and beta
            parities[sector] = np.resize([1.0, -1.0], len(states))
            states.add_mirrored(states.scaled(parities[sector]))
            states.rows[:] /= np.sqrt(2)
        stored[sector] = finish(states)
    return space.holding(stored, parities)
