"""The orbitals of a CASSCF, by limited-memory BFGS on PySCF's energy and gradient. Each step solves the CI anew.

    C ← C exp(κ),        κ = -B⁻¹ g

κ is antisymmetric, and is held as a vector of PySCF's independent rotations. g is the gradient, and B the Hessian as
BFGS estimates it from its diagonal and the last steps (see `numerics/quasi_newton.py`).

PySCF's own optimizer can circle for good where an active orbital is nearly full, and it lets rounding break a symmetry.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.linalg

from xrsolve.integrals.fitting import LowRankFitting
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.quasi_newton import History
from xrsolve.orbitals.fitted_casscf import FittedCASSCF

SOFTEST = 2e-3  # hartree per square radian; the least curvature assumed, or a flat rotation would take up a whole step
HOLDING = 0.05  # hartree; more than a CASSCF gains by trading an orbital that no state needs for a bond to correlate

Projector = Callable[[Array, Array], Array]  # from (orbitals, a matrix over them) to the matrix's symmetric part


@dataclass(frozen=True)
class _Point:
    """One set of orbitals, with the CI solved there. The derivatives are half those of the energy, as in PySCF."""

    orbitals: Array
    energy: float
    ci_vectors: Any
    gradient: Array  # [independent rotation]
    curvature: Array  # [independent rotation]; the Hessian's diagonal, made positive

    def over_curvature(self, rotations: Array) -> Array:
        """A vector of rotations, divided by the Hessian's diagonal."""
        return rotations / self.curvature


# From orbitals and a guess for the CI vectors: the energy, those vectors, and half of the gradient and of the Hessian's
# diagonal.
Derivatives = Callable[[Array, Any], tuple[float, Any, Array, Array]]


class Rotations(Protocol):
    """What says which rotations of the orbitals are independent, such as PySCF's CASSCF."""

    def pack_uniq_var(self, matrix: Array) -> Array: ...

    def unpack_uniq_var(self, rotations: Array) -> Array: ...


def descended(
    solver: Rotations,
    derivatives: Derivatives,
    orbitals: Array,
    tolerance: float,
    steps: int,
    project: Projector | None,
    report: Callable[[str], None],
    may_break: bool = True,
) -> tuple[Array, bool]:
    """The orbitals that minimize an energy, and whether the gradient fell below `tolerance` in `steps`.

    With `project`, each step is reduced to its totally symmetric part. Rounded coordinates are slightly asymmetric, and
    leave a gradient that such steps cannot remove. With `may_break`, the projection ends once the symmetric part has at
    most half the gradient's norm. Without it, the descent stops when the symmetric part alone is below `tolerance`,
    and returns False. `tolerance` is for the norm of PySCF's gradient, which is half the energy's, in hartree.
    """

    def symmetric(rotations: Array) -> Array:
        """The symmetric part of a vector, at the present `point` and for as long as there is a `project`."""
        if project is None:
            return rotations
        return solver.pack_uniq_var(project(point.orbitals, solver.unpack_uniq_var(rotations)))

    def moved(start: _Point, step: Array) -> _Point:
        return evaluated(start.orbitals @ scipy.linalg.expm(solver.unpack_uniq_var(step)), start.ci_vectors)

    def evaluated(orbitals: Array, guess: Any) -> _Point:
        energy, ci_vectors, gradient, diagonal = derivatives(orbitals, guess)
        return _Point(orbitals, energy, ci_vectors, gradient, np.abs(diagonal).clip(SOFTEST))

    point = evaluated(orbitals, None)
    history = History()
    for cycle in range(1, steps + 1):
        gradient_norm = float(np.linalg.norm(point.gradient))
        if gradient_norm < tolerance:
            return point.orbitals, True
        report(f"cycle {cycle}, gradient {gradient_norm:.1e}")
        gradient = symmetric(point.gradient)
        if may_break and np.linalg.norm(gradient) <= gradient_norm / 2:
            project = None
            gradient = point.gradient
        elif not may_break and np.linalg.norm(gradient) <= tolerance:
            break
        step = -symmetric(history.inverse_hessian_times(gradient, point.over_curvature))
        point = history.advanced(point, step, moved)
    return point.orbitals, False


def held_near(active: Array, solver: Any, derivatives: Derivatives) -> Derivatives:
    """The `derivatives` of a CASSCF `solver` plus those of a spring: HOLDING times the weight that leaves `active`."""
    duals = solver._scf.get_ovlp() @ active
    span = slice(solver.ncore, solver.ncore + solver.ncas)

    def with_spring(orbitals: Array, guess: Any) -> tuple[float, Any, Array, Array]:
        energy, ci_vectors, gradient, diagonal = derivatives(orbitals, guess)
        overlaps = orbitals.T @ duals
        pull, is_active = np.zeros((2, len(overlaps), len(overlaps)))
        pull[:, span], is_active[:, span] = overlaps @ overlaps[span].T, 1.0
        energy += HOLDING * (solver.ncas - np.trace(pull))
        gradient = gradient - HOLDING * solver.pack_uniq_var(pull - pull.T)
        return energy, ci_vectors, gradient, diagonal + HOLDING * solver.pack_uniq_var(is_active + is_active.T)

    return with_spring


def casscf_derivatives(solver: Any) -> Derivatives:
    """The derivatives of PySCF's CASSCF `solver`, by the faster way if the integrals are fitted."""
    is_fitted = isinstance(getattr(solver, "with_df", None), LowRankFitting)
    return FittedCASSCF(solver).evaluated if is_fitted else partial(_derivatives_by_pyscf, solver)


def _derivatives_by_pyscf(solver: Any, orbitals: Array, guess: Any) -> tuple[float, Any, Array, Array]:
    """The energy, the CI vectors, and half of the gradient and of the Hessian's diagonal."""
    integrals = solver.ao2mo(orbitals)
    energy, _, ci_vectors = solver.casci(orbitals, guess, integrals)
    densities = solver.fcisolver.make_rdm12(ci_vectors, solver.ncas, solver.nelecas)
    gradient, _, _, diagonal = solver.gen_g_hop(orbitals, 1, *densities, integrals)
    return float(energy), ci_vectors, gradient, diagonal
