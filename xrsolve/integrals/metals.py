"""Which atoms are transition metals, and whether an SCF has put its unpaired electrons on them."""

from typing import Any

import numpy as np
from pyscf import gto

METALS = frozenset([*range(21, 30), *range(39, 48), *range(57, 80), *range(89, 112)])  # with open d or f shells
ON_METAL = 0.3  # the metals' least share of an orbital of theirs; a covalent one has over half, a ligand's under 0.1


def metal_atoms(mole: Any) -> list[int]:
    """The numbers, from 0, of the atoms of PySCF's molecule whose d or f shell can be partly filled."""
    return [atom for atom in range(mole.natm) if gto.charge(mole.atom_pure_symbol(atom)) in METALS]


def unpaired_on_ligands(field: Any) -> int:
    """How many of an SCF's singly occupied orbitals lie off the metal atoms, by Mulliken's populations."""
    singly = field.mo_coeff[:, field.mo_occ == 1]
    on_metal = np.isin([atom for atom, *_ in field.mol.ao_labels(fmt=False)], metal_atoms(field.mol))
    shares = singly[on_metal].T @ (field.get_ovlp() @ singly)[on_metal]
    return int(np.count_nonzero(np.linalg.eigvalsh((shares + shares.T) / 2) < ON_METAL))
