"""The exciton model of a crystal, or of molecules that vibrate, as plain arrays.

Sites and cells are numbered as `excitons/lattice.py` says.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import csr_array

from xrsolve.excitons.basis import ANION, CATION, SINGLET, TRIPLET
from xrsolve.excitons.lattice import Elements, joined, lattice_matrix, site_centres
from xrsolve.numerics.arrays import Array

KINDS = (SINGLET, TRIPLET, CATION, ANION)  # in the order of their numbers in a `Block`
NAMES = {SINGLET: "S1", TRIPLET: "T1", CATION: "hole", ANION: "electron"}  # of each kind's lowest state


@dataclass(frozen=True, eq=False)
class Block:
    """The products of one charge and spin, and the elements of the Hamiltonian over them.

    A product has two halves. One with a single excitation lists that twice, but has only its first displacement.
    """

    sites: Array  # [product, half]
    kinds: Array  # [product, half]: a place in KINDS
    levels: Array  # [product, half]: the number of the molecule's level among those of its kind, from 0
    displacements: Array  # [product, half]: the square root of the Huang-Rhys factor
    values: Array
    rows: Array
    columns: Array
    cells: Array
    periodic: bool

    def __len__(self) -> int:
        return len(self.sites)

    @property
    def matrix(self) -> csr_array:
        """The Hamiltonian as a lattice matrix."""
        return lattice_matrix(
            Elements(self.values, self.rows, self.columns, self.cells), len(self), bool(self.periodic)
        )

    @property
    def is_lone(self) -> Array:
        """Whether each product has a single excitation."""
        return self.sites[:, 0] == self.sites[:, 1]

    def is_pair_of(self, kind: str) -> Array:
        """Whether each product has two excitations, the first of this kind."""
        return ~self.is_lone & (self.kinds[:, 0] == KINDS.index(kind))

    def lone_level(self, level: int) -> Array:
        """The numbers of the products in which one molecule is in its level with this number."""
        return np.flatnonzero(self.is_lone & (self.levels[:, 0] == level))

    def plus(self, values: Array, rows: Array, columns: Array) -> Block:
        """The block with these elements added within cell 0."""
        own = Elements(self.values, self.rows, self.columns, self.cells)
        return replace(self, **joined(own, Elements(values, rows, columns, np.zeros(len(rows), int)))._asdict())


@dataclass(frozen=True, eq=False)
class Vibration:
    """The one vibration of each molecule, and the basis in which it is treated."""

    frequencies: Array  # [molecule]
    quanta: int  # the most that a state has, on all molecules together
    neighbours: Array  # [pair, 2]: an excited molecule of cell 0, and a site that may vibrate beside it


@dataclass(frozen=True, eq=False)
class BandPath:
    """A path through the Brillouin zone."""

    wave_vectors: Array  # [point, axis], in fractions of the reciprocal cell
    distances: Array  # [point], along the path, in 1 / bohr
    labels: str  # one line a point, which is empty unless that is a special one
    # [point, singlet, singlet]: what the lattice matrix lacks of the singlets' long-range couplings at these points
    real_remainders: Array
    imaginary_remainders: Array


@dataclass(frozen=True, eq=False)
class Crystal:
    """What only an infinite crystal has."""

    vectors: Array  # [a, b or c, axis]
    dielectric: Array  # [axis, axis]
    total_dipoles: Array  # [lone singlet, axis]: the transition dipole with all that it induces in the crystal
    path: BandPath


@dataclass(frozen=True, eq=False)
class ExcitonModel:
    """The `blocks` by the kind of their single excitation, for molecules at centres[molecule, axis]."""

    blocks: dict[str, Block]
    centres: Array
    dipoles: Array | None = None  # [singlet product, axis], from the ground state
    vibration: Vibration | None = None
    crystal: Crystal | None = None

    def positions(self, sites: Array) -> Array:
        """Where these sites lie, as [..., axis]."""
        return site_centres(sites, self.centres, self.crystal.vectors if self.crystal else None)

    def relaxation_energies(self, block: Block) -> Array:
        """What each half of each product gains as its molecule relaxes, as [product, half]."""
        if not self.vibration:
            return np.zeros(block.sites.shape)
        return block.displacements**2 * self.vibration.frequencies[block.sites % len(self.centres)]

    def field_of_wave(self, normal: Array) -> Array:
        """What light that enters along this unit vector adds to H [lone singlet, lone singlet] at k = 0.

        A wave of dipoles mu along its own direction n makes the field -4 pi n (n . mu) / (V n . epsilon . n), which the
        sums at k = 0 leave out. With it, they are those over one plane of molecules after the other.
        """
        assert self.crystal is not None
        along = self.crystal.total_dipoles @ normal
        screened_volume = abs(np.linalg.det(self.crystal.vectors)) * (normal @ self.crystal.dielectric @ normal)
        return 4 * np.pi / screened_volume * np.outer(along, along)
