"""A sum of spin-free strings of up to four operators on the active orbitals, in the form of a Hamiltonian."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array, transform_axes


@dataclass(frozen=True)
class ActiveOperator:
    """The operator constant + sum one[p, q] E_pq + sum two[p, q, r, s] E_pq,rs.

    E_pq = c_p a_q and E_pq,rs = c_p c_r a_s a_q, summed over a spin for p and q and another for r and s. There is no
    factor of 1/2, and no symmetry is assumed. A part that is absent may be a plain 0.
    """

    constant: float = 0.0
    one: Array | float = 0.0
    two: Array | float = 0.0

    def __add__(self, other: ActiveOperator) -> ActiveOperator:
        return ActiveOperator(self.constant + other.constant, self.one + other.one, self.two + other.two)

    def over(self, orbitals: Array) -> ActiveOperator:
        """The operator expressed in other orthonormal orbitals[old, new]."""
        one, two = self._full(len(orbitals))
        return ActiveOperator(self.constant, orbitals.T @ one @ orbitals, transform_axes(two, [orbitals] * 4))

    def hermitian_integrals(self, count: int) -> Integrals:
        """The Hermitian half over `count` orbitals, as a constant, h[p, q] and (pq|rs) = (rs|pq) = (qp|sr)."""
        one, two = self._full(count)
        two = two + two.transpose(2, 3, 0, 1)
        return Integrals(float(self.constant), np.eye(count), (one + one.T) / 2, (two + two.transpose(1, 0, 3, 2)) / 2)

    def _full(self, count: int) -> tuple[Array, Array]:
        """`one` and `two` as arrays over `count` orbitals, even where they are a plain 0."""
        return np.broadcast_to(self.one, (count,) * 2), np.broadcast_to(self.two, (count,) * 4)
