"""Which of a molecule's states an exciton model needs, judged from the molecule alone.

The model takes the lowest states of each kind, up to the last one that is needed. A state is needed if it is

- near the lowest one, so that the neighbours mix the two;
- near or below the states that the wanted roots are made of; or
- a bright singlet, so that the spectrum has its band.

Singlets and triplets count only below the molecule's gap, E(cation) + E(anion). There the ion pairs end, and so does
what the model can describe.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from xrsolve.excitons.basis import ANION, CATION, CHARGES, SINGLET
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.numerics.arrays import Array

NEAR = 0.02  # hartree, about 0.5 eV: the width of a band of holes or excitons in a closely packed crystal
BRIGHT = 0.1  # oscillator strength
MOST_CHOSEN = 10  # states of one kind; each is two more roots in every pair


@dataclass(frozen=True)
class Need:
    """A model needs `count` states of one kind. The last has this `energy` above the ground state, in hartree."""

    count: int
    energy: float
    bright: bool  # whether it is needed for its intensity


def needs_of(fci: FragmentFCI, pairs: int, roots: Mapping[str, int], dipole: Array | None) -> dict[str, Need]:
    """The states that a molecule of so many electron `pairs` needs, for each kind in `roots`.

    roots[kind] is how many of the wanted roots each molecule of this sort has to supply. `dipole` is the operator
    [axis, p, q] over the active orbitals, or None if there are no intensities.
    """
    counts = dict.fromkeys(CHARGES, 0) | dict.fromkeys(roots, 1)
    while True:
        states = MoleculeStates.of(fci, pairs, counts)
        ceilings = {kind: _ceiling(states, kind, roots[kind]) for kind in roots}
        searched = ceilings | ({SINGLET: _gap(states)} if SINGLET in roots and dipole is not None else {})
        unfinished = [kind for kind in roots if states.beyond[kind] < searched[kind] and counts[kind] < MOST_CHOSEN]
        if not unfinished:
            return {kind: _need(states, kind, ceilings[kind], dipole) for kind in roots}
        counts |= {kind: min(2 * states.counts[kind], MOST_CHOSEN) for kind in unfinished}


def _gap(states: MoleculeStates) -> float:
    return states.energy(CATION) + states.energy(ANION)


def _ceiling(states: MoleculeStates, kind: str, roots: int) -> float:
    """The energy up to which states of a kind are needed, whether they are bright or not."""
    ceiling = states.energy(kind, max(roots, 1) - 1) + NEAR
    return ceiling if CHARGES[kind] else min(ceiling, max(_gap(states), states.energy(kind) + NEAR))


def _need(states: MoleculeStates, kind: str, ceiling: float, dipole: Array | None) -> Need:
    energies = states.energies[kind]
    needed = energies < ceiling
    if kind == SINGLET and dipole is not None:
        strengths = 2 / 3 * energies * np.sum(states.transition_moments(dipole) ** 2, axis=1)
        needed |= (strengths > BRIGHT) & (energies < _gap(states))
    last = int(np.flatnonzero(needed).max(initial=0))
    return Need(last + 1, states.energy(kind, last), states.energy(kind, last) > ceiling)
