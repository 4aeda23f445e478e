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

HIGHEST_POWER = 6  # of a core potential's terms; PySCF's tables end there
# A number beyond these bounds comes from no real basis, and could overflow in the integrals.
EXPONENTS = (1e-12, 1e15)  # bohr^-2
LARGEST_COEFFICIENT = 1e15
ORBITAL_BASIS = "AO BASIS"  # NWChem's name for it, which is also that of a block without a name

_IS_CARTESIAN = {"CARTESIAN": True, "SPHERICAL": False}
_GAUSSIAN = re.compile(r"^[ \t]*(\*{4}|-?[A-Za-z]{1,2}[ \t]+0)[ \t]*$", re.MULTILINE)
_ELEMENTS = re.compile(r"((?:-?[A-Za-z]{1,2}\s+)+)0")


class ParsedBasis(NamedTuple):
    """The shells and core potential of one element. `cartesian` is None unless a file says which kind they are."""

    rows: NumberRows
    potential: CorePotential | None = None
    cartesian: bool | None = None


@dataclass
class _Block:
    """One BASIS block of NWChem's format, with one element's shells as their letters and their rows of numbers."""

    name: str = ORBITAL_BASIS
    cartesian: bool | None = None
    shells: list[tuple[str, list[list[float]]]] = field(default_factory=list)


def parse_basis(text: str, name: str, element: str) -> ParsedBasis:
    """One element's part of a basis file in any of the formats. `name` is what error messages call the file."""
    if not _GAUSSIAN.search(text) or re.search(r"^[ \t]*basis\b", text, re.IGNORECASE | re.MULTILINE):
        return parse_nwchem(text, name, element)
    converted, cartesian = _from_gaussian(text, name, element)
    return parse_nwchem(converted, f"{name}, once in NWChem's format", element)._replace(cartesian=cartesian)


def parse_nwchem(text: str, name: str, element: str) -> ParsedBasis:
    """One element's part of a text in NWChem's format. `name` is what error messages call the text."""
    reader = _NWChemReader(element)
    for number, line in enumerate(text.split("\n"), 1):
        fields = plain(line.partition("#")[0]).upper().split()
        try:
            if fields:
                reader.read(fields)
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
    block = _orbital_block(reader.blocks, name, element)
    return ParsedBasis(_number_rows(block), reader.potential(), block.cartesian)


class _NWChemReader:
    """Collects one element's `blocks` of shells and its core potential, line by line.

    The format has lines `element shell`, each followed by rows of numbers. From a line `element nelec N` up to END,
    those are the terms of a core potential. A section SO has spin-orbit potentials, which are skipped.
    """

    def __init__(self, element: str) -> None:
        self.blocks = [_Block()]
        self._element = element
        self._section = "BASIS"
        self._shell: str | None = None  # the letters of the shell that is being read, if it is this element's
        self._core_electrons: int | None = None
        self._terms: list[PotentialTerm] = []

    def read(self, fields: list[str]) -> None:
        """Take in the upper-case words of one line. Raises ValueError with a cause."""
        if fields[0] in ("BASIS", "END", "ECP", "SO"):
            self._section = "BASIS" if fields[0] == "END" else fields[0]
            self._shell = None
            if fields[0] == "BASIS":
                self.blocks.append(_opened_block(" ".join(fields[1:])))
        elif fields[0].capitalize() in NUCLEAR_CHARGES and len(fields) > 1:
            self._shell = None
            if fields[0].capitalize() == self._element and self._section != "SO":
                self._read_heading(fields)
        elif self._shell and self._section == "ECP":
            self._terms.append(_potential_term(self._shell, fields))
        elif self._shell:
            _, rows = self.blocks[-1].shells[-1]
            columns = len(rows[0]) if rows else max(2, len(fields))
            rows.append(_primitive(fields, 3 if self._shell == "SP" else columns))

    def potential(self) -> CorePotential | None:
        """The core potential that has been read, if any, without its vanishing terms."""
        if self._core_electrons is None:
            return None
        return CorePotential(self._core_electrons, tuple(term for term in self._terms if term.coefficient))

    def _read_heading(self, fields: list[str]) -> None:
        """Begin a shell or a core potential of this element."""
        element, letters = self._element, fields[1]
        if letters == "NELEC":
            if self._core_electrons is not None:
                raise ValueError(f"this is a second core potential of {element}")
            self._section = "ECP"
            self._core_electrons = whole(fields[-1])
            return
        if letters in ("K", "L", "M"):
            raise ValueError(f"{element} has functions beyond i, which the integral programs do not take")
        if letters not in (*SHELL_LETTERS, "UL" if self._section == "ECP" else "SP"):
            raise ValueError(f"unknown shell {quoted(letters)}; the formats are NWChem's, Gaussian's and Psi4's")
        if self._section == "ECP" and self._core_electrons is None:
            raise ValueError(f"the core potential needs a line `{element} nelec N` first")
        self._shell = letters
        if self._section == "BASIS":
            self.blocks[-1].shells.append((letters, []))


def _opened_block(options: str) -> _Block:
    """An empty block, from the `options` that follow BASIS: perhaps a name, with or without quotes, and keywords."""
    words = re.sub(r'"[^"]*"', "", options).split()
    cartesian = next((_IS_CARTESIAN[word] for word in words if word in _IS_CARTESIAN), None)
    if quoted_name := re.search(r'"([^"]*)"', options):
        return _Block(quoted_name[1], cartesian)
    if words and words[0] not in (*_IS_CARTESIAN, "PRINT", "NOPRINT", "SEGMENT", "NOSEGMENT", "REL"):
        return _Block(words[0], cartesian)
    return _Block(ORBITAL_BASIS, cartesian)


def _orbital_block(blocks: list[_Block], name: str, element: str) -> _Block:
    """The block of the orbital basis: NWChem's "ao basis", or else the only one not named like a fitting basis."""
    filled = [block for block in blocks if block.shells]
    chosen = [block for block in filled if block.name == ORBITAL_BASIS]
    if not chosen:
        chosen = [block for block in filled if not re.fullmatch(r"(CD|XC|RI\S*) BASIS", block.name)]
    if len(chosen) > 1:
        names = ", ".join(quoted(block.name.lower()) for block in chosen[:4])
        raise InputError(f'{name} has several blocks for {element} ({names}); name only one of them "ao basis"')
    return chosen[0] if chosen else _Block()


def _number_rows(block: _Block) -> NumberRows:
    """A block's shells in PySCF's form. A fused SP shell becomes an s and a p shell with the same exponents."""
    shells = NumberRows()
    for letters, rows in block.shells:
        if rows and letters == "SP":
            shells += [[momentum, *([row[0], row[1 + momentum]] for row in rows)] for momentum in (0, 1)]
        elif rows:
            shells.append([SHELL_LETTERS.index(letters), *rows])
    return shells


def _primitive(fields: list[str], length: int) -> list[float]:
    """A row of an exponent and its coefficients, which has to be of this `length`."""
    row = [parse_number(word) for word in fields]
    if len(row) != length or not EXPONENTS[0] < row[0] < EXPONENTS[1] or max(map(abs, row)) > LARGEST_COEFFICIENT:
        raise ValueError(f"expected an exponent from {EXPONENTS[0]:g} to {EXPONENTS[1]:g} and the shell's coefficients")
    return row


def _from_gaussian(text: str, name: str, element: str) -> tuple[str, bool | None]:
    """The element's part of a Gaussian basis in NWChem's format, and whether a .gbs file says `cartesian`."""
    from basis_set_exchange import readers, writers

    lines = list(filter(None, (plain(line.partition("!")[0]) for line in text.split("\n"))))
    cartesian = _IS_CARTESIAN.get(lines[0].upper()) if lines else None
    lines = _lines_of(element, lines)
    if not lines:
        return "", cartesian
    try:
        data = readers.read_formatted_basis_str("\n".join(lines), "gaussian94")
        return writers.write_formatted_basis_str(data, "nwchem"), cartesian
    except Exception as error:  # it raises several unrelated types for text that it cannot make sense of
        cause = " ".join(str(error).split())[:200]
        raise InputError(f"{name} is not a basis in Gaussian's format for {element}: {cause}") from None


def _lines_of(element: str, lines: list[str]) -> list[str]:
    """The lines of an element's blocks in Gaussian's format, each from `element 0` to **** or to the next element.

    Titles and version lines lie between blocks, and so are dropped.
    """
    selected: list[str] = []
    inside = False
    for line in lines:
        if header := _ELEMENTS.fullmatch(line):
            inside = element in re.findall(r"[A-Z][a-z]?", header[1].title())
            if inside:
                selected.append(f"{element} 0")
        elif inside and line != "*":
            # Psi4 ships files with such a stray star, and with lone primitives that lack their coefficient.
            lacks_coefficient = is_number(line) and selected[-1].split()[1:2] == ["1"]
            selected.append(f"{line} 1.0" if lacks_coefficient else line)
            inside = line != "****"
    return selected


def _potential_term(letters: str, fields: list[str]) -> PotentialTerm:
    """A term from its row of a power, an exponent and a coefficient. A fourth, spin-orbit column is ignored."""
    if len(fields) not in (3, 4) or not 0 <= whole(fields[0]) <= HIGHEST_POWER or parse_number(fields[1]) <= 0:
        raise ValueError(f"expected a power from 0 to {HIGHEST_POWER}, a positive exponent and a coefficient")
    momentum = LOCAL if letters == "UL" else SHELL_LETTERS.index(letters)
    return PotentialTerm(momentum, whole(fields[0]), parse_number(fields[1]), parse_number(fields[2]))
