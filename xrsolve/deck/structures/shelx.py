"""SHELX .res and .ins files, as SHELXL, SHELXT, Olex2 and Mercury write them.

Each line, a card, is an instruction or an atom. CELL has a wavelength and the cell, LATT and SYMM the symmetry, SFAC
the elements, UNIT their numbers in the cell, ZERR the number of formula units, and FVAR the free variables, through
which disordered sites share an occupancy.
"""

import re
from collections.abc import Iterator
from dataclasses import replace

from xrsolve.deck.geometry import LineError
from xrsolve.deck.structures.cells import cartesian, cell_vectors
from xrsolve.deck.structures.frame import AtomRecord, Cell, Description, Frame, Matrix, StatedSymmetry, chosen_frame
from xrsolve.deck.structures.labels import frame_of_sites
from xrsolve.deck.text import is_number, parse_number, quoted

Card = tuple[int, str, list[str]]  # a line's number from 0, its first word, and its other words

_WORDS = """ABIN ACTA AFIX ANIS ANSC ANSR BASF BEDE BIND BLOC BOND BUMP CELL CGLS CHIV CONF CONN DAMP DANG DEFS DELU
DFIX DISP EADP EGEN EQIV ESEL EXTI EXYZ FLAT FMAP FREE FVAR GRID HFIX HOPE HTAB INIT ISOR L.S. LATT LAUE LIST LONE
MERG MOLE MORE MOVE MPLA NCSY NEUT OMIT PART PATT PHAN PLAN PRIG RESI RIGU RTAB SADI SAME SFAC SHEL SIMU SIZE SPEC
STIR SUMP SWAT SYMM TEMP TEXP TIME TITL TREF TWIN TWST UNIT VECT WGHT WIGL WPDB XNPD ZERR"""
INSTRUCTIONS = frozenset(_WORDS.split())  # a card that starts with any other word is an atom

# The translations of the lattices I, R, F, A, B and C, by the number after LATT.
CENTRINGS = {
    1: (),
    2: ("x+1/2,y+1/2,z+1/2",),
    3: ("x+2/3,y+1/3,z+1/3",),
    4: ("x,y+1/2,z+1/2", "x+1/2,y,z+1/2"),
    5: ("x,y+1/2,z+1/2",),
    6: ("x+1/2,y,z+1/2",),
    7: ("x+1/2,y+1/2,z",),
}


def parse_shelx(text: str, number: int | None) -> Frame:
    """The listed sites of one of the file's structures, disordered ones included."""
    from xrsolve.deck.structures.space_groups import settings_of, site_symmetry_orders

    cards, warnings = chosen_frame(_structures(text), number)
    vectors = cell_vectors(_numbers(cards, "CELL", 7)[1:7])
    cell = Cell(vectors, symmetry=StatedSymmetry(_operations(cards)))
    elements = [
        word.lstrip("$") for _, name, words in cards if name.upper() == "SFAC" for word in words if not is_number(word)
    ]
    sites = list(_sites(cards, elements, vectors))
    # SHELX divides the occupancy of a site on a symmetry element by that element's order.
    orders = site_symmetry_orders([site.position for site in sites], settings_of(cell)[0].operations, vectors)
    sites = [
        site if site.group.startswith("-") else replace(site, occupancy=min(site.occupancy * order, 1.0))
        for site, order in zip(sites, orders)
    ]
    frame = frame_of_sites([site for site in sites if site.occupancy > 0], warnings)
    units = next(iter(_numbers(cards, "ZERR")), 0.0) or 1.0
    counts = zip(elements, _numbers(cards, "UNIT"))
    formula = " ".join(f"{symbol.capitalize()}{count / units:.4f}" for symbol, count in counts if count)
    return replace(frame, cell=cell, is_crystal=True, description=Description(formula, formula_units=units))


def _operations(cards: list[Card]) -> tuple[str, ...]:
    """Operations that generate the space group. SYMM leaves out the identity, the centring and the inversion."""
    lattice = int(next(iter(_numbers(cards, "LATT")), 1))
    if abs(lattice) not in CENTRINGS:
        raise ValueError(f"as a SHELX file: LATT {lattice} is no lattice; it goes from 1 to 7, or from -1 to -7")
    listed = ["".join(words) for _, name, words in cards if name.upper() == "SYMM"]
    inversion = ["-x,-y,-z"] if lattice > 0 else []
    return "x,y,z", *listed, *CENTRINGS[abs(lattice)], *inversion


def _structures(text: str) -> list[list[Card]]:
    """The instructions and atoms of each structure, up to its HKLF or END. Peaks of the difference map follow those."""
    structures: list[list[Card]] = [[]]
    continued = has_ended = in_fragment = False
    for offset, line in enumerate(text.split("\n")):
        words = line.partition("!")[0].partition("=")[0].split()
        name = "".join(words[:1]).upper()
        if continued:
            _, _, earlier_words = structures[-1][-1]
            earlier_words.extend(words)
        elif name in ("TITL", "CELL") and has_ended:
            structures.append([(offset, words[0], words[1:])])
            has_ended = False
        elif name in ("HKLF", "END"):
            has_ended = True
        elif name in ("FRAG", "FEND"):  # between them stands a model geometry, which is no part of the crystal
            in_fragment = name == "FRAG"
        elif words and not (has_ended or in_fragment or line[0].isspace() or name.startswith(("REM", "+"))):
            structures[-1].append((offset, words[0], words[1:]))
        # An equals sign continues a card on the next line, except in a title and in a line that is passed over.
        starts_card = bool(structures[-1]) and structures[-1][-1][0] == offset and name != "TITL"
        continued = (continued or starts_card) and "=" in line.partition("!")[0]
    return structures


def _numbers(cards: list[Card], instruction: str, least: int = 0) -> list[float]:
    """The numbers on all cards with this instruction. Raises ValueError if there are fewer than `least`."""
    try:
        numbers = [parse_number(word) for _, name, words in cards if name.upper() == instruction for word in words]
    except ValueError as error:
        raise ValueError(f"as a SHELX file, after {instruction}: {error}") from None
    if len(numbers) < least:
        raise ValueError(f"as a SHELX file: {instruction} needs {least} numbers")
    return numbers


def _sites(cards: list[Card], elements: list[str], vectors: Matrix) -> Iterator[AtomRecord]:
    """The sites of the atom cards, each of which has a name, the number of an element in SFAC, x, y, z and occupancy.

    PART sets the disorder group of the atoms after it, and may set their occupancy. The code 11 means a fixed 1.
    """
    free_variables = _numbers(cards, "FVAR")
    group = ""
    group_occupancy: list[str] = []  # one code, or none
    for offset, name, words in cards:
        is_instruction = name.upper().partition("_")[0][:4] in INSTRUCTIONS
        is_peak = re.fullmatch(r"Q[0-9]+", name)
        try:
            if name.upper() == "PART":
                group = "" if words[:1] in ([], ["0"]) else words[0]
                group_occupancy = words[1:2]
            elif not is_instruction and not is_peak:
                if len(words) < 4 or not words[0].isdigit() or not 0 < int(words[0]) <= len(elements):
                    raise ValueError(f"{quoted(name)} is neither an instruction nor an atom of an element in SFAC")
                overriding = [code for code in group_occupancy if parse_number(code) != 11]
                codes = words[1:4] + (overriding or words[4:5] or ["11"])
                *fractions, occupancy = (_decoded(parse_number(code), free_variables) for code in codes)
                element = elements[int(words[0]) - 1]
                yield AtomRecord(name, cartesian(fractions, vectors), element, occupancy=occupancy, group=group)
        except ValueError as error:
            raise LineError(offset, f"as a SHELX file: {error}") from None


def _decoded(code: float, free_variables: list[float]) -> float:
    """The value of a parameter that is coded as 10 m + p.

    With the free variables f(1), f(2), ..., it is p if |m| < 2, p f(m) if m > 1, and p (f(-m) - 1) if m < -1.
    """
    m = round(code / 10)
    if abs(m) < 2:
        return code - 10 * m
    if abs(m) > len(free_variables):
        raise ValueError(f"{code:g} refers to free variable {abs(m)}, and FVAR has only {len(free_variables)}")
    variable = free_variables[abs(m) - 1]
    return (code - 10 * m) * (variable if m > 0 else variable - 1)
