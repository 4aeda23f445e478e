"""Whether an SCF is at a minimum, by the lowest eigenvalue of its orbital Hessian, and the way down if it is not.

A `field` is one of PySCF's RHF or ROHF objects. In a large molecule the whole Hessian costs more than the SCF, so that
of the frontier orbitals can be asked first.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import scf

from xrsolve.integrals.curvature import Curvature, hessian_of
from xrsolve.integrals.fitting import set_rough
from xrsolve.integrals.frontier import frontier_orbitals, model_scf
from xrsolve.integrals.metals import metal_atoms
from xrsolve.integrals.supermatrix import with_supermatrix
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import Subspace, davidson, floored

FLAT = 1e-5  # hartree per square radian; turning a degenerate open shell costs nothing, to within this
LOWER = 1e-8  # hartree; an energy must fall by more than this to count as another solution, and not as rounding
FRONTIER = 12, 30  # occupied and empty orbitals; few enough that their Hessian costs about one cycle of the SCF
# An SCF is clearly stable if its frontier Hessian's lowest eigenvalue is above this, in hartree: the other orbitals
# lower that eigenvalue by less.
STIFF = 0.05
STIFF_D_SHELL = 0.03  # the same for an open d shell, whose softest rotations lie within it and cost only about 0.05
ROUGH = 1e-2  # hartree; the residual of a first look at the Hessian, which settles the sign of a large eigenvalue
FINE = 1e-4  # hartree; the residual of the look that decides
TRIAL_ANGLES = 0, 0.03, 0.1, 0.3, 0.6, 1.0, -0.3  # radians along the softest rotation, the first being no step at all
SEED = 1967  # any fixed number, so that a rerun finds the same solution


def clearly_stable(field: Any, curvature: Curvature) -> bool:
    """Whether an SCF is well inside a minimum, judged by its frontier orbitals at the cost of about one cycle."""
    margin = STIFF_D_SHELL if field.mol.spin and metal_atoms(field.mol) else STIFF
    return bool(field.converged and curvature.softest > margin and softest_frontier_rotation(field) > margin)


def softest_frontier_rotation(field: Any) -> float:
    """The lowest eigenvalue of PySCF's orbital Hessian among the frontier orbitals, in hartree.

    An RHF's is halved, since each of its rotations turns the orbitals of both spins.
    """
    set_rough(field, True)
    turn, occupations = frontier_orbitals(field, *FRONTIER)
    if min(occupations) == max(occupations):
        return np.inf
    model = model_scf(field, turn, occupations)
    with with_supermatrix(model):
        curvature = Curvature(model)
        lowest = _lowest_eigenpairs(hessian_of(model)[0], curvature, _guesses(curvature), ROUGH / 10)
    spins_turning = 1 if field.mol.spin else 2
    return float(lowest.values[0]) / spins_turning


def downhill(field: Any, quick: bool = False, curvature: Curvature | None = None) -> Array | None:
    """Orbitals of lower energy along the orbital Hessian's lowest eigenvector, or None at a minimum.

    A `quick` search stops early if that eigenvalue is clearly positive or clearly negative, and may use single
    precision. The field's `curvature` is made here unless the caller has it.
    """
    orbitals, occupations = field.mo_coeff, field.mo_occ
    if min(occupations) == max(occupations):
        return None
    curvature = curvature or Curvature(field)
    set_rough(field, quick)
    hessian, guesses = hessian_of(field)[0], _guesses(curvature)
    # Each look is the residual to converge to, and the eigenvalue above which the SCF then counts as stable.
    looks = [(ROUGH, 3 * ROUGH), (FINE, -FLAT)] if quick else [(FINE, -FLAT)]
    for residual, stable_above in looks:
        lowest = _lowest_eigenpairs(hessian, curvature, guesses, residual)
        if lowest.values[0] > stable_above:
            return None
        if lowest.values[0] < -stable_above:
            break
        guesses = lowest.vectors
    set_rough(field, False)
    generator = scf.hf.unpack_uniq_var(lowest.vectors[0], occupations)
    trials = [orbitals @ scipy.linalg.expm(angle * generator) for angle in TRIAL_ANGLES]
    energies = [field.energy_tot(field.make_rdm1(trial, occupations)) for trial in trials]
    return trials[int(np.argmin(energies))] if min(energies) < energies[0] - LOWER else None


def _guesses(curvature: Curvature) -> Array:
    """Rotations as rows: the open d shell's two softest, and three random ones, weighted towards a low diagonal.

    Random ones have a part of every symmetry, and an instability is most often one that breaks a symmetry.
    """
    diagonal = curvature.diagonal
    random = np.random.default_rng(SEED).standard_normal((3, len(diagonal))) / (diagonal - diagonal.min() + 0.1) ** 2
    return np.vstack([curvature.soft[:2], random])


def _lowest_eigenpairs(
    hessian: Callable[[Array], Array], curvature: Curvature, guesses: Array, tolerance: float
) -> Subspace:
    """The two lowest eigenvalues of the Hessian and their vectors, by Davidson's method."""
    return davidson(
        lambda rows: np.array([hessian(row) for row in rows]),
        lambda residual, value: curvature.solve(residual, lambda estimates: floored(estimates - value, 1e-2)),
        guesses,
        min(2, guesses.shape[1]),
        tolerance,
        symmetric=True,
    )
