"""The operators by which a molecule meets light: its electric dipole, and the circulation of its electrons."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.multipoles import circulation_integrals
from xrsolve.integrals.pyscf_backend import position_integrals
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class Moments:
    """Two vector operators over some orbitals, or what a dressing adds to them, in atomic units.

        dipole = fixed[axis] + sum electric[axis, p, q] E_pq,        circulation = sum magnetic[axis, p, q] E_pq

    The circulation is r x nabla about the mean of the atoms' positions, so its matrices are antisymmetric.
    """

    fixed: Array
    electric: Array
    magnetic: Array

    @classmethod
    def of_electrons(cls, molecule: Molecule, orbitals: Array) -> Moments:
        """The plain operators of the electrons in orbitals[basis function, p], without nuclei or other electrons."""
        return cls(np.zeros(3), -position_integrals(molecule, orbitals), circulation_integrals(molecule, orbitals))

    @classmethod
    def side_by_side(cls, parts: Sequence[Moments]) -> Moments:
        """The sum of several molecules' operators, with their orbitals one after another."""

        def joined(by_part: list[Array]) -> Array:
            return np.array([scipy.linalg.block_diag(*blocks) for blocks in zip(*by_part)])

        fixed = np.sum([part.fixed for part in parts], axis=0)
        return cls(fixed, joined([part.electric for part in parts]), joined([part.magnetic for part in parts]))

    def __add__(self, other: Moments) -> Moments:
        return Moments(self.fixed + other.fixed, self.electric + other.electric, self.magnetic + other.magnetic)

    def __sub__(self, other: Moments) -> Moments:
        return Moments(self.fixed - other.fixed, self.electric - other.electric, self.magnetic - other.magnetic)

    def over(self, orbitals: Array) -> Moments:
        """The operators over other orbitals[old, new]."""
        return Moments(self.fixed, orbitals.T @ self.electric @ orbitals, orbitals.T @ self.magnetic @ orbitals)

    def turned(self, rotation: Array) -> Moments:
        """What a dressing adds once the positions x, and the orbitals with them, have moved to x @ rotation.

        A reflection also reverses the circulation, which is an axial vector.
        """
        electric, magnetic = (np.tensordot(rotation.T, vector, 1) for vector in (self.electric, self.magnetic))
        return Moments(self.fixed @ rotation, electric, np.sign(np.linalg.det(rotation)) * magnetic)
