"""Orbitals and integrals from PySCF."""

from typing import Any

import numpy as np
import pyscf
from pyscf import ao2mo, gto, lib, scf

from xrsolve.errors import XRError
from xrsolve.integrals.molecule import Integrals, Molecule, Orbitals
from xrsolve.numerics.arrays import Array


class PySCFBackend:
    name = "pyscf"

    @property
    def version(self) -> str:
        return str(pyscf.__version__)

    def start(self) -> None:
        """Importing it was all."""

    def scf(self, molecule: Molecule, charge: int, multiplicity: int) -> Orbitals:
        mole = _mole(molecule, charge, multiplicity - 1)
        field = scf.RHF(mole) if multiplicity == 1 else scf.ROHF(mole)
        field.conv_tol, field.conv_tol_grad, field.max_cycle, field.chkfile = 1e-12, 1e-9, 200, None
        # Threads sum in a varying order, and rounding decides how an open shell of an atom points.
        with lib.with_omp_threads(1):
            field.kernel()
            if not _stationary(field):
                field = field.newton().run(field.mo_coeff, field.mo_occ)
            if not _stationary(field):
                raise XRError("the SCF did not converge in PySCF")
        order = np.lexsort((field.mo_energy, -field.mo_occ))
        return Orbitals(field.mo_coeff[:, order] * _norms(mole)[:, None], np.asarray(field.mo_energy)[order])

    def integrals(self, molecule: Molecule, coefficients: Array) -> Integrals:
        mole = _mole(molecule, sum(molecule.nuclear_charges), 0)
        orbitals = coefficients / _norms(mole)[:, None]
        overlap, core = mole.intor("int1e_ovlp"), mole.intor("int1e_kin") + mole.intor("int1e_nuc")
        two_body = ao2mo.restore(1, ao2mo.full(mole.intor("int2e", aosym="s8"), orbitals), orbitals.shape[1])
        return Integrals(
            molecule.nuclear_repulsion, orbitals.T @ overlap @ orbitals, orbitals.T @ core @ orbitals, two_body
        )

    def close(self) -> None:
        """Nothing is held open."""


def _mole(molecule: Molecule, charge: int, spin: int) -> Any:
    basis = {
        symbol: [[shell.momentum, *zip(shell.exponents, shell.coefficients)] for shell in shells]
        for symbol, shells in molecule.shells.items()
    }
    atoms = list(zip(molecule.symbols, molecule.coordinates.tolist()))
    mole = gto.Mole(atom=atoms, unit="bohr", basis=basis, cart=molecule.cartesian, charge=charge, spin=spin, verbose=0)
    return mole.build(dump_input=False, parse_arg=False)


def _norms(mole: Any) -> Array:
    """PySCF's Cartesian functions are not unit-normalized."""
    return np.sqrt(np.diag(mole.intor("int1e_ovlp")))


def _stationary(field: Any) -> bool:
    return bool(field.converged or np.linalg.norm(field.get_grad(field.mo_coeff, field.mo_occ)) < 1e-7)
