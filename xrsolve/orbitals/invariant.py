"""Orbital spaces that have the whole symmetry of a fragment, also where its SCF does not.

One determinant of a degenerate state, such as OH's, points somewhere, and so does one that breaks a symmetry to gain
energy. Which way is left to rounding, so an energy that depended on it would change as the system is turned. Averaged
over the fragment's point group G, a density points nowhere, and neither do the spaces of its natural orbitals:

    D_averaged = (1 / |G|) Σ_R R D Rᵀ
"""

from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from xrsolve.congruence import centred, rigid_motions
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array, nearest_orthogonal
from xrsolve.orbitals.congruent import turned
from xrsolve.orbitals.point_group import NEAR

BROKEN = 1e-3  # electrons that averaging must move out of an orbital to show a broken symmetry; rounding moves fewer
SAME_SHELL = 3e-3  # relative; a symmetric molecule with coordinates to three decimals is degenerate to within this
# How often an atom's density is averaged about one axis and then about a second, to make it spherical. Each round
# leaves at most a quarter of the part that is not.
ALTERNATIONS = 25

Operation = tuple[Array, Array]  # the atom that each atom comes from, and the 3 x 3 matrix, as `turned` takes them


class FragmentGroup:
    """The full point group of a molecule, the infinite groups of an atom and of a linear molecule included.

    The methods' `orbitals` are orthonormal, span the basis, and are over basis functions of unit norm.
    """

    def __init__(self, molecule: Molecule) -> None:
        self._molecule = molecule
        self._stages = _averaging_stages(molecule)
        self._repeats = ALTERNATIONS if len(molecule.symbols) == 1 else 1

    @property
    def has_degeneracies(self) -> bool:
        """Whether the group has degenerate irreps: whether it has an operation that is not its own inverse."""
        matrices = (matrix for stage in self._stages for _, matrix in stage)
        return any(np.abs(matrix @ matrix - np.eye(3)).max() > 0.1 for matrix in matrices)

    def is_broken_by(self, orbitals: Array, occupations: Array) -> bool:
        """Whether the density of orbitals with these occupations has less symmetry than the molecule."""
        if sum(map(len, self._stages)) == 1:  # the identity alone
            return False
        averaged_occupations = np.linalg.eigvalsh(self.averaged(orbitals, np.diag(occupations)))
        return bool(np.abs(averaged_occupations - np.sort(occupations)).max() > BROKEN)

    def symmetric_spaces(self, orbitals: Array, occupations: Array, ends: tuple[int, ...]) -> Array | None:
        """The natural orbitals of the averaged density, or None if one of the `ends` falls inside a degenerate shell.

        The `ends` are the column numbers at which one space ends and the next begins, as (inactive, inactive + active).
        Within each space, the new orbitals are mixed to resemble the given ones as far as they can.
        """
        negated, vectors = np.linalg.eigh(-self.averaged(orbitals, np.diag(occupations)))
        natural = -negated  # descending
        for end in ends:
            if 0 < end < len(natural):
                before, after = natural[end - 1], natural[end]
                fractional = max(min(before, 2 - after), 1e-3)  # the scale: how far the two are from empty or full
                if before - after < SAME_SHELL * fractional:
                    return None
        spans = (slice(start, stop) for start, stop in zip((0, *ends), (*ends, len(natural))) if start < stop)
        return orbitals @ np.hstack([vectors[:, span] @ nearest_orthogonal(vectors[span, span].T) for span in spans])

    def averaged(self, orbitals: Array, matrix: Array) -> Array:
        """The average over the group of matrix[orbital, orbital], which is its totally symmetric part."""
        duals = orbitals.T @ self._overlap
        stages = [
            [duals @ turned(orbitals, self._molecule, *operation) for operation in stage] for stage in self._stages
        ]
        for actions in stages * self._repeats:
            matrix = np.mean([action @ matrix @ action.T for action in actions], axis=0)
        return matrix

    @cached_property
    def _overlap(self) -> Array:
        return overlap_of(self._molecule)


def roles_of(count: int, *ends: int) -> Array:
    """Mock occupations of `count` orbitals: 2 below index ends[0] (inactive), 1 below ends[1] (active), then 0."""
    return np.sum(np.arange(count)[:, None] < ends, axis=1)


def _averaging_stages(molecule: Molecule) -> list[list[Operation]]:
    """Lists of operations such that averaging over each list in turn averages over the group.

    For an atom that holds only in the limit of many ALTERNATIONS.
    """
    points = centred(molecule)
    axes = np.linalg.eigh(points.T @ points)[1].T  # rows; the last is the molecule's longest
    atoms = np.arange(len(points))
    # So many steps about an axis average any product of two basis functions exactly.
    steps = 3 + 2 * max(shell.momentum for shells in molecule.shells.values() for shell in shells)

    def rotations_about(axis: Array) -> list[Operation]:
        return [(atoms, Rotation.from_rotvec(2 * np.pi * k / steps * axis).as_matrix()) for k in range(steps)]

    if len(points) == 1:
        return [rotations_about(axes[0]), rotations_about(axes[1])]
    operations = [
        (motion.origins, motion.rotation) for motion in rigid_motions(molecule, molecule, NEAR)
    ]  # with repeats
    is_linear = np.linalg.norm(np.cross(points, axes[2]), axis=1).max() < NEAR / 2
    if is_linear:
        mirror = [(atoms, np.eye(3)), (atoms, np.eye(3) - 2 * np.outer(axes[0], axes[0]))]
        atom_orders = {origins.tobytes(): origins for origins, _ in operations}.values()  # two if the ends are alike
        inversion = [(origins, np.eye(3) * (1 if np.all(origins == atoms) else -1)) for origins in atom_orders]
        return [rotations_about(axes[2]), mirror, inversion]
    # An operation is fixed by where it takes the atoms and, for a planar molecule, by whether it is proper.
    distinct = {(origins.tobytes(), np.linalg.det(matrix) > 0): (origins, matrix) for origins, matrix in operations}
    return [list(distinct.values())]
