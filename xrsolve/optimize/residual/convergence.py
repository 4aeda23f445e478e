"""Whether the energies have settled, judged from how their changes shrink.

The changes from one iteration to the next are taken as a geometric series, so that those still to come add up to

    change * rate / (1 - rate).

Energies, changes and errors are in hartree.
"""

from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array

FASTEST_RATE = 0.2  # the changes are never trusted to shrink faster, so that one lucky step does not end the solve
SHRINKING = 0.8  # a change above this share of the last is no geometric series. The rate is then assumed to be:
STEADY_RATE = 0.9  # if the energy keeps falling, which is a slow descent with much to come;
NOISY_RATE = 0.5  # if it goes up and down, which is the filter trading one light state for another
WARM_UP = 3  # iterations; earlier changes come from the loose first filters, and show no slow descent
RESOLVED = 0.03  # of a measured error; smaller changes only show which products happened to be selected
STILL_FALLING = 10  # times the tolerance; so large a change is no noise, whichever way it went


@dataclass
class Convergence:
    """The record of how the wanted roots' energies have been changing."""

    iterations: int = 0
    change: float = 0.0  # the largest of any wanted root in the last step
    fell: bool = False  # whether that change was downwards
    rate: float = NOISY_RATE  # the expected ratio of each change to the one before
    ratios: tuple[float, float] = (1.0, 1.0)  # of the last two changes to the ones before them
    is_first: bool = True  # whether no change came before this one
    refiltered: bool = False  # whether the filter was tightened since; what that adds says nothing of the rate

    def may_be_slow(self, tolerance: float) -> bool:
        """Whether the next step should look out for a slow descent."""
        falling = self.fell or self.change > STILL_FALLING * tolerance
        return self.iterations >= WARM_UP and falling and not self.refiltered

    def record(self, change: float, fell: bool) -> None:
        """Take note of a step that moved the roots by `change`, downwards if they `fell`."""
        ratio = 1.0
        if not self.refiltered:
            self.rate = self._rate_after(change, fell)
            if change and self.change:
                ratio = change / self.change
        self.ratios = (self.ratios[1], ratio)
        self.is_first = not self.change
        self.change = change
        self.fell = fell
        self.iterations += 1

    @property
    def to_come(self) -> float:
        """The sum of all further changes."""
        return self.change * self.rate / (1 - self.rate)

    def estimates(self, errors: Array) -> Array:
        """Each root's error estimate: the last step's `errors`, or the descent that is left if that is more."""
        return np.maximum(errors, self._descent_left)

    def judged(self, measured: Array, gainable: Array, tolerance: float) -> tuple[bool, Array]:
        """Whether the energies have settled, and their error estimates, where their errors have been `measured`.

        They have if the part of the errors that is `gainable` at this filter is below the tolerance, or if the changes
        to come are too small to matter beside the errors.
        """
        if gainable.max() < tolerance:
            return True, measured
        settled = self.to_come < max(tolerance, RESOLVED * float(measured.max()))
        return settled, self.estimates(measured)

    def lasting(self, estimates: Array) -> Array:
        """The part of these error estimates [root] that the filter causes, and further steps will not gain.

        It is the estimates less the largest of the last change, `_descent_left`, and twice the changes `to_come`.
        """
        return estimates - max(self.change, self._descent_left, 2 * self.to_come)

    def _rate_after(self, change: float, fell: bool) -> float:
        if change < SHRINKING * self.change:
            return max(change / self.change, FASTEST_RATE)
        keeps_falling = fell and self.fell and self.iterations >= WARM_UP
        return STEADY_RATE if keeps_falling else NOISY_RATE

    @property
    def _descent_left(self) -> float:
        """Twice the changes to come if the energy is falling, and otherwise zero.

        If the last two `ratios` grow but stay below 1, a fast part of the error has died out and a slow one remains.
        The rate is then raised to the next ratio of that trend, last^2 / earlier, but not beyond NOISY_RATE.
        """
        if not self.fell or self.is_first:
            return 0.0
        rate = self.rate
        earlier, last = self.ratios
        if earlier < last < 1:
            rate = max(rate, min(last**2 / earlier, NOISY_RATE))
        return 2 * self.change * rate / (1 - rate)
