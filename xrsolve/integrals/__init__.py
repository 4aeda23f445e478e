"""Basis data, fragment orbitals and valence integrals, from Psi4 or PySCF."""
