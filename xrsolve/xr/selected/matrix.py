"""A symmetric, spin-free sum of terms over ranked products, as a sparse matrix.

    matrix = diagonal + (A + A^T) + the mirror image of (A + A^T)

Only A is computed, which is a quarter of the elements: those whose bra comes after the ket, and only for the first of
each ket and its mirror image. Spaces that are not mirrored go without the last part.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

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

# Elements that are worked out at a time. Each thread needs 16 bytes for each of them, and each chunk costs a call.
CHUNK = 2**22
# An element is computed if the two amplitudes times its term's size, an upper bound, are above the cutoff. It is kept
# if the two amplitudes times the element itself are above this share of the cutoff, since most elements are far below
# their bound. A larger share loses accuracy that has been paid for; a smaller one takes more memory.
BELOW_ITS_BOUND = 0.03
FLOPS_PER_ELEMENT = 20.0  # what multiplying by a stored element is worth; it only decides whether to use threads


class Elements(NamedTuple):
    """A chunk of the sparse matrix: A[bras[k], kets[k]] has values[k] added to it."""

    bras: Array
    kets: Array
    values: Array


def diagonal_of(terms: ClusterSum, rows: Rows) -> Callable[[Array], Array]:
    """A function from states[fragment, product] to those products' diagonal elements, which are never screened.

    Only terms that move no electrons count. They touch at most two fragments, so each becomes a table over states.
    """

    def diagonal_rows(slot: Array) -> Array:
        """The elements <state| factor_label |state> of a slot's factor, as [state, label]."""
        numbers = rows.targets[slot[FRAGMENT], UNSHIFTED, :, FIRST_ROW] + rows.places[slot[FRAGMENT]]
        places = rows.offsets[slot[FACTOR]] + (numbers * slot[LABELS])[:, None] + np.arange(slot[LABELS])
        return rows.data.take(places, mode="clip")  # numbers past a fragment's last state are never asked for

    tables = []  # two fragments, of which the second may be -1, and the term's values [state, state]
    for cluster in terms.clusters:
        for term in np.flatnonzero((cluster.slots[..., SHIFT] == UNSHIFTED).all(axis=1)):
            partner, pivot = cluster.slots[term, PIVOT - 1 :]
            coupling = cluster.couplings[cluster.starts[term] : cluster.starts[term + 1]].reshape(pivot[LABELS], -1)
            table = diagonal_rows(pivot) @ coupling
            if partner[FRAGMENT] >= 0:
                table = table @ diagonal_rows(partner).T
            tables.append((pivot[FRAGMENT], partner[FRAGMENT], table))

    def diagonal(states: Array) -> Array:
        total = np.full(states.shape[1], terms.constant)
        for first, second, table in tables:
            total += table[states[first], 0 if second < 0 else states[second]]
        return total

    return diagonal


@dataclass(frozen=True, eq=False)
class SparseMatrix:
    """The matrix of `terms` over `products`, screened by the energy `cutoff`.

    Two products are coupled only if their amplitudes times the size of their term are above the cutoff. `mirror` is
    as in `AnyModel.mirror`, and each product must lie next to its image.
    """

    terms: ClusterSum
    rows: Rows
    products: RankedProducts
    mirror: tuple[Array, Array] | None
    diagonal: Array
    cutoff: float

    def stored(self, memory: float) -> tuple[Multiplier, float]:
        """A multiplier that keeps the elements, for many calls, and the bytes that they take; at most `memory`.

        Off the diagonal, single precision is enough.
        """

        def compact(cluster: Cluster) -> list[Elements]:
            # Copies, since the kernel's arrays also have room for all elements that were screened out.
            return [
                Elements(bras.copy(), kets.copy(), values.astype(np.float32))
                for bras, kets, values in self._elements(cluster)
            ]

        chunks: list[Elements] = []
        size = 0
        for of_cluster in parallel_stream(compact, self.terms.clusters, self._flops):
            chunks += of_cluster
            size += sum(array.nbytes for chunk in of_cluster for array in chunk)
            if size > memory:
                raise LimitError("the matrix over the selected products has outgrown the memory: raise solver.filter")
        threads = thread_count(FLOPS_PER_ELEMENT * sum(len(chunk.values) for chunk in chunks))
        shares = [_with_small_ones_joined(share) for share in _shared_out(chunks, threads)]
        return self._multiplier(shares.__getitem__, threads), size

    def streamed(self) -> Multiplier:
        """A multiplier that works out the elements anew in each call. It takes little memory, and suits one call."""
        threads = thread_count(self._flops)

        def elements(thread: int) -> Iterator[Elements]:
            for cluster in self.terms.clusters[thread::threads]:
                yield from self._elements(cluster)

        return self._multiplier(elements, threads)

    def _multiplier(self, elements: Callable[[int], Iterable[Elements]], threads: int) -> Multiplier:
        """The multiplier by the whole matrix, where elements(thread) gives each thread's share of A."""

        def half(vectors: Array) -> Array:
            """Each row times A + A^T."""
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
            mirrored = signs * vectors[:, positions]
            parities = np.copysign(1.0, np.einsum("vp,vp->v", vectors, mirrored))[:, None]
            if np.sum((vectors - parities * mirrored) ** 2) < ABSENT * np.sum(vectors**2):  # each is even or odd
                images = half(vectors)
                images_of_mirrored = parities * images
            else:
                images, images_of_mirrored = np.split(half(np.vstack([vectors, mirrored])), 2)
            return images + signs * images_of_mirrored[:, positions] + self.diagonal * vectors

        return multiply

    @property
    def _flops(self) -> float:
        return pass_flops(self.terms.clusters, len(self.diagonal))

    @cached_property
    def _first_bras(self) -> Array:
        """For `links_of`: each ket takes the bras from itself on, and none if its mirror image comes before it."""
        numbers = np.arange(len(self.diagonal), dtype=np.int32)
        if self.mirror is None:
            return numbers
        positions, _ = self.mirror
        return np.where(positions < numbers, -1, numbers).astype(np.int32)

    def _elements(self, cluster: Cluster) -> Iterator[Elements]:
        """One cluster's part of A, in chunks."""
        links, members = links_of(cluster, self.products, self._first_bras, self.cutoff)
        if not len(links):
            return
        chunk_numbers = np.cumsum(links[:, STOP] - links[:, START], dtype=np.int64) // CHUNK
        least_kept = BELOW_ITS_BOUND * self.cutoff
        for chunk in np.split(links, np.flatnonzero(np.diff(chunk_numbers)) + 1):
            bras, kets, values = elements_of(cluster, self.products, self.rows, chunk, members, least_kept)
            if self.mirror is not None:
                # The mirror part repeats the elements of a ket that is its own image, or whose bra is its image.
                positions, _ = self.mirror
                images = positions[kets]
                values[(images == kets) | (images == bras)] /= 2
            yield Elements(bras, kets, values)


def _shared_out(chunks: Sequence[Elements], threads: int) -> list[list[Elements]]:
    """The chunks of each thread, so that all have about as many elements."""
    shares: list[list[Elements]] = [[] for _ in range(threads)]
    loads = np.zeros(threads)
    for chunk in sorted(chunks, key=lambda chunk: -len(chunk.values)):
        taker = int(np.argmin(loads))
        shares[taker].append(chunk)
        loads[taker] += len(chunk.values)
    return shares


def _with_small_ones_joined(chunks: Sequence[Elements]) -> list[Elements]:
    """The chunks with the small ones made into one, since each costs a call. Large ones are not worth copying."""
    small = [chunk for chunk in chunks if len(chunk.values) < CHUNK // 64]
    large = [chunk for chunk in chunks if len(chunk.values) >= CHUNK // 64]
    if not small:
        return large
    return [*large, Elements(*(np.concatenate(arrays) for arrays in zip(*small)))]
