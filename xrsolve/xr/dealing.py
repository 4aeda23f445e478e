"""The ways to deal a string of creators and annihilators to the fragments, for the terms of H and for densities."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations, product

from xrsolve.fragment.determinants import Irreps
from xrsolve.fragment.operators import Ladder, ladder
from xrsolve.fragment.strings import occupied_orbitals
from xrsolve.numerics.arrays import Array

ALPHA, BETA = 0, 1
CREATE, REMOVE = 0, 1
FEW_FRAGMENTS = 4  # such groups come by the hundred, and have few dealings

Kind = tuple[int, int]  # an operator's spin, and whether it creates or removes

ONE_BODY = [((spin, CREATE), (spin, REMOVE)) for spin in (ALPHA, BETA)]  # c_p a_q, as [p, q]
UNLIKE_SPINS = (*ONE_BODY[ALPHA], *ONE_BODY[BETA])  # c_p a_q c_r a_s, as [p, q, r, s]
LIKE_SPINS = [(create, create, remove, remove) for create, remove in ONE_BODY]  # c_p c_r a_s a_q, as [p, r, q, s]


@dataclass(frozen=True)
class Dealing:
    """Operator k of a string has the kind kinds[k], and acts on fragment owners[k]."""

    kinds: tuple[Kind, ...]
    owners: tuple[int, ...]

    @cached_property
    def sign(self) -> int:
        """From putting the operators in the order of the fragments."""
        written = (0, 1, 3, 2) if self.kinds in LIKE_SPINS else range(len(self.kinds))
        pairs = combinations(written, 2)
        return (-1) ** sum(self.kinds[i][0] == self.kinds[j][0] and self.owners[i] > self.owners[j] for i, j in pairs)

    def grouped(self, block: Array, irreps: Sequence[Irreps]) -> tuple[tuple[int, ...], tuple[Ladder, ...], Array]:
        """The fragments, their families of operators, and a `block` over the string's orbitals as one over the labels.

        Of two like operators on one fragment, only the ascending pairs of orbitals are kept.
        """
        order, doubled, ranks = self._layout
        block = block.transpose(order)
        for axis in doubled:
            low, high = occupied_orbitals(block.shape[axis], 2).T
            block = block[(slice(None),) * axis + (low, high)]
        ladders = tuple(ladder(irreps[m], *rank) for m, rank in ranks.items())
        return tuple(ranks), ladders, block.reshape([family.size for family in ladders])

    @cached_property
    def _layout(self) -> tuple[list[int], list[int], dict[int, list[tuple[int, int]]]]:
        """The operators' order by fragment; where two like ones then begin, from the end; each fragment's ranks."""
        slots = list(zip(self.owners, self.kinds))
        order, slots = sorted(range(len(slots)), key=slots.__getitem__), sorted(slots)
        doubled = [axis for axis in reversed(range(len(slots) - 1)) if slots[axis] == slots[axis + 1]]
        ranks = {
            m: [(slots.count((m, (spin, CREATE))), slots.count((m, (spin, REMOVE)))) for spin in (ALPHA, BETA)]
            for m in sorted(set(self.owners))
        }
        return order, doubled, ranks


def dealings(kinds: tuple[Kind, ...], fragments: int) -> Iterable[Dealing]:
    """All of them, but with like operators on ascending fragments only."""
    return _remembered(kinds, fragments) if fragments <= FEW_FRAGMENTS else _dealt(kinds, fragments)


@cache
def _remembered(kinds: tuple[Kind, ...], fragments: int) -> tuple[Dealing, ...]:
    return tuple(_dealt(kinds, fragments))


def _dealt(kinds: tuple[Kind, ...], fragments: int) -> Iterator[Dealing]:
    like = [(i, j) for i, j in combinations(range(len(kinds)), 2) if kinds[i] == kinds[j]]
    for owners in product(range(fragments), repeat=len(kinds)):
        if all(owners[i] <= owners[j] for i, j in like):
            yield Dealing(kinds, owners)
