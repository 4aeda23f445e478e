"""The matrices of one family in all sectors as one flat array, which kernels can take, and their sums with integrals.

A term of H between two fragments is sum over k and l of g[k, l] A_k B_l. *Folding* sums the integrals g into the
matrices of one family, B'_k = sum over l of g[k, l] B_l, which leaves a single sum over k.
"""

from __future__ import annotations

from collections.abc import Container, Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.blocks import Blocks, block_starts, census
from xrsolve.fragment.determinants import IRREPS, Sector, excess_of
from xrsolve.fragment.operators import Operator
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import add_run, copy_run, gemm, kernel
from xrsolve.numerics.parallel import parallel_map, thread_count

# Kets in a block. With fewer, one matrix product for each bra would spend its time on reading a large coupling, so
# several bras are laid side by side. With more, that copying costs more than it saves.
SMALL_BLOCK = 32
FOLDED_COLUMNS = 256  # columns (bra, ket) of such a joint product: enough for BLAS, and few enough for the cache


def sector_index(orbitals: int, sector: Sector) -> int:
    """The number alpha * (orbitals + 1) + beta of a sector. It is linear, so an operator changes it by a constant."""
    return sector[0] * (orbitals + 1) + sector[1]


class Table(NamedTuple):
    """The matrices of one family of operators for all sectors of the kets, which go by their `sector_index`.

    data                           the `Blocks.data` of each sector in turn
    starts[sector, block]          the sector's `block_starts`, as offsets in `data`; -1 if it has no matrices
    counts[sector, side, irrep]    the `census` of the bras (side 0) and of the kets (side 1)
    """

    data: Array
    starts: Array
    counts: Array

    def in_double(self) -> Table:
        """The table in double precision. The data are shared if they have it already."""
        return self._replace(data=self.data.astype(np.float64, copy=False))


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The shape of a fragment's tables: its number of orbitals, and the irreps of its bras and kets by sector."""

    orbitals: int
    bras: dict[Sector, Array]
    kets: dict[Sector, Array]

    def sectors(self, operator: Operator, excesses: Container[int] | None = None) -> list[Sector]:
        """The ket sectors in which the operator has matrices.

        With `excesses`, only sectors count whose excess of alpha over beta electrons is among them.
        """
        return [
            sector
            for sector in self.kets
            if operator.target(sector) in self.bras and operator.acts_on(sector)
            if excesses is None or excess_of(sector) in excesses
        ]

    def zeros(self, shift: Sector, sectors: Iterable[Sector], labels: Array, dtype: type = np.float64) -> Table:
        """A table of zeros in these ket sectors, for a family with this `shift` and `labels` of these irreps."""
        starts, counts = _table_layout(*self._census, self.indices(sectors), sector_index(self.orbitals, shift), labels)
        return Table(np.zeros(max(starts.max(), 0), dtype), starts, counts)

    def indices(self, sectors: Iterable[Sector]) -> Array:
        """The `sector_index` of each sector."""
        return np.array([sector_index(self.orbitals, sector) for sector in sectors], np.int64)

    def views(self, table: Table, operator: Operator, labels: Array) -> dict[Sector, Blocks]:
        """The table's matrices by ket sector, sharing its memory. `labels` are the irreps of its labels."""
        views = {}
        for sector, kets in self.kets.items():
            starts = table.starts[sector_index(self.orbitals, sector)]
            if starts[0] >= 0:
                axes = self.bras[operator.target(sector)], labels, kets
                views[sector] = Blocks(table.data[starts[0] : starts[-1]], axes)
        return views

    @cached_property
    def _census(self) -> list[Array]:
        """The numbers of bras and of kets, each as [sector index, irrep]."""
        sides = []
        for side in (self.bras, self.kets):
            last_index = sector_index(self.orbitals, max(side, default=(0, 0)))
            counts = np.zeros((last_index + 1, IRREPS), np.int64)
            for sector, irreps in side.items():
                counts[sector_index(self.orbitals, sector)] = census(irreps)
            sides.append(counts)
        return sides


@dataclass(frozen=True, eq=False)
class Coupling:
    """A matrix of integrals [new label, old label] that makes new operators as sums over a family.

    `blocks` has one matrix for each irrep of the old labels. The new labels are the rows of all blocks in turn.
    """

    blocks: tuple[Array, ...]
    derived: dict[tuple, Coupling] = field(default_factory=dict)  # a cache of couplings made from this one

    @classmethod
    def of(cls, matrix: Array, rows: list[Array], operator: Operator) -> Coupling:
        """The blocks of matrix[new label, label of `operator`].

        rows[irrep] are the new labels that symmetry lets couple to the operator's labels of that irrep.
        """
        columns = (np.flatnonzero(operator.irreps == irrep) for irrep in range(IRREPS))
        return cls(tuple(np.ascontiguousarray(matrix[new[:, None], old]) for new, old in zip(rows, columns)))

    @cached_property
    def irreps(self) -> Array:
        """The irrep of each new label."""
        return np.repeat(np.arange(IRREPS), [len(block) for block in self.blocks])

    @cached_property
    def _single_precision(self) -> tuple[Array, ...]:
        return tuple(block.astype(np.float32) for block in self.blocks)

    def fold(self, source: Table, target: Table, sectors: Array, transposed: bool = False) -> None:
        """Add target[i, new, j] += sum over old of coupling[new, old] source[i, old, j], for these sector indices.

        If `transposed`, the source has the new labels and the target the old ones.
        """
        blocks = self.blocks if source.data.dtype == np.float64 else self._single_precision
        arguments = transposed, blocks, source.data, source.starts, target.data, target.starts, source.counts, sectors
        flops = 2.0 * min(len(source.data), len(target.data)) * max(max(block.shape) for block in blocks)
        threads = thread_count(flops)
        parallel_map(lambda thread: _fold(*arguments, thread, threads), range(threads), flops)


@kernel
def restack(to_bras: bool, source: Table, target: Table, labels: Array, totals: Array) -> None:
    """Copy the matrices M[i, label, (r, j)] of several vectors r to M[(r, i), label, j] if `to_bras`, or the reverse.

    The irrep of a compound state is totals[r] times that of i or j. `labels` are the irreps of the labels.
    """
    label_counts = census(labels)
    side_by_side, one_above_another = (source.counts, target.counts) if to_bras else (target.counts, source.counts)
    for sector in range(len(source.starts)):
        if source.starts[sector, 0] < 0:
            continue
        bras, kets = side_by_side[sector, 0], one_above_another[sector, 1]  # the census of i, and that of j
        bras_before, kets_before = np.zeros(IRREPS, np.int64), np.zeros(IRREPS, np.int64)  # of the earlier vectors
        for total in totals:
            for block in range(IRREPS**2):
                bra, ket = divmod(block, IRREPS)
                length = label_counts[bra ^ ket ^ total]
                # For each of the two forms: the block, this vector's offset in it, and the length of its rows.
                wide = bra * IRREPS + (ket ^ total), kets_before[ket ^ total], side_by_side[sector, 1, ket ^ total]
                tall = (bra ^ total) * IRREPS + ket, bras_before[bra ^ total] * length * kets[ket], kets[ket]
                (from_block, at, from_stride), (to_block, to, to_stride) = (wide, tall) if to_bras else (tall, wide)
                at += source.starts[sector, from_block]
                to += target.starts[sector, to_block]
                for row in range(bras[bra] * length):
                    copy_run(target.data, to + row * to_stride, source.data, at + row * from_stride, kets[ket], 1.0)
            for irrep in range(IRREPS):
                bras_before[irrep ^ total] += bras[irrep]
                kets_before[irrep ^ total] += kets[irrep]


@kernel
def _table_layout(bras: Array, kets: Array, sectors: Array, shift: int, labels: Array) -> tuple[Array, Array]:
    """The `starts` and `counts` of a `Table`.

    `bras` and `kets` count the states as [sector index, irrep], `sectors` are the kets' sector indices, `shift` is what
    the operators add to those, and `labels` are the labels' irreps.
    """
    starts = np.empty((len(kets), IRREPS**2 + 1), np.int64)
    starts[:] = -1
    counts = np.zeros((len(kets), 2, IRREPS), np.int64)
    label_counts = census(labels)
    end = 0
    for sector in sectors:
        offsets = block_starts(bras[sector + shift], label_counts, kets[sector])
        for block in range(len(offsets)):
            starts[sector, block] = end + offsets[block]
        for irrep in range(IRREPS):
            counts[sector, 0, irrep], counts[sector, 1, irrep] = bras[sector + shift, irrep], kets[sector, irrep]
        end += offsets[-1]
    return starts, counts


@kernel
def _fold(
    flip: bool, blocks: tuple[Array, ...], source: Array, origins: Array, target: Array, starts: Array, counts: Array,
    sectors: Array, thread: int, threads: int,
) -> None:  # fmt: skip
    """The share of one `thread` in `Coupling.fold`, with the coupling's `blocks` transposed if `flip`.

    `source` and `target` are the data of two tables, `origins` and `starts` their `Table.starts`, and `counts` the
    `Table.counts` of either. Each thread takes one run of the bras of each block, so that threads seldom wait for the
    same fresh page of memory.
    """
    turn = 0  # rotates the runs among the threads, so that blocks with few bras do not all go to one
    for sector in sectors:
        for block in range(IRREPS**2):
            bra, ket = divmod(block, IRREPS)
            rows, width = counts[sector, 0, bra], counts[sector, 1, ket]
            coupling = blocks[bra ^ ket]
            if rows * width * coupling.size == 0:
                continue
            new, old = (coupling.shape[1], len(coupling)) if flip else coupling.shape
            flat, stride = coupling.reshape(-1), coupling.shape[1]
            at, to = origins[sector, block], starts[sector, block]
            step = 1 if width >= SMALL_BLOCK or coupling.size < SMALL_BLOCK**2 else FOLDED_COLUMNS // width
            turn += 1
            part = (thread + turn) % threads
            first, last = rows * part // threads, rows * (part + 1) // threads
            for row in range(first, last, step):
                if step == 1:
                    gemm(flip, False, new, width, old, 1.0, flat, 0, stride,
                         source, at + row * old * width, width, 1.0, target, to + row * new * width, width)  # fmt: skip
                    continue
                count = min(step, last - row)
                side_by_side = np.empty(old * count * width, flat.dtype)  # [old label, bra, ket]
                product = np.empty(new * count * width, flat.dtype)  # [new label, bra, ket]
                for i in range(count):
                    for label in range(old):
                        origin = at + ((row + i) * old + label) * width
                        copy_run(side_by_side, (label * count + i) * width, source, origin, width, 1.0)
                gemm(flip, False, new, count * width, old, 1.0, flat, 0, stride,
                     side_by_side, 0, count * width, 0.0, product, 0, count * width)  # fmt: skip
                for i in range(count):
                    for label in range(new):
                        place = to + ((row + i) * new + label) * width
                        add_run(target, place, product, (label * count + i) * width, width, 1.0)
