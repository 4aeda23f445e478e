"""Basis sets and core potentials in NWChem's format, and in Gaussian's and Psi4's through the Basis Set Exchange."""

import re
from dataclasses import dataclass, field
from typing import NamedTuple

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import is_number, parse_number, plain, quoted
from xrsolve.deck.values import whole
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import LOCAL, SHELL_LETTERS, CorePotential, PotentialTerm

NumberRows = list[list]  # as in PySCF: for each shell, its angular momentum and rows of an exponent and coefficients

HIGHEST_POWER = 6
EXPONENTS = (1e-12, 1e15)
LARGEST_COEFFICIENT = 1e15
ORBITAL_BASIS = "AO BASIS"

_KINDS = {"CARTESIAN": True, "SPHERICAL": False}
_GAUSSIAN = re.compile(r"^[ \t]*(\*{4}|-?[A-Za-z]{1,2}[ \t]+0)[ \t]*$", re.MULTILINE)
_ELEMENTS = re.compile(r"((?:-?[A-Za-z]{1,2}\s+)+)0")


class ParsedBasis(NamedTuple):
    """What a file or a library has for one element. `cartesian` is None unless a file says which it is."""

    rows: NumberRows
    potential: CorePotential | None = None
    cartesian: bool | None = None


@dataclass
class _Block:
    name: str = ORBITAL_BASIS
    cartesian: bool | None = None
    shells: list[tuple[str, list[list[float]]]] = field(default_factory=list)


def parse_basis(text: str, name: str, element: str) -> ParsedBasis:
    """In whichever format it is."""
    if not _GAUSSIAN.search(text) or re.search(r"^[ \t]*basis\b", text, re.IGNORECASE | re.MULTILINE):
        return parse_nwchem(text, name, element)
    converted, cartesian = _from_gaussian(text, name, element)
    return parse_nwchem(converted, f"{name}, once in NWChem's format", element)._replace(cartesian=cartesian)


def parse_nwchem(text: str, name: str, element: str) -> ParsedBasis:
    """Lines `element shell`, each with rows of numbers. From `element nelec` to END, those are a potential's."""
    blocks, terms = [_Block()], list[PotentialTerm]()
    section, kind, electrons = "BASIS", None, None  # `kind` is set within a shell of this element
    for number, line in enumerate(text.split("\n"), 1):
        fields = plain(line.partition("#")[0]).upper().split()
        try:
            if not fields:
                continue
            if fields[0] in ("BASIS", "END", "ECP", "SO"):
                section, kind = "BASIS" if fields[0] == "END" else fields[0], None
                blocks += [_opened(" ".join(fields[1:]))] if fields[0] == "BASIS" else []
            elif fields[0].capitalize() in NUCLEAR_CHARGES and len(fields) > 1:
                kind = fields[1] if fields[0].capitalize() == element and section != "SO" else None
                if kind == "NELEC" and electrons is not None:
                    raise ValueError(f"this is a second core potential of {element}")
                if kind == "NELEC":
                    section, kind, electrons = "ECP", None, whole(fields[-1])
                elif kind in ("K", "L", "M"):
                    raise ValueError(f"{element} has functions beyond i, which the integral programs do not take")
                elif kind and kind not in (*SHELL_LETTERS, "UL" if section == "ECP" else "SP"):
                    raise ValueError(f"unknown shell {quoted(kind)}; the formats are NWChem's, Gaussian's and Psi4's")
                elif kind and section == "ECP" and electrons is None:
                    raise ValueError(f"the core potential needs a line `{element} nelec N` first")
                elif kind and section == "BASIS":
                    blocks[-1].shells.append((kind, []))
            elif kind and section == "ECP":
                terms.append(_potential_term(kind, fields))
            elif kind:
                rows = blocks[-1].shells[-1][1]
                rows.append(_primitive(fields, 3 if kind == "SP" else len(rows[0]) if rows else max(2, len(fields))))
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
    block, shells = _orbital_block(blocks, name, element), NumberRows()
    for letters, rows in block.shells:
        if rows and letters == "SP":
            shells += [[momentum, *([row[0], row[1 + momentum]] for row in rows)] for momentum in (0, 1)]
        elif rows:
            shells.append([SHELL_LETTERS.index(letters), *rows])
    potential = None if electrons is None else CorePotential(electrons, tuple(own for own in terms if own.coefficient))
    return ParsedBasis(shells, potential, block.cartesian)


def _opened(options: str) -> _Block:
    """From what follows BASIS: perhaps a name, and keywords."""
    named, words = re.search(r'"([^"]*)"', options), re.sub(r'"[^"]*"', "", options).split()
    bare = [own for own in words[:1] if own not in (*_KINDS, "PRINT", "NOPRINT", "SEGMENT", "NOSEGMENT", "REL")]
    return _Block(
        named[1] if named else (*bare, ORBITAL_BASIS)[0], next((_KINDS[w] for w in words if w in _KINDS), None)
    )


def _orbital_block(blocks: list[_Block], name: str, element: str) -> _Block:
    """NWChem's "ao basis", or else the only one that does not have the name of a fitting basis."""
    filled = [own for own in blocks if own.shells]
    chosen = [own for own in filled if own.name == ORBITAL_BASIS]
    if not chosen:
        chosen = [own for own in filled if not re.fullmatch(r"(CD|XC|RI\S*) BASIS", own.name)]
    if len(chosen) > 1:
        names = ", ".join(quoted(own.name.lower()) for own in chosen[:4])
        raise InputError(f'{name} has several blocks for {element} ({names}); name only one of them "ao basis"')
    return chosen[0] if chosen else _Block()


def _primitive(fields: list[str], length: int) -> list[float]:
    row = [parse_number(own) for own in fields]
    if len(row) != length or not EXPONENTS[0] < row[0] < EXPONENTS[1] or max(map(abs, row)) > LARGEST_COEFFICIENT:
        raise ValueError(f"expected an exponent from {EXPONENTS[0]:g} to {EXPONENTS[1]:g} and the shell's coefficients")
    return row


def _from_gaussian(text: str, name: str, element: str) -> tuple[str, bool | None]:
    """The element's part in NWChem's format, and what the first line of a .gbs file says."""
    from basis_set_exchange import readers, writers

    lines = list(filter(None, (plain(line.partition("!")[0]) for line in text.split("\n"))))
    cartesian = _KINDS.get(lines[0].upper()) if lines else None
    if not (lines := _lines_of(element, lines)):
        return "", cartesian
    try:
        data = readers.read_formatted_basis_str("\n".join(lines), "gaussian94")
        return writers.write_formatted_basis_str(data, "nwchem"), cartesian
    except Exception as error:  # it raises several unrelated types for text that it cannot make sense of
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{name} is not a basis in Gaussian's format for {element}: {cause}") from None


def _lines_of(element: str, lines: list[str]) -> list[str]:
    """Its blocks, each from `element 0` to **** or the next element. Titles and version lines lie between blocks."""
    kept, inside = list[str](), False
    for line in lines:
        if header := _ELEMENTS.fullmatch(line):
            if inside := element in re.findall(r"[A-Z][a-z]?", header[1].title()):
                kept.append(f"{element} 0")
        elif inside and line != "*":
            # Psi4 ships files with such a stray star, and with lone primitives that lack their coefficient.
            kept.append(f"{line} 1.0" if is_number(line) and kept[-1].split()[1:2] == ["1"] else line)
            inside = line != "****"
    return kept


def _potential_term(kind: str, fields: list[str]) -> PotentialTerm:
    """A fourth column would be the spin-orbit coefficient."""
    if len(fields) not in (3, 4) or not 0 <= whole(fields[0]) <= HIGHEST_POWER or parse_number(fields[1]) <= 0:
        raise ValueError(f"expected a power from 0 to {HIGHEST_POWER}, a positive exponent and a coefficient")
    momentum = LOCAL if kind == "UL" else SHELL_LETTERS.index(kind)
    return PotentialTerm(momentum, whole(fields[0]), parse_number(fields[1]), parse_number(fields[2]))
