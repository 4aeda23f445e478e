"""Basis sets and core potentials in NWChem's format."""

from xrsolve.deck.geometry import NUCLEAR_CHARGES
from xrsolve.deck.text import parse_number, plain, quoted
from xrsolve.deck.values import whole
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import LOCAL, SHELL_LETTERS, Potential, PotentialTerm

Rows = list[list]  # as in PySCF: for each shell, its angular momentum and rows of an exponent and coefficients

HIGHEST_POWER = 6


def parse_nwchem(text: str, name: str, element: str) -> tuple[Rows, Potential | None]:
    """Lines `element shell`, each with rows of numbers. From `element nelec` to END, those are a potential's."""
    blocks: list[tuple[str, list[list[float]]]] = []
    terms: list[PotentialTerm] = []
    section, kind, electrons = "BASIS", None, None  # `kind` is set within a block of this element
    for number, line in enumerate(text.split("\n"), 1):
        fields = plain(line.partition("#")[0]).upper().split()
        try:
            if not fields:
                continue
            if fields[0] in ("BASIS", "END", "ECP", "SO"):
                section, kind = "BASIS" if fields[0] == "END" else fields[0], None
            elif fields[0].capitalize() in NUCLEAR_CHARGES and len(fields) > 1:
                kind = fields[1] if fields[0].capitalize() == element and section != "SO" else None
                if kind == "NELEC":
                    section, kind, electrons = "ECP", None, whole(fields[-1])
                elif kind and kind not in (*SHELL_LETTERS, "UL" if section == "ECP" else "SP"):
                    raise ValueError(f"unknown shell {quoted(kind)}")
                elif kind and section == "ECP" and electrons is None:
                    raise ValueError(f"the core potential needs a line `{element} nelec N` first")
                elif kind and section == "BASIS":
                    blocks.append((kind, []))
            elif kind and section == "ECP":
                terms.append(_potential_term(kind, fields))
            elif kind:
                row, rows = [parse_number(field) for field in fields], blocks[-1][1]
                if row[0] <= 0 or len(row) != (3 if kind == "SP" else max(2, len((rows or [row])[0]))):
                    raise ValueError("expected a positive exponent and the shell's coefficients")
                rows.append(row)
        except ValueError as error:
            raise InputError(f"{name}, line {number}: {error}") from None
    shells: Rows = []
    for letters, rows in blocks:
        if rows and letters == "SP":
            shells += [[momentum, *([row[0], row[1 + momentum]] for row in rows)] for momentum in (0, 1)]
        elif rows:
            shells.append([SHELL_LETTERS.index(letters), *rows])
    return shells, None if electrons is None else Potential(electrons, tuple(own for own in terms if own.coefficient))


def _potential_term(kind: str, fields: list[str]) -> PotentialTerm:
    """A fourth column would be the spin-orbit coefficient."""
    if len(fields) not in (3, 4) or not 0 <= whole(fields[0]) <= HIGHEST_POWER or parse_number(fields[1]) <= 0:
        raise ValueError(f"expected a power from 0 to {HIGHEST_POWER}, a positive exponent and a coefficient")
    momentum = LOCAL if kind == "UL" else SHELL_LETTERS.index(kind)
    return PotentialTerm(momentum, whole(fields[0]), parse_number(fields[1]), parse_number(fields[2]))
