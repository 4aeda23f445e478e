"""Operators of one fragment as components of spin tensors, and the way from one component to another.

Ranks and components are doubled; a component is the change in the excess of alpha electrons. (c_alpha, c_beta) and
(a_beta, -a_alpha) are the components +1 and -1 of tensors of rank 1, and so are the strings of three with the integrals
summed in. Two such make the ranks 0 and 2.
"""

from collections.abc import Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Irreps, excess_of
from xrsolve.fragment.matrices import Summand
from xrsolve.fragment.operators import Ladder, Operator, ladder
from xrsolve.fragment.strings import occupied_orbitals
from xrsolve.fragment.tables import Coupling
from xrsolve.numerics.angular import clebsch_gordan
from xrsolve.numerics.arrays import Array

Components = tuple[int, int]  # of the two operators of a string


class _Columns(NamedTuple):
    """Label k of one operator is signs[k] times a label of another, which has places[k] among those of its irrep.

    Both go by irrep. None stands for the same labels in the same order, and `sign` holds for all.
    """

    sign: float
    places: list[Array | None]
    signs: list[Array | None]


def ranks_of(operator: Operator) -> tuple[int, ...]:
    return (1,) if operator.degree % 2 else (2,) if excess_of(operator.shift) else (0, 2)


def other_component(parts: Sequence[Summand], component: int, weights: dict[int, float]) -> tuple[float, list[Summand]]:
    """The sum over ranks of weights[rank] times that `component` of the tensors in `parts`, as a factor and a sum."""
    given = parts[0].operator
    if given.degree % 2:
        if component == excess_of(given.shift):
            return weights[1], list(parts)
        return weights[1] * sum(given.shift), [own._replace(operator=own.operator.mirror) for own in parts]
    assert isinstance(given, Ladder)
    couplings = {own.operator: own.coupling for own in parts}
    found = {
        operator: [(factor, coupling, columns) for factor, own, columns in sources if (coupling := couplings.get(own))]
        for operator, sources in _sources(given, component, tuple(weights.items())).items()
    }
    found = {operator: sources for operator, sources in found.items() if sources}
    if len(found) == 1:
        ((operator, ((factor, coupling, columns), *others)),) = found.items()
        if not others:  # the factor stays outside, so that all spins share one table
            return factor * columns.sign, [Summand(operator, _combined([(columns.sign, coupling, columns)]))]
    return 1.0, [Summand(operator, _combined(sources)) for operator, sources in found.items()]


@cache
def _sources(
    given: Ladder, component: int, weights: tuple[tuple[int, float], ...]
) -> dict[Operator, list[tuple[float, Operator, _Columns]]]:
    """For each operator of the new component, those of the given one that it comes from, and by what factors."""

    def strings(total: int) -> Iterator[Components]:
        return ((own, total - own) for own in (1, -1) if abs(total - own) == 1)

    def share(string: Components, rank: int) -> float:
        return clebsch_gordan(1, string[0], 1, string[1], rank)

    orbitals, change, sources = given.orbitals, sum(given.shift), {}
    for new in strings(component):
        factors = {
            old: sum(weight * share(old, rank) * share(new, rank) for rank, weight in weights)
            for old in strings(excess_of(given.shift))
        }
        sources[_string(orbitals, change, new)[0]] = [
            (factor, _string(orbitals, change, old)[0], _columns(orbitals, change, old, new))
            for old, factor in factors.items()
            if abs(factor) > 1e-14
        ]
    return sources


@cache
def _string(orbitals: Irreps, change: int, components: Components) -> tuple[Operator, Array, Array]:
    """x_p y_q = signs[p, q] operator_labels[p, q], for the string that adds `change` electrons."""
    count, steps = len(orbitals), (1 if change >= 0 else -1, 1 if change > 0 else -1)
    kinds = [(own == step, step > 0) for own, step in zip(components, steps)]  # is it alpha, and does it create
    alpha, beta = ((kinds.count((spin, True)), kinds.count((spin, False))) for spin in (True, False))
    labels = np.arange(count**2).reshape(count, count)
    signs = np.full((count, count), (-1.0) ** kinds.count((True, False)))
    if kinds[0] == kinds[1]:
        (low, high), labels = occupied_orbitals(count, 2).T, np.zeros_like(labels)
        labels[low, high] = labels[high, low] = np.arange(len(low))
        signs *= steps[0] * np.sign(np.arange(count) - np.arange(count)[:, None])
    elif kinds[1][0] and not kinds[0][0]:
        labels, signs = labels.T, -signs
    return ladder(orbitals, alpha, beta), labels, signs


@cache
def _columns(orbitals: Irreps, change: int, old: Components, new: Components) -> _Columns:
    (source, labels, signs), (target, own_labels, own_signs) = (_string(orbitals, change, own) for own in (old, new))
    origins, factors, exists = np.zeros(target.size, np.int64), np.zeros(target.size), own_signs != 0
    pairs = np.flatnonzero(exists)[np.unique(own_labels[exists], return_index=True)[1]]  # one (p, q) for each label
    origins[:], factors[:] = labels.flat[pairs], (signs * own_signs).flat[pairs]
    columns = _Columns(float(factors[0]) or 1.0 if target.size else 1.0, [], [])
    for irrep in range(IRREPS):
        own, theirs = target.irreps == irrep, np.flatnonzero(source.irreps == irrep)
        places = np.searchsorted(theirs, origins[own]) * (factors[own] != 0)
        columns.places.append(None if np.array_equal(places, np.arange(len(theirs))) else places)
        columns.signs.append(None if np.all(factors[own] == columns.sign) else factors[own] * columns.sign)
    return columns


def _combined(sources: Sequence[tuple[float, Coupling, _Columns]]) -> Coupling:
    """The sum of factor times a coupling's columns."""
    # By id, since `first` must not refer to itself. The others are of the same sum of terms, and live as long.
    first, key = sources[0][1], tuple((factor, id(own), id(columns)) for factor, own, columns in sources)
    if key not in first.derived:
        terms = [[_taken(*own, irrep) for own in sources] for irrep in range(IRREPS)]
        first.derived[key] = Coupling(tuple(sum(own[1:], own[0]) for own in terms))
    return first.derived[key]


def _taken(factor: float, coupling: Coupling, columns: _Columns, irrep: int) -> Array:
    block, places, signs = coupling.blocks[irrep], columns.places[irrep], columns.signs[irrep]
    if places is not None:
        block = block.take(places, axis=1) if block.shape[1] else np.zeros((len(block), len(places)))
    factor *= columns.sign
    return block * (factor * signs) if signs is not None else block if factor == 1 else factor * block
