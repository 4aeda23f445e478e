"""Moments of densities over the basis functions, and the integrals of the angular momentum."""

import numpy as np

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.numerics.arrays import Array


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


def circulation_integrals(molecule: Molecule, coefficients: Array) -> Array:
    """The integrals <p| r x nabla |q> as [axis, p, q], which are i times those of the angular momentum.

    The origin is the mean of the atoms' positions, and the orbitals are coefficients[basis function, orbital].
    """
    mole = bare_mole(molecule)
    orbitals = coefficients / norms_of(mole)[:, None]
    with mole.with_common_origin(molecule.coordinates.mean(axis=0)):
        return orbitals.T @ mole.intor("int1e_cg_irxp") @ orbitals
