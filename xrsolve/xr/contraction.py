"""A sum of terms over all products: H times vectors, and the environment of one fragment.

Both come from <bra| H |ket>, which is linear in the bra and in each fragment's operator matrices. Its derivative by the
bra is H times the ket, and its derivative by one fragment's matrices is that fragment's environment. This module sorts
the terms into `chains`, fetches their matrices as tables, and hands both to `kernels`.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from xrsolve.fragment.blocks import Blocks
from xrsolve.fragment.determinants import Sector, excess_of, product_irreps
from xrsolve.fragment.matrices import Matrices, Summand
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.tables import Table, TableLayout, restack, sector_index
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, thread_count
from xrsolve.xr.chains import Chain, chains_of
from xrsolve.xr.coupled import coupled_chains
from xrsolve.xr.kernels import APPLY, APPLY_TRANSPOSED, OPEN_GATHER, OPEN_SPREAD, PackedChain, Side, contract_chain
from xrsolve.xr.product_list import BySector
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Term

Environment = dict[Operator, dict[Sector, Blocks]]  # W[bra, label, ket] by operator and ket sector

_ONE_SYMMETRIC_VECTOR = np.zeros((1, 2), np.int64)  # as the `parts` of `contract_chain`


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
        self._chains, self._packed = self._chains_of(terms, total, halved)
        self._tables = self._fetch_tables()

    def apply(self, basis: ProductBasis, rows: Array, present: Array, transposed: bool) -> Array:
        """H, or its transpose, times each of the rows over `basis`. present[row, irrep] says which irreps a row has."""
        irreps, slots = self._state_irreps, self._all_slots
        flops = len(rows) * self._flops(basis)
        threads = thread_count(flops)
        mode = APPLY_TRANSPOSED if transposed else APPLY
        parts = np.ascontiguousarray(np.argwhere(present) * (basis.size, 1))
        source: Side = rows.astype(self._dtype, copy=False).ravel(), basis.tables, *irreps

        def run(thread: int) -> Array:
            image: Array = np.zeros(rows.size, self._dtype)
            target = image, basis.tables, *irreps
            bra, ket = (source, target) if transposed else (target, source)
            loads = np.zeros(threads)
            for chain, (data, starts) in zip(self._packed, slots):
                contract_chain(mode, chain, data, starts, basis.radix, bra, ket, parts, loads, thread)
            return image

        images = parallel_map(run, range(threads), flops)
        return sum(images[1:], images[0].astype(np.float64, copy=False)).reshape(rows.shape)

    def environment(
        self, bra: tuple[ProductBasis, Array], irreps: BySector, kets: tuple[ProductBasis, Array], totals: Array
    ) -> Environment:
        """The derivatives W of <bra| H |ket_r> by the open fragment's matrices, as [operator][ket sector], in hartree.

            <bra| the terms on the open fragment |ket_r> = sum W[(r, i), label, j] <i| operator_label |j>

        `bra` is a basis and a vector. `kets` is a basis and rows over it, of which row r has the irrep totals[r]. The
        open fragment's bra states i are known only by their irreps[sector], which make the bra totally symmetric. For
        ket r they are multiplied by its irrep, as `stacked_irreps` does. Only the sectors of i that the fragment's
        space stores are filled in.

        The kets are joined into one vector, whose open fragment has the states (r, j). So the bra meets the other
        fragments' matrices only once.
        """
        m = self._open
        assert m is not None
        space, orbitals = self._matrices[m].ket, self._orbitals[m]
        stored = {sector: irreps[sector] for sector in irreps if space.stored_as(sector) == sector}
        joined, joined_irreps = _joined_kets(*kets, m), stacked_irreps(space.irreps, totals)
        bra_irreps = [of_fragment.bra.irreps for of_fragment in self._matrices]
        ket_irreps = [of_fragment.ket.irreps for of_fragment in self._matrices]
        if self._transposed:  # the kernel evaluates <ket| H |bra>
            bra_irreps[m], ket_irreps[m] = joined_irreps, irreps
            sides = self._side(*joined, bra_irreps), self._side(*bra, ket_irreps)
            layout = TableLayout(orbitals, joined_irreps, stored)
            restacked = TableLayout(orbitals, space.irreps, stacked_irreps(stored, totals))
        else:
            bra_irreps[m], ket_irreps[m] = irreps, joined_irreps
            sides = self._side(*bra, bra_irreps), self._side(*joined, ket_irreps)
            layout = TableLayout(orbitals, stored, joined_irreps)
            restacked = TableLayout(orbitals, stacked_irreps(stored, totals), space.irreps)
        chains_with: dict[Operator, list[int]] = {}
        for number, chain in enumerate(self._chains):
            chains_with.setdefault(dict(chain.factors)[m], []).append(number)
        basis, _ = bra

        def weights_of(operator: Operator) -> dict[Sector, Blocks]:
            derivative = self._open_table(operator, chains_with[operator], layout, sides, basis.radix)
            table = restacked.zeros(operator.shift, layout.sectors(operator), operator.irreps)
            restack(not self._transposed, derivative, table, operator.irreps, totals)
            weights = restacked.views(table, operator, operator.irreps)
            return _adjoint_weights(operator, weights) if self._transposed else weights

        operators = sorted(chains_with, key=lambda operator: -operator.size)
        weights = parallel_map(weights_of, operators, len(totals) * self._flops(basis) / 2)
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
            contract_chain(
                mode, self._packed[number], data, starts, radix, *sides, _ONE_SYMMETRIC_VECTOR, np.zeros(1), 0
            )
            if coupling is not None:
                coupling.fold(tables[-1], derivative, layout.indices(sectors), transposed=True)
        return derivative

    def _chains_of(self, terms: Sequence[Term], total: Sector, halved: bool) -> tuple[list[Chain], list[PackedChain]]:
        """The chains of the terms that do not vanish, as they are and packed for the kernel.

        They are rewritten for coupled states if the spaces hold multiplets. Only the states' spins matter, so one
        solve's many models mostly have the same chains, and those are kept with the terms.
        """
        matrices = self._matrices
        required = {m for m in range(len(matrices)) if matrices[m].bra is not matrices[m].ket or m == self._open}
        terms = [term for term in terms if required <= set(term.fragments)]
        if not terms:
            return [], []
        spins = []
        if matrices[0].ket.multiplets:
            spins = [frozenset(map(excess_of, of_fragment.ket.counts)) for of_fragment in matrices]
            if self._transposed and self._open is not None:  # its kets are new states, with up to one more unit of S
                spins[self._open] = frozenset(range(max(spins[self._open]) + 3))
        known, key = terms[0].chained, (tuple(terms[1:]), self._open, tuple(spins), total, halved)
        if key not in known:
            chains = chains_of(terms, self._open)
            if spins:
                chains = list(coupled_chains(chains, spins, total))
            chains = [chain for chain in chains if not halved or chain.share]
            known[key] = chains, [chain.packed(self._orbitals, chain.share if halved else 1.0) for chain in chains]
        return known[key]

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

    def _side(self, basis: ProductBasis, vector: Array, irreps: Sequence[BySector]) -> Side:
        """A vector for the kernel, over states with irreps[fragment][sector]."""
        return vector.astype(self._dtype, copy=False), basis.tables, *self._packed_irreps(irreps)

    def _packed_irreps(self, by_fragment: Sequence[BySector]) -> tuple[Array, Array]:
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
        """A rough cost of one pass over the chains with one vector, which only decides whether to use threads."""
        typical_states = max(max(counts.values(), default=0) for counts in basis.counts) / 2
        return 4.0 * basis.size * typical_states * self._labels

    @cached_property
    def _labels(self) -> float:
        """The labels of all chains, each reduced by about the share of its products that symmetry forbids."""
        totals = [chain.label_totals.tolist() for chain in self._packed]
        return sum(max(by_irrep) ** 2 / sum(by_irrep) for by_irrep in totals)

    @cached_property
    def _state_irreps(self) -> tuple[Array, Array]:
        """The `_packed_irreps` of the kets' states."""
        return self._packed_irreps([of_fragment.ket.irreps for of_fragment in self._matrices])

    @cached_property
    def _all_slots(self) -> list[tuple[tuple[Array, ...], tuple[Array, ...]]]:
        """The `_slots` of each chain."""
        return [self._slots(tables) for tables in self._tables]

    def _slots(self, tables: list[Table]) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        """The data and the starts of a chain's tables, filled up at the front to the kernel's four slots."""
        data, starts, _ = zip(*([self._no_table] * (4 - len(tables)) + tables))
        return data, starts


def stacked_irreps(irreps: BySector, totals: Array) -> BySector:
    """The irreps of the compound states (vector r, state i) by sector: totals[r] times irreps[sector][i]."""
    return {sector: product_irreps(totals, of_states) for sector, of_states in irreps.items()}


def _joined_kets(basis: ProductBasis, rows: Array, fragment: int) -> tuple[ProductBasis, Array]:
    """Several vectors as one, over a basis in which a fragment has the compound states (row, state)."""
    if len(rows) == 1:
        return basis, rows[0]
    joined = basis.with_counts({fragment: {sector: len(rows) * n for sector, n in basis.counts[fragment].items()}})
    vector = np.empty(joined.size)
    for block, shape in basis.shapes.items():
        tensors = rows[:, basis.spans[block]].reshape(len(rows), *shape)
        vector[joined.spans[block]] = np.moveaxis(tensors, 0, fragment).ravel()
    return joined, vector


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
