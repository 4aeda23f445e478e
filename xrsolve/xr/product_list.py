"""A list of product states, and vectors over such a list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xrsolve.fragment.determinants import Sector, turned
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.hashing import doubled, grouped, places_among, scrambled
from xrsolve.numerics.jit import add_run, kernel
from xrsolve.xr.products import ProductBasis

Counts = Sequence[dict[Sector, int]]
BySector = dict[Sector, Array]

STATE = np.int16  # the type of a state's number


class Numbering:
    """Each fragment's states, numbered through its sectors in ascending order. Arrays are [fragment, number].

    A state has its `electrons` of each spin, its place in its sector, and a random key that depends on those alone.
    """

    def __init__(self, counts: Counts) -> None:
        self.counts = [dict(sorted(own.items())) for own in counts]
        self.spans = [
            {sector: slice(end - count, end) for (sector, count), end in zip(own.items(), np.cumsum([*own.values()]))}
            for own in self.counts
        ]
        self.most = max(1, *(sum(own.values()) for own in counts))
        self.electrons = np.zeros((len(counts), self.most, 2), np.int64)
        self.places = np.zeros((len(counts), self.most), np.int64)
        for m, spans in enumerate(self.spans):
            for sector, span in spans.items():
                self.electrons[m, span], self.places[m, span] = sector, np.arange(span.stop - span.start)
        sectors = (np.arange(len(counts))[:, None] * 256 + self.electrons[..., 0]) * 256 + self.electrons[..., 1]
        self.keys = scrambled(sectors << 20 | self.places)

    def flattened(self, values: Sequence[BySector], dtype: type = np.float64) -> Array:
        """values[fragment][sector][place] as [fragment, number], with zeros where there are none."""
        flat: Array = np.zeros(self.places.shape, dtype)
        for row, spans, own in zip(flat, self.spans, values):
            for sector in spans.keys() & own.keys():
                row[spans[sector]] = own[sector]
        return flat

    def numbers_in(self, other: Numbering, mirrored: bool = False) -> Array:
        """Those of the states at the same places of the same sectors, or of their mirror images."""
        firsts = [
            {turned(sector, mirrored): np.array(span.start) for sector, span in own.items()} for own in other.spans
        ]
        return (self.flattened(firsts, np.int64) + self.places).astype(STATE)


@dataclass(frozen=True, eq=False)
class ProductList:
    """The products of the states numbered states[fragment, product]."""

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
        return self.states.shape[1]

    def each(self, values: Array) -> Array:
        """values[fragment, number, ...] of the products' states, as [fragment, product, ...]."""
        return np.array([own[states] for own, states in zip(values, self.states)])

    def summed(self, values: Array) -> Array:
        """For each product, the sum of values[fragment, number] over its states."""
        total = np.zeros(self.size, values.dtype)
        for own, states in zip(values, self.states):
            total += own[states]
        return total

    @cached_property
    def keys(self) -> Array:
        """A random number that tells each product from all others."""
        return self.summed(self.numbering.keys)

    def taken(self, which: Array) -> ProductList:
        return ProductList(self.numbering, np.ascontiguousarray(self.states[:, which]))

    def over(self, numbering: Numbering) -> ProductList:
        """The same products, now that sectors have gained states at their ends."""
        return ProductList(numbering, self.each(self.numbering.numbers_in(numbering)))

    def mirrored(self) -> ProductList:
        """With alpha and beta exchanged."""
        return ProductList(self.numbering, self.each(self.numbering.numbers_in(self.numbering, mirrored=True)))

    def places_of(self, other: ProductList) -> Array:
        """Where the other's products are among these, or -1."""
        return places_among(self.keys, other.keys)

    def joined(self, other: ProductList) -> ProductList:
        """These, and then the other's that are new."""
        return ProductList(self.numbering, np.hstack([self.states, other.states[:, self.places_of(other) < 0]]))

    def reduced(self, fragment: int, left: Array, right: Array) -> BySector:
        """By sector, [row, i, j] = sum left[row, i, rest] right[row, j, rest], over the states of the rest."""
        numbering, sides = self.numbering, (np.ascontiguousarray(side.T) for side in (left, right))
        matrices = np.zeros((numbering.most, numbering.places[fragment].max() + 1, len(left)))
        _add_reduced(*self._fibres(fragment), self.states[fragment], numbering.places[fragment], *sides, matrices)
        present, spans = np.bincount(self.states[fragment], minlength=numbering.most), numbering.spans[fragment]
        return {
            sector: matrices[span, : span.stop - span.start].transpose(2, 0, 1)
            for sector, span in spans.items()
            if present[span].any()
        }

    def _fibres(self, fragment: int) -> tuple[Array, Array]:
        """The groups of products that differ only in the state of this fragment."""
        return grouped(self.keys - self.numbering.keys[fragment][self.states[fragment]])[:2]


@dataclass(frozen=True, eq=False)
class Expansion:
    """Some vectors as rows[vector, product]."""

    products: ProductList
    rows: Array

    def heavier_than(self, smallest: float) -> Expansion:
        """Without the products whose squared amplitudes add up to less."""
        kept = np.einsum("vp,vp->p", self.rows, self.rows) > smallest
        return Expansion(self.products.taken(kept), self.rows[:, kept])

    def on(self, products: ProductList) -> Array:
        """The rows over other products of the same states."""
        places = self.products.places_of(products)
        return np.hstack([self.rows, np.zeros((len(self.rows), 1))])[:, places]

    def transformed(self, matrices: Sequence[BySector], smallest: float) -> Expansion:
        """Over new states, given by matrices[fragment][sector][old, new].

        The fragments take turns, and after each the products that weigh less than `smallest` are dropped.
        """
        old, new = self.products.numbering, Numbering([{s: m.shape[1] for s, m in own.items()} for own in matrices])
        states, keys, columns = self.products.states, self.products.keys, np.ascontiguousarray(self.rows.T)
        for m, by_sector in enumerate(matrices):
            matrix, targets = np.zeros((old.most, new.places[m].max() + 1)), np.zeros((old.most, 2), np.int64)
            for sector in by_sector.keys() & old.spans[m].keys():
                matrix[old.spans[m][sector], : by_sector[sector].shape[1]] = by_sector[sector]
                targets[old.spans[m][sector]] = new.spans[m][sector].start, new.counts[m][sector]
            rests = keys - old.keys[m][states[m]]
            found, columns = _turned(*grouped(rests)[:2], states[m], matrix, targets, columns, smallest)
            states, keys = states.take(found[:, 0], axis=1), rests[found[:, 0]] + new.keys[m][found[:, 1]]
            states[m] = found[:, 1]
        return Expansion(ProductList(new, states), np.ascontiguousarray(columns.T))


@kernel
def _add_reduced(
    starts: Array, members: Array, states: Array, places: Array, left: Array, right: Array, matrices: Array
) -> None:
    for fibre in range(len(starts) - 1):
        for one in members[starts[fibre] : starts[fibre + 1]]:
            for other in members[starts[fibre] : starts[fibre + 1]]:
                for row in range(left.shape[1]):
                    matrices[states[one], places[states[other]], row] += left[one, row] * right[other, row]


@kernel
def _turned(
    starts: Array, members: Array, states: Array, matrix: Array, targets: Array, columns: Array, smallest: float
) -> tuple[Array, Array]:
    """For each new product, (an old one with the same rest, its new state) and its amplitudes [product, vector].

    targets[old state] is the first new state of its sector, and their number.
    """
    vectors, widest, count = columns.shape[1], matrix.shape[1], 0
    found, amplitudes = np.empty((len(members) + widest, 2), np.int64), np.empty((len(members) + widest, vectors))
    sums, flat = np.empty(vectors * widest), matrix.reshape(-1)
    for fibre in range(len(starts) - 1):
        if count + widest > len(found):
            found, amplitudes = doubled(found), doubled(amplitudes)
        source = members[starts[fibre]]
        first, width = targets[states[source], 0], targets[states[source], 1]
        sums[: vectors * width] = 0.0
        for k in range(starts[fibre], starts[fibre + 1]):
            for vector in range(vectors):
                add_run(sums, vector * width, flat, states[members[k]] * widest, width, columns[members[k], vector])
        for new in range(width):
            weight = 0.0
            for vector in range(vectors):
                amplitudes[count, vector] = sums[vector * width + new]
                weight += sums[vector * width + new] ** 2
            found[count, 0], found[count, 1] = source, first + new
            count += weight > smallest
    return found[:count], amplitudes[:count]
