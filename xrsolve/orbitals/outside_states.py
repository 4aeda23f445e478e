"""The low valence states of a molecule that an active space cannot describe, since it lacks their orbitals."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.ranking import MOSTLY
from xrsolve.orbitals.valence_states import valence_states

TOO_CLOSE = 0.01  # hartree; of two states that the CIS puts nearer than this, either may truly be the lower


@dataclass(frozen=True)
class OutsideState:
    """The lowest valence state of one `multiplicity` that lies mostly outside an active space."""

    multiplicity: int
    kind: str  # as pi-pi*
    energy: float  # a rough estimate of its excitation energy, in hartree
    held_below: int  # the number of excited states of that multiplicity within the space that lie clearly below it


def outside_states(molecule: Molecule, field: Any, frozen: int, active: Array) -> list[OutsideState]:
    """The lowest singlet and the lowest triplet that need other orbitals than active[PySCF's function, orbital].

    `field` is the molecule's SCF, with so many `frozen` cores. An open shell is not examined.
    """
    states = valence_states(molecule, field, frozen)
    if states is None:
        return []
    holes, particles = (active.T @ field.get_ovlp() @ side for side in (states.holes, states.particles))
    found = []
    for multiplicity, ascending in states.by_multiplicity.items():
        weights = (np.sum((holes @ state.amplitudes @ particles.T) ** 2) for state in ascending)
        lowest = next((state for state, weight in zip(ascending, weights) if weight < MOSTLY), None)
        if lowest:
            held_below = sum(state.energy < lowest.energy - TOO_CLOSE for state in ascending)
            found.append(OutsideState(multiplicity, lowest.kind, lowest.energy, held_below))
    return found
