"""The basis of all products of the fragments' states, and the layout of a vector over it.

    |i j ...> = |i>_0 |j>_1 ...        antisymmetrized, with the order of electrons that `terms` describes

H keeps the system's numbers of alpha and beta electrons, so only products with the right totals are needed. They fall
into blocks, one for each way to share the electrons among the fragments. Within a block every state of one fragment
goes with every state of the others, so its coefficients form a dense tensor.
"""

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
    """All choices of one of sectors[m] for each fragment m whose electrons add up to `total`, in ascending order.

    If `coupled`, there are two fragments, and a sector stands for multiplets of the spin S = M. Then only the number of
    electrons has to add up, and the two spins must be able to couple to the spin of `total`.
    """
    if coupled:
        return [
            (first, second)
            for first, second in product(*map(sorted, sectors))
            if sum(first) + sum(second) == sum(total)
            and can_couple(excess_of(first), excess_of(second), excess_of(total))
        ]
    attainable = [{(0, 0)}]  # the totals that the last 0, 1, 2, ... fragments can have
    for choices in reversed(sectors[1:]):
        attainable.append({(alpha + a, beta + b) for alpha, beta in attainable[-1] for a, b in choices})
    begun: list[tuple[Block, Sector]] = [((), total)]  # the first sectors of a block, and the electrons left over
    for choices, of_later_fragments in zip(sectors, reversed(attainable)):
        begun = [
            ((*block, (a, b)), (alpha - a, beta - b))
            for block, (alpha, beta) in begun
            for a, b in sorted(choices)
            if (alpha - a, beta - b) in of_later_fragments
        ]
    return [block for block, _ in begun]


def product_count(counts: Sequence[dict[Sector, int]], total: Sector) -> float:
    """The number of products with `total` electrons, for counts[fragment][sector] states. No block is listed."""
    ways: dict[Sector, float] = {(0, 0): 1.0}  # the products of the fragments so far, by their electrons
    for by_sector in counts:
        grown: dict[Sector, float] = defaultdict(float)
        for (alpha, beta), earlier in ways.items():
            for (a, b), count in by_sector.items():
                grown[alpha + a, beta + b] += earlier * count
        ways = grown
    return ways.get(total, 0.0)


class ProductBasis:
    """All products with `total` electrons, of fragments with so many `orbitals` and counts[fragment][sector] states.

    A vector over this basis is flat, and of length `size`. Its part spans[block] is the tensor [state of fragment 0,
    state of fragment 1, ...] of that block, whose shape is shapes[block]. `coupled` is as in `blocks_with_total`.
    """

    def __init__(
        self, orbitals: Sequence[int], counts: Sequence[dict[Sector, int]], total: Sector, coupled: bool = False
    ) -> None:
        self.orbitals = orbitals
        self.counts = counts
        self.total = total
        self.coupled = coupled
        blocks = blocks_with_total([list(by_sector) for by_sector in counts], total, coupled)
        self.shapes = {block: tuple(counts[m][sector] for m, sector in enumerate(block)) for block in blocks}
        self.spans: dict[Block, slice] = {}
        self.size = 0
        for block, shape in self.shapes.items():
            self.spans[block] = slice(self.size, self.size + prod(shape))
            self.size += prod(shape)
        self._unfoldings: dict[int, dict[Sector, Array]] = {}

    def with_counts(self, replaced: dict[int, dict[Sector, int]]) -> ProductBasis:
        """The basis in which some fragments have replaced[fragment][sector] states instead."""
        counts = [replaced.get(m, by_sector) for m, by_sector in enumerate(self.counts)]
        return ProductBasis(self.orbitals, counts, self.total, self.coupled)

    def tensor(self, vector: Array, block: Block) -> Array:
        """A view of one block of a vector, with an axis for each fragment."""
        return vector[self.spans[block]].reshape(self.shapes[block])

    def irreps(self, of_states: Sequence[dict[Sector, Array]]) -> Array:
        """The irrep of each product, from the irreps of_states[fragment][sector][state]."""
        blocks = (product_irreps(*(of_states[m][sector] for m, sector in enumerate(block))) for block in self.shapes)
        return np.concatenate([np.zeros(0, np.int64), *blocks]).astype(np.int8)

    def unfolding(self, fragment: int) -> dict[Sector, Array]:
        """The index arrays that reshape a vector into one matrix for each sector of `fragment`, as for a Schmidt split.

        With positions = unfolding(fragment)[sector], vector[positions] is the matrix [state of the fragment in that
        sector, product of the other fragments' states].
        """
        if fragment not in self._unfoldings:
            pieces: dict[Sector, list[Array]] = {}
            positions = np.arange(self.size)
            for block, shape in self.shapes.items():
                piece = np.moveaxis(self.tensor(positions, block), fragment, 0).reshape(shape[fragment], -1)
                pieces.setdefault(block[fragment], []).append(piece)
            self._unfoldings[fragment] = {sector: np.hstack(parts) for sector, parts in pieces.items()}
        return self._unfoldings[fragment]

    def reduced(self, fragment: int, left: Array, right: Array) -> dict[Sector, Array]:
        """The reduced density of one fragment between each pair of rows of `left` and `right`, by sector.

        D[row, i, j] = sum over the other fragments' states of left[row, i, rest] right[row, j, rest].
        """
        return {
            sector: np.array([bra[positions] @ ket[positions].T for bra, ket in zip(left, right)])
            for sector, positions in self.unfolding(fragment).items()
        }

    def embedded(self, vectors: Array, smaller: ProductBasis) -> Array:
        """Rows over the basis `smaller`, padded with zeros to this one. Its states are the first of each sector."""
        padded = np.zeros((len(vectors), self.size))
        for row, vector in zip(padded, vectors):
            for block, shape in smaller.shapes.items():
                corner = tuple(slice(count) for count in shape)
                self.tensor(row, block)[corner] = smaller.tensor(vector, block)
        return padded

    def transformed(self, vector: Array, source: ProductBasis, matrices: Sequence[dict[Sector, Array]]) -> Array:
        """A vector over the basis `source`, taken to this basis by matrices[fragment][sector][old state, new state]."""
        result = np.zeros(self.size)
        for block, span in self.spans.items():
            if block in source.spans:
                by_axis = [of_fragment[sector] for of_fragment, sector in zip(matrices, block)]
                result[span] = transform_axes(source.tensor(vector, block), by_axis).ravel()
        return result

    @cached_property
    def radix(self) -> Array:
        """The place values that number the blocks for the kernel: code = sum radix[m] * (sector index of fragment m).

        Codes ascend with the blocks, so a block can be found by bisection, and a term changes all codes by one amount.
        """
        widths = [(orbitals + 1) ** 2 for orbitals in self.orbitals]
        if prod(widths) >= 2**63:
            raise LimitError(f"all products of {len(widths)} fragments are too many to hold")
        return np.array([prod(widths[m + 1 :]) for m in range(len(widths))], dtype=np.int64)

    @cached_property
    def tables(self) -> tuple[Array, Array, Array, Array]:
        """The basis as four arrays for the kernel.

        They are the sector indices [block, fragment], each block's code (see `radix`), each block's start in a vector,
        and the numbers of states [fragment, sector index].
        """
        rows = [[sector_index(n, sector) for n, sector in zip(self.orbitals, block)] for block in self.shapes]
        indices = np.array(rows, np.int64).reshape(-1, len(self.orbitals))
        counts = np.zeros((len(self.orbitals), (max(self.orbitals) + 1) ** 2), np.int64)
        for fragment, by_sector in enumerate(self.counts):
            for sector, count in by_sector.items():
                counts[fragment, sector_index(self.orbitals[fragment], sector)] = count
        starts = np.array([span.start for span in self.spans.values()], np.int64)
        return indices, indices @ self.radix, starts, counts
