"""The product states with the system's electron counts, as blocks of one flat vector."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.fragment.determinants import Sector, excess_of, product_irreps
from xrsolve.fragment.tables import sector_index
from xrsolve.numerics.angular import can_couple
from xrsolve.numerics.arrays import Array, transform_axes

Block = tuple[Sector, ...]  # one sector for each fragment


def blocks_with_total(sectors: Sequence[Sequence[Sector]], total: Sector, coupled: bool = False) -> list[Block]:
    """All choices of one sector a fragment that add up to `total`, in ascending order.

    If `coupled`, the sectors are those of two multiplets, and their spins must be able to make that of `total`.
    """
    if coupled:
        return [
            (one, other)
            for one, other in product(*map(sorted, sectors))
            if sum(one + other) == sum(total) and can_couple(*map(excess_of, (one, other, total)))
        ]
    attainable = [{(0, 0)}]  # by the last 0, 1, 2, ... fragments
    for choices in reversed(sectors[1:]):
        attainable.append({(a + c, b + d) for a, b in attainable[-1] for c, d in choices})
    partial: list[tuple[Block, Sector]] = [((), total)]
    for choices, rest in zip(sectors, reversed(attainable)):
        partial = [
            ((*block, (c, d)), (a - c, b - d))
            for block, (a, b) in partial
            for c, d in sorted(choices)
            if (a - c, b - d) in rest
        ]
    return [block for block, _ in partial]


def product_count(counts: Sequence[dict[Sector, int]], total: Sector) -> float:
    """The number of product states, without listing their blocks."""
    ways: dict[Sector, float] = {(0, 0): 1.0}
    for own in counts:
        grown: dict[Sector, float] = defaultdict(float)
        for ((a, b), earlier), ((c, d), count) in product(ways.items(), own.items()):
            grown[a + c, b + d] += earlier * count
        ways = grown
    return ways.get(total, 0.0)


class ProductBasis:
    """A vector holds each block in turn, as a tensor [state of fragment 0, state of fragment 1, ...]."""

    def __init__(
        self, orbitals: Sequence[int], counts: Sequence[dict[Sector, int]], total: Sector, coupled: bool = False
    ) -> None:
        self.orbitals, self.counts, self.total, self.coupled = orbitals, counts, total, coupled
        blocks = blocks_with_total([list(own) for own in counts], total, coupled)
        self.shapes = {block: tuple(own[sector] for own, sector in zip(counts, block)) for block in blocks}
        self.spans: dict[Block, slice] = {}
        self.size = 0
        for block, shape in self.shapes.items():
            self.spans[block] = slice(self.size, self.size + prod(shape))
            self.size += prod(shape)
        self._unfoldings: dict[int, dict[Sector, Array]] = {}

    def with_counts(self, replaced: dict[int, dict[Sector, int]]) -> ProductBasis:
        counts = [replaced.get(m, own) for m, own in enumerate(self.counts)]
        return ProductBasis(self.orbitals, counts, self.total, self.coupled)

    def tensor(self, vector: Array, block: Block) -> Array:
        return vector[self.spans[block]].reshape(self.shapes[block])

    def irreps(self, of_states: Sequence[dict[Sector, Array]]) -> Array:
        """That of each product state, from those of the fragments' states."""
        blocks = (product_irreps(*(own[sector] for own, sector in zip(of_states, block))) for block in self.shapes)
        return np.concatenate([np.zeros(0, np.int64), *blocks]).astype(np.int8)

    def unfolding(self, fragment: int) -> dict[Sector, Array]:
        """For each sector of `fragment`, the positions in a vector as [its state, product state of the others]."""
        if fragment not in self._unfoldings:
            pieces: dict[Sector, list[Array]] = {}
            positions = np.arange(self.size)
            for block, shape in self.shapes.items():
                piece = np.moveaxis(self.tensor(positions, block), fragment, 0).reshape(shape[fragment], -1)
                pieces.setdefault(block[fragment], []).append(piece)
            self._unfoldings[fragment] = {sector: np.hstack(parts) for sector, parts in pieces.items()}
        return self._unfoldings[fragment]

    def reduced(self, fragment: int, left: Array, right: Array) -> dict[Sector, Array]:
        """By sector, [row, i, j] = sum left[row, i, rest] right[row, j, rest], over the states of the rest."""
        return {
            sector: np.array([one[places] @ other[places].T for one, other in zip(left, right)])
            for sector, places in self.unfolding(fragment).items()
        }

    def embedded(self, vectors: Array, smaller: ProductBasis) -> Array:
        """Rows over `smaller`, whose states are the first of each sector here, as rows over this basis."""
        result = np.zeros((len(vectors), self.size))
        for row, vector in zip(result, vectors):
            for block, shape in smaller.shapes.items():
                self.tensor(row, block)[tuple(slice(count) for count in shape)] = smaller.tensor(vector, block)
        return result

    def transformed(self, vector: Array, source: ProductBasis, matrices: Sequence[dict[Sector, Array]]) -> Array:
        """A vector over `source` taken to this basis by matrices[fragment][sector][old, new]."""
        result = np.zeros(self.size)
        for block, span in self.spans.items():
            if block in source.spans:
                own = [of_fragment[sector] for of_fragment, sector in zip(matrices, block)]
                result[span] = transform_axes(source.tensor(vector, block), own).ravel()
        return result

    @cached_property
    def radix(self) -> Array:
        """A block's code, ascending with the blocks, is the sum of its sector indices times these."""
        widths = [(orbitals + 1) ** 2 for orbitals in self.orbitals]
        if prod(widths) >= 2**63:
            raise LimitError(f"all products of {len(widths)} fragments are too many to hold")
        return np.array([prod(widths[m + 1 :]) for m in range(len(widths))], dtype=np.int64)

    @cached_property
    def tables(self) -> tuple[Array, Array, Array, Array]:
        """For the kernels: each block's sector indices, code and start, and counts[fragment, sector index]."""
        indices = np.array(
            [[sector_index(n, sector) for n, sector in zip(self.orbitals, block)] for block in self.shapes], np.int64
        ).reshape(-1, len(self.orbitals))
        counts = np.zeros((len(self.orbitals), (max(self.orbitals) + 1) ** 2), np.int64)
        for fragment, own in enumerate(self.counts):
            for sector, count in own.items():
                counts[fragment, sector_index(self.orbitals[fragment], sector)] = count
        starts = np.array([span.start for span in self.spans.values()], np.int64)
        return indices, indices @ self.radix, starts, counts
