"""A sum of terms over all products: H times a vector, and the environment of one fragment.

Both come from <bra| H |ket>, which is linear in the bra and in each fragment's operator matrices. Its derivative by the
bra is H times the ket, and its derivative by one fragment's matrices is that fragment's environment. This module sorts
the terms into `chains`, fetches their matrices as tables, and hands both to `kernels`.
"""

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
from xrsolve.xr.chains import Chain, chains_of
from xrsolve.xr.coupled import coupled_chains
from xrsolve.xr.kernels import APPLY, APPLY_TRANSPOSED, OPEN_GATHER, OPEN_SPREAD, Side, contract_chain
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Term

Environment = dict[Operator, dict[Sector, Blocks]]  # W[bra, label, ket] by operator and ket sector


class Contraction:
    """A sum of terms between products of the bra states and of the ket states of matrices[fragment].

    Where a fragment's bra space is not its ket space, the two must be orthogonal. Terms that leave such a fragment
    alone then vanish.

    total          The system's alpha and beta electrons.
    open_fragment  The fragment whose matrices are left out, to give its `environment`; or None for `apply`.
    halved         Take only K of a spin-free sum K + X K X, where X exchanges alpha and beta (see `Chain.share`).
    transposed     Make `environment` that of H^T.
    dtype          The precision of the tables and the arithmetic. What goes in and comes out is double.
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
        self._matrices = [of_fragment.transposed() for of_fragment in matrices] if transposed else matrices
        self._orbitals = [of_fragment.frame.orbitals for of_fragment in matrices]
        self._open = open_fragment
        self._transposed = transposed
        self._dtype = dtype
        self._no_table = Table(np.zeros(1, dtype), np.zeros((1, 1), np.int64), np.zeros(1))
        self._chains = [chain for chain in self._chains_of(terms, total) if not halved or chain.share]
        self._packed = [chain.packed(self._orbitals, chain.share if halved else 1.0) for chain in self._chains]
        self._tables = self._fetch_tables()

    def apply(self, basis: ProductBasis, vector: Array, totals: Array, transposed: bool) -> Array:
        """H, or its transpose, times a vector over `basis` whose products all have one of the irreps `totals`."""
        irreps = self._packed_irreps([of_fragment.ket.irreps for of_fragment in self._matrices])
        flops = self._flops(basis)
        threads = thread_count(flops)
        mode = APPLY_TRANSPOSED if transposed else APPLY
        source: Side = vector.astype(self._dtype, copy=False), basis.tables, *irreps

        def run(thread: int) -> Array:
            image: Array = np.zeros(len(vector), self._dtype)
            target = image, basis.tables, *irreps
            bra, ket = (source, target) if transposed else (target, source)
            loads = np.zeros(threads)
            for chain, tables in zip(self._packed, self._tables):
                contract_chain(mode, chain, *self._slots(tables), basis.radix, bra, ket, totals, loads, thread)
            return image

        images = parallel_map(run, range(threads), flops)
        return sum(images[1:], images[0].astype(np.float64, copy=False))

    def environment(
        self, bra: tuple[ProductBasis, Array], irreps: dict[Sector, Array], ket: tuple[ProductBasis, Array], total: int
    ) -> Environment:
        """The derivative W of <bra| H |ket> by the open fragment's matrices, as [operator][ket sector], in hartree.

            <bra| the terms on the open fragment |ket> = sum W[i, label, j] <i| operator_label |j>

        `bra` and `ket` are each a basis and a vector, and the ket has the irrep `total`. The open fragment's bra states
        i are known only by their irreps[sector]. Only the sectors of i that its space stores are filled in.
        """
        m = self._open
        assert m is not None
        space = self._matrices[m].ket
        stored = {sector: irreps[sector] for sector in irreps if space.stored_as(sector) == sector}
        bra_irreps = [of_fragment.bra.irreps for of_fragment in self._matrices]
        ket_irreps = [of_fragment.ket.irreps for of_fragment in self._matrices]
        if self._transposed:  # the kernel evaluates <ket| H |bra>
            ket_irreps[m] = irreps
            sides = self._side(*ket, bra_irreps), self._side(*bra, ket_irreps)
            layout = TableLayout(self._orbitals[m], space.irreps, stored)
        else:
            bra_irreps[m] = irreps
            sides = self._side(*bra, bra_irreps), self._side(*ket, ket_irreps)
            layout = TableLayout(self._orbitals[m], stored, space.irreps)
        chains_with: dict[Operator, list[int]] = {}
        for number, chain in enumerate(self._chains):
            chains_with.setdefault(dict(chain.factors)[m], []).append(number)
        basis, _ = bra

        def weights_of(operator: Operator) -> dict[Sector, Blocks]:
            table = self._open_table(operator, chains_with[operator], layout, sides, basis.radix, total)
            weights = layout.views(table.in_double(), operator, operator.irreps)
            return _adjoint_weights(operator, weights) if self._transposed else weights

        operators = sorted(chains_with, key=lambda operator: -operator.size)
        weights = parallel_map(weights_of, operators, self._flops(basis) / 2)
        if self._transposed:
            operators = [operator.adjoint for operator in operators]
        return dict(zip(operators, weights))

    def _open_table(
        self,
        operator: Operator,
        numbers: list[int],
        layout: TableLayout,
        sides: tuple[Side, Side],
        radix: Array,
        total: int,
    ) -> Table:
        """The derivative of the chains with these `numbers` by the table of their operator on the open fragment."""
        sectors = layout.sectors(operator)
        derivative = layout.zeros(operator.shift, sectors, operator.irreps, self._dtype)
        if not len(derivative.data):
            return derivative
        for number in numbers:
            chain = self._chains[number]
            tables = [
                derivative if m == self._open else table for (m, _), table in zip(chain.factors, self._tables[number])
            ]
            gathers = chain.factors[-1][0] == self._open
            coupling = chain.parts[0].coupling if gathers else None
            if coupling is not None:  # the kernel gives the derivative by the folded table, which is then unfolded
                tables[-1] = layout.zeros(operator.shift, sectors, coupling.irreps, self._dtype)
            mode = OPEN_GATHER if gathers else OPEN_SPREAD
            data, starts = self._slots(tables)
            contract_chain(mode, self._packed[number], data, starts, radix, *sides, np.array([total]), np.zeros(1), 0)
            if coupling is not None:
                coupling.fold(tables[-1], derivative, layout.indices(sectors), transposed=True)
        return derivative

    def _chains_of(self, terms: Sequence[Term], total: Sector) -> list[Chain]:
        """The chains of the terms that do not vanish, rewritten for coupled states if the spaces hold multiplets."""
        matrices = self._matrices
        required = {m for m in range(len(matrices)) if matrices[m].bra is not matrices[m].ket or m == self._open}
        chains = chains_of([term for term in terms if required <= set(term.fragments)], self._open)
        if not matrices[0].ket.multiplets:
            return chains
        spins = [set(map(excess_of, of_fragment.ket.counts)) for of_fragment in matrices]
        if self._transposed and self._open is not None:  # its kets are then new states, with up to one more unit of S
            spins[self._open] = set(range(max(spins[self._open]) + 3))
        return list(coupled_chains(chains, spins, total))

    def _fetch_tables(self) -> list[list[Table]]:
        """The tables [chain][factor], with the couplings folded into the gathering one. The open fragment has none."""
        sums = []  # [chain][factor]: the fragment, and the operators that its table sums
        for chain in self._chains:
            spreading = [(m, (Summand(operator),)) for m, operator in chain.factors[:-1]]
            sums.append([*spreading, (chain.factors[-1][0], tuple(chain.parts))])
        needed: dict[Matrices, list[Operator]] = {}
        for factors in sums:
            for m, parts in factors:
                if m != self._open:
                    needed.setdefault(self._matrices[m], []).extend(part.operator for part in parts)
        for matrices, operators in needed.items():
            matrices.require(operators)  # all at once, so that the threads can share them out
        return [
            [
                self._no_table if m == self._open else self._matrices[m].summed(parts, self._dtype)
                for m, parts in factors
            ]
            for factors in sums
        ]

    def _side(self, basis: ProductBasis, vector: Array, irreps: Sequence[dict[Sector, Array]]) -> Side:
        """A vector for the kernel, over states with irreps[fragment][sector]."""
        return vector.astype(self._dtype, copy=False), basis.tables, *self._packed_irreps(irreps)

    def _packed_irreps(self, by_fragment: Sequence[dict[Sector, Array]]) -> tuple[Array, Array]:
        """The irreps of all fragments' states in one array, and where they begin by [fragment, sector index]."""
        firsts = np.zeros((len(by_fragment), (max(self._orbitals) + 1) ** 2), np.int64)
        pieces = [np.zeros(0, np.int64)]
        end = 0
        for m, by_sector in enumerate(by_fragment):
            for sector, irreps in by_sector.items():
                firsts[m, sector_index(self._orbitals[m], sector)] = end
                pieces.append(irreps)
                end += len(irreps)
        return np.concatenate(pieces), firsts

    def _flops(self, basis: ProductBasis) -> float:
        """A rough cost of one pass over the chains, which only decides whether to use threads."""
        typical_states = max(max(counts.values(), default=0) for counts in basis.counts) / 2
        labels = sum(chain.label_totals.max() ** 2 / chain.label_totals.sum() for chain in self._packed)
        return 4.0 * basis.size * typical_states * labels

    def _slots(self, tables: list[Table]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The data and the starts of a chain's tables, filled up at the front to the kernel's four slots."""
        data, starts, _ = zip(*([self._no_table] * (4 - len(tables)) + tables))
        return data, starts


def _adjoint_weights(operator: Operator, weights: dict[Sector, Blocks]) -> dict[Sector, Blocks]:
    """The weights W[i, label, j] of an operator as the weights W[j, label, i] of its adjoint."""
    adjoint = operator.adjoint
    transposed = {}
    for sector, blocks in weights.items():
        bras, _, kets = blocks.axes
        turned = Blocks.zeros((kets, adjoint.irreps, bras))
        turned.place(blocks, labels=adjoint.adjoint_labels, transposed=True)
        transposed[operator.target(sector)] = turned
    return transposed
