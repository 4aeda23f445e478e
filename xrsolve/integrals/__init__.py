"""Basis data, SCF orbitals and integrals, from Psi4 or PySCF."""

from xrsolve.integrals.blas import load_pyscf

load_pyscf()
