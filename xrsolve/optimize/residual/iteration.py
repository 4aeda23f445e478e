"""One step of the residual solver.

    1. Enlarge: add the states, or products, to which the residual r = (H - E) Psi points.
    2. Solve for the roots on the larger model.
    3. Filter: drop what has too little weight in those roots, and solve again.

`Iterate` has what is common to the step over all products (`complete.py`) and that over selected ones (`selecting.py`).
A `threshold` is always the filter of the present step, and a `tolerance` the residual norm to which a model is solved.
Energies are in hartree. A *gap* is the denominator of perturbation theory, an excitation energy, and a root's `missing`
energy is the size of its second-order correction, the sum of r^2 / gap over what the model lacks.
"""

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

# A step that gains more than this share of the last one's change is part of a slow descent. The conjugate steps that it
# then takes solve the random deck of seed 710027 in 9 s against 16 s; most decks never need them.
SLOW_RATE = 0.5
# The assumed number of states that are just too light to be found. Each adds filter * gap to the error estimate.
UNSEEN = 20.0
# Hartree. After a step, a root is expected to fall by at most this plus a quarter of what the step gained. If the
# second-order energy promises more, that is taken for noise of the random probes that measured it.
UNGAINED = 0.01
CLOSE = 1e-3  # hartree; a root mixes with one this near above it, which the residual hardly shows
# Hartree. The residual norm that is enough where a step is to follow, or the filter is loose; it leaves an energy right
# to about 1e-7 hartree.
LOOSEST_RESIDUAL = 1e-4


@dataclass
class Iterate(ABC):
    """The solver's present model and its roots: the wanted ones, and those above that may still overtake one."""

    problem: Problem
    model: AnyModel
    roots: Roots
    # The search and the solver set these three.
    with_eigenstates: Callable[[list[Space]], list[Space]] = list  # adds the states that are offered in every step
    gap: float = 1.0  # the excitation energy of the states that are too light to be found
    slack: float = 0.0  # the energy that single precision may cost a step
    # The others tell of the last step.
    errors: Array = field(default_factory=lambda: np.zeros(0))  # the energy that each root still lacks
    lost: Array = field(default_factory=lambda: np.zeros(0))  # how much of that the filter cost
    change: float = 0.0  # how far the wanted roots moved
    fell: bool = False  # whether they moved down
    enlarged: tuple[int, ...] = ()  # each fragment's number of states before the filter
    was_conjugate: bool = False  # whether the filter also kept the states of the step's direction (see `_last_step`)
    futile_at: float = np.inf  # a filter at which the energy did not fall after such a step; none is tried above half

    @property
    def energies(self) -> Array:
        """The energies of the wanted roots."""
        return self.roots.energies[: self.problem.settings.roots]

    def step(self, threshold: float, may_be_slow: bool = False) -> Array:
        """Enlarge, solve and filter. Return a forecast of the converged energy of each root that the step began with.

        `may_be_slow` lets the step check for a slow descent, in which it gains over SLOW_RATE of the last change. The
        filter then also keeps the states of the step's direction (see `_last_step`).
        """
        self._prepare(threshold)
        before = self.roots.energies
        wanted_before = self.energies
        doing(f"new states for {len(before)} {'roots' if len(before) > 1 else 'root'}")
        earlier_vectors, missing, tolerance = self._enlarge(threshold)
        self.enlarged = state_totals(self.model)

        expected = self._expected_energies(before, missing)
        self.drop_beyond(self._may_gain(missing, before - self.roots.energies))

        is_slow = may_be_slow and np.abs(self.energies - wanted_before).max() > SLOW_RATE * self.change
        conjugate = bool(is_slow and threshold < self.futile_at / 2)
        unfiltered = self.roots.energies
        self.filter(threshold, tolerance, _last_step(earlier_vectors, self.roots) if conjugate else None)

        count = len(unfiltered)
        self.lost = np.abs(unfiltered - self.roots.energies)
        self.errors = self._errors(missing[:count], before[:count] - self.roots.energies, threshold)
        moved = self.energies - wanted_before
        self.change = float(np.abs(moved).max())
        self.fell = bool(-moved.min() > moved.max())
        if self.was_conjugate and not self.fell:
            self.futile_at = threshold
        self.was_conjugate = conjugate
        return expected

    def drop_beyond(self, fall: float) -> None:
        """Drop the roots that cannot overtake a wanted one: those above the highest wanted energy + `fall` + CLOSE.

        `fall` is the most, in hartree, by which a root's energy may yet drop relative to the wanted ones.
        """
        reach = self.energies[-1] + fall + CLOSE
        self.roots = self.roots.first(int(np.count_nonzero(self.roots.energies <= reach)))

    def tightest_filter(self, memory: float) -> float:
        """The tightest filter at which one step is expected to fit into `memory` bytes; 0 if that cannot be told."""
        return 0.0

    def measured_errors(self, threshold: float) -> Array | None:
        """The energy that each wanted root lacks as it is, or None if that cannot be told without another step."""
        return None

    def gainable(self, measured: Array) -> Array:
        """The part of the `measured_errors` that further steps at the same filter might gain."""
        return measured

    def second_order(self, which: slice, threshold: float) -> Array:
        """The second-order energies of some roots, without the step that would gain them. Only over all products."""
        raise NotImplementedError

    def over_ordinary_states(self) -> tuple[AnyModel, Roots]:
        """The model and the roots over states of one spin projection each, even if the steps work on multiplets."""
        return self.model, self.roots

    def finished(self) -> tuple[AnyModel, Roots]:
        """The model and the roots over ordinary states, with the energies to report."""
        return self.over_ordinary_states()

    def adopted(self, matrices: Sequence[Matrices], threshold: float) -> bool:
        """Go on from the states and matrices of another total spin, and return whether they were of use."""
        return False

    @abstractmethod
    def on_states(self, spaces: list[Space], threshold: float) -> AnyModel:
        """A model of the same kind on other states, to which its `with_room_for` can bring vectors."""

    @abstractmethod
    def filter(self, threshold: float, tolerance: float, also: Array | None = None) -> None:
        """Keep what is heavy in the roots or in the vectors also[vector, product], and solve again."""

    @abstractmethod
    def _prepare(self, threshold: float) -> None:
        """Bring a model that came from elsewhere into the form that steps work on."""

    @abstractmethod
    def _enlarge(self, threshold: float) -> tuple[Array, Array, float]:
        """Replace the model by a larger one, and solve for its roots.

        Returns the earlier right vectors as [root, product of the larger model], the `missing` energy of each of them,
        and the residual norm to which the larger model was solved.
        """

    @abstractmethod
    def _may_gain(self, missing: Array, gained: Array) -> float:
        """How much further than the others a root may yet fall, after a step has `gained` some of the `missing`."""

    @abstractmethod
    def _errors(self, missing: Array, gained: Array, threshold: float) -> Array:
        """Each root's error estimate, from the energy that was `missing` before a step and what the step `gained`."""

    def _expected_energies(self, before: Array, missing: Array) -> Array:
        """A forecast of each root's converged energy: its present one, less the second-order energy not yet gained.

        `before` are the energies before the model was enlarged, and `missing` their second-order energies; both [root].
        """
        energies = self.roots.energies
        if not self.model.hamiltonian.orthonormal:
            return energies  # `missing` is then only a bound, and at short range ten times too large to predict a fall
        ungained = energies - np.sort(before - missing)  # the roots may have changed places
        return energies - np.clip(ungained, 0, (before - energies) / 4 + UNGAINED)

    def _refine(self, right: Array, left: Array, tolerance: float, known: Array | None = None) -> None:
        """Solve for the roots of the present model, starting from these vectors. `known` is as in `refine_roots`."""
        doing(f"solving over {self.model.basis.size} products")
        self.roots = refine_roots(self.model, right, left, tolerance, known=known, homing=bool(self.problem.targets))


def residual_norm(threshold: float, missing: float = 0.0) -> float:
    """The residual norm to which a model is solved.

    The amplitudes must be good to well below the square root of the filter, for the weights to be judged by it. But
    while much energy is still `missing`, the next step changes them by about the square root of that anyway.
    """
    return float(max(min(LOOSEST_RESIDUAL, 0.1 * np.sqrt(threshold)), 0.06 * np.sqrt(missing)))


def _last_step(earlier_vectors: Array, roots: Roots) -> Array:
    """The part of the earlier vectors that is outside the roots: the direction of the last step, as [root, product].

    Keeping the states that it is made of turns a steepest descent into one by conjugate gradients.
    """
    return (earlier_vectors - (earlier_vectors @ roots.left.T) @ roots.right) / np.sqrt(len(earlier_vectors))
