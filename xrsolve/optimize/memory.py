"""Forecasts of the memory that a solver step needs, from the numbers of states.

The states take (states x determinants) numbers, their operator matrices (states^2 x orbitals^2), and each vector of the
whole system one number for each product. In all functions `orbitals` has each fragment's number of orbitals,
counts[fragment][sector] its numbers of states, and `total` the system's numbers of alpha and beta electrons.
"""

from collections.abc import Sequence
from itertools import product

from xrsolve.errors import LimitError
from xrsolve.fragment.determinants import IRREPS, Sector, sector_size
from xrsolve.optimize.strategy import worth_selecting
from xrsolve.xr.product_list import Counts
from xrsolve.xr.products import product_count

# Growth is the number of new states that a step adds for each state that it has.
UNLIMITED_GROWTH = 4.0  # four times what a step typically adds; if this fits, the growth is left alone
SLOWEST_GROWTH = 0.1  # a solver that cannot afford this would take too many steps, and stops
TERM_BYTES = 4000  # for each term of H between selected products, of which there are up to fragments^4
PRODUCT_VECTORS = 70  # arrays over all products for each root: Davidson's basis and images, the vectors, and indices
FULL_CI_VECTORS = 26  # the same over all determinants, for each root and for about three states above them
MIRRORED_SHARE = 0.6  # of the states that are stored where each sector (a, b) also stands for (b, a)

# The share of a fragment's states that lie in one sector, by |change of alpha| + |change of beta| from the neutral one.
_SHARES = (0.16, 0.11, 0.04, 0.01)


def iteration_bytes(
    orbitals: Sequence[int], counts: Counts, total: Sector, roots: int, growth: float, saving: float
) -> float:
    """The peak memory of one step over all products, in bytes.

    The peak comes either while enlarging, which holds the residuals, or while solving, which holds the operator
    matrices of the enlarged spaces. Symmetry makes the states and the matrices `saving` times smaller.
    """
    sectors = _sectors(orbitals, counts)
    fragments = len(orbitals)
    stored_share = (MIRRORED_SHARE if total[0] == total[1] else 1.0) / saving
    states = stored_share * sum(sector_size(n, sector) * count for n, sector, count in sectors)
    matrices = fragments / saving * sum(4 * n * n * count**2 for n, _, count in sectors)
    vectors = PRODUCT_VECTORS * roots * product_count(counts, total) * (1 + growth) ** fragments
    enlarging = states * (3.5 + 3 * roots + growth) + matrices
    solving = states * (3 + growth) + matrices * (1 + growth) ** 2 + vectors
    return 8 * max(enlarging, solving)


def full_ci_bytes(orbitals: Sequence[int], total: Sector, roots: int) -> float:
    """The peak memory of a solve over all determinants, in bytes: the vectors, and each fragment's indices of them."""
    return 8.0 * sector_size(sum(orbitals), total) * (FULL_CI_VECTORS * (roots + 3) + 2 * len(orbitals))


def has_too_many_products(orbitals: Sequence[int], total: Sector) -> bool:
    """Whether the fragments have so many products that the solver selects among them, if H allows it."""
    return worth_selecting(len(orbitals), sector_size(sum(orbitals), total))


def selecting_bytes(orbitals: Sequence[int], counts: Counts, roots: int, saving: float) -> float:
    """The least memory of a step over selected products, in bytes.

    Counted are the states with their probes, their matrices in three forms, and the terms of H. The products are not:
    how many of them matter shows only in the first steps.
    """
    sectors = _sectors(orbitals, counts)
    coefficients = sum(sector_size(n, sector) * (2 * count + 48 + 16 * roots) for n, sector, count in sectors)
    states = coefficients * MIRRORED_SHARE / saving
    matrices = sum((12 * n * n + 8 * n * len(orbitals)) * count * (2 * count + 100) for n, _, count in sectors)
    return 8 * (states + matrices) + TERM_BYTES * len(orbitals) ** 4


def symmetry_saving(irreps: int, twins: Sequence[int]) -> float:
    """The factor by which symmetry shrinks the states and their matrices.

    The number of `irreps` counts with a power below 1, since they are not equally large. `twins` is the image of each
    fragment under the operation that exchanges fragments, or empty if there is none.
    """
    distinct = sum(m <= image for m, image in enumerate(twins))
    return min(irreps, IRREPS) ** 0.8 * (len(twins) / distinct if twins else 1.0)


def affordable_growth(
    orbitals: Sequence[int], counts: Counts, total: Sector, roots: int, memory: float, saving: float
) -> float | None:
    """The number of new states for each present one that fits into `memory` bytes, or None if no limit is needed."""
    growth = UNLIMITED_GROWTH
    needed = iteration_bytes(orbitals, counts, total, roots, growth, saving)
    if needed <= memory:
        return None
    while needed > memory:
        growth *= 0.8
        if growth < SLOWEST_GROWTH:
            advice = "use many_body.method increments" if len(orbitals) > 2 else "lower active_orbitals"
            raise LimitError(
                f"the states have outgrown the memory ({needed / 1e9:.1f} GB needed): raise --memory, {advice}, "
                "or raise solver.filter"
            )
        needed = iteration_bytes(orbitals, counts, total, roots, growth, saving)
    return growth


def typical_counts(
    orbitals: int, neutral: Sector, partner_orbitals: int, threshold: float, roots: int
) -> dict[Sector, int]:
    """The numbers of states, by sector, that a hydrogen-bonded fragment is expected to keep at the filter `threshold`.

    This is a rule of thumb for planning; weaker contacts need fewer. `neutral` is the sector that the deck gives it.
    """
    at_default_filter = min(2.3 * orbitals * min(orbitals, 1.5 * partner_orbitals), 350)
    states = at_default_filter * (1e-8 / threshold) ** 0.2 * roots**0.5
    counts = {}
    for more_alpha, more_beta in product(range(-2, 3), repeat=2):
        sector = (neutral[0] + more_alpha, neutral[1] + more_beta)
        moved = abs(more_alpha) + abs(more_beta)
        determinants = sector_size(orbitals, sector)
        if moved < len(_SHARES) and abs(more_alpha + more_beta) <= 2 and determinants:
            counts[sector] = min(determinants, 1 + int(states * _SHARES[moved]))
    return counts


def _sectors(orbitals: Sequence[int], counts: Counts) -> list[tuple[int, Sector, int]]:
    """(orbitals, sector, number of states) for each sector of each fragment."""
    return [(n, sector, count) for n, by_sector in zip(orbitals, counts) for sector, count in by_sector.items()]
