"""An explicit list of products, and vectors over such a list.

Many fragments have too many products for the dense blocks of `ProductBasis`, so those that matter are listed, each by
the numbers of its fragments' states. Products are found by hashing. Every state has a random 64-bit key, and a
product's key is the sum of its states' keys. Changing one state then changes the key by a known amount, and taking one
state's key off leaves a key of the rest. Two products sharing a key is too unlikely to check for.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import Sector, mirrored_if
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import doubled, grouped, places_among, scrambled
from xrsolve.numerics.jit import add_run, kernel
from xrsolve.xr.products import ProductBasis

Counts = Sequence[dict[Sector, int]]  # [fragment][sector]: the number of states
BySector = dict[Sector, Array]

STATE = np.int16  # the type of a state's number


class Numbering:
    """One running number for each state of a fragment, through its sectors in ascending order.

    counts     [fragment][sector]: how many states the sector has.
    spans      [fragment][sector]: the range of their numbers.
    most       The most states that a fragment has. The arrays below are padded to this length.
    electrons  [fragment, number, spin]: the state's sector.
    places     [fragment, number]: its place within that sector.
    keys       [fragment, number]: its key. That depends only on the fragment, the sector and the place, so a state
               keeps it when its space grows.
    """

    def __init__(self, counts: Counts) -> None:
        self.counts = [dict(sorted(by_sector.items())) for by_sector in counts]
        self.spans = [_spans(by_sector) for by_sector in self.counts]
        self.most = max(1, *(sum(by_sector.values()) for by_sector in counts))
        self.electrons = np.zeros((len(counts), self.most, 2), np.int64)
        self.places = np.zeros((len(counts), self.most), np.int64)
        for m, spans in enumerate(self.spans):
            for sector, span in spans.items():
                self.electrons[m, span] = sector
                self.places[m, span] = np.arange(span.stop - span.start)
        sectors = (np.arange(len(counts))[:, None] * 256 + self.electrons[..., 0]) * 256 + self.electrons[..., 1]
        self.keys = scrambled(sectors << 20 | self.places)

    def flattened(self, values: Sequence[BySector], dtype: type = np.float64) -> Array:
        """The values[fragment][sector][place] as an array [fragment, number], with zeros where there are none."""
        flat: Array = np.zeros(self.places.shape, dtype)
        for row, spans, by_sector in zip(flat, self.spans, values):
            for sector in spans.keys() & by_sector.keys():
                row[spans[sector]] = by_sector[sector]
        return flat

    def numbers_in(self, other: Numbering, mirrored: bool = False) -> Array:
        """As [fragment, number], each state's number in another numbering; if `mirrored`, that of its mirror image."""
        firsts = [
            {mirrored_if(sector, mirrored): np.array(span.start) for sector, span in spans.items()}
            for spans in other.spans
        ]
        return (self.flattened(firsts, np.int64) + self.places).astype(STATE)


def _spans(counts: dict[Sector, int]) -> dict[Sector, slice]:
    """Consecutive ranges of these lengths."""
    ends = np.cumsum([*counts.values()])
    return {sector: slice(end - count, end) for (sector, count), end in zip(counts.items(), ends)}


@dataclass(frozen=True, eq=False)
class ProductList:
    """A list of products, in which fragment m of product k is in the state numbered states[m, k]."""

    numbering: Numbering
    states: Array

    @classmethod
    def of(cls, basis: ProductBasis) -> ProductList:
        """All products of a complete basis, in its order."""
        numbering = Numbering(basis.counts)
        states = np.empty((len(basis.counts), basis.size), STATE)
        for block, shape in basis.shapes.items():
            firsts = [[spans[sector].start] for spans, sector in zip(numbering.spans, block)]
            states[:, basis.spans[block]] = np.indices(shape).reshape(len(shape), -1) + firsts
        return cls(numbering, states)

    @property
    def size(self) -> int:
        """The number of products."""
        return self.states.shape[1]

    def looked_up(self, values: Array) -> Array:
        """Look up values[fragment, number, ...] for the states of each product, as [fragment, product, ...]."""
        return np.array([of_fragment[states] for of_fragment, states in zip(values, self.states)])

    def summed(self, values: Array) -> Array:
        """For each product, the sum of values[fragment, number] over its states."""
        total = np.zeros(self.size, values.dtype)
        for of_fragment, states in zip(values, self.states):
            total += of_fragment[states]
        return total

    @cached_property
    def keys(self) -> Array:
        """The key of each product, which tells it from all others."""
        return self.summed(self.numbering.keys)

    def taken(self, which: Array) -> ProductList:
        """The products that a mask or an array of positions picks."""
        return ProductList(self.numbering, np.ascontiguousarray(self.states[:, which]))

    def over(self, numbering: Numbering) -> ProductList:
        """This list of products, renumbered for larger spaces whose sectors have gained states at their ends."""
        return ProductList(numbering, self.looked_up(self.numbering.numbers_in(numbering)))

    def mirrored(self) -> ProductList:
        """The mirror image of each product, with alpha and beta exchanged."""
        return ProductList(self.numbering, self.looked_up(self.numbering.numbers_in(self.numbering, mirrored=True)))

    def places_of(self, other: ProductList) -> Array:
        """The position in this list of each product of `other`, or -1 if it is missing."""
        return places_among(self.keys, other.keys)

    def joined(self, other: ProductList) -> ProductList:
        """This list, followed by the products of `other` that it lacks."""
        return ProductList(self.numbering, np.hstack([self.states, other.states[:, self.places_of(other) < 0]]))

    def reduced(self, fragment: int, left: Array, right: Array) -> BySector:
        """The reduced density of one fragment between each pair of rows of `left` and `right`, by sector.

        D[row, i, j] = sum over the other fragments' states of left[row, i, rest] right[row, j, rest].
        """
        numbering = self.numbering
        states, places = self.states[fragment], numbering.places[fragment]
        starts, members, _, _ = grouped(self.keys - numbering.keys[fragment][states])
        matrices = np.zeros((numbering.most, places.max() + 1, len(left)))
        left, right = np.ascontiguousarray(left.T), np.ascontiguousarray(right.T)
        _add_reduced(starts, members, states, places, left, right, matrices)
        uses = np.bincount(states, minlength=numbering.most)
        return {
            sector: matrices[span, : span.stop - span.start].transpose(2, 0, 1)
            for sector, span in numbering.spans[fragment].items()
            if uses[span].any()
        }


@dataclass(frozen=True, eq=False)
class Expansion:
    """Vectors over a list of `products`, as rows[vector, product]."""

    products: ProductList
    rows: Array

    def heavier_than(self, smallest: float) -> Expansion:
        """The vectors on only those products whose squared amplitudes add up to more than `smallest`."""
        heavy = np.einsum("vp,vp->p", self.rows, self.rows) > smallest
        return Expansion(self.products.taken(heavy), self.rows[:, heavy])

    def on(self, products: ProductList) -> Array:
        """The rows over another list of products of the same states, with zeros for those that are missing here."""
        places = self.products.places_of(products)
        return np.hstack([self.rows, np.zeros((len(self.rows), 1))])[:, places]

    def transformed(self, matrices: Sequence[BySector], smallest: float) -> Expansion:
        """The vectors over new states, which are given by matrices[fragment][sector][old state, new state].

        One fragment is transformed at a time, which makes the list of products longer. So after each fragment, the
        products whose squared amplitudes, summed over the vectors, are not above `smallest` are dropped.
        """
        old = self.products.numbering
        new = Numbering([{sector: matrix.shape[1] for sector, matrix in by_sector.items()} for by_sector in matrices])
        states, keys = self.products.states, self.products.keys
        columns = np.ascontiguousarray(self.rows.T)
        for m, by_sector in enumerate(matrices):
            matrix = np.zeros((old.most, new.places[m].max() + 1))
            targets = np.zeros((old.most, 2), np.int64)
            for sector in by_sector.keys() & old.spans[m].keys():
                matrix[old.spans[m][sector], : by_sector[sector].shape[1]] = by_sector[sector]
                targets[old.spans[m][sector]] = new.spans[m][sector].start, new.counts[m][sector]
            rest_keys = keys - old.keys[m][states[m]]
            starts, members, _, _ = grouped(rest_keys)
            origins, columns = _transform_one(starts, members, states[m], matrix, targets, columns, smallest)
            old_products, new_states = origins.T
            keys = rest_keys[old_products] + new.keys[m][new_states]
            states = states.take(old_products, axis=1)
            states[m] = new_states
        return Expansion(ProductList(new, states), np.ascontiguousarray(columns.T))


# Both kernels work on one fragment, in which product k has the state states[k]. They take the products in groups
# members[starts[g] : starts[g + 1]] that differ only in that state, and so also have one sector there.


@kernel
def _add_reduced(
    starts: Array, members: Array, states: Array, places: Array, left: Array, right: Array, matrices: Array
) -> None:
    """Add left[bra, row] right[ket, row] to matrices[bra's state, place of ket's state, row], within each group."""
    for group in range(len(starts) - 1):
        for bra in members[starts[group] : starts[group + 1]]:
            for ket in members[starts[group] : starts[group + 1]]:
                for row in range(left.shape[1]):
                    matrices[states[bra], places[states[ket]], row] += left[bra, row] * right[ket, row]


@kernel
def _transform_one(
    starts: Array, members: Array, states: Array, matrix: Array, targets: Array, columns: Array, smallest: float
) -> tuple[Array, Array]:
    """Transform one fragment's states in the amplitudes columns[product, vector], by matrix[old state, new place].

    targets[old state] has the first new state of its sector, and how many there are. For each new product of a weight
    above `smallest`, this returns origins[product] = (an old product with the same rest, the new state), and the
    amplitudes [product, vector].
    """
    vectors = columns.shape[1]
    widest = matrix.shape[1]
    origins = np.empty((len(members) + widest, 2), np.int64)
    amplitudes = np.empty((len(members) + widest, vectors))
    sums = np.empty(vectors * widest)  # [vector, new place] of the present group
    flat = matrix.reshape(-1)
    count = 0
    for group in range(len(starts) - 1):
        if count + widest > len(origins):
            origins, amplitudes = doubled(origins), doubled(amplitudes)
        source = members[starts[group]]
        first, width = targets[states[source], 0], targets[states[source], 1]
        sums[: vectors * width] = 0.0
        for k in range(starts[group], starts[group + 1]):
            for vector in range(vectors):
                add_run(sums, vector * width, flat, states[members[k]] * widest, width, columns[members[k], vector])
        for new in range(width):
            weight = 0.0
            for vector in range(vectors):
                amplitudes[count, vector] = sums[vector * width + new]
                weight += sums[vector * width + new] ** 2
            origins[count, 0] = source
            origins[count, 1] = first + new
            count += weight > smallest  # a light product is overwritten by the next
    return origins[:count], amplitudes[:count]
