"""A symmetric, spin-free sum of terms over ranked products, as a sparse matrix.

    matrix = diagonal + (A + A^T) + the mirror image of that

A has only the elements whose bra comes no earlier than the ket, and only one of each ket and its mirror image.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, parallel_stream, thread_count
from xrsolve.xr.any_model import ABSENT, Multiplier
from xrsolve.xr.selected.clusters import (
    FACTOR,
    FRAGMENT,
    LABELS,
    PIVOT,
    SHIFT,
    UNSHIFTED,
    Cluster,
    ClusterSum,
    pass_flops,
)
from xrsolve.xr.selected.elements import START, STOP, add_products, elements_of, links_of
from xrsolve.xr.selected.ranked import RankedProducts
from xrsolve.xr.selected.rows import FIRST_ROW, Rows

CHUNK = 2**22  # elements that are worked out at a time
BELOW_ITS_BOUND = 0.03  # an element is kept down to this share of the cutoff, since most are far below their bound

Elements = tuple[Array, Array, Array]  # bras, kets and values


def diagonal_of(terms: ClusterSum, rows: Rows) -> Callable[[Array], Array]:
    """A function from states[fragment, product] to the products' diagonal elements, which are never screened."""

    def own_rows(slot: Array) -> Array:
        first = rows.targets[slot[FRAGMENT], UNSHIFTED, :, FIRST_ROW] + rows.places[slot[FRAGMENT]]
        places = rows.offsets[slot[FACTOR]] + (first * slot[LABELS])[:, None] + np.arange(slot[LABELS])
        return rows.data.take(places, mode="clip")  # numbers past a fragment's last state are never asked for

    tables = []
    for cluster in terms.clusters:
        for term in np.flatnonzero((cluster.slots[..., SHIFT] == UNSHIFTED).all(axis=1)):
            other, pivot = cluster.slots[term, PIVOT - 1 :]
            coupling = cluster.couplings[cluster.starts[term] : cluster.starts[term + 1]].reshape(pivot[LABELS], -1)
            table = own_rows(pivot) @ coupling
            tables.append(
                (pivot[FRAGMENT], other[FRAGMENT], table if other[FRAGMENT] < 0 else table @ own_rows(other).T)
            )

    def diagonal(states: Array) -> Array:
        total = np.full(states.shape[1], terms.constant)
        for pivot, other, table in tables:
            total += table[states[pivot], 0 if other < 0 else states[other]]
        return total

    return diagonal


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """Elements that matter less than the energy `cutoff` are left out. A product's `mirror` image is next to it."""

    terms: ClusterSum
    rows: Rows
    products: RankedProducts
    mirror: tuple[Array, Array] | None
    diagonal: Array
    cutoff: float

    def stored(self, memory: float) -> tuple[Multiplier, float]:
        """For many products, and the bytes that it takes. Off the diagonal, single precision is enough."""

        def single(cluster: Cluster) -> list[Elements]:
            return [(b.copy(), k.copy(), values.astype(np.float32)) for b, k, values in self._elements(cluster)]

        chunks, size = list[Elements](), 0
        for own in parallel_stream(single, self.terms.clusters, self._flops):
            chunks += own
            if (size := size + sum(array.nbytes for chunk in own for array in chunk)) > memory:
                raise LimitError("the matrix over the selected products has outgrown the memory: raise solver.filter")
        flops = 20.0 * sum(len(values) for _, _, values in chunks)
        shares = [_joined(own) for own in _dealt(chunks, thread_count(flops))]
        return self._multiplier(lambda thread: shares[thread], len(shares)), size

    def streamed(self) -> Multiplier:
        """For one product or a few, with the elements worked out anew for each."""
        threads, clusters = thread_count(self._flops), self.terms.clusters
        return self._multiplier(lambda k: (e for own in clusters[k::threads] for e in self._elements(own)), threads)

    def _multiplier(
        self, elements: Callable[[int], Iterator[Elements] | Sequence[Elements]], threads: int
    ) -> Multiplier:
        def half(vectors: Array) -> Array:
            columns = np.ascontiguousarray(vectors.T)

            def run(thread: int) -> Array:
                result = np.zeros_like(columns)
                for chunk in elements(thread):
                    add_products(*chunk, columns, result)
                return result

            results = parallel_map(run, range(threads), np.inf)
            return sum(results[1:], results[0]).T

        def multiply(vectors: Array, transposed: bool = False) -> Array:
            if self.mirror is None:
                return half(vectors) + self.diagonal * vectors
            positions, signs = self.mirror
            turned = signs * vectors[:, positions]
            parities = np.copysign(1.0, np.einsum("vp,vp->v", vectors, turned))[:, None]
            if np.sum((vectors - parities * turned) ** 2) < ABSENT * np.sum(vectors**2):
                mirrored = parities * (images := half(vectors))
            else:
                images, mirrored = np.split(half(np.vstack([vectors, turned])), 2)
            return images + signs * mirrored[:, positions] + self.diagonal * vectors

        return multiply

    @property
    def _flops(self) -> float:
        return pass_flops(self.terms.clusters, len(self.diagonal))

    @cached_property
    def _firsts(self) -> Array:
        """As in `links_of`."""
        numbers = np.arange(len(self.diagonal), dtype=np.int32)
        return numbers if self.mirror is None else np.where(self.mirror[0] < numbers, -1, numbers).astype(np.int32)

    def _elements(self, cluster: Cluster) -> Iterator[Elements]:
        links, members = links_of(cluster, self.products, self._firsts, self.cutoff)
        chunks = np.cumsum(links[:, STOP] - links[:, START], dtype=np.int64) // CHUNK
        for own in np.split(links, np.flatnonzero(np.diff(chunks)) + 1) if len(links) else ():
            bras, kets, values = elements_of(
                cluster, self.products, self.rows, own, members, BELOW_ITS_BOUND * self.cutoff
            )
            if self.mirror is not None:  # these come twice
                images = self.mirror[0][kets]
                values[(images == kets) | (images == bras)] /= 2
            yield bras, kets, values


def _dealt(chunks: Sequence[Elements], threads: int) -> list[list[Elements]]:
    shares: list[list[Elements]] = [[] for _ in range(threads)]
    loads = np.zeros(threads)
    for chunk in sorted(chunks, key=lambda own: -len(own[2])):
        shares[taker := int(np.argmin(loads))].append(chunk)
        loads[taker] += len(chunk[2])
    return shares


def _joined(chunks: Sequence[Elements]) -> list[Elements]:
    """With the small ones made into one, since each costs a call."""
    small = [own for own in chunks if len(own[2]) < CHUNK // 64]
    large = [own for own in chunks if len(own[2]) >= CHUNK // 64]
    bras, kets, values = ([np.concatenate([own[k] for own in small])] if small else [] for k in range(3))
    return [*large, *zip(bras, kets, values)]
