"""Setting up PySCF's RHF and ROHF objects, which this package calls *fields*, and reading their results."""

from typing import Any

import numpy as np
import scipy.linalg

from xrsolve.errors import XRError
from xrsolve.integrals.molecule import DEPENDENT, Orbitals
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array, independent_combinations, symmetric_power


def with_one_electron_integrals(field: Any) -> Any:
    """A copy of the field that holds its overlap and core Hamiltonian, which PySCF would compute for every energy."""
    one_body, overlap = field.get_hcore(), field.get_ovlp()
    return field.copy().set(get_hcore=lambda *_: one_body.copy(), get_ovlp=lambda *_: overlap.copy())


def occupations_of(mole: Any, orbitals: int) -> Array:
    """The descending occupations 2, 1 and 0 of so many orbitals of PySCF's molecule."""
    return sum((np.arange(orbitals) < electrons for electrons in mole.nelec), np.zeros(orbitals))


def set_occupied(field: Any, occupied: Array) -> Any:
    """The field, set to the determinant of these doubly and then singly `occupied` orbitals, made orthonormal."""
    overlap = field.get_ovlp()
    basis = independent_combinations(overlap, DEPENDENT)
    doubly, singly = np.hsplit(basis.T @ overlap @ occupied, [field.mol.nelec[1]])
    doubly = doubly @ symmetric_power(doubly.T @ doubly, -0.5)
    singly = singly - doubly @ (doubly.T @ singly)
    filled = np.hstack([doubly, singly @ symmetric_power(singly.T @ singly, -0.5)])
    orbitals = basis @ np.hstack([filled, scipy.linalg.null_space(filled.T)])
    return field.set(mo_coeff=orbitals, mo_occ=occupations_of(field.mol, basis.shape[1]))


def spin_focks(field: Any) -> Array:
    """The Fock matrices [alpha or beta, basis function, basis function] of an SCF's orbitals."""
    one_body = field.get_hcore()
    return np.broadcast_to(one_body + field.get_veff(field.mol, field.make_rdm1()), (2, *one_body.shape))


def orbitals_of(field: Any | None) -> Orbitals:
    """A field's orbitals by occupation and then by energy. Raises XRError if there is none, or it has not converged."""
    if field is None or not field.converged:
        raise XRError("the SCF did not converge in PySCF; try another `level_shift` or a `guess` under the key `scf`")
    order = np.lexsort((field.mo_energy, -field.mo_occ))
    return Orbitals(field.mo_coeff[:, order] * norms_of(field.mol)[:, None], np.asarray(field.mo_energy)[order])
