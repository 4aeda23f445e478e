"""The lines of a geometry: `H 0 0 R` in Cartesian coordinates, or `H 1 0.96 2 104.5` in a Z-matrix."""

import re
from collections.abc import Collection
from dataclasses import dataclass, replace

from xrsolve.deck.elements import element_of
from xrsolve.deck.expressions import Value, check_defined, evaluated, parse_value
from xrsolve.deck.text import parse_number, plain, quoted

BOHR = 0.52917721092  # ångström; the value that PySCF uses

_Z_MATRIX = ("element", "atom distance", "atom angle", "atom dihedral")  # the parts of a line, for messages


class LineError(ValueError):
    """A fault on line `offset` of a text, counted from 0."""

    def __init__(self, offset: int, message: str) -> None:
        super().__init__(message)
        self.offset = offset


@dataclass(frozen=True)
class Atom:
    """An atom as the deck gives it, whose coordinates may be expressions. `str` gives its line back."""

    symbol: str
    coordinates: tuple[Value, ...]  # x, y and z; or the distance, angle and dihedral (degrees) to the `references`
    mass: float | None = None  # dalton; None: that of the commonest isotope
    references: tuple[int, ...] = ()  # in a Z-matrix: up to three earlier atoms, from 1 through the whole system

    def scaled(self, factor: float) -> "Atom":
        """The atom with its coordinates times `factor`. They must be Cartesian, and have no variables."""
        return replace(self, coordinates=tuple(evaluated(value, {}) * factor for value in self.coordinates))

    def __str__(self) -> str:
        fields = [f"{atom} {value}" for atom, value in zip(self.references, self.coordinates)]
        label = self.symbol if self.mass is None else f"{self.symbol}@{self.mass}"
        return " ".join([label, *(fields or map(str, self.coordinates))])


def parse_atoms(text: str, variables: Collection[str], labels: list[str]) -> list[Atom]:
    """The atoms of a text that has one a line, or several parted by semicolons. Raises LineError.

    `labels` has the lower-case labels of the system's earlier atoms, to which a Z-matrix may refer. The labels of the
    new atoms are appended to it.
    """
    atoms = []
    for offset, line in enumerate(text.split("\n")):
        uncommented = line.partition("#")[0]
        for entry in filter(None, map(plain, uncommented.split(";"))):
            try:
                label, *fields = split_fields(_closed_up(entry))
                atom = _atom(entry, label, fields, labels)
                for value in atom.coordinates:
                    check_defined(value, variables)
            except ValueError as error:
                raise LineError(offset, str(error)) from None
            atoms.append(atom)
            labels.append(label.lower())
    if not atoms:
        raise LineError(0, "there are no atoms")
    return atoms


def split_fields(line: str) -> list[str]:
    """The fields of a line, which spaces, commas or semicolons part. Raises ValueError for decimal commas."""
    line = plain(line.partition("#")[0]).strip(",;")
    spaced = re.split(r"[\s;]+", line)
    fields = re.split(r"[\s,;]+", line)
    if len(spaced) > 2:  # spaces part the columns, so a comma inside one is a decimal comma
        for field in spaced[1:4]:
            if re.fullmatch(r"[^,.]*[0-9],[0-9][^,.]*,?", field):
                parse_number(field.strip(","))  # raises the error that explains a decimal comma
    if len(spaced) < 4 < len(fields) and all(re.fullmatch(r"[+-]?[0-9]+", field) for field in fields[1:5]):
        raise ValueError(f"{quoted(line)} is not an element and three coordinates; does it have decimal commas?")
    return fields


def _closed_up(line: str) -> str:
    """The line without the spaces inside its expressions. A sign with a space on one side only begins a new field."""
    line = re.sub(r" ?([*/^]) ?", r"\1", " ".join(line.split()))
    return re.sub(r" ([+-]) ", r"\1", line).replace("( ", "(").replace(" )", ")")


def _atom(line: str, label: str, fields: list[str], labels: list[str]) -> Atom:
    """The atom of a `line` that has been split into its `label` and further `fields`, after the atoms of `labels`."""
    symbol, mass = element_of(label)
    needed = min(len(labels), 3)  # the atoms that a Z-matrix must refer to here
    if len(fields) == 3:
        return Atom(symbol, tuple(map(parse_value, fields)), mass)
    if not fields and not needed:  # the first atom of a Z-matrix
        return Atom(symbol, (0.0, 0.0, 0.0), mass)
    atom_fields, value_fields = fields[::2], fields[1::2]
    if len(fields) == 2 * needed and "." not in "".join(atom_fields):
        references = tuple(_reference(field, labels) for field in atom_fields)
        if len(set(references)) < needed:
            raise ValueError(f"{quoted(line)} refers to one atom twice")
        return Atom(symbol, tuple(map(parse_value, value_fields)), mass, references)
    hint = ""
    if len(fields) in (0, 2, 4, 6) and all(re.fullmatch(r"[1-9][0-9]*|[A-Za-z]\w*", field) for field in atom_fields):
        form = " ".join(_Z_MATRIX[: needed + 1])
        hint = f"; as atom {len(labels) + 1} of the system, its Z-matrix line would be `{form}`"
    elif len(fields) > 3:
        hint = " (a further column, or atoms on one line? Use `geometry: |` for several)"
    raise ValueError(f"{quoted(line)} is not an element and three coordinates{hint}")


def _reference(field: str, labels: list[str]) -> int:
    """The number, from 1, of the earlier atom that a field of a Z-matrix names by its number or its label."""
    if re.fullmatch(r"[0-9]{1,9}", field):
        if 0 < int(field) <= len(labels):
            return int(field)
    elif labels.count(field.lower()) == 1:
        return labels.index(field.lower()) + 1
    cause = f"{quoted(field)} is not the number, from 1 to {len(labels)}, or the unique label of an earlier atom"
    raise ValueError(f"this is not an element and three coordinates, nor a line of a Z-matrix: {cause}")
