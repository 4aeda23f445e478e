"""PySCF's density fitting on the factors of `factors.py`, with a faster J and K built from the orbitals of a density.

The density C C^T of orbitals C[m, i] has

    J[m, n] = sum B[P, m, n] B[P, i, i],        K[m, n] = sum B[P, i, m] B[P, i, n].
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pyscf import df

from xrsolve.integrals.factors import Factors
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import tall_product

# Nearly dependent basis functions have large coefficients, which magnify rounding. Below this eigenvalue of the
# overlap, the noise of single precision in an SCF's gradient nears the size at which the SCF turns to double.
SINGLE_ABOVE = 1e-5
NEGLIGIBLE = 1e-13  # rounding: a density's asymmetry, or an eigenvalue relative to the density's norm, that counts as 0


class _Built(NamedTuple):
    """Some densities[k, m, n] with their fields[J or K, k, m, n], and whether K is `rough`."""

    densities: Array
    fields: Array
    rough: bool

    def answers(self, densities: Array, rough: bool) -> bool:
        """Whether the fields are those of these densities, in the precision that is asked for or a better one."""
        if self.densities.shape != densities.shape or (self.rough and not rough):
            return False
        return bool(np.abs(densities - self.densities).max() <= NEGLIGIBLE * np.linalg.norm(densities))


class LowRankFitting(df.DF):
    """PySCF's density fitting, with J and K built from orbitals whenever the density is symmetric.

    With N basis functions, PySCF builds K of a general density in N^3 operations for each auxiliary function. Written
    as D = C C^T - C' C'^T, from its positive and its negative eigenvalues, the density takes only N^2 times its rank.
    For an ROHF, the doubly occupied orbitals' part is built once for both spins. The last J and K are kept, since
    PySCF asks again, and since a CASCI's densities differ from the SCF's only in the few active orbitals.

    The factors may take `memory` bytes. While `rough` is set, K and (pq|rs) are made in single precision.
    """

    def __init__(self, mole: Any, basis: Any, memory: float = np.inf) -> None:
        super().__init__(mole, basis)
        self.rough = False
        self._memory = memory
        self._last_scf: _Built | None = None
        self._last: _Built | None = None  # of any other density

    @cached_property
    def factors(self) -> Factors:
        """The factors, which are computed when they are first needed."""
        return Factors(self.mol, self.auxbasis, self._memory)

    @cached_property
    def may_be_rough(self) -> bool:
        """Whether the basis functions are independent enough for single precision."""
        return bool(np.linalg.eigvalsh(self.mol.intor("int1e_ovlp"))[0] > SINGLE_ABOVE)

    @property
    def _precision(self) -> type:
        return np.float32 if self.rough else np.float64

    def reset(self, mol: Any = None) -> Any:
        """Free the factors, as PySCF's method does its own."""
        if "factors" in vars(self):
            self.factors.close()
            del self.factors
        self._last_scf = self._last = None
        return super().reset(mol)

    def get_naoaux(self) -> int:
        """The number of auxiliary functions."""
        return self.factors.count

    def loop(self, blksize: int | None = None) -> Iterator[Array]:
        """Yield the factors as PySCF's solvers take them: B[P, m >= n] for at most `blksize` functions P at a time."""
        factors, remaining = self.factors, self.factors.count
        for run in factors.map(np.transpose):
            for start, stop in self.prange(0, min(len(run), remaining), blksize or self.blockdim):
                packed = np.zeros((stop - start, self.mol.nao * (self.mol.nao + 1) // 2))
                packed[:, factors.kept] = run[start:stop]
                yield packed
            remaining -= len(run)

    def ao2mo(self, mo_coeffs: Any, compact: bool = True) -> Array:
        """The integrals (pq|rs) as a matrix, over one set of orbitals or four, with the arguments of PySCF's method."""
        sets = [mo_coeffs] * 4 if isinstance(mo_coeffs, np.ndarray) and mo_coeffs.ndim == 2 else mo_coeffs

        def by_pair(first: Array, second: Array) -> Array:
            factors = self.factors.over(first.astype(self._precision), second.astype(self._precision))
            if compact and np.array_equal(first, second):
                return factors[np.tril_indices(len(factors))]
            return factors.reshape(-1, factors.shape[2])

        bra = by_pair(*sets[:2])
        ket = bra if all(map(np.array_equal, sets[:2], sets[2:])) else by_pair(*sets[2:])
        return tall_product(bra, ket.T)

    def get_jk(self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *more: Any, **keys: Any) -> Any:
        """J and K of one or several densities `dm`, with the arguments of PySCF's method."""
        densities = np.array(dm).reshape(-1, *np.shape(dm)[-2:])
        range_separated = keys.get("omega") or any(more[1:])
        if range_separated or np.abs(densities - densities.mT).max() > NEGLIGIBLE * np.linalg.norm(densities):
            return super().get_jk(dm, hermi, with_j, with_k, *more, **keys)
        known = [built for built in (self._last_scf, self._last) if built and built.answers(densities, self.rough)]
        if known:
            fields = known[0].fields
        elif _has_scf_orbitals(dm):
            fields = self._of_scf(densities, dm.mo_coeff, dm.mo_occ)
        else:
            fields = self._by_eigenvectors(densities)
            self._last = _Built(densities, fields, self.rough)
        return tuple(matrix.reshape(np.shape(dm)).copy() for matrix in fields)

    def _of_scf(self, densities: Array, orbitals: Array, occupations: Array) -> Array:
        """The fields[J or K, spin, m, n] of an RHF's one density or an ROHF's two, which these orbitals make."""
        if len(densities) == 2:
            fields = self.fields([orbitals[:, occupations == count] for count in (1, 2)])
            fields[:, 0] += fields[:, 1]
        else:
            fields = self.fields([_scaled(orbitals, occupations)])
        self._last_scf = _Built(densities, fields, self.rough)
        return fields

    def _by_eigenvectors(self, densities: Array) -> Array:
        """The fields[J or K, k, m, n] of any symmetric densities[k, m, n].

        Each density is a multiple of the SCF's last closed shell, where that lowers the rank, plus a positive part,
        less a negative part.
        """
        known = np.zeros((2, *densities.shape))
        scf, sets = self._last_scf, []
        for k, density in enumerate(densities):
            rounding = NEGLIGIBLE * np.linalg.norm(density)
            parts = _signed_parts(density, rounding)
            if scf and not scf.rough and scf.densities[-1].any():
                closed = scf.densities[-1]
                multiple = round(np.vdot(density, closed) / np.vdot(closed, closed))
                rest = _signed_parts(density - multiple * closed, rounding) if multiple else parts
                if np.hstack(rest).size < np.hstack(parts).size:
                    parts, known[:, k] = rest, multiple * scf.fields[:, -1]
            sets += parts
        fields = self.fields(sets)
        return known + fields[:, ::2] - fields[:, 1::2]

    def fields(self, sets: Sequence[Array]) -> Array:
        """The fields[J or K, set, m, n] of the density C C^T of each set of orbitals C[m, i]."""
        factors = self.factors
        orbitals: Array = np.hstack(sets).astype(self._precision)
        ends = np.cumsum([columns.shape[1] for columns in sets])[:-1]
        densities = factors.by_pair(np.array([columns @ columns.T for columns in sets]))

        def of_run(run: Array) -> tuple[Array, list[Array]]:
            halves = np.split(factors.half_transformed(run, orbitals), ends, axis=1)
            return coulomb_of(run, densities), [exchange_of(half) for half in halves]

        coulomb, exchange = np.zeros(densities.shape), np.zeros((len(sets), len(orbitals), len(orbitals)))
        for coulomb_part, exchange_parts in factors.map(of_run) if orbitals.size else ():
            coulomb += coulomb_part
            exchange += exchange_parts
        return np.array([factors.as_matrices(coulomb), exchange])


def coulomb_of(run: Array, densities: Array) -> Array:
    """The part of J[k, pair] of densities[k, pair] that comes from one run of factors B[pair, P]."""
    return np.array([run @ (density @ run) if density.any() else density for density in densities])


def exchange_of(half: Array) -> Array:
    """The part of K[m, n] that comes from one run of half-transformed factors B[m, i, P]."""
    rows = half.reshape(len(half), -1)
    return rows @ rows.T


def set_rough(field: Any, rough: bool) -> bool:
    """Let PySCF's SCF `field` and its copies use single precision or not; the result is whether they do.

    Only fitted integrals have that choice, and only in a basis that is far from linear dependence.
    """
    fitting = getattr(field, "with_df", None)
    if not isinstance(fitting, LowRankFitting):
        return False
    fitting.rough = rough and fitting.may_be_rough
    return fitting.rough


def _has_scf_orbitals(dm: Any) -> bool:
    """Whether PySCF has tagged a density with orbitals that make it, as an RHF's or as an ROHF's two."""
    if np.ndim(getattr(dm, "mo_occ", 0)) != 1:
        return False
    closed = dm.mo_coeff[:, dm.mo_occ == 2]
    return np.ndim(dm) == 2 or np.allclose(
        dm[-1], closed @ closed.T
    )  # a guess has half its atoms' density for each spin


def _signed_parts(density: Array, rounding: float) -> list[Array]:
    """Orbitals C and C' that make the density C C^T - C' C'^T, without its eigenvalues below `rounding`."""
    values, vectors = np.linalg.eigh(density)
    values[np.abs(values) < rounding] = 0.0
    return [_scaled(vectors, sign * values) for sign in (1, -1)]


def _scaled(orbitals: Array, occupations: Array) -> Array:
    """The orbitals that have a positive occupation, each times the square root of that."""
    return orbitals[:, occupations > 0] * np.sqrt(occupations[occupations > 0])
