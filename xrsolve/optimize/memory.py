"""The memory that an iteration needs, from the numbers of states."""

from collections.abc import Sequence
from itertools import product

from xrsolve.errors import LimitError
from xrsolve.fragment.determinants import IRREPS, Sector, sector_size
from xrsolve.xr.product_list import Counts
from xrsolve.xr.products import product_count

FULL_GROWTH = 1.0  # new states per kept state that an iteration typically adds
SLOWEST_GROWTH = 0.1
MANY = 3  # fragments
FEW_DETERMINANTS = 10_000  # up to which all products are cheap however many fragments there are
TERM_BYTES = 4000
PRODUCT_VECTORS = 70  # per root: Davidson's basis and images, the vectors, and index arrays

# The share of a fragment's states in a sector, by how many electrons it differs from the fragment's own.
_SHARES = (0.16, 0.11, 0.04, 0.01)


def iteration_bytes(
    orbitals: Sequence[int], counts: Counts, total: Sector, roots: int, growth: float, saving: float
) -> float:
    """The peak of enlarging, which holds the residuals, and of solving, which holds operator matrices.

    Symmetry makes the states and the matrices `saving` times smaller.
    """
    stored = (0.6 if total[0] == total[1] else 1.0) / saving
    states = stored * sum(
        sector_size(n, sector) * count for n, own in zip(orbitals, counts) for sector, count in own.items()
    )
    matrices = (
        len(orbitals) / saving * sum(4 * n * n * count**2 for n, own in zip(orbitals, counts) for count in own.values())
    )
    vectors = PRODUCT_VECTORS * roots * product_count(counts, total) * (1 + growth) ** len(orbitals)
    enlarging = states * (3.5 + 3 * roots + growth) + matrices
    solving = states * (3 + growth) + matrices * (1 + growth) ** 2 + vectors
    return 8 * max(enlarging, solving)


def are_many(orbitals: Sequence[int], total: Sector) -> bool:
    """Whether the fragments have so many products that it pays to select among them."""
    return len(orbitals) >= MANY and sector_size(sum(orbitals), total) > FEW_DETERMINANTS


def selecting_bytes(orbitals: Sequence[int], counts: Counts, roots: int, saving: float) -> float:
    """The least for selected products: the states with their probes, their matrices in three forms, and the terms.

    How many products matter shows only in the first iterations.
    """
    sectors = [(n, sector, count) for n, own in zip(orbitals, counts) for sector, count in own.items()]
    states = sum(sector_size(n, sector) * (2 * count + 48 + 16 * roots) for n, sector, count in sectors) * 0.6 / saving
    matrices = sum((12 * n * n + 8 * n * len(orbitals)) * count * (2 * count + 100) for n, _, count in sectors)
    return 8 * (states + matrices) + TERM_BYTES * len(orbitals) ** 4


def saving_of(irreps: int, twins: Sequence[int]) -> float:
    """From the number of irreps, which are not equally large, and from each fragment's image if it has a twin."""
    distinct = sum(m <= image for m, image in enumerate(twins))
    return min(irreps, IRREPS) ** 0.8 * (len(twins) / distinct if twins else 1.0)


def affordable_growth(
    orbitals: Sequence[int], counts: Counts, total: Sector, roots: int, memory: float, saving: float
) -> float | None:
    """New states per kept state that fit in `memory`; None if no limit is called for."""
    growth = 4 * FULL_GROWTH
    if iteration_bytes(orbitals, counts, total, roots, growth, saving) <= memory:
        return None
    while (needed := iteration_bytes(orbitals, counts, total, roots, growth, saving)) > memory:
        if (growth := 0.8 * growth) < SLOWEST_GROWTH:
            advice = "use many_body.method increments" if len(orbitals) > 2 else "lower active_orbitals"
            raise LimitError(
                f"the states have outgrown the memory ({needed / 1e9:.1f} GB needed): raise --memory, {advice}, "
                "or raise solver.filter"
            )
    return growth


def typical_counts(
    orbitals: int, own: Sector, partner_orbitals: int, threshold: float, roots: int
) -> dict[Sector, int]:
    """The states that a hydrogen-bonded fragment is expected to keep. Weaker contacts need fewer."""
    states = min(2.3 * orbitals * min(orbitals, 1.5 * partner_orbitals), 350) * (1e-8 / threshold) ** 0.2 * roots**0.5
    counts = {}
    for up, down in product(range(-2, 3), repeat=2):
        sector, moved = (own[0] + up, own[1] + down), abs(up) + abs(down)
        if moved < len(_SHARES) and abs(up + down) <= 2 and (size := sector_size(orbitals, sector)):
            counts[sector] = min(size, 1 + int(states * _SHARES[moved]))
    return counts
