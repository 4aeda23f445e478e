"""Which of a molecule's states an exciton model needs, judged from the molecule alone.

The model takes the lowest states of each kind, up to the last one that is needed. A state is needed if it is

- near the lowest one, so that the neighbours mix the two;
- near or below the states that the wanted roots are made of; or
- a bright singlet, so that the spectrum has its band.

The last two reasons hold for singlets and triplets only below the molecule's gap, E(cation) + E(anion). That is the
energy of a widely separated ion pair, and so the top of what the model can describe.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from math import comb

import numpy as np

from xrsolve.excitons.basis import ANION, CATION, CHARGES, SINGLET, TRIPLET
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.numerics.arrays import Array

NEAR = 0.02  # hartree, about 0.5 eV: the width of a band of holes or excitons in a closely packed crystal
BRIGHT = 0.1  # oscillator strength; a lower one would add weak bands to the spectrum, and roots to every solve
MOST_CHOSEN = 10  # states of one kind; each adds two roots to the solve of every pair of molecules


@dataclass(frozen=True)
class Need:
    """The number of states of one kind that a model needs, and the `energy` of the last above the ground state."""

    count: int
    energy: float
    bright: bool  # whether that last state is needed only for its intensity


@dataclass(frozen=True)
class WantedRoots:
    """The lowest `count` excited roots of an aggregate, among those made of local states of some `kinds`.

    `molecules` is the number of molecules, all taken to be alike, so each local state gives that many roots. Each two
    molecules also give `pair_spins` triplet pairs at 2 E(T1), one for each total spin, which count among the roots.
    """

    count: int
    kinds: tuple[str, ...]
    molecules: int
    pair_spins: int = 0

    def highest_energy(self, states: MoleculeStates) -> float:
        """The energy of the last wanted root if the molecules did not interact, in hartree above the ground state.

        If the `states` that are known do not make enough roots, it is the energy of the first that is left out.
        """
        # Each entry is an energy, and the number of roots that have it.
        levels = [(energy, self.molecules) for kind in self.kinds for energy in states.energies[kind]]
        levels += [(states.beyond[kind], self.count) for kind in self.kinds]
        levels += [(2 * states.energy(TRIPLET), self.pair_spins * comb(self.molecules, 2))]
        energies, counts = np.transpose(sorted(levels))
        return float(energies[np.argmax(np.cumsum(counts) >= self.count)])


def needs_of(fci: FragmentFCI, pairs: int, wanted: Sequence[WantedRoots], dipole: Array | None) -> dict[str, Need]:
    """The states that a molecule needs, for each kind among the `wanted` roots.

    `pairs` is half the number of its active electrons. `dipole` is the operator [axis, p, q] over its active orbitals,
    or None if there are no intensities. The FCI is repeated with twice as many states of a kind, until the first one
    left out is too high to be needed, or MOST_CHOSEN are reached.
    """
    roots_of = {kind: roots for roots in wanted for kind in roots.kinds}
    counts = dict.fromkeys(CHARGES, 0) | dict.fromkeys(roots_of, 1)
    while True:
        states = MoleculeStates.of(fci, pairs, counts)
        ceilings = {kind: _ceiling(states, kind, roots) for kind, roots in roots_of.items()}
        searched = dict(ceilings)
        if SINGLET in roots_of and dipole is not None:  # a bright singlet may lie anywhere below the gap
            searched[SINGLET] = max(_gap(states), ceilings[SINGLET])
        unfinished = [kind for kind in roots_of if states.beyond[kind] < searched[kind] and counts[kind] < MOST_CHOSEN]
        if not unfinished:
            return {kind: _need(states, kind, ceilings[kind], dipole) for kind in roots_of}
        counts |= {kind: min(2 * states.counts[kind], MOST_CHOSEN) for kind in unfinished}


def _gap(states: MoleculeStates) -> float:
    """The energy of a widely separated cation and anion, above two ground states."""
    return states.energy(CATION) + states.energy(ANION)


def _ceiling(states: MoleculeStates, kind: str, roots: WantedRoots) -> float:
    """The energy up to which states of a kind are needed, whether they are bright or not."""
    for_roots = roots.highest_energy(states) + NEAR if roots.count else -np.inf
    if not CHARGES[kind]:
        for_roots = min(for_roots, _gap(states))
    return max(states.energy(kind) + NEAR, for_roots)


def _need(states: MoleculeStates, kind: str, ceiling: float, dipole: Array | None) -> Need:
    """The need for one kind: all states up to the last that is below the `ceiling` or bright, and at least one."""
    energies = states.energies[kind]
    needed = energies < ceiling
    if kind == SINGLET and dipole is not None:
        strengths = 2 / 3 * energies * np.sum(states.transition_moments(dipole) ** 2, axis=1)
        needed |= (strengths > BRIGHT) & (energies < _gap(states))
    last = int(np.flatnonzero(needed).max(initial=0))
    return Need(last + 1, states.energy(kind, last), states.energy(kind, last) > ceiling)
