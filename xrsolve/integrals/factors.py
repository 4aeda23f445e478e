"""The factors B of density fitting, held for the many passes that an SCF or a CASSCF makes over them.

`three_index.py` defines B[P, m, n]. Only pairs m >= n of functions that overlap are kept. They are stored in *runs*
B[pair, P] of a few auxiliary functions, so that all pairs of one function m are whole rows, which are cheap to gather.
"""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from math import ceil
from typing import Any, TypeVar

import numpy as np
from pyscf import scf

from xrsolve.integrals.scratch import runs, scratch_matrix
from xrsolve.integrals.three_index import BLOCK_ELEMENTS, ThreeIndex
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import copy_run, gemm, kernel
from xrsolve.numerics.parallel import parallel_map, parallel_stream, thread_count

Value = TypeVar("Value")

RUN = 256  # auxiliary functions at most; fewer make slower matrix products, and more only take more memory
NEGLIGIBLE_PAIR = 1e-9  # a pair of basis functions is left out if its Schwarz bound, the root of (mn|mn), is below this


class Factors:
    """The factors of PySCF's molecule with an auxiliary basis, on the disk if they take more than `memory` bytes.

    There are `count` auxiliary functions, and the last run is filled up with zeros. The pairs that are kept have the
    places `kept` in the packed lower triangle.
    """

    def __init__(self, mole: Any, basis: Any, memory: float) -> None:
        integrals = ThreeIndex(mole, basis)
        self.count = integrals.count
        self._functions = mole.nao
        near = _near_functions(mole)
        self._lower = np.nonzero(np.tril(near))
        self.kept = np.flatnonzero(near[np.tril_indices(mole.nao)])
        numbers = np.zeros(near.shape, np.int64)
        numbers[self._lower] = numbers.T[self._lower] = np.arange(len(self.kept))
        # For each function m in turn, the functions n that it overlaps, and the numbers of those pairs.
        self._neighbours = np.cumsum([0, *near.sum(axis=1)]), np.nonzero(near)[1].copy(), numbers[near]

        threads = thread_count(np.inf)
        self._width = ceil(self.count / (threads * ceil(self.count / threads / RUN)))  # as many runs for every thread
        run_count = ceil(self.count / self._width)
        self._runs = [slice(k * len(self.kept), (k + 1) * len(self.kept)) for k in range(run_count)]
        self._files = ExitStack()
        self._buffers = threading.local()  # fresh memory for each run would cost a third as much as its arithmetic
        self._stored = self._files.enter_context(scratch_matrix(self._runs[-1].stop, self._width, memory))
        self._store(integrals)
        self._fit(integrals)

    def close(self) -> None:
        """Free the memory or the file."""
        self._stored, self._buffers = None, threading.local()
        self._files.close()

    def map(self, function: Callable[[Array], Value]) -> Iterator[Value]:
        """Yield function(B[pair, P]) for each run in turn, using all threads."""
        return parallel_stream(lambda run: function(self._stored[run]), self._runs, 100.0 * self._stored.size)

    def half_transformed(self, run: Array, orbitals: Array) -> Array:
        """A run's factors B[m, i, P] = sum over n of B[P, m, n] orbitals[n, i], in the precision of the orbitals.

        The thread's next call overwrites them.
        """
        size = orbitals.nbytes * self._width
        if not hasattr(self._buffers, "half") or self._buffers.half.size < size:
            self._buffers.half = np.empty(size, np.uint8)
        half = self._buffers.half[:size].view(orbitals.dtype).reshape(*orbitals.shape, self._width)
        if half.size:
            _half_transform(run.ravel(), *self._neighbours, np.ascontiguousarray(orbitals), half.ravel())
        return half

    def over(self, first: Array, second: Array) -> Array:
        """The factors B[p, q, P] over the orbitals first[m, p] and second[m, q]."""
        if first.shape[1] < second.shape[1]:  # the transformation that is done first costs the most
            return self.over(second, first).swapaxes(0, 1)
        parts = self.map(lambda run: np.tensordot(first.T, self.half_transformed(run, second), 1))
        return np.concatenate(list(parts), axis=2)

    def by_pair(self, densities: Array) -> Array:
        """Symmetric densities[k, m, n] as [k, pair], each pair with the sum of its elements [m, n] and [n, m]."""
        rows, columns = self._lower
        return densities[:, rows, columns] * np.where(rows == columns, 1.0, 2.0)

    def as_matrices(self, by_pair: Array) -> Array:
        """The symmetric matrices[k, m, n] that have the elements by_pair[k, pair]."""
        rows, columns = self._lower
        matrices = np.zeros((len(by_pair), self._functions, self._functions))
        matrices[:, rows, columns] = matrices[:, columns, rows] = by_pair
        return matrices

    def coulomb(self, fitted_density: Array) -> Array:
        """The matrix J[m, n] = sum over P of B[P, m, n] fitted_density[P], with P running over all runs."""
        parts = list(zip(self._runs, fitted_density.reshape(-1, self._width)))
        by_pair = parallel_map(lambda part: self._stored[part[0]] @ part[1], parts, 100.0 * self._stored.size)
        return self.as_matrices(np.sum(by_pair, axis=0, keepdims=True))[0]

    def _store(self, integrals: ThreeIndex) -> None:
        """Fill the runs with the integrals (P|mn), which come in batches of other lengths.

        A run in memory is filled in place, and one on the disk is put together first.
        """
        in_memory = isinstance(self._stored, np.ndarray)
        for rows, batch in integrals.map(lambda _, packed: np.ascontiguousarray(packed.T[self.kept])):
            for number in range(rows.start // self._width, ceil(rows.stop / self._width)):
                offset = number * self._width
                start, stop = max(rows.start, offset), min(rows.stop, offset + self._width)
                if start == offset:
                    run = self._stored[self._runs[number]] if in_memory else np.empty((len(self.kept), self._width))
                    run[:, self.count - offset :] = 0.0
                run[:, start - offset : stop - offset] = batch[:, start - rows.start : stop - rows.start]
                if not in_memory and stop in (offset + self._width, self.count):
                    self._stored[self._runs[number]] = run

    def _fit(self, integrals: ThreeIndex) -> None:
        """Turn the stored integrals into factors, a few pairs at a time."""

        def fit(pairs: slice) -> None:
            places = [slice(run.start + pairs.start, run.start + pairs.stop) for run in self._runs]
            block = np.hstack([self._stored[place] for place in places])
            block[:, : self.count] = integrals.fitted(block[:, : self.count].T).T
            for place, part in zip(places, np.hsplit(block, len(places))):
                self._stored[place] = part

        blocks = runs(0, len(self.kept), BLOCK_ELEMENTS / 2 / self.count)
        parallel_map(fit, blocks, float(self.count) * self._stored.size)


def _near_functions(mole: Any) -> Array:
    """For each two basis functions, whether the Schwarz bound of their shells is above NEGLIGIBLE_PAIR."""
    shells = np.repeat(np.arange(mole.nbas), np.diff(mole.ao_loc))
    return (scf.hf.SCF(mole).init_direct_scf().q_cond > NEGLIGIBLE_PAIR)[np.ix_(shells, shells)]


@kernel
def _half_transform(run: Array, starts: Array, partners: Array, pairs: Array, orbitals: Array, half: Array) -> None:
    """Fill the flat half[m, i, P] from the flat run[pair, P] and orbitals[n, i].

    Function m has the `partners` n and the `pairs` from starts[m] to starts[m + 1].
    """
    functions, count = orbitals.shape
    width = half.size // orbitals.size
    coefficients = orbitals.ravel()
    factors, rows = np.empty(functions * width, half.dtype), np.empty(orbitals.size, half.dtype)
    for m in range(functions):
        depth = starts[m + 1] - starts[m]
        for k in range(depth):
            copy_run(factors, k * width, run, pairs[starts[m] + k] * width, width, 1.0)
            copy_run(rows, k * count, coefficients, partners[starts[m] + k] * count, count, 1.0)
        gemm(True, False, count, width, depth, 1.0, rows, 0, count,
             factors, 0, width, 0.0, half, m * count * width, width)  # fmt: skip
