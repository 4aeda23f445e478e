"""The direction in which a molecule distorts when it is excited or ionized, without any gradient or Hessian.

A state pushes each bond apart in proportion to the bond order that it takes from it. The modes of a simple valence
force field answer that force: either the stiff ones, which make a band's progression, or the soft ones. Only the
direction comes from here; the slope and the curvature along it are then computed.
"""

from collections.abc import Iterable
from itertools import combinations

import numpy as np

from xrsolve.deck.connectivity import bonds_of, neighbour_lists
from xrsolve.deck.geometry import BOHR
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.targets import in_minimal_basis

STRETCHING, BENDING = 0.4, 0.15  # typical force constants in atomic units; only their ratio matters much
STIFF = 4.1e-3  # hartree, or 900 cm⁻¹; the modes below are soft, unless they hold most of a state's relaxation
FLOPPY = 4.6e-4  # hartree, or 100 cm⁻¹; the modes below are hardly harmonic, and are left out
SAME_MODE = 0.01  # the relative difference of squared frequencies within which modes count as degenerate
NO_FORCE = 1e-6  # what symmetry and rounding leave of the push on the modes, where a real one is about 1e-3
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
        stretching, bending = (np.reshape(rows, (-1, positions.size)) * self.weights for rows in (stretches, bends))
        self._hessian = STRETCHING * stretching.T @ stretching + BENDING * bending.T @ bending
        squares, modes = np.linalg.eigh(self._hessian)
        self._modes, self._squares = modes[:, squares > FLOPPY**2], squares[squares > FLOPPY**2]

    def direction(self, orbitals: Array, change: Array, soft: bool) -> Array:
        """The mass-weighted unit vector in which a state moves the stiff modes, or the `soft` ones; or else zero.

        The state is given by its change[p, q] of the density over orbitals[function, p].
        """
        projected, overlap, atoms = in_minimal_basis(self._molecule, orbitals)
        populations = projected @ change @ projected.T * overlap
        positions = self._molecule.coordinates

        def push_of(pairs: Iterable[tuple[int, int]]) -> Array:
            """The force on each mode, as these pairs of atoms repel by the bond order that they lose."""
            pushes = (-populations[np.ix_(atoms == i, atoms == j)].sum() * _stretch(positions, i, j) for i, j in pairs)
            return sum(pushes, np.zeros(positions.shape)).ravel() * self.weights @ self._modes

        along_bonds = push_of(self._bonds)
        is_stiff = self._are_stiff(along_bonds)
        # Soft modes mostly bend, and an angle is pushed by the bond order between its two ends.
        forces = push_of(combinations(range(len(positions)), 2)) * ~is_stiff if soft else along_bonds * is_stiff
        direction = self._modes @ (forces / self._squares)
        is_pushed = np.linalg.norm(forces) > NO_FORCE
        return direction / np.linalg.norm(direction) if is_pushed else 0 * direction

    def _are_stiff(self, forces: Array) -> Array:
        """Which modes make a state's progression: those above STIFF, and as many more as hold half of its relaxation.

        The latter are, for one, the breathing of benzene's ring, and all modes of a molecule of heavy atoms.
        """
        up_to_each = np.cumsum(forces**2 / self._squares)
        median = self._squares[up_to_each >= up_to_each[-1:] / 2].min(initial=np.inf)
        return self._squares > min(STIFF**2, median * (1 - SAME_MODE))

    def share(self, first: Array, second: Array) -> float:
        """The share of a state's relaxation, which lies along one unit vector, that is found along the other."""
        return float((first @ self._hessian @ second / (self.frequency(first) * self.frequency(second))) ** 2)

    def frequency(self, direction: Array) -> float:
        """The force field's own frequency along a mass-weighted unit vector."""
        return float(np.sqrt(direction @ self._hessian @ direction))


def _stretch(positions: Array, first: int, second: int) -> Array:
    """The derivative [atom, axis] of the distance between two atoms."""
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
