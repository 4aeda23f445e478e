"""Terms and operator matrices, laid out for the kernel: H times a vector, and the environment of one fragment."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.matrices import Matrices, Summand
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.tables import Table, TableLayout, sector_index
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, thread_count
from xrsolve.xr.chains import chains_of
from xrsolve.xr.coupled import coupled_chains
from xrsolve.xr.kernels import APPLY, APPLY_TRANSPOSED, OPEN_GATHER, OPEN_SPREAD, contract_product
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Term

Environment = dict[Operator, dict[Sector, Blocks]]  # weights[bra, label, ket] by operator and ket sector


class Contraction:
    """A sum of terms between the bra and ket spaces of `matrices`, with or without one fragment left open.

    `total` are the system's electrons. Where a fragment's bra space is not its ket space, the two must be orthogonal.
    If `halved`, the sum is spin-free and this is the half of it that its mirror image completes. If `transposed`,
    `environment` is that of H^T.
    Tables and products have the precision `dtype`; what goes in and comes out is double.
    """

    def __init__(
        self,
        terms: Sequence[Term],
        matrices: Sequence[Matrices],
        total: Sector,
        open_fragment: int | None = None,
        halved: bool = False,
        transposed: bool = False,
        dtype: type = np.float64,
    ) -> None:
        self._dtype, self._unused = dtype, Table(np.zeros(1, dtype), np.zeros((1, 1), np.int64), np.zeros(1))
        self._matrices = matrices = [own.transposed() for own in matrices] if transposed else matrices
        self._open, self._transposed, self._orbitals = open_fragment, transposed, [m.frame.orbitals for m in matrices]
        touched = {m for m, own in enumerate(matrices) if own.bra is not own.ket or m == open_fragment}
        chains = chains_of([term for term in terms if touched <= set(term.fragments)], open_fragment)
        if matrices[0].ket.multiplets:
            spins = [set(map(excess_of, own.ket.counts)) for own in matrices]
            if transposed and open_fragment is not None:  # its kets are then the new states
                spins[open_fragment] = set(range(max(spins[open_fragment]) + 3))
            chains = list(coupled_chains(chains, spins, total))
        self._chains = [chain for chain in chains if not halved or chain.share]
        self._products = [chain.product(self._orbitals, chain.share if halved else 1.0) for chain in self._chains]
        self._tables = self._fetched()

    def apply(self, basis: ProductBasis, vector: Array, totals: Array, transposed: bool) -> Array:
        """H or its transpose times `vector`, all of which is in the irreps `totals`."""
        irreps = self._irreps([own.ket.irreps for own in self._matrices])
        flops = self._flops(basis)
        threads, vector = thread_count(flops), vector.astype(self._dtype, copy=False)

        def run(thread: int) -> Array:
            result, loads = np.zeros_like(vector), np.zeros(threads)
            sides = [(own, basis.tables, *irreps) for own in ((vector, result) if transposed else (result, vector))]
            for product, tables in zip(self._products, self._tables):
                mode = APPLY_TRANSPOSED if transposed else APPLY
                contract_product(mode, product, *self._slots(tables), basis.radix, *sides, totals, loads, thread)
            return result

        results = parallel_map(run, range(threads), flops)
        return sum(results[1:], results[0].astype(np.float64, copy=False))

    def environment(
        self, bra: tuple[ProductBasis, Array], irreps: dict[Sector, Array], ket: tuple[ProductBasis, Array], total: int
    ) -> Environment:
        """W with <bra| H |ket> = sum W[i, label, j] <i| operator_label |j>, over the terms on the open fragment.

        `irreps` are those of the i, and `total` that of the ket. Only the sectors of i that the open fragment's space
        stores are filled in.
        """
        assert self._open is not None
        m, space = self._open, self._matrices[self._open].ket
        own = [{sector: own for sector, own in irreps.items() if space.stored_as(sector) == sector}, space.irreps]
        labels = [[each.bra.irreps for each in self._matrices], [each.ket.irreps for each in self._matrices]]
        labels[self._transposed][m], step = irreps, -1 if self._transposed else 1
        sides: list[tuple[object, ...]] = [
            (v.astype(self._dtype, copy=False), basis.tables, *self._irreps(each))
            for (basis, v), each in zip((bra, ket)[::step], labels)
        ]
        bras, kets = own[::step]
        frame, groups = TableLayout(self._orbitals[m], bras, kets), dict[Operator, list[int]]()
        for number, chain in enumerate(self._chains):
            groups.setdefault(dict(chain.factors)[m], []).append(number)

        def run(operator: Operator) -> dict[Sector, Blocks]:
            sectors = frame.sectors(operator)
            table = frame.zeros(operator.shift, sectors, operator.irreps, self._dtype)
            for number in groups[operator] if len(table.data) else []:
                chain = self._chains[number]
                tables = [table if n == m else each for (n, _), each in zip(chain.factors, self._tables[number])]
                mode = OPEN_GATHER if chain.factors[-1][0] == m else OPEN_SPREAD
                coupling = chain.parts[0].coupling if mode == OPEN_GATHER else None
                if coupling is not None:
                    tables[-1] = frame.zeros(operator.shift, sectors, coupling.irreps, self._dtype)
                arguments = *self._slots(tables), bra[0].radix, *sides, np.array([total]), np.zeros(1), 0
                contract_product(mode, self._products[number], *arguments)
                if coupling is not None:
                    coupling.fold(tables[-1], table, frame.indices(sectors), transposed=True)
            views = frame.views(table.in_double(), operator, operator.irreps)
            return _adjoint_weights(operator, views) if self._transposed else views

        operators = sorted(groups, key=lambda operator: -operator.size)
        found = parallel_map(run, operators, self._flops(bra[0]) / 2)
        return dict(zip([own.adjoint for own in operators] if self._transposed else operators, found))

    def _fetched(self) -> list[list[Table]]:
        """Each chain's tables, with the couplings folded into the gathering one."""
        needed: dict[Matrices, list[Operator]] = {}
        for chain in self._chains:
            for m, operator in chain.factors[:-1] + [(chain.factors[-1][0], own.operator) for own in chain.parts]:
                if m != self._open:
                    needed.setdefault(self._matrices[m], []).append(operator)
        for matrices, operators in needed.items():
            matrices.require(operators)
        return [
            [
                self._unused if m == self._open else self._matrices[m].summed(parts, self._dtype)
                for (m, _), parts in zip(c.factors, [*((Summand(own),) for _, own in c.factors[:-1]), tuple(c.parts)])
            ]
            for c in self._chains
        ]

    def _irreps(self, by_fragment: Sequence[dict[Sector, Array]]) -> tuple[Array, Array]:
        """All in one array, and where they begin by [fragment, sector index]."""
        firsts, end = np.zeros((len(by_fragment), (max(self._orbitals) + 1) ** 2), np.int64), 0
        for m, own in enumerate(by_fragment):
            for sector, irreps in own.items():
                firsts[m, sector_index(self._orbitals[m], sector)], end = end, end + len(irreps)
        return np.concatenate([np.zeros(0, np.int64), *(each for own in by_fragment for each in own.values())]), firsts

    def _flops(self, basis: ProductBasis) -> float:
        typical = max(max(counts.values(), default=0) for counts in basis.counts) / 2
        return 4.0 * basis.size * typical * sum(product[4].max() ** 2 / product[4].sum() for product in self._products)

    def _slots(self, tables: list[Table]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        data, starts, _ = zip(*([self._unused] * (4 - len(tables)) + tables))
        return data, starts


def _adjoint_weights(operator: Operator, weights: dict[Sector, Blocks]) -> dict[Sector, Blocks]:
    adjoint, found = operator.adjoint, {}
    for sector, own in weights.items():
        found[operator.target(sector)] = blocks = Blocks.zeros((own.axes[2], adjoint.irreps, own.axes[0]))
        blocks.place(own, labels=adjoint.adjoint_labels, transposed=True)
    return found
