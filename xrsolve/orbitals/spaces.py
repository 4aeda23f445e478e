"""A system's orbitals by their role: inactive, active and virtual.

A valence electron of one fragment must not fall into the core of another. So the span of all fragments' cores I is
projected out of each fragment's valence orbitals V:

    V ← V - I Iᵀ S V,        with Iᵀ S I = 1
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.linalg

from xrsolve.integrals.molecule import DEPENDENT
from xrsolve.numerics.arrays import Array, independent_combinations
from xrsolve.orbitals.valence import orthonormalized


@dataclass(frozen=True)
class OrbitalSpaces:
    """The inactive, active and virtual orbitals of a system, each as [basis function, orbital]."""

    overlap: Array  # S of the basis functions
    inactive: Array  # orthonormal and doubly occupied
    by_fragment: list[Array]  # each fragment's valence orbitals, orthogonal to `inactive` but not orthonormal

    @classmethod
    def of_fragments(cls, overlap: Array, orbitals: Sequence[Array], cores: Sequence[int]) -> OrbitalSpaces:
        """The spaces of a system that is put together from isolated fragments.

        orbitals[m] is over fragment m's basis functions alone, and has its cores[m] cores, then its valence orbitals.
        """
        ends = np.cumsum([(count, columns.shape[1] - count) for columns, count in zip(orbitals, cores)])
        blocks = np.split(scipy.linalg.block_diag(*orbitals), ends[:-1], axis=1)
        core_blocks, valence_blocks = blocks[::2], blocks[1::2]
        inactive = orthonormalized(np.hstack(core_blocks), overlap)
        return cls(overlap, inactive, [block - inactive @ (inactive.T @ overlap @ block) for block in valence_blocks])

    @cached_property
    def active(self) -> Array:
        """The valence orbitals, orthonormalized symmetrically: first within each fragment, then all together."""
        blocks = [orthonormalized(block, self.overlap) for block in self.by_fragment]
        return orthonormalized(np.hstack(blocks), self.overlap)

    @property
    def are_independent(self) -> bool:
        """Whether no combination of the valence orbitals is linearly dependent."""
        valence = np.hstack(self.by_fragment)
        return bool(np.all(np.linalg.eigvalsh(valence.T @ self.overlap @ valence) > DEPENDENT))

    def density_of(self, active_density: Array) -> Array:
        """The density over the basis functions, of the inactive electrons and of a density over the active ones."""
        return 2 * self.inactive @ self.inactive.T + self.active @ active_density @ self.active.T

    def spanned_by(self, orbitals: Array) -> bool:
        """Whether these orbitals of the active space are all of it, with no dependent ones dropped."""
        return orbitals.shape[1] == sum(block.shape[1] for block in self.by_fragment)

    def within_active(self, orbitals: Array) -> Array:
        """The coefficients [active orbital, orbital] of orbitals[basis function, orbital] that lie in that space."""
        return self.active.T @ self.overlap @ orbitals

    @cached_property
    def virtual(self) -> Array:
        """Orthonormal orbitals for the rest of the basis, without its linearly dependent combinations."""
        internal = np.hstack([self.inactive, self.active])
        complement = np.eye(len(self.overlap)) - internal @ (internal.T @ self.overlap)
        return complement @ independent_combinations(complement.T @ self.overlap @ complement, DEPENDENT)
