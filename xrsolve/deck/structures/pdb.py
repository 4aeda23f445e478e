"""PDB files. They are not left to gemmi, which regroups atoms by residue and keeps one cell for all frames."""

import re
from dataclasses import replace

from xrsolve.deck.geometry import LineError
from xrsolve.deck.structures.cells import cell_vectors
from xrsolve.deck.structures.frame import AtomRecord, Cell, Frame, StatedSymmetry, chosen_frame
from xrsolve.deck.structures.labels import charge_in
from xrsolve.deck.structures.residues import frame_of_residues
from xrsolve.deck.text import is_number, parse_number, quoted

Line = tuple[int, str]  # a line's number from 0, and its text

# AMBER writes the charge of these ions into the atom's name.
AMBER_IONS = ("LI+", "NA+", "K+", "RB+", "CS+", "F-", "CL-", "BR-", "I-")


def parse_pdb(text: str, number: int | None) -> Frame:
    """The file's frame with this number, from 1, with its atoms in the file's order and with that frame's cell."""
    (atom_lines, cell_lines), warnings = chosen_frame(_frames(text), number)
    residue_names = [line[17:21].strip() for _, line in atom_lines]
    frame = frame_of_residues([_site(offset, line) for offset, line in atom_lines], residue_names)
    try:
        return replace(frame, cell=_cell(cell_lines), warnings=warnings + frame.warnings)
    except ValueError as error:
        return replace(frame, warnings=(*warnings, *frame.warnings, f"its cell is ignored: {error}"))


def _frames(text: str) -> list[tuple[list[Line], dict[str, str]]]:
    """The atom records of each frame, and the CRYST1 and SCALE records that hold for it, by name.

    MODEL and ENDMDL part the frames of GROMACS and AMBER, END those of VMD, and a new CRYST1 those of some others.
    """
    frames: list[tuple[list[Line], dict[str, str]]] = []
    atom_lines: list[Line] = []
    cell_lines: dict[str, str] = {}
    for offset, line in enumerate([*text.split("\n"), "END"]):
        record = line[:6].strip()
        is_new_cell = record == "CRYST1" and "CRYST1" in cell_lines
        if atom_lines and (record in ("MODEL", "ENDMDL", "END") or is_new_cell):
            frames.append((atom_lines, dict(cell_lines)))
            atom_lines = []
        if record.startswith(("ATOM", "HETATM")):
            atom_lines.append((offset, line))
        elif record == "CRYST1":
            cell_lines = {record: line}
        elif record in ("SCALE1", "SCALE2", "SCALE3"):
            cell_lines[record] = line
    return frames


def _site(offset: int, line: str) -> AtomRecord:
    """The atom of a record. Its `assembly` is its residue, and its `group` its alternative location."""
    columns = [line[start : start + 8] for start in (30, 38, 46)]
    decimals = [len(column.strip().partition(".")[2]) for column in columns]
    is_cut_short = len(line) < 54 and decimals[2] < min(decimals[:2])
    if is_cut_short or not all(map(is_number, columns)):
        raise LineError(offset, f"{quoted(line)} does not have x, y and z in columns 31 to 54, as a PDB atom must")
    name = line[12:16].strip()
    element = line[76:78].strip()
    charge = charge_in(line[78:80])
    if name.upper() in AMBER_IONS:
        element = name[:-1]
        charge = charge_in(name)
    position = tuple(map(parse_number, columns))
    return AtomRecord(name or element, position, element, charge, assembly=line[21:27], group=line[16].strip())


def _cell(records: dict[str, str]) -> Cell | None:
    """The cell of CRYST1, turned as the SCALE records say. A cell with an edge of 1 Å or less stands for none."""
    if "CRYST1" not in records:
        return None
    line = records["CRYST1"]
    match = re.match(r"CRYST1" + r"\s+([0-9.]+)" * 6, line)
    if not match:
        raise ValueError(f"{quoted(line)} is not three lengths and three angles")
    parameters = [parse_number(field) for field in match.groups()]
    if min(parameters[:3]) <= 1:
        return None
    scale = [records[name][10:40].split() for name in ("SCALE1", "SCALE2", "SCALE3") if name in records]
    vectors = cell_vectors(parameters, [list(map(parse_number, row)) for row in scale if len(row) == 3])
    name = re.split(r"\s{2,}", line[match.end() :].strip())[0]  # Z follows, after a wider gap
    return Cell(vectors, symmetry=StatedSymmetry(name=name) if name[:1].isalpha() else None)
