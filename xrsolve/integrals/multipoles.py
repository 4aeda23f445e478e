"""Moments of densities over the basis functions, and the integrals of point charges and of the angular momentum."""

import numpy as np
from pyscf import lib

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.integrals.scratch import runs
from xrsolve.integrals.three_index import BLOCK_ELEMENTS
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.parallel import parallel_stream


def atomic_multipoles(molecule: Molecule, densities: Array) -> Array:
    """The moments of each atom's Mulliken share of densities[..., function, function], as [..., atom, moment].

    The moments are 1, x, y, z, xx, xy, xz, yy, yz and zz, in bohr and about that atom. An electron counts as +1.
    """
    mole = bare_mole(molecule)
    norms = norms_of(mole)
    upper = np.ravel_multi_index(np.triu_indices(3), (3, 3))  # the six distinct second moments among PySCF's nine
    densities = (densities + densities.mT) / (2 * np.outer(norms, norms))
    moments = np.empty((*densities.shape[:-2], mole.natm, 10))
    for atom, (first_shell, end_shell, start, end) in enumerate(mole.aoslice_by_atom()):
        with mole.with_common_origin(mole.atom_coord(atom)):
            overlap, linear, square = (
                mole.intor(f"int1e_{name}", shls_slice=(first_shell, end_shell, 0, mole.nbas))
                for name in ("ovlp", "r", "rr")
            )
        operators = np.concatenate([overlap[None], linear, square[upper]])
        moments[..., atom, :] = np.einsum("...mn,kmn->...k", densities[..., start:end, :], operators)
    return moments


def potential_integrals(molecule: Molecule, points: Array, charges: Array, left: Array, right: Array) -> Array:
    """An electron's energy among charges[..., point] at points[point, axis], as the matrices [..., p, q] in hartree.

    The orbitals p and q are those of `left` and `right`, both as [basis function, orbital].
    """
    mole = bare_mole(molecule)
    norms = norms_of(mole)[:, None]

    def part_of(run: slice) -> Array:
        with lib.with_omp_threads(1):
            by_point = np.ascontiguousarray(mole.intor("int1e_grids", grids=points[run], hermi=1))
        return np.tensordot(-charges[..., run], (left / norms).T @ by_point @ (right / norms), 1)

    point_runs = runs(0, len(points), BLOCK_ELEMENTS / mole.nao**2)
    return np.asarray(sum(parallel_stream(part_of, point_runs, 100.0 * len(points) * mole.nao**2)))


def circulation_integrals(molecule: Molecule, coefficients: Array) -> Array:
    """The integrals <p| r x nabla |q> as [axis, p, q], which are i times those of the angular momentum.

    The origin is the mean of the atoms' positions, and the orbitals are coefficients[basis function, orbital].
    """
    mole = bare_mole(molecule)
    orbitals = coefficients / norms_of(mole)[:, None]
    with mole.with_common_origin(molecule.coordinates.mean(axis=0)):
        return orbitals.T @ mole.intor("int1e_cg_irxp") @ orbitals
