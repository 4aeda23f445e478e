"""The three-index integrals of density fitting, made a few auxiliary functions at a time and never held whole.

(mn|rs) = sum over P of B[P, m, n] B[P, r, s],        B = L^-1 (P|mn),        L L^T = (P|Q)
"""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
from pyscf import df, gto, lib
from pyscf.ao2mo.outcore import balance_partition

from xrsolve.integrals.scratch import runs
from xrsolve.numerics.arrays import Array, independent_combinations
from xrsolve.numerics.parallel import parallel_stream

Value = TypeVar("Value")

BLOCK_ELEMENTS = 3e6  # of the integrals that one thread has at a time; larger blocks spend their time on fresh pages
METRIC_STRIPS = 8


class ThreeIndex:
    """For PySCF's molecule, and an auxiliary basis in PySCF's form. `count` is the number of auxiliary functions."""

    def __init__(self, mole: Any, basis: dict[str, list]) -> None:
        self._mole, self._auxiliary = mole, df.addons.make_auxmol(mole, basis)
        self.count = int(self._auxiliary.nao)
        self._options = gto.moleintor.make_cintopt(mole._atm, mole._bas, mole._env, mole._add_suffix("int3c2e"))
        self._inverse_factor = _inverse_factor(self._auxiliary.intor("int2c2e", hermi=1))

    def map(self, function: Callable[[slice, Array], Value]) -> Iterator[tuple[slice, Value]]:
        """function(P, integrals) for each run P of auxiliary functions, on all threads, with (P|mn) as [P, m >= n]."""
        mole, starts = self._mole, self._auxiliary.ao_loc

        def work(shells: tuple[int, int, int]) -> tuple[slice, Value]:
            rows, wanted = slice(starts[shells[0]], starts[shells[1]]), (0, mole.nbas, 0, mole.nbas, *shells[:2])
            with lib.with_omp_threads(1):
                packed = df.incore.aux_e2(mole, self._auxiliary, aosym="s2ij", cintopt=self._options, shls_slice=wanted)
                return rows, function(rows, packed.T)

        longest = max(int(BLOCK_ELEMENTS / mole.nao**2), int(np.diff(starts).max()))
        return parallel_stream(work, balance_partition(starts, longest), 100.0 * self.count * mole.nao**2)

    def fitted(self, integrals: Array) -> Array:
        """L^-1 times integrals[P, anything]. Each strip of rows skips the zeros beyond the diagonal."""
        factors = np.empty(integrals.shape)
        for rows, end in self._strips():
            np.matmul(self._inverse_factor[rows, :end], integrals[:end], out=factors[rows])
        return factors

    def coulomb(self, density: Array, report: Callable[[float], None]) -> Array:
        """J[m, n] of a density that is given by its factors, sum B[P, r, s] D[r, s]. It reports the share done."""
        weights, total = self._inverse_factor.T @ density, 0.0
        for rows, part in self.map(lambda rows, packed: weights[rows] @ packed):
            total = total + part
            report(rows.stop / self.count)
        return lib.unpack_tril(total)

    def _strips(self) -> list[tuple[slice, int]]:
        triangular = not self._inverse_factor[0, 1:].any()
        return [
            (rows, rows.stop if triangular else self.count) for rows in runs(0, self.count, self.count / METRIC_STRIPS)
        ]


def half_transformed(packed: Array, orbitals: Array) -> Array:
    """(P|in) as [P, i, n], from (P|mn) as [P, m >= n] and orbitals[m, i]."""
    return np.matmul(np.ascontiguousarray(orbitals.T), lib.unpack_tril(packed))


def _inverse_factor(metric: Array) -> Array:
    """L^-1. As in PySCF, L is Cholesky's factor unless the metric is singular; then its null space gives zero rows."""
    try:
        return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(np.linalg.cholesky(metric), lower=True)[0])
    except np.linalg.LinAlgError:
        rows = independent_combinations(metric, df.incore.LINEAR_DEP_THR).T
        return np.vstack([rows, np.zeros((len(metric) - len(rows), len(metric)))])
