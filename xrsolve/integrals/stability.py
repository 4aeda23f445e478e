"""An SCF that ends at a minimum: saddle points are left downhill, and hard cases get several starts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import scf
from pyscf.soscf import newton_ah

from xrsolve.integrals.frontier import frontier_orbitals, model_scf, open_shell_orbitals
from xrsolve.integrals.metals import metal_atoms, unpaired_on_ligands
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import Subspace, davidson, floored

GRADIENT = 1e-9
SETTLED = 1e-7  # the gradient that will do where rounding or a flat direction allows no less
COMPARABLE = 1e-3  # the gradient at which the energies of several starts can be compared
SAME_START = 1e-4  # hartree; at that gradient, starts whose energies differ by less have found one solution
PATIENCE = 20  # cycles of DIIS that may pass without halving the gradient
METAL_SHIFT = 0.3  # hartree; raises the empty orbitals, so that electrons do not slosh between metal and ligands
# PySCF's guesses with their level shifts, the best first. A shift can also hold on to a wrong first filling.
METAL_GUESSES = ("atom", METAL_SHIFT), ("1e", METAL_SHIFT), ("atom", 0.0), ("minao", METAL_SHIFT)
LIGAND_FIELD = 0.03  # hartree; a start this far above the lowest may still descend below it
NEWTON_CYCLES = 40
FLAT = 1e-5  # hartree per square radian; turning a degenerate open shell costs nothing, to within this
LOWER = 1e-8  # hartree; what counts as another solution
FRONTIER = 12, 30  # occupied and empty orbitals
STIFF = 0.05  # hartree; the other orbitals lower the Hessian's lowest eigenvalue by less than this
STIFF_D_SHELL = 0.03  # the same for an open d shell, whose softest rotations lie within it and cost only about 0.05
ROUGH = 1e-2  # the residual of a first look at the Hessian
MOST_DESCENTS = 12
SEED = 1967


class _StalledError(Exception):
    """Ends PySCF's iterations from within their callback."""


def run_scf(field: Any, density: Array | None, gradient: float) -> Any:
    """The field iterated from `density` down to this orbital `gradient`, by Newton's method if DIIS stalls."""
    field = _by_diis(field, density, gradient)
    return field if field.converged else _by_newton(field, field.mo_coeff)


def lowest_minimum(field: Any, quick: bool = False) -> Any | None:
    """A new RHF or ROHF at a minimum of the energy, or None if no start converges.

    It is the first solution if that is stable, or else the lowest that several starts descend to. A `quick` one, for
    large molecules, is converged less far, and spared the full Hessian if it is clearly stable.
    """
    one_body = field.get_hcore()  # PySCF would integrate the core potentials anew for every energy
    field = field.copy().set(get_hcore=lambda *_: one_body.copy())
    gradient, metal_starts = SETTLED if quick else GRADIENT, _metal_starts(field, quick)
    if metal_starts:
        first = run_scf(metal_starts[0].set(level_shift=METAL_SHIFT), metal_starts[0].make_rdm1(), gradient)
    else:
        first = run_scf(field.copy(), None, gradient)
    if quick and clearly_stable(first):
        return first
    if (lower := downhill(first, quick)) is None and first.converged:
        return first
    starts = [first if lower is None else _by_newton(first, lower), *metal_starts[1:]]
    for guess in () if metal_starts else ("1e",) if field.mol.has_ecp() else ("huckel", "1e"):
        with suppress(RuntimeError):  # Hückel's minimal basis may not hold all electrons of one spin
            starts.append(run_scf(field.copy().set(init_guess=guess, _eri=first._eri), None, GRADIENT))
    best = None
    for minimum in (_descended(start, quick) for start in starts):
        if minimum.converged and (best is None or minimum.e_tot < best.e_tot - LOWER):
            best = minimum
    return best


def _metal_starts(field: Any, quick: bool) -> list[Any]:
    """Roughly converged SCFs of a metal complex from several guesses, the lowest first and each energy once.

    A molecule without a metal gets none. From PySCF's default guess, a complex often ends with its metal reduced and
    holes in its ligands. That is a true minimum, which no test of stability reveals, so several starts are compared.
    The search ends when the lowest has its unpaired electrons on the metals and, unless `quick`, was reached twice.
    """
    starts: list[Any] = []
    for guess, shift in METAL_GUESSES if metal_atoms(field.mol) else ():
        try:
            density = field.get_init_guess(key=guess)
        except (ValueError, IndexError, RuntimeError, AssertionError):  # PySCF's atoms lack some core potentials
            continue
        start = _by_diis(field.copy().set(level_shift=shift), density, COMPARABLE)
        field._eri = start._eri
        start = _with_best_d_shells(start)
        lowest = all(start.e_tot < other.e_tot + SAME_START for other in starts)
        if not (repeated := any(abs(start.e_tot - other.e_tot) < SAME_START for other in starts)):
            starts.append(start)
        if lowest and (quick or repeated) and start.converged and not unpaired_on_ligands(start):
            break
    starts.sort(key=lambda start: start.e_tot)
    return [start.set(converged=False) for start in starts if start.e_tot < starts[0].e_tot + LIGAND_FIELD]


def _with_best_d_shells(field: Any) -> Any:
    """A roughly converged SCF, with its unpaired electrons moved to the d orbitals in which they cost least.

    A guess fills nearly degenerate d orbitals by chance, and DIIS stays with that choice. The descent is made in a
    model of the open shell and its partners, where it takes no builds of the Fock matrix.
    """
    for _ in range(MOST_DESCENTS if field.mol.spin else 0):
        turn, occupations = open_shell_orbitals(field, 5 * len(metal_atoms(field.mol)))
        model = model_scf(field, turn, occupations)
        if (lower := downhill(model)) is None:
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
    """The field iterated from `density` until it reaches this orbital `gradient`, or stops getting nearer to it.

    A level shift that the field has is used for these iterations, and is gone from the result.
    """
    rounding = 1e-13 * field.mol.energy_nuc()  # of a large molecule's energy
    field.conv_tol, field.conv_tol_grad = max(1e-12, gradient * 1e-4, gradient**2, rounding), gradient
    field.max_cycle, field.chkfile = 200, None
    field.conv_check = not field.level_shift  # PySCF's last cycle drops the shift, and may then fill other orbitals
    report, gradients = field.callback, []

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


def clearly_stable(field: Any) -> bool:
    """Whether an SCF is well inside a minimum, judged by its frontier orbitals at the cost of about one cycle."""
    margin = STIFF_D_SHELL if field.mol.spin and metal_atoms(field.mol) else STIFF
    return bool(field.converged and softest_frontier_rotation(field) > margin)


def softest_frontier_rotation(field: Any) -> float:
    """The lowest eigenvalue of the orbital Hessian among the frontier orbitals, in hartree for each spin that turns."""
    turn, occupations = frontier_orbitals(field, *FRONTIER)
    if min(occupations) == max(occupations):
        return np.inf
    model, spin = model_scf(field, turn, occupations), field.mol.spin
    generate = newton_ah.gen_g_hop_rohf if spin else newton_ah.gen_g_hop_rhf
    _, hessian, diagonal = generate(model, model.mo_coeff, occupations, with_symmetry=False)
    return float(_lowest(hessian, diagonal, _random_guesses(diagonal), ROUGH / 10).values[0]) / (1 if spin else 2)


def downhill(field: Any, quick: bool = False) -> Array | None:
    """Orbitals of lower energy along the orbital Hessian's lowest eigenvector, or None at a minimum.

    A `quick` search stops early if that eigenvalue is clearly positive or clearly negative.
    """
    orbitals, occupations = field.mo_coeff, field.mo_occ
    generate = newton_ah.gen_g_hop_rohf if field.mol.spin else newton_ah.gen_g_hop_rhf
    if min(occupations) == max(occupations):
        return None
    _, hessian, diagonal = generate(field, orbitals, occupations, with_symmetry=False)
    guesses = _random_guesses(diagonal)
    for tolerance, positive in [*[(ROUGH, 3 * ROUGH)] * quick, (1e-4, -FLAT)]:
        lowest = _lowest(hessian, diagonal, guesses, tolerance)
        if lowest.values[0] > positive:
            return None
        if lowest.values[0] < -positive:
            break
        guesses = lowest.vectors
    generator = scf.hf.unpack_uniq_var(lowest.vectors[0], occupations)
    trials = [orbitals @ scipy.linalg.expm(angle * generator) for angle in (0, 0.03, 0.1, 0.3, 0.6, 1.0, -0.3)]
    energies = [field.energy_tot(field.make_rdm1(own, occupations)) for own in trials]
    return trials[int(np.argmin(energies))] if min(energies) < energies[0] - LOWER else None


def _random_guesses(diagonal: Array) -> Array:
    """They have a part of every symmetry, and an instability is most often one that breaks a symmetry."""
    return np.random.default_rng(SEED).standard_normal((3, len(diagonal))) / (diagonal - diagonal.min() + 0.1) ** 2


def _lowest(hessian: Callable[[Array], Array], diagonal: Array, guesses: Array, tolerance: float) -> Subspace:
    return davidson(
        lambda rows: np.array([hessian(row) for row in rows]),
        lambda residual, value: residual / floored(diagonal - value, 1e-2),
        guesses,
        min(2, len(diagonal)),
        tolerance,
        symmetric=True,
    )


def _descended(field: Any, quick: bool = False) -> Any:
    """The minimum below an SCF, reached by Newton's method, since DIIS is drawn back to a saddle point."""
    for _ in range(MOST_DESCENTS):
        orbitals = downhill(field, quick)
        if orbitals is None and field.converged:
            return field
        field = _by_newton(field, field.mo_coeff if orbitals is None else orbitals)
    return field


def _by_newton(field: Any, orbitals: Array) -> Any:
    """With its default thresholds, PySCF's inner solver stalls at a gradient of 1e-6."""
    solver = field.newton().set(ah_conv_tol=1e-20, ah_lindep=1e-22, max_cycle=NEWTON_CYCLES)
    field = solver.set(conv_tol=1e-10, conv_tol_grad=SETTLED).run(orbitals, field.mo_occ).undo_soscf()
    field.converged = _stationary(field)
    return field


def _stationary(field: Any) -> bool:
    return bool(field.converged or np.linalg.norm(field.get_grad(field.mo_coeff, field.mo_occ)) < SETTLED)
