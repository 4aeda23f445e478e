"""XYZ files: which columns are the coordinates, and what the first two lines say of units, charge and spin."""

import math
import re

from xrsolve.deck.elements import DUMMY, NUCLEAR_CHARGES, element_of, mass_of
from xrsolve.deck.expressions import parse_value
from xrsolve.deck.geometry import Atom, LineError, split_fields
from xrsolve.deck.structures.frame import Cell, Frame
from xrsolve.deck.text import is_number, parse_number, plain, quoted

Row = tuple[int, list[str]]  # a line's number from 0, and its fields
Columns = tuple[int, int]  # the columns of the element and of x, from 0

USUAL_COLUMNS = (0, 1)

# A first line: the number of atoms, and perhaps a word for bohr or for ångström.
_HEADER = re.compile(r"([0-9]{1,9})[\s,;]*(?:(bohrs?|au|a\.u\.)|(ang|angstroms?))?", re.IGNORECASE)
# A comment that says that the coordinates are in bohr.
_BOHR = re.compile(
    r"\bbohrs?\b|\batomic units\b|(^|\b(units?|coord\w*|geom\w*)(\W+in)?\W+)(au|a\.u\.)\W*$", re.IGNORECASE
)
# A comment that starts with a charge and a multiplicity, as in "0 1 water".
_STATE = re.compile(r"([+-]?[0-9])[\s,]+([1-9][0-9]?)(?:[\s,]+[^\s,0-9.+-].*)?")
# A key of a comment, to be filled in, with a value in quotes or brackets; and one with a whole number.
_QUOTED = r"""\b{}\s*=\s*("[^"]*"|'[^']*'|\[[^=]*\])"""
_STATED = r"""(?<![\w-])(?:{})\s*[=:]\s*["']?([+-]?[0-9]{{1,3}})(?:\.0*)?(?![\w.])"""


def is_xyz(text: str) -> bool:
    """Whether a text starts as an XYZ file does, with the number of atoms."""
    first_line = text.strip().partition("\n")[0]
    return _HEADER.fullmatch(plain(first_line)) is not None


def parse_xyz(text: str, number: int | None = None) -> Frame:
    """The file's frame with this number, from 1: a count, a comment line, then atoms. Atom lines alone serve too."""
    lines = [plain(line) for line in text.split("\n")]
    first = _start_of_frame(lines, number or 1)
    header = _HEADER.fullmatch(lines[first])
    first_atom = first + 2 if header else first
    offsets = [k for k, line in enumerate(lines) if k >= first_atom and line.strip(",;")]
    count = int(header[1]) if header else len(offsets)
    if not count:
        raise LineError(first, "there are no atoms")
    if count > len(offsets):
        raise LineError(first, f"{count} atoms are announced, and {len(offsets)} lines follow the comment line")
    comment = lines[first + 1] if header else ""

    rows = [(offset, _fields(offset, lines[offset])) for offset in offsets[:count]]
    columns = _declared_columns(comment, first + 1, rows)
    notes: tuple[str, ...] = ()
    if columns is None:
        columns = USUAL_COLUMNS
        rows, notes = _without_leading_column(rows)
    atoms = [_atom(row, columns) for row in rows]
    if len(offsets) > count and _is_atom(lines[offsets[count]], columns):
        raise LineError(offsets[count], f"there are more atoms than the {count} that the first line announces")

    units = None
    if header and (header[2] or header[3]):
        units = "bohr" if header[2] else "angstrom"
    charge, multiplicity, warnings = _state(comment, sum(NUCLEAR_CHARGES[atom.symbol] for atom in atoms))
    if not units and _BOHR.search(comment):
        warnings += ("its comment speaks of bohr, which counts only if `bohr` follows the number of atoms",)
    try:
        cell = _cell(comment)
    except ValueError as error:
        cell = None
        warnings += (f"its cell is ignored: {error}",)
    return Frame(atoms, units, charge, multiplicity, notes, warnings, cell=cell, stated_in="comment line")


def _start_of_frame(lines: list[str], number: int) -> int:
    """The line, from 0, at which the frame with this number starts. Blank lines between frames are passed over."""
    start = next((k for k, line in enumerate(lines) if line), 0)
    for count in range(1, number):
        header = _HEADER.fullmatch(lines[start])
        end = start + 2 + int(header[1]) if header else len(lines)
        following = next((k for k in range(end, len(lines)) if lines[k]), None)
        if following is None:
            raise ValueError(f"it has only {count} structures")
        start = following
    return start


def _cell(comment: str) -> Cell | None:
    """The cell that the comment of an extended XYZ file gives by Lattice="ax ay az bx ..." and pbc="T T F"."""
    lattice, flags = (re.search(_QUOTED.format(key), comment, re.IGNORECASE) for key in ("lattice", "pbc"))
    periodic = tuple(word[0] in "tT1" for word in re.findall(r"\w+", flags[1])) if flags else (True,) * 3
    if not lattice or not any(periodic):
        return None
    words = re.findall(r"""[^\s,\[\]"']+""", lattice[1])
    if len(words) != 9 or not all(map(is_number, words)) or len(periodic) not in (1, 3):
        raise ValueError("Lattice= needs nine numbers, and pbc= three of T and F")
    vectors = tuple(tuple(map(parse_number, words[k : k + 3])) for k in (0, 3, 6))
    return Cell(vectors, periodic if len(periodic) == 3 else periodic * 3)


def _fields(offset: int, line: str) -> list[str]:
    try:
        return split_fields(line)
    except ValueError as error:
        raise LineError(offset, str(error)) from None


def _atom(row: Row, columns: Columns) -> Atom:
    """The atom of a row. Raises LineError if it is none."""
    offset, fields = row
    species, x = columns
    try:
        if len(fields) < max(x + 3, species + 1):
            raise ValueError(f"{quoted(' '.join(fields))} is not an element and three coordinates")
        symbol, mass = element_of(fields[species])
        if symbol == DUMMY:
            raise ValueError(f"{quoted(fields[species])}: an XYZ file cannot have dummy atoms")
        numbers = (parse_number(field) for field in fields[x : x + 3])
        return Atom(symbol, tuple(parse_value(str(number)) for number in numbers), mass)  # held to a deck's limits
    except ValueError as error:
        raise LineError(offset, str(error)) from None


def _is_atom(line: str, columns: Columns) -> bool:
    try:
        _atom((0, split_fields(line)), columns)
    except ValueError:
        return False
    return True


def _declared_columns(comment: str, offset: int, rows: list[Row]) -> Columns | None:
    """The columns that an extended XYZ file's comment, on line `offset`, gives by Properties=name:type:width:..."""
    declaration = re.search(r"""\bproperties\s*=\s*["']?([^\s"':]+:[^\s"']*)""", comment, re.IGNORECASE)
    if not declaration:
        return None
    parts = declaration[1].lower().split(":")
    names, widths = parts[::3], parts[2::3]
    if len(parts) % 3 or not all(re.fullmatch(r"[0-9]{1,4}", width) for width in widths):
        raise LineError(offset, f"Properties={quoted(declaration[1])} is not a list of name:type:width")
    starts = {}  # by name and width
    total_width = 0
    for name, width in zip(names, map(int, widths)):
        starts[name, width] = total_width
        total_width += width
    species = [starts[name, 1] for name in ("species", "element", "symbols", "z", "numbers") if (name, 1) in starts]
    positions = [starts[name, 3] for name in ("pos", "positions") if (name, 3) in starts]
    if not (species and positions):
        raise LineError(offset, f"the columns are {quoted(', '.join(names))}; `species` and `pos` are needed")
    columns = species[0], positions[0]
    for row_offset, fields in rows:
        if len(fields) != total_width and columns != USUAL_COLUMNS:
            raise LineError(row_offset, f"there are {len(fields)} columns, and Properties= announces {total_width}")
    return columns


def _without_leading_column(rows: list[Row]) -> tuple[list[Row], tuple[str, ...]]:
    """The rows without a column of numbers that some programs put before the coordinates, and a note if there is one.

    Further columns normally follow the coordinates. Raises LineError if it is not clear which kind of file this is.
    """
    long = [(offset, fields) for offset, fields in rows if len(fields) > 4 and all(map(is_number, fields[1:5]))]
    what, is_sure = _meaning_of_second_column(long)
    if not what:
        return rows, ()
    if not is_sure or any(len(fields) > 5 and is_number(fields[5]) for _, fields in long):
        raise LineError(
            long[0][0],
            f"in {quoted(' '.join(long[0][1]))}, the coordinates may be columns 2 to 4 or, if column 2 holds {what}, "
            "later ones; remove the other columns, or name them in the comment line, as in "
            "Properties=species:S:1:other:R:1:pos:R:3",
        )
    shortened = {offset: [fields[0], *fields[2:]] for offset, fields in long}
    note = f"column 2 is taken for {what}, and columns 3 to 5 for the coordinates"
    return [(offset, shortened.get(offset, fields)) for offset, fields in rows], (note,)


def _meaning_of_second_column(rows: list[Row]) -> tuple[str, bool]:
    """What the second column of these rows may hold other than x, if anything, and whether that is beyond chance."""
    if not rows:
        return "", False
    symbols = [_atom(row, USUAL_COLUMNS).symbol for row in rows]
    texts = [fields[1] for _, fields in rows]
    values = [parse_number(text) for text in texts]
    has_several_elements = len(set(symbols)) > 1
    if all(value == NUCLEAR_CHARGES[symbol] for symbol, value in zip(symbols, values)):
        return "nuclear charges", has_several_elements
    if all(map(_is_mass, symbols, values)):
        return "masses", has_several_elements
    if set(texts) <= {"0", "-1"}:
        return "freeze codes", all("." in field for _, fields in rows for field in fields[2:5])
    if all(re.fullmatch(r"[+-]?[0-9]+", text) for text in texts):
        return "atom numbers or types", False
    return "", False


def _is_mass(symbol: str, value: float) -> bool:
    """Whether a number is the element's mass in daltons, within the 2% by which tables and isotopes differ."""
    return 1 <= value / NUCLEAR_CHARGES[symbol] < 3 and math.isclose(value, mass_of(symbol), rel_tol=0.02)


def _state(comment: str, protons: int) -> tuple[int | None, int | None, tuple[str, ...]]:
    """The charge and multiplicity that a comment states for atoms with so many `protons`, and warnings."""

    def stated(names: str) -> int | None:
        match = re.search(_STATED.format(names), comment, re.IGNORECASE)
        return int(match[1]) if match else None

    charge = stated("(?:total_|net_)?charge|chg|chrg")
    multiplicity = stated("(?:spin_)?multiplicity|mult")
    bare_numbers = _STATE.fullmatch(comment)
    if charge is None and multiplicity is None and bare_numbers:
        charge, multiplicity = int(bare_numbers[1]), int(bare_numbers[2])
    electrons = protons - (charge or 0)
    spin = stated("spin|uhf")
    if multiplicity is None and spin is not None:
        # `spin` is 2 S to some programs and 2 S + 1 to others. Only 2 S has the parity of the number of electrons.
        multiplicity = spin + 1 if (spin + electrons) % 2 == 0 else spin
    possible_multiplicities = range(1 + electrons % 2, electrons + 2, 2)
    if electrons < 0 or (multiplicity is not None and multiplicity not in possible_multiplicities):
        return None, None, (f"its comment {quoted(comment)} names an impossible charge or spin, and is ignored",)
    return charge, multiplicity, ()
