"""Operator matrices between two spaces of one fragment, each computed once and only up to symmetry."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.operators import Operator, Sector
from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map

Key = tuple[Operator, Sector]  # the sector is the ket's

WORTH_REUSING = 1e8  # floating-point operations; smaller matrices are recomputed faster than they are patched


def sector_index(orbitals: int, sector: Sector) -> int:
    """A number for each sector, linear in the electron counts."""
    return sector[0] * (orbitals + 1) + sector[1]


class Table(NamedTuple):
    """The matrices [bra, label, ket] of all sectors, ascending, in one flat array.

    `start` (negative where there is no matrix) and `rows` (the number of bras) go by the ket's `sector_index`.
    """

    data: Array
    start: Array
    rows: Array


def table_layout(
    orbitals: int, operator: Operator, labels: int, bras: dict[Sector, int], kets: dict[Sector, int]
) -> tuple[Table, dict[Sector, Array]]:
    """A table of zeros for the sectors that `operator` connects, and a view [bra, label, ket] of each."""
    start, heights = np.full((2, (orbitals + 1) ** 2), -1)
    shapes, length = {}, 0
    for sector, count in kets.items():
        if rows := bras.get(operator.target(sector)):
            index = sector_index(orbitals, sector)
            start[index], heights[index] = length, rows
            shapes[sector] = (length, rows, count)
            length += rows * labels * count
    data = np.zeros(length)
    views = {
        sector: data[at : at + rows * labels * count].reshape(rows, labels, count)
        for sector, (at, rows, count) in shapes.items()
    }
    return Table(data, start, heights), views


class Matrices:
    """<bra_i| operator_label |ket_j> as [i, label, j], for whichever operators are asked for."""

    def __init__(self, bra: Space, ket: Space) -> None:
        self.bra, self.ket = bra, ket
        self._computed: dict[Key, Array] = {}
        self._corners: dict[Key, Array] = {}  # known among the first states of an extended space
        self._tables: dict[Operator, tuple[Table, dict[Sector, Array]]] = {}

    def table(self, operator: Operator) -> Table:
        return self._filled(operator)[0]

    def blocks(self, operator: Operator) -> dict[Sector, Array]:
        """The matrices by ket sector."""
        return self._filled(operator)[1]

    def require(self, operators: Iterable[Operator]) -> None:
        """Compute what these operators need, on all threads."""
        costs: dict[Key, float] = {}
        for operator in operators:
            if operator in self._tables:
                continue
            for sector, count in self.ket.counts.items():
                if bras := self.bra.counts.get(operator.target(sector)):
                    images = [image for image, _, _ in self._images((operator, sector))]
                    if not any(image in self._computed or image in costs for image in images):
                        key = next((image for image in images if image in self._corners), images[0])
                        costs[key] = operator.cheapest_flops(sector, bras, count)
        keys = sorted(costs, key=lambda key: -costs[key])
        self._computed.update(zip(keys, parallel_map(self._compute, keys, sum(costs.values()))))

    def rotated(self, rotations: dict[Sector, Array]) -> Matrices:
        """The matrices of `Space.rotated`, by transforming these."""
        space = self.ket.rotated(rotations)

        def rotate(key: Key) -> Array:
            left, right = (rotations[space.stored_as(sector)] for sector in (key[0].target(key[1]), key[1]))
            block = self._computed[key]
            half = left.T @ block.reshape(len(left), -1)
            return (half.reshape(-1, len(right)) @ right).reshape(left.shape[1], block.shape[1], right.shape[1])

        keys = [key for key in self._computed if key[1] in space.counts and key[0].target(key[1]) in space.counts]
        flops = sum(2.0 * self._computed[key].size * space.counts[key[1]] for key in keys)
        rotated = Matrices(space, space)
        rotated._computed.update(zip(keys, parallel_map(rotate, keys, flops)))
        return rotated

    def extended(self, space: Space) -> Matrices:
        """The matrices of a space that begins with this one's states; only the new rows and columns cost time."""
        extended = Matrices(space, space)
        extended._corners = dict(self._computed)
        return extended

    def _compute(self, key: Key) -> Array:
        operator, sector = key
        bra, ket = self.bra.states[operator.target(sector)], self.ket.states[sector]
        corner = self._corners.pop(key, None)
        if corner is None:
            return operator.matrices(bra, ket, sector)
        rows, _, kets = corner.shape
        if (rows, kets) == (bra.shape[2], ket.shape[2]):
            return corner
        whole = operator.cheapest_flops(sector, bra.shape[2], ket.shape[2])
        borders = (bra.shape[2], ket.shape[2] - kets), (bra.shape[2] - rows, ket.shape[2])
        if whole < max(WORTH_REUSING, sum(operator.cheapest_flops(sector, *own) for own in borders if all(own))):
            return operator.matrices(bra, ket, sector)
        block = np.empty((bra.shape[2], operator.size, ket.shape[2]))
        block[:rows, :, :kets] = corner
        if kets < ket.shape[2]:
            block[:, :, kets:] = operator.matrices(bra, np.ascontiguousarray(ket[:, :, kets:]), sector)
        if rows < bra.shape[2]:
            block[rows:, :, :kets] = operator.matrices(np.ascontiguousarray(bra[:, :, rows:]), ket, sector)[:, :, :kets]
        return block

    def _images(self, key: Key) -> Iterator[tuple[Key, bool, bool]]:
        """(key, transposed, mirrored) for the key itself and those that hold the same numbers."""
        operator, sector = key
        for transposed in (False, True) if self.bra is self.ket else (False,):
            if transposed:
                operator, sector = operator.adjoint, operator.target(sector)
            yield (operator, sector), transposed, False
            if self.bra.mirrored and self.ket.mirrored:
                yield (operator.mirror, sector[::-1]), transposed, True

    def _filled(self, operator: Operator) -> tuple[Table, dict[Sector, Array]]:
        if operator not in self._tables:
            table, views = table_layout(self.ket.orbitals, operator, operator.size, self.bra.counts, self.ket.counts)
            for sector, view in views.items():
                self._fill(view, operator, sector)
            self._tables[operator] = table, views
        return self._tables[operator]

    def _fill(self, view: Array, operator: Operator, sector: Sector) -> None:
        found = next((image for image in self._images((operator, sector)) if image[0] in self._computed), None)
        if found is None:
            self.require([operator])
            return self._fill(view, operator, sector)
        key, transposed, mirrored = found
        block = self._computed[key]
        if mirrored:
            block = block[:, key[0].mirror.mirror_labels]
        view[...] = block[:, operator.adjoint_labels].transpose(2, 1, 0) if transposed else block
        if mirrored and (parity := self.bra.parity(operator.target(sector))) is not None:
            view *= parity[:, None, None]
        if mirrored and (parity := self.ket.parity(sector)) is not None:
            view *= parity
        return None
