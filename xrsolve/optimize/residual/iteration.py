"""One iteration of the residual solver: enlarge the spaces, solve, and filter."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import filtered
from xrsolve.optimize.problem import Problem, state_totals
from xrsolve.optimize.residual.enlarge import enlarged_spaces
from xrsolve.optimize.residual.projections import is_costly
from xrsolve.xr.eigen import Roots, refine_roots
from xrsolve.xr.model import Model
from xrsolve.xr.multiplets import over_members, over_multiplets

SLOW_RATE = 0.5  # of one change to the last
UNSEEN = 20.0  # states that are just too light to be found; each costs the filter times its gap
UNDERSTATED = 3.0  # second order sees as little as a third of what is too light for a step to gain
UNGAINED = 0.01  # hartree; beyond this and a quarter of its gain, what a step seems to have left is the probes' noise
ROUNDING = 1e-6  # hartree; of a matrix element in single precision
NOISE = 1e-6  # of a residual in single precision, per hartree of the energy, with room to spare
CLOSE = 1e-3  # hartree; a root mixes with one this near above it, which the residual hardly shows


@dataclass
class Iterate:
    """The model and its roots: the wanted ones, and those above that may still overtake one of them."""

    problem: Problem
    model: Model
    roots: Roots
    errors: Array = field(default_factory=lambda: np.zeros(0))  # what each root lacks after the last step, in hartree
    change: float = 0.0  # how far that step moved the wanted roots
    fell: bool = False  # whether it moved them down
    enlarged: tuple[int, ...] = ()  # each fragment's states before its filter
    remembered: bool = False  # whether that filter kept the states of the step before too
    futile_at: float = np.inf  # the filter at which what those gained was lost again
    completed: Callable[[list[Space]], list[Space]] = list  # adds the states that are on offer in every step
    slack: float = 0.0  # the energy that single precision may cost a step
    gap: float = 1.0  # hartree; the energy of the states that are too light to be found

    @property
    def energies(self) -> Array:
        return self.roots.energies[: self.problem.settings.roots]

    def whole(self) -> tuple[Model, Roots]:
        """The model and the roots over ordinary states. A step keeps the singlets of a pair over multiplets."""
        return over_members(self.model, self.roots)

    def step(self, threshold: float, may_be_slow: bool = False) -> Array:
        """Return the energies that all roots it began with are expected to end at."""
        if singlets := over_multiplets(self.model, self.roots):
            self.model, near = singlets
            self._refine(near.right, near.left, residual_norm(threshold))
        wanted, before = self.problem.settings.roots, self.roots.energies
        spaces, missing = enlarged_spaces(self.problem, self.model, self.roots, threshold)
        tolerance = residual_norm(threshold, missing[:wanted].min())
        earlier = self.extend(self.completed(spaces), tolerance, missing.max())
        del spaces
        # With two sides, `missing` is only a bound, and at short range ten times too large to predict a fall by.
        gained = before - self.roots.energies
        expected = (
            self.roots.energies - np.clip(missing - gained, 0, gained / 4 + UNGAINED) * self.model.hamiltonian.symmetric
        )
        self.enlarged = state_totals(self.model)
        # A root that lies too high to overtake a wanted one, with all that it may still gain, is dropped.
        reach = self.energies[-1] + 2 * missing.max() + CLOSE
        self.roots = self.roots.first(int(np.count_nonzero(self.roots.energies <= reach)))
        trial, step = self.roots.energies, None
        if (
            may_be_slow
            and threshold < self.futile_at / 2
            and np.abs(self.energies - before[:wanted]).max() > SLOW_RATE * self.change
        ):
            step = _last_step(earlier, self.roots)
        self.filter(threshold, tolerance, step)
        after, count = self.roots.energies, len(trial)
        lacking = missing[:count]
        if self.model.hamiltonian.symmetric:
            left = 1 / 4 if wanted == 1 else 1.0  # several roots share the probes, so a step does less for each
            lacking = left * lacking + UNDERSTATED * np.maximum(lacking - (before[:count] - after), 0.0)
        self.errors = lacking + np.abs(trial - after) + UNSEEN * self.gap * threshold
        moved = self.energies - before[:wanted]
        self.change, self.fell = float(np.abs(moved).max()), bool(-moved.min() > moved.max())
        self.futile_at = threshold if self.remembered and not self.fell else self.futile_at
        self.remembered = step is not None
        return expected

    def extend(self, spaces: list[Space], tolerance: float, missing: float | None = None) -> Array:
        """Solve on spaces that begin with the model's states. Return the earlier right vectors over them.

        A step, which knows the energy `missing`, may use single precision. The new states' matrices stay, so for them
        little must be missing. For the products the noise need only be below the tolerance: the filter solves again.
        """
        borders: type = np.float64
        products: type = np.float64
        known = None
        if missing is not None and any(map(is_costly, spaces)):
            if ROUNDING * np.sqrt(missing) < self.slack:
                borders = np.float32
            if self.model.hamiltonian.symmetric and NOISE * np.abs(self.roots.energies).max() < tolerance:
                products, known = np.float32, self.roots.energies
        basis, self.model = self.model.basis, self.model.extended(spaces, borders, products)
        right, left = (self.model.basis.embedded(own, basis) for own in (self.roots.right, self.roots.left))
        self._refine(right, left, tolerance, known)
        return right

    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        both = self.problem.settings.both_vectors
        self.model, right, left = filtered(self.model, self.roots, threshold, both, also)
        self._refine(right, left, tolerance)

    def _refine(self, right: Array, left: Array, tolerance: float, known: Array | None = None) -> None:
        self.roots = refine_roots(self.model, right, left, tolerance, known=known, homing=bool(self.problem.targets))


def residual_norm(threshold: float, missing: float = 0.0) -> float:
    """Amplitudes must be good to well below the square root of the filter, or of the energy still `missing`."""
    return float(max(min(1e-4, 0.1 * np.sqrt(threshold)), 0.06 * np.sqrt(missing)))


def _last_step(before: Array, roots: Roots) -> Array:
    """What the earlier vectors have outside the roots. Keeping its states turns steepest descent into conjugate."""
    return (before - (before @ roots.left.T) @ roots.right) / np.sqrt(len(before))
