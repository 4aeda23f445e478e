"""Operators of one fragment as components of spin tensors, and the way from one component to another.

`coupled` needs components that the terms of H do not list, and gets them here. Ranks and components are doubled, so a
component is what an operator adds to the excess of alpha electrons.

(c_alpha, c_beta) and (a_beta, -a_alpha) are the components +1 and -1 of tensors of rank 1, and so are the strings of
three operators with the integrals summed in. The other component of such a tensor is its mirror image, up to a sign.

A string x_p y_q of two couples to the ranks 0 (singlet) and 2 (triplet):

    [x y](rank, q) = sum over m of <1 m, 1 q - m| rank q> x_m y_(q - m)

Another component has the same coefficients over the orbitals p and q, but is made of other families of operators, which
label their strings differently. So changing the component means recombining the columns of a `Coupling`.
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
from xrsolve.xr.dealing import ALPHA, BETA, CREATE, REMOVE

ROUNDING = 1e-14  # a smaller sum of Clebsch-Gordan products is a zero, and is dropped so that it costs no work

Components = tuple[int, int]  # of the two operators of a string, each +1 or -1


class _Columns(NamedTuple):
    """How the columns of a coupling over one family's labels become those over another's, irrep by irrep.

    New column k is sign * signs[irrep][k] times the old column places[irrep][k]. Places of None are the same columns in
    the same order, and signs of None are all 1.
    """

    sign: float
    places: list[Array | None]
    signs: list[Array | None]


_Source = tuple[float, Coupling, _Columns]  # a factor times a coupling with its columns rearranged


def ranks_of(operator: Operator) -> tuple[int, ...]:
    """The doubled ranks of the spin tensors to which an operator of up to three creators and annihilators belongs."""
    if operator.degree % 2:
        return (1,)
    return (2,) if excess_of(operator.shift) else (0, 2)


def other_component(parts: Sequence[Summand], component: int, weights: dict[int, float]) -> tuple[float, list[Summand]]:
    """The sum over ranks of weights[rank] times another `component` of the tensors to which the `parts` belong.

    Returns a factor and the summands that it multiplies.
    """
    operator = parts[0].operator
    if operator.degree % 2:
        if component == excess_of(operator.shift):
            return weights[1], list(parts)
        return weights[1] * sum(operator.shift), [part._replace(operator=part.operator.mirror) for part in parts]
    assert isinstance(operator, Ladder)
    couplings = {part.operator: part.coupling for part in parts}
    sources: dict[Operator, list[_Source]] = {}
    for new, origins in _origins(operator, component, tuple(weights.items())).items():
        for factor, old, columns in origins:
            coupling = couplings.get(old)
            if coupling is not None:
                sources.setdefault(new, []).append((factor, coupling, columns))
    if sum(map(len, sources.values())) == 1:  # the factor stays outside, so that all spins share one table
        (new,) = sources
        factor, coupling, columns = sources[new][0]
        return factor * columns.sign, [Summand(new, _combined([(columns.sign, coupling, columns)]))]
    return 1.0, [Summand(new, _combined(of_new)) for new, of_new in sources.items()]


@cache
def _origins(
    operator: Ladder, component: int, weights: tuple[tuple[int, float], ...]
) -> dict[Operator, list[tuple[float, Operator, _Columns]]]:
    """How the coupling of another `component` of a string of two operators is made from the couplings at hand.

    Returns, for each family of the new component, a list of (factor, old family, columns). Its coupling is the sum of
    factor times the old family's coupling, rearranged by `columns`. The old families are those of the component that
    `operator` belongs to. With the Clebsch-Gordan coefficients of the old and the new string, and `weights` as pairs
    (rank, weight),

        factor = sum over ranks of weight * <old string| rank> <new string| rank>
    """

    def strings(total: int) -> Iterator[Components]:
        return ((first, total - first) for first in (1, -1) if abs(total - first) == 1)

    def amplitude(string: Components, rank: int) -> float:
        return clebsch_gordan(1, string[0], 1, string[1], rank)

    orbitals = operator.orbitals
    gain = sum(operator.shift)
    origins = {}
    for new in strings(component):
        factors = {
            old: sum(weight * amplitude(old, rank) * amplitude(new, rank) for rank, weight in weights)
            for old in strings(excess_of(operator.shift))
        }
        origins[_string(orbitals, gain, new)[0]] = [
            (factor, _string(orbitals, gain, old)[0], _columns(orbitals, gain, old, new))
            for old, factor in factors.items()
            if abs(factor) > ROUNDING
        ]
    return origins


@cache
def _string(orbitals: Irreps, gain: int, components: Components) -> tuple[Operator, Array, Array]:
    """The (family, labels, signs) with x_p y_q = signs[p, q] * (the family's operator labels[p, q]).

    x and y have these `components`. The string is c c, c a or a a, for a `gain` of 2, 0 or -2 electrons.
    """
    count = len(orbitals)
    gains = (1 if gain >= 0 else -1, 1 if gain > 0 else -1)  # of x and of y
    kinds = [
        (ALPHA if component == step else BETA, CREATE if step > 0 else REMOVE)
        for component, step in zip(components, gains)
    ]
    alpha, beta = ((kinds.count((spin, CREATE)), kinds.count((spin, REMOVE))) for spin in (ALPHA, BETA))
    labels = np.arange(count**2).reshape(count, count)
    signs = np.full((count, count), (-1.0) ** kinds.count((ALPHA, REMOVE)))
    if kinds[0] == kinds[1]:  # the family has only the pairs p < q
        low, high = occupied_orbitals(count, 2).T
        labels = np.zeros_like(labels)
        labels[low, high] = labels[high, low] = np.arange(len(low))
        signs *= gains[0] * np.sign(np.arange(count) - np.arange(count)[:, None])
    elif (kinds[0][0], kinds[1][0]) == (BETA, ALPHA):  # the family has its alpha operator first
        labels = labels.T
        signs = -signs
    return ladder(orbitals, alpha, beta), labels, signs


@cache
def _columns(orbitals: Irreps, gain: int, old: Components, new: Components) -> _Columns:
    """The columns that give the string with `new` components the coefficients [p, q] of that with `old` ones."""
    source, old_labels, old_signs = _string(orbitals, gain, old)
    target, new_labels, new_signs = _string(orbitals, gain, new)
    exists = new_signs != 0
    pairs = np.flatnonzero(exists)[np.unique(new_labels[exists], return_index=True)[1]]  # one (p, q) for each label
    origins = old_labels.flat[pairs]
    factors = (old_signs * new_signs).flat[pairs]
    sign = float(factors[0]) if len(factors) and factors[0] else 1.0
    columns = _Columns(sign, [], [])
    for irrep in range(IRREPS):
        wanted = target.irreps == irrep
        available = np.flatnonzero(source.irreps == irrep)
        places = np.where(factors[wanted] != 0, np.searchsorted(available, origins[wanted]), 0)
        columns.places.append(None if np.array_equal(places, np.arange(len(available))) else places)
        columns.signs.append(None if np.all(factors[wanted] == sign) else factors[wanted] * sign)
    return columns


def _combined(sources: Sequence[_Source]) -> Coupling:
    """The sum of the sources. It is kept with the first one's coupling, so that its table is folded only once."""
    first = sources[0][1]
    # By id, since `first` must not refer to itself. The others are of the same sum of terms, and live as long.
    key = tuple((factor, id(coupling), id(columns)) for factor, coupling, columns in sources)
    if key not in first.derived:
        by_irrep = ([_rearranged(*source, irrep) for source in sources] for irrep in range(IRREPS))
        first.derived[key] = Coupling(tuple(sum(blocks[1:], blocks[0]) for blocks in by_irrep))
    return first.derived[key]


def _rearranged(factor: float, coupling: Coupling, columns: _Columns, irrep: int) -> Array:
    """One irrep's block of a source. It is the coupling's block itself, and no copy, if nothing changes."""
    block = coupling.blocks[irrep]
    places, signs = columns.places[irrep], columns.signs[irrep]
    if places is not None:
        block = block.take(places, axis=1) if block.shape[1] else np.zeros((len(block), len(places)))
    factor *= columns.sign
    if signs is not None:
        return block * (factor * signs)
    return block if factor == 1 else factor * block
