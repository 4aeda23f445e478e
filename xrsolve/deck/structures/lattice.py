"""Molecules in a periodic cell: made whole across its faces, and cut out of the crystal. Lengths are in ångström."""

from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from xrsolve.deck.connectivity import AtomPair, bonds_among, longest_bond
from xrsolve.deck.geometry import Atom
from xrsolve.deck.structures.frame import Cell

OVERLAPPING = 0.5  # no two atoms of a real structure are this close
LONGEST_SEARCH = 4  # cells in each direction; a cell so thin that bonds reach further is no real one
ON_THE_FACE = 1e-4  # a centre this near to a cell's far face belongs to the next cell

# The mean lengths from neutron diffraction. X-rays see the electrons, which lie some 0.1 Å nearer to the heavy atom.
TO_HYDROGEN = {"C": 1.083, "N": 1.009, "O": 0.983}
TO_SATURATED_CARBON = 1.092
LONGEST_TO_CARBON = 1.15  # a longer C-H bond is an error of measurement; hydrogen bonds do stretch N-H and O-H

CellMolecule = tuple[int, list[Atom]]  # which of the cell's molecules it repeats, and its atoms


class NetworkError(ValueError):
    """Bonds go on from cell to cell."""


@dataclass(frozen=True)
class Bond:
    """To the image of `atom` that lies so many `cells` away."""

    atom: int
    cells: NDArray
    length: float


@dataclass(frozen=True)
class Contents:
    """A cell's `atoms` at `positions` that make whole `molecules`, which are lists of atoms."""

    atoms: list[Atom]
    positions: NDArray
    molecules: list[list[int]]
    bonds: list[list[Bond]]
    cell: Cell

    @classmethod
    def of(cls, atoms: list[Atom], cell: Cell, free_ions: Collection[str] = ()) -> "Contents":
        """The molecules that the atoms form, each where most of its atoms are. Raises ValueError if they form none.

        Atoms of the elements in `free_ions` are bonded to nothing.
        """
        positions, vectors = np.array([atom.coordinates for atom in atoms], float), np.array(cell.vectors)
        bonds = _bonds([atom.symbol for atom in atoms], positions, cell, free_ions)
        molecules, shifts = _molecules(atoms, bonds)
        return cls(atoms, positions + shifts @ vectors, molecules, bonds, cell)

    def atoms_of(self, molecule: list[int]) -> list[Atom]:
        """The atoms with these numbers, for their elements and masses."""
        return [self.atoms[k] for k in molecule]

    def placed(self, numbers: list[int] | range, shift: NDArray | float = 0.0) -> list[Atom]:
        moved = (self.positions[numbers] + shift).tolist()
        return [Atom(self.atoms[k].symbol, tuple(place), self.atoms[k].mass) for k, place in zip(numbers, moved)]

    def with_standard_hydrogens(self) -> tuple["Contents", int]:
        """The contents with short bonds to hydrogen, and overlong C-H bonds, at standard lengths; and their number."""
        positions, count = self.positions.copy(), 0
        for k, bonds in enumerate(self.bonds):
            if self.atoms[k].symbol == "H" and len(bonds) == 1:
                heavy, length = bonds[0].atom, bonds[0].length
                saturated = self.atoms[heavy].symbol == "C" and len(self.bonds[heavy]) == 4
                standard = TO_SATURATED_CARBON if saturated else TO_HYDROGEN.get(self.atoms[heavy].symbol, 0.0)
                if length < standard or self.atoms[heavy].symbol == "C" and length > LONGEST_TO_CARBON:
                    positions[k] += (positions[k] - positions[heavy]) * (standard / length - 1)
                    count += 1
        return replace(self, positions=positions), count

    def block(self, cells: tuple[int, ...]) -> list[CellMolecule]:
        """The molecules whose centres lie in so many cells along a, b and c."""
        if any(count > 1 and not periodic for count, periodic in zip(cells, self.cell.periodic)):
            raise ValueError("`cells` repeats it along an axis that is not periodic")
        vectors, homes = np.array(self.cell.vectors), self._homes()
        return [
            (m, self.placed(molecule, (np.array(step) - homes[m]) @ vectors))
            for step in product(*map(range, cells))
            for m, molecule in enumerate(self.molecules)
        ]

    def sphere(self, radius: float) -> list[CellMolecule]:
        """The largest molecule, and all whose centres are within `radius` of its centre, by distance."""
        vectors, homes = np.array(self.cell.vectors), self._homes()
        centres, steps = self._centres() - homes @ vectors, _steps(self.cell, radius, 1)
        middle = centres[np.argmax([len(molecule) for molecule in self.molecules])]
        distances = np.linalg.norm(centres + (steps @ vectors)[:, None] - middle, axis=2).round(6)
        inside = sorted(zip(*np.nonzero(distances <= radius)), key=lambda place: distances[place])
        return [(int(m), self.placed(self.molecules[m], (steps[k] - homes[m]) @ vectors)) for k, m in inside]

    def _centres(self) -> NDArray:
        return np.array([self.positions[molecule].mean(axis=0) for molecule in self.molecules])

    def _homes(self) -> NDArray:
        """The cell that each molecule's centre is in."""
        return np.floor(self._centres() @ np.linalg.inv(self.cell.vectors) + ON_THE_FACE) * self.cell.periodic


def volume_of(cell: Cell) -> float:
    return float(abs(np.linalg.det(cell.vectors)))


def periodic_pairs(
    positions: NDArray, cell: Cell, reach: float, leads: NDArray | None = None
) -> tuple[list[AtomPair], NDArray]:
    """Each pair of the crystal's atoms within `reach`, once; and by how many cells its second atom is moved.

    The first atom is that for which `leads` is true, and else the one of the lower number.
    """
    vectors = np.array(cell.vectors)
    if volume_of(cell) < 1 or reach * np.abs(np.linalg.inv(vectors)).max() > LONGEST_SEARCH:
        raise ValueError("its cell has next to no volume")
    homes = np.floor(positions @ np.linalg.inv(vectors)) * cell.periodic
    wrapped, steps = positions - homes @ vectors, _steps(cell, reach)
    images = KDTree((wrapped + (steps @ vectors)[:, None]).reshape(-1, 3))
    near = KDTree(wrapped).sparse_distance_matrix(images, reach, output_type="ndarray")
    first, (step, second) = near["i"], np.divmod(near["j"], len(positions))
    rank = np.arange(len(positions)) - (0 if leads is None else leads * len(positions))
    once = (rank[first] < rank[second]) | (first == second) & (step > len(steps) // 2)  # the middle step is none
    first, second, step = first[once], second[once], step[once]
    pairs = list(zip(first.tolist(), second.tolist(), near["v"][once].tolist()))
    return pairs, steps[step] + homes[first] - homes[second]


def _steps(cell: Cell, reach: float, more: int = 0) -> NDArray:
    """All whole translations that can bring two points of one cell within `reach`."""
    counts = (np.ceil(reach * np.linalg.norm(np.linalg.inv(cell.vectors), axis=0)).astype(int) + more) * cell.periodic
    return np.array(list(product(*(range(-count, count + 1) for count in counts))))


def _bonds(symbols: list[str], positions: NDArray, cell: Cell, free_ions: Collection[str]) -> list[list[Bond]]:
    """The bonds of each atom. Raises ValueError if two atoms overlap."""
    # Measured from the hydrogen, a bond's length has the last bits that result files were written with.
    pairs, cells = periodic_pairs(positions, cell, longest_bond(symbols), leads=np.array(symbols) == "H")
    bonds: list[list[Bond]] = [[] for _ in symbols]
    for k in bonds_among(symbols, pairs):
        first, second, length = pairs[k]
        if length < OVERLAPPING:
            names = f"{symbols[first]} and {symbols[second]}"
            raise ValueError(f"once the cell is repeated, {names} atoms are {length:.2f} Å apart: disorder?")
        if symbols[first] not in free_ions and symbols[second] not in free_ions:
            bonds[first].append(Bond(second, cells[k], length))
            bonds[second].append(Bond(first, -cells[k], length))
    return bonds


def _molecules(atoms: list[Atom], bonds: list[list[Bond]]) -> tuple[list[list[int]], NDArray]:
    """The atoms of each molecule, and by how many cells each atom has to move to join its molecule."""
    molecules, shifts = [], np.full((len(atoms), 3), np.nan)
    for start in range(len(atoms)):
        if np.isnan(shifts[start, 0]):
            shifts[start], members = 0.0, [start]
            for k in members:  # which grows
                for bond in bonds[k]:
                    if np.isnan(shifts[bond.atom, 0]):
                        shifts[bond.atom] = shifts[k] + bond.cells
                        members.append(bond.atom)
                    elif np.any(shifts[bond.atom] != shifts[k] + bond.cells):
                        raise NetworkError(
                            f"its {atoms[k].symbol}-{atoms[bond.atom].symbol} bonds go on from cell to cell, so it is "
                            "an extended network or a polymer, and not a crystal of separate molecules"
                        )
            shifts[members] -= Counter(map(tuple, shifts[members])).most_common(1)[0][0]
            molecules.append(sorted(members))
    return molecules, shifts
