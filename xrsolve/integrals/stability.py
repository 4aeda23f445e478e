"""An SCF that ends at a minimum: saddle points are left downhill, and hard cases get several starts.

An SCF can stop at a saddle point, and which one it finds would change along a scan. So if the orbital Hessian has a
negative eigenvalue (see `hessian.py`), the solution is followed downhill by Newton's method, as are those from other
guesses, and the lowest minimum is taken. Newton's method also takes over where DIIS stalls.

A `field` is one of PySCF's RHF or ROHF objects, and a gradient is the norm of the orbital gradient, in hartree.
"""

from contextlib import suppress
from typing import Any

import numpy as np

from xrsolve.integrals.frontier import model_scf, open_shell_orbitals
from xrsolve.integrals.hessian import LOWER, clearly_stable, downhill
from xrsolve.integrals.metals import metal_atoms, unpaired_on_ligands
from xrsolve.numerics.arrays import Array

GRADIENT = 1e-9  # of a finished SCF; unlike its own energy, a correlated one errs to first order in this
SETTLED = 1e-7  # the gradient that will do where rounding or a flat direction allows no less
COMPARABLE = 1e-3  # the gradient at which the energies of several starts can be compared
SAME_START = 1e-4  # hartree; at that gradient, starts whose energies differ by less have found one solution
PATIENCE = 20  # cycles of DIIS that may pass without halving the gradient, before Newton's costlier method takes over
METAL_SHIFT = 0.3  # hartree; raises the empty orbitals, so that electrons do not slosh between metal and ligands
# PySCF's guesses with their level shifts, the best first. A shift can also hold on to a wrong first filling.
METAL_GUESSES = ("atom", METAL_SHIFT), ("1e", METAL_SHIFT), ("atom", 0.0), ("minao", METAL_SHIFT)
LIGAND_FIELD = 0.03  # hartree; a start this far above the lowest may still descend below it
# These three only end a search that does not settle.
DIIS_CYCLES = 200
NEWTON_CYCLES = 40
MOST_DESCENTS = 12  # from one saddle point to the next


class _StalledError(Exception):
    """Ends PySCF's iterations from within their callback."""


def run_scf(field: Any, density: Array | None, gradient: float) -> Any:
    """Iterate an SCF from a `density`, or from its own guess, to this `gradient`; by Newton's method if DIIS stalls."""
    field = _by_diis(field, density, gradient)
    return field if field.converged else _by_newton(field, field.mo_coeff)


def lowest_minimum(field: Any, quick: bool = False) -> Any | None:
    """A new RHF or ROHF at a minimum of the energy, or None if no start converges.

    The result is the first solution if that is stable, or else the lowest that several starts descend to. A `quick`
    search, for large molecules, converges less far, and spares the full Hessian if the first is clearly stable.
    """
    one_body = field.get_hcore()  # PySCF would integrate the core potentials anew for every energy
    field = field.copy().set(get_hcore=lambda *_: one_body.copy())
    gradient = SETTLED if quick else GRADIENT
    metal_starts = _metal_starts(field, quick)
    if metal_starts:
        first = run_scf(metal_starts[0].set(level_shift=METAL_SHIFT), metal_starts[0].make_rdm1(), gradient)
    else:
        first = run_scf(field.copy(), None, gradient)
    if quick and clearly_stable(first):
        return first
    lower = downhill(first, quick)
    if lower is None and first.converged:
        return first
    starts = [first if lower is None else _by_newton(first, lower)]
    starts += metal_starts[1:] if metal_starts else _from_other_guesses(field, first._eri)
    best = None
    for minimum in (_descended(start, quick) for start in starts):
        if minimum.converged and (best is None or minimum.e_tot < best.e_tot - LOWER):
            best = minimum
    return best


def _from_other_guesses(field: Any, repulsion_integrals: Array | None) -> list[Any]:
    """The SCF solved anew from the core Hamiltonian's guess and, if there are no core potentials, from Hückel's."""
    solutions = []
    for guess in ("1e",) if field.mol.has_ecp() else ("huckel", "1e"):
        with suppress(RuntimeError):  # Hückel's minimal basis may not hold all electrons of one spin
            solutions.append(run_scf(field.copy().set(init_guess=guess, _eri=repulsion_integrals), None, GRADIENT))
    return solutions


def _metal_starts(field: Any, quick: bool) -> list[Any]:
    """Roughly converged SCFs of a metal complex from several guesses, the lowest first and each energy once.

    A molecule without a metal gets none. From PySCF's default guess, a complex often ends with its metal reduced and
    holes in its ligands. That is a true minimum, which no test of stability reveals, so several starts are compared.
    The search ends when the lowest has its unpaired electrons on the metals and, unless `quick`, was reached twice.
    """
    if not metal_atoms(field.mol):
        return []
    starts: list[Any] = []
    for guess, shift in METAL_GUESSES:
        try:
            density = field.get_init_guess(key=guess)
        except (ValueError, IndexError, RuntimeError, AssertionError):  # PySCF's atoms lack some core potentials
            continue
        start = _by_diis(field.copy().set(level_shift=shift), density, COMPARABLE)
        field._eri = start._eri
        start = _with_best_d_shells(start)
        lowest = all(start.e_tot < other.e_tot + SAME_START for other in starts)
        repeated = any(abs(start.e_tot - other.e_tot) < SAME_START for other in starts)
        if not repeated:
            starts.append(start)
        if lowest and (quick or repeated) and start.converged and not unpaired_on_ligands(start):
            break
    starts.sort(key=lambda start: start.e_tot)
    return [start.set(converged=False) for start in starts if start.e_tot < starts[0].e_tot + LIGAND_FIELD]


def _with_best_d_shells(field: Any) -> Any:
    """A roughly converged SCF, with its unpaired electrons moved to the d orbitals in which they cost least.

    A guess fills nearly degenerate d orbitals by chance, and DIIS stays with that choice. So the energy is minimized in
    a `model_scf` over the `open_shell_orbitals`, which needs no Fock matrix over the whole basis. DIIS then relaxes all
    orbitals, and the two steps repeat for as long as the energy falls.
    """
    if not field.mol.spin:
        return field
    for _ in range(MOST_DESCENTS):
        turn, occupations = open_shell_orbitals(field, 5 * len(metal_atoms(field.mol)))  # a d shell for each metal
        model = model_scf(field, turn, occupations)
        lower = downhill(model)
        if lower is None:
            break
        minimum = _descended(_by_newton(model, lower))
        orbitals = field.mo_coeff + field.mo_coeff @ turn @ (minimum.mo_coeff - model.mo_coeff) @ turn.T
        density = field.make_rdm1(orbitals, field.mo_occ)
        relaxed = _by_diis(field.copy().set(level_shift=METAL_SHIFT), density, COMPARABLE)
        if relaxed.e_tot > field.e_tot - SAME_START:
            break
        field = relaxed
    return field


def _by_diis(field: Any, density: Array | None, gradient: float) -> Any:
    """Iterate an SCF by DIIS from a `density` until it reaches this `gradient`, or stops getting nearer to it.

    A level shift that the field has is used for these iterations, and is gone from the result.
    """
    rounding = 1e-13 * field.mol.energy_nuc()  # of a large molecule's energy
    field.conv_tol = max(1e-12, gradient * 1e-4, gradient**2, rounding)
    field.conv_tol_grad = gradient
    field.max_cycle = DIIS_CYCLES
    field.chkfile = None
    field.conv_check = not field.level_shift  # PySCF's last cycle drops the shift, and may then fill other orbitals
    report = field.callback
    gradients = []

    def watch(state: dict[str, Any]) -> None:
        if report:
            report(state)
        gradients.append(state["norm_gorb"])
        stalled = len(gradients) > PATIENCE and min(gradients[-PATIENCE:]) > min(gradients[:-PATIENCE]) / 2
        if stalled and not state["scf_conv"]:
            field.set(converged=False, **{name: state[name] for name in ("e_tot", "mo_energy", "mo_coeff", "mo_occ")})
            raise _StalledError

    with suppress(_StalledError):
        field.set(callback=watch).kernel(density)
    field.callback = report
    if field.level_shift:
        field.level_shift = 0.0
        field.mo_energy, field.mo_coeff = field.canonicalize(field.mo_coeff, field.mo_occ)
    field.converged = _stationary(field)
    return field


def _descended(field: Any, quick: bool = False) -> Any:
    """The minimum below an SCF, reached by Newton's method, since DIIS is drawn back to a saddle point."""
    for _ in range(MOST_DESCENTS):
        orbitals = downhill(field, quick)
        if orbitals is None and field.converged:
            return field
        field = _by_newton(field, field.mo_coeff if orbitals is None else orbitals)
    return field


def _by_newton(field: Any, orbitals: Array) -> Any:
    """A new SCF, converged from these `orbitals` by Newton's method.

    With its default thresholds, PySCF's inner solver would stall at a gradient of 1e-6.
    """
    solver = field.newton().set(ah_conv_tol=1e-20, ah_lindep=1e-22, max_cycle=NEWTON_CYCLES)
    field = solver.set(conv_tol=1e-10, conv_tol_grad=SETTLED).run(orbitals, field.mo_occ).undo_soscf()
    field.converged = _stationary(field)
    return field


def _stationary(field: Any) -> bool:
    """Whether an SCF has converged, or has at least reached the gradient SETTLED."""
    return bool(field.converged or np.linalg.norm(field.get_grad(field.mo_coeff, field.mo_occ)) < SETTLED)
