"""Which spin couplings a deck asks for."""

from xrsolve.deck.resolved import Deck


def open_shells(deck: Deck) -> list[int]:
    """The numbers of the fragments that have unpaired electrons."""
    return [m for m, fragment in enumerate(deck.fragments) if fragment.multiplicity > 1]


def asks_for_couplings(deck: Deck) -> bool:
    """Whether the result is to have J: one for two open shells, or a matrix for three or more."""
    keys, shells = deck.keys, [deck.fragments[m].multiplicity for m in open_shells(deck)]
    if len(shells) < 2 or not keys.method.solves_whole:
        return False
    if len(shells) == 2:
        return sum(abs(shells[0] - shells[1]) < total < sum(shells) for total in keys.xr.multiplicity) > 1
    return keys.orthonormal and (keys.xr.roots > 1 or len(keys.xr.multiplicity) > 1 or keys.whole is not None)
