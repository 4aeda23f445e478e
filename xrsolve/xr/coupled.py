"""A pair in one total spin S, over one member of each multiplet of its fragments: that with the highest projection.

A block of a vector holds the products of two multiplets, coupled to S. By the Wigner-Eckart theorem, a spin-free term
between such blocks is the product of two matrices between the highest members, times a number that depends on the
spins alone. Spins are doubled here, so each is the excess of alpha electrons in its highest member.

A coupled state creates all electrons of the first fragment before those of the second, so that spins add without signs.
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
from xrsolve.xr.spin_tensors import other_component, ranks_of

SpinPair = tuple[int, int]  # for a chain's spreading factor, and for its gathering one


def coupled_chains(chains: Iterable[Chain], spins: Sequence[set[int]], total: Sector) -> Iterator[Chain]:
    """The same sum between coupled states, for kets whose fragments have these `spins`.

    A chain's spreading operator fixes how its fragment's spin changes. The other spin may change in any way that the
    rank allows, so the gathering operator is replaced by each component of its tensor in turn.
    """
    spin = excess_of(total)
    for chain in chains:
        if len(chain.factors) == 1:
            yield chain
            continue
        (first, spread), (second, gather) = chain.factors
        ranks, change = ranks_of(gather), excess_of(spread.shift)
        for step in range(-ranks[-1], ranks[-1] + 1, 2):
            kets = [
                (own, other)
                for own, other in product(sorted(spins[first]), sorted(spins[second]))
                if can_couple(own, other, spin) and can_couple(own + change, other + step, spin)
                if own or change or chain.share  # between singlets an operator equals its mirror, so one will do
            ]
            # A gathering table holds one sum for each of its spins, so two ranks need a chain for each difference.
            mixed = len(ranks) > 1 and not step
            for difference in sorted({(own - other) * mixed for own, other in kets}):
                scales, parts = dict[SpinPair, float](), dict[Summand, list[int]]()
                for ket in (own for own in kets if (own[0] - own[1]) * mixed == difference):
                    weights = {rank: _weight(rank, ket, (change, step), spin, first) for rank in ranks}
                    if any(weights.values()):
                        factor, summands = _gathering(chain, ket[1], step, weights, mixed)
                        scales[ket] = factor * (1.0 if ket[0] or change else 2 * chain.share)
                        for summand in summands:
                            parts.setdefault(summand, []).append(ket[1])
                if parts:
                    # Tables without a coupling are the operator's own, for all spins.
                    limited = [
                        own._replace(excesses=tuple(where)) if own.coupling else own for own, where in parts.items()
                    ]
                    factors = [chain.factors[0], (second, limited[0].operator)]
                    shifts = spread.shift, limited[0].operator.shift
                    yield Chain(
                        factors, chain.irrep, limited, _scales(tuple(scales.items()), shifts, first, sum(total))
                    )


def _gathering(
    chain: Chain, spin: int, step: int, weights: dict[int, float], mixed: bool
) -> tuple[float, list[Summand]]:
    """A factor, and the gathering operators for the kets of one spin."""
    if not mixed:
        rank = max(weights)
        factor, summands = other_component(chain.parts, step, {rank: 1.0})
        return factor * weights[rank], summands
    factor, summands = other_component(chain.parts, step, weights)
    if not spin and len(summands) == 2:  # a scalar, whose alpha and beta halves are equal between singlets
        return 2 * factor, summands[:1]
    return factor, summands


@cache
def _weight(rank: int, ket: SpinPair, changes: SpinPair, total: int, first: int) -> float:
    """The scalar product sum (-1)^q T_q U_-q between coupled states, divided by the term that it is known by.

    That is (-1)^q T_q U_r between the highest members, q and r being the `changes` of the two spins. T acts on the
    fragment numbered `first`.
    """
    bra = ket[0] + changes[0], ket[1] + changes[1]
    known = np.prod([clebsch_gordan(own, own, rank, change, own + change) for own, change in zip(ket, changes)])
    if not known:
        return 0.0

    def coupling(spins: SpinPair, m: int) -> float:
        one, other = ((spins[0], m), (spins[1], total - m))[:: -1 if first else 1]
        return clebsch_gordan(*one, *other, total)

    summed = sum(
        (-1) ** ((q - changes[0]) // 2 % 2)
        * coupling(ket, m)
        * coupling(bra, m + q)
        * clebsch_gordan(ket[0], m, rank, q, bra[0])
        * clebsch_gordan(ket[1], total - m, rank, -q, bra[1])
        for m, q in product(range(-ket[0], ket[0] + 1, 2), range(-rank, rank + 1, 2))
    )
    return float(summed / known) if abs(summed) > 1e-14 else 0.0


@cache
def _scales(
    weights: tuple[tuple[SpinPair, float], ...], shifts: tuple[Sector, Sector], first: int, electrons: int
) -> Array:
    """As `Chain.scales`, with the signs that take the kernel's order of electrons to that of coupled states."""
    scales = np.zeros((2, *(2 + max(ket[k] for ket, _ in weights) for k in (0, 1))))
    order = -1 if first else 1
    (_, beta_0), (alpha_1, beta_1) = shifts[::order]
    for (ket, weight), beta in product(weights, (0, 1)):
        other = (electrons - 2 * beta - ket[0] - ket[1]) // 2
        (a_0, b_0), (a_1, _) = ((beta + ket[0], beta), (other + ket[1], other))[::order]
        passed = shifts[0][0] * shifts[0][1] + alpha_1 * b_0 + (beta_0 + beta_1) * a_0 + beta_1 * a_1
        scales[beta, ket[0], ket[1]] = -weight if passed % 2 else weight
    return scales
