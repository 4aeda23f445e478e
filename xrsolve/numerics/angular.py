"""The coupling of two spins. Spins and projections are passed doubled, as 2 S and 2 M, so that all are integers."""

from functools import cache
from math import comb, sqrt


def can_couple(first: int, second: int, total: int) -> bool:
    """Whether two spins can couple to a total spin, by the triangle rule."""
    return abs(first - second) <= total <= first + second and (first + second + total) % 2 == 0


@cache
def clebsch_gordan(first: int, m: int, second: int, n: int, total: int) -> float:
    """The Clebsch-Gordan coefficient <first m, second n | total (m + n)>, by Racah's sum.

    `m` and `n` are the projections of the two spins. The phase is that of Condon and Shortley.
    """
    if not can_couple(first, second, total) or abs(m) > first or abs(n) > second or abs(m + n) > total:
        return 0.0
    # Think of each spin as made of electrons.
    paired = (first + second - total) // 2  # singlet pairs between the two spins
    down = (first - m) // 2  # beta electrons of the first
    up = (second + n) // 2  # alpha electrons of the second
    terms = sum(
        (-1) ** k * comb(paired, k) * comb(first - paired, down - k) * comb(second - paired, up - k)
        for k in range(min(paired, down, up) + 1)
    )
    members = comb(first, down) * comb(second, up) * comb(total, (total - m - n) // 2)
    return terms * sqrt(comb(first, paired) * comb(second, paired) / (comb(total + paired + 1, paired) * members))
