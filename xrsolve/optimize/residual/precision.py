"""The filter of each iteration: loose at first, and in the end as tight as the accuracy needs.

An error of 1 microhartree would drown the tail of a curve. Unless the deck fixes the filter, the lowest root's goal is

    goal = precision * |interaction energy|,        between SMALLEST_ERROR and LARGEST_ERROR,

and the final filter starts at goal / ERROR_PER_FILTER. It is tightened until the error estimate meets the goal, or
until memory or rounding stop that. `energies` are always the present ones of the wanted roots, in hartree.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from xrsolve.errors import RAISE_MEMORY, LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem

PRECISION = 1e-3  # of the interaction energy: a curve is then smooth to the eye, tail and all
LARGEST_ERROR = 1e-6  # hartree; the accuracy that is promised for every root
SMALLEST_ERROR = 3e-11  # hartree; near what the integrals and the fragments' energies are good to
ERROR_PER_FILTER = 1e3  # hartree; typical of many-electron fragments, so most systems need no second try
# The interaction energy in the goal is taken as at least this share of |energy - `Precision.unrelaxed`|, so that the
# goal does not vanish where a curve crosses zero.
RELAXATION_SHARE = 0.1
TIGHTEST_FILTER = 1e-15  # weights are eigenvalues of a density, and rounding leaves them no smaller
FIRST_FILTER = 1e-6  # the loosest that an iteration uses
# 1 / hartree. An early iteration's filter is this times the last change of the energy, since weights far below the
# present error are not yet worth carrying.
EARLY_FILTER = 1e-5
UNASKED_BYTES = 1e9  # selected products that need more take minutes a step, so a deck has to ask for them
# Hartree. Single precision may cost a step this times the final filter, about a thirtieth of the filter's own error.
SLACK = 30.0


@dataclass
class Precision:
    """The error to stay below, the filter to end with, and the filter of the present iteration."""

    problem: Problem
    unrelaxed: float  # the energy of the lowest root over the isolated fragments' eigenstates
    threshold: float = 0.0  # the filter of the present iteration
    tightening: float = 1.0  # the divisor of the final filter; it grows when the error estimate misses the goal
    affordable: float = TIGHTEST_FILTER  # the tightest filter that is not ruled out
    limit: str = "rounding"  # what rules out a tighter one, for the warning
    overflowed: bool = False  # whether a step has run out of memory, which counts for more than any forecast

    def begin(self, energies: Array, is_close: bool, lacking: float = 0.0) -> None:
        """Set the first filter: a loose one, unless the start `is_close` to the solution or the steps are thorough.

        It is in proportion to the interaction, or to the energy that the start is `lacking` if that is more.
        """
        self.threshold = self.final_filter(energies)
        if not (is_close or self.problem.strategy.thorough_steps):
            size = max(abs(self.unrelaxed - self.problem.asymptote), lacking)
            self.threshold = max(self.threshold, min(FIRST_FILTER, EARLY_FILTER * size))

    def advance(self, energies: Array, change: float) -> None:
        """Move the filter towards the final one, as fast as the energy's last `change` shrinks."""
        early = 0.0 if self.problem.strategy.thorough_steps else min(self.threshold, EARLY_FILTER * change)
        self.threshold = max(self.final_filter(energies), early)

    def goals(self, energies: Array) -> Array:
        """The error allowed to each wanted root. Excited ones get the largest, since their asymptotes are not known."""
        settings = self.problem.settings
        goals = np.full(settings.roots, LARGEST_ERROR)
        if settings.precision is not None:
            interaction = abs(energies[0] - self.problem.asymptote)
            relaxation = abs(energies[0] - self.unrelaxed)
            size = max(interaction, RELAXATION_SHARE * relaxation)
            goals[0] = np.clip(settings.precision * size, SMALLEST_ERROR, LARGEST_ERROR)
        return goals

    def final_filter(self, energies: Array) -> float:
        """The filter to end with. Unless tightened, it is continuous in the geometry, so that scans are smooth."""
        settings = self.problem.settings
        if settings.precision is None:
            return settings.filter
        typical = float(self.goals(energies)[0]) / ERROR_PER_FILTER
        return max(min(typical, settings.filter) / self.tightening, self.affordable)

    def slack(self, energies: Array) -> float:
        """The energy that single precision may cost a step."""
        return SLACK * self.final_filter(energies)

    def tolerance(self, energies: Array) -> float:
        """The deck's tolerance for the changes of the energies, scaled down with the lowest root's goal."""
        return self.problem.settings.tolerance * float(self.goals(energies)[0]) / LARGEST_ERROR

    def reached(self, energies: Array) -> bool:
        """Whether the present filter is the final one. If not fixed, that moves a little with the energy."""
        leeway = 1.0 if self.problem.settings.precision is None else 1.1
        return self.threshold <= self.final_filter(energies) * leeway

    def shortfall(self, energies: Array, estimates: Array) -> float:
        """The largest ratio of a root's error estimate to its goal, or 0 if the deck fixes the filter."""
        return 0.0 if self.problem.settings.precision is None else float(np.max(estimates / self.goals(energies)))

    def tightened(self, energies: Array, estimates: Array, settled: bool) -> bool:
        """Tighten the final filter if the error `estimates` call for it and it is possible; return whether it was.

        The error goes about as filter^(3/4), and the aim is 1.4 times below the goal. Until the energies have `settled`
        the estimates are rough, so they are acted on only once and with restraint.
        """
        if not settled and self.tightening > 1:
            return False
        shortfall = self.shortfall(energies, estimates)
        if shortfall <= 1 or self.final_filter(energies) <= self.affordable:
            return False
        largest_factor = 30.0 if settled else 4.0
        self.tightening *= min((1.4 * shortfall) ** (4 / 3), largest_factor)
        return True

    def loosened(self, energies: Array) -> bool:
        """Rule out the present filter, whose states do not fit; return whether the deck allows a looser one."""
        loosest = self.problem.settings.filter
        is_allowed = self.threshold < loosest
        self.affordable = min(2 * self.threshold, loosest)
        self.limit = f"memory ({RAISE_MEMORY})"
        self.overflowed = True
        self.threshold = self.final_filter(energies)
        return is_allowed

    def look_ahead(self, tightest_filter: Callable[[float], float], energies: Array) -> None:
        """Stop short of a filter that will not fit into memory, or raise LimitError if the deck insists on one.

        `tightest_filter` forecasts the tightest that fits into a number of bytes.
        """
        settings = self.problem.settings
        if settings.precision is None:
            tightest = tightest_filter(settings.memory)
            if self.reached(energies) or tightest <= 2 * settings.filter:
                return
            raise LimitError(
                f"solver.filter = {settings.filter:g} will need more than the {settings.memory / 1e9:.3g} GB: "
                f"set it to {2 * tightest:.0e}, {RAISE_MEMORY}, or use many_body.method increments or excitons"
            )
        tightest = min(tightest_filter(min(settings.memory / 2, UNASKED_BYTES)), self.threshold)
        affordable = max(tightest, TIGHTEST_FILTER)
        has_moved = abs(np.log(affordable / self.affordable)) > 0.5  # the forecast is not sharper than that
        if has_moved and not self.overflowed:
            self.affordable = affordable
            self.limit = f"its cost (set solver.filter below {tightest:.0e} to ask for it)"

    def warnings(self, energies: Array, estimates: Array) -> tuple[str, ...]:
        """A warning if the error estimates of a converged solve miss the goal."""
        shortfall = self.shortfall(energies, estimates)
        if shortfall <= 1:
            return ()
        return (f"the error estimate is {shortfall:.1f} times the goal; a tighter filter is ruled out by {self.limit}",)
