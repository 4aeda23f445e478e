"""How tight the filter has to be for the accuracy that users count on."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem

PRECISION = 1e-3  # of the interaction energy: a curve is then smooth to the eye, tail and all
LARGEST_ERROR = 1e-6  # hartree
SMALLEST_ERROR = 3e-11  # hartree; near what the integrals and the fragments' energies are good to
ERROR_PER_FILTER = 1e3  # hartree; typical of many-electron fragments, so most systems need no second try
RELAXATION_SHARE = 0.1  # where a curve crosses zero, its size is still this much of what the optimization gains
TIGHTEST_FILTER = 1e-15  # weights are eigenvalues of a density, and rounding leaves them no smaller
FIRST_FILTER = 1e-6  # the loosest that an iteration uses
EARLY_FILTER = 1e-5  # per hartree of the last change: weights far below the present error are not yet worth carrying
UNASKED_BYTES = 1e9  # selected products that need more take minutes a step, so a deck has to ask for them
SLACK = 30.0  # hartree per unit of the final filter that rounding may cost a step; a thirtieth of the filter's error


@dataclass
class Precision:
    """The error to stay below and the filter to end with. Unless the deck is adaptive, those are its own."""

    problem: Problem
    unrelaxed: float  # the lowest root over the isolated fragments' eigenstates
    threshold: float = 0.0  # the filter of the present iteration
    tightening: float = 1.0  # how much tighter than typical this system has needed the filter
    affordable: float = TIGHTEST_FILTER  # the tightest filter that is not ruled out
    limit: str = "rounding"  # by what, for the warning
    overflowed: bool = False  # whether a step has run out of memory, which counts for more than any forecast

    def begin(self, energies: Array, is_close: bool, lacking: float = 0.0) -> None:
        """With a loose filter, unless the start `is_close` to the solution or the problem is quick.

        It is in proportion to the interaction, or to what the start is known to be `lacking` if that is more.
        """
        first = min(FIRST_FILTER, EARLY_FILTER * max(abs(self.unrelaxed - self.problem.asymptote), lacking))
        self.threshold = max(self.filter(energies), 0.0 if is_close or self.problem.is_quick else first)

    def advance(self, energies: Array, change: float) -> None:
        """Towards the final filter, as fast as the energy's last `change` shrinks."""
        early = 0.0 if self.problem.is_quick else min(self.threshold, EARLY_FILTER * change)
        self.threshold = max(self.filter(energies), early)

    def refitted(self, energies: Array) -> float:
        """Go to the final filter within a step, since the energies that it began with gave only a guess of that."""
        self.threshold = self.filter(energies)
        return self.threshold

    def slack(self, energies: Array) -> float:
        return SLACK * self.filter(energies)

    def errors(self, energies: Array) -> Array:
        """For each wanted root. Excited ones have asymptotes of their own, which are not known."""
        settings, errors = self.problem.settings, np.full(self.problem.settings.roots, LARGEST_ERROR)
        if settings.precision is not None:
            size = max(abs(energies[0] - self.problem.asymptote), RELAXATION_SHARE * abs(energies[0] - self.unrelaxed))
            errors[0] = np.clip(settings.precision * size, SMALLEST_ERROR, LARGEST_ERROR)
        return errors

    def filter(self, energies: Array) -> float:
        """Continuous in the geometry unless it had to be tightened, so that a scan has no steps."""
        settings = self.problem.settings
        if settings.precision is None:
            return settings.filter
        needed = float(self.errors(energies)[0]) / ERROR_PER_FILTER
        return max(min(needed, settings.filter) / self.tightening, self.affordable)

    def tolerance(self, energies: Array) -> float:
        return self.problem.settings.tolerance * float(self.errors(energies)[0]) / LARGEST_ERROR

    def reached(self, energies: Array) -> bool:
        """Whether the filter is the final one, which moves a little with the energy."""
        return self.threshold <= self.filter(energies) * (1.0 if self.problem.settings.precision is None else 1.1)

    def shortfall(self, energies: Array, estimates: Array) -> float:
        """The largest ratio of an error estimate to what is allowed."""
        return 0.0 if self.problem.settings.precision is None else float(np.max(estimates / self.errors(energies)))

    def tightened(self, energies: Array, estimates: Array, settled: bool) -> bool:
        """Lower the filter if that is called for and possible. The error goes about as filter^(3/4).

        Until the energies have `settled` the estimates are rough, and are acted on only once and with restraint.
        """
        if not settled and self.tightening > 1:
            return False
        if (shortfall := self.shortfall(energies, estimates)) <= 1 or self.filter(energies) <= self.affordable:
            return False
        self.tightening *= min((1.4 * shortfall) ** (4 / 3), 30.0 if settled else 4.0)
        return True

    def loosened(self, energies: Array) -> bool:
        """Give up on filters as tight as the present one, whose states do not fit, if the deck allows a looser one."""
        settings = self.problem.settings
        self.affordable, allowed = min(2 * self.threshold, settings.filter), self.threshold < settings.filter
        self.limit, self.overflowed = "memory (raise --memory)", True
        self.threshold = self.filter(energies)
        return allowed

    def look_ahead(self, tightest_filter: Callable[[float], float], energies: Array) -> None:
        """Stop short of a filter that is beyond reach, or refuse the deck's. The function gives that for some bytes."""
        settings = self.problem.settings
        if settings.precision is None:
            if self.reached(energies) or (tightest := tightest_filter(settings.memory)) <= 2 * settings.filter:
                return
            raise LimitError(
                f"solver.filter = {settings.filter:g} will need more than the {settings.memory / 1e9:.3g} GB: "
                f"set it to {2 * tightest:.0e}, raise --memory, or use many_body.method increments or excitons"
            )
        tightest = min(tightest_filter(min(settings.memory / 2, UNASKED_BYTES)), self.threshold)
        moved = abs(np.log(max(tightest, TIGHTEST_FILTER) / self.affordable)) > 0.5  # the forecast is not that sharp
        if moved and not self.overflowed:
            self.affordable = max(tightest, TIGHTEST_FILTER)
            self.limit = f"its cost (set solver.filter below {tightest:.0e} to ask for it)"

    def warnings(self, energies: Array, estimates: Array) -> tuple[str, ...]:
        if (shortfall := self.shortfall(energies, estimates)) <= 1:
            return ()
        return (f"the error estimate is {shortfall:.1f} times the goal; a tighter filter is ruled out by {self.limit}",)
