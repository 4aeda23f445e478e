"""A potential for all distances from a few points, in atomic units and with the asymptote at zero."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from xrsolve.numerics.arrays import Array

SOFTEST_WALL = 1.0  # per bohr; exchange repulsion decays at about twice this rate


@dataclass(frozen=True, eq=False)
class PotentialCurve:
    """Between the points, a spline of V R^power in ln R, which is flat in the tail and so bridges wide steps there.

    Beyond them V = C_n / R^n + C_(n+2) / R^(n+2) with n = `power`, and inside them an exponential wall, both with the
    value and slope of the spline. With `rival`, the tail is exponential and the wall straight, to show what depends
    on such guesses.
    """

    distances: Array
    energies: Array
    power: int
    degree: int
    rival: bool = False

    @cached_property
    def _spline(self) -> Any:
        degree = min(self.degree, len(self.distances) - 1)
        return make_interp_spline(np.log(self.distances), self.energies * self.distances**self.power, degree)

    def slope(self, distance: float) -> float:
        x, n = np.log(distance), self.power
        return float(self._spline(x, 1) - n * self._spline(x)) / distance ** (n + 1)

    def curvature(self, distance: float) -> float:
        x, n = np.log(distance), self.power
        derivatives = self._spline(x, 2) - (2 * n + 1) * self._spline(x, 1) + n * (n + 1) * self._spline(x)
        return float(derivatives) / distance ** (n + 2)

    @cached_property
    def minimum(self) -> tuple[float, float]:
        """The distance and the energy."""
        low, high = self.distances[0], self.distances[-1]
        for _ in range(3):
            grid = np.geomspace(low, high, 2001)
            lowest = int(np.argmin(values := self._between(grid)))
            low, high = grid[max(lowest - 1, 0)], grid[min(lowest + 1, 2000)]
        return float(grid[lowest]), float(values[lowest])

    @property
    def last_exponent(self) -> float:
        """-d ln V / d ln R at the last point."""
        return float(-self.slope(self.distances[-1]) * self.distances[-1] / self.energies[-1])

    def __call__(self, distances: Array) -> Array:
        inside, beyond = distances < self.distances[0], distances > self.distances[-1]
        return np.piecewise(distances, [inside, beyond], [self._wall, self._tail, self._between])

    def _between(self, distances: Array) -> Array:
        return self._spline(np.log(distances)) / distances**self.power

    def _wall(self, distances: Array) -> Array:
        bottom, inward = self.minimum[1], self.distances[0] - distances
        height = self.energies[0] - bottom
        rate = max(-self.slope(self.distances[0]) / height, SOFTEST_WALL)
        return bottom + height * (1 + rate * inward if self.rival else np.exp(np.minimum(rate * inward, 12.0)))

    def _tail(self, distances: Array) -> Array:
        ratio, exponent = self.distances[-1] / distances, max(self.last_exponent, 0.5)
        if self.rival:
            return self.energies[-1] * np.exp(exponent * (1 - 1 / ratio))
        if exponent > self.power + 2:  # two terms would change sign, so the next one stands for all that are faster
            return self.energies[-1] * ratio**exponent
        share = (exponent - self.power) / 2
        return self.energies[-1] * ratio**self.power * (1 - share + share * ratio**2)
