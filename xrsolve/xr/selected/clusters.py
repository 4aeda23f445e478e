"""A sum of terms, sorted by the fragments that they touch and packed for the kernels.

Terms that move electrons alike are merged, so two products are joined by at most one term of each cluster. Densities
c_p a_q count from their mean, which moves the large parts that would cancel into the terms on fewer fragments. What
is left of a term is then as small as its effect, and can be screened by its size.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.operators import Contracted, Operator
from xrsolve.numerics.arrays import Array
from xrsolve.xr.terms import Term

SHIFTS = 25
UNSHIFTED = 12
SLOTS = 4
PIVOT = 3  # the slot of the factor that the coupling is summed into; unused slots come first
FRAGMENT, SHIFT, FACTOR, LABELS = range(4)
FLOPS_PER_COUPLING, MOST_FLOPS = 0.1, 1e5  # for each product; screening spares most of them

Factor = tuple[int, tuple[Operator, ...]]  # a fragment, and operators with one shift whose labels follow each other
ClusterTerm = tuple[tuple[Operator, ...], Array]  # an operator for each fragment, and their coupling


def shift_index(shift: Sector) -> int:
    return 5 * (shift[0] + 2) + shift[1] + 2


class Cluster(NamedTuple):
    """The terms on one set of `fragments`.

    slots[term, slot] has the FRAGMENT (-1 if unused), SHIFT, FACTOR and number of LABELS. A term's coupling begins at
    starts[term], as [pivot's label, the others' labels]. Its matrix elements are at most about sizes[term].
    """

    fragments: Array
    slots: Array
    starts: Array
    couplings: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class ClusterSum:
    """constant + the clusters' terms, in which each density has occupations[fragment][p] / 2 taken off c_p a_p."""

    constant: float
    clusters: list[Cluster]
    factors: list[Factor]
    occupations: Sequence[Array] | None

    @cached_property
    def by_fragment(self) -> dict[int, list[int]]:
        """The numbers of each fragment's factors."""
        numbers = defaultdict(list)
        for number, (fragment, _) in enumerate(self.factors):
            numbers[fragment].append(number)
        return numbers

    @classmethod
    def of(cls, terms: Sequence[Term], occupations: Sequence[Array] | None) -> ClusterSum:
        """Without `occupations` the couplings are packed as they are, whatever symmetry allows."""
        merged: dict[tuple[int, ...], dict[tuple[Sector, ...], list[ClusterTerm]]] = defaultdict(
            lambda: defaultdict(list)
        )
        means = None if occupations is None else [np.diag(own / 2).ravel() for own in occupations]
        for term in terms:
            parts = [(term.fragments, term.operators, term.coupling)]
            if means is not None:
                parts = list(_about_mean(term.fragments, term.operators, _allowed(term), means))
            for fragments, operators, coupling in parts:
                assert coupling is not None
                merged[fragments][tuple(operator.shift for operator in operators)].append((operators, coupling))
        constant = float(sum(coupling for _, coupling in merged.pop((), {}).get((), [])))
        numbers: dict[Factor, int] = {}
        clusters = [_cluster(fragments, list(own.values()), numbers) for fragments, own in merged.items()]
        return cls(constant, sorted(clusters, key=lambda own: -own.sizes.sum()), list(numbers), occupations)


def pass_flops(clusters: Sequence[Cluster], products: int) -> float:
    """About what a pass over the terms takes, for deciding on threads."""
    return products * min(FLOPS_PER_COUPLING * sum(len(own.couplings) for own in clusters), MOST_FLOPS)


def is_density(operator: Operator) -> bool:
    return operator.degree == 2 and not any(operator.shift) and not isinstance(operator, Contracted)


def _allowed(term: Term) -> Array:
    """The part of its coupling that counts."""
    coupling = term.coupling
    if coupling is None:
        coupling = np.eye(term.operators[0].size) if len(term.operators) > 1 else np.ones(1)
    if term.irrep or any(operator.irreps.any() for operator in term.operators):
        return coupling * (reduce(np.bitwise_xor.outer, [own.irreps for own in term.operators]) == term.irrep)
    return coupling


def _about_mean(
    fragments: tuple[int, ...], operators: tuple[Operator, ...], coupling: Array, means: Sequence[Array], first: int = 0
) -> Iterator[tuple[tuple[int, ...], tuple[Operator, ...], Array | None]]:
    """The term, and those with any of its densities from the `first` on replaced by means[fragment][label]."""
    yield fragments, operators, coupling
    for k in range(first, len(fragments)):
        if is_density(operators[k]):
            fewer = coupling.transpose(*range(k), *range(k + 1, coupling.ndim), k) @ means[fragments[k]]
            yield from _about_mean(
                fragments[:k] + fragments[k + 1 :], operators[:k] + operators[k + 1 :], fewer, means, k
            )


def _cluster(fragments: tuple[int, ...], terms: Sequence[Sequence[ClusterTerm]], numbers: dict[Factor, int]) -> Cluster:
    """New factors are added to `numbers`."""
    slots, couplings, sizes, unused = [], [], [], [(-1, UNSHIFTED, -1, 1)] * (SLOTS - len(fragments))
    for summands in terms:
        operators, coupling, size = _merged(summands)
        order = sorted(range(len(fragments)), key=lambda k: coupling.shape[k])
        used = [
            (
                m,
                shift_index(operators[k][0].shift),
                numbers.setdefault((m, operators[k]), len(numbers)),
                coupling.shape[k],
            )
            for k, m in ((k, fragments[k]) for k in order)
        ]
        slots.append(unused + used)
        couplings.append(coupling.transpose(order[-1:] + order[:-1]).ravel())
        sizes.append(size)
    starts = np.cumsum([0, *map(len, couplings)])
    packed = np.concatenate(couplings, dtype=np.float64)
    return Cluster(np.array(fragments), np.array(slots), starts, packed, np.array(sizes))


def _merged(summands: Sequence[ClusterTerm]) -> tuple[list[tuple[Operator, ...]], Array, float]:
    """Each fragment's operators, the coupling of all their labels, and the size of the sum."""
    operators = [tuple(dict.fromkeys(column)) for column in zip(*(own for own, _ in summands))]
    if len(summands) == 1 and not any(isinstance(own, Contracted) for own in summands[0][0]):
        return operators, summands[0][1], float(np.linalg.norm(summands[0][1]))
    ends = [dict(zip(own, accumulate(operator.size for operator in own))) for own in operators]
    total = scaled = np.zeros([max(own.values()) for own in ends])
    for own, coupling in summands:
        total[tuple(slice(end[operator] - operator.size, end[operator]) for end, operator in zip(ends, own))] += (
            coupling
        )
    for own in operators:
        scaled = scaled.transpose(*range(1, scaled.ndim), 0) * np.concatenate(
            [_label_sizes(operator) for operator in own]
        )
    return operators, total, float(np.linalg.norm(scaled))


def _label_sizes(operator: Operator) -> Array:
    """About the largest matrix element of each."""
    if isinstance(operator, Contracted):
        return np.sqrt(sum(np.einsum("sl,sl->l", part.tensor, part.tensor) for part in operator.parts))
    return np.ones(operator.size)
