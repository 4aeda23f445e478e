"""The matrices of one operator in all sectors, in the flat form that the kernels take, and sums of such."""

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

SMALL_BLOCK = 32  # kets, below which a product for each bra would spend its time on reading the coupling
FOLDED_COLUMNS = 256


def sector_index(orbitals: int, sector: Sector) -> int:
    """A number for each sector, linear in the electron counts."""
    return sector[0] * (orbitals + 1) + sector[1]


class Table(NamedTuple):
    """The data of each sector's Blocks in turn. The other arrays go by the ket's `sector_index`.

    starts[sector] is its `block_starts`, negative where there is no matrix; counts[sector] the census of bras and kets.
    """

    data: Array
    starts: Array
    counts: Array

    def in_double(self) -> Table:
        return self._replace(data=self.data.astype(np.float64, copy=False))


@dataclass(frozen=True, eq=False)
class TableLayout:
    """The irreps of a fragment's bras and kets by sector, which is all that the shape of a table depends on."""

    orbitals: int
    bras: dict[Sector, Array]
    kets: dict[Sector, Array]

    def sectors(self, operator: Operator, excesses: Container[int] | None = None) -> list[Sector]:
        """Those of the kets that have a matrix, and one of these `excesses` of alpha electrons."""
        return [
            sector
            for sector in self.kets
            if operator.target(sector) in self.bras and operator.acts_on(sector)
            if excesses is None or excess_of(sector) in excesses
        ]

    def zeros(self, shift: Sector, sectors: Iterable[Sector], labels: Array, dtype: type = np.float64) -> Table:
        """For these ket sectors, and `labels` of these irreps."""
        starts, counts = _table_layout(*self._census, self.indices(sectors), sector_index(self.orbitals, shift), labels)
        return Table(np.zeros(max(starts.max(), 0), dtype), starts, counts)

    def indices(self, sectors: Iterable[Sector]) -> Array:
        return np.array([sector_index(self.orbitals, sector) for sector in sectors], np.int64)

    def views(self, table: Table, operator: Operator, labels: Array) -> dict[Sector, Blocks]:
        """By ket sector."""
        views = {}
        for sector, kets in self.kets.items():
            if (starts := table.starts[sector_index(self.orbitals, sector)])[0] >= 0:
                axes = self.bras[operator.target(sector)], labels, kets
                views[sector] = Blocks(table.data[starts[0] : starts[-1]], axes)
        return views

    @cached_property
    def _census(self) -> list[Array]:
        """Of the bras and of the kets, as [sector index, irrep]."""
        sides = []
        for side in (self.bras, self.kets):
            sides.append(np.zeros((sector_index(self.orbitals, max(side, default=(0, 0))) + 1, IRREPS), np.int64))
            for sector, irreps in side.items():
                sides[-1][sector_index(self.orbitals, sector)] = census(irreps)
        return sides


@dataclass(frozen=True, eq=False)
class Coupling:
    """New labels as sums of an operator's: `blocks` has a matrix [new, old] for each irrep of the old ones."""

    blocks: tuple[Array, ...]
    derived: dict[tuple, Coupling] = field(default_factory=dict)  # others that were made from it

    @classmethod
    def of(cls, matrix: Array, rows: list[Array], operator: Operator) -> Coupling:
        """rows[irrep] are those of matrix[new, old] that symmetry lets act on labels of that irrep."""
        columns = (np.flatnonzero(operator.irreps == irrep) for irrep in range(IRREPS))
        return cls(tuple(np.ascontiguousarray(matrix[new[:, None], old]) for new, old in zip(rows, columns)))

    @cached_property
    def irreps(self) -> Array:
        return np.repeat(np.arange(IRREPS), [len(own) for own in self.blocks])

    @cached_property
    def _single(self) -> tuple[Array, ...]:
        return tuple(own.astype(np.float32) for own in self.blocks)

    def fold(self, source: Table, target: Table, sectors: Array, transposed: bool = False) -> None:
        """target[i, new, j] += sum coupling[new, old] source[i, old, j] in these sectors, or the way back."""
        blocks = self.blocks if source.data.dtype == np.float64 else self._single
        arguments = transposed, blocks, source.data, source.starts, target.data, target.starts, source.counts, sectors
        threads = thread_count(
            flops := 2.0 * min(len(source.data), len(target.data)) * max(max(own.shape) for own in blocks)
        )
        parallel_map(lambda thread: _fold(*arguments, thread, threads), range(threads), flops)


@kernel
def _table_layout(bras: Array, kets: Array, sectors: Array, shift: int, labels: Array) -> tuple[Array, Array]:
    """A table's starts and counts."""
    starts, counts = np.empty((len(kets), IRREPS**2 + 1), np.int64), np.zeros((len(kets), 2, IRREPS), np.int64)
    starts[:], lengths, end = -1, census(labels), 0
    for sector in sectors:
        own = block_starts(bras[sector + shift], lengths, kets[sector])
        for block in range(len(own)):
            starts[sector, block] = end + own[block]
        for irrep in range(IRREPS):
            counts[sector, 0, irrep], counts[sector, 1, irrep] = bras[sector + shift, irrep], kets[sector, irrep]
        end += own[-1]
    return starts, counts


@kernel
def _fold(
    flip: bool, blocks: tuple[Array, ...], source: Array, origins: Array, target: Array, starts: Array, counts: Array,
    sectors: Array, thread: int, threads: int,
) -> None:  # fmt: skip
    """Each thread takes one run of the bras of each block, so that they seldom wait for the same fresh page."""
    turn = 0
    for sector in sectors:
        for block in range(IRREPS**2):
            bra, ket = divmod(block, IRREPS)
            rows, width, coupling = counts[sector, 0, bra], counts[sector, 1, ket], blocks[bra ^ ket]
            if rows * width * coupling.size == 0:
                continue
            new, old = (coupling.shape[1], len(coupling)) if flip else coupling.shape
            flat, stride, at, to = (
                coupling.reshape(-1),
                coupling.shape[1],
                origins[sector, block],
                starts[sector, block],
            )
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
                side_by_side = np.empty(old * count * width, flat.dtype)
                product = np.empty(new * count * width, flat.dtype)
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
