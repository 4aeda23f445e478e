"""The default solver's strategy: which of its algorithms suit a problem of a given size.

All of them aim at the same roots, within the error estimate. The times given here are those of the solve on one thread,
with the choice and without it; decks are those of inputs/. A *rival* is a state that starts above the wanted roots,
but may end among them once the fragments' states are optimized (see `residual/search.py`).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import comb

from xrsolve.fragment.determinants import Sector, sector_size, unsymmetric
from xrsolve.fragment.operators import ladder
from xrsolve.fragment.routes import PICKING_COST
from xrsolve.fragment.space import Space
from xrsolve.fragment.strings import MOST_ORBITALS

# Numbers of determinants of the whole system.
SMALL = 10_000  # up to here, nothing is costly: neither all products of many fragments, nor a wide search
QUICK = 100_000  # up to here, a step's time is mostly overhead
LARGE = 500_000  # from here, following all rivals of a closed-shell ground state can cost many times the root itself
COSTLY = 100_000_000  # from here, a step takes so long that it pays to estimate first what it would gain
# More fragments have thousands of blocks even among few products, and each block costs a pass through Python.
FEW_FRAGMENTS = 6
# Targets of up to so many fragments keep all products: `excitons` looks among those for resonant roots, which a list
# made for the targets would lack.
LARGEST_GROUP = 4

# The `full_ci_work` up to which FCI is preferred; 1e9 take it one to two seconds. Its time is easy to foresee, whereas
# the iteration's depends on the kind of problem. The times are for decks of benchmarks/small_systems.py.
# One root of weakly coupled closed shells, which the iteration finds in a step or two. Two H6 chains 3 Å apart take it
# 0.4 s, with a work of 3e10.
PLAIN_WORK = 2e8
# Several roots, open shells or strong coupling, which call for a search. Two H2 in cc-pVDZ with eight roots have a work
# of 1.5e9, and take 1.3 s against over 6 s.
SEARCHED_WORK = 4e9
# Three or more fragments that are strongly coupled or have open shells. Few of their products are negligible.
ENTANGLED_WORK = 3e10


@dataclass(frozen=True)
class Strategy:
    """The solver's choices among its algorithms. `choose_strategy` makes them once for a problem."""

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
    # Take the roots from the whole system's FCI (`full/`), and use none of the above but `selects_products`, which then
    # sets the kind of model that is returned. `prefers_full_ci` says where that pays.
    full_ci: bool = False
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


def choose_strategy(
    determinants: int, fragments: int, orthonormal: bool, has_targets: bool, full_ci: bool = False
) -> Strategy:
    """The strategy for a system of so many determinants and fragments.

    Selected products and second order both need the symmetric H of `orthonormal` orbitals.
    """
    keeps_all = has_targets and fragments <= LARGEST_GROUP
    selects_products = worth_selecting(fragments, determinants) and orthonormal and not keeps_all
    return Strategy(
        selects_products=selects_products,
        thorough_steps=determinants <= QUICK,
        wide_search=determinants <= SMALL,
        narrow_search=determinants > LARGE,
        second_order_rivals=determinants > COSTLY and orthonormal and not selects_products,
        measures_start=determinants > COSTLY and selects_products,
        full_ci=full_ci,
    )


def prefers_full_ci(work: float, sectors: Sequence[Sector], roots: int, is_strong: Callable[[], bool]) -> bool:
    """Whether FCI, with this `full_ci_work`, is expected to be faster than the iteration.

    `sectors` are the fragments' own. `is_strong` tells whether they are strongly coupled, and is asked only if need be.
    """
    if work <= PLAIN_WORK or work > ENTANGLED_WORK:
        return work <= PLAIN_WORK
    open_shells = sum(alpha != beta for alpha, beta in sectors)
    if work <= SEARCHED_WORK:
        return roots > 1 or open_shells > 0 or is_strong()
    return len(sectors) >= 3 and (open_shells >= 3 or is_strong())


def full_ci_work(orbitals: int, total: Sector, roots: int, saving: float) -> float:
    """The floating-point operations of one of Davidson's steps for the roots of the whole system and one state more.

    Symmetry makes them `saving` times fewer. The work is infinite if the determinants cannot be listed.
    """
    if orbitals > MOST_ORBITALS or not sector_size(orbitals, total):
        return float("inf")
    alpha_beta, alpha_alpha = (ladder(unsymmetric(orbitals), *ranks) for ranks in (((1, 1), (1, 1)), ((2, 2), (0, 0))))
    flops = alpha_beta.flops(total, 1, 1)
    for sector in (total, (total[1], total[0])):  # each string of the outer spin has its integrals picked out first
        flops += alpha_alpha.flops(sector, 1, 1) * (1 + PICKING_COST / comb(orbitals, sector[1]))
    return flops * (roots + 1) / saving


def worth_selecting(fragments: int, determinants: int) -> bool:
    """Whether a system has so many products that it pays to select among them."""
    return fragments > FEW_FRAGMENTS or (fragments >= 3 and determinants > SMALL)
