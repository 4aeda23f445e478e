"""Tripos MOL2 files. They are not left to RDKit, which knows only Tripos's atom types and not those of AMBER."""

import re
from dataclasses import replace

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.structures.frame import AtomRecord, Frame, chosen_frame
from xrsolve.deck.structures.labels import frame_of_sites
from xrsolve.deck.text import is_number, parse_number, quoted


def parse_mol2(text: str, number: int | None) -> Frame:
    """The file's molecule with this number, from 1. Its charge is the sum of its partial or else formal charges."""
    records = re.split(r"^[ \t]*@<TRIPOS>MOLECULE", text, flags=re.MULTILINE)[1:]
    record, warnings = chosen_frame(records, number)
    header, *parts = re.split(r"^[ \t]*@<TRIPOS>(\w+).*", record, flags=re.MULTILINE)
    sections = dict(zip(parts[::2], parts[1::2]))
    fields_by_line = (line.partition("#")[0].split() for line in sections.get("ATOM", "").split("\n"))
    rows = [fields for fields in fields_by_line if fields]
    after_name = "\n".join(header.split("\n")[2:])
    counts = re.search(r"^[ \t]*([0-9]+)[ \t0-9]*$", after_name, re.MULTILINE)
    if not rows or (counts and int(counts[1]) != len(rows)):
        announced = f", and announces {counts[1]}" if counts else ""
        raise ValueError(f"it looks like MOL2, but has {len(rows)} atoms{announced}; is it truncated?")
    sites = [_site(fields) for fields in rows]
    if not any(site.charge for site in sites):
        formal = _formal_charges(sections.get("UNITY_ATOM_ATTR", ""))
        sites = [replace(site, charge=formal.get(fields[0], 0)) for site, fields in zip(sites, rows)]
    return frame_of_sites(sites, warnings)


def _site(fields: list[str]) -> AtomRecord:
    """The atom of a line: number, name, x, y, z, type, and perhaps residue number, residue name and charge."""
    if len(fields) < 6:
        raise ValueError(f"{quoted(' '.join(fields))} is not a MOL2 atom with coordinates and a type; is it truncated?")
    position = tuple(map(parse_number, fields[2:5]))
    atom_type = fields[5]
    charge = parse_number(fields[8]) if len(fields) > 8 and is_number(fields[8]) else 0.0
    stem = atom_type.partition(".")[0]
    if stem in NUCLEAR_CHARGES or stem in ("D", "Du", "LP"):
        return AtomRecord(fields[1], position, stem, charge)
    # A force field's type, such as ca, ho or CT, starts with its element just as a label does.
    return AtomRecord(atom_type if re.match("[0-9]?[A-Za-z]", atom_type) else fields[1], position, charge=charge)


def _formal_charges(attributes: str) -> dict[str, int]:
    """The charges that Open Babel writes as attributes, by the number of the atom."""
    return {atom: int(charge) for atom, charge in re.findall(r"([0-9]+) +[0-9]+\s+charge +([+-]?[0-9]+)", attributes)}
