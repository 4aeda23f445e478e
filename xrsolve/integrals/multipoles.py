"""Moments of densities over the basis functions, and the integrals of the angular momentum."""

import numpy as np

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import mole_of, norms_of
from xrsolve.numerics.arrays import Array


def atomic_multipoles(molecule: Molecule, densities: Array) -> Array:
    """Of densities[..., function, function], each atom's Mulliken share about that atom, as [..., atom, moment].

    The moments are 1, x, y, z, xx, xy, xz, yy, yz and zz.
    """
    mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
    norms, upper = norms_of(mole), np.ravel_multi_index(np.triu_indices(3), (3, 3))
    densities = (densities + densities.mT) / (2 * np.outer(norms, norms))
    moments = np.empty((*densities.shape[:-2], mole.natm, 10))
    for atom, (first, last, start, end) in enumerate(mole.aoslice_by_atom()):
        with mole.with_common_origin(mole.atom_coord(atom)):
            one, linear, square = (
                mole.intor(f"int1e_{name}", shls_slice=(first, last, 0, mole.nbas)) for name in ("ovlp", "r", "rr")
            )
        operators = np.concatenate([one[None], linear, square[upper]])
        moments[..., atom, :] = np.einsum("...mn,kmn->...k", densities[..., start:end, :], operators)
    return moments


def circulation_integrals(molecule: Molecule, coefficients: Array) -> Array:
    """<p| r x nabla |q> about the mean of the atoms' positions, as [axis, p, q]. It is i times the angular momentum."""
    mole = mole_of(molecule, sum(molecule.nuclear_charges), 0)
    orbitals = coefficients / norms_of(mole)[:, None]
    with mole.with_common_origin(molecule.coordinates.mean(axis=0)):
        return orbitals.T @ mole.intor("int1e_cg_irxp") @ orbitals
