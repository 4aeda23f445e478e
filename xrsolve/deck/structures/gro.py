"""GROMACS .gro files, whose lengths are in nanometres."""

import re
from dataclasses import replace

from xrsolve.deck.geometry import LineError
from xrsolve.deck.structures.frame import AtomRecord, Cell, Frame, chosen_frame
from xrsolve.deck.structures.residues import frame_of_residues
from xrsolve.deck.text import is_number, parse_number, quoted

NANOMETRE = 10.0  # Å


def parse_gro(text: str, number: int | None) -> Frame:
    """The file's frame with this number, from 1. A frame is a title, the number of atoms, their lines, and the box."""
    lines = text.rstrip().split("\n")
    spans = []  # the numbers of each frame's atom lines
    start = 0
    while start < len(lines):
        count = "".join(lines[start + 1 : start + 2]).strip()
        if not count.isdecimal() or start + 2 + int(count) >= len(lines):
            raise LineError(start, "this frame of a .gro file lacks its count, some atoms or its box; is it truncated?")
        spans.append(range(start + 2, start + 2 + int(count)))
        start = spans[-1].stop + 1
    span, warnings = chosen_frame(spans, number)
    frame = frame_of_residues([_site(k, lines[k]) for k in span], [lines[k][5:10].strip() for k in span])
    return replace(frame, cell=_box(span.stop, lines[span.stop]), warnings=warnings + frame.warnings)


def _site(offset: int, line: str) -> AtomRecord:
    """The atom of a line. The columns of x, y and z are as wide as their decimal points are apart."""
    points = [match.start() for match in re.finditer(r"\.", line[20:])]
    width = points[1] - points[0] if len(points) > 2 else 0
    columns = [line[20 + k * width :][:width] for k in range(3)]
    if not all(map(is_number, columns)):
        raise LineError(offset, f"{quoted(line)} does not have x, y and z from column 21 on, as in a .gro file")
    return AtomRecord(line[10:15].strip(), tuple(NANOMETRE * parse_number(x) for x in columns), assembly=line[:10])


def _box(offset: int, line: str) -> Cell | None:
    """The cell of three lengths, or of the nine components ax by cz ay az bx bz cx cy. Zeros stand for none."""
    fields = line.split()
    if len(fields) not in (3, 9) or not all(map(is_number, fields)):
        raise LineError(offset, f"{quoted(line)} is not the three or nine numbers of a .gro file's box")
    ax, by, cz, *off_diagonal = (NANOMETRE * parse_number(field) for field in fields)
    ay, az, bx, bz, cx, cy = off_diagonal or [0.0] * 6
    return Cell(((ax, ay, az), (bx, by, bz), (cx, cy, cz))) if ax * by * cz else None
