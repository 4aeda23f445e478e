"""One structure as a file gives it, whatever the format."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import TypeVar

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.geometry import Atom

Item = TypeVar("Item")
Matrix = tuple[tuple[float, ...], ...]


@dataclass(frozen=True)
class Cell:
    """What repeats a structure. Each of the `operations` is [R | t], and takes fractional coordinates x to R x + t."""

    vectors: Matrix  # as rows, in the units of the atoms
    periodic: tuple[bool, ...] = (True, True, True)
    operations: tuple[Matrix, ...] = ()  # none: the atoms are all that the cell holds
    formula: tuple[tuple[str, float], ...] = ()  # the elements and their proportions, if the file states them


@dataclass(frozen=True)
class Frame:
    """What is None is not stated. `notes` say how the file was taken, and `warnings` what is doubtful in it."""

    atoms: list[Atom]
    units: str | None = None
    charge: int | None = None
    multiplicity: int | None = None
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    formal_charges: tuple[int, ...] = ()  # of each atom
    cell: Cell | None = None
    is_crystal: bool = False  # whether the atoms mean nothing without the cell, as in a CIF
    stated_in: str = "atoms"  # where the file has its charge and multiplicity


def atom_at(symbol: str, position: Iterable[float], mass: float | None = None) -> Atom:
    if symbol not in NUCLEAR_CHARGES:
        raise ValueError(f"it has an atom of the unknown element {symbol!r}")
    coordinates = tuple(map(float, position))
    if not all(abs(x) < 1e6 for x in coordinates):
        raise ValueError(f"one of its {symbol} atoms has no usable coordinates")
    return Atom(symbol, coordinates, mass)


def chosen_frame(frames: Sequence[Item], number: int | None) -> tuple[Item, tuple[str, ...]]:
    """The structure of that number, from 1. Without a number it is the first, with a warning if there are others."""
    if (number or 1) > len(frames):
        raise ValueError(f"it has only {len(frames)} structures" if frames else "there are no atoms")
    others = f"it has {len(frames)} structures, and only the first is read; choose one by `frame`"
    return frames[(number or 1) - 1], (others,) if number is None and len(frames) > 1 else ()
