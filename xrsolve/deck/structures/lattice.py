"""Molecules in a periodic cell: made whole across its faces, and cut out of the crystal. Lengths are in ångström."""

from collections import Counter
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.spatial import KDTree

from xrsolve.deck.connectivity import BONDED
from xrsolve.deck.elements import covalent_radius
from xrsolve.deck.geometry import Atom
from xrsolve.deck.structures.frame import Cell

SAME_SITE = 0.2  # an image nearer to its atom than this is that atom, on a special position
OVERLAPPING = 0.5  # no two atoms of a real structure are this close
LONGEST_SEARCH = 4  # cells in each direction; a cell so thin that bonds reach further is no real one
ON_THE_FACE = 1e-4  # a centre this near to a cell's far face belongs to the next cell

# The mean lengths from neutron diffraction. X-rays see the electrons, which lie some 0.1 Å nearer to the heavy atom.
TO_HYDROGEN = {"C": 1.083, "N": 1.009, "O": 0.983}
TO_SATURATED_CARBON = 1.092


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
    def of(cls, atoms: list[Atom], cell: Cell) -> "Contents":
        """Each molecule stays where most of its atoms are. Raises ValueError if they form no molecules."""
        positions, vectors = np.array([atom.coordinates for atom in atoms], float), np.array(cell.vectors)
        bonds = _bonds(atoms, positions, cell)
        for k, bond in ((k, bond) for k, attached in enumerate(bonds) for bond in attached):
            if bond.length < OVERLAPPING:
                names = f"{atoms[k].symbol} and {atoms[bond.atom].symbol}"
                raise ValueError(f"once the cell is repeated, {names} atoms are {bond.length:.2f} Å apart: disorder?")
        molecules, shifts = _molecules(atoms, bonds)
        return cls(atoms, positions + shifts @ vectors, molecules, bonds, cell)

    def placed(self, numbers: list[int] | range, shift: NDArray | float = 0.0) -> list[Atom]:
        moved = (self.positions[numbers] + shift).tolist()
        return [Atom(self.atoms[k].symbol, tuple(place), self.atoms[k].mass) for k, place in zip(numbers, moved)]

    def with_standard_hydrogens(self) -> tuple["Contents", int]:
        """With each short bond to hydrogen stretched to its standard length, and how many there were."""
        positions, count = self.positions.copy(), 0
        for k, bonds in enumerate(self.bonds):
            if self.atoms[k].symbol == "H" and len(bonds) == 1:
                heavy, length = bonds[0].atom, bonds[0].length
                saturated = self.atoms[heavy].symbol == "C" and len(self.bonds[heavy]) == 4
                standard = TO_SATURATED_CARBON if saturated else TO_HYDROGEN.get(self.atoms[heavy].symbol, 0.0)
                if length < standard:
                    positions[k] += (positions[k] - positions[heavy]) * (standard / length - 1)
                    count += 1
        return replace(self, positions=positions), count

    def block(self, cells: tuple[int, ...]) -> list[list[Atom]]:
        """The molecules whose centres lie in so many cells along a, b and c."""
        if any(count > 1 and not periodic for count, periodic in zip(cells, self.cell.periodic)):
            raise ValueError("`cells` repeats it along an axis that is not periodic")
        vectors, homes = np.array(self.cell.vectors), self._homes()
        return [
            self.placed(molecule, (np.array(step) - home) @ vectors)
            for step in product(*map(range, cells))
            for molecule, home in zip(self.molecules, homes)
        ]

    def sphere(self, radius: float) -> list[list[Atom]]:
        """The largest molecule, and all whose centres are within `radius` of its centre, by distance."""
        vectors, homes = np.array(self.cell.vectors), self._homes()
        centres, steps = self._centres() - homes @ vectors, _steps(self.cell, radius, 1)
        middle = centres[np.argmax([len(molecule) for molecule in self.molecules])]
        distances = np.linalg.norm(centres + (steps @ vectors)[:, None] - middle, axis=2).round(6)
        inside = sorted(zip(*np.nonzero(distances <= radius)), key=lambda place: distances[place])
        return [self.placed(self.molecules[m], (steps[k] - homes[m]) @ vectors) for k, m in inside]

    def _centres(self) -> NDArray:
        return np.array([self.positions[molecule].mean(axis=0) for molecule in self.molecules])

    def _homes(self) -> NDArray:
        """The cell that each molecule's centre is in."""
        return np.floor(self._centres() @ np.linalg.inv(self.cell.vectors) + ON_THE_FACE) * self.cell.periodic


def volume_of(cell: Cell) -> float:
    return float(abs(np.linalg.det(cell.vectors)))


def with_images(atoms: list[Atom], cell: Cell) -> list[Atom]:
    """All atoms of the cell, from those of the asymmetric unit."""
    if not cell.operations:
        return atoms
    vectors, operations, filled = np.array(cell.vectors), np.array(cell.operations), []
    for atom in atoms:
        images = operations @ np.append(np.linalg.solve(vectors.T, np.array(atom.coordinates, float)), 1.0)
        gaps = (images[:, None] - images + 0.5) % 1 - 0.5
        same = np.linalg.norm(gaps @ vectors, axis=2) < SAME_SITE
        for k in np.flatnonzero(same.argmax(axis=1) == np.arange(len(images))):
            exact = images[k] - gaps[k, same[k]].mean(axis=0)  # a file's 0.3333 is not quite on its axis
            filled.append((k, replace(atom, coordinates=tuple((exact @ vectors).tolist()))))
    return [atom for _, atom in sorted(filled, key=lambda pair: pair[0])]


def formula_doubt(atoms: list[Atom], cell: Cell) -> str | None:
    """A warning if the cell does not hold the elements in the proportions that its file states."""
    counts, stated = Counter(atom.symbol for atom in atoms), Counter[str]()
    for symbol, count in cell.formula:
        stated[symbol] += count  # type: ignore[assignment]
    if not (heavy := sum(count for symbol, count in stated.items() if symbol != "H")):
        return None
    units = (len(atoms) - counts["H"]) / heavy
    wrong = [symbol for symbol in stated | counts if abs(counts[symbol] - units * stated[symbol]) > 0.3]
    if not wrong:
        return None
    found, expected = (" ".join(f"{s}{k * table[s]:g}" for s in wrong) for k, table in ((1, counts), (units, stated)))
    cause = "hydrogens are missing" if wrong == ["H"] else "atoms are missing or disordered"
    return f"its cell holds {found}, and its formula makes {expected}: {cause}"


def _steps(cell: Cell, reach: float, more: int = 0) -> NDArray:
    """All whole translations that can bring two points of one cell within `reach`."""
    counts = (np.ceil(reach * np.linalg.norm(np.linalg.inv(cell.vectors), axis=0)).astype(int) + more) * cell.periodic
    return np.array(list(product(*(range(-count, count + 1) for count in counts))))


def _bonds(atoms: list[Atom], positions: NDArray, cell: Cell) -> list[list[Bond]]:
    vectors = np.array(cell.vectors)
    by_element = {symbol: BONDED * covalent_radius(symbol) for symbol in {atom.symbol for atom in atoms}}
    radii = np.array([by_element[atom.symbol] for atom in atoms])
    if volume_of(cell) < 1 or 2 * radii.max() * np.abs(np.linalg.inv(vectors)).max() > LONGEST_SEARCH:
        raise ValueError("its cell has next to no volume")
    homes = np.floor(positions @ np.linalg.inv(vectors)) * cell.periodic
    wrapped, steps = positions - homes @ vectors, _steps(cell, 2 * radii.max())
    images = KDTree((wrapped + (steps @ vectors)[:, None]).reshape(-1, 3))
    bonds: list[list[Bond]] = [[] for _ in atoms]
    for first, image, length in KDTree(wrapped).sparse_distance_matrix(images, 2 * radii.max(), output_type="ndarray"):
        step, second = divmod(int(image), len(atoms))
        if length <= radii[first] + radii[second] and (first != second or steps[step].any()):
            bonds[first].append(Bond(second, steps[step] + homes[first] - homes[second], float(length)))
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
                        raise ValueError(
                            f"its {atoms[k].symbol}-{atoms[bond.atom].symbol} bonds go on from cell to cell, so it is "
                            "an extended network or a polymer, and not a crystal of separate molecules"
                        )
            shifts[members] -= Counter(map(tuple, shifts[members])).most_common(1)[0][0]
            molecules.append(sorted(members))
    return molecules, shifts
