"""Whether a deck asks for the exchange couplings J of H = -2 Σ J S_A·S_B between its open-shell fragments."""

from xrsolve.deck.resolved import Deck


def open_shells(deck: Deck) -> list[int]:
    """The numbers of the fragments that have unpaired electrons."""
    return [m for m, fragment in enumerate(deck.fragments) if fragment.multiplicity > 1]


def asks_for_couplings(deck: Deck) -> bool:
    """Whether the result is to have J: one for two open shells, or a matrix for three or more."""
    keys = deck.keys
    multiplicities = [deck.fragments[m].multiplicity for m in open_shells(deck)]
    if len(multiplicities) < 2 or not keys.method.solves_whole:
        return False
    if len(multiplicities) == 2:  # J is a splitting, so it needs two of the total spins that the two can couple to
        first, second = multiplicities
        return sum(abs(first - second) < total < first + second for total in keys.xr.multiplicity) > 1
    return keys.orthonormal and (keys.xr.roots > 1 or len(keys.xr.multiplicity) > 1 or keys.whole is not None)
