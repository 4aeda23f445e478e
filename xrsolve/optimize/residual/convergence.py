"""Whether the energies have settled, from how their changes shrink."""

from dataclasses import dataclass

import numpy as np

from xrsolve.numerics.arrays import Array

FASTEST_RATE = 0.2  # the changes are never trusted to shrink faster than this from one iteration to the next
SHRINKING = 0.8  # a change above this share of the last is no geometric series
STEADY_RATE = 0.9  # what is then assumed if the energy keeps falling
NOISY_RATE = 0.5  # and if it goes up and down
WARM_UP = 3  # iterations; earlier changes come from the loose first filters
RESOLVED = 0.03  # of a measured error
STILL_FALLING = 10  # times the tolerance


@dataclass
class Convergence:
    """The last step moved the wanted roots by `change`, in hartree, and down if they `fell`."""

    iterations: int = 0
    change: float = 0.0
    fell: bool = False
    rate: float = NOISY_RATE  # by which each change is expected to be smaller than the one before
    ratios: tuple[float, float] = (1.0, 1.0)  # of the last two changes to the ones before them
    is_first: bool = True  # whether no change came before this one
    refiltered: bool = False  # whether the filter was tightened since; what that adds says nothing of the rate

    def may_be_slow(self, tolerance: float) -> bool:
        """Whether the next step should look out for a slow descent."""
        falling = self.fell or self.change > STILL_FALLING * tolerance
        return self.iterations >= WARM_UP and falling and not self.refiltered

    def record(self, change: float, fell: bool) -> None:
        if self.refiltered:
            pass
        elif change < SHRINKING * self.change:
            self.rate = max(change / self.change, FASTEST_RATE)
        else:
            self.rate = STEADY_RATE if fell and self.fell and self.iterations >= WARM_UP else NOISY_RATE
        self.ratios = self.ratios[1], change / self.change if change and self.change and not self.refiltered else 1.0
        self.is_first, self.change, self.fell = not self.change, change, fell
        self.iterations += 1

    @property
    def to_come(self) -> float:
        """The sum of all further changes."""
        return self.change * self.rate / (1 - self.rate)

    def estimates(self, errors: Array) -> Array:
        """The step's own `errors` of the roots, or twice the fall still to come if that is more.

        A rate that is growing is taken to go on growing: a slow part of the error is coming out from under a fast one.
        """
        earlier, last = self.ratios
        rate = max(self.rate, min(last**2 / earlier, NOISY_RATE) if earlier < last < 1 else 0.0)
        return np.maximum(errors, 2 * self.change * rate / (1 - rate) if self.fell and not self.is_first else 0.0)

    def judged(self, measured: Array, gainable: Array, tolerance: float) -> tuple[bool, Array]:
        """Whether the energies have settled, and their estimates, where their errors have been `measured`.

        Only a part of those is `gainable`. And far below them, changes only show which products were selected.
        """
        if gainable.max() < tolerance:
            return True, measured
        return self.to_come < max(tolerance, RESOLVED * float(measured.max())), self.estimates(measured)

    def lasting(self, estimates: Array) -> Array:
        """What further steps at this filter will not gain of these errors."""
        return estimates - max(self.change, float(self.estimates(np.zeros(1))[0]), 2 * self.to_come)
