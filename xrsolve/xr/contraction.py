"""Terms and operator matrices, laid out for the kernel: H times a vector, and the environment of one fragment."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np

from xrsolve.fragment.matrices import Matrices, Table, table_layout
from xrsolve.fragment.operators import Operator, Sector
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_map, thread_count
from xrsolve.xr.kernels import APPLY, APPLY_TRANSPOSED, OPEN_GATHER, OPEN_SPREAD, contract_product, fold_coupling
from xrsolve.xr.products import ProductBasis
from xrsolve.xr.terms import Term

Environment = dict[Operator, dict[Sector, Array]]  # weights[bra, label, ket] by operator and ket sector

_UNUSED = Table(np.zeros(1), np.zeros(1, np.int64), np.zeros(1, np.int64))


@dataclass
class _Chain:
    """Terms that differ only in their gathering operator. `factors` are (fragment, operator) in slot order."""

    factors: list[tuple[int, Operator]]
    couplings: list[tuple[Operator, Array | None]]  # each gathering operator and its [spread labels, own label]
    order: Array
    shifts: Array
    labels: Array
    tables: list[Table]

    def run(self, mode: int, tables: list[Table], bra: tuple, ket: tuple, wanted: Array) -> None:
        data, starts, _ = zip(*([_UNUSED] * (4 - len(tables)) + tables))
        (bra_basis, bra_vector), (ket_basis, ket_vector) = bra, ket
        contract_product(mode, self.order, self.shifts, self.labels, data, starts, ket_basis.radix,
                         bra_basis.tables, bra_vector, wanted, ket_basis.tables, ket_vector)  # fmt: skip


class Contraction:
    """A sum of terms between the bra and ket spaces of `matrices`, with or without one fragment left open.

    Where a fragment's bra space is not its ket space, the two must be orthogonal.
    """

    def __init__(self, terms: Sequence[Term], matrices: Sequence[Matrices], open_fragment: int | None = None) -> None:
        self._matrices, self._open = matrices, open_fragment
        touched = {m for m, own in enumerate(matrices) if own.bra is not own.ket or m == open_fragment}
        terms = [term for term in terms if touched <= set(term.fragments)]
        for m, own in enumerate(matrices):
            if m != open_fragment:
                own.require(term.operators[term.fragments.index(m)] for term in terms if m in term.fragments)
        chains: dict[tuple, _Chain] = {}
        for term in terms:
            self._add(term, chains)
        self._chains = sorted(chains.values(), key=lambda chain: -chain.labels[3])
        flops = sum(self._resolve(chain) for chain in self._chains)
        parallel_map(self._fold, self._chains, flops)

    def apply(self, basis: ProductBasis, vector: Array, wanted: Array, transposed: bool) -> Array:
        """The rows of H in the blocks numbered `wanted`, or their transpose, times `vector`."""
        flops = self._flops(basis)
        parts = thread_count(flops)

        def run(part: int) -> Array:
            result = np.zeros(basis.size)
            for chain in self._chains[part::parts]:
                if transposed:
                    chain.run(APPLY_TRANSPOSED, chain.tables, (basis, vector), (basis, result), wanted)
                else:
                    chain.run(APPLY, chain.tables, (basis, result), (basis, vector), wanted)
            return result

        results = parallel_map(run, range(parts), flops)
        return sum(results[1:], results[0])

    def environment(self, bra_basis: ProductBasis, bra: Array, ket_basis: ProductBasis, ket: Array) -> Environment:
        """W with <bra| H |ket> = sum W[i, label, j] <i| operator_label |j>, over the terms on the open fragment.

        Only the bra sectors that the open fragment's space stores are filled in.
        """
        assert self._open is not None
        m, space = self._open, self._matrices[self._open].ket
        bras = {sector: count for sector, count in bra_basis.counts[m].items() if space.stored_as(sector) == sector}
        wanted = np.flatnonzero([block[m] in bras for block in bra_basis.shapes])
        groups: dict[Operator, list[_Chain]] = {}
        for chain in self._chains:
            groups.setdefault(dict(chain.factors)[m], []).append(chain)

        def run(operator: Operator) -> dict[Sector, Array]:
            total, views = table_layout(space.orbitals, operator, operator.size, bras, space.counts)
            for chain in groups[operator] if views else []:
                tables = [total if fragment == m else own for (fragment, _), own in zip(chain.factors, chain.tables)]
                mode = OPEN_GATHER if chain.factors[-1][0] == m else OPEN_SPREAD
                coupling = chain.couplings[0][1] if mode == OPEN_GATHER else None
                if coupling is not None:
                    tables[-1] = table_layout(space.orbitals, operator, len(coupling), bras, space.counts)[0]
                chain.run(mode, tables, (bra_basis, bra), (ket_basis, ket), wanted)
                if coupling is not None:
                    fold_coupling(np.ascontiguousarray(coupling.T), *tables[-1], total.data)
            return views

        return dict(zip(groups, parallel_map(run, list(groups), self._flops(bra_basis) / 2)))

    def _flops(self, basis: ProductBasis) -> float:
        typical = max(max(counts.values(), default=0) for counts in basis.counts) / 2
        return 4.0 * basis.size * typical * sum(int(chain.labels[3]) for chain in self._chains)

    def _add(self, term: Term, chains: dict[tuple, _Chain]) -> None:
        """Choose the slots. The widest operator gathers, so that the fewest labels are spread."""
        places = sorted(range(len(term.fragments)), key=lambda k: (term.operators[k].degree, term.fragments[k]))
        if self._open is not None and len(places) > 1:
            own = term.fragments.index(self._open)
            if len(places) != 3 or places[-1] != own:
                places.remove(own)
                places.insert(len(places) - 1, own)
        factors = [(term.fragments[k], term.operators[k]) for k in places]
        fragment, gather = factors[-1]
        key = (*factors[:-1], fragment, gather if fragment == self._open else gather.shift)
        if key not in chains:
            others = [m for m in range(len(self._matrices)) if m not in term.fragments]
            shifts = np.array([(0, 0, own.ket.orbitals + 1) for own in self._matrices])
            for m, operator in factors:
                shifts[m, :2] = operator.shift
            sizes = [operator.size for _, operator in factors[:-1]]
            labels = np.array([0] * (4 - len(factors)) + sizes + [prod(sizes)])
            chains[key] = _Chain(factors, [], np.array(others + [m for m, _ in factors]), shifts, labels, [])
        coupling = term.coupling
        if coupling is not None:
            coupling = np.ascontiguousarray(coupling.transpose(places)).reshape(-1, gather.size)
        chains[key].couplings.append((gather, coupling))

    def _resolve(self, chain: _Chain) -> float:
        """Fetch the chain's tables, and return the cost of folding the couplings in."""
        chain.tables = [_UNUSED if m == self._open else self._matrices[m].table(op) for m, op in chain.factors]
        fragment = chain.factors[-1][0]
        if fragment == self._open:
            return 0.0
        return sum(2.0 * self._matrices[fragment].table(op).data.size * chain.labels[3] for op, _ in chain.couplings)

    def _fold(self, chain: _Chain) -> None:
        fragment, first = chain.factors[-1]
        if fragment == self._open or (len(chain.couplings) == 1 and chain.couplings[0][1] is None):
            return
        model, labels = chain.tables[-1], int(chain.labels[3])
        data = np.zeros(model.data.size // first.size * labels)
        for operator, coupling in chain.couplings:
            table = self._matrices[fragment].table(operator)
            if coupling is None:
                data += table.data
            else:
                fold_coupling(coupling, *table, data)
        chain.tables[-1] = Table(data, model.start // first.size * labels, model.rows)
