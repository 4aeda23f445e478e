"""One iteration of the residual solver: enlarge the spaces, solve, and filter."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from xrsolve.fragment.matrices import Matrices
from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Problem, state_totals
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import Roots, refine_roots

SLOW_RATE = 0.5  # of one change to the last
UNSEEN = 20.0  # states that are just too light to be found; each costs the filter times its gap
UNGAINED = 0.01  # hartree; beyond this and a quarter of its gain, what a step seems to have left is the probes' noise
CLOSE = 1e-3  # hartree; a root mixes with one this near above it, which the residual hardly shows


@dataclass
class Iterate(ABC):
    """The model and its roots: the wanted ones, and those above that may still overtake one of them."""

    problem: Problem
    model: AnyModel
    roots: Roots
    errors: Array = field(default_factory=lambda: np.zeros(0))  # what each root lacks after the last step, in hartree
    lost: Array = field(default_factory=lambda: np.zeros(0))  # how much of that its filter cost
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

    def tightest_filter(self, memory: float) -> float:
        """That at which a step is expected to take so many bytes, or 0 if that cannot be told ahead."""
        return 0.0

    def measured_errors(self, threshold: float) -> Array | None:
        """What the wanted roots lack as they are now, if that can be told without another step."""
        return None

    def gainable(self, measured: Array) -> Array:
        """How much of such errors further steps at this filter might gain."""
        return measured

    def whole(self) -> tuple[AnyModel, Roots]:
        """The model and the roots over ordinary states."""
        return self.model, self.roots

    def finished(self) -> tuple[AnyModel, Roots]:
        """The same, with the energies to report."""
        return self.whole()

    def adopted(self, known: Sequence[Matrices], threshold: float) -> bool:
        """Go on from the states of another total spin, and say whether they were of use."""
        return False

    def step(self, threshold: float, may_be_slow: bool = False, refit: Callable[[Array], float] | None = None) -> Array:
        """Return the energies that all roots it began with are expected to end at.

        A step that may be the only one can `refit` its filter to the energies of the larger model.
        """
        self._prepare(threshold)
        wanted, before = self.problem.settings.roots, self.roots.energies
        doing(f"new states for {len(before)} root{'s' * (len(before) > 1)}")
        earlier, missing, tolerance = self._enlarge(threshold)
        threshold = refit(self.energies) if refit else threshold
        tolerance = self._complete(threshold, tolerance)
        # With two sides, `missing` is only a bound, and at short range ten times too large to predict a fall by.
        gained = before - self.roots.energies
        ungained = self.roots.energies - np.sort(before - missing)  # the roots may have changed places
        expected = (
            self.roots.energies - np.clip(ungained, 0, gained / 4 + UNGAINED) * self.model.hamiltonian.orthonormal
        )
        self.enlarged = state_totals(self.model)
        self.drop_beyond(self._may_gain(missing, gained))
        trial, step = self.roots.energies, None
        if (
            may_be_slow
            and threshold < self.futile_at / 2
            and np.abs(self.energies - before[:wanted]).max() > SLOW_RATE * self.change
        ):
            step = _last_step(earlier, self.roots)
        self.filter(threshold, tolerance, step)
        after, count = self.roots.energies, len(trial)
        self.lost = np.abs(trial - after)
        self.errors = self._errors(missing[:count], before[:count] - after, self.lost, threshold)
        moved = self.energies - before[:wanted]
        self.change, self.fell = float(np.abs(moved).max()), bool(-moved.min() > moved.max())
        self.futile_at = threshold if self.remembered and not self.fell else self.futile_at
        self.remembered = step is not None
        return expected

    def drop_beyond(self, fall: float) -> None:
        """Drop the roots that lie too high to overtake a wanted one, even if they `fall` so much further."""
        reach = self.energies[-1] + fall + CLOSE
        self.roots = self.roots.first(int(np.count_nonzero(self.roots.energies <= reach)))

    @abstractmethod
    def on_states(self, spaces: list[Space], threshold: float) -> AnyModel:
        """A model of the same kind on other states, to which `with_room_for` can bring vectors."""

    @abstractmethod
    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        """Keep what is heavy in the roots or in the rows `also`, and solve again."""

    @abstractmethod
    def _prepare(self, threshold: float) -> None:
        """Bring a model that came from elsewhere into the form that steps work on."""

    @abstractmethod
    def _enlarge(self, threshold: float) -> tuple[Array, Array, float]:
        """Solve on a larger model. Return the earlier vectors over it, the energies they lacked, and the tolerance."""

    def _complete(self, threshold: float, tolerance: float) -> float:
        """Add what else the larger model needs to be final at this filter, and return the tolerance of its solve."""
        return tolerance

    @abstractmethod
    def _may_gain(self, missing: Array, gained: Array) -> float:
        """How much further than the others a root may yet fall, after a step has `gained` some of the `missing`."""

    @abstractmethod
    def _errors(self, missing: Array, gained: Array, lost: Array, threshold: float) -> Array:
        """From the energy that was `missing` before a step, what the step `gained`, and what its filter `lost`."""

    def _refine(self, right: Array, left: Array, tolerance: float, known: Array | None = None) -> None:
        doing(f"solving over {self.model.basis.size} products")
        self.roots = refine_roots(self.model, right, left, tolerance, known=known, homing=bool(self.problem.targets))


def residual_norm(threshold: float, missing: float = 0.0) -> float:
    """Amplitudes must be good to well below the square root of the filter, or of the energy still `missing`."""
    return float(max(min(1e-4, 0.1 * np.sqrt(threshold)), 0.06 * np.sqrt(missing)))


def _last_step(before: Array, roots: Roots) -> Array:
    """What the earlier vectors have outside the roots. Keeping its states turns steepest descent into conjugate."""
    return (before - (before @ roots.left.T) @ roots.right) / np.sqrt(len(before))
