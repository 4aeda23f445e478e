"""Terms, arranged for the contraction kernel. What depends only on the terms is worked out once for each sum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import product

import numpy as np

from xrsolve.fragment.blocks import census
from xrsolve.fragment.determinants import IRREPS
from xrsolve.fragment.matrices import Summand
from xrsolve.fragment.operators import Operator
from xrsolve.fragment.tables import Coupling
from xrsolve.numerics.arrays import Array
from xrsolve.xr.terms import Term


@dataclass
class Chain:
    """Terms that differ only in their gathering operator. `factors` are (fragment, operator) in slot order.

    `parts` are each gathering operator and its coupling to the spread labels. `scales` weight the chain, by the
    ket's [beta electrons of the first factor modulo 2, excess of alpha electrons of the first, that of the last]. The
    last entry along each axis holds for all beyond it.
    """

    factors: list[tuple[int, Operator]]
    irrep: int
    parts: list[Summand]
    scales: Array | None = None

    @property
    def share(self) -> float:
        """Its share in the half of a spin-free sum whose mirror image is the other half."""
        own, image = (
            ([each.spins for each in operators[:-1]], operators[-1].shift)
            for operators in ([own for _, own in self.factors], [own.mirror for _, own in self.factors])
        )
        return 0.5 if own == image else float(own > image)

    def product(self, orbitals: Sequence[int], scale: float) -> tuple:
        """As `kernels.Product`."""
        fragments = [m for m, _ in self.factors]
        shifts = np.array([(0, 0, count + 1) for count in orbitals])
        for m, operator in self.factors:
            shifts[m, :2] = operator.shift
        order = np.array([m for m in range(len(orbitals)) if m not in fragments] + fragments)
        labels = _label_layout(tuple(operator.irreps.tobytes() for _, operator in self.factors[:-1]), self.irrep)
        scales = np.full((1, 1, 1), scale) if self.scales is None else self.scales
        return order, shifts, *labels[:3], len(fragments), self.irrep, scales


def chains_of(terms: Sequence[Term], open_fragment: int | None) -> list[Chain]:
    """The widest operator of a term gathers, so that the fewest labels are spread."""
    chains: dict[tuple, Chain] = {}
    for term in terms:
        places = sorted(range(len(term.fragments)), key=lambda k: (term.operators[k].degree, term.fragments[k]))
        if open_fragment is not None and len(places) > 1:
            own = term.fragments.index(open_fragment)
            if len(places) != 3 or places[-1] != own:
                places.remove(own)
                places.insert(len(places) - 1, own)
        factors = [(term.fragments[k], term.operators[k]) for k in places]
        fragment, gather = factors[-1]
        key = (*factors[:-1], fragment, gather if fragment == open_fragment else gather.shift, term.irrep)
        chains.setdefault(key, Chain(factors, term.irrep, [])).parts.append(
            Summand(gather, _coupling(term, tuple(places)))
        )
    return list(chains.values())


def _coupling(term: Term, places: tuple[int, ...]) -> Coupling | None:
    if term.coupling is not None and places not in term.arranged:
        *spread, gather = (term.operators[k] for k in places)
        rows = _label_layout(tuple(own.irreps.tobytes() for own in spread), term.irrep)[3]
        term.arranged[places] = Coupling.of(term.coupling.transpose(places).reshape(-1, gather.size), rows, gather)
    return term.arranged.get(places)


@cache
def _label_layout(spread: tuple[bytes, ...], irrep: int) -> tuple[Array, Array, Array, list[Array]]:
    """Spread labels go by the irreps of each factor, and within those run as usual.

    Returns a census of each slot; where each choice of irreps begins; and, for each irrep of the gathering operator,
    how many there are and their numbers in the plain order.
    """
    slots = [np.zeros(1, np.int64)] * (3 - len(spread)) + [np.frombuffer(own, np.int64).copy() for own in spread]
    numbers = np.arange(np.prod([len(own) for own in slots])).reshape([len(own) for own in slots])
    offsets, lengths = np.zeros((IRREPS,) * 3, np.int64), np.zeros(IRREPS, np.int64)
    rows = [[np.zeros(0, np.int64)] for _ in range(IRREPS)]
    for choice in product(*(np.unique(own) for own in slots)):
        total = choice[0] ^ choice[1] ^ choice[2] ^ irrep
        rows[total].append(numbers[np.ix_(*(own == wanted for own, wanted in zip(slots, choice)))].ravel())
        offsets[choice] = lengths[total]
        lengths[total] += len(rows[total][-1])
    return np.array([census(own) for own in slots]), offsets, lengths, [np.concatenate(own) for own in rows]
