"""Coulomb energies between the molecules of a crystal, summed over the lattice at a wave vector by Ewald's method.

    C(k)[a, b] = sum over cells n of  (a in cell 0 | b in cell n) exp(2 pi i k . n),

for distributions of point charges a and b, each on one molecule. No molecule meets itself in its own cell.

At k = 0 the sum depends on the crystal's shape, through the field of the charges on its surface. That field is left
out, as for a crystal that is wrapped in metal, and the mean potential is zero. All quantities are in atomic units.
"""

from collections.abc import Sequence
from itertools import product

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import erf, erfc

from xrsolve.excitons.lattice import cells_within
from xrsolve.numerics.arrays import Array

# The Gaussian that parts the two sums has the width WIDTH * volume^(1/3). Only the time depends on it.
WIDTH = 0.4
REACH = 4.3  # in widths; both sums end where their terms have fallen to exp(-REACH^2), which is 1e-8


class CoulombSums:
    """The sums C(k) over a lattice with the cell vectors[vector, axis].

    Each molecule has its points[point, axis] in cell 0, and on them the charges[distribution, point]. The matrices are
    over the distributions of all molecules in turn.
    """

    def __init__(self, vectors: Array, points: Sequence[Array], charges: Sequence[Array]) -> None:
        self._points, self._charges = points, charges
        self.volume = abs(float(np.linalg.det(vectors)))
        self._width = WIDTH * self.volume ** (1 / 3)
        self._reciprocal = 2 * np.pi * np.linalg.inv(vectors).T
        self._longest_wave = 2 * REACH / self._width
        self._waves = cells_within(
            self._reciprocal, self._longest_wave + np.linalg.norm(self._reciprocal, axis=1).sum() / 2
        )
        self.totals = np.concatenate([own.sum(axis=1) for own in charges])  # each distribution's charge

        ends = np.cumsum([0, *map(len, charges)])
        self._near: list[tuple[slice, slice, Array, Array]] = []  # two molecules' rows, some cells, and their blocks
        for m, n in product(range(len(points)), repeat=2):
            if m <= n:
                cells, blocks = self._short_range(vectors, m, n)
                self._near.append((slice(*ends[m : m + 2]), slice(*ends[n : n + 2]), cells, blocks))

    def at(self, k: Array) -> Array:
        """The Hermitian matrix C(k), for k in fractions of the reciprocal cell."""
        waves = (self._waves + k - np.round(k)) @ self._reciprocal
        squares = np.sum(waves**2, axis=1)
        kept = (squares > 1e-14) & (squares < self._longest_wave**2)
        weights = 4 * np.pi / self.volume * np.exp(-squares[kept] * self._width**2 / 4) / squares[kept]
        angles = (points @ waves[kept].T for points in self._points)
        factors = np.vstack(
            [own @ np.cos(angle) + 1j * (own @ np.sin(angle)) for own, angle in zip(self._charges, angles)]
        )
        total = (factors * weights) @ factors.conj().T
        if squares.min() <= 1e-14:  # what the wave of length 0 leaves once the surface's field is taken out
            total -= np.pi * self._width**2 / self.volume * np.outer(self.totals, self.totals)
        for rows, columns, cells, blocks in self._near:
            angle = 2 * np.pi * cells @ k
            block = np.tensordot(np.cos(angle), blocks, 1) + 1j * np.tensordot(np.sin(angle), blocks, 1)
            total[rows, columns] += block
            if rows != columns:
                total[columns, rows] += block.conj().T
        return total

    def _short_range(self, vectors: Array, m: int, n: int) -> tuple[Array, Array]:
        """The cells in which molecule n comes near to molecule m, and the part of their energies that waves lack."""
        first, second, cutoff = self._points[m], self._points[n], REACH * self._width
        cells, blocks = [], []
        for cell in cells_within(vectors, cutoff + cdist(first, second).max()):
            distances = cdist(first, second + cell @ vectors)
            if m == n and not cell.any():
                distances = distances.clip(1e-9)
                kernel = -erf(distances / self._width) / distances
            elif distances.min() < cutoff:
                kernel = erfc(distances / self._width) / distances
            else:
                continue
            cells.append(cell)
            blocks.append(self._charges[m] @ kernel @ self._charges[n].T)
        return np.reshape(cells, (-1, 3)), np.reshape(
            blocks, (len(cells), len(self._charges[m]), len(self._charges[n]))
        )


def potential_of_images(vectors: Array, offsets: Array, dielectric: Array) -> Array:
    """The potential at offsets[point, axis] from a unit charge that its periodic images give, in this medium."""
    values, axes = np.linalg.eigh(dielectric)
    stretch = axes / np.sqrt(values)  # makes the medium isotropic
    points = np.vstack([np.zeros(3), offsets]) @ stretch
    sums = CoulombSums(vectors @ stretch, [points], [np.eye(len(points))])
    return sums.at(np.zeros(3)).real[0, 1:] / np.sqrt(values.prod())
