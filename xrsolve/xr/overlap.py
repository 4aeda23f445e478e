"""The overlap series of a pair: <S> and <S H> over the product states, order by order.

In the orbitals that diagonalize the overlap between the fragments, with singular values s_k, each spin has

    S = sum over orbital sets X, Y of (-1)^|X| s_X s_Y (C_Y C_X^+ on A) (C_X C_Y^+ on B),     of order |X| + |Y|.

S is symmetric and acts on the bra. Each product turns the bra states into new fragment states, between which and
the kets the terms of H are measured as at order 0. So S H is the product in the full fragment spaces.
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

NEGLIGIBLE = 1e-13  # a product whose singular values multiply to less is dropped
BATCH_ELEMENTS = 2**21  # the size of the largest array of one batch of products


@dataclass(frozen=True)
class _Moves:
    """The products of one spin that take `leaving` electrons from A to B and `arriving` from B to A."""

    leaving: int
    arriving: int
    weights: Array  # with all signs
    labels: tuple[Array, Array]  # of the string operators on A and on B

    def rank(self, fragment: int) -> tuple[int, int]:
        return (self.leaving, self.arriving) if fragment else (self.arriving, self.leaving)


@dataclass(frozen=True)
class _Batch:
    """The products first <= k < last among all pairs of an alpha and a beta product, on one bra block."""

    bra: Block
    moves: tuple[_Moves, _Moves]
    first: int
    last: int

    @property
    def order(self) -> int:
        return sum(moves.leaving + moves.arriving for moves in self.moves)

    @property
    def moved(self) -> Block:
        (a, b), (c, d) = self.bra
        up, down = (moves.arriving - moves.leaving for moves in self.moves)
        return (a + up, b + down), (c - up, d - down)


class OverlapSeries:
    """The series of a pair's Hamiltonian on two fixed spaces."""

    def __init__(self, hamiltonian: Hamiltonian, spaces: Sequence[Space]) -> None:
        first, second = hamiltonian.spans
        left, self._singular, right = np.linalg.svd(hamiltonian.overlap[first, second])
        rotation = scipy.linalg.block_diag(left, right.T)
        self._terms = replace(
            hamiltonian,
            one_body=rotation.T @ hamiltonian.one_body @ rotation,
            two_body=transform_axes(hamiltonian.two_body, [rotation] * 4),
        ).terms
        self._orbitals = hamiltonian.orbitals
        self._states = [_in_orbitals(space, own) for space, own in zip(spaces, (left, right.T))]
        self._moves = cache(self._moves_of_one_spin)

    def flops(self, basis: ProductBasis, highest: int) -> float:
        """An estimate of the work of `matrices`."""
        labels = 2 * max(self._orbitals) ** 2
        total = 0.0
        for bra, moves in self._groups(basis, range(highest + 1)):
            moved, shape = _Batch(bra, moves, 0, 0).moved, basis.shapes[bra]
            determinants = sum(sector_size(n, sector) * count for n, sector, count in zip(self._orbitals, moved, shape))
            per_product = prod(shape) * basis.size + determinants * np.sqrt(basis.size)
            total += 2.0 * len(moves[0].weights) * len(moves[1].weights) * labels * per_product
        return total

    def matrices(self, basis: ProductBasis, orders: range) -> tuple[Array, Array]:
        """The sums over `orders` of <S^(n)> and of <S^(n) H>."""
        overlap, hamiltonian = np.zeros((2, basis.size, basis.size))
        batches: dict[Block, list[_Batch]] = {block: [] for block in basis.shapes}
        for bra, moves in self._groups(basis, orders):
            count = len(moves[0].weights) * len(moves[1].weights)
            moved, widest = _Batch(bra, moves, 0, 0).moved, max(max(own.values()) for own in basis.counts)
            length = max(max(sector_size(n, sector), n * n * widest) for n, sector in zip(self._orbitals, moved))
            step = max(1, BATCH_ELEMENTS // (length * max(basis.shapes[bra])))
            batches[bra] += [_Batch(bra, moves, first, min(first + step, count)) for first in range(0, count, step)]

        def fill_rows(bra: Block) -> None:
            for batch in batches[bra]:
                self._add(batch, basis, overlap[basis.spans[bra]], hamiltonian[basis.spans[bra]])

        by_cost = sorted(batches, key=lambda bra: -prod(basis.shapes[bra]))
        parallel_map(fill_rows, by_cost, self.flops(basis, max(orders, default=0)))
        return overlap, hamiltonian

    def _groups(self, basis: ProductBasis, orders: range) -> Iterator[tuple[Block, tuple[_Moves, _Moves]]]:
        for bra in basis.shapes:
            by_spin = [
                [
                    moves
                    for leaving, arriving in product(range(on_a + 1), range(on_b + 1))
                    if leaving + arriving < orders.stop and (moves := self._moves(on_a, on_b, leaving, arriving))
                ]
                for on_a, on_b in zip(*bra)
            ]
            for alpha, beta in product(*by_spin):
                if _Batch(bra, (alpha, beta), 0, 0).order in orders:
                    yield bra, (alpha, beta)

    def _moves_of_one_spin(self, on_a: int, on_b: int, leaving: int, arriving: int) -> _Moves | None:
        paired, (first, second) = len(self._singular), self._orbitals
        if on_a - leaving + arriving > first or on_b + leaving - arriving > second or max(leaving, arriving) > paired:
            return None
        # Strings within the first `paired` orbitals have the same address on both fragments.
        factors = [np.prod(self._singular ** occupations(paired, count), axis=1) for count in (leaving, arriving)]
        weights = np.outer(*factors)
        x, y = np.nonzero(weights > NEGLIGIBLE)
        sign = (-1) ** (leaving + (leaving + arriving) * on_a)
        labels = y * comb(first, leaving) + x, x * comb(second, arriving) + y
        return _Moves(leaving, arriving, sign * weights[x, y], labels) if len(x) else None

    def _add(self, batch: _Batch, basis: ProductBasis, overlap_rows: Array, hamiltonian_rows: Array) -> None:
        picks = np.divmod(np.arange(batch.first, batch.last), len(batch.moves[1].weights))
        bras = [self._moved_states(batch, fragment, picks) for fragment in (0, 1)]
        bras[0] *= (batch.moves[0].weights[picks[0]] * batch.moves[1].weights[picks[1]])[:, None]
        products, moved, shape = batch.last - batch.first, batch.moved, basis.shapes[batch.bra]
        packed = [States.of(n, s, own.reshape(*own.shape[:2], -1)) for n, s, own in zip(self._orbitals, moved, bras)]

        @cache
        def measured(fragment: int, operator: Operator | None, sector: Sector) -> Array:
            """[product, bra, label, ket]"""
            bra, ket = packed[fragment], States.of(self._orbitals[fragment], sector, self._states[fragment][sector])
            matrices = bra.overlaps(ket) if operator is None else operator.matrices(bra, ket).data
            return matrices.reshape(products, shape[fragment], -1, len(ket))

        def joined(on_a: Array, on_b: Array) -> Array:
            joint = np.tensordot(on_a, on_b, axes=([0, 2], [0, 2]))
            return joint.transpose(0, 2, 1, 3).reshape(prod(shape), -1)

        if moved in basis.spans:
            overlap_rows[:, basis.spans[moved]] += joined(measured(0, None, moved[0]), measured(1, None, moved[1]))
        for term in self._terms:
            operators = dict(zip(term.fragments, term.operators))
            ket = tuple(operators[m].adjoint.target(moved[m]) if m in operators else moved[m] for m in (0, 1))
            if ket in basis.spans:
                on_a, on_b = (measured(m, operators.get(m), ket[m]) for m in (0, 1))
                on_b = on_b if term.coupling is None else term.coupling @ on_b
                hamiltonian_rows[:, basis.spans[ket]] += term.sign(ket) * joined(on_a, on_b)

    def _moved_states(self, batch: _Batch, fragment: int, picks: tuple[Array, Array]) -> Array:
        """One fragment's bra states after each product, as [alpha string, beta string, product, state]."""
        orbitals, sector = self._orbitals[fragment], batch.bra[fragment]
        sources, signs = [], []
        for spin, (moves, picked) in enumerate(zip(batch.moves, picks)):
            links = links_by_label(orbitals, sector[spin], *moves.rank(fragment))
            labels, repeats = np.unique(moves.labels[fragment][picked], return_inverse=True)
            source = np.zeros((comb(orbitals, batch.moved[fragment][spin]), len(labels)), np.int64)
            sign = np.zeros(source.shape)
            lengths = links.start[labels + 1] - links.start[labels]
            column = np.repeat(np.arange(len(labels)), lengths)
            link = np.arange(len(column)) + (links.start[labels] - np.cumsum(lengths) + lengths)[column]
            source[links.target[link], column], sign[links.target[link], column] = links.source[link], links.sign[link]
            sources.append(source[:, repeats])
            signs.append(sign[:, repeats])
        moved = np.ascontiguousarray(self._states[fragment][sector][sources[0][:, None], sources[1]])
        moved *= (signs[0][:, None] * signs[1])[..., None]
        return moved


def _in_orbitals(space: Space, rotation: Array) -> dict[Sector, Array]:
    """The same states over the determinants of the orbitals rotation[old, new]."""
    minors = {count: string_transformation(rotation, count) for count in {n for sector in space.counts for n in sector}}
    return {
        (alpha, beta): transform_axes(space.states((alpha, beta)).dense, [minors[alpha], minors[beta], np.eye(count)])
        for (alpha, beta), count in space.counts.items()
    }
