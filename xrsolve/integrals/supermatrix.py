"""J and K from exact integrals that are held in memory, as products of two symmetric matrices with a vector.

    J[mn] = sum (mn|rs) d[rs],        K[mn] = sum X[mn, rs] d[rs],        X[mn, rs] = ((mr|ns) + (ms|nr)) / 2

An index mn runs over the pairs m >= n, and d[rs] is D[r, s] + D[s, r], or D[r, r]. PySCF holds the first matrix as
its packed lower triangle. The *supermatrix* X takes as much memory again, and makes a build several times faster.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import pairwise
from typing import Any

import numpy as np
from pyscf import lib, scf

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, dot_run, kernel, leaf
from xrsolve.numerics.parallel import parallel_map

FEW = 40  # basis functions, up to which PySCF's own build takes no longer than the rest of a cycle
PARTS = 8  # of a matrix, for threads to share; a fixed number makes the rounding the same for any number of threads


@contextmanager
def with_supermatrix(field: Any) -> Iterator[None]:
    """Inside this block, PySCF's SCF `field` and its copies use the supermatrix, if their integrals are exact and fit.

    Afterwards they keep the integrals, but not the supermatrix.
    """
    functions = len(field.get_ovlp())
    fits = 2 * functions**4 / 1e6 + lib.current_memory()[0] < field.max_memory
    if hasattr(field, "with_df") or functions <= FEW or not fits:
        yield
        return
    if field._eri is None:
        field._eri = field.mol.intor("int2e", aosym="s8")
    builder = _Builder(field._eri, functions)
    field.get_jk = builder.get_jk
    try:
        yield
    finally:
        builder.exchange = None


class _Builder:
    """J and K of the packed `integrals`: by the supermatrix `exchange` for as long as it is there, or else by PySCF."""

    def __init__(self, integrals: Array, functions: int) -> None:
        self._integrals = integrals
        pairs = functions * (functions + 1) // 2
        self._parts = list(pairwise(round(pairs * np.sqrt(part / PARTS)) for part in range(PARTS + 1)))
        exchange = np.empty_like(integrals)
        parallel_map(lambda m: _fill_exchange(integrals, exchange, m), range(functions), 10.0 * integrals.size)
        self.exchange: Array | None = exchange

    def get_jk(self, mol: Any = None, dm: Any = None, hermi: int = 1, with_j: bool = True, with_k: bool = True,
               omega: None = None) -> tuple[Array, ...]:  # fmt: skip
        """J and K of one or several densities `dm`, with the arguments of PySCF's method."""
        assert not omega, "the integrals are those of the whole Coulomb operator"
        if self.exchange is None or hermi != 1:
            return scf.hf.dot_eri_dm(self._integrals, dm, hermi, with_j, with_k)
        densities = np.reshape(dm, (-1, *np.shape(dm)[-2:]))
        by_pair = lib.pack_tril(densities + np.tril(densities.mT, -1))
        products = (self._product(matrix, by_pair) for matrix in (self._integrals, self.exchange))
        return tuple(lib.unpack_tril(product).reshape(np.shape(dm)) for product in products)

    def _product(self, matrix: Array, vectors: Array) -> Array:
        """The product of a symmetric matrix, given as its packed lower triangle, with each row of `vectors`."""
        parts = parallel_map(lambda rows: _multiply(matrix, vectors, *rows), self._parts, 10.0 * matrix.size)
        return np.sum(parts, axis=0)


@leaf
def _packed(first: int, second: int) -> int:
    """The place of an element of a symmetric matrix in its packed lower triangle."""
    larger = max(first, second)
    return larger * (larger + 1) // 2 + min(first, second)


@kernel
def _fill_exchange(integrals: Array, exchange: Array, m: int) -> None:
    """Fill the rows mn of the packed supermatrix that have this function m."""
    for n in range(m + 1):
        place = _packed(_packed(m, n), 0)
        for r in range(m + 1):
            for s in range((r if r < m else n) + 1):
                direct = integrals[_packed(_packed(m, r), _packed(n, s))]
                crossed = integrals[_packed(_packed(m, s), _packed(n, r))]
                exchange[place] = (direct + crossed) / 2
                place += 1


@kernel
def _multiply(matrix: Array, vectors: Array, first: int, end: int) -> Array:
    """What the rows from `first` to `end` of a packed symmetric matrix add to its products with vectors[k, :]."""
    products = np.zeros(vectors.shape)
    for row in range(first, end):
        start = _packed(row, 0)
        for k in range(len(vectors)):
            products[k, row] += dot_run(matrix, start, vectors[k], 0, row + 1)
            add_run(products[k], 0, matrix, start, row, vectors[k, row])
    return products
