"""A potential V(R) for all distances from the points of a scan, in bohr and hartree, with the asymptote at zero."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import make_interp_spline

from xrsolve.numerics.arrays import Array

# The least rate of the wall, per bohr. Exchange repulsion decays at about twice this rate; a scan that starts near the
# minimum has a far smaller slope there, which would let levels leak inwards.
SOFTEST_WALL = 1.0
LARGEST_WALL_EXPONENT = 12.0  # no level reaches so far up the wall, and larger values would only cost precision
SLOWEST_TAIL = 0.5  # the least power of 1/R in the tail, so that it decays even if the last points do not


@dataclass(frozen=True, eq=False)
class PotentialCurve:
    """The potential through `energies` at ascending `distances`. Call it with an array of distances.

    Between the points it is a spline of this `degree` for V R^n against ln R, with n = `power`. That function is flat
    in the tail, so the spline bridges wide steps there. Past the last point it is a tail, as a rule
    V = C_n / R^n + C_(n+2) / R^(n+2), and before the first an exponential wall. Both continue the spline's value and,
    within limits, its slope.

    With `rival`, the tail is exponential and the wall straight, to show which results depend on such guesses.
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
        """The derivative dV/dR at a distance within the scan."""
        x, n = np.log(distance), self.power
        return float(self._spline(x, 1) - n * self._spline(x)) / distance ** (n + 1)

    def curvature(self, distance: float) -> float:
        """The second derivative of V by R at a distance within the scan."""
        x, n = np.log(distance), self.power
        derivatives = self._spline(x, 2) - (2 * n + 1) * self._spline(x, 1) + n * (n + 1) * self._spline(x)
        return float(derivatives) / distance ** (n + 2)

    @cached_property
    def minimum(self) -> tuple[float, float]:
        """The distance and the energy of the potential's lowest point within the scan."""
        low, high = self.distances[0], self.distances[-1]
        for _ in range(3):  # each pass narrows the range a thousand times
            grid = np.geomspace(low, high, 2001)
            values = self._between(grid)
            lowest = int(np.argmin(values))
            low, high = grid[max(lowest - 1, 0)], grid[min(lowest + 1, 2000)]
        return float(grid[lowest]), float(values[lowest])

    @property
    def last_exponent(self) -> float:
        """The power of 1/R with which the potential decays at the last point, -d ln V / d ln R."""
        return float(-self.slope(self.distances[-1]) * self.distances[-1] / self.energies[-1])

    def __call__(self, distances: Array) -> Array:
        inside, beyond = distances < self.distances[0], distances > self.distances[-1]
        return np.piecewise(distances, [inside, beyond], [self._wall, self._tail, self._between])

    def _between(self, distances: Array) -> Array:
        """The potential between the first point and the last."""
        return self._spline(np.log(distances)) / distances**self.power

    def _wall(self, distances: Array) -> Array:
        """The potential at distances below the first point R_0, with the `rate` in 1/bohr from the slope there.

        V = V_min + (V(R_0) - V_min) exp(rate (R_0 - R))
        """
        bottom = self.minimum[1]
        inward = self.distances[0] - distances
        height = self.energies[0] - bottom
        rate = max(-self.slope(self.distances[0]) / height, SOFTEST_WALL)
        if self.rival:
            return bottom + height * (1 + rate * inward)
        return bottom + height * np.exp(np.minimum(rate * inward, LARGEST_WALL_EXPONENT))

    def _tail(self, distances: Array) -> Array:
        """The potential beyond the last point."""
        ratio = self.distances[-1] / distances
        exponent = max(self.last_exponent, SLOWEST_TAIL)
        if self.rival:
            return self.energies[-1] * np.exp(exponent * (1 - 1 / ratio))
        if exponent > self.power + 2:  # the two-term tail would change its sign, so V = C / R^exponent is used
            return self.energies[-1] * ratio**exponent
        share = (exponent - self.power) / 2  # of the faster term, at the last point
        return self.energies[-1] * ratio**self.power * (1 - share + share * ratio**2)
