"""A fragment's active space: its SCF, the selection, and PySCF's CASSCF."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import comb
from typing import Any

import numpy as np
from pyscf import fci, lib, mcscf, scf

from xrsolve.deck.model import Fragment
from xrsolve.errors import InputError, LimitError, XRError
from xrsolve.integrals.fitting import LowRankFitting, fitted_response
from xrsolve.integrals.molecule import Molecule, Orbitals
from xrsolve.integrals.pyscf_backend import fitting_basis, mole_of, norms_of, working_megabytes
from xrsolve.integrals.stability import lowest_minimum, run_scf
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.selection import Selection, select_orbitals
from xrsolve.orbitals.unique import fixed_orbitals

GRADIENT = 2e-6  # excited states of the whole system err by about a tenth of this
MOST_CYCLES = 60
DRIFTED = 0.6  # the weight of the selected space in an active orbital, below which it is another orbital
MOST_DETERMINANTS = 2e7
LARGE = 80  # basis functions, from which checking an SCF for stability costs more than the CASSCF that follows


@dataclass(frozen=True)
class ActiveOrbitals:
    """The inactive and then the active `orbitals`, which are natural ones with these descending `occupations`."""

    orbitals: Orbitals
    occupations: Array
    warnings: tuple[str, ...] = ()

    @property
    def cores(self) -> int:
        return len(self.orbitals.energies) - len(self.occupations)


def active_orbitals(
    molecule: Molecule, fragment: Fragment, memory: int, report: Callable[[str], None]
) -> ActiveOrbitals:
    space = fragment.active_space
    assert space is not None
    report(f"SCF in {molecule.functions} functions")
    field = _mean_field(molecule, fragment, memory, space.optimize, report)
    chosen = select_orbitals(molecule, field, space, fragment.frozen_core)
    electrons = tuple(count - chosen.cores for count in fragment.electrons)
    solver = _solved(field, chosen, electrons, space.optimize, space.average, report)
    active, overlap = slice(chosen.cores, chosen.cores + chosen.count), field.get_ovlp()
    orbitals, density = solver.mo_coeff[:, : active.stop].copy(), overlap @ solver.make_rdm1() @ overlap
    values, rotation = np.linalg.eigh(-orbitals[:, active].T @ density @ orbitals[:, active])
    orbitals[:, active] = orbitals[:, active] @ rotation
    warnings = ["the active space cuts a degenerate shell, so the result depends on an arbitrary choice"]
    warnings *= chosen.cuts_shell
    kept = np.linalg.svd(chosen.orbitals[:, active].T @ overlap @ orbitals[:, active], compute_uv=False)[-1] ** 2
    if kept < DRIFTED:
        warnings.append(
            f"the CASSCF has drifted away from what was selected: an active orbital is only {kept:.0%} within that; "
            "look at `xrsolve export --molden`, and change the space or set `optimize: false`"
        )
    energies = np.sum(orbitals * (solver.get_fock() @ orbitals), axis=0)
    return ActiveOrbitals(Orbitals(orbitals * norms_of(field.mol)[:, None], energies), -values, tuple(warnings))


def _mean_field(
    molecule: Molecule, fragment: Fragment, memory: int, only_a_start: bool, report: Callable[[str], None]
) -> Any:
    """With its orbitals in the order, and by the rule, of any other fragment's."""
    mole = mole_of(molecule, fragment.charge, fragment.multiplicity - 1)
    mole.max_memory = working_megabytes(memory)
    field = scf.rohf.ROHF(mole) if mole.spin else scf.hf.RHF(mole)
    if molecule.fitting:
        field = field.density_fit(with_df=LowRankFitting(mole, fitting_basis(molecule, mole)))
    if large := molecule.functions > LARGE:
        field.callback = lambda state: report(
            f"SCF cycle {state.get('cycle', 0) + 1}, gradient {state['norm_gorb']:.1e}"
        )
    field = run_scf(field, None, 1e-4) if large and only_a_start else lowest_minimum(field, quick=large)
    if field is None or not field.converged:
        raise XRError("the SCF did not converge in PySCF")
    order, norms = np.lexsort((field.mo_energy, -field.mo_occ)), norms_of(mole)[:, None]
    fixed = fixed_orbitals(Orbitals(field.mo_coeff[:, order] * norms, np.asarray(field.mo_energy)[order]), *mole.nelec)
    field.mo_coeff, field.mo_energy, field.mo_occ = fixed.coefficients / norms, fixed.energies, field.mo_occ[order]
    return field


def _solved(
    field: Any, chosen: Selection, electrons: tuple, optimize: bool, average: int, report: Callable[[str], None]
) -> Any:
    """The CASSCF, or else the CASCI, of the lowest `average` states whose spin is the projection of the `electrons`."""
    (alpha, beta), name = electrons, f"({sum(electrons)}, {chosen.count})"
    determinants = comb(chosen.count, alpha) * comb(chosen.count, beta)
    if determinants > MOST_DETERMINANTS:
        raise LimitError(f"{name} has {determinants:.2g} determinants, past the limit of {MOST_DETERMINANTS:g}")
    states = determinants - (comb(chosen.count, alpha + 1) * comb(chosen.count, beta - 1) if beta else 0)
    if average > states:
        raise InputError(f"`average` asks for {average} states, and {name} has only {states} of this multiplicity")
    solver = (mcscf.CASSCF if optimize else mcscf.CASCI)(field, chosen.count, electrons)
    square = (alpha - beta) * (alpha - beta + 2) / 4
    solver.fix_spin_(shift=0.5, ss=square)
    solver.fcisolver.conv_tol, solver.fcisolver.lindep, solver.fcisolver.max_cycle = 1e-13, 1e-16, 300
    if optimize:
        solver = solver.state_average_([1 / average] * average) if average > 1 else solver
        solver.set(conv_tol=1e-9, conv_tol_grad=GRADIENT, max_cycle_macro=MOST_CYCLES, chkfile=None)
        solver.ah_conv_tol, solver.ah_lindep = 1e-16, 1e-18  # the defaults stall at a gradient of 1e-5
        if hasattr(field, "with_df") and chosen.cores and _fits_unpacked(field):
            solver.update_jk_in_ah = partial(fitted_response, solver)
        solver.callback = lambda state: _report_cycle(state, name, report)
    solver.kernel(chosen.orbitals)
    if not solver.converged:
        raise XRError(
            f"the {'CASSCF' if optimize else 'CASCI'}{name} did not converge; orbitals that are nearly full or empty "
            "are the usual cause, so choose another space, or set `optimize: false`"
        )
    for vector in solver.ci if optimize and average > 1 else [solver.ci]:
        if abs(fci.spin_square(vector, chosen.count, electrons)[0] - square) > 1e-3:
            raise XRError(f"states of a higher spin lie too far below those that {name} should describe")
    return solver


def _fits_unpacked(field: Any) -> bool:
    return bool(6 * field.with_df.get_naoaux() * field.mol.nao**2 / 1e6 < field.max_memory - lib.current_memory()[0])


def _report_cycle(state: dict[str, Any], name: str, report: Callable[[str], None]) -> None:
    """PySCF calls back after each inner step too, where its loop still holds a `rota`."""
    if state.get("rota") is None:
        report(f"CASSCF{name} cycle {state['imacro']}, gradient {state['norm_gorb0']:.1e}")
