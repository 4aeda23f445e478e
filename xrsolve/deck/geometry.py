"""Atom lines: Cartesian, or of a Z-matrix."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from xrsolve.deck.elements import element_of
from xrsolve.deck.expressions import Value, check_defined, evaluated, parse_value
from xrsolve.deck.text import parse_number, plain, quoted

BOHR = 0.52917721092  # ångström; the value that PySCF uses

_Z_MATRIX = ("element", "atom distance", "atom angle", "atom dihedral")


class LineError(ValueError):
    """Something is wrong on line `offset` of a text, counted from 0."""

    def __init__(self, offset: int, message: str) -> None:
        super().__init__(message)
        self.offset = offset


@dataclass(frozen=True)
class Atom:
    """Without `references`, the coordinates are x, y and z.

    With them, they are the distance, angle and dihedral to those atoms, counted from 1 through the whole system.
    """

    symbol: str
    coordinates: tuple[Value, ...]
    mass: float | None = None
    references: tuple[int, ...] = ()

    def scaled(self, factor: float) -> "Atom":
        """For plain Cartesian numbers."""
        return replace(self, coordinates=tuple(evaluated(value, {}) * factor for value in self.coordinates))

    def __str__(self) -> str:
        fields = [f"{atom} {value}" for atom, value in zip(self.references, self.coordinates)]
        label = self.symbol if self.mass is None else f"{self.symbol}@{self.mass}"
        return " ".join([label, *(fields or map(str, self.coordinates))])


def parse_atoms(text: str, variables: Collection[str], labels: list[str]) -> list[Atom]:
    """One atom a line, or several parted by semicolons. `labels` are those of all atoms so far, and get these too."""
    atoms = []
    for offset, line in enumerate(text.split("\n")):
        for part in filter(None, map(plain, line.partition("#")[0].split(";"))):
            try:
                label, *fields = split_fields(_closed_up(part))
                atoms.append(_atom(part, label, fields, labels))
                for value in atoms[-1].coordinates:
                    check_defined(value, variables)
            except ValueError as error:
                raise LineError(offset, str(error)) from None
            labels.append(label.lower())
    if not atoms:
        raise LineError(0, "there are no atoms")
    return atoms


def split_fields(line: str) -> list[str]:
    """Parted by spaces, commas or semicolons. Raises ValueError for decimal commas."""
    line = plain(line.partition("#")[0]).strip(",;")
    spaced, fields = re.split(r"[\s;]+", line), re.split(r"[\s,;]+", line)
    if len(spaced) > 2:  # spaces part the columns, so a comma inside one is a decimal comma
        for field in spaced[1:4]:
            if re.fullmatch(r"[^,.]*[0-9],[0-9][^,.]*,?", field):
                parse_number(field.strip(","))
    if len(spaced) < 4 < len(fields) and all(re.fullmatch(r"[+-]?[0-9]+", field) for field in fields[1:5]):
        raise ValueError(f"{quoted(line)} is not an element and three coordinates; does it have decimal commas?")
    return fields


def _closed_up(line: str) -> str:
    """Without the spaces inside expressions. A sign with a space on one side only begins a new field."""
    line = re.sub(r" ?([*/^]) ?", r"\1", " ".join(line.split()))
    return re.sub(r" ([+-]) ", r"\1", line).replace("( ", "(").replace(" )", ")")


def _atom(line: str, label: str, fields: list[str], labels: list[str]) -> Atom:
    (symbol, mass), needed = element_of(label), min(len(labels), 3)
    if len(fields) == 3 or not (fields or needed):
        return Atom(symbol, tuple(map(parse_value, fields)) or (0.0, 0.0, 0.0), mass)
    if len(fields) == 2 * needed and "." not in "".join(fields[::2]):
        references = tuple(_reference(own, labels) for own in fields[::2])
        if len(set(references)) < needed:
            raise ValueError(f"{quoted(line)} refers to one atom twice")
        return Atom(symbol, tuple(map(parse_value, fields[1::2])), mass, references)
    if len(fields) in (0, 2, 4, 6) and all(re.fullmatch(r"[1-9][0-9]*|[A-Za-z]\w*", own) for own in fields[::2]):
        form = " ".join(_Z_MATRIX[: needed + 1])
        hint = f"; as atom {len(labels) + 1} of the system, its Z-matrix line would be `{form}`"
    else:
        hint = " (a further column, or atoms on one line? Use `geometry: |` for several)" * (len(fields) > 3)
    raise ValueError(f"{quoted(line)} is not an element and three coordinates{hint}")


def _reference(field: str, labels: list[str]) -> int:
    if re.fullmatch(r"[0-9]{1,9}", field):
        if 0 < int(field) <= len(labels):
            return int(field)
    elif labels.count(field.lower()) == 1:
        return labels.index(field.lower()) + 1
    cause = f"{quoted(field)} is not the number, from 1 to {len(labels)}, or the unique label of an earlier atom"
    raise ValueError(f"this is not an element and three coordinates, nor a line of a Z-matrix: {cause}")
