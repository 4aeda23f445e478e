"""A molecule's response to a potential that varies over its atoms, as a few modes.

The operators Q are the charge and the dipole of each atom's cell. A potential v . Q lowers the energy by v K v / 2,
with

    kernel K = 2 g H^-1 g,

where g is the gradient that each Q gives the wave function's parameters, and H their Hessian, both halved. For an SCF
that is coupled Hartree-Fock. The modes are a factorization K = sum of mode mode^T, without those that no neighbour can
excite much. They are [mode, atom, moment], the moments being the charge and the dipole's x, y and z, in atomic units.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import scf
from scipy.spatial.distance import cdist
from scipy.special import erf

from xrsolve.congruence import RigidMotion
from xrsolve.errors import XRError
from xrsolve.excitons.coulomb import cloud_charges, cloud_points
from xrsolve.integrals.atomic_cells import cell_operators
from xrsolve.integrals.curvature import hessian_of
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array, symmetric_power

# The length over which a neighbour's potential varies, in bohr: about the distance between two atoms in contact.
SMOOTHNESS = 5.0
NEGLIGIBLE = (
    5e-4  # of the whole response to such potentials; a mode, or a correction to one, that adds less is left out
)
SOFTEST = 0.05  # hartree; the least diagonal element of a Hessian that is divided by
MOST_ROUNDS = 30


def coupled_modes(molecule: Molecule, field: Any) -> Array:
    """The modes of a molecule by coupled Hartree-Fock, from its converged RHF or ROHF."""
    occupations = field.mo_occ
    orbitals = field.mo_coeff * norms_of(field.mol)[:, None]
    filled = occupations > 0
    gradients = []
    for operator in cell_operators(molecule, orbitals, orbitals[:, filled]).reshape(-1, len(filled), filled.sum()):
        gradient = np.zeros((len(filled),) * 2)
        gradient[:, filled] = operator * (occupations[filled] - occupations[:, None])
        gradients.append(scf.hf.pack_uniq_var(gradient, occupations))
    return modes_of(molecule, kernel_of(molecule, np.array(gradients), *hessian_of(field)))


def kernel_of(molecule: Molecule, gradients: Array, hessian: Callable[[Array], Array], diagonal: Array) -> Array:
    """The kernel [operator, operator] from gradients[operator, parameter], and the Hessian with its `diagonal`.

    The equations are solved together, in a subspace that grows by the largest residuals of the potentials that matter.
    The error of the kernel is of second order in those.
    """
    driving = symmetric_power(_potentials_metric(molecule), 0.5) @ gradients
    scale = np.sqrt(np.abs(diagonal).clip(SOFTEST))
    total = np.sum((driving / scale) ** 2)
    basis, images = np.zeros((2, 0, len(diagonal)))
    residuals = driving
    for _ in range(MOST_ROUNDS):
        _, sizes, directions = np.linalg.svd(residuals / scale, full_matrices=False)
        new = directions[sizes**2 > NEGLIGIBLE * total] / scale
        if not len(new):
            projected = basis @ gradients.T
            return 2 * projected.T @ np.linalg.solve(basis @ images.T, projected)
        for _ in range(2):
            new = np.linalg.qr((new - new @ basis.T @ basis).T)[0].T
        basis, images = np.vstack([basis, new]), np.vstack([images, [hessian(vector) for vector in new.copy()]])
        residuals = driving - np.linalg.solve(basis @ images.T, basis @ driving.T).T @ images
    raise XRError("its response to a field did not converge; its SCF may be near to an instability")


def modes_of(molecule: Molecule, kernel: Array) -> Array:
    """The modes of a kernel. The first three have its whole polarizability, and the others no dipole."""
    values, vectors = np.linalg.eigh((kernel + kernel.T) / 2)
    modes = (vectors * np.sqrt(values.clip(0))).T
    modes = np.linalg.svd(modes @ _dipoles_of_operators(molecule.coordinates))[0].T @ modes
    metric = _potentials_metric(molecule)
    sizes, turn = np.linalg.eigh(modes[3:] @ metric @ modes[3:].T)
    kept = turn[:, sizes > NEGLIGIBLE * np.vdot(kernel, metric)].T @ modes[3:]
    return np.vstack([modes[:3], kept]).reshape(-1, len(molecule.symbols), 4)


def turned_modes(modes: Array, motion: RigidMotion) -> Array:
    """The modes of a molecule after this motion."""
    return modes[:, motion.origins] @ scipy.linalg.block_diag(1.0, motion.rotation)


def polarizability_of(modes: Array, positions: Array) -> Array:
    """The polarizability [axis, axis] in bohr³ of these modes on atoms at these positions."""
    dipoles = modes.reshape(len(modes), -1) @ _dipoles_of_operators(positions)
    return dipoles.T @ dipoles


def _dipoles_of_operators(positions: Array) -> Array:
    """The molecule's dipole [operator, axis] that a unit of each atom's charge and dipole gives."""
    offsets = positions - positions.mean(axis=0)
    return np.vstack([np.vstack([offset, np.eye(3)]) for offset in offsets])


def _potentials_metric(molecule: Molecule) -> Array:
    """The covariance [operator, operator] of the potentials that neighbours make, but for a factor.

    It is the Coulomb energy between the atoms' charges and dipoles, once those are smeared over SMOOTHNESS.
    """
    atoms = len(molecule.symbols)
    points, charges = cloud_points(molecule.coordinates), cloud_charges(np.eye(4 * atoms).reshape(-1, atoms, 4))
    distances = cdist(points, points).clip(1e-9)
    return charges @ (erf(distances / SMOOTHNESS) / distances) @ charges.T
