"""Molden files, written and read by PySCF."""

import hashlib
import io
import re
import tempfile
from collections.abc import Sequence
from contextlib import redirect_stderr
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.tools import molden

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import read_text
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import DEPENDENT, Molecule
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.numerics.arrays import Array, independent_combinations

LARGEST_MOLDEN = 10**9  # bytes; all orbitals of both spins in 4,000 basis functions
ORTHONORMAL = 0.02  # the largest error in the overlap of two orbitals; coefficients to four decimals give far less


@dataclass(frozen=True, eq=False)
class MoldenFile:
    """The atoms and the orthonormal orbitals of a Molden file, by descending occupation and then by energy."""

    symbols: tuple[str, ...]
    coordinates: Array  # [atom, axis], in bohr
    mole: Any  # PySCF's molecule, with the file's basis
    orbitals: Array  # [that molecule's function, orbital]
    occupations: Array
    digest: str  # of the file's text

    def overlaps_with(self, molecule: Molecule) -> Array:
        """The overlaps [basis function, orbital] of a molecule's functions with the orbitals, in any two bases."""
        moles = bare_mole(molecule), self.mole
        ours, theirs = (np.eye(mole.nao) if mole.cart else mole.cart2sph_coeff() for mole in moles)
        overlaps = ours.T @ gto.intor_cross("int1e_ovlp_cart", *moles) @ theirs @ self.orbitals
        return overlaps / norms_of(moles[0])[:, None]


def read_molden(path: Path) -> MoldenFile:
    """A Molden file's orbitals, or with two spins their natural orbitals. Raises InputError if it is damaged."""
    text = read_text(path, LARGEST_MOLDEN)
    for section in ("[Atoms]", "[GTO]", "[MO]"):
        if section.upper() not in text.upper():
            raise InputError(f"{path} is no complete Molden file: it has no section {section}")
    try:
        with tempfile.NamedTemporaryFile("w", prefix="xrsolve-") as plain, redirect_stderr(io.StringIO()):
            plain.write(text.encode("ascii", "replace").decode())
            plain.flush()
            mole, energies, orbitals, occupations, _, _ = molden.load(plain.name)
        by_spin = (
            list(zip(energies, orbitals, occupations))
            if isinstance(orbitals, tuple)
            else [(energies, orbitals, occupations)]
        )
        overlap = mole.intor("int1e_ovlp")
        errors = [
            np.abs(_overlap_errors(columns[:, filling > 0], overlap)).max()
            for _, columns, filling in by_spin
            if filling.any()
        ]
        orbitals, occupations = _fullest_first(by_spin, overlap)
    except Exception as error:  # PySCF's reader has no errors of its own
        cause = "it is damaged, or has `sp` shells, or both spherical and Cartesian ones"
        raise InputError(f"{path} cannot be read as a Molden file ({type(error).__name__}): {cause}") from None
    if not errors or not np.isfinite(occupations).all():
        raise InputError(f"{path} has no occupied orbitals")
    if not np.max(errors) < ORTHONORMAL:
        raise InputError(
            f"the orbitals of {path} are not orthonormal: it is cut off or damaged, or its program normalizes "
            "functions otherwise than the Molden format does"
        )
    symbols = tuple(mole.atom_pure_symbol(atom) for atom in range(mole.natm))
    digest = hashlib.sha256(text.encode()).hexdigest()[:12]
    return MoldenFile(symbols, mole.atom_coords(), mole, orbitals, occupations, digest)


def _overlap_errors(orbitals: Array, overlap: Array) -> Array:
    """The overlap matrix of some orbitals, less the unit matrix."""
    return orbitals.T @ overlap @ orbitals - np.eye(orbitals.shape[1])


def _fullest_first(by_spin: list[tuple[Array, Array, Array]], overlap: Array) -> tuple[Array, Array]:
    """Spatial orbitals and their descending occupations, from the energies, orbitals and occupations of each spin."""
    if len(by_spin) == 1:
        ((energies, orbitals, occupations),) = by_spin
        order = np.lexsort((energies, -occupations))
        return orbitals[:, order], occupations[order]
    density = sum((orbitals * occupations) @ orbitals.T for _, orbitals, occupations in by_spin)
    basis = independent_combinations(overlap, DEPENDENT)
    negated, vectors = np.linalg.eigh(-basis.T @ overlap @ density @ overlap @ basis)
    return basis @ vectors, -negated


def write_molden(
    path: Path,
    mole: Any,
    coefficients: Array,
    names: list[str],
    energies: Sequence[float],
    occupations: Sequence[float],
) -> None:
    """Write the orbitals coefficients[basis function, orbital] of PySCF's molecule, with `names` as their symmetries.

    Under [Atoms], PySCF writes the charge that a core potential leaves, which viewers take for another element. So
    that becomes the atomic number, and [core] says how many electrons each potential stands for.
    """
    molden.from_mo(mole, path, coefficients, symm=names, ene=energies, occ=occupations, ignore_h=False)
    atoms, rest = path.read_text().split("[GTO]", 1)
    atoms = re.sub(
        r"(?m)^([A-Z][a-z]?)( +\d+ +)\d+", lambda line: f"{line[1]}{line[2]}{NUCLEAR_CHARGES[line[1]]}", atoms
    )
    core_electrons = (mole.atom_nelec_core(k) for k in range(mole.natm))
    cores = "".join(f"{atom} : {count}\n" for atom, count in enumerate(core_electrons, 1) if count)
    if cores and "[core]" not in rest:
        rest = rest.replace("[MO]", f"[core]\n{cores}\n[MO]", 1)
    path.write_text(f"{atoms}[GTO]{rest}")
