"""The ordinary SCF of several fragments as one molecule, in its point group."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import scf

from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.integrals.convergence import run_scf
from xrsolve.integrals.pyscf_backend import hold_occupations
from xrsolve.integrals.pyscf_molecule import mole_of
from xrsolve.numerics.arrays import Array


def supermolecular_field(sites: Sequence[Site], memory: int) -> tuple[Any, Array]:
    """PySCF's RHF or ROHF that grows out of the fragments' SCFs, and their cores as [basis function, orbital].

    No symmetry operation exchanges unlike fragments, so that a charge may stay where the deck puts it.
    """
    real = [site.fragment for site in sites if not site.ghost]
    kinds = sorted({site.fragment.kind for site in sites})
    atom_classes = [kinds.index(site.fragment.kind) for site in sites for _ in site.symbols]
    charge = sum(fragment.charge for fragment in real)
    spin = sum(fragment.multiplicity - 1 for fragment in real)
    mole = mole_of(molecule_of(sites), charge, spin, atom_classes)
    mole.max_memory = memory / 1e6
    alpha, beta, cores = (scipy.linalg.block_diag(*blocks) for blocks in zip(*map(_filled_orbitals, sites)))
    densities = np.array([_density(orbitals, mole.intor("int1e_ovlp")) for orbitals in (alpha, beta)])
    field = scf.ROHF(mole) if spin else scf.RHF(mole)
    if spin:
        hold_occupations(field, densities)
    return run_scf(field, densities if spin else densities.sum(axis=0), 1e-7), cores


def _filled_orbitals(site: Site) -> tuple[Array, Array, Array]:
    """The occupied alpha, occupied beta and core orbitals of a fragment's own SCF. A ghost has none."""
    fragment, molecule = site.fragment, molecule_of([site])
    if site.ghost or not sum(fragment.electrons):
        return (np.zeros((molecule.functions, 0)),) * 3
    field = run_scf(scf.RHF(mole_of(molecule, fragment.charge, fragment.multiplicity - 1)), None, 1e-5)
    orbitals = field.mo_coeff[:, np.lexsort((field.mo_energy, -field.mo_occ))]
    return (
        orbitals[:, : fragment.electrons[0]],
        orbitals[:, : fragment.electrons[1]],
        orbitals[:, : fragment.frozen_core],
    )


def _density(orbitals: Array, overlap: Array) -> Array:
    """The density matrix C (Cᵀ S C)⁻¹ Cᵀ of occupied orbitals C that need not be orthogonal."""
    return orbitals @ np.linalg.solve(orbitals.T @ overlap @ orbitals, orbitals.T)
