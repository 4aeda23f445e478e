"""A system's orbitals by their role: inactive, active and virtual."""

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
    """Orbitals are columns over basis functions that have this `overlap`.

    The `inactive` ones are orthonormal and doubly occupied. `by_fragment` has each fragment's valence orbitals with
    all inactive ones projected out; they are neither normalized nor orthogonal to each other.
    """

    overlap: Array
    inactive: Array
    by_fragment: list[Array]

    @classmethod
    def of_fragments(cls, overlap: Array, orbitals: Sequence[Array], cores: Sequence[int]) -> OrbitalSpaces:
        """Each fragment's `orbitals` are over its own basis functions: that many `cores`, then its valence."""
        ends = np.cumsum([(count, columns.shape[1] - count) for columns, count in zip(orbitals, cores)])
        groups = np.split(scipy.linalg.block_diag(*orbitals), ends[:-1], axis=1)
        inactive = orthonormalized(np.hstack(groups[::2]), overlap)
        return cls(overlap, inactive, [group - inactive @ (inactive.T @ overlap @ group) for group in groups[1::2]])

    @cached_property
    def active(self) -> Array:
        """The valence orbitals, orthonormalized symmetrically: first within each fragment, then all together."""
        groups = [orthonormalized(group, self.overlap) for group in self.by_fragment]
        return orthonormalized(np.hstack(groups), self.overlap)

    def within_active(self, orbitals: Array) -> Array:
        """Combinations of the active orbitals, as [active orbital, orbital] rather than over basis functions."""
        return self.active.T @ self.overlap @ orbitals

    @cached_property
    def virtual(self) -> Array:
        """Orthonormal orbitals for the rest of the basis, without its linearly dependent combinations."""
        taken = np.hstack([self.inactive, self.active])
        rest = np.eye(len(self.overlap)) - taken @ (taken.T @ self.overlap)
        return rest @ independent_combinations(rest.T @ self.overlap @ rest, DEPENDENT)
