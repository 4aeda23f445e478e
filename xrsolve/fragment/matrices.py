"""The matrices of all families of operators between two spaces of one fragment, each computed once.

Matrices that follow from others by transposing, or by exchanging alpha and beta, are copied and not computed. When a
space is extended or rotated, its matrices are carried along.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.fragment.tables import Coupling, Table, TableLayout
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map

# What a block of matrices is cached under: the family, the kets' sector, and whether bras and kets have changed places.
Key = tuple[Operator, Sector, bool]

# Floating-point operations that take as long as copying one element to fresh memory. It decides when threads are used.
COPYING = 60

# Floating-point operations. Cheaper matrices are computed anew faster than their new rows and columns are patched in.
WORTH_REUSING = 3e7


class Summand(NamedTuple):
    """A family of operators, with a `coupling` to fold into its labels, or None to leave them as they are.

    If there are `excesses`, the coupling holds only for kets with one of these excesses of alpha over beta electrons.
    """

    operator: Operator
    coupling: Coupling | None = None
    excesses: tuple[int, ...] | None = None


Sum = tuple[Summand, ...]  # all with the same shift, and the same labels after folding


class Matrices:
    """The matrices <bra_i| operator_label |ket_j> between two spaces, computed on demand in the precision `dtype`.

    `frame` is the layout of their tables.
    """

    def __init__(self, bra: Space, ket: Space, dtype: type = np.float64) -> None:
        self.bra = bra
        self.ket = ket
        self.dtype = dtype
        self.frame = TableLayout(len(ket.orbitals), bra.irreps, ket.irreps)
        self._exchanged = False  # whether this is the transpose of the object with which `_computed` began
        self._computed: dict[Key, Blocks] = {}
        self._required: set[Operator] = set()  # the families that `_computed` covers in all sectors
        self._corners: dict[Key, Blocks] = {}  # the matrices among the old states of an extended space
        self._tables: dict[tuple[Sum, type], Table] = {}

    def table(self, operator: Operator, dtype: type = np.float64) -> Table:
        """The matrices of a family in all sectors."""
        key = (Summand(operator),), dtype
        if key not in self._tables:
            table = self.frame.zeros(operator.shift, self.frame.sectors(operator), operator.irreps, dtype)
            self.require([operator])
            views = self.frame.views(table, operator, operator.irreps)
            sectors = sorted(views, key=lambda sector: -len(views[sector].data))  # the largest first, for the threads
            parallel_map(lambda sector: self._fill(views[sector], operator, sector), sectors, COPYING * len(table.data))
            self._tables[key] = table
        return self._tables[key]

    def dense(self, operator: Operator) -> dict[Sector, Array]:
        """The matrices of a family as full arrays [i, label, j], by the kets' sector."""
        views = self.frame.views(self.table(operator), operator, operator.irreps)
        return {sector: blocks.dense for sector, blocks in views.items()}

    def summed(self, parts: Sum, dtype: type = np.float64) -> Table:
        """The table of a sum of families, with the coupling of each folded in."""
        if (parts, dtype) not in self._tables:
            first = parts[0]
            if len(parts) == 1 and first.coupling is None:
                return self.table(first.operator, dtype)
            sectors_by_part = [self.frame.sectors(part.operator, part.excesses) for part in parts]
            labels = first.operator.irreps if first.coupling is None else first.coupling.irreps
            total = self.frame.zeros(first.operator.shift, sorted(set().union(*sectors_by_part)), labels, dtype)
            for (operator, coupling, _), sectors in zip(parts, sectors_by_part):
                if coupling is None:
                    total.data[:] += self.table(operator, dtype).data
                elif sectors:
                    coupling.fold(self.table(operator, dtype), total, self.frame.indices(sectors))
            self._tables[parts, dtype] = total
        return self._tables[parts, dtype]

    def require(self, operators: Sequence[Operator]) -> None:
        """Compute all matrices that these families still lack. Asking for many at once keeps all threads busy."""
        costs: dict[Key, float] = {}
        for operator in dict.fromkeys(operators):
            if operator in self._required:
                continue
            for sector in self.frame.sectors(operator):
                equivalents = [key for key, _, _ in self._equivalents(operator, sector)]
                if not any(key in self._computed or key in costs for key in equivalents):
                    chosen = next((key for key in equivalents if key in self._corners), equivalents[0])
                    counts = self.bra.counts[operator.target(sector)], self.ket.counts[sector]
                    costs[chosen] = operator.flops(sector, *counts)
        keys = sorted(costs, key=lambda key: -costs[key])
        self._computed.update(zip(keys, parallel_map(self._compute, keys, sum(costs.values()))))
        self._required.update(operators)

    def transposed(self) -> Matrices:
        """The matrices with the bra and ket spaces exchanged. The two objects share all that they compute."""
        if self.bra is self.ket:
            return self
        transposed = Matrices(self.ket, self.bra, self.dtype)
        transposed._exchanged = not self._exchanged
        transposed._computed = self._computed
        return transposed

    def rotated(self, rotations: dict[Sector, Array]) -> Matrices:
        """The matrices within `Space.rotated`, by transforming those at hand. Bras and kets must be one space."""
        space = self.ket.rotated(rotations)

        def rotate(key: Key) -> Blocks:
            operator, sector, _ = key
            left, right = rotations[space.stored_as(operator.target(sector))], rotations[space.stored_as(sector)]
            return self._computed[key].rotated(left, right)

        def survives(key: Key) -> bool:
            operator, sector, _ = key
            return sector in space.counts and operator.target(sector) in space.counts

        keys = sorted(filter(survives, self._computed), key=lambda key: -len(self._computed[key].data))
        flops = sum(2.0 * len(self._computed[key].data) * space.counts[key[1]] for key in keys)
        rotated = Matrices(space, space)
        rotated._computed.update(zip(keys, parallel_map(rotate, keys, flops)))
        return rotated

    def extended(self, space: Space, dtype: type = np.float64) -> Matrices:
        """The matrices within a larger `space`, each sector of which begins with this one's states.

        The known matrices become the upper left *corners* of the new ones, so only new rows and columns are computed,
        in the precision `dtype`. Bras and kets must be one space.
        """
        if space is self.ket:
            return self
        extended = Matrices(space, space, dtype)
        extended._corners = dict(self._computed)
        return extended

    def _compute(self, key: Key) -> Blocks:
        """The matrices of one family and sector, around the corner of the old states if that is known."""
        operator, sector, _ = key
        target = operator.target(sector)
        corner = self._corners.pop(key, None)
        counts = self.bra.counts[target], self.ket.counts[sector]
        if corner is not None and (len(corner.axes[0]), len(corner.axes[2])) == counts:
            return corner
        bra, ket = self.bra.states(target, self.dtype), self.ket.states(sector, self.dtype)
        if corner is None:
            return operator.matrices(bra, ket)
        blocks = _around_corner(operator, bra, ket, len(corner.axes[0]), len(corner.axes[2]))
        blocks.place(corner)  # also where it was computed again, which may have been in single precision
        return blocks

    def _equivalents(self, operator: Operator, sector: Sector) -> Iterator[tuple[Key, bool, bool]]:
        """The cache keys from which the matrices of `operator` on kets of `sector` can be had, their own key first.

        Each comes as (key, transposed, mirrored). The flags say whether the matrices under that key must be transposed,
        by <i| A |j> = <j| A^T |i>, and whether alpha and beta must be exchanged in them.
        """
        exchanged = self._exchanged
        for transposed in (False, True):
            if transposed:
                operator, sector = operator.adjoint, operator.target(sector)
                exchanged = self.bra is not self.ket and not exchanged
            yield (operator, sector, exchanged), transposed, False
            between_singlets = self.ket.multiplets and not excess_of(sector) and not excess_of(operator.shift)
            if between_singlets or (self.bra.mirrored and self.ket.mirrored):
                yield (operator.mirror, sector[::-1], exchanged), transposed, True

    def _fill(self, view: Blocks, operator: Operator, sector: Sector) -> None:
        """Fill one sector of a table from whichever equivalent matrices have been computed."""
        equivalents = self._equivalents(operator, sector)
        key, transposed, mirrored = next(entry for entry in equivalents if entry[0] in self._computed)
        if not transposed and not mirrored:
            view.data[:] = self._computed[key].data
            if view.data.dtype == np.float64:
                self._computed[key] = view  # one copy is enough
            return
        labels = key[0].mirror.mirror_labels if mirrored else np.arange(operator.size)
        if transposed:
            labels = labels[operator.adjoint_labels]
        signs = (self.bra.parity(operator.target(sector)), self.ket.parity(sector)) if mirrored else (None, None)
        view.place(self._computed[key], (0, 0), labels, transposed, signs)


def _around_corner(operator: Operator, bra: States, ket: States, old_bras: int, old_kets: int) -> Blocks:
    """The matrices <bra_i| operator_label |ket_j>, but for the corner i < `old_bras`, j < `old_kets`.

    The caller has that corner and fills it in. It is left at zero, unless computing everything at once is faster.
    """
    self_adjoint = operator.adjoint == operator  # then the new rows are the transpose of the new columns
    borders = [(len(bra), len(ket) - old_kets), (0 if self_adjoint else len(bra) - old_bras, old_kets)]
    border_flops = sum(operator.flops(ket.sector, *shape) for shape in borders if all(shape))
    if operator.flops(ket.sector, len(bra), len(ket)) < max(WORTH_REUSING, border_flops):
        return operator.matrices(bra, ket)
    blocks = Blocks.zeros((bra.irreps, operator.irreps, ket.irreps))
    if old_kets < len(ket):
        new_columns = operator.matrices(bra, ket[old_kets:])
        blocks.place(new_columns, (0, old_kets))
    if old_bras < len(bra) and self_adjoint:
        blocks.place(new_columns, (old_bras, 0), operator.adjoint_labels, transposed=True)
    elif old_bras < len(bra):
        blocks.place(operator.matrices(bra[old_bras:], ket[:old_kets]), (old_bras, 0))
    return blocks
