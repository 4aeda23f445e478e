"""A faster J and K for PySCF's density fitting, built from the orbitals of a density.

With the factors B of `three_index.py`, the density C C^T of orbitals C[m, i] has

    J[m, n] = sum B[P, m, n] B[P, i, i],        K[m, n] = sum B[P, i, m] B[P, i, n].
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from pyscf import df, lib

from xrsolve.integrals.three_index import BLOCK_ELEMENTS, half_transformed
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream

Value = TypeVar("Value")

NEGLIGIBLE = 1e-13  # rounding: a density's asymmetry, or an eigenvalue relative to its largest, that counts as zero


class LowRankFitting(df.DF):
    """PySCF's density fitting, with J and K built from orbitals whenever the density is symmetric.

    With N basis functions, PySCF builds K of a general density in N^3 operations for each auxiliary function. Written
    as D = C C^T - C' C'^T, from its positive and its negative eigenvalues, the density takes only N^2 times its rank.
    For an ROHF, the doubly occupied orbitals' part is built once for both spins.
    """

    def get_jk(self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *more: Any, **keys: Any) -> Any:
        """J and K of one or several densities `dm`, with the arguments of PySCF's method."""
        densities = np.reshape(dm, (-1, *np.shape(dm)[-2:]))
        range_separated = keys.get("omega") or any(more[1:])
        if range_separated or not (with_j and with_k) or np.abs(densities - densities.mT).max() > NEGLIGIBLE:
            return super().get_jk(dm, hermi, with_j, with_k, *more, **keys)
        if np.ndim(getattr(dm, "mo_occ", 0)) != 1:  # PySCF tags only an SCF's own density with its orbitals
            matrices = self._by_eigenvectors(densities)
        elif len(densities) == 2:  # the alpha and beta densities of an ROHF
            fields = self.fields([dm.mo_coeff[:, dm.mo_occ == count] for count in (1, 2)])
            matrices = [np.array([single + closed, closed]) for single, closed in fields]
        else:
            matrices = list(self.fields([_scaled(dm.mo_coeff, dm.mo_occ)]))
        return tuple(matrix.reshape(np.shape(dm)) for matrix in matrices)

    def _by_eigenvectors(self, densities: Array) -> list[Array]:
        """J and K of any symmetric densities[k, m, n], as those of their positive parts less their negative parts'."""
        values, vectors = np.linalg.eigh(densities)
        values[np.abs(values) < NEGLIGIBLE * np.abs(values).max()] = 0.0
        sets = [_scaled(orbitals, sign * filled) for sign in (1, -1) for orbitals, filled in zip(vectors, values)]
        return [np.subtract(*np.split(by_set, 2)) for by_set in self.fields(sets)]

    def fields(self, sets: Sequence[Array]) -> tuple[Array, Array]:
        """J and K as [set, m, n], for the density C C^T of each set of orbitals C[m, i]."""

        def work(packed: Array) -> tuple[Array, Array]:
            coulomb, exchange = zip(*(fields_of(packed, orbitals) for orbitals in sets))
            return np.array(coulomb), np.array(exchange)

        parts = self.map(work)
        coulomb, exchange = next(parts)
        for coulomb_part, exchange_part in parts:
            coulomb += coulomb_part
            exchange += exchange_part
        return lib.unpack_tril(coulomb), exchange

    def map(self, function: Callable[[Array], Value]) -> Iterator[Value]:
        """Yield function(B[P, m >= n]) for each run P of auxiliary functions in turn, using all threads."""

        def work(packed: Array) -> Value:
            with lib.with_omp_threads(1):
                return function(packed)

        step = max(4, int(BLOCK_ELEMENTS / 2 / self.mol.nao**2))
        for block in self.loop():
            runs = [block[start : start + step] for start in range(0, len(block), step)]
            yield from parallel_stream(work, runs, 100.0 * block.size)


def fields_of(packed: Array, orbitals: Array) -> tuple[Array, Array]:
    """The parts of J[m >= n] and K[m, n] of the density C C^T that come from one run of factors B[P, m >= n]."""
    count = len(orbitals)
    if not orbitals.size:
        return np.zeros(packed.shape[1]), np.zeros((count, count))
    return half_fields(packed, half_transformed(packed, orbitals), orbitals)


def half_fields(packed: Array, half: Array, orbitals: Array) -> tuple[Array, Array]:
    """The results of `fields_of`, for a caller that has the run's `half_transformed` factors[P, i, n] already."""
    rows = np.ascontiguousarray(half).reshape(-1, len(orbitals))
    return rows.reshape(len(half), orbitals.size) @ orbitals.T.ravel() @ packed, rows.T @ rows


def _scaled(orbitals: Array, occupations: Array) -> Array:
    """The orbitals that have a positive occupation, each times the square root of that."""
    return orbitals[:, occupations > 0] * np.sqrt(occupations[occupations > 0])
