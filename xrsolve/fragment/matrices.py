"""Operator matrices between two spaces of one fragment, each computed once and only up to symmetry."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.fragment.tables import Coupling, Table, TableLayout
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map

Key = tuple[Operator, Sector, bool]  # the ket's sector, and whether the two spaces have changed places

COPYING = 60  # floating-point operations that copying an element to fresh memory is worth
WORTH_REUSING = 3e7  # floating-point operations; smaller matrices are recomputed faster than they are patched


class Summand(NamedTuple):
    """Without a coupling the labels stay as they are. A coupling may hold only for kets of certain `excesses`."""

    operator: Operator
    coupling: Coupling | None = None
    excesses: tuple[int, ...] | None = None


Sum = tuple[Summand, ...]  # of operators with one shift


class Matrices:
    """<bra_i| operator_label |ket_j> for whichever operators are asked for, computed in the precision `dtype`."""

    def __init__(self, bra: Space, ket: Space, dtype: type = np.float64) -> None:
        self.bra, self.ket, self.dtype = bra, ket, dtype
        self.frame = TableLayout(len(ket.orbitals), bra.irreps, ket.irreps)
        self._exchanged = False
        self._computed: dict[Key, Blocks] = {}
        self._required: set[Operator] = set()
        self._corners: dict[Key, Blocks] = {}  # known among the first states of an extended space
        self._tables: dict[tuple[Sum, type], Table] = {}

    def table(self, operator: Operator, dtype: type = np.float64) -> Table:
        if (key := ((Summand(operator),), dtype)) not in self._tables:
            table = self.frame.zeros(operator.shift, self.frame.sectors(operator), operator.irreps, dtype)
            self.require([operator])
            views = sorted(
                self.frame.views(table, operator, operator.irreps).items(), key=lambda own: -len(own[1].data)
            )
            parallel_map(lambda own: self._fill(own[1], operator, own[0]), views, COPYING * len(table.data))
            self._tables[key] = table
        return self._tables[key]

    def dense(self, operator: Operator) -> dict[Sector, Array]:
        """[i, label, j] by the ket's sector, with zeros where symmetry has no element."""
        views = self.frame.views(self.table(operator), operator, operator.irreps)
        return {sector: blocks.dense for sector, blocks in views.items()}

    def summed(self, parts: Sum, dtype: type = np.float64) -> Table:
        """The table of the sum, with the couplings folded in."""
        if (parts, dtype) not in self._tables:
            frame, (operator, coupling, _) = self.frame, parts[0]
            if len(parts) == 1 and coupling is None:
                return self.table(operator, dtype)
            sectors = [frame.sectors(own.operator, own.excesses) for own in parts]
            labels = (operator if coupling is None else coupling).irreps
            total = frame.zeros(operator.shift, sorted(set().union(*sectors)), labels, dtype)
            for (operator, coupling, _), own in zip(parts, sectors):
                if coupling is None:
                    total.data[:] += self.table(operator, dtype).data
                elif own:
                    coupling.fold(self.table(operator, dtype), total, frame.indices(own))
            self._tables[parts, dtype] = total
        return self._tables[parts, dtype]

    def require(self, operators: Sequence[Operator]) -> None:
        """Compute what these operators need, on all threads."""
        costs: dict[Key, float] = {}
        for operator in (own for own in dict.fromkeys(operators) if own not in self._required):
            for sector in self.frame.sectors(operator):
                images = [image for image, _, _ in self._images(operator, sector)]
                if not any(image in self._computed or image in costs for image in images):
                    key = next((image for image in images if image in self._corners), images[0])
                    counts = self.bra.counts[operator.target(sector)], self.ket.counts[sector]
                    costs[key] = operator.flops(sector, *counts)
        keys = sorted(costs, key=lambda key: -costs[key])
        self._computed.update(zip(keys, parallel_map(self._compute, keys, sum(costs.values()))))
        self._required.update(operators)

    def transposed(self) -> Matrices:
        """With the two spaces exchanged, and sharing what is computed."""
        if self.bra is self.ket:
            return self
        other = Matrices(self.ket, self.bra, self.dtype)
        other._exchanged, other._computed = not self._exchanged, self._computed
        return other

    def rotated(self, rotations: dict[Sector, Array]) -> Matrices:
        """The matrices of `Space.rotated`, by transforming these."""
        space = self.ket.rotated(rotations)

        def rotate(key: Key) -> Blocks:
            left, right = (rotations[space.stored_as(sector)] for sector in (key[0].target(key[1]), key[1]))
            return self._computed[key].rotated(left, right)

        keys = [key for key in self._computed if key[1] in space.counts and key[0].target(key[1]) in space.counts]
        keys.sort(key=lambda key: -len(self._computed[key].data))
        flops = sum(2.0 * len(self._computed[key].data) * space.counts[key[1]] for key in keys)
        rotated = Matrices(space, space)
        rotated._computed.update(zip(keys, parallel_map(rotate, keys, flops)))
        return rotated

    def extended(self, space: Space, dtype: type = np.float64) -> Matrices:
        """The matrices of a space that begins with this one's states. Only the new rows and columns cost time."""
        if space is self.ket:
            return self
        extended = Matrices(space, space, dtype)
        extended._corners = dict(self._computed)
        return extended

    def _compute(self, key: Key) -> Blocks:
        operator, sector, _ = key
        target, corner = operator.target(sector), self._corners.pop(key, None)
        bras, kets = self.bra.counts[target], self.ket.counts[sector]
        rows, columns = (0, 0) if corner is None else (len(corner.axes[0]), len(corner.axes[2]))
        if corner is not None and (rows, columns) == (bras, kets):
            return corner
        bra, ket = self.bra.states(target, self.dtype), self.ket.states(sector, self.dtype)
        own_adjoint = operator.adjoint == operator
        borders = [(bras, kets - columns), (0 if own_adjoint else bras - rows, columns)]
        patching = sum(operator.flops(sector, *own) for own in borders if all(own))
        if corner is None or operator.flops(sector, bras, kets) < max(WORTH_REUSING, patching):
            blocks = operator.matrices(bra, ket)
        else:
            blocks = Blocks.zeros((bra.irreps, operator.irreps, ket.irreps))
            if columns < kets:
                blocks.place(border := operator.matrices(bra, ket[columns:]), (0, columns))
            if rows < bras and own_adjoint:
                blocks.place(border, (rows, 0), operator.adjoint_labels, transposed=True)
            elif rows < bras:
                blocks.place(operator.matrices(bra[rows:], ket[:columns]), (rows, 0))
        if corner is not None:
            blocks.place(corner)
        return blocks

    def _images(self, operator: Operator, sector: Sector) -> Iterator[tuple[Key, bool, bool]]:
        """(key, transposed, mirrored) for these matrices and all that hold the same numbers."""
        exchanged = self._exchanged
        for transposed in (False, True):
            if transposed:
                operator, sector = operator.adjoint, operator.target(sector)
                exchanged = self.bra is not self.ket and not exchanged
            yield (operator, sector, exchanged), transposed, False
            singlets = self.ket.multiplets and not excess_of(sector) and not excess_of(operator.shift)
            if singlets or (self.bra.mirrored and self.ket.mirrored):
                yield (operator.mirror, sector[::-1], exchanged), transposed, True

    def _fill(self, view: Blocks, operator: Operator, sector: Sector) -> None:
        key, transposed, mirrored = next(own for own in self._images(operator, sector) if own[0] in self._computed)
        if not transposed and not mirrored:
            view.data[:] = self._computed[key].data
            if view.data.dtype == np.float64:
                self._computed[key] = view  # one copy is enough
            return None
        labels = key[0].mirror.mirror_labels if mirrored else np.arange(operator.size)
        signs = (self.bra.parity(operator.target(sector)), self.ket.parity(sector)) if mirrored else (None, None)
        labels = labels[operator.adjoint_labels] if transposed else labels
        return view.place(self._computed[key], (0, 0), labels, transposed, signs)
