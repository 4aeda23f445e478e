"""A fragment's eigenstates as spin multiplets, with the names that spectroscopists give them."""

from dataclasses import dataclass

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.fragment.spin import spin_matrix, spin_raised
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, degenerate_sets

# By multiplicity. Quartets and quintets can share a letter, since they never have the same number of electrons.
LETTERS = {1: "S", 2: "D", 3: "T", 4: "Q", 5: "Q"}

# A state's first coefficient above this share of its largest is made positive, so that congruent fragments agree in
# the sign. The largest itself would not do, since rounding decides among equal ones.
SIGN_FROM = 0.3


@dataclass(frozen=True)
class Multiplet:
    """The 2 S + 1 eigenstates of a fragment that differ only in the projection of their spin.

    `name` is like S0, S1 or T1; only the lowest multiplet of a charge has the number 0. `charge` is relative to the
    fragment's own, and `energy` is the total energy in hartree. `members` has the CI vector [alpha string, beta string]
    of each projection, by sector.
    """

    name: str
    charge: int
    multiplicity: int
    energy: float
    members: dict[Sector, Array]


def lowest_multiplets(fci: FragmentFCI, charge: int, count: int, energy: float = -np.inf) -> list[Multiplet]:
    """The lowest multiplets of a relative charge: at least `count` if so many exist, and all up to a total `energy`."""
    electrons = sum(fci.sector) - charge
    sector = (electrons + 1) // 2, electrons // 2  # every multiplet has a member here
    levels = fci.lowest(sector, max(count, len(fci.below(sector, energy).energies)))
    spin_square = spin_matrix(States.of(fci.orbitals, sector, levels.states))
    multiplets: list[Multiplet] = []
    for level in degenerate_sets(levels.energies, DEGENERATE):
        squares, mixing = np.linalg.eigh(spin_square[level, level])
        states = levels.states[:, :, level] @ mixing
        for square, state_energy, state in zip(squares, levels.energies[level], states.transpose(2, 0, 1)):
            multiplicity = _multiplicity(square, electrons)
            members = _members(state, fci.orbitals, sector, multiplicity)
            name = _name(multiplicity, multiplets)
            multiplets.append(Multiplet(name, charge, multiplicity, float(state_energy), members))
    return multiplets


def _multiplicity(spin_square: float, electrons: int) -> int:
    """The multiplicity nearest to a value of S^2, among those that so many electrons can have."""
    odd = electrons % 2
    return 1 + odd + 2 * round((np.sqrt(1 + 4 * spin_square) - 1 - odd) / 2)


def _name(multiplicity: int, lower: list[Multiplet]) -> str:
    """The name of the multiplet that comes after the `lower` ones of its charge."""
    number = sum(multiplet.multiplicity == multiplicity for multiplet in lower)
    if lower and lower[0].multiplicity != multiplicity:  # other spins than the ground state's count from 1
        number += 1
    return LETTERS.get(multiplicity, f"M{multiplicity}_") + str(number)


def _members(state: Array, orbitals: int, sector: Sector, multiplicity: int) -> dict[Sector, Array]:
    """The CI vectors of all members of a multiplet by sector, from the `state` with M = 0 or 1/2."""
    first_large = np.argmax(np.abs(state) > SIGN_FROM * np.abs(state).max())
    state = state * np.sign(state.flat[first_large])
    members = {sector[::-1]: state.T, sector: state}
    while excess_of(sector) < multiplicity - 1:
        raised = spin_raised(States.of(orbitals, sector, state[..., None]))
        if raised is None:
            break
        state, sector = raised.dense[:, :, 0], raised.sector
        state /= np.linalg.norm(state)
        members |= {sector: state, sector[::-1]: state.T}
    return members
