"""The three-index integrals of density fitting, made a few auxiliary functions at a time and never held whole.

    (mn|rs) = sum over P of B[P, m, n] B[P, r, s],        B = L^-1 (P|mn),        L L^T = (P|Q)

P and Q are auxiliary functions, m to s basis functions, and B is called the factors. An index [m >= n] runs over the
packed lower triangle.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import scipy.linalg
from pyscf import df, gto, lib
from pyscf.ao2mo.outcore import balance_partition

from xrsolve.integrals.kept_integrals import KeptIntegrals
from xrsolve.integrals.scratch import runs
from xrsolve.numerics.arrays import Array, flushed, independent_combinations
from xrsolve.numerics.parallel import blas_threaded, parallel_stream

Value = TypeVar("Value")

BLOCK_ELEMENTS = 3e6  # of the integrals that one thread has at a time; larger blocks lose time to page faults
METRIC_STRIPS = 12  # of the triangular L^-1; with 12, products skip 11/12 of its zeros, and are still large
# Products of primitives that contribute less to an integral are skipped, which halves the time for a large molecule.
# Even the most nearly dependent orbitals, with coefficients of 1000, then get errors of only 1e-6.
NEGLIGIBLE = 1e-12


class ThreeIndex:
    """The integrals (P|mn) of PySCF's molecule with an auxiliary basis in PySCF's form, of `count` functions."""

    def __init__(self, mole: Any, basis: dict[str, list]) -> None:
        self._mole = mole = mole.copy()
        mole._env[gto.PTR_EXPCUTOFF] = -np.log(NEGLIGIBLE)  # what PySCF's `with_integral_screen` sets for a while
        self._auxiliary = df.addons.make_auxmol(mole, basis)
        self.count = int(self._auxiliary.nao)
        self._options = gto.moleintor.make_cintopt(mole._atm, mole._bas, mole._env, mole._add_suffix("int3c2e"))
        metric = self._auxiliary.intor("int2c2e", hermi=1)
        with blas_threaded(float(self.count) ** 3):
            self._inverse_factor = _inverse_factor(metric)

    def map(self, function: Callable[[slice, Array], Value], first: int = 0) -> Iterator[tuple[slice, Value]]:
        """Yield each run P of auxiliary functions with function(P, its integrals[P, m >= n]), using all threads.

        The runs before function number `first` are left out.
        """
        mole = self._mole
        starts = self._auxiliary.ao_loc  # the first function of each shell

        def work(shells: tuple[int, int, int]) -> tuple[slice, Value]:
            first_shell, end_shell, _ = shells
            rows = slice(starts[first_shell], starts[end_shell])
            wanted = 0, mole.nbas, 0, mole.nbas, first_shell, end_shell
            with lib.with_omp_threads(1):
                packed = df.incore.aux_e2(mole, self._auxiliary, aosym="s2ij", cintopt=self._options, shls_slice=wanted)
                return rows, function(rows, packed.T)

        longest = max(int(BLOCK_ELEMENTS / mole.nao**2), int(np.diff(starts).max()))
        shell_runs = [shells for shells in balance_partition(starts, longest) if starts[shells[0]] >= first]
        return parallel_stream(work, shell_runs, 100.0 * self.count * mole.nao**2)

    def fitted(self, integrals: Array) -> Array:
        """The factors B = L^-1 @ integrals, for a matrix of integrals (P|mn) with one row for each P.

        They are always summed in double precision. L^-1 has large elements that cancel, and in single precision the
        sums would cost each molecule a tenth of a meV in its excitation energies, which adds up over a crystal.
        """
        integrals = np.asarray(integrals, np.float64)
        factors = np.empty(integrals.shape)
        for rows, end in self._strips():
            np.matmul(self._inverse_factor[rows, :end], integrals[:end], out=factors[rows])
        return factors

    def fit_in_place(self, integrals: Any, report: Callable[[float], None] = lambda _: None) -> None:
        """Overwrite a matrix of integrals, in memory or in a file, with its `fitted` factors, using all threads."""

        def fit(columns: slice) -> None:
            integrals[:, columns] = flushed(self.fitted(integrals[:, columns]), integrals.dtype)

        column_runs = runs(0, integrals.shape[1], BLOCK_ELEMENTS / self.count)
        for done, _ in enumerate(parallel_stream(fit, column_runs, float(self.count) * integrals.size), 1):
            report(done / len(column_runs))

    def coulomb(self, contracted: Array, kept: Sequence[KeptIntegrals], report: Callable[[float], None]) -> Array:
        """The Coulomb matrix J[m, n] of a density D that is given as contracted[P] = sum B[P, r, s] D[r, s].

        `kept` has the integrals of the first runs. The others take another pass, whose progress `report` hears.
        """
        weights = self._inverse_factor.T @ contracted
        ends = np.cumsum([0, *(run.functions for run in kept)])
        parts = parallel_stream(lambda k: kept[k].coulomb(weights[ends[k] : ends[k + 1]]), range(len(kept)), np.inf)
        total = sum(parts)
        for rows, part in self.map(lambda rows, packed: weights[rows] @ packed, first=ends[-1]):
            total = total + part
            report(rows.stop / self.count)
        return lib.unpack_tril(total)

    def _strips(self) -> list[tuple[slice, int]]:
        """Runs of the rows of L^-1, each with the column from which on it has only zeros."""
        triangular = not self._inverse_factor[0, 1:].any()
        return [
            (rows, rows.stop if triangular else self.count) for rows in runs(0, self.count, self.count / METRIC_STRIPS)
        ]


def half_transformed(packed: Array, orbitals: Array) -> Array:
    """The integrals (P|in) as [P, i, n], from (P|mn) as [P, m >= n] and orbitals[m, i]."""
    return np.matmul(np.ascontiguousarray(orbitals.T), lib.unpack_tril(packed))


def _inverse_factor(metric: Array) -> Array:
    """The matrix L^-1 of the metric (P|Q).

    As in PySCF, L is Cholesky's factor unless the metric is singular; then its null space gives rows of zeros.
    """
    try:
        return np.ascontiguousarray(scipy.linalg.lapack.dtrtri(np.linalg.cholesky(metric), lower=True)[0])
    except np.linalg.LinAlgError:
        rows = independent_combinations(metric, df.incore.LINEAR_DEP_THR).T
        return np.vstack([rows, np.zeros((len(metric) - len(rows), len(metric)))])
