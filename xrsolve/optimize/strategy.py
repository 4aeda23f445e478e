"""The residual solver's strategy: which of its algorithms suit a problem of a given size.

All of them aim at the same roots, within the error estimate. The times given here are those of the solve on one thread,
with the choice and without it; decks are those of inputs/.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from xrsolve.fragment.space import Space

# Numbers of determinants of the whole system.
SMALL = 10_000  # up to here, nothing is costly: neither all products of many fragments, nor a wide search
QUICK = 100_000  # up to here, a step's time is mostly overhead
LARGE = 500_000  # from here, following all rivals of a closed-shell ground state can cost many times the root itself
COSTLY = 100_000_000  # from here, a step takes so long that it pays to estimate first what it would gain


@dataclass(frozen=True)
class Strategy:
    """The residual solver's choices among its algorithms. `choose_strategy` makes them once for a problem."""

    selects_products: bool
    thorough_steps: bool
    wide_search: bool
    narrow_search: bool
    second_order_rivals: bool
    measures_start: bool
    most_rivals: int = 100
    multiplets: bool = True
    large_sector: int = 20_000
    single_precision_coefficients: int = 400_000
    single_precision_width: int = 4000

    def uses_single_precision(self, spaces: Sequence[Space]) -> bool:
        """Whether any of the fragments' spaces is so large that single precision saves time."""
        for space in spaces:
            coefficients = sum(len(states) * int(states.layout.sizes.sum()) for states in space.stored.values())
            width = len(space.orbitals) * sum(space.counts.values())
            if coefficients >= self.single_precision_coefficients or width >= self.single_precision_width:
                return True
        return False


def choose_strategy(determinants: int, fragments: int, orthonormal: bool, has_targets: bool) -> Strategy:
    """The strategy for a system of so many determinants and fragments.

    Selected products and second order both need the symmetric H of `orthonormal` orbitals, and targets all products.
    """
    selects_products = worth_selecting(fragments, determinants) and orthonormal and not has_targets
    return Strategy(
        selects_products=selects_products,
        thorough_steps=determinants <= QUICK,
        wide_search=determinants <= SMALL,
        narrow_search=determinants > LARGE,
        second_order_rivals=determinants > COSTLY and orthonormal and not selects_products,
        measures_start=determinants > COSTLY and selects_products,
    )


def worth_selecting(fragments: int, determinants: int) -> bool:
    """Whether a system has so many products that it pays to select among them."""
    return fragments >= 3 and determinants > SMALL
