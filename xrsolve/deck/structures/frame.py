"""What the readers of all formats return: a `Frame`, which is one structure as its file gives it, and its parts."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.geometry import Atom

Item = TypeVar("Item")
Matrix = tuple[tuple[float, ...], ...]

FARTHEST_ATOM = 1e6  # a larger coordinate is a placeholder or a misread column
# How far a sum of partial charges may be from a whole number. Force fields scale the charges of ions down to 0.75.
CHARGE_ERROR = 0.26


@dataclass(frozen=True)
class StatedSymmetry:
    """A crystal's symmetry in the words of its file. What the file does not state is empty."""

    operations: tuple[str, ...] = ()  # such as -x,y+1/2,-z
    hall: str = ""
    name: str = ""  # the Hermann-Mauguin symbol
    number: int = 0  # in the International Tables
    setting: str = ""  # the origin choice, axes or cell choice, such as 2, R or b1


@dataclass(frozen=True)
class Cell:
    """The periodic cell of a structure, and the symmetry that fills it."""

    vectors: Matrix  # as rows, in the units of the atoms
    periodic: tuple[bool, ...] = (True, True, True)  # along each vector
    symmetry: StatedSymmetry | None = None  # None: the atoms are all that the cell holds


@dataclass(frozen=True)
class CellMolecule:
    """A molecule of a crystal: the one with this `number` in the cell, repeated in the `cell` with these indices."""

    number: int
    cell: tuple[int, ...]
    atoms: list[Atom]


@dataclass(frozen=True)
class Description:
    """What a crystal's file says of its cell besides the atoms, against which the built cell is checked."""

    formula: str = ""  # of one formula unit, such as C14 H10
    moieties: str = ""  # its molecules and ions, such as 2(H4 N 1+), O4 S 2-
    formula_units: float | None = None  # Z
    volume: float | None = None  # Å³
    density: float | None = None  # g/cm³
    rounding: float = 0.0  # the last decimal of the coordinates, in Å


@dataclass(frozen=True)
class AtomRecord:
    """A site: an atom as a file lists it, before its element is known and its disorder is resolved."""

    label: str
    position: tuple[float, ...]  # Cartesian, in Å
    element: str = ""  # the file's type symbol, such as Cl, D or Fe3+; without one, the label has to tell
    charge: float = 0.0
    occupancy: float = 1.0
    assembly: str = ""  # the disordered region that it belongs to
    group: str = ""  # which of that region's alternatives it belongs to


@dataclass(frozen=True)
class Frame:
    """One structure of a file, which may hold several. A field is None or empty if the file does not state it.

    `notes` tell the user how the file was read, and `warnings` what is doubtful in it.
    """

    atoms: list[Atom]
    units: str | None = None
    charge: int | None = None
    multiplicity: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    atom_charges: tuple[float, ...] = ()  # formal or partial, of each atom
    unpaired: tuple[int, ...] = ()  # the unpaired electrons of each atom
    cell: Cell | None = None
    is_crystal: bool = False  # whether the atoms mean nothing without the cell, as in a CIF
    sites: tuple[AtomRecord, ...] = ()  # of a crystal, one for each atom
    description: Description = Description()
    stated_in: str = "atoms"  # the part of the file that has its charge and multiplicity, for messages


def atom_at(symbol: str, position: Iterable[float], mass: float | None = None) -> Atom:
    """An atom at a Cartesian position. Raises ValueError if the element is unknown or the position is unusable."""
    if symbol not in NUCLEAR_CHARGES:
        raise ValueError(f"it has an atom of the unknown element {symbol!r}")
    coordinates = tuple(map(float, position))
    if not all(abs(x) < FARTHEST_ATOM for x in coordinates):
        raise ValueError(f"one of its {symbol} atoms has no usable coordinates")
    return Atom(symbol, coordinates, mass)


def chosen_frame(frames: Sequence[Item], number: int | None) -> tuple[Item, tuple[str, ...]]:
    """The structure with this number, from 1, and warnings. The default is the first, with a warning of any others."""
    if (number or 1) > len(frames):
        raise ValueError(f"it has only {len(frames)} structures" if frames else "there are no atoms")
    if number is None and len(frames) > 1:
        return frames[0], (f"it has {len(frames)} structures, and only the first is read; choose one by `frame`",)
    return frames[(number or 1) - 1], ()


def abridged(names: Iterable[str], most: int = 6) -> str:
    """The first few different names, as a list for a message."""
    different = list(dict.fromkeys(names))
    return ", ".join(different[:most]) + (", ..." if len(different) > most else "")


def whole_charge(charges: Iterable[float]) -> int | None:
    """The sum of formal or partial charges as a whole number, or None if it is not near one."""
    total = sum(charges)
    return round(total) if abs(total - round(total)) < CHARGE_ERROR else None
