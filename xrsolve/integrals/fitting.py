"""PySCF's density fitting, (mn|rs) = sum B[P, m, n] B[P, r, s], with J and K from the orbitals of a density."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from pyscf import df, lib

from xrsolve.integrals.three_index import BLOCK_ELEMENTS, half_transformed
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream

Value = TypeVar("Value")

NEGLIGIBLE = 1e-13  # of the largest eigenvalue


class LowRankFitting(df.DF):
    """PySCF builds K of a general density in functions^3 operations for each auxiliary function.

    Written as a difference of two sets of occupied orbitals, the density takes functions^2 times its rank. And an
    ROHF's two spins share their closed shell.
    """

    def get_jk(self, dm: Any, hermi: int = 1, with_j: bool = True, with_k: bool = True, *more: Any, **keys: Any) -> Any:
        densities = np.reshape(dm, (-1, *np.shape(dm)[-2:]))
        ranged = keys.get("omega") or any(more[1:])
        if ranged or not (with_j and with_k) or np.abs(densities - densities.mT).max() > NEGLIGIBLE:
            return super().get_jk(dm, hermi, with_j, with_k, *more, **keys)
        if np.ndim(getattr(dm, "mo_occ", 0)) != 1:
            values, vectors = np.linalg.eigh(densities)
            values[np.abs(values) < NEGLIGIBLE * np.abs(values).max()] = 0.0
            sets = [_scaled(own, sign * filled) for sign in (1, -1) for own, filled in zip(vectors, values)]
            found = [np.subtract(*np.split(own, 2)) for own in self.fields(sets)]
        elif len(densities) == 2:
            fields = self.fields([dm.mo_coeff[:, dm.mo_occ == count] for count in (1, 2)])
            found = [np.array([single + closed, closed]) for single, closed in fields]
        else:
            found = list(self.fields([_scaled(dm.mo_coeff, dm.mo_occ)]))
        return tuple(own.reshape(np.shape(dm)) for own in found)

    def fields(self, sets: Sequence[Array]) -> tuple[Array, Array]:
        """J and K as [set, m, n], for the density C C^T of each set of orbitals C[m, i]."""

        def work(packed: Array) -> tuple[Array, Array]:
            coulomb, exchange = zip(*(fields_of(packed, own) for own in sets))
            return np.array(coulomb), np.array(exchange)

        parts = self.map(work)
        coulomb, exchange = next(parts)
        for own in parts:
            coulomb += own[0]
            exchange += own[1]
        return lib.unpack_tril(coulomb), exchange

    def map(self, function: Callable[[Array], Value]) -> Iterator[Value]:
        """function(B[P, m >= n]) for each run P of auxiliary functions in turn, on all threads."""

        def work(packed: Array) -> Value:
            with lib.with_omp_threads(1):
                return function(packed)

        step = max(4, int(BLOCK_ELEMENTS / 2 / self.mol.nao**2))
        for block in self.loop():
            runs = [block[start : start + step] for start in range(0, len(block), step)]
            yield from parallel_stream(work, runs, 100.0 * block.size)


def fields_of(packed: Array, orbitals: Array) -> tuple[Array, Array]:
    """What a run B[P, m >= n] adds to J[m >= n] and to K[m, n] of the density C C^T."""
    count = len(orbitals)
    if not orbitals.size:
        return np.zeros(packed.shape[1]), np.zeros((count, count))
    return half_fields(packed, half_transformed(packed, orbitals), orbitals)


def half_fields(packed: Array, half: Array, orbitals: Array) -> tuple[Array, Array]:
    """The same, given the run's `half_transformed` factors."""
    rows = np.ascontiguousarray(half).reshape(-1, len(orbitals))
    return rows.reshape(len(half), orbitals.size) @ orbitals.T.ravel() @ packed, rows.T @ rows


def _scaled(orbitals: Array, occupations: Array) -> Array:
    """Those with a positive occupation, times its root."""
    return orbitals[:, occupations > 0] * np.sqrt(occupations[occupations > 0])
