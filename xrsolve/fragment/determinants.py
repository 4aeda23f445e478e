"""The determinants of a sector, by irreducible representation.

The operations that leave every fragment in place form C2v or a subgroup of it. An irrep is a number below 4 whose bits
are its signs under two generators, so a product is an exclusive or. Without symmetry every irrep is 0.
"""

from functools import cache
from math import comb

import numpy as np

from xrsolve.fragment.strings import occupied_orbitals
from xrsolve.numerics.arrays import Array

IRREPS = 4

Sector = tuple[int, int]  # (alpha electrons, beta electrons)
Irreps = tuple[int, ...]  # one for each orbital of a fragment


def unsymmetric(orbitals: int) -> Irreps:
    return (0,) * orbitals


def sector_shape(orbitals: int, sector: Sector) -> tuple[int, int]:
    return comb(orbitals, sector[0]), comb(orbitals, sector[1])


def sector_size(orbitals: int, sector: Sector) -> int:
    """The number of determinants; 0 for a sector that cannot exist."""
    return comb(orbitals, sector[0]) * comb(orbitals, sector[1]) if min(sector) >= 0 else 0


def excess_of(sector: Sector) -> int:
    """2 M, the excess of alpha electrons."""
    return sector[0] - sector[1]


def turned(sector: Sector, mirrored: bool) -> Sector:
    return (sector[1], sector[0]) if mirrored else sector


def product_irreps(*factors: Array) -> Array:
    """Those of a direct product, the last factor running fastest."""
    total = np.zeros(1, np.int64)
    for factor in factors:
        total = (total[:, None] ^ factor).ravel()
    return total


@cache
def string_irreps(orbitals: Irreps, electrons: int) -> Array:
    return np.bitwise_xor.reduce(np.array(orbitals, np.int64)[occupied_orbitals(len(orbitals), electrons)], axis=1)


@cache
def string_ranks(orbitals: Irreps, electrons: int) -> Array:
    """The place of each string among those of its irrep."""
    members = string_irreps(orbitals, electrons) == np.arange(IRREPS)[:, None]
    return (np.cumsum(members, axis=1) * members).sum(axis=0) - 1


class Layout:
    """A state of one irrep holds only that irrep's determinants, by alpha string and then by beta string.

    Those of an alpha string begin at starts[irrep, string]. Zeros pad the irreps' `sizes` to one `width`.
    Made by `layout_of`.
    """

    def __init__(self, orbitals: Irreps, sector: Sector) -> None:
        self.orbitals, self.sector = orbitals, sector
        self.alpha, self.beta = (string_irreps(orbitals, electrons) for electrons in sector)
        self.beta_counts = np.bincount(self.beta, minlength=IRREPS)
        lengths = self.beta_counts[np.arange(IRREPS)[:, None] ^ self.alpha]
        self.starts, self.sizes = np.cumsum(lengths, axis=1) - lengths, lengths.sum(axis=1)
        self.width, self.present = int(self.sizes.max()), np.flatnonzero(self.sizes).tolist()

    @property
    def mirror(self) -> "Layout":
        return layout_of(self.orbitals, self.sector[::-1])

    def mask(self, irrep: int) -> Array:
        """Which [alpha string, beta string] have this irrep."""
        return (self.alpha[:, None] ^ irrep) == self.beta

    def packed(self, values: Array, padding: float) -> Array:
        """values[alpha string, beta string] as [irrep, determinant]."""
        rows = np.full((IRREPS, self.width), padding)
        for irrep in self.present:
            rows[irrep, : self.sizes[irrep]] = values[self.mask(irrep)]
        return rows


@cache
def layout_of(orbitals: Irreps, sector: Sector) -> Layout:
    return Layout(orbitals, sector)
