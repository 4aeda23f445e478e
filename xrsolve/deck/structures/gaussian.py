"""Gaussian input files: the molecule, Cartesian or as a Z-matrix, with its variables, charge and multiplicity."""

import re

from xrsolve.deck.geometry import Atom, LineError, parse_atoms, split_fields
from xrsolve.deck.placement import Body, placed
from xrsolve.deck.structures.frame import Cell, Frame, atom_at, chosen_frame
from xrsolve.deck.text import is_number, parse_number, plain, quoted

Line = tuple[int, str]  # a line's number from 0, and its text in lower case

_LAYERS = ("h", "m", "l")  # the marks of ONIOM's high, medium and low layers


def parse_gaussian(text: str, number: int | None) -> Frame:
    """The molecule of a Gaussian input's first job, whose sections are the route, title, molecule and variables."""
    sections, _ = chosen_frame([_sections(text)], number)
    route = " ".join(line for _, line in sections[0])
    if re.search(r"\bgeom\w*\W+(all)?(check|chk)", route) or len(sections) < 3 or len(sections[2]) < 2:
        raise ValueError("this Gaussian input has no title and molecule after its route; is it in a checkpoint file?")
    (offset, state), *lines = sections[2]
    stated = re.match(r"([+-]?[0-9]+)[\s,]+([1-9][0-9]*)", state)
    if not stated:
        raise LineError(offset, f"{quoted(state)} is not the charge and multiplicity of a Gaussian input")

    end = next((k for k, (_, line) in enumerate(lines) if line.startswith(("variables", "constants"))), len(lines))
    variables = _variables(lines[end:] + [line for section in sections[3:5] for line in section])
    vectors = tuple(tuple(map(parse_number, line.split()[1:4])) for _, line in lines[:end] if line.startswith("tv"))
    atoms = _atoms([(offset, line) for offset, line in lines[:end] if not line.startswith("tv")], variables)

    if re.search(r"\bunits?\W+(\w+\W+)?rad", route):
        raise ValueError("this Gaussian input has its angles in radians; write them in degrees")
    units = "bohr" if re.search(r"\bunits?\W+(\w+\W+)?(au|bohr)", route) else "angstrom"
    cell = Cell(vectors) if len(vectors) == 3 else None  # TV lines are the translation vectors of a periodic system
    return Frame(atoms, units, int(stated[1]), int(stated[2]), cell=cell, stated_in="molecule section")


def _atoms(lines: list[Line], variables: dict[str, float]) -> list[Atom]:
    """The real atoms of Cartesian or Z-matrix lines, at their Cartesian positions."""
    # Each line stays where it is in the file, so that an error names the right one.
    by_offset = {offset: _atom_line(line) for offset, line in lines}
    text = "\n".join(by_offset.get(offset, "") for offset in range(max(by_offset, default=0) + 1))
    body = Body(tuple(parse_atoms(text, variables, [])))
    positions = next(placed([body], variables))
    return [atom_at(atom.symbol, position, atom.mass) for atom, position in zip(body.atoms, positions)]


def _sections(text: str) -> list[list[Line]]:
    """The lines of the first job, without comments and % commands, in the sections that blank lines part."""
    sections: list[list[Line]] = [[]]
    for offset, line in enumerate(map(plain, text.lower().partition("--link1--")[0].split("\n"))):
        if not line and sections[-1]:
            sections.append([])
        elif line and not line.startswith(("!", "%")):
            sections[-1].append((offset, line.partition("!")[0].strip()))
    return sections


def _variables(lines: list[Line]) -> dict[str, float]:
    """The variables that lines such as `r=1.1` or `r 1.1 s 10 0.1` define. Lines of other kinds are passed over."""
    pairs = (re.split(r"[\s=,]+", line) for _, line in lines)
    return {words[0]: parse_number(words[1]) for words in pairs if len(words) > 1 and is_number(words[1])}


def _atom_line(line: str) -> str:
    """An atom's line without a freeze code, an ONIOM layer, or the 0 that may end a line of a Z-matrix."""
    # A label such as C(Fragment=1, Spin=0) has to stay one field.
    closed_up = re.sub(r"\([^)]*\)", lambda bracket: re.sub(r"[\s,]", ")", bracket[0]), line)
    label, *fields = split_fields(closed_up)
    layer_column = next((k for k in (3, 4, 7) if k < len(fields) and fields[k] in _LAYERS), None)
    fields = fields[:layer_column]
    if len(fields) == 4 and fields[0] in ("0", "-1"):
        fields = fields[1:]
    if fields[6:] == ["0"]:
        fields = fields[:6]
    return " ".join([label, *fields])
