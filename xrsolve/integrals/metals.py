"""Which atoms are transition metals, and whether an SCF has put its unpaired electrons on them."""

from itertools import product
from typing import Any

import numpy as np
from pyscf import gto

from xrsolve.numerics.arrays import Array, symmetric_power

# The atomic numbers of the elements whose d or f shell can be open.
METALS = frozenset([*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112)])
# The population on the metal atoms from which an orbital counts as a metal's. Even a covalent one has over half there,
# and a ligand's under 0.1.
ON_METAL = 0.3


def metal_atoms(mole: Any) -> list[int]:
    """The numbers, from 0, of the atoms of PySCF's molecule whose d or f shell can be partly filled."""
    return [atom for atom in range(mole.natm) if gto.charge(mole.atom_pure_symbol(atom)) in METALS]


def unpaired_on_ligands(field: Any) -> int:
    """The number of an SCF's singly occupied orbitals that lie off the metal atoms, by Mulliken's populations.

    The populations are diagonalized, so that the count does not depend on how those orbitals are mixed.
    """
    singly = field.mo_coeff[:, field.mo_occ == 1]
    on_metal = np.isin([atom for atom, *_ in field.mol.ao_labels(fmt=False)], metal_atoms(field.mol))
    shares = singly[on_metal].T @ (field.get_ovlp() @ singly)[on_metal]
    return int(np.count_nonzero(np.linalg.eigvalsh((shares + shares.T) / 2) < ON_METAL))


def open_shells(field: Any) -> Array:
    """The d and f shells of the metals that hold an SCF's unpaired electrons, as [basis function, orbital].

    Each is a whole shell of 5 or 7 atomic orbitals, with the radial function that the singly occupied orbitals have.
    """
    mole, overlap = field.mol, field.get_ovlp()
    spherical = mole.cart2sph_coeff() if mole.cart else np.eye(len(overlap))
    labels = [(atom, shell[-1]) for atom, _, shell, _ in mole.sph_labels(fmt=False)]
    duals = overlap @ field.mo_coeff[:, field.mo_occ == 1]
    shells = [np.zeros((len(overlap), 0))]
    for atom, (letter, size) in product(metal_atoms(mole), (("d", 5), ("f", 7))):
        functions = spherical[:, [label == (atom, letter) for label in labels]]
        if functions.size:
            functions = functions @ symmetric_power(functions.T @ overlap @ functions, -0.5)
            by_radius = (functions.T @ duals).reshape(-1, size * duals.shape[1])
            radial, amplitudes, _ = np.linalg.svd(by_radius, full_matrices=False)
            if amplitudes[0] ** 2 > ON_METAL:
                shells.append(radial[:, 0] @ functions.reshape(len(overlap), -1, size))
    return np.hstack(shells)
