"""A pasted Psi4 molecule block.

QCElemental settles the units and how charge and multiplicity are shared out. It would look up a `pubchem:` line
online, so it never sees the user's text: only lines rebuilt here from what was recognized.
"""

import re
from collections.abc import Mapping
from contextlib import redirect_stdout
from dataclasses import dataclass
from io import StringIO

from xrsolve.deck.geometry import Atom, LineError, parse_atoms
from xrsolve.deck.text import parse_number, plain, quoted

_IGNORED = re.compile(r"no_?com|no_?reorient|symmetry\W+\w+|molecule( +\w+)? *\{|\}|", re.IGNORECASE)
_UNITS = re.compile(r"units?[\s=]+(bohr|au|a\.u\.|ang|angstrom)", re.IGNORECASE)
_STATE = re.compile(r"([+-]?[0-9]{1,3})(?:\.0*)?[\s,]+([0-9]{1,3})")
_ASSIGNMENT = re.compile(r"([A-Za-z_][A-Za-z0-9_]*) *= *(\S+)")


@dataclass(frozen=True)
class Psi4Block:
    fragments: list[tuple[list[Atom], int, int]]  # atoms, charge, multiplicity
    units: str | None
    variables: dict[str, float]
    multiplicity: int | None = None  # the whole molecule's, if the block states it


def parse_psi4_block(text: str, variables: Mapping[str, float]) -> Psi4Block:
    """The deck's `variables` take precedence over those that the block assigns."""
    lines = [plain(line.partition("#")[0]) for line in text.split("\n")]
    assigned = {}
    for offset, line in enumerate(lines):
        if (match := _ASSIGNMENT.fullmatch(line)) and not _UNITS.fullmatch(line) and not _IGNORED.fullmatch(line):
            try:
                assigned[match[1]], lines[offset] = parse_number(match[2]), ""
            except ValueError as error:
                raise LineError(offset, str(error)) from None
    known = assigned | dict(variables)
    groups: list[list[Atom]] = [[]]
    rebuilt, has_units, count = [], False, 0
    for offset, line in enumerate(lines):
        if re.fullmatch(r"-{2,}|\u2014", line):
            groups.append([])
            rebuilt.append("--")
        elif match := _UNITS.fullmatch(line):
            has_units = True
            rebuilt.append(f"units {match[1]}")
        elif match := _STATE.fullmatch(line):
            rebuilt.append(f"{int(match[1])} {int(match[2])}")
        elif re.match(r"pubchem|efp", line, re.IGNORECASE):
            raise LineError(offset, f"{quoted(line)}: look-ups and effective fragments are not supported")
        elif not _IGNORED.fullmatch(line):
            try:
                atoms = parse_atoms(line, known)
            except LineError as error:
                raise LineError(offset, f"{error} (Z-matrices are not supported)") from None
            groups[-1] += atoms
            for atom in atoms:  # at stand-in positions: the real ones may be variables, and are checked later
                count += 1
                rebuilt.append(f"{atom.symbol} 0 0 {3 * count}")
    if not count:
        raise LineError(0, "there are no atoms")
    states, units, overall = _shared_out(sorted(rebuilt, key=lambda line: line.startswith("units")))
    if len(states) != len(groups := [atoms for atoms in groups if atoms]):
        raise LineError(0, "a fragment has no atoms")
    fragments = [(atoms, *state) for atoms, state in zip(groups, states)]
    return Psi4Block(fragments, units if has_units else None, known, overall)


def _shared_out(lines: list[str]) -> tuple[list[tuple[int, int]], str, int | None]:
    """Each fragment's charge and multiplicity, the units, and the overall multiplicity if it is stated."""
    if not (_STATE.fullmatch(lines[0]) and lines[1] == "--"):
        return *_ask_qcelemental("\n".join(lines)), None
    charge, overall = map(int, lines[0].split())
    try:
        return *_ask_qcelemental("\n".join(lines)), overall
    except LineError:  # QCElemental fills in the fragments' spins only if they are to be aligned
        states, units = _ask_qcelemental("\n".join(lines[2:]))
        if sum(own for own, _ in states) != charge or not overall:
            raise
        return states, units, overall


def _ask_qcelemental(text: str) -> tuple[list[tuple[int, int]], str]:
    from qcelemental.molparse import from_string

    try:
        with redirect_stdout(StringIO()):
            record = from_string(text, dtype="psi4", verbose=0)["qm"]
    except Exception as error:  # it raises several unrelated types for a block that it cannot make sense of
        cause = " ".join(str(getattr(error, "message", error)).split())[:200]
        raise LineError(0, f"impossible charges and multiplicities, or a misplaced line: {cause}") from None
    states = zip(record["fragment_charges"], record["fragment_multiplicities"])
    return [(int(charge), int(multiplicity)) for charge, multiplicity in states], record["units"].lower()
