"""A pair in a total singlet, over one member of each multiplet of its fragments.

Both fragments then have the same spin S, and symmetry fixes the amplitudes of all (M, -M) from that of (S, -S). A
vector holds the blocks (S, -S) and (-S, S), scaled to stand for all 2 S + 1. By the Wigner-Eckart theorem, a spin-free
term between such blocks is the ordinary one times a number that depends on the two spins alone.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from math import sqrt

import numpy as np

from xrsolve.fragment.determinants import IRREPS, Sector, excess_of
from xrsolve.fragment.matrices import Summand
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.space import Space
from xrsolve.fragment.tables import Coupling
from xrsolve.xr.chains import Chain


def singlet_chains(
    chains: Iterable[Chain], kets: Sequence[Space], completed: bool = False, transposed: bool = False
) -> Iterator[Chain]:
    """The half of the sum in which the first factor has M >= 0. The other half is its mirror image.

    Once higher spins are dropped, the halves are equal in a bra of spin 0 (a ket, if `transposed`). If `completed`,
    it gets both.
    """
    for chain in chains:
        first, operator = chain.factors[0]
        change, weights = excess_of(operator.shift), {}
        for ket in sorted({excess_of(sector) for sector in kets[first].counts if operator.acts_on(sector)}):
            if min(ket, bra := ket + change) >= 0 and (weight := _weight(bra, ket) if bra or ket else chain.share):
                weights[ket] = weight * (2 if completed and not (ket if transposed else bra) else 1)
        parts, partner = chain.parts, kets[chain.factors[-1][0]]
        if len(chain.factors) > 1 and not change:
            parts = [own for ket in weights for own in _of_one_spin(chain.parts, ket, partner)]
        elif len(chain.factors) > 1 and all(own.coupling for own in parts):
            parts = [own._replace(excesses=tuple(-ket for ket in weights)) for own in parts]
        if weights and parts:
            yield Chain(chain.factors, chain.irrep, parts, weights)


def member_scale(sector: Sector) -> float:
    """An amplitude in a vector over multiplets, divided by that of a single product of members."""
    return sqrt((abs(excess_of(sector)) + 1) / 2) if excess_of(sector) else 1.0


def _weight(bra: int, ket: int) -> float:
    """From 2 S of both. Operators that change M by their rank have a Clebsch-Gordan coefficient of 1 on the way up."""
    low, high = sorted((bra, ket))
    return sqrt((high + 1) / (low + 1 if low else 2))


def _of_one_spin(parts: Sequence[Summand], excess: int, space: Space) -> Iterator[Summand]:
    """Operators that keep M are sums of a spin scalar, which is its own mirror image, and a vector, which is odd.

    The vector's three components add up to (S + 1) / S times the one at hand. At S = 0 only the scalar is left.
    """
    summands: dict[Operator, list[tuple[float, Coupling, bool]]] = defaultdict(list)
    for operator, coupling, _ in parts:
        assert coupling is not None
        if excess:
            summands[operator].append((1 + 1 / excess, coupling, False))
            summands[operator.mirror].append((-1 / excess, coupling, True))
        else:
            mirrored = operator.mirror.spins > operator.spins
            summands[operator.mirror if mirrored else operator].append((1.0, coupling, mirrored))
    for operator, own in summands.items():
        if any(excess_of(sector) == -excess and operator.acts_on(sector) for sector in space.counts):
            yield Summand(operator, _combined(operator, tuple(own)), (-excess,))


def _combined(operator: Operator, summands: tuple[tuple[float, Coupling, bool], ...]) -> Coupling:
    """The sum of (weight, coupling, whether that is one of the mirror operator)."""
    # By id, since `first` must not refer to itself. The others are of the same sum of terms, and live as long.
    first, key = summands[0][1], (operator, *((weight, id(own), mirrored) for weight, own, mirrored in summands))
    if len(summands) == 1 and summands[0] == (1.0, first, False):
        return first
    if key not in first.derived:
        blocks = []
        for irrep in range(IRREPS):
            labels = operator.mirror_labels[operator.irreps == irrep]
            columns = np.argsort(np.argsort(labels))
            same = np.array_equal(columns, np.arange(len(columns)))
            scaled = [
                weight * (own.blocks[irrep].take(columns, axis=1) if mirrored and not same else own.blocks[irrep])
                for weight, own, mirrored in summands
            ]
            blocks.append(sum(scaled[1:], scaled[0]))
        first.derived[key] = Coupling(tuple(blocks))
    return first.derived[key]
