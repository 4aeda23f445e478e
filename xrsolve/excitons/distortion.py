"""The direction in which a molecule distorts when it is excited or ionized, without any gradient or Hessian.

A state pushes each bond apart in proportion to the bond order that it takes from it. The modes of a simple valence
force field answer that force: either the stiff ones, which make a band's progression, or the soft ones. Only the
direction comes from here; the slope and the curvature along it are then computed.
"""

from itertools import combinations

import numpy as np

from xrsolve.deck.connectivity import bonds_of, neighbour_lists
from xrsolve.deck.geometry import BOHR
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.targets import in_minimal_basis

STRETCHING, BENDING = 0.4, 0.15  # typical force constants in atomic units; only their ratio matters much
STIFF = 4.1e-3  # hartree, or 900 cm⁻¹; the modes below are soft
FLOPPY = 4.6e-4  # hartree, or 100 cm⁻¹; the modes below are hardly harmonic, and are left out
NO_FORCE = 1e-6  # what symmetry and rounding leave of the push on the modes, where a real one is about 1e-3
STRAIGHT = 0.1  # the sine below which an angle has no plane to bend in


class ForceField:
    """The stiff modes, or else the `soft` ones, of a molecule's valence force field. Masses are in electron masses."""

    def __init__(self, molecule: Molecule, masses: Array, soft: bool = False) -> None:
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
        is_stiff = squares > min(STIFF**2, squares[-1] / 4)  # a molecule of heavy atoms keeps its stiffest modes
        is_taken = ~is_stiff & (squares > FLOPPY**2) if soft else is_stiff
        self._modes, self._squares = modes[:, is_taken], squares[is_taken]

    def direction(self, orbitals: Array, change: Array) -> Array:
        """The mass-weighted unit vector for a change[p, q] of the density over orbitals[function, p]; or else zero."""
        projected, overlap, atoms = in_minimal_basis(self._molecule, orbitals)
        populations = projected @ change @ projected.T * overlap
        lost = np.array([-populations[np.ix_(atoms == i, atoms == j)].sum() for i, j in self._bonds])
        forces = lost @ self._stretches @ self._modes
        direction = self._modes @ (forces / self._squares)
        is_pushed = np.linalg.norm(forces) > NO_FORCE
        return direction / np.linalg.norm(direction) if is_pushed else 0 * direction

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
