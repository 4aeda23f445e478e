"""Orbital spaces that have the whole symmetry of a fragment, also where its SCF does not.

One determinant of a degenerate state, such as OH's, points somewhere, and so does one that breaks a symmetry to gain
energy. Which way is left to rounding, so an energy that depended on it would change as the system is turned. Averaged
over the fragment's point group, a density points nowhere, and neither do the spaces of its natural orbitals.
"""

from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array, nearest_orthogonal
from xrsolve.orbitals.congruent import centred, congruences, turned
from xrsolve.orbitals.point_group import NEAR

BROKEN = 1e-3  # electrons that the average moves out of an orbital; rounded coordinates move fewer
SAME_SHELL = 3e-3  # relative; a symmetric molecule with coordinates to three decimals is degenerate to within this
ALTERNATIONS = 25  # of the averages about two axes of an atom; each leaves at most a quarter of what is not spherical

Operation = tuple[Array, Array]  # the arguments of `turned`


class FragmentGroup:
    """The whole point group of a molecule, that of an atom or of a linear molecule included.

    Orbitals are columns over basis functions of unit norm.
    """

    def __init__(self, molecule: Molecule) -> None:
        self._molecule, points = molecule, centred(molecule)
        line, atoms = np.linalg.eigh(points.T @ points)[1].T, np.arange(len(points))
        # So many steps about an axis average any product of two basis functions exactly.
        steps = 3 + 2 * max(shell.momentum for shells in molecule.shells.values() for shell in shells)

        def about(axis: Array) -> list[Operation]:
            return [(atoms, Rotation.from_rotvec(2 * np.pi * k / steps * axis).as_matrix()) for k in range(steps)]

        self._stages: list[list[Operation]]  # averaging over each in turn averages over the group
        self._repeats = ALTERNATIONS if len(points) == 1 else 1
        if len(points) == 1:
            self._stages = [about(line[0]), about(line[1])]
        elif np.linalg.norm(np.cross(points, line[2]), axis=1).max() < NEAR / 2:
            mirror = [(atoms, np.eye(3)), (atoms, np.eye(3) - 2 * np.outer(line[0], line[0]))]
            ends = {origins.tobytes(): origins for origins, _ in congruences(molecule, molecule, NEAR)}.values()
            inversion = [(origins, np.eye(3) * (1 if np.all(origins == atoms) else -1)) for origins in ends]
            self._stages = [about(line[2]), mirror, inversion]
        else:
            found = congruences(molecule, molecule, NEAR)
            self._stages = [list({(o.tobytes(), np.linalg.det(r) > 0): (o, r) for o, r in found}.values())]

    @property
    def has_degeneracies(self) -> bool:
        """Whether some operation is not its own inverse, as none is in D2h and its subgroups."""
        return any(np.abs(r @ r - np.eye(3)).max() > 0.1 for stage in self._stages for _, r in stage)

    def is_broken_by(self, orbitals: Array, occupations: Array) -> bool:
        """Whether the density of these orthonormal orbitals lacks some of the symmetry."""
        if sum(map(len, self._stages)) == 1:
            return False
        kept = np.linalg.eigvalsh(self.averaged(orbitals, np.diag(occupations)))
        return bool(np.abs(kept - np.sort(occupations)).max() > BROKEN)

    def symmetric_spaces(self, orbitals: Array, occupations: Array, ends: tuple[int, ...]) -> Array | None:
        """The natural orbitals of the averaged density, or None if one of the `ends` falls inside a degenerate shell.

        `orbitals` span the basis. Between two `ends` the new ones are mixed to resemble them as far as they can.
        """
        values, vectors = np.linalg.eigh(-self.averaged(orbitals, np.diag(occupations)))
        for before, after in (-values[end - 1 : end + 1] for end in ends if 0 < end < len(values)):
            if before - after < SAME_SHELL * max(min(before, 2 - after), 1e-3):
                return None
        spans = (slice(start, stop) for start, stop in zip((0, *ends), (*ends, len(values))) if start < stop)
        return orbitals @ np.hstack([vectors[:, s] @ nearest_orthogonal(vectors[s, s].T) for s in spans])

    def averaged(self, orbitals: Array, matrix: Array) -> Array:
        """The part of a matrix that has the symmetry. It is over orthonormal `orbitals` that span the basis."""
        duals = orbitals.T @ self._overlap
        stages = [[duals @ turned(orbitals, self._molecule, *operation) for operation in s] for s in self._stages]
        for turns in stages * self._repeats:
            matrix = np.mean([turn @ matrix @ turn.T for turn in turns], axis=0)
        return matrix

    @cached_property
    def _overlap(self) -> Array:
        return overlap_of(self._molecule)


def roles_of(count: int, *ends: int) -> Array:
    """Occupations that tell spaces apart: 2 up to the first of two `ends`, 1 up to the second, and then 0."""
    return np.sum(np.arange(count)[:, None] < ends, axis=1)
