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
from xrsolve.deck.structures.frame import Cell, CellMolecule

OVERLAPPING = 0.5  # Å; no two atoms of a real structure are this close
LONGEST_SEARCH = 4  # cells in each direction; a cell so thin that bonds reach further is no real one
# A centre this near to a cell's far face, as a fraction of the cell, belongs to the next cell. Many molecules are
# centred exactly on a face, and rounding must not decide where they go.
ON_THE_FACE = 1e-4

# The mean lengths of bonds to hydrogen from neutron diffraction, in Å. X-rays see the electrons, which lie some 0.1 Å
# nearer to the heavy atom.
TO_HYDROGEN = {"C": 1.083, "N": 1.009, "O": 0.983}
TO_SATURATED_CARBON = 1.092
LONGEST_TO_CARBON = 1.15  # Å; a longer C-H bond is an error of measurement, but hydrogen bonds do stretch N-H and O-H


class NetworkError(ValueError):
    """Bonds go on from cell to cell, so that there are no separate molecules."""


@dataclass(frozen=True)
class Bond:
    """A bond to the image of `atom` that lies so many `cells` away along a, b and c."""

    atom: int
    cells: NDArray
    length: float


@dataclass(frozen=True)
class Contents:
    """The atoms of one cell, sorted into whole molecules."""

    atoms: list[Atom]  # for their elements and masses
    positions: NDArray  # [atom, axis], moved by whole cells so that each molecule is in one piece
    molecules: list[list[int]]  # the numbers of each molecule's atoms
    bonds: list[list[Bond]]  # of each atom
    cell: Cell

    @classmethod
    def of(cls, atoms: list[Atom], cell: Cell, free_ions: Collection[str] = ()) -> "Contents":
        """The molecules that the atoms form, each where most of its atoms are. Raises ValueError if they form none.

        Atoms of the elements in `free_ions` are bonded to nothing.
        """
        positions = np.array([atom.coordinates for atom in atoms], float)
        bonds = _bonds([atom.symbol for atom in atoms], positions, cell, free_ions)
        molecules, shifts = _molecules(atoms, bonds)
        return cls(atoms, positions + shifts @ np.array(cell.vectors), molecules, bonds, cell)

    def atoms_of(self, molecule: list[int]) -> list[Atom]:
        """The atoms with these numbers, for their elements and masses."""
        return [self.atoms[k] for k in molecule]

    def placed(self, numbers: list[int] | range, shift: NDArray | float = 0.0) -> list[Atom]:
        """The atoms with these numbers at their `positions`, plus a shift."""
        moved = (self.positions[numbers] + shift).tolist()
        return [Atom(self.atoms[k].symbol, tuple(place), self.atoms[k].mass) for k, place in zip(numbers, moved)]

    def with_standard_hydrogens(self) -> tuple["Contents", int]:
        """The contents with short bonds to hydrogen, and overlong C-H bonds, at standard lengths; and their number."""
        positions = self.positions.copy()
        count = 0
        for k, bonds in enumerate(self.bonds):
            if self.atoms[k].symbol != "H" or len(bonds) != 1:
                continue
            heavy, length = bonds[0].atom, bonds[0].length
            element = self.atoms[heavy].symbol
            is_saturated_carbon = element == "C" and len(self.bonds[heavy]) == 4
            standard = TO_SATURATED_CARBON if is_saturated_carbon else TO_HYDROGEN.get(element, 0.0)
            if length < standard or (element == "C" and length > LONGEST_TO_CARBON):
                positions[k] += (positions[k] - positions[heavy]) * (standard / length - 1)
                count += 1
        return replace(self, positions=positions), count

    def block(self, cells: tuple[int, ...]) -> list[CellMolecule]:
        """The molecules whose centres lie in so many cells along a, b and c."""
        if any(count > 1 and not periodic for count, periodic in zip(cells, self.cell.periodic)):
            raise ValueError("`cells` repeats it along an axis that is not periodic")
        homes = self._homes()
        return [
            self._repeated(m, np.array(cell), homes[m])
            for cell in product(*map(range, cells))
            for m in range(len(self.molecules))
        ]

    def sphere(self, radius: float) -> list[CellMolecule]:
        """The largest molecule, and all whose centres are within `radius` of its centre, the nearest first."""
        vectors = np.array(self.cell.vectors)
        homes = self._homes()
        centres = self._centres() - homes @ vectors
        middle = centres[np.argmax([len(molecule) for molecule in self.molecules])]
        cells = _cells_within(self.cell, radius, margin=1)
        distances = np.linalg.norm(centres + (cells @ vectors)[:, None] - middle, axis=2).round(6)  # [cell, molecule]
        inside = sorted(zip(*np.nonzero(distances <= radius)), key=lambda place: distances[place])
        return [self._repeated(int(m), cells[k], homes[m]) for k, m in inside]

    def _repeated(self, number: int, cell: NDArray, home: NDArray) -> CellMolecule:
        """The molecule with this number, moved from its `home` cell so that its centre lies in `cell`."""
        shift = (cell - home) @ np.array(self.cell.vectors)
        return CellMolecule(number, tuple(cell.tolist()), self.placed(self.molecules[number], shift))

    def _centres(self) -> NDArray:
        return np.array([self.positions[molecule].mean(axis=0) for molecule in self.molecules])

    def _homes(self) -> NDArray:
        """The indices [molecule, axis] of the cell that each molecule's centre is in."""
        return np.floor(self._centres() @ np.linalg.inv(self.cell.vectors) + ON_THE_FACE) * self.cell.periodic


def volume_of(cell: Cell) -> float:
    """The volume of a cell, in the cube of its vectors' unit."""
    return float(abs(np.linalg.det(cell.vectors)))


def periodic_pairs(
    positions: NDArray, cell: Cell, reach: float, leads: NDArray | None = None
) -> tuple[list[AtomPair], NDArray]:
    """Each pair of the crystal's atoms within `reach`, once; and the cells [pair, axis] by which its second is moved.

    A pair's first atom is the one for which `leads` is true, and otherwise the one with the lower number.
    """
    vectors = np.array(cell.vectors)
    if volume_of(cell) < 1 or reach * np.abs(np.linalg.inv(vectors)).max() > LONGEST_SEARCH:
        raise ValueError("its cell has next to no volume")
    homes = np.floor(positions @ np.linalg.inv(vectors)) * cell.periodic
    wrapped = positions - homes @ vectors
    steps = _cells_within(cell, reach)
    images = KDTree((wrapped + (steps @ vectors)[:, None]).reshape(-1, 3))
    near = KDTree(wrapped).sparse_distance_matrix(images, reach, output_type="ndarray")
    first = near["i"]
    step, second = np.divmod(near["j"], len(positions))

    # The search finds each pair from both ends. An atom meets its images at opposite steps, and the middle step is 0.
    rank = np.arange(len(positions)) - (0 if leads is None else leads * len(positions))
    once = (rank[first] < rank[second]) | ((first == second) & (step > len(steps) // 2))
    first, second, step = first[once], second[once], step[once]
    pairs = list(zip(first.tolist(), second.tolist(), near["v"][once].tolist()))
    return pairs, steps[step] + homes[first] - homes[second]


def _cells_within(cell: Cell, reach: float, margin: int = 0) -> NDArray:
    """The indices [cell, axis] of all cells that come within `reach` of the first, and of `margin` layers more."""
    layers = np.ceil(reach * np.linalg.norm(np.linalg.inv(cell.vectors), axis=0)).astype(int)
    counts = (layers + margin) * cell.periodic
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
    molecules = []
    shifts = np.full((len(atoms), 3), np.nan)  # NaN until an atom is reached
    for start in range(len(atoms)):
        if not np.isnan(shifts[start, 0]):
            continue
        shifts[start] = 0.0
        members = [start]
        for k in members:  # a breadth-first search: the list grows while it is read
            for bond in bonds[k]:
                if np.isnan(shifts[bond.atom, 0]):
                    shifts[bond.atom] = shifts[k] + bond.cells
                    members.append(bond.atom)
                elif np.any(shifts[bond.atom] != shifts[k] + bond.cells):
                    raise NetworkError(
                        f"its {atoms[k].symbol}-{atoms[bond.atom].symbol} bonds go on from cell to cell, so it is "
                        "an extended network or a polymer, and not a crystal of separate molecules"
                    )
        commonest_shift, _ = Counter(map(tuple, shifts[members])).most_common(1)[0]
        shifts[members] -= commonest_shift
        molecules.append(sorted(members))
    return molecules, shifts
