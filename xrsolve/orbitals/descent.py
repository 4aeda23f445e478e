"""The orbitals of a CASSCF, by limited-memory BFGS on PySCF's energy and gradient. Each step solves the CI anew.

PySCF's own optimizer can circle for good where an active orbital is nearly full, and it lets rounding break a symmetry.
SciPy's needs fixed coordinates, and energies that differ by more than their rounding.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg

from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.fitted_casscf import FittedCASSCF

REMEMBERED = 40  # steps
LONGEST_STEP = 0.3  # radians
SOFTEST = 2e-3  # hartree per square radian; the least curvature that a rotation is taken to have
ROUNDING = 1e-14  # of the energy; a step may raise it by this much

Projector = Callable[[Array, Array], Array]  # (orbitals, a matrix over them) to the part that has the symmetry


@dataclass(frozen=True)
class _Point:
    """`gradient` and `curvature` go by PySCF's independent rotations, and are half the energy's derivatives."""

    orbitals: Array
    energy: float
    vectors: Any
    gradient: Array
    curvature: Array


Evaluator = Callable[[Array, Any], _Point]  # from orbitals, and a guess for the CI vectors


def descended(
    solver: Any,
    orbitals: Array,
    tolerance: float,
    steps: int,
    project: Projector | None,
    report: Callable[[str], None],
    may_break: bool = True,
) -> tuple[Array, bool]:
    """The orbitals where the gradient of PySCF's `solver` is below `tolerance`, and whether so many `steps` got there.

    They keep the symmetry of `project`, until the gradient that is left is mostly one of the slight asymmetry of atoms.
    From there they go on without it if they `may_break` it, and else stop.
    """

    def symmetric(vector: Array) -> Array:
        return solver.pack_uniq_var(project(point.orbitals, solver.unpack_uniq_var(vector))) if project else vector

    evaluated = _evaluator(solver)
    point, history = evaluated(orbitals, None), deque[tuple[Array, Array]](maxlen=REMEMBERED)
    for number in range(steps):
        if (size := float(np.linalg.norm(point.gradient))) < tolerance:
            return point.orbitals, True
        report(f"cycle {number + 1}, gradient {size:.1e}")
        if np.linalg.norm(symmetric(point.gradient)) <= (size / 2 if may_break else tolerance):
            if not may_break:
                break
            project = None
        step = -symmetric(_inverse_hessian(history, point.curvature, symmetric(point.gradient)))
        step *= min(1.0, LONGEST_STEP / np.linalg.norm(step))
        trial, step = _line_search(solver, evaluated, point, step)
        if step @ (change := trial.gradient - point.gradient) > 0:
            history.append((step, change))
        point = trial
    return point.orbitals, False


def _evaluator(solver: Any) -> Evaluator:
    def exact(orbitals: Array, guess: Any) -> tuple[float, Any, Array, Array]:
        integrals = solver.ao2mo(orbitals)
        energy, _, vectors = solver.casci(orbitals, guess, integrals)
        densities = solver.fcisolver.make_rdm12(vectors, solver.ncas, solver.nelecas)
        gradient, _, _, diagonal = solver.gen_g_hop(orbitals, 1, *densities, integrals)
        return float(energy), vectors, gradient, diagonal

    derivatives = (
        FittedCASSCF(solver).evaluated if isinstance(getattr(solver, "with_df", None), LowRankFitting) else exact
    )

    def evaluated(orbitals: Array, guess: Any) -> _Point:
        energy, vectors, gradient, diagonal = derivatives(orbitals, guess)
        return _Point(orbitals, energy, vectors, gradient, np.abs(diagonal).clip(SOFTEST))

    return evaluated


def _inverse_hessian(history: deque[tuple[Array, Array]], diagonal: Array, vector: Array) -> Array:
    """BFGS's two loops over the `history` of steps and changes of the gradient."""
    weights = []
    for step, change in reversed(history):
        weights.append(step @ vector / (step @ change))
        vector = vector - weights[-1] * change
    vector = vector / diagonal
    for (step, change), weight in zip(history, reversed(weights)):
        vector = vector + (weight - change @ vector / (step @ change)) * step
    return vector


def _line_search(solver: Any, evaluated: Evaluator, point: _Point, step: Array) -> tuple[_Point, Array]:
    """Shorten the step until the energy falls, or lengthen it while the slope does not ease."""
    shortened = False
    while True:
        trial = evaluated(point.orbitals @ scipy.linalg.expm(solver.unpack_uniq_var(step)), point.vectors)
        length = np.linalg.norm(step)
        if trial.energy > point.energy + ROUNDING * abs(point.energy) + 1e-12 and length > 1e-8:
            step, shortened = step / 3, True
        elif not shortened and trial.gradient @ step < 0.9 * point.gradient @ step and 3 * length < LONGEST_STEP:
            step = 3 * step
        else:
            return trial, step
