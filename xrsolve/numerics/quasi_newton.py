"""The two parts of limited-memory BFGS, for minimizing an energy over orbitals: the step, and the search along it.

    step = -B⁻¹ g

g is the gradient, and B the Hessian as BFGS estimates it from a first guess and the last steps. Steps are angles of
rotation, each from the orbitals that the last one reached. SciPy's optimizer needs fixed coordinates, and energies that
differ by more than their rounding.
"""

from collections import deque
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from xrsolve.numerics.arrays import Array

REMEMBERED = 40  # steps; they cost little beside one gradient, and with too few BFGS forgets the soft rotations
LONGEST_STEP = 0.3  # radians; a longer one leaves the range of a quadratic model, and may reach another minimum
SHORTEST_STEP = 1e-8  # radians; a step this short is taken whatever its energy, so that the line search ends
ROUNDING = 1e-14  # relative to the energy; a step may raise it by this much, since the last steps gain less than that
STILL_STEEP = 0.9  # of the slope at the start; a step that ends on a steeper one is too short (Wolfe's condition)


class Evaluated(Protocol):
    """A set of orbitals with its energy, and with the gradient by the angles or a fixed positive multiple of that."""

    @property
    def energy(self) -> float: ...

    @property
    def gradient(self) -> Array: ...


Point = TypeVar("Point", bound=Evaluated)


class History:
    """The last steps, each with the change of the gradient along it."""

    def __init__(self) -> None:
        self._steps: deque[tuple[Array, Array]] = deque(maxlen=REMEMBERED)

    def inverse_hessian_times(self, vector: Array, first_guess: Callable[[Array], Array]) -> Array:
        """B⁻¹ times a vector, by the two-loop recursion. `first_guess` applies B⁻¹ as it was before any step."""
        weights = []
        for step, change in reversed(self._steps):
            weights.append(step @ vector / (step @ change))
            vector = vector - weights[-1] * change
        vector = first_guess(vector)
        for (step, change), weight in zip(self._steps, reversed(weights)):
            vector = vector + (weight - change @ vector / (step @ change)) * step
        return vector

    def advanced(
        self, point: Point, step: Array, moved: Callable[[Point, Array], Point], rounding: float = ROUNDING
    ) -> Point:
        """The next point along `step`, which is remembered. moved(point, step) gives the point at the end of a step.

        The step is cut to a third while the energy rises beyond its rounding, or tripled while the slope does not ease.
        `rounding` is the relative error of an energy, to which 1e-12 hartree is added for energies near zero.
        """
        step = step * min(1.0, LONGEST_STEP / np.linalg.norm(step))
        highest_allowed = point.energy + rounding * abs(point.energy) + 1e-12
        shortened = False
        while True:
            trial = moved(point, step)
            length = np.linalg.norm(step)
            still_steep = trial.gradient @ step < STILL_STEEP * point.gradient @ step
            if trial.energy > highest_allowed and length > SHORTEST_STEP:
                step = step / 3
                shortened = True
            elif still_steep and not shortened and 3 * length < LONGEST_STEP:
                step = 3 * step
            else:
                break
        change = trial.gradient - point.gradient
        if step @ change > 0:  # BFGS stays positive definite only with steps of positive curvature
            self._steps.append((step, change))
        return trial
