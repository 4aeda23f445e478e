"""A sum of terms, sorted by the fragments that they touch and packed for the kernels.

A *cluster* is a set of one to four fragments, with all the terms that act on exactly those. Terms that shift the
electrons alike are merged, so two products are joined by at most one term of each cluster. A merged term has one
*factor* on each fragment: its operators there, with their labels laid end to end. A matrix element is then

    <bra| term |ket> = sign * sum coupling[k, l, ...] <i| factor_k |i'> <j| factor_l |j'> ...

A *density* c_p a_q of one spin is split as in normal ordering, c_p a_q = (c_p a_q - mean) + mean. Its *mean* is
delta_pq n_p / 2, where n_p is the occupation of orbital p in the fragment's reference determinant. The factor is the
bracket, and is said to *count from* the mean. The part with the mean is a term on fewer fragments, where the attraction
of nuclei and the repulsion of electrons cancel ahead of time. What is left of a term is then as small as its effect,
and can be screened by its size.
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

SHIFTS = 25  # the values of `shift_index`
UNSHIFTED = 12  # the `shift_index` of (0, 0)
SLOTS = 4  # the places for a term's factors; unused ones come first
PIVOT = 3  # the slot of the factor with the most labels, which is the first to be summed with the coupling
FRAGMENT, SHIFT, FACTOR, LABELS = range(4)  # the columns of `Cluster.slots`

# Floating-point operations that a pass over the terms takes for one product: so many for each entry of the couplings,
# since screening spares most of them, and at most so many. They only decide whether threads are worth starting.
FLOPS_PER_COUPLING = 0.1
MOST_FLOPS = 1e5

Factor = tuple[int, tuple[Operator, ...]]  # a fragment, and operators with one shift whose labels follow each other
ClusterTerm = tuple[tuple[Operator, ...], Array]  # an operator for each fragment, and their coupling


def shift_index(shift: Sector) -> int:
    """One number for a change of alpha and of beta electrons, each from -2 to 2: they are its digits in base 5."""
    return 5 * (shift[0] + 2) + shift[1] + 2


class Cluster(NamedTuple):
    """The merged terms on one set of fragments, as the plain arrays that a kernel can take.

    fragments  The fragments, ascending.
    slots      [term, slot, column]: the slot's FRAGMENT (-1 if unused), the SHIFT index of its factor, the number of
               that FACTOR in `ClusterSum.factors`, and its number of LABELS (1 if unused).
    starts     [term]: where its coupling begins in `couplings`; one more entry marks the end.
    couplings  Each term's coupling in turn, flattened from [label of the pivot, of slot 0, of slot 1, of slot 2].
    sizes      [term]: a rough upper bound on its matrix elements.
    """

    fragments: Array
    slots: Array
    starts: Array
    couplings: Array
    sizes: Array


@dataclass(frozen=True, eq=False)
class ClusterSum:
    """An operator as a `constant` plus the terms of its `clusters`, the largest cluster first.

    `factors` lists the distinct factors of all terms. In them, c_p a_p of either spin counts from its mean,
    occupations[fragment][p] / 2, unless `occupations` is None.
    """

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
        """Pack a sum of terms. Without `occupations` the couplings stay as they are, even where symmetry forbids."""
        means = None if occupations is None else [np.diag(of_fragment / 2).ravel() for of_fragment in occupations]
        # [fragments][their shifts]: the terms that are to be merged
        alike: dict[tuple[int, ...], dict[tuple[Sector, ...], list[ClusterTerm]]] = {}
        for term in terms:
            parts = [(term.fragments, term.operators, term.coupling)]
            if means is not None:
                parts = list(_about_mean(term.fragments, term.operators, _allowed_coupling(term), means))
            for fragments, operators, coupling in parts:
                assert coupling is not None
                shifts = tuple(operator.shift for operator in operators)
                alike.setdefault(fragments, {}).setdefault(shifts, []).append((operators, coupling))
        without_operators = alike.pop((), {}).get((), [])
        constant = float(sum(coupling for _, coupling in without_operators))
        factor_numbers: dict[Factor, int] = {}
        clusters = [_cluster(fragments, list(groups.values()), factor_numbers) for fragments, groups in alike.items()]
        clusters.sort(key=lambda cluster: -cluster.sizes.sum())
        return cls(constant, clusters, list(factor_numbers), occupations)


def pass_flops(clusters: Sequence[Cluster], products: int) -> float:
    """A rough cost of one pass of so many products over the clusters, which only decides whether to use threads."""
    return products * min(FLOPS_PER_COUPLING * sum(len(cluster.couplings) for cluster in clusters), MOST_FLOPS)


def is_density(operator: Operator) -> bool:
    """Whether an operator is the family c_p a_q of one spin, which counts from its mean."""
    return operator.degree == 2 and not any(operator.shift) and not isinstance(operator, Contracted)


def _allowed_coupling(term: Term) -> Array:
    """A term's coupling as a full array, with zeros where the labels' irreps do not multiply to the term's."""
    coupling = term.coupling
    if coupling is None:
        coupling = np.eye(term.operators[0].size) if len(term.operators) > 1 else np.ones(1)
    if term.irrep or any(operator.irreps.any() for operator in term.operators):
        irreps = reduce(np.bitwise_xor.outer, [operator.irreps for operator in term.operators])
        return coupling * (irreps == term.irrep)
    return coupling


def _about_mean(
    fragments: tuple[int, ...], operators: tuple[Operator, ...], coupling: Array, means: Sequence[Array], first: int = 0
) -> Iterator[tuple[tuple[int, ...], tuple[Operator, ...], Array | None]]:
    """Yield a term, and each that arises when some of its densities are replaced by their means[fragment][label].

    Only the operators from number `first` on are replaced, so that the recursion gives each choice once.
    """
    yield fragments, operators, coupling
    for k in range(first, len(fragments)):
        if is_density(operators[k]):
            averaged = coupling.transpose(*range(k), *range(k + 1, coupling.ndim), k) @ means[fragments[k]]
            other_fragments = fragments[:k] + fragments[k + 1 :]
            other_operators = operators[:k] + operators[k + 1 :]
            yield from _about_mean(other_fragments, other_operators, averaged, means, k)


def _cluster(
    fragments: tuple[int, ...], groups: Sequence[Sequence[ClusterTerm]], factor_numbers: dict[Factor, int]
) -> Cluster:
    """Merge each group of terms on these fragments into one, and pack those. New factors join `factor_numbers`."""
    slots, couplings, sizes = [], [], []
    for summands in groups:
        operators, coupling, size = _merged(summands)
        order = sorted(range(len(fragments)), key=coupling.shape.__getitem__)
        term_slots = [(-1, UNSHIFTED, -1, 1)] * (SLOTS - len(fragments))
        for k in order:
            factor = factor_numbers.setdefault((fragments[k], operators[k]), len(factor_numbers))
            term_slots.append((fragments[k], shift_index(operators[k][0].shift), factor, coupling.shape[k]))
        slots.append(term_slots)
        couplings.append(coupling.transpose(order[-1:] + order[:-1]).ravel())
        sizes.append(size)
    starts = np.cumsum([0, *map(len, couplings)])
    packed = np.concatenate(couplings, dtype=np.float64)
    return Cluster(np.array(fragments), np.array(slots), starts, packed, np.array(sizes))


def _merged(summands: Sequence[ClusterTerm]) -> tuple[list[tuple[Operator, ...]], Array, float]:
    """The sum of terms with equal shifts: each fragment's operators, the coupling of all their labels, and its size.

    The size is the norm of the coupling, once each label has been scaled by the size of its matrix elements.
    """
    factors = [tuple(dict.fromkeys(column)) for column in zip(*(operators for operators, _ in summands))]
    if len(summands) == 1:
        operators, coupling = summands[0]
        if not any(isinstance(operator, Contracted) for operator in operators):
            return factors, coupling, float(np.linalg.norm(coupling))
    # [fragment][operator]: where its labels end among those of the factor
    ends = [dict(zip(factor, accumulate(operator.size for operator in factor))) for factor in factors]
    total = np.zeros([max(end.values()) for end in ends])
    for operators, coupling in summands:
        labels = tuple(slice(end[operator] - operator.size, end[operator]) for end, operator in zip(ends, operators))
        total[labels] += coupling
    scaled = total
    for factor in factors:  # each axis comes last in turn
        label_sizes = np.concatenate([_label_sizes(operator) for operator in factor])
        scaled = scaled.transpose(*range(1, scaled.ndim), 0) * label_sizes
    return factors, total, float(np.linalg.norm(scaled))


def _label_sizes(operator: Operator) -> Array:
    """For each label, about its largest matrix element: 1 for a bare string, or the norm of the integrals summed in."""
    if isinstance(operator, Contracted):
        return np.sqrt(sum(np.einsum("sl,sl->l", part.tensor, part.tensor) for part in operator.parts))
    return np.ones(operator.size)
