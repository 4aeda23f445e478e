"""An SCF that ends at a minimum: saddle points are left downhill, and hard cases get several starts."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import ao2mo, gto, scf
from pyscf.soscf import newton_ah

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import Subspace, davidson, floored

GRADIENT = 1e-9
SETTLED = 1e-7  # the gradient that will do where rounding or a flat direction allows no less
NEWTON_CYCLES = 40
FLAT = 1e-5  # hartree per square radian; turning a degenerate open shell costs nothing, to within this
LOWER = 1e-8  # hartree; what counts as another solution
FRONTIER = 12, 30  # occupied and empty orbitals
STIFF = 0.05  # hartree; the other orbitals lower the Hessian's lowest eigenvalue by less than this
ROUGH = 1e-2  # the residual of a first look at the Hessian
MOST_DESCENTS = 12
SEED = 1967


def run_scf(field: Any, density: Array | None, gradient: float) -> Any:
    """The field iterated from `density` down to this orbital `gradient`, by Newton's method if DIIS fails."""
    rounding = 1e-13 * field.mol.energy_nuc()  # of a large molecule's energy
    field.conv_tol, field.conv_tol_grad = max(1e-12, gradient * 1e-4, rounding), gradient
    field.max_cycle, field.chkfile = 200, None
    field.kernel(density)
    field.converged = _stationary(field)
    return field if field.converged else _by_newton(field, field.mo_coeff)


def lowest_minimum(field: Any, quick: bool = False) -> Any | None:
    """A new RHF or ROHF, run from PySCF's guess if that is stable, or else the lowest that several descend to.

    A `quick` one, for large molecules, is converged less far, and spared the full Hessian if it is clearly stable.
    """
    first = run_scf(field.copy(), None, SETTLED if quick else GRADIENT)
    if (quick and clearly_stable(first)) or (first.converged and downhill(first, quick) is None):
        return first
    starts, best = [first], None
    for guess in ("1e",) if field.mol.has_ecp() else ("huckel", "1e"):
        with suppress(RuntimeError):  # Hückel's minimal basis may not hold all electrons of one spin
            starts.append(run_scf(field.copy().set(init_guess=guess, _eri=first._eri), None, GRADIENT))
    for found in map(_descended, starts):
        if found.converged and (best is None or found.e_tot < best.e_tot - LOWER):
            best = found
    return best


def clearly_stable(field: Any) -> bool:
    """Whether an SCF is well inside a minimum, judged by its frontier orbitals at the cost of about one cycle."""
    return bool(field.converged and softest_frontier_rotation(field) > STIFF)


def softest_frontier_rotation(field: Any) -> float:
    """The lowest eigenvalue of the orbital Hessian among the frontier orbitals, in hartree for each spin that turns.

    It is that of a model SCF over those orbitals alone, whose one-electron operator gives it the same Fock matrix.
    """
    turn, occupations = _frontier(field)
    orbitals, count = field.mo_coeff @ turn, len(occupations)
    if min(occupations) == max(occupations):
        return np.inf
    if hasattr(field, "with_df"):
        packed = field.with_df.ao2mo(orbitals)
    else:
        packed = ao2mo.full(field.mol if field._eri is None else field._eri, orbitals)
    mole = gto.M(verbose=0).set(nelectron=int(occupations.sum()), spin=field.mol.spin, incore_anyway=True)
    model, unit, one_body = (scf.rohf.ROHF if mole.spin else scf.hf.RHF)(mole), np.eye(count), np.zeros((count, count))
    model._eri, model.get_ovlp, model.get_hcore = ao2mo.restore(8, packed, count), lambda *_: unit, lambda *_: one_body
    one_body += (turn.T * np.asarray(field.mo_energy)) @ turn - model.get_fock(dm=model.make_rdm1(unit, occupations))
    generate = newton_ah.gen_g_hop_rohf if mole.spin else newton_ah.gen_g_hop_rhf
    _, hessian, diagonal = generate(model, unit, occupations, with_symmetry=False)
    return float(_lowest(hessian, diagonal, _random_guesses(diagonal), ROUGH / 10).values[0]) / (1 if mole.spin else 2)


def _frontier(field: Any) -> tuple[Array, Array]:
    """The frontier orbitals over the SCF's, and their occupations.

    The empty d orbitals of a metal are spread over many high ones, but stand out by their exchange with its open shell.
    """
    unit, (filled, single, empty) = np.eye(len(field.mo_occ)), (np.flatnonzero(field.mo_occ == n) for n in (2, 1, 0))
    filled, (low, high) = filled[-FRONTIER[0] :], np.split(empty, [FRONTIER[1]])
    turn = unit[:, [*filled, *single, *low]]
    if len(single) and len(high):
        density = field.mo_coeff[:, single] @ field.mo_coeff[:, single].T
        exchange = field.mo_coeff[:, high].T @ field.get_jk(dm=density)[1] @ field.mo_coeff[:, high]
        turn = np.hstack([turn, unit[:, high] @ np.linalg.eigh(-exchange)[1][:, : FRONTIER[1]]])
    return turn, (field.mo_occ @ turn**2).round()


def downhill(field: Any, quick: bool = False) -> Array | None:
    """Orbitals of lower energy along the orbital Hessian's lowest eigenvector, or None at a minimum.

    A `quick` search stops early if that eigenvalue is clearly positive.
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


def _descended(field: Any) -> Any:
    """By Newton's method, since DIIS is drawn back to the saddle point."""
    for _ in range(MOST_DESCENTS):
        orbitals = downhill(field)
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
