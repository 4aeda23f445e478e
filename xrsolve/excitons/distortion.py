"""The direction in which a molecule distorts when it is excited or ionized, without any gradient or Hessian.

A state pushes each bond apart in proportion to the bond order that it takes from it. The stiff modes of a simple
valence force field answer that force. Only the direction comes from here; the slope and the curvature along it are
then computed. Soft modes are left out, since they only broaden a band.
"""

from itertools import combinations

import numpy as np

from xrsolve.deck.connectivity import bonds_of, neighbour_lists
from xrsolve.deck.geometry import BOHR
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.targets import in_minimal_basis

STRETCHING, BENDING = 0.4, 0.15  # typical force constants in atomic units; only their ratio matters much
SOFTEST = 4.1e-3  # hartree, or 900 cm⁻¹
STRAIGHT = 0.1  # the sine below which an angle has no plane to bend in


class ForceField:
    """The valence force field of a molecule whose atoms have these masses, in electron masses."""

    def __init__(self, molecule: Molecule, masses: Array) -> None:
        self._molecule, positions = molecule, molecule.coordinates
        self._bonds = [(i, j) for i, j, _ in bonds_of(molecule.symbols, (positions * BOHR).tolist())]
        self.weights = np.repeat(masses, 3) ** -0.5  # turn mass-weighted coordinates into Cartesian ones
        stretches = [_stretch(positions, *bond) for bond in self._bonds]
        bends = [
            _bend(positions, first, centre, second)
            for centre, neighbours in enumerate(neighbour_lists(len(positions), self._bonds))
            for first, second in combinations(neighbours, 2)
        ]
        self._stretches, bending = (
            np.reshape(rows, (-1, positions.size)) * self.weights for rows in (stretches, bends)
        )
        self._hessian = STRETCHING * self._stretches.T @ self._stretches + BENDING * bending.T @ bending
        squares, modes = np.linalg.eigh(self._hessian)
        is_stiff = squares > min(SOFTEST**2, squares[-1] / 4)  # a molecule of heavy atoms keeps its stiffest modes
        self._compliance = modes[:, is_stiff] / squares[is_stiff] @ modes[:, is_stiff].T

    def direction(self, orbitals: Array, change: Array) -> Array:
        """The mass-weighted unit vector for a change[p, q] of the density over orbitals[function, p]; or else zero."""
        projected, overlap, atoms = in_minimal_basis(self._molecule, orbitals)
        populations = projected @ change @ projected.T * overlap
        lost = np.array([-populations[np.ix_(atoms == i, atoms == j)].sum() for i, j in self._bonds])
        direction = self._compliance @ self._stretches.T @ lost
        return direction / np.linalg.norm(direction) if np.abs(lost).max(initial=0.0) > 1e-6 else 0 * direction

    def frequency(self, direction: Array) -> float:
        """The force field's own frequency along a mass-weighted unit vector."""
        return float(np.sqrt(direction @ self._hessian @ direction))


def _stretch(positions: Array, first: int, second: int) -> Array:
    """The derivative [atom, axis] of a bond's length."""
    derivative = np.zeros(positions.shape)
    along = positions[first] - positions[second]
    derivative[[first, second]] = np.outer([1, -1], along / np.linalg.norm(along))
    return derivative


def _bend(positions: Array, first: int, centre: int, second: int) -> Array:
    """The derivative [atom, axis] of the angle at `centre`, which is taken as zero for a straight one."""
    derivative = np.zeros(positions.shape)
    arms = positions[[first, second]] - positions[centre]
    lengths = np.linalg.norm(arms, axis=1, keepdims=True)
    units = arms / lengths
    sine = np.linalg.norm(np.cross(*units))
    if sine > STRAIGHT:
        derivative[[first, second]] = (units[0] @ units[1] * units - units[::-1]) / (lengths * sine)
        derivative[centre] = -derivative.sum(axis=0)
    return derivative
