"""The orbitals of `select: states`: those that a molecule's lowest singlets, triplets and ions need.

1. The *candidates* are the wanted states of the CIS in `valence_states.py`, and the ππ* and nπ* singlets a little above
   them, since the CIS often has the order wrong. The excitation from the HOMO to the LUMO stands for the two ions.
2. Their natural transition orbitals are taken, as few as leave each candidate a share KEPT of its weight.
3. Further π orbitals are added from the gap outwards, as long as the space stays small. They correlate the others,
   which matters most at third order.

Orbitals are taken in whole degenerate shells, and nothing refers to the axes.
"""

from dataclasses import dataclass
from itertools import product
from math import comb

import numpy as np

from xrsolve.deck.schema import ActiveSpaceKeys
from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array, count_with_degenerate, degenerate_sets
from xrsolve.orbitals.kinds import N_PI, OF_ITS_KIND, PI_PI
from xrsolve.orbitals.ranking import SHELL_WIDTH, projected
from xrsolve.orbitals.valence_states import SINGLETS, TRIPLETS, ValenceState, ValenceStates

KEPT = 0.85  # the rest of a state is a tail, which the CASSCF and the dressing make up for
WINDOWS = 0.037, 0.018, 0.0  # hartree above the last wanted singlet: 1 eV, or less where that makes the space too large
SMALL = 15_000  # determinants, as in (8, 8) or (14, 10); a pair of such molecules is still solved in minutes
MOST_ORBITALS = 12  # a CASSCF that averages a handful of states in more takes hours
SAME_LEVEL = 1e-3  # hartree; a crystal, or coordinates to three decimals, split a degenerate level by less
SAME_AMPLITUDE = 5e-3  # the same for the amplitudes of natural transition orbitals


@dataclass(frozen=True)
class OrbitalsForStates:
    """Active orbitals as [PySCF's function, orbital], and the numbers of lowest states to average over."""

    filled: Array
    empty: Array
    singlets: int  # the ground state among them
    triplets: int


def orbitals_for_states(states: ValenceStates, space: ActiveSpaceKeys) -> OrbitalsForStates:
    """The orbitals for the singlets and triplets that the deck's `space` wants. Its `orbitals` is an upper limit."""
    singlets, triplets = space.wanted_states

    def is_small(filled: int, empty: int) -> bool:
        return filled + empty <= space.orbitals if space.orbitals else comb(filled + empty, filled) ** 2 <= SMALL

    triplet_candidates = _candidates(states.by_multiplicity[TRIPLETS], triplets, 0.0)
    for window in WINDOWS:
        singlet_candidates = _candidates(states.by_multiplicity[SINGLETS], singlets, window)
        candidates = singlet_candidates + triplet_candidates
        holes, particles = _transition_orbitals([*(state.amplitudes for state in candidates), *_of_ions(states)])
        if is_small(holes.shape[1], particles.shape[1]):
            break
    needed, limit = holes.shape[1] + particles.shape[1], space.orbitals or MOST_ORBITALS
    if needed > limit:
        raise LimitError(
            f"{singlets} singlets, {triplets} triplets and the ions need ({2 * holes.shape[1]}, {needed}), past the "
            f"limit of {limit} orbitals; ask for fewer, as in {{select: states, singlets: 1, triplets: 1}}, or set "
            f"`orbitals: {needed}` to allow it, or cut the molecule into fragments with `whole`"
        )

    sides = [states.holes @ holes, states.particles @ particles]
    for _, side, shell in _further_pi_shells(states, holes, particles):
        grown = [np.hstack([block, shell]) if k == side else block for k, block in enumerate(sides)]
        if not is_small(*(block.shape[1] for block in grown)):
            break
        sides = grown
    filled, empty = sides
    return OrbitalsForStates(filled, empty, 1 + len(singlet_candidates), len(triplet_candidates))


def _candidates(ascending: list[ValenceState], wanted: int, window: float) -> list[ValenceState]:
    """The `wanted` lowest states, and those of the π system up to `window` hartree above, all in whole levels."""
    energies = np.array([state.energy for state in ascending])
    count = count_with_degenerate(energies, wanted, SAME_LEVEL)
    if not count:
        return []
    within_window = count_with_degenerate(energies, int(np.sum(energies <= energies[count - 1] + window)), SAME_LEVEL)
    return ascending[:count] + [state for state in ascending[count:within_window] if state.kind in (PI_PI, N_PI)]


def _of_ions(states: ValenceStates) -> list[Array]:
    """The amplitudes[hole, particle] of each excitation from the highest filled shell to the lowest empty one."""
    highest = count_with_degenerate(-states.hole_energies, 1, SHELL_WIDTH)
    lowest = count_with_degenerate(states.particle_energies, 1, SHELL_WIDTH)
    holes, particles = np.eye(len(states.hole_energies)), np.eye(len(states.particle_energies))
    return [np.outer(hole, particle) for hole, particle in product(holes[:highest], particles[:lowest])]


def _transition_orbitals(amplitudes: list[Array]) -> tuple[Array, Array]:
    """The fewest leading natural orbitals of the summed holes and particles in which each state keeps its share.

    They are returned as [hole, natural orbital] and [particle, natural orbital].
    """
    holes, hole_amplitudes, _ = np.linalg.svd(np.hstack(amplitudes), full_matrices=False)
    _, particle_amplitudes, particles = np.linalg.svd(np.vstack(amplitudes), full_matrices=False)
    weights = (holes.T @ np.array(amplitudes) @ particles.T) ** 2
    least_kept = weights.cumsum(axis=1).cumsum(axis=2).min(axis=0)  # [last hole, last particle]
    hole_counts, particle_counts = (
        [shell.stop for shell in degenerate_sets(-values, SAME_AMPLITUDE)]
        for values in (hole_amplitudes, particle_amplitudes)
    )
    choices = [
        (filled + empty, -least_kept[filled - 1, empty - 1], filled, empty)
        for filled, empty in product(hole_counts, particle_counts)
        if least_kept[filled - 1, empty - 1] > KEPT
    ]
    _, _, filled, empty = min(choices)
    return holes[:, :filled], particles[:empty].T


def _further_pi_shells(states: ValenceStates, holes: Array, particles: Array) -> list[tuple[float, int, Array]]:
    """The shells of π orbitals beside the natural `holes` and `particles`, from the middle of the gap outwards.

    Each comes with its distance from there in hartree, its side (0 if filled and 1 if empty), and its orbitals.
    """
    middle = (states.hole_energies[0] + states.particle_energies[0]) / 2
    sides = (states.holes, states.hole_energies, holes), (states.particles, states.particle_energies, particles)
    shells = []
    for side, (orbitals, energies, taken) in enumerate(sides):
        rest = projected(np.linalg.svd(taken)[0][:, taken.shape[1] :], orbitals.T @ states.kinds.pi)
        pi = rest.orbitals[:, rest.scores > OF_ITS_KIND]
        distances, turn = np.linalg.eigh((pi.T * np.abs(energies - middle)) @ pi)
        in_shells = degenerate_sets(distances, SHELL_WIDTH) if len(distances) else []
        shells += [(float(distances[shell.start]), side, orbitals @ pi @ turn[:, shell]) for shell in in_shells]
    return sorted(shells, key=lambda shell: shell[0])
