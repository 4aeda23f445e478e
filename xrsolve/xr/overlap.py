"""The overlap series of a pair of fragments A and B: <S> and <S H> over the products, order by order.

The operator S turns the dual of a determinant into the determinant itself. With sigma = s - 1, the overlap between
orbitals of different fragments,

    S = 1 + sum sigma[p, q] c_p a^q + 1/2 sum sigma[p, q] sigma[r, s] c_p c_r a^s a^q + ...

The term of order n moves n electrons to the other fragment. A singular value decomposition of sigma pairs each orbital
k of A with one of B, which it overlaps by s_k, and with no other. In those orbitals each spin has

    S = sum over orbital sets X, Y of (-1)^|X| s_X s_Y (C_Y C_X^+ on A) (C_X C_Y^+ on B),     of order |X| + |Y|,

where C_X creates electrons in the orbitals X, and s_X is the product of their s_k. One summand is called a move: the
electrons in X leave A, and those in Y arrive there.

S is symmetric and acts on the bra. Each move turns the bra states into new fragment states, between which and the kets
the terms of H are measured as at order 0. So S H is the product in the full fragment spaces, and no density with more
indices is needed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import product
from math import comb, prod

import numpy as np
import scipy.linalg

from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import links_by_label, occupations, string_transformation
from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.numerics.parallel import parallel_map
from xrsolve.xr.products import Block, ProductBasis
from xrsolve.xr.terms import Hamiltonian

NEGLIGIBLE = 1e-13  # a move whose s_X s_Y is smaller would add little more than rounding, and is dropped
BATCH_ELEMENTS = 2**21  # in the largest array of a batch of moves: more take memory on each thread, fewer take calls


@dataclass(frozen=True)
class _SpinMoves:
    """The moves of one spin that take `leaving` electrons from A to B, and `arriving` electrons from B to A.

    weights[move] is (-1)^|X| s_X s_Y, times the sign from B's operators passing A's electrons. labels[fragment][move]
    is the label of the move's operator on that fragment, as `strings.py` numbers them.
    """

    leaving: int
    arriving: int
    weights: Array
    labels: tuple[Array, Array]

    def rank(self, fragment: int) -> tuple[int, int]:
        """The numbers of creators and of annihilators on a fragment."""
        return (self.leaving, self.arriving) if fragment else (self.arriving, self.leaving)


@dataclass(frozen=True)
class _Moves:
    """All pairs of an alpha move and a beta move of given sizes, on one `bra` block.

    A pair has the number (its alpha move) * (the count of beta moves) + (its beta move).
    """

    bra: Block
    by_spin: tuple[_SpinMoves, _SpinMoves]

    @property
    def count(self) -> int:
        return prod(len(moves.weights) for moves in self.by_spin)

    @property
    def order(self) -> int:
        return sum(moves.leaving + moves.arriving for moves in self.by_spin)

    @property
    def target(self) -> Block:
        """The block to which these moves take the bra."""
        (alpha_a, beta_a), (alpha_b, beta_b) = self.bra
        alpha_gain, beta_gain = (moves.arriving - moves.leaving for moves in self.by_spin)
        return (alpha_a + alpha_gain, beta_a + beta_gain), (alpha_b - alpha_gain, beta_b - beta_gain)


class OverlapSeries:
    """The overlap series of a pair's Hamiltonian, on one fixed space for each fragment."""

    def __init__(self, hamiltonian: Hamiltonian, spaces: Sequence[Space]) -> None:
        span_a, span_b = hamiltonian.spans
        left, self._singular_values, right = np.linalg.svd(hamiltonian.overlap[span_a, span_b])
        rotation = scipy.linalg.block_diag(left, right.T)
        self._terms = replace(
            hamiltonian,
            one_body=rotation.T @ hamiltonian.one_body @ rotation,
            two_body=transform_axes(hamiltonian.two_body, [rotation] * 4),
        ).terms
        self._orbitals = hamiltonian.orbitals
        self._states = [_in_orbitals(space, orbitals) for space, orbitals in zip(spaces, (left, right.T))]
        self._spin_moves = cache(self._moves_of_one_spin)

    def flops(self, basis: ProductBasis, highest: int) -> float:
        """An estimate of the floating-point operations that `matrices` takes for the orders 0 to `highest`."""
        labels = 2 * max(self._orbitals) ** 2
        total = 0.0
        for moves in self._all_moves(basis, range(highest + 1)):
            shape = basis.shapes[moves.bra]
            coefficients = sum(
                sector_size(n, sector) * count for n, sector, count in zip(self._orbitals, moves.target, shape)
            )
            per_move = prod(shape) * basis.size + coefficients * np.sqrt(basis.size)
            total += 2.0 * moves.count * labels * per_move
        return total

    def matrices(self, basis: ProductBasis, orders: range) -> tuple[Array, Array]:
        """The sums over the `orders` n of <S^(n)> and of <S^(n) H>, as [bra product, ket product]."""
        overlap, hamiltonian = np.zeros((2, basis.size, basis.size))
        batches: dict[Block, list[tuple[_Moves, range]]] = {block: [] for block in basis.shapes}
        for moves in self._all_moves(basis, orders):
            step = self._batch_size(moves, basis)
            for first in range(0, moves.count, step):
                batches[moves.bra].append((moves, range(first, min(first + step, moves.count))))

        def fill_rows(bra: Block) -> None:
            for moves, batch in batches[bra]:
                self._add_batch(moves, batch, basis, overlap[basis.spans[bra]], hamiltonian[basis.spans[bra]])

        by_cost = sorted(batches, key=lambda bra: -prod(basis.shapes[bra]))
        parallel_map(fill_rows, by_cost, self.flops(basis, max(orders, default=0)))
        return overlap, hamiltonian

    def _batch_size(self, moves: _Moves, basis: ProductBasis) -> int:
        """How many moves fit into a batch. Each has a CI vector and a row of transition densities for every bra."""
        most_kets = max(max(by_sector.values()) for by_sector in basis.counts)
        per_bra = max(max(sector_size(n, sector), n * n * most_kets) for n, sector in zip(self._orbitals, moves.target))
        return max(1, BATCH_ELEMENTS // (per_bra * max(basis.shapes[moves.bra])))

    def _all_moves(self, basis: ProductBasis, orders: range) -> Iterator[_Moves]:
        """The moves of these orders on every block of the basis."""

        def of_one_spin(on_a: int, on_b: int) -> Iterator[_SpinMoves]:
            for leaving, arriving in product(range(on_a + 1), range(on_b + 1)):
                if leaving + arriving < orders.stop:
                    spin_moves = self._spin_moves(on_a, on_b, leaving, arriving)
                    if spin_moves is not None:
                        yield spin_moves

        for bra in basis.shapes:
            (alpha_a, beta_a), (alpha_b, beta_b) = bra
            for by_spin in product(of_one_spin(alpha_a, alpha_b), of_one_spin(beta_a, beta_b)):
                moves = _Moves(bra, by_spin)
                if moves.order in orders:
                    yield moves

    def _moves_of_one_spin(self, on_a: int, on_b: int, leaving: int, arriving: int) -> _SpinMoves | None:
        """The moves of these sizes for a bra with `on_a` and `on_b` electrons of one spin, or None if there is none."""
        paired = len(self._singular_values)
        orbitals_a, orbitals_b = self._orbitals
        overfilled = on_a - leaving + arriving > orbitals_a or on_b + leaving - arriving > orbitals_b
        if overfilled or max(leaving, arriving) > paired:
            return None
        # Strings within the first `paired` orbitals have the same address on both fragments.
        s_x, s_y = (np.prod(self._singular_values ** occupations(paired, n), axis=1) for n in (leaving, arriving))
        weights = np.outer(s_x, s_y)
        x, y = np.nonzero(weights > NEGLIGIBLE)
        sign = (-1) ** (leaving + (leaving + arriving) * on_a)  # B's operators pass A's electrons
        labels = y * comb(orbitals_a, leaving) + x, x * comb(orbitals_b, arriving) + y
        return _SpinMoves(leaving, arriving, sign * weights[x, y], labels) if len(x) else None

    def _add_batch(
        self, moves: _Moves, batch: range, basis: ProductBasis, overlap_rows: Array, hamiltonian_rows: Array
    ) -> None:
        """Add the moves numbered `batch` to the rows of <S> and <S H> that belong to their bra block."""
        alpha, beta = moves.by_spin
        target = moves.target
        shape = basis.shapes[moves.bra]
        picks = np.divmod(np.arange(batch.start, batch.stop), len(beta.weights))
        moved = [self._moved_states(moves, fragment, picks) for fragment in (0, 1)]
        moved[0] *= (alpha.weights[picks[0]] * beta.weights[picks[1]])[:, None]
        bras = [
            States.of(n, sector, states.reshape(*states.shape[:2], -1))
            for n, sector, states in zip(self._orbitals, target, moved)
        ]

        @cache
        def measured(fragment: int, operator: Operator | None, sector: Sector) -> Array:
            """An operator, or else 1, between the moved bras and the kets of a sector, as [move, bra, label, ket]."""
            kets = States.of(self._orbitals[fragment], sector, self._states[fragment][sector])
            bra = bras[fragment]
            matrices = bra.overlaps(kets) if operator is None else operator.matrices(bra, kets).data
            return matrices.reshape(len(batch), shape[fragment], -1, len(kets))

        def joined(on_a: Array, on_b: Array) -> Array:
            """The sum over moves and labels of the two fragments' matrices, as [bra product, ket product]."""
            joint = np.tensordot(on_a, on_b, axes=([0, 2], [0, 2]))
            return joint.transpose(0, 2, 1, 3).reshape(prod(shape), -1)

        if target in basis.spans:
            overlap_rows[:, basis.spans[target]] += joined(measured(0, None, target[0]), measured(1, None, target[1]))
        for term in self._terms:
            operators = dict(zip(term.fragments, term.operators))
            ket = tuple(operators[m].adjoint.target(target[m]) if m in operators else target[m] for m in (0, 1))
            if ket in basis.spans:
                on_a, on_b = (measured(m, operators.get(m), ket[m]) for m in (0, 1))
                if term.coupling is not None:
                    on_b = term.coupling @ on_b
                hamiltonian_rows[:, basis.spans[ket]] += term.sign(ket) * joined(on_a, on_b)

    def _moved_states(self, moves: _Moves, fragment: int, picks: tuple[Array, Array]) -> Array:
        """One fragment's bra states after each move, as [alpha string, beta string, move, state].

        picks[spin][move] is the number of a move among those of that spin.
        """
        orbitals = self._orbitals[fragment]
        sector = moves.bra[fragment]
        sources, signs = [], []
        for spin, (spin_moves, picked) in enumerate(zip(moves.by_spin, picks)):
            labels, repeats = np.unique(spin_moves.labels[fragment][picked], return_inverse=True)
            source, sign = _string_sources(orbitals, sector[spin], spin_moves.rank(fragment), labels)
            sources.append(source[:, repeats])
            signs.append(sign[:, repeats])
        moved = np.ascontiguousarray(self._states[fragment][sector][sources[0][:, None], sources[1]])
        moved *= (signs[0][:, None] * signs[1])[..., None]
        return moved


def _string_sources(orbitals: int, electrons: int, rank: tuple[int, int], labels: Array) -> tuple[Array, Array]:
    """The string from which each operator makes each new string, and the sign, both as [new string, label].

    The operators have `rank` (creators, annihilators), and act on strings of so many `electrons`. The sign is 0 where
    an operator cannot make that string.
    """
    links = links_by_label(orbitals, electrons, *rank)
    sources = np.zeros((comb(orbitals, electrons + rank[0] - rank[1]), len(labels)), np.int64)
    signs = np.zeros(sources.shape)
    lengths = links.start[labels + 1] - links.start[labels]
    column = np.repeat(np.arange(len(labels)), lengths)
    link = np.arange(len(column)) + (links.start[labels] - np.cumsum(lengths) + lengths)[column]
    sources[links.target[link], column] = links.source[link]
    signs[links.target[link], column] = links.sign[link]
    return sources, signs


def _in_orbitals(space: Space, rotation: Array) -> dict[Sector, Array]:
    """A space's states over the determinants of the orbitals rotation[old, new], as [sector][alpha, beta, state]."""
    electron_counts = {count for sector in space.counts for count in sector}
    minors = {count: string_transformation(rotation, count) for count in electron_counts}
    return {
        (alpha, beta): transform_axes(space.states((alpha, beta)).dense, [minors[alpha], minors[beta], np.eye(count)])
        for (alpha, beta), count in space.counts.items()
    }
