"""The user's guess for a fragment's SCF: a Molden file's occupied orbitals, in the fragment's basis and at its place.

The orbitals are first projected on the fragment's basis functions at the file's geometry, and then move with the atoms.
"""

from dataclasses import replace

import numpy as np

from xrsolve.congruence import alignment, rigid_motions
from xrsolve.deck.geometry import BOHR
from xrsolve.errors import InputError
from xrsolve.integrals.molden import MoldenFile
from xrsolve.integrals.molecule import DEPENDENT, Molecule
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array, independent_combinations
from xrsolve.orbitals.congruent import turned

SAME_SHAPE = 0.02  # bohr; a geometry this near to the fragment's may have its atoms in any order
FARTHEST = 1.5  # bohr; if an atom is further from its place, the atoms are probably listed in another order
MOST_IONIZED = 1  # the most by which the electron counts may differ; 2 suggests a lost core orbital or another ECP
LEAST_KEPT = 0.5  # of an occupied orbital's weight, that the fragment's basis must hold


def occupied_from(file: MoldenFile, molecule: Molecule, electrons: tuple[int, int]) -> Array:
    """The doubly and then the singly occupied orbitals[basis function, orbital] for these alpha and beta `electrons`.

    They are the file's fullest orbitals, and are not quite orthonormal. Raises InputError if the file does not fit.
    """
    origins, rotation = _motion(file, molecule)
    in_file = round(file.occupations.sum())
    if abs(in_file - sum(electrons)) > MOST_IONIZED:
        raise InputError(
            f"the file's orbitals hold {in_file} electrons, and the fragment has {sum(electrons)}; a guess needs all "
            "occupied orbitals with their occupations, and the same core potentials"
        )
    if len(file.occupations) < electrons[0]:
        raise InputError(f"the file has {len(file.occupations)} orbitals, and the fragment fills {electrons[0]}")

    charges = tuple(molecule.nuclear_charges[atom] for atom in np.argsort(origins))
    at_file = replace(molecule, symbols=file.symbols, nuclear_charges=charges, coordinates=file.coordinates)
    basis = independent_combinations(overlap_of(at_file), DEPENDENT)
    parts = basis.T @ file.overlaps_with(at_file)[:, : electrons[0]]
    kept = np.linalg.svd(parts, compute_uv=False).min(initial=1.0) ** 2
    if kept < LEAST_KEPT:
        raise InputError(f"one of the file's occupied orbitals lies only {kept:.0%} within the fragment's basis")
    return turned(basis @ parts, at_file, origins, rotation)


def _motion(file: MoldenFile, molecule: Molecule) -> tuple[Array, Array]:
    """The atom of the file that each atom of the molecule is, and the rotation that lays the file's on them."""
    if sorted(file.symbols) != sorted(molecule.symbols):
        in_file, wanted = (
            " ".join(f"{symbol}{atoms.count(symbol)}" for symbol in sorted(set(atoms)))
            for atoms in (file.symbols, molecule.symbols)
        )
        raise InputError(f"the file has the atoms {in_file}, and the fragment has {wanted}")
    misfit, rotation = np.inf, np.eye(3)
    if file.symbols == molecule.symbols:
        misfit, rotation = alignment(file.coordinates, molecule.coordinates)
    if misfit > SAME_SHAPE and (motion := next(rigid_motions(file, molecule, SAME_SHAPE), None)):
        return motion.origins, motion.rotation
    if misfit > FARTHEST:
        raise InputError(
            "the file's geometry is not the fragment's; with the atoms in the same order, each may be off by "
            f"{FARTHEST * BOHR:.1f} Å, and in another order by {SAME_SHAPE * BOHR:.2f} Å"
        )
    return np.arange(len(file.symbols)), rotation
