"""Terms, arranged for the contraction kernel as chains of operators that act one after another.

A term sum coupling[k, l] A_k B_l is applied in two steps. A *spreads*: it acts on the vector once for each label k, and
the result keeps k as an index. B *gathers*: its matrices have the coupling folded in, B'_k = sum coupling[k, l] B_l,
and it sums over k. With three or four fragments, all operators but the last spread.

Terms with the same spreading operators share the first step, since their folded matrices can be added. Together they
are one chain. What depends only on the terms is worked out once and kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.blocks import census
from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.matrices import Summand
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.tables import Coupling
from xrsolve.numerics.arrays import Array
from xrsolve.xr.kernels import PackedChain
from xrsolve.xr.terms import Term


@dataclass
class Chain:
    """The sum of the terms that differ only in their gathering operator.

    factors  The (fragment, operator) of each step. The last gathers, and stands for all of `parts`.
    irrep    The irrep of the terms.
    parts    Each gathering operator, with its coupling to the spread labels.
    scales   Weights that depend on the ket's spins, for coupled multiplets; or None. They are indexed by [beta
             electrons of the first factor's fragment modulo 2, its excess, the excess of the last factor's fragment].
             The last entry along an axis of excesses holds for all beyond it.
    """

    factors: list[tuple[int, Operator]]
    irrep: int
    parts: list[Summand]
    scales: Array | None = None

    @property
    def share(self) -> float:
        """The chain's factor in K, where a spin-free sum is written as K + X K X and X exchanges alpha and beta.

        Of a chain and its image, one gets 1 and the other 0. A chain that is its own image gets 1/2.
        """
        operators = [operator for _, operator in self.factors]
        pattern = _spin_pattern(operators)
        mirrored = _spin_pattern([operator.mirror for operator in operators])
        return 0.5 if pattern == mirrored else float(pattern > mirrored)

    def packed(self, orbitals: Sequence[int], scale: float) -> PackedChain:
        """The chain for the kernel, among fragments with so many `orbitals`. `scale` serves if it has no `scales`."""
        fragments = [m for m, _ in self.factors]
        order = np.array([m for m in range(len(orbitals)) if m not in fragments] + fragments)
        shifts = np.array([(0, 0, count + 1) for count in orbitals])
        for m, operator in self.factors:
            shifts[m, :2] = operator.shift
        labels = _label_layout([operator for _, operator in self.factors[:-1]], self.irrep)
        scales = np.full((1, 1, 1), scale) if self.scales is None else self.scales
        return PackedChain(
            order, shifts, labels.counts, labels.starts, labels.totals, len(fragments), self.irrep, scales
        )


def chains_of(terms: Sequence[Term], open_fragment: int | None) -> list[Chain]:
    """The terms, sorted into chains.

    `open_fragment` is the fragment by whose operator matrices a derivative is wanted (`Contraction.environment`), or
    None. Gathering operators on it are not added up, since each needs a derivative of its own.
    """
    chains: dict[tuple, Chain] = {}
    for term in terms:
        order = _acting_order(term, open_fragment)
        factors = [(term.fragments[k], term.operators[k]) for k in order]
        fragment, gathering = factors[-1]
        key = (*factors[:-1], fragment, gathering if fragment == open_fragment else gathering.shift, term.irrep)
        chain = chains.setdefault(key, Chain(factors, term.irrep, []))
        chain.parts.append(Summand(gathering, _arranged_coupling(term, order)))
    return list(chains.values())


def _spin_pattern(operators: Sequence[Operator]) -> tuple:
    """What a chain's operators do to each spin, in a form that can be compared with that of its mirror image."""
    return [operator.spins for operator in operators[:-1]], operators[-1].shift


def _acting_order(term: Term, open_fragment: int | None) -> tuple[int, ...]:
    """The order in which a term's operators act. The longest string gathers, so that the fewest labels are spread.

    The kernel can differentiate only by the matrices of the last two operators. So the open fragment's operator goes
    second to last, unless the term has three fragments and that operator is the one that gathers.
    """
    order = sorted(range(len(term.fragments)), key=lambda k: (term.operators[k].degree, term.fragments[k]))
    if open_fragment is not None and len(order) > 1:
        opened = term.fragments.index(open_fragment)
        if len(order) != 3 or order[-1] != opened:
            order.remove(opened)
            order.insert(len(order) - 1, opened)
    return tuple(order)


def _arranged_coupling(term: Term, order: tuple[int, ...]) -> Coupling | None:
    """A term's coupling as [spread labels, gathering label], when its operators act in this order."""
    if term.coupling is not None and order not in term.arranged:
        *spreading, gathering = (term.operators[k] for k in order)
        matrix = term.coupling.transpose(order).reshape(-1, gathering.size)
        term.arranged[order] = Coupling.of(matrix, _label_layout(spreading, term.irrep).rows, gathering)
    return term.arranged.get(order)


class _LabelLayout(NamedTuple):
    """The combinations of spread labels, sorted by the irreps of the labels and otherwise in their plain order.

    The first three fields are the `label_counts`, `label_starts` and `label_totals` of `PackedChain`. rows[irrep] are
    the numbers, in the plain order, of the combinations that go with gathering labels of that irrep.
    """

    counts: Array
    starts: Array
    totals: Array
    rows: list[Array]


def _label_layout(spreading: Sequence[Operator], irrep: int) -> _LabelLayout:
    """The layout of the labels of these spreading operators, in a term of this irrep."""
    return _cached_label_layout(tuple(operator.irreps.tobytes() for operator in spreading), irrep)


@cache
def _cached_label_layout(spreading: tuple[bytes, ...], irrep: int) -> _LabelLayout:
    """The layout for labels of these irreps, which come as bytes so that they can be hashed."""
    unused = [np.zeros(1, np.int64)] * (3 - len(spreading))
    slots = unused + [np.frombuffer(irreps, np.int64).copy() for irreps in spreading]
    shape = [len(irreps) for irreps in slots]
    numbers = np.arange(np.prod(shape)).reshape(shape)
    starts = np.zeros((IRREPS,) * 3, np.int64)
    totals = np.zeros(IRREPS, np.int64)
    rows = [[np.zeros(0, np.int64)] for _ in range(IRREPS)]
    for choice in product(*(np.unique(irreps) for irreps in slots)):
        gathered = choice[0] ^ choice[1] ^ choice[2] ^ irrep
        combinations = numbers[np.ix_(*(irreps == chosen for irreps, chosen in zip(slots, choice)))].ravel()
        rows[gathered].append(combinations)
        starts[choice] = totals[gathered]
        totals[gathered] += len(combinations)
    counts = np.array([census(irreps) for irreps in slots])
    return _LabelLayout(counts, starts, totals, [np.concatenate(pieces) for pieces in rows])
