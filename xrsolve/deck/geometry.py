"""Atom lines, from a deck or an XYZ file."""

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from xrsolve.deck.text import is_number, parse_number, plain, quoted, suggestion

BOHR = 0.52917721092  # ångström; the value that PySCF uses
FARTHEST = 1e6  # the largest coordinate

_TABLE = """H He Li Be B C N O F Ne Na Mg Al Si P S Cl Ar K Ca Sc Ti V Cr Mn Fe Co Ni Cu Zn Ga Ge As Se Br Kr Rb Sr Y Zr
Nb Mo Tc Ru Rh Pd Ag Cd In Sn Sb Te I Xe Cs Ba La Ce Pr Nd Pm Sm Eu Gd Tb Dy Ho Er Tm Yb Lu Hf Ta W Re Os Ir Pt Au Hg Tl
Pb Bi Po At Rn Fr Ra Ac Th Pa U Np Pu Am Cm Bk Cf Es Fm Md No Lr"""
ELEMENTS = tuple(_TABLE.split())
NUCLEAR_CHARGES = {symbol: number for number, symbol in enumerate(ELEMENTS, 1)}

GHOST = re.compile(r"@.*|gh\(.*|ghost.*|(bq|gh|x)([-_:0-9].*)?", re.IGNORECASE)


class LineError(ValueError):
    """Something is wrong on line `offset` of a text, counted from 0."""

    def __init__(self, offset: int, message: str) -> None:
        super().__init__(message)
        self.offset = offset


@dataclass(frozen=True)
class Atom:
    """A coordinate is a number, or a variable's name with or without a minus sign."""

    symbol: str
    coordinates: tuple[float | str, ...]

    def position(self, variables: Mapping[str, float]) -> tuple[float, ...]:
        return tuple(
            (-variables[value[1:]] if value[0] == "-" else variables[value]) if isinstance(value, str) else value
            for value in self.coordinates
        )

    def scaled(self, factor: float) -> "Atom":
        return Atom(self.symbol, tuple(value * factor for value in self.position({})))

    def __str__(self) -> str:
        return " ".join([self.symbol, *map(str, self.coordinates)])


def parse_atoms(text: str, variables: Collection[str]) -> list[Atom]:
    """One atom a line, or several parted by semicolons; a whole XYZ file may be pasted too."""
    if re.fullmatch(r"[0-9]{1,9}", text.strip().partition("\n")[0].strip()):
        return parse_xyz(text)
    lines = [(k, part) for k, line in enumerate(text.split("\n")) for part in line.partition("#")[0].split(";")]
    atoms = [_parse_line(offset, line, variables, extra_columns=False) for offset, line in lines if plain(line)]
    if not atoms:
        raise LineError(0, "there are no atoms")
    return atoms


def parse_xyz(text: str) -> list[Atom]:
    """The first frame: a count, a comment line, then atoms. A file of atom lines alone serves as well."""
    lines = text.split("\n")
    first = next((k for k, line in enumerate(lines) if plain(line)), 0)
    header = re.fullmatch(r"([0-9]{1,9})[\s,;]*", plain(lines[first]))
    rows = [(k, line) for k, line in enumerate(lines) if k >= first + (2 if header else 0) and plain(line).strip(",;")]
    count = int(header[1]) if header else len(rows)
    if not 0 < count <= len(rows):
        raise LineError(first, f"{count} atoms are announced, and {len(rows)} lines follow the comment line")
    if len(rows) > count and _is_atom(rows[count][1]):
        raise LineError(rows[count][0], f"there are more atoms than the {count} that the first line announces")
    return [_parse_line(offset, line, (), extra_columns=True) for offset, line in rows[:count]]


def _is_atom(line: str) -> bool:
    try:
        _parse_line(0, line, (), extra_columns=True)
    except LineError:
        return False
    return True


def _parse_line(offset: int, line: str, variables: Collection[str], extra_columns: bool) -> Atom:
    line = plain(line.partition("#")[0]).strip(",;")
    spaced = re.split(r"[\s;]+", line)
    try:
        if len(spaced) > 2:  # spaces part the columns, so a comma inside one is a decimal comma
            for field in spaced[1:4]:
                if re.fullmatch(r"[^,.]*[0-9],[0-9][^,.]*,?", field):
                    parse_number(field.strip(","))
        label, *fields = re.split(r"[\s,;]+", line)
        if len(fields) < 3 or (len(fields) > 3 and not extra_columns):
            hint = " (decimal commas, or atoms on one line? Use `geometry: |` for several)" if len(fields) > 3 else ""
            raise ValueError(f"{quoted(line)} is not an element and three coordinates{hint}")
        if len(spaced) < 4 < len(fields) + 1 and all(re.fullmatch(r"[+-]?[0-9]+", field) for field in fields[:4]):
            raise ValueError(f"{quoted(line)} seems to have decimal commas; write decimal points")
        return Atom(element_of(label), tuple(_coordinate(field, variables) for field in fields[:3]))
    except ValueError as error:
        raise LineError(offset, str(error)) from None


def element_of(label: str) -> str:
    """The element of a symbol in any case, of a labelled one (H1, O_w), or of an atomic number."""
    if GHOST.fullmatch(label):
        raise ValueError(f"{quoted(label)}: ghost and dummy atoms are not supported")
    if re.fullmatch(r"[0-9]{1,3}", label) and 0 < int(label) <= len(ELEMENTS):
        return ELEMENTS[int(label) - 1]
    match = re.fullmatch(r"([A-Za-z]+)([0-9_'(:-].*)?", label)
    if match is None or (symbol := match[1].capitalize()) not in NUCLEAR_CHARGES:
        raise ValueError(f"unknown element {quoted(label)}")
    return symbol


def _coordinate(field: str, variables: Collection[str]) -> float | str:
    name = field[1:] if field[:1] in ("+", "-") else field
    if name in variables:
        return field.removeprefix("+")
    if not is_number(field) and name.isidentifier() and name.lower() not in ("nan", "inf"):
        raise ValueError(
            f"unknown variable {quoted(name)}{suggestion(name, variables) or '; define it under variables'}"
        )
    if abs(value := parse_number(field)) > FARTHEST:
        raise ValueError(f"the coordinate {quoted(field)} is beyond the limit of {FARTHEST:g}")
    return value
