"""The coupling of two spins. Spins and projections are given doubled, so that all are whole numbers."""

from functools import cache
from math import comb, sqrt


def can_couple(first: int, second: int, total: int) -> bool:
    return abs(first - second) <= total <= first + second and (first + second + total) % 2 == 0


@cache
def clebsch_gordan(first: int, m: int, second: int, n: int, total: int) -> float:
    """<first m, second n | total (m + n)> in the phase of Condon and Shortley, by Racah's sum."""
    if not can_couple(first, second, total) or abs(m) > first or abs(n) > second or abs(m + n) > total:
        return 0.0
    paired, down, up = (first + second - total) // 2, (first - m) // 2, (second + n) // 2
    terms = sum(
        (-1) ** k * comb(paired, k) * comb(first - paired, down - k) * comb(second - paired, up - k)
        for k in range(min(paired, down, up) + 1)
    )
    members = comb(first, down) * comb(second, up) * comb(total, (total - m - n) // 2)
    return terms * sqrt(comb(first, paired) * comb(second, paired) / (comb(total + paired + 1, paired) * members))
