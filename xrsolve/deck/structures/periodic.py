"""What a deck makes of a structure that has a cell. NumPy and SciPy are imported only for those."""

import math
from dataclasses import dataclass, replace

from xrsolve.deck.connectivity import MOST_ATOMS
from xrsolve.deck.geometry import BOHR, Atom
from xrsolve.deck.structures.frame import Frame
from xrsolve.deck.structures.ions import Charge

MOST_MOLECULES = 5000  # of a crystal


@dataclass(frozen=True)
class Cutout:
    """The molecules taken from a crystal, each with its charge, and what the user is told of them."""

    molecules: list[tuple[list[Atom], Charge]]
    notes: list[str]
    warnings: list[str]


def made_whole(frame: Frame) -> Frame:
    """With the atoms of each molecule on the same side of the cell's faces."""
    if frame.cell is None or len(frame.atoms) > MOST_ATOMS:
        return frame
    from xrsolve.deck.structures.lattice import Contents

    scaled = _in_angstrom(frame)
    assert scaled.cell is not None
    try:
        contents = Contents.of(scaled.atoms, scaled.cell)
    except ValueError as error:
        return replace(frame, warnings=(*frame.warnings, f"its cell is ignored, and its atoms stay put: {error}"))
    atoms = contents.placed(range(len(frame.atoms)))
    if not (moved := int((abs(contents.positions - [a.coordinates for a in scaled.atoms]).max(axis=1) > 1e-6).sum())):
        return frame
    note = f"{moved} atoms are moved across the cell, to make their molecules whole"
    return replace(scaled, atoms=atoms, notes=(*frame.notes, note))


def cut_out(frame: Frame, cells: tuple[int, ...], radius: float | None, standard_hydrogens: bool) -> Cutout:
    """The molecules of the crystal within so many `cells`, or within the `radius` in ångström."""
    from xrsolve.deck.structures.crystal import built_crystal
    from xrsolve.deck.structures.lattice import volume_of

    if frame.cell is None:
        raise ValueError("it has no cell to repeat; `cells` and `radius` need a CIF, or an XYZ file with Lattice=")
    crystal = built_crystal(_in_angstrom(frame))
    contents, notes = crystal.contents, list(crystal.notes)
    if standard_hydrogens:
        contents, changed = contents.with_standard_hydrogens()
        said = f"{changed} bonds to hydrogen in each cell are set to standard lengths, such as 1.083 Å for C-H"
        notes += [said] * (changed > 0)
    repeats = math.prod(cells) if radius is None else 4.19 * radius**3 / volume_of(contents.cell)
    if (count := repeats * len(contents.molecules)) > MOST_MOLECULES or repeats * len(contents.atoms) > MOST_ATOMS:
        raise ValueError(
            f"that makes about {count:.0f} molecules, and the limits are {MOST_MOLECULES} and {MOST_ATOMS} atoms"
        )
    molecules = contents.block(cells or (1, 1, 1)) if radius is None else contents.sphere(radius)
    return Cutout([(atoms, crystal.charges[m]) for m, atoms in molecules], notes, crystal.warnings)


def _in_angstrom(frame: Frame) -> Frame:
    factor = BOHR if frame.units == "bohr" else 1.0
    cell = frame.cell and replace(frame.cell, vectors=tuple(tuple(factor * x for x in v) for v in frame.cell.vectors))
    return replace(frame, atoms=[atom.scaled(factor) for atom in frame.atoms], units="angstrom", cell=cell)
