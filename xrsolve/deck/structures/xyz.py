"""XYZ files: which columns are the coordinates, and what the first two lines say of units, charge and spin."""

import math
import re

from xrsolve.deck.elements import DUMMY, NUCLEAR_CHARGES, element_of, mass_of
from xrsolve.deck.expressions import parse_value
from xrsolve.deck.geometry import Atom, LineError, split_fields
from xrsolve.deck.structures.frame import Cell, Frame
from xrsolve.deck.text import is_number, parse_number, plain, quoted

Row = tuple[int, list[str]]  # a line's offset and its fields

_HEADER = re.compile(r"([0-9]{1,9})[\s,;]*(?:(bohrs?|au|a\.u\.)|(ang|angstroms?))?", re.IGNORECASE)
_BOHR = re.compile(
    r"\bbohrs?\b|\batomic units\b|(^|\b(units?|coord\w*|geom\w*)(\W+in)?\W+)(au|a\.u\.)\W*$", re.IGNORECASE
)
_STATE = re.compile(r"([+-]?[0-9])[\s,]+([1-9][0-9]?)(?:[\s,]+[^\s,0-9.+-].*)?")
_QUOTED = r"""\b{}\s*=\s*("[^"]*"|'[^']*'|\[[^=]*\])"""
_STATED = r"""(?<![\w-])(?:{})\s*[=:]\s*["']?([+-]?[0-9]{{1,3}})(?:\.0*)?(?![\w.])"""


def is_xyz(text: str) -> bool:
    return _HEADER.fullmatch(plain(text.strip().partition("\n")[0])) is not None


def parse_xyz(text: str, number: int | None = None) -> Frame:
    """The first frame, or that `number`: a count, a comment line, then atoms. Atom lines alone serve as well."""
    lines = [plain(line) for line in text.split("\n")]
    first = _start_of_frame(lines, number or 1)
    header = _HEADER.fullmatch(lines[first])
    offsets = [k for k, line in enumerate(lines) if k >= first + (2 if header else 0) and line.strip(",;")]
    count = int(header[1]) if header else len(offsets)
    if not count:
        raise LineError(first, "there are no atoms")
    if count > len(offsets):
        raise LineError(first, f"{count} atoms are announced, and {len(offsets)} lines follow the comment line")
    comment = lines[first + 1] if header else ""
    rows = [(offset, _fields(offset, lines[offset])) for offset in offsets[:count]]
    columns = _declared_columns(comment, first + 1, rows)
    rows, notes = (rows, ()) if columns else _without_leading_column(rows)
    atoms = [_atom(row, *columns or (0, 1)) for row in rows]
    if len(offsets) > count and _is_atom(lines[offsets[count]], columns or (0, 1)):
        raise LineError(offsets[count], f"there are more atoms than the {count} that the first line announces")
    units = header and ("bohr" if header[2] else "angstrom" if header[3] else None)
    charge, multiplicity, warnings = _state(comment, sum(NUCLEAR_CHARGES[atom.symbol] for atom in atoms))
    if not units and _BOHR.search(comment):
        warnings += ("its comment speaks of bohr, which counts only if `bohr` follows the number of atoms",)
    try:
        cell = _cell(comment)
    except ValueError as error:
        cell, warnings = None, (*warnings, f"its cell is ignored: {error}")
    return Frame(atoms, units, charge, multiplicity, notes, warnings, cell=cell, stated_in="comment line")


def _start_of_frame(lines: list[str], number: int) -> int:
    start = next((k for k, line in enumerate(lines) if line), 0)
    for count in range(1, number):
        end = start + 2 + int(header[1]) if (header := _HEADER.fullmatch(lines[start])) else len(lines)
        if not (start := next((k for k in range(end, len(lines)) if lines[k]), 0)):
            raise ValueError(f"it has only {count} structures")
    return start


def _cell(comment: str) -> Cell | None:
    """From extended XYZ's Lattice="ax ay az bx ..." and pbc="T T F"."""
    lattice, flags = (re.search(_QUOTED.format(key), comment, re.IGNORECASE) for key in ("lattice", "pbc"))
    periodic = tuple(word[0] in "tT1" for word in re.findall(r"\w+", flags[1])) if flags else (True,) * 3
    if not lattice or not any(periodic):
        return None
    words = re.findall(r"""[^\s,\[\]"']+""", lattice[1])
    if len(words) != 9 or not all(map(is_number, words)) or len(periodic) not in (1, 3):
        raise ValueError("Lattice= needs nine numbers, and pbc= three of T and F")
    vectors = tuple(tuple(map(parse_number, words[k : k + 3])) for k in (0, 3, 6))
    return Cell(vectors, (periodic * 3)[:3])


def _fields(offset: int, line: str) -> list[str]:
    try:
        return split_fields(line)
    except ValueError as error:
        raise LineError(offset, str(error)) from None


def _atom(row: Row, species: int, x: int) -> Atom:
    offset, fields = row
    try:
        if len(fields) < max(x + 3, species + 1):
            raise ValueError(f"{quoted(' '.join(fields))} is not an element and three coordinates")
        symbol, mass = element_of(fields[species])
        if symbol == DUMMY:
            raise ValueError(f"{quoted(fields[species])}: an XYZ file cannot have dummy atoms")
        return Atom(symbol, tuple(parse_value(str(parse_number(own))) for own in fields[x : x + 3]), mass)
    except ValueError as error:
        raise LineError(offset, str(error)) from None


def _is_atom(line: str, columns: tuple[int, int]) -> bool:
    try:
        _atom((0, split_fields(line)), *columns)
    except ValueError:
        return False
    return True


def _declared_columns(comment: str, offset: int, rows: list[Row]) -> tuple[int, int] | None:
    """Those of the element and of x, from extended XYZ's Properties=name:type:width:..."""
    if not (found := re.search(r"""\bproperties\s*=\s*["']?([^\s"':]+:[^\s"']*)""", comment, re.IGNORECASE)):
        return None
    parts, starts, end = found[1].lower().split(":"), {}, 0
    if len(parts) % 3 or not all(re.fullmatch(r"[0-9]{1,4}", own) for own in parts[2::3]):
        raise LineError(offset, f"Properties={quoted(found[1])} is not a list of name:type:width")
    for name, width in zip(parts[::3], map(int, parts[2::3])):
        starts[name, width], end = end, end + width
    species = [starts[name, 1] for name in ("species", "element", "symbols", "z", "numbers") if (name, 1) in starts]
    positions = [starts[name, 3] for name in ("pos", "positions") if (name, 3) in starts]
    if not (species and positions):
        raise LineError(offset, f"the columns are {quoted(', '.join(parts[::3]))}; `species` and `pos` are needed")
    for own, fields in rows:
        if len(fields) != end and (species[0], positions[0]) != (0, 1):
            raise LineError(own, f"there are {len(fields)} columns, and Properties= announces {end}")
    return species[0], positions[0]


def _without_leading_column(rows: list[Row]) -> tuple[list[Row], tuple[str, ...]]:
    """Further columns normally follow the coordinates. Some programs put one before them."""
    long = [row for row in rows if len(row[1]) > 4 and all(map(is_number, row[1][1:5]))]
    if not long:
        return rows, ()
    atoms, texts = [_atom(row, 0, 1) for row in long], [fields[1] for _, fields in long]
    pairs = [(atom.symbol, parse_number(text)) for atom, text in zip(atoms, texts)]
    sure = False
    if all(value == NUCLEAR_CHARGES[symbol] for symbol, value in pairs):
        what, sure = "nuclear charges", len(set(pairs)) > 1
    elif all(_is_mass(*pair) for pair in pairs):
        what, sure = "masses", len({symbol for symbol, _ in pairs}) > 1
    elif set(texts) <= {"0", "-1"}:
        what, sure = "freeze codes", all("." in own for _, fields in long for own in fields[2:5])
    elif all(re.fullmatch(r"[+-]?[0-9]+", text) for text in texts):
        what = "atom numbers or types"
    else:
        return rows, ()
    if not sure or any(len(fields) > 5 and is_number(fields[5]) for _, fields in long):
        raise LineError(
            long[0][0],
            f"in {quoted(' '.join(long[0][1]))}, the coordinates may be columns 2 to 4 or, if column 2 holds {what}, "
            "later ones; remove the other columns, or name them in the comment line, as in "
            "Properties=species:S:1:other:R:1:pos:R:3",
        )
    shortened = {offset: [fields[0], *fields[2:]] for offset, fields in long}
    note = f"column 2 is taken for {what}, and columns 3 to 5 for the coordinates"
    return [(offset, shortened.get(offset, fields)) for offset, fields in rows], (note,)


def _is_mass(symbol: str, value: float) -> bool:
    return 1 <= value / NUCLEAR_CHARGES[symbol] < 3 and math.isclose(value, mass_of(symbol), rel_tol=0.02)


def _state(comment: str, protons: int) -> tuple[int | None, int | None, tuple[str, ...]]:
    """The charge, the multiplicity and warnings. `spin` is 2 S + 1 to some programs and 2 S to others; parity tells."""

    def stated(names: str) -> int | None:
        return int(found[1]) if (found := re.search(_STATED.format(names), comment, re.IGNORECASE)) else None

    charge, multiplicity = stated("(?:total_|net_)?charge|chg|chrg"), stated("(?:spin_)?multiplicity|mult")
    if charge is None and multiplicity is None and (both := _STATE.fullmatch(comment)):
        charge, multiplicity = int(both[1]), int(both[2])
    electrons = protons - (charge or 0)
    if multiplicity is None and (spin := stated("spin|uhf")) is not None:
        multiplicity = spin + ((spin + electrons) % 2 == 0)
    if electrons < 0 or (multiplicity is not None and multiplicity not in range(1 + electrons % 2, electrons + 2, 2)):
        return None, None, (f"its comment {quoted(comment)} names an impossible charge or spin, and is ignored",)
    return charge, multiplicity, ()
