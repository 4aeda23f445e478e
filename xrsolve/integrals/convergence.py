"""Two ways to converge an SCF: DIIS, and a quasi-Newton descent.

DIIS fills the orbitals by their energy, and so mends a poor guess quickly, but it can stall, and is drawn to saddle
points. The descent only turns the orbitals that it is given, and always lowers the energy.

A `field` is one of PySCF's RHF or ROHF objects, and a gradient is the norm of the orbital gradient, in hartree. Both
methods call the field's `callback` after each cycle, with its `mo_coeff`, `mo_occ` and gradient `norm_gorb` by name.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from pyscf import scf

from xrsolve.integrals.curvature import FAR, Curvature
from xrsolve.integrals.fitting import set_rough
from xrsolve.integrals.hessian import FLAT, LOWER, downhill
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.quasi_newton import ROUNDING, History

SETTLED = 1e-7  # the gradient that will do where rounding or a flat direction allows no less
# Above this gradient, fitted integrals are used in single precision. That adds noise of 2e-5 to tetracene's gradient,
# and more to a larger molecule's.
ROUGH_ABOVE = 4e-4
ROUGH_ROUNDING = 1e-7  # the relative error of an energy in single precision
PATIENCE = 8  # cycles that may pass without halving the gradient, before that counts as a stall
CURVATURES = 2e-3, 0.1  # hartree per square radian; the range of the least curvature that a descent assumes
# The gradient at which a descent pauses to check its stability. Nearer to a saddle point, rounding would pick the way
# off it.
NEAR = 1e-4
STAYED = 1e-6  # hartree; stability is checked again only if converging on from NEAR gains more than this
# These three only end a search that does not settle.
DIIS_CYCLES = 200
DESCENT_CYCLES = 400
MOST_DESCENTS = 12  # from one saddle point to the next


class _StalledError(Exception):
    """Ends PySCF's iterations from within their callback."""


class _Point(NamedTuple):
    """Orbitals with their energy, gradient and two-electron `potential`, and whether those are in single precision."""

    orbitals: Array
    energy: float
    gradient: Array
    potential: Array
    rough: bool

    @property
    def slope(self) -> float:
        """The norm of the gradient."""
        return float(np.linalg.norm(self.gradient))


def run_scf(field: Any, density: Array | None, gradient: float) -> Any:
    """Iterate an SCF from a `density`, or from its own guess, to this `gradient`; by the descent if DIIS stalls."""
    field = by_diis(field, density, gradient)
    return field if field.converged else by_descent(field, field.mo_coeff, gradient)


def by_diis(field: Any, density: Array | None, gradient: float) -> Any:
    """Iterate an SCF by DIIS from a `density` until it reaches this `gradient`, or stops getting nearer to it.

    A level shift that the field has is used for these iterations, and is gone from the result.
    """
    report = field.callback
    gradients: list[float] = []
    last: dict[str, Any] = {}
    rough = set_rough(field, True)

    def watch(state: dict[str, Any]) -> None:
        nonlocal rough
        if report:
            report(state)
        last.update({name: state[name] for name in ("mo_coeff", "mo_occ", "e_tot", "vhf", "scf_conv")})
        gradients.append(state["norm_gorb"])
        if _has_stalled(gradients) and not state["scf_conv"]:
            raise _StalledError
        rough = set_rough(field, gradients[-1] > ROUGH_ABOVE)

    def is_converged(state: dict[str, Any]) -> bool:
        return bool(state["norm_gorb"] < gradient and (gradient > ROUGH_ABOVE or not rough))

    # PySCF's `conv_check` is one more cycle without the shift, which may then fill other orbitals.
    solver = field.copy().set(max_cycle=DIIS_CYCLES, chkfile=None, conv_check=False)
    with suppress(_StalledError):
        solver.set(callback=watch, check_convergence=is_converged).kernel(density)
    if not last:  # PySCF solves one electron without any cycle
        return solver.set(callback=report, check_convergence=None, level_shift=0.0)
    order = np.argsort(-last["mo_occ"], kind="stable")  # as PySCF's correlated methods expect
    result = field.copy().set(_eri=solver._eri, level_shift=0.0, mo_occ=last["mo_occ"][order])
    converged = last["scf_conv"] or (gradients[-1] < SETTLED and not rough)
    return _canonical(result, last["mo_coeff"][:, order], last["e_tot"], last["vhf"]).set(converged=converged)


def by_descent(field: Any, orbitals: Array, gradient: float) -> Any:
    """A new SCF with the field's occupations, converged from these `orbitals` to this `gradient` by BFGS."""
    field = field.copy().set(level_shift=0.0)
    point = _evaluated(field, orbitals, rough=True)
    slopes: list[float] = []

    def is_finished() -> bool:
        if point.slope < gradient:
            return gradient > ROUGH_ABOVE or not point.rough
        return len(slopes) >= DESCENT_CYCLES or (point.slope < SETTLED and not point.rough and _has_stalled(slopes))

    def moved(start: _Point, step: Array) -> _Point:
        turned = start.orbitals @ scipy.linalg.expm(scf.hf.unpack_uniq_var(step, field.mo_occ))
        may_be_noise = start.slope < 10 * ROUGH_ABOVE and _has_stalled(slopes)
        return _evaluated(field, turned, rough=start.rough and start.slope > ROUGH_ABOVE and not may_be_noise)

    def over_curvature(vector: Array) -> Array:
        """The vector divided by the estimated Hessian, whose eigenvalues are made positive and given a floor.

        The floor falls with the gradient. It keeps a flat rotation from taking up all of an early step.
        """
        return curvature.solve(vector, lambda values: np.abs(values).clip(np.clip(point.slope, *CURVATURES)))

    if point.rough and point.slope < ROUGH_ABOVE:
        point = _evaluated(field, orbitals, rough=False)
    while not is_finished():
        point, curvature = _with_best_d_shells(field, point)
        duals, history = point.orbitals.T @ field.get_ovlp(), History()
        while not is_finished() and np.linalg.norm(scf.hf.pack_uniq_var(duals @ point.orbitals, field.mo_occ)) < FAR:
            step = -history.inverse_hessian_times(point.gradient, over_curvature)
            point = history.advanced(point, step, moved, ROUGH_ROUNDING if point.rough else ROUNDING)
            slopes.append(point.slope)
            if field.callback:
                field.callback({"mo_coeff": point.orbitals, "mo_occ": field.mo_occ, "norm_gorb": point.slope})
    converged = point.slope < max(gradient, SETTLED)
    return _canonical(field, point.orbitals, point.energy, point.potential).set(converged=converged)


def minimum_below(field: Any, gradient: float, quick: bool = False) -> Any:
    """The SCF at the minimum below this one, reached by descents from one saddle point to the next.

    `quick` is that of `downhill`.
    """
    orbitals = field.mo_coeff
    for _ in range(MOST_DESCENTS):
        field = by_descent(field, orbitals, max(gradient, NEAR))
        if not field.converged:
            return field
        orbitals = downhill(field, quick)
        if orbitals is None:
            checked, field = field, by_descent(field, field.mo_coeff, gradient)
            orbitals = downhill(field, quick) if field.converged and field.e_tot < checked.e_tot - STAYED else None
        if orbitals is None:
            return field
    return by_descent(field, orbitals, gradient)


def _with_best_d_shells(field: Any, point: _Point) -> tuple[_Point, Curvature]:
    """The point in canonical orbitals, with a metal's unpaired electrons where they cost least; and its `Curvature`.

    A guess fills nearly degenerate d orbitals by chance, and DIIS stays with that choice. So if the model of the open
    shell is unstable, it is minimized, which needs no Fock matrix over the whole basis. The field gets the orbitals.
    """

    def curvature_at(point: _Point) -> tuple[_Point, Curvature]:
        orbitals = _canonical(field, point.orbitals, point.energy, point.potential).mo_coeff
        gradient = field.get_grad(orbitals, field.mo_occ, field.get_hcore() + point.potential)
        set_rough(field, True)
        return point._replace(orbitals=orbitals, gradient=gradient), Curvature(field)

    point, curvature = curvature_at(point)
    model = curvature.model
    if model is None or curvature.softest > -FLAT:
        return point, curvature
    minimum = minimum_below(model, NEAR)
    change = curvature.turn @ (minimum.mo_coeff - model.mo_coeff) @ curvature.turn.T
    jumped = _evaluated(field, point.orbitals + point.orbitals @ change, rough=point.rough)
    return curvature_at(jumped) if jumped.energy < point.energy - LOWER else (point, curvature)


def _evaluated(field: Any, orbitals: Array, rough: bool) -> _Point:
    """The point of these orbitals with the field's occupations; in single precision if `rough` and if it can be."""
    rough = set_rough(field, rough)
    one_body, density = field.get_hcore(), field.make_rdm1(orbitals, field.mo_occ)
    potential = field.get_veff(field.mol, density)
    gradient = field.get_grad(orbitals, field.mo_occ, one_body + potential)
    return _Point(orbitals, field.energy_tot(density, one_body, potential), gradient, potential, rough)


def _canonical(field: Any, orbitals: Array, energy: float, potential: Array) -> Any:
    """The field, set to the canonical form of these orbitals, whose energy and two-electron potential are known."""
    fock = field.get_fock(vhf=potential, dm=field.make_rdm1(orbitals, field.mo_occ))
    field.mo_energy, field.mo_coeff = field.canonicalize(orbitals, field.mo_occ, fock)
    return field.set(e_tot=energy)


def _has_stalled(gradients: list[float]) -> bool:
    """Whether the last PATIENCE cycles have failed to halve the gradient."""
    return len(gradients) > PATIENCE and min(gradients[-PATIENCE:]) > min(gradients[:-PATIENCE]) / 2
