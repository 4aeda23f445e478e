"""Gaussian input files: the molecule, Cartesian or as a Z-matrix, with its variables, charge and multiplicity."""

import re

from xrsolve.deck.geometry import LineError, parse_atoms, split_fields
from xrsolve.deck.placement import Body, placed
from xrsolve.deck.structures.frame import Cell, Frame, atom_at, chosen_frame
from xrsolve.deck.text import is_number, parse_number, plain, quoted

Line = tuple[int, str]  # its offset, and its text in lower case

_LAYERS = ("h", "m", "l")  # of ONIOM


def parse_gaussian(text: str, number: int | None) -> Frame:
    """Blank lines part the route, the title, the molecule and its variables. Later jobs of the file are ignored."""
    sections = chosen_frame([_sections(text)], number)[0]
    route = " ".join(line for _, line in sections[0])
    if re.search(r"\bgeom\w*\W+(all)?(check|chk)", route) or len(sections) < 3 or len(sections[2]) < 2:
        raise ValueError("this Gaussian input has no title and molecule after its route; is it in a checkpoint file?")
    (offset, state), *lines = sections[2]
    if not (stated := re.match(r"([+-]?[0-9]+)[\s,]+([1-9][0-9]*)", state)):
        raise LineError(offset, f"{quoted(state)} is not the charge and multiplicity of a Gaussian input")
    end = next((k for k, (_, line) in enumerate(lines) if line.startswith(("variables", "constants"))), len(lines))
    variables = _variables(lines[end:] + [line for section in sections[3:5] for line in section])
    vectors = tuple(tuple(map(parse_number, line.split()[1:4])) for _, line in lines[:end] if line.startswith("tv"))
    rows = [""] * (lines[-1][0] + 1)
    for offset, line in lines[:end]:
        rows[offset] = "" if line.startswith("tv") else _atom_line(line)
    body = Body(tuple(parse_atoms("\n".join(rows), variables, [])))
    atoms = [atom_at(atom.symbol, place, atom.mass) for atom, place in zip(body.atoms, next(placed([body], variables)))]
    if re.search(r"\bunits?\W+(\w+\W+)?rad", route):
        raise ValueError("this Gaussian input has its angles in radians; write them in degrees")
    units = "bohr" if re.search(r"\bunits?\W+(\w+\W+)?(au|bohr)", route) else "angstrom"
    cell = Cell(vectors) if len(vectors) == 3 else None
    return Frame(atoms, units, int(stated[1]), int(stated[2]), cell=cell, stated_in="molecule section")


def _sections(text: str) -> list[list[Line]]:
    sections: list[list[Line]] = [[]]
    for offset, line in enumerate(map(plain, text.lower().partition("--link1--")[0].split("\n"))):
        if not line and sections[-1]:
            sections.append([])
        elif line and not line.startswith(("!", "%")):
            sections[-1].append((offset, line.partition("!")[0].strip()))
    return sections


def _variables(lines: list[Line]) -> dict[str, float]:
    """Lines such as `r=1.1` or `r 1.1 s 10 0.1`. Other sections, a basis for one, may come between."""
    pairs = (re.split(r"[\s=,]+", line) for _, line in lines)
    return {words[0]: parse_number(words[1]) for words in pairs if len(words) > 1 and is_number(words[1])}


def _atom_line(line: str) -> str:
    """Without a freeze code, an ONIOM layer, or the 0 that may end a line of a Z-matrix."""
    label, *fields = split_fields(re.sub(r"\([^)]*\)", lambda found: re.sub(r"[\s,]", ")", found[0]), line))
    fields = fields[: next((k for k in (3, 4, 7) if fields[k : k + 1] and fields[k] in _LAYERS), None)]
    if len(fields) == 4 and fields[0] in ("0", "-1"):
        fields = fields[1:]
    return " ".join([label, *(fields[:6] if fields[6:] == ["0"] else fields)])
