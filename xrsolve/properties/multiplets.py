"""A fragment's eigenstates as spin multiplets, with the names that spectroscopists give them."""

from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.fragment.spin import spin_matrix, spin_raised
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, degenerate_sets

LETTERS = {1: "S", 2: "D", 3: "T", 4: "Q", 5: "Q"}


@dataclass(frozen=True)
class Multiplet:
    """`name` is like S0, S1 or T1: only the lowest state of a charge has the number 0.

    `charge` is relative to the fragment's own, and `members` has each projection as [alpha string, beta string].
    """

    name: str
    charge: int
    multiplicity: int
    energy: float
    members: dict[Sector, Array]


def lowest_multiplets(fci: FragmentFCI, charge: int, count: int, energy: float = -np.inf) -> list[Multiplet]:
    """The lowest `count` of a relative charge, and all up to `energy`."""
    electrons = sum(fci.sector) - charge
    sector = (electrons + 1) // 2, electrons // 2  # every multiplet has a member here
    levels = fci.lowest(sector, max(count, len(fci.below(sector, energy).energies)))
    squares, found = spin_matrix(States.of(fci.orbitals, sector, levels.states)), list[Multiplet]()
    for level in degenerate_sets(levels.energies, DEGENERATE):
        values, mixing = np.linalg.eigh(squares[level, level])
        states = levels.states[:, :, level] @ mixing
        for square, own_energy, state in zip(values, levels.energies[level], states.transpose(2, 0, 1)):
            multiplicity = 1 + electrons % 2 + 2 * round((np.sqrt(1 + 4 * square) - 1 - electrons % 2) / 2)
            number = sum(own.multiplicity == multiplicity for own in found)
            number += bool(found) and found[0].multiplicity != multiplicity
            name = LETTERS.get(multiplicity, f"M{multiplicity}_") + str(number)
            members = _members(state, fci.orbitals, sector, multiplicity)
            found.append(Multiplet(name, charge, multiplicity, float(own_energy), members))
    return found


def _members(state: Array, orbitals: int, sector: Sector, multiplicity: int) -> dict[Sector, Array]:
    """The first large coefficient is made positive, so that congruent fragments agree in the sign."""
    state = state * np.sign(state.flat[np.argmax(np.abs(state) > 0.3 * np.abs(state).max())])
    members = {sector[::-1]: state.T, sector: state}
    while sector[0] - sector[1] < multiplicity - 1 and (
        up := spin_raised(States.of(orbitals, sector, state[..., None]))
    ):
        state, sector = up.dense[:, :, 0], up.sector
        state /= np.linalg.norm(state)
        members |= {sector: state, sector[::-1]: state.T}
    return members
