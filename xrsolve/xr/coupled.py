"""A pair of fragments in one total spin S, with only one member of each of their multiplets.

The 2 S + 1 members of a multiplet differ only in where the spin points, so the highest member, with M = S, holds all
that there is to know. A block of a vector then stands for the products of two multiplets, coupled to the total spin.

A spin-free term is a scalar product sum (-1)^q T_q U_-q of a spin tensor on each fragment (see `spin_tensors`). By the
Wigner-Eckart theorem, its matrix between coupled states is

    <a' b'; S| T . U |a b; S> = weight * <a'| T_q |a> <b'| U_r |b>,

where the right side has highest members only, q and r are the changes of the two spins, and the weight depends on the
spins alone. So the ordinary kernel serves, if each chain gets the right components and `Chain.scales`.

All spins, projections and ranks are doubled here, so a multiplet's spin is the excess of its highest member. A coupled
state creates all electrons of the first fragment before those of the second, so that spins add without signs.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import product

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.matrices import Summand
from xrsolve.numerics.angular import can_couple, clebsch_gordan
from xrsolve.numerics.arrays import Array
from xrsolve.xr.chains import Chain
from xrsolve.xr.spin_tensors import ROUNDING, other_component, ranks_of

SpinPair = tuple[int, int]  # for a chain's spreading factor, and for its gathering one


def coupled_chains(chains: Iterable[Chain], spins: Sequence[frozenset[int]], total: Sector) -> Iterator[Chain]:
    """The chains of the same sum between coupled states with `total` electrons, for kets with spins[fragment].

    A chain's spreading operator fixes how its fragment's spin changes. The other spin may change by any step that the
    rank allows, so the gathering operator is replaced by each component of its tensor in turn.
    """
    total_spin = excess_of(total)
    for chain in chains:
        if len(chain.factors) == 1:
            yield chain
            continue
        (first, spreading), (second, gathering) = chain.factors
        ranks = ranks_of(gathering)
        change = excess_of(spreading.shift)
        for step in range(-ranks[-1], ranks[-1] + 1, 2):
            kets = [
                (a, b)
                for a, b in product(sorted(spins[first]), sorted(spins[second]))
                if can_couple(a, b, total_spin) and can_couple(a + change, b + step, total_spin)
                if a or change or chain.share  # between singlets an operator equals its mirror, so one will do
            ]
            # Where the singlet and the triplet tensor both contribute, the ratio of their weights depends on both ket
            # spins a and b. A gathering table holds only one mixture for each b, so each a - b gets a chain of its own.
            two_ranks = len(ranks) > 1 and not step
            groups: dict[int, list[SpinPair]] = {}
            for a, b in kets:
                groups.setdefault(a - b if two_ranks else 0, []).append((a, b))
            for difference in sorted(groups):
                coupled = _coupled_chain(chain, groups[difference], step, two_ranks, total)
                if coupled is not None:
                    yield coupled


def _coupled_chain(chain: Chain, kets: list[SpinPair], step: int, two_ranks: bool, total: Sector) -> Chain | None:
    """The part of a chain that changes the gathering fragment's spin by `step` in these kets; None if it vanishes."""
    (first, spreading), (second, gathering) = chain.factors
    change = excess_of(spreading.shift)
    scales: dict[SpinPair, float] = {}
    spins_of: dict[Summand, list[int]] = {}  # the gathering fragment's spins for which each summand holds
    for ket in kets:
        weights = {rank: _weight(rank, ket, (change, step), excess_of(total), first) for rank in ranks_of(gathering)}
        if not any(weights.values()):
            continue
        factor, summands = _gathering(chain, ket[1], step, weights, two_ranks)
        between_singlets = not ket[0] and not change  # the chain then stands for its mirror image too
        scales[ket] = factor * (2 * chain.share if between_singlets else 1.0)
        for summand in summands:
            spins_of.setdefault(summand, []).append(ket[1])
    if not spins_of:
        return None
    # A summand without a coupling uses the operator's plain table, which serves all spins.
    parts = [part._replace(excesses=tuple(spins)) if part.coupling else part for part, spins in spins_of.items()]
    component = parts[0].operator
    signed_scales = _scales(tuple(scales.items()), (spreading.shift, component.shift), first, sum(total))
    return Chain([(first, spreading), (second, component)], chain.irrep, parts, signed_scales)


def _gathering(
    chain: Chain, spin: int, step: int, weights: dict[int, float], two_ranks: bool
) -> tuple[float, list[Summand]]:
    """The component `step` of a chain's gathering tensors, times weights[rank], for kets of one `spin`.

    Returns a factor and the summands that it multiplies.
    """
    if not two_ranks:
        rank = max(weights)
        factor, summands = other_component(chain.parts, step, {rank: 1.0})
        return factor * weights[rank], summands
    factor, summands = other_component(chain.parts, step, weights)
    if not spin and len(summands) == 2:  # a scalar, whose alpha and beta halves are equal between singlets
        return 2 * factor, summands[:1]
    return factor, summands


@cache
def _weight(rank: int, ket: SpinPair, changes: SpinPair, total: int, first: int) -> float:
    """The scalar product sum (-1)^q T_q U_-q between coupled states, divided by the one element that is stored.

    That element is (-1)^q T_q U_r between the highest members, q and r being the `changes` of the two spins. T acts on
    the fragment numbered `first`, and `total` is the total spin.
    """
    bra = ket[0] + changes[0], ket[1] + changes[1]
    stored = np.prod([clebsch_gordan(spin, spin, rank, change, spin + change) for spin, change in zip(ket, changes)])
    if not stored:
        return 0.0

    def coefficient(spins: SpinPair, m: int) -> float:
        """The amplitude, in the coupled state, of the members in which T's fragment has the projection m."""
        on_t, on_u = (spins[0], m), (spins[1], total - m)
        return clebsch_gordan(*on_u, *on_t, total) if first else clebsch_gordan(*on_t, *on_u, total)

    scalar_product = sum(
        (-1) ** ((q - changes[0]) // 2 % 2)
        * coefficient(ket, m)
        * coefficient(bra, m + q)
        * clebsch_gordan(ket[0], m, rank, q, bra[0])
        * clebsch_gordan(ket[1], total - m, rank, -q, bra[1])
        for m, q in product(range(-ket[0], ket[0] + 1, 2), range(-rank, rank + 1, 2))
    )
    return float(scalar_product / stored) if abs(scalar_product) > ROUNDING else 0.0


@cache
def _scales(
    weights: tuple[tuple[SpinPair, float], ...], shifts: tuple[Sector, Sector], first: int, electrons: int
) -> Array:
    """The `Chain.scales` for these weights by ket, in a system with so many `electrons`.

    They include the signs that take the kernel's order of electrons, all alpha first, to that of coupled states.
    `shifts` are those of the spreading operator, on the fragment numbered `first`, and of the gathering one.
    """
    scales = np.zeros((2, *(2 + max(ket[k] for ket, _ in weights) for k in (0, 1))))
    by_fragment = -1 if first else 1  # takes (spreading, gathering) to (fragment 0, fragment 1)
    (_, beta_shift_0), (alpha_shift_1, beta_shift_1) = shifts[::by_fragment]
    for (ket, weight), beta in product(weights, (0, 1)):
        gathering_beta = (electrons - 2 * beta - ket[0] - ket[1]) // 2
        sectors = (beta + ket[0], beta), (gathering_beta + ket[1], gathering_beta)
        (alpha_0, beta_0), (alpha_1, _) = sectors[::by_fragment]
        passed = (
            shifts[0][0] * shifts[0][1]
            + alpha_shift_1 * beta_0
            + (beta_shift_0 + beta_shift_1) * alpha_0
            + beta_shift_1 * alpha_1
        )
        scales[beta, ket[0], ket[1]] = -weight if passed % 2 else weight
    return scales
