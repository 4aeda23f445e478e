"""Basis data, always from PySCF's library or a user's file, whichever program computes the integrals."""

import re
import warnings
from contextlib import suppress
from pathlib import Path

from pyscf.gto import basis as library

from xrsolve.deck.geometry import NUCLEAR_CHARGES
from xrsolve.deck.text import parse_number, plain, quoted, read_text, suggestion
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import SHELL_LETTERS, Shell

LARGEST_BASIS_FILE = 16 * 2**20

_CORE_POTENTIAL_FAMILIES = re.compile(r"gth|ccecp|bfd|crenb|stuttgart|sbkjc")
_POPLE = re.compile(r"(631|6311|321|431)\+{0,2}g(\*{0,2}|\((\d?[pdfg])+(,(\d?[pdf])+)?\))")


def load_shells(name: str, element: str, folder: Path) -> tuple[Shell, ...]:
    """The element's shells by ascending angular momentum; general contractions are written out."""
    rows = _from_file(folder / name, element) if _is_file(folder / name) else _from_library(name, element)
    shells = [
        Shell(momentum, *zip(*((row[0], row[column]) for row in primitives if row[column])))
        for momentum, *primitives in rows
        for column in range(1, len(primitives[0]))
        if any(row[column] for row in primitives)
    ]
    if not shells:
        raise InputError(f"{quoted(name)} has no functions for {element}")
    return tuple(sorted(shells, key=lambda shell: shell.momentum))


def _is_file(path: Path) -> bool:
    with suppress(OSError, ValueError):
        return path.is_file()
    return False


def _from_library(name: str, element: str) -> list[list]:
    key = re.sub(r"[-_ ]", "", plain(name).lower())
    if _CORE_POTENTIAL_FAMILIES.search(key):
        raise InputError(f"{quoted(name)} is made for core potentials, which are not supported")
    # PySCF would parse any other text as basis data, and its parser evaluates what it cannot read as a number.
    if key not in library.ALIAS and not _POPLE.fullmatch(key):
        raise InputError(f"unknown basis {quoted(name)}, and no such file{suggestion(key, library.ALIAS)}")
    while _is_file(Path(key)):  # PySCF would take a file of that name; it ignores underscores
        key += "_"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            rows = library.load(key, element)
        except (RuntimeError, KeyError, OSError):
            raise InputError(f"the basis {quoted(name)} has no functions for {element}") from None
        potential = None
        with suppress(RuntimeError, KeyError, TypeError, OSError):  # most bases have no such data to load
            potential = library.load_ecp(key, element)
    if potential or (key.endswith("pp") and "pv" in key):
        raise InputError(f"{quoted(name)} needs a core potential for {element}; core potentials are not supported")
    return [[row[0], *(item for item in row[1:] if not isinstance(item, int))] for row in rows]


def _from_file(path: Path, element: str) -> list[list]:
    """NWChem's format: lines `element shell`, each followed by rows of an exponent and coefficients."""
    blocks: list[tuple[str, list[list[float]]]] = []
    wanted = False
    for number, line in enumerate(read_text(path, LARGEST_BASIS_FILE).split("\n"), 1):
        fields = plain(line.partition("#")[0]).upper().split()
        try:
            if not fields or fields[0] in ("BASIS", "END", "ECP"):
                continue
            if fields[0].capitalize() in NUCLEAR_CHARGES and len(fields) > 1:
                wanted = fields[0].capitalize() == element
                if wanted and fields[1] == "NELEC":
                    raise ValueError("core potentials are not supported")
                if wanted and fields[1] not in (*SHELL_LETTERS, "SP"):
                    raise ValueError(f"unknown shell {quoted(fields[1])}")
                blocks += [(fields[1], [])] if wanted else []
            elif wanted:
                row, (kind, rows) = [parse_number(field) for field in fields], blocks[-1]
                if row[0] <= 0 or len(row) != (3 if kind == "SP" else max(2, len((rows or [row])[0]))):
                    raise ValueError("expected a positive exponent and the shell's coefficients")
                rows.append(row)
        except ValueError as error:
            raise InputError(f"{path.name}, line {number}: {error}") from None
    shells: list[list] = []
    for kind, rows in blocks:
        if rows and kind == "SP":
            shells += [[momentum, *([row[0], row[1 + momentum]] for row in rows)] for momentum in (0, 1)]
        elif rows:
            shells.append([SHELL_LETTERS.index(kind), *rows])
    return shells
