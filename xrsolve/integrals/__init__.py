"""Basis data, SCF orbitals and integrals, from Psi4 or PySCF."""
