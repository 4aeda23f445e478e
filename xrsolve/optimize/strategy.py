"""The residual solver's strategy: which of its algorithms suit a problem of a given size.

All of them aim at the same roots, within the error estimate. The times given here are those of the solve on one thread,
with the choice and without it; decks are those of inputs/. A *rival* is a state that starts above the wanted roots,
but may end among them once the fragments' states are optimized (see `residual/search.py`).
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

    # List the products that matter, in place of keeping all (`selecting.py`). h2_trimer takes 0.27 s against 1.2 s.
    # Up to SMALL, selecting is still faster (he4: 0.5 s against 1.4 s), but all products are kept: they leave no error
    # of selection, and result files hold those eigenvectors whole, as scripts expect of small systems.
    selects_products: bool
    # Take few, thorough steps: use the final filter from the start, add small sectors whole, and select products twice
    # in the first step. h2_trimer then needs one step against three, and he4 1.4 s against 2.2 s. Larger problems do
    # better to begin with loose filters: benzene_stack takes 1.9 s against 2.3 s.
    thorough_steps: bool
    # Look further for rivals, and always look. Otherwise a ground state of closed shells is searched only if another
    # product lies near it: Sr2 at 5.6 Å then takes 0.66 s against 0.86 s.
    wide_search: bool
    # Follow fewer rivals of a ground state of closed shells. Be2 in cc-pVTZ at 2.15 Å would spend a quarter of an hour
    # on 90 of them.
    narrow_search: bool
    # Judge weakly coupled rivals by their second-order energies, and drop those out of reach before any step is spent
    # on them. This is meant for fragments as large as biphenyl's pi system; on hf_dimer it saves no time.
    second_order_rivals: bool
    # Probe the error of the start, and loosen the first filter to suit it. Fragments in a mean field show no
    # interaction at first, so the filter would begin too tight for its cost to be foreseen and limited.
    measures_start: bool
    # The most rivals that are followed beyond the wanted roots. A search that needs more ends with a warning.
    most_rivals: int = 100
    # Solve a pair whose roots have one total spin over multiplets. hf_dimer at filter 1e-7 takes 4.8 s against 8.9 s.
    multiplets: bool = True
    # From so many determinants in a sector, a fragment's light states are left out of the costly parts of the residual.
    # hf_dimer at filter 1e-7 takes 4.8 s against 8.6 s.
    large_sector: int = 20_000
    # From so many CI coefficients in a fragment's space, single precision is used wherever its rounding is harmless.
    # hf_dimer at filter 1e-7 takes 4.8 s against 6.9 s. Smaller spaces gain nothing by it.
    single_precision_coefficients: int = 400_000
    # The same from so many orbitals times states, where the matrices dominate. Be2 in aug-cc-pVDZ takes 3.5 s against
    # 4.2 s.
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
