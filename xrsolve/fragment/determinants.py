"""The determinants of a sector, and the order in which a CI vector of one irreducible representation holds them.

A determinant is a pair of an alpha and a beta string. The symmetry operations that leave every fragment in place form
C2v or a subgroup of it. An *irrep* is a number below 4 whose two bits are its signs under two generators of that group,
so the irrep of a product is the exclusive or of the factors' irreps. Without symmetry every irrep is 0.
"""

from functools import cache
from math import comb

import numpy as np

from xrsolve.fragment.strings import occupied_orbitals
from xrsolve.numerics.arrays import Array

IRREPS = 4  # the order of C2v

Sector = tuple[int, int]  # (alpha electrons, beta electrons)
Irreps = tuple[int, ...]  # one for each orbital of a fragment


def unsymmetric(orbitals: int) -> Irreps:
    """The irreps of so many orbitals that have no symmetry."""
    return (0,) * orbitals


def sector_shape(orbitals: int, sector: Sector) -> tuple[int, int]:
    """The numbers of alpha strings and of beta strings."""
    return comb(orbitals, sector[0]), comb(orbitals, sector[1])


def sector_size(orbitals: int, sector: Sector) -> int:
    """The number of determinants; 0 for a sector that cannot exist."""
    return comb(orbitals, sector[0]) * comb(orbitals, sector[1]) if min(sector) >= 0 else 0


def excess_of(sector: Sector) -> int:
    """The excess of alpha over beta electrons, which is twice the spin projection M."""
    return sector[0] - sector[1]


def mirrored_if(sector: Sector, mirrored: bool) -> Sector:
    """The sector with alpha and beta exchanged if `mirrored`, and otherwise as it is."""
    return (sector[1], sector[0]) if mirrored else sector


def product_irreps(*factors: Array) -> Array:
    """The irreps of a direct product from those of its factors, flattened with the last factor running fastest."""
    total = np.zeros(1, np.int64)
    for factor in factors:
        total = (total[:, None] ^ factor).ravel()
    return total


@cache
def string_irreps(orbitals: Irreps, electrons: int) -> Array:
    """The irrep of each string with so many electrons, by address."""
    return np.bitwise_xor.reduce(np.array(orbitals, np.int64)[occupied_orbitals(len(orbitals), electrons)], axis=1)


@cache
def string_ranks(orbitals: Irreps, electrons: int) -> Array:
    """The position of each string among the strings of its irrep, by address."""
    members = string_irreps(orbitals, electrons) == np.arange(IRREPS)[:, None]
    return (np.cumsum(members, axis=1) * members).sum(axis=0) - 1


class Layout:
    """The order in which a CI vector holds the determinants of one sector. Get it from `layout_of`.

    A vector of one irrep holds only that irrep's determinants, sorted by alpha string and then by beta string.

        alpha[string], beta[string]    the irrep of each string
        beta_counts[irrep]             the number of beta strings of an irrep
        starts[irrep, alpha string]    where the determinants with that alpha string begin, in a vector of that irrep
        sizes[irrep]                   the number of determinants of an irrep
        width                          the largest of the sizes, to which all vectors are padded with zeros
        present                        the irreps that have any determinant
    """

    def __init__(self, orbitals: Irreps, sector: Sector) -> None:
        self.orbitals = orbitals
        self.sector = sector
        self.alpha, self.beta = (string_irreps(orbitals, electrons) for electrons in sector)
        self.beta_counts = np.bincount(self.beta, minlength=IRREPS)
        lengths = self.beta_counts[np.arange(IRREPS)[:, None] ^ self.alpha]
        self.starts = np.cumsum(lengths, axis=1) - lengths
        self.sizes = lengths.sum(axis=1)
        self.width = int(self.sizes.max())
        self.present = np.flatnonzero(self.sizes).tolist()

    @property
    def mirror(self) -> "Layout":
        """The layout of the sector with alpha and beta exchanged."""
        return layout_of(self.orbitals, self.sector[::-1])

    def mask(self, irrep: int) -> Array:
        """A boolean array [alpha string, beta string] that marks the determinants of an irrep."""
        return (self.alpha[:, None] ^ irrep) == self.beta

    def packed(self, values: Array, padding: float) -> Array:
        """The values[alpha string, beta string] as [irrep, determinant], with `padding` after each irrep's last."""
        rows = np.full((IRREPS, self.width), padding)
        for irrep in self.present:
            rows[irrep, : self.sizes[irrep]] = values[self.mask(irrep)]
        return rows


@cache
def layout_of(orbitals: Irreps, sector: Sector) -> Layout:
    """The layout of a sector, which is built once and then shared."""
    return Layout(orbitals, sector)
