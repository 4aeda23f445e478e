"""The two uses of a structure's cell: to make its molecules whole, or to repeat it and cut out a piece of crystal.

The modules that do the work need NumPy and SciPy. They are imported within the functions, so that a deck without a cell
does not wait for them.
"""

import math
from dataclasses import dataclass, replace

from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.geometry import BOHR, Atom
from xrsolve.deck.structures.frame import Cell, CellMolecule, Frame
from xrsolve.deck.structures.ions import Charge

MOST_MOLECULES = 5000  # in a piece of crystal; a mistyped `cells` or `radius` is refused before its atoms are made
UNIT_SPHERE = 4.19  # the volume of a sphere of radius 1


@dataclass(frozen=True)
class Cutout:
    """The molecules that are taken from a crystal, its cell in Å, and what the user is told of them."""

    molecules: list[CellMolecule]
    charges: list[Charge]  # by a molecule's number in the cell
    cell: Cell
    notes: list[str]
    warnings: list[str]


def made_whole(frame: Frame) -> Frame:
    """The frame with the molecules joined again that a simulation has wrapped across the faces of its cell."""
    if frame.cell is None or len(frame.atoms) > MOST_ATOMS:
        return frame
    from xrsolve.deck.structures.lattice import Contents

    scaled = _in_angstrom(frame)
    assert scaled.cell is not None
    try:
        contents = Contents.of(scaled.atoms, scaled.cell)
    except ValueError as error:
        return replace(frame, warnings=(*frame.warnings, f"its cell is ignored, and its atoms stay put: {error}"))
    moves = abs(contents.positions - [atom.coordinates for atom in scaled.atoms]).max(axis=1)
    moved = int((moves > 1e-6).sum())
    if not moved:
        return frame
    note = f"{moved} atoms are moved across the cell, to make their molecules whole"
    return replace(scaled, atoms=contents.placed(range(len(frame.atoms))), notes=(*frame.notes, note))


def nearest_images(molecules: list[list[Atom]], target: list[Atom], cell: Cell, scale: float) -> list[list[Atom]]:
    """The molecules, each moved by whole cells into the cell that has the `target` at its centre.

    The cell's vectors times `scale` are in the units of the atoms.
    """
    import numpy as np

    vectors = scale * np.array(cell.vectors)
    centres = np.array([np.array([atom.coordinates for atom in atoms]).mean(axis=0) for atoms in [target, *molecules]])
    shifts = (np.round((centres[0] - centres[1:]) @ np.linalg.pinv(vectors)) * cell.periodic) @ vectors
    return [
        [replace(atom, coordinates=tuple((shift + atom.coordinates).tolist())) for atom in atoms]
        for atoms, shift in zip(molecules, shifts)
    ]


def cut_out(
    frame: Frame, cells: tuple[int, ...], radius: float | None, standard_hydrogens: bool, symmetrize: bool = False
) -> Cutout:
    """The molecules of a crystal in a block of so many `cells`, or within a `radius` in Å, or else in one cell."""
    from xrsolve.deck.structures.crystal import built_crystal
    from xrsolve.deck.structures.lattice import volume_of
    from xrsolve.deck.structures.symmetrizing import symmetrized

    if frame.cell is None:
        raise ValueError(
            "it has no cell to repeat; `periodic`, `cells` and `radius` need a CIF, or an XYZ file with Lattice="
        )
    crystal = built_crystal(_in_angstrom(frame))
    contents = crystal.contents
    notes = list(crystal.notes)
    if standard_hydrogens:
        contents, changed = contents.with_standard_hydrogens()
        if changed:
            notes.append(
                f"{changed} bonds to hydrogen in each cell are set to standard lengths, such as 1.083 Å for C-H"
            )
    if symmetrize:
        contents, moved = symmetrized(contents)
        notes.append(f"like molecules get one symmetrized geometry, which moves atoms by up to {moved:.3f} Å")
    repeats = math.prod(cells) if radius is None else UNIT_SPHERE * radius**3 / volume_of(contents.cell)
    count = repeats * len(contents.molecules)
    if count > MOST_MOLECULES or repeats * len(contents.atoms) > MOST_ATOMS:
        raise ValueError(
            f"that makes about {count:.0f} molecules, and the limits are {MOST_MOLECULES} and {MOST_ATOMS} atoms"
        )
    molecules = contents.block(cells or (1, 1, 1)) if radius is None else contents.sphere(radius)
    return Cutout(molecules, crystal.charges, contents.cell, notes, crystal.warnings)


def _in_angstrom(frame: Frame) -> Frame:
    """The frame with its atoms and its cell in Å, which a frame without units is taken to have."""
    factor = BOHR if frame.units == "bohr" else 1.0
    cell = frame.cell
    if cell is not None:
        cell = replace(cell, vectors=tuple(tuple(factor * x for x in vector) for vector in cell.vectors))
    return replace(frame, atoms=[atom.scaled(factor) for atom in frame.atoms], units="angstrom", cell=cell)
