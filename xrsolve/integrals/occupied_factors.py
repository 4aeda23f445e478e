"""The factors of density fitting among a few orbitals, from which their plain Hamiltonian follows."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import isqrt

import numpy as np

from xrsolve.integrals.scratch import runs
from xrsolve.integrals.three_index import BLOCK_ELEMENTS, ThreeIndex, half_transformed
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream


@dataclass(frozen=True)
class OccupiedFactors:
    """The factors B[P, p >= q] of `three_index.py` over the inactive and then the active orbitals."""

    factors: Array

    @classmethod
    def of(
        cls, integrals: ThreeIndex, orbitals: Array, report: Callable[[float], None] = lambda _: None
    ) -> OccupiedFactors:
        """The factors over orbitals[PySCF's function, p], from one pass over the `integrals` that `report` follows."""
        count = orbitals.shape[1]
        factors = np.empty((integrals.count, count * (count + 1) // 2))
        for rows, block in integrals.map(lambda _, packed: cls.packed(half_transformed(packed, orbitals) @ orbitals)):
            factors[rows] = block
            report(rows.stop / integrals.count)
        integrals.fit_in_place(factors)
        return cls(factors)

    @staticmethod
    def packed(matrices: Array) -> Array:
        """The lower triangles [P, p >= q] of matrices[P, p, q]."""
        rows, columns = np.tril_indices(matrices.shape[1])
        return matrices[:, rows, columns]

    def unpacked(self, rows: slice) -> Array:
        """The factors of a run of auxiliary functions as B[P, p, q]."""
        return np.take(self.factors[rows], self._places(), axis=1)

    def contracted(self, density: Array) -> Array:
        """The vector sum B[P, p, q] density[p, q], one element for each auxiliary function P."""
        return self.factors @ np.bincount(self._places().ravel(), density.ravel(), self.factors.shape[1])

    def repulsion(self, inactive: int) -> tuple[Array, Array]:
        """The field 2 J - K of the first `inactive` orbitals over all orbitals, and (pq|rs) over the other orbitals."""
        places = self._places()
        count = len(places)
        coulomb = (self.contracted(np.diag(np.arange(count) < inactive)) @ self.factors)[places]

        def exchange_of(rows: slice) -> Array:
            stacked = np.take(self.factors[rows], places[:inactive], axis=1).reshape(-1, max(count, 1))
            return stacked.T @ stacked

        auxiliary_runs = runs(0, len(self.factors), BLOCK_ELEMENTS / max(places.size, 1))
        exchange = sum(parallel_stream(exchange_of, auxiliary_runs, len(self.factors) * inactive * places.size))
        valence = np.take(self.factors, places[inactive:, inactive:].ravel(), axis=1)
        return 2 * coulomb - exchange, (valence.T @ valence).reshape((count - inactive,) * 4)

    def _places(self) -> Array:
        """The place of each pair of orbitals [p, q] in the packed triangle."""
        numbers = np.arange(isqrt(2 * self.factors.shape[1]))
        larger, smaller = np.maximum.outer(numbers, numbers), np.minimum.outer(numbers, numbers)
        return larger * (larger + 1) // 2 + smaller
