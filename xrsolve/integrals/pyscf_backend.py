"""Orbitals and integrals from PySCF: the back end, and the one-electron integrals that serve with either back end.

Orbitals are coefficients[basis function, orbital] over functions of unit norm; see `pyscf_molecule.py`.
"""

from typing import Any

import numpy as np
import pyscf
from pyscf import ao2mo, lib, scf
from pyscf.data import elements

from xrsolve.integrals.fields import occupations_of, orbitals_of
from xrsolve.integrals.hessian import downhill
from xrsolve.integrals.molecule import Integrals, Molecule, Orbitals
from xrsolve.integrals.occupied_factors import OccupiedFactors
from xrsolve.integrals.pyscf_molecule import bare_mole, fitting_basis, mole_of, norms_of
from xrsolve.integrals.stability import lowest_minimum
from xrsolve.integrals.steering import Steering
from xrsolve.integrals.three_index import ThreeIndex
from xrsolve.numerics.arrays import Array

WORKING_BYTES = 3e9  # the most for the AO integrals or their buffers; more is hardly faster
HELD_FUNCTIONS = 160  # basis functions up to which all AO integrals are held in memory, in 0.7 GB, and not made twice
FEW_FUNCTIONS = 60  # basis functions up to which threads gain nothing


class PySCFBackend:
    """The `Backend` that calls PySCF within this process, with `memory` in bytes."""

    name = "pyscf"

    def __init__(self, memory: float = np.inf, threads: int = 1) -> None:
        self._memory = memory
        self._threads = threads

    @property
    def version(self) -> str:
        return str(pyscf.__version__)

    def start(self) -> None:
        """Do nothing: PySCF is loaded with this package."""

    def scf(self, molecule: Molecule, charge: int, multiplicity: int, steering: Steering | None = None) -> Orbitals:
        """The RHF or ROHF orbitals at the lowest minimum that is found, by occupation and then by energy."""
        mole = mole_of(molecule, charge, multiplicity - 1)
        # Threads sum in a varying order, and rounding decides how an open shell of an atom points.
        with lib.with_omp_threads(1):
            return orbitals_of(lowest_minimum(scf.RHF(mole), steering=steering))

    def integrals(self, molecule: Molecule, core: Array, valence: Array) -> Integrals:
        """The integrals over the `valence` orbitals, with the `core` folded in; fitted if the molecule says so."""
        mole = bare_mole(molecule)
        core_and_valence = np.hstack([core, valence])
        mole.max_memory = working_megabytes(self._memory)
        orbitals = core_and_valence / norms_of(mole)[:, None]
        repulsion = _fitted_repulsion if molecule.fitting else _exact_repulsion
        with lib.with_omp_threads(self._threads if molecule.functions > FEW_FUNCTIONS else 1):
            field, two_body = repulsion(molecule, mole, orbitals, core.shape[1])
        overlap, one_body = one_electron(molecule, core_and_valence)
        return Integrals.folded(molecule, overlap, one_body, field, two_body)

    def close(self) -> None:
        """Do nothing: no process or file is held open."""


def _exact_repulsion(molecule: Molecule, mole: Any, orbitals: Array, cores: int) -> tuple[Array, Array]:
    """The field 2 J - K of the first `cores` orbitals over all `orbitals`, and (pq|rs) over the other orbitals."""
    core, valence = np.hsplit(orbitals, [cores])
    density = 2 * core @ core.T
    if molecule.functions <= HELD_FUNCTIONS:
        held = mole.intor("int2e", aosym="s8")
        coulomb, exchange = scf.hf.dot_eri_dm(held, density, hermi=1)
        packed = ao2mo.full(held, valence)
    else:
        coulomb, exchange = scf.hf.SCF(mole).get_jk(mole, density)
        packed = ao2mo.full(mole, valence, max_memory=mole.max_memory - lib.current_memory()[0])
    return orbitals.T @ (coulomb - exchange / 2) @ orbitals, ao2mo.restore(1, packed, valence.shape[1])


def _fitted_repulsion(molecule: Molecule, mole: Any, orbitals: Array, cores: int) -> tuple[Array, Array]:
    """The results of `_exact_repulsion` by density fitting."""
    return OccupiedFactors.of(ThreeIndex(mole, fitting_basis(molecule, mole)), orbitals).repulsion(cores)


def working_megabytes(memory: float) -> float:
    """The value for PySCF's `max_memory` in a job of `memory` bytes. PySCF counts what the process holds already."""
    return float(lib.current_memory()[0] + min(memory / 2, WORKING_BYTES) / 1e6)


def overlap_of(molecule: Molecule) -> Array:
    """The overlap matrix of the basis functions, each of unit norm."""
    mole = bare_mole(molecule)
    norms = norms_of(mole)
    return mole.intor("int1e_ovlp") / np.outer(norms, norms)


def chemical_core(molecule: Molecule) -> int:
    """The number of orbitals that correlated methods usually freeze, less those that core potentials stand for."""
    return int(elements.chemcore(bare_mole(molecule)))


def function_labels(molecule: Molecule) -> list[tuple[int, str]]:
    """For each basis function, its atom from 0 and the letter of its angular momentum."""
    labels = bare_mole(molecule).ao_labels(fmt=False)
    return [(atom, shell[-1]) for atom, _, shell, _ in labels]


def position_integrals(molecule: Molecule, coefficients: Array) -> Array:
    """The integrals <p| r |q> in bohr as [axis, p, q], over the orbitals coefficients[basis function, orbital]."""
    mole = bare_mole(molecule)
    orbitals = coefficients / norms_of(mole)[:, None]
    return orbitals.T @ mole.intor("int1e_r") @ orbitals


def one_electron(molecule: Molecule, coefficients: Array) -> tuple[Array, Array]:
    """The overlap s and the operator h, with core potentials and any field, over coefficients[function, orbital]."""
    mole = bare_mole(molecule)
    orbitals = coefficients / norms_of(mole)[:, None]
    one_body = scf.hf.get_hcore(mole)
    if molecule.electric_field is not None:
        with mole.with_common_origin(molecule.coordinates.mean(axis=0)):
            one_body = one_body + np.tensordot(molecule.electric_field, mole.intor("int1e_r"), 1)
    return orbitals.T @ mole.intor("int1e_ovlp") @ orbitals, orbitals.T @ one_body @ orbitals


def is_stable(molecule: Molecule, charge: int, orbitals: Orbitals) -> bool:
    """Whether the orbitals of a closed shell are at a minimum of its energy."""
    mole = mole_of(molecule, charge, 0)
    field = scf.RHF(mole)
    field.mo_coeff = orbitals.coefficients / norms_of(mole)[:, None]
    field.mo_occ = occupations_of(mole, len(orbitals.energies))
    return downhill(field) is None


def hold_occupations(field: Any, densities: Array) -> None:
    """Make an ROHF fill the orbitals most like those of the alpha and beta `densities`, not the lowest ones.

    A cation's half-filled orbital lies below its partner's full ones, and filling by energy would never settle.
    """
    overlap = field.get_ovlp()
    alpha, beta = field.mol.nelec

    def occupations(energies: Array | None = None, orbitals: Array | None = None) -> Array:
        projected = overlap @ (field.mo_coeff if orbitals is None else orbitals)
        populations = np.sum(projected * (densities.sum(axis=0) @ projected), axis=0)
        ranks = np.argsort(np.argsort(-populations))
        return (ranks < alpha).astype(float) + (ranks < beta)

    field.get_occ = occupations
