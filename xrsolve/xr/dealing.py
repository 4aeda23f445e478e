"""The ways to deal a string of creators and annihilators to the fragments, as cards are dealt to players.

A sum over the orbitals of a string such as c_p c_r a_s a_q splits into one sum for each choice of the fragments that
p, r, s and q lie on. Such a choice is a dealing. Sorted by fragment, its operators become one family on each fragment,
times a sign. `terms` splits the Hamiltonian in this way, and `densities` the density matrices.
"""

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

# Up to this many fragments, the dealings are kept for the next Hamiltonian: such groups come by the hundred in a
# many-body expansion. A larger system is solved once, and keeping its fragments^4 dealings would only cost memory.
FEW_FRAGMENTS = 4

Kind = tuple[int, int]  # an operator's spin, and whether it creates or removes

# The strings of H, with the kinds of their operators in the order of the axes of their integrals.
ONE_BODY = [((spin, CREATE), (spin, REMOVE)) for spin in (ALPHA, BETA)]  # c_p a_q, as [p, q]
UNLIKE_SPINS = (*ONE_BODY[ALPHA], *ONE_BODY[BETA])  # c_p a_q of alpha times c_r a_s of beta, as [p, q, r, s]
LIKE_SPINS = [(create, create, remove, remove) for create, remove in ONE_BODY]  # c_p c_r a_s a_q, as [p, r, q, s]


@dataclass(frozen=True)
class Dealing:
    """A string with a fragment for each operator: operator k has the kind kinds[k], and acts on fragment owners[k]."""

    kinds: tuple[Kind, ...]
    owners: tuple[int, ...]

    @cached_property
    def sign(self) -> int:
        """The sign from sorting the operators by fragment. Only two operators of the same spin exchange a sign."""
        as_written = (0, 1, 3, 2) if self.kinds in LIKE_SPINS else range(len(self.kinds))
        spins = [spin for spin, _ in self.kinds]
        swaps = sum(spins[i] == spins[j] and self.owners[i] > self.owners[j] for i, j in combinations(as_written, 2))
        return (-1) ** swaps

    def grouped(self, block: Array, irreps: Sequence[Irreps]) -> tuple[tuple[int, ...], tuple[Ladder, ...], Array]:
        """The string as the parts of a term: its ascending fragments, their operators, and their coupling.

        `block` has an axis for each operator of the string, over the orbitals of its fragment, and irreps[m] are those
        of fragment m's orbitals. The coupling has the same numbers with an axis of labels for each fragment, and
        without the `sign`. Of two like operators on one fragment, only the pairs of orbitals p < q are kept.
        """
        order, paired_axes, ranks = self._layout
        block = block.transpose(order)
        for axis in paired_axes:
            low, high = occupied_orbitals(block.shape[axis], 2).T
            block = block[(slice(None),) * axis + (low, high)]
        ladders = tuple(ladder(irreps[m], *rank) for m, rank in ranks.items())
        return tuple(ranks), ladders, block.reshape([family.size for family in ladders])

    @cached_property
    def _layout(self) -> tuple[list[int], list[int], dict[int, list[tuple[int, int]]]]:
        """How `grouped` rearranges the integrals, as (order, paired_axes, ranks).

        order        The permutation of the axes that sorts the operators by fragment and then by kind.
        paired_axes  Each sorted axis that has the same fragment and kind as the next, descending. The two become one
                     over the pairs of orbitals p < q.
        ranks        [fragment][spin]: the numbers of (creators, annihilators).
        """
        operators = list(zip(self.owners, self.kinds))
        order = sorted(range(len(operators)), key=operators.__getitem__)
        operators.sort()
        paired_axes = [axis for axis in reversed(range(len(operators) - 1)) if operators[axis] == operators[axis + 1]]
        ranks = {
            m: [(operators.count((m, (spin, CREATE))), operators.count((m, (spin, REMOVE)))) for spin in (ALPHA, BETA)]
            for m in sorted(set(self.owners))
        }
        return order, paired_axes, ranks


def dealings(kinds: tuple[Kind, ...], fragments: int) -> Iterable[Dealing]:
    """All dealings of a string to so many fragments. Like operators anticommute, so their fragments only ascend."""
    return _remembered(kinds, fragments) if fragments <= FEW_FRAGMENTS else _dealt(kinds, fragments)


@cache
def _remembered(kinds: tuple[Kind, ...], fragments: int) -> tuple[Dealing, ...]:
    return tuple(_dealt(kinds, fragments))


def _dealt(kinds: tuple[Kind, ...], fragments: int) -> Iterator[Dealing]:
    like_pairs = [(i, j) for i, j in combinations(range(len(kinds)), 2) if kinds[i] == kinds[j]]
    for owners in product(range(fragments), repeat=len(kinds)):
        if all(owners[i] <= owners[j] for i, j in like_pairs):
            yield Dealing(kinds, owners)
