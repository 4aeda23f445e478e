"""The deck's key `molecule`: a pasted Psi4 molecule block, whose fragments are parted by lines of `--`.

Each fragment may have a line with its charge and multiplicity. Such a line before the first `--`, with no atoms beside
it, is that of the whole system.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.geometry import Atom, LineError, parse_atoms
from xrsolve.deck.text import parse_number, plain, quoted

_IGNORED = re.compile(r"no_?com|no_?reorient|symmetry\W+\w+|molecule( +\w+)? *\{|\}|", re.IGNORECASE)
_UNITS = re.compile(r"units?[\s=]+(?:(bohr|au|a\.u\.)|ang|angstrom)", re.IGNORECASE)
_STATE = re.compile(r"([+-]?[0-9]{1,3})(?:\.0*)?[\s,]+([0-9]{1,3})")
_SEPARATOR = re.compile(r"-{2,}|\u2014")  # a word processor turns -- into a dash
_ASSIGNMENT = re.compile(r"([A-Za-z_][A-Za-z0-9_]*) *= *(\S+)")

MOST_TRIES = 100  # fragments that are offered the overall charge; each try goes through all fragments

State = tuple[int, int]  # charge and multiplicity


@dataclass(frozen=True)
class Psi4Block:
    """What a molecule block says."""

    fragments: list[tuple[list[Atom], int, int]]  # atoms, charge, multiplicity
    units: str | None  # angstrom or bohr, if the block states them
    variables: dict[str, float]  # the block's and the deck's
    multiplicity: int | None = None  # the whole molecule's, if the block states it


@dataclass
class _Part:
    """The lines between two separators."""

    atoms: list[Atom]
    state: State | None = None


def parse_psi4_block(text: str, variables: Mapping[str, float]) -> Psi4Block:
    """The contents of a block. The deck's `variables` take precedence over the block's. Raises LineError."""
    lines = [plain(line.partition("#")[0]) for line in text.split("\n")]
    all_variables = _take_assignments(lines) | dict(variables)
    parts, units = _read_parts(lines, all_variables)
    if not any(part.atoms for part in parts):
        raise LineError(0, "there are no atoms")
    if any(part.state and not part.atoms for part in parts[1:]):
        raise LineError(0, "a fragment has no atoms")
    overall = None if parts[0].atoms else parts[0].state
    parts = [part for part in parts if part.atoms]
    protons = [sum(NUCLEAR_CHARGES.get(atom.symbol, 0) for atom in part.atoms) for part in parts]
    states = _shared_out(protons, [part.state for part in parts], overall)
    fragments = [(part.atoms, *state) for part, state in zip(parts, states)]
    return Psi4Block(fragments, units, all_variables, overall[1] if overall else None)


def _take_assignments(lines: list[str]) -> dict[str, float]:
    """The variables that lines such as `R = 5` assign, anywhere in the block. Those `lines` are made blank."""
    assigned = {}
    for offset, line in enumerate(lines):
        match = _ASSIGNMENT.fullmatch(line)
        if match and not _UNITS.fullmatch(line) and not _IGNORED.fullmatch(line):
            try:
                assigned[match[1]] = parse_number(match[2])
            except ValueError as error:
                raise LineError(offset, str(error)) from None
            lines[offset] = ""
    return assigned


def _read_parts(lines: list[str], variables: Mapping[str, float]) -> tuple[list[_Part], str | None]:
    """The parts of a block, empty ones included, and its units if it states them."""
    parts = [_Part([])]
    units = None
    labels: list[str] = []
    for offset, line in enumerate(lines):
        if _SEPARATOR.fullmatch(line):
            parts.append(_Part([]))
        elif match := _UNITS.fullmatch(line):
            stated_units = "bohr" if match[1] else "angstrom"
            if units not in (None, stated_units):
                raise LineError(offset, "the units are stated twice")
            units = stated_units
        elif match := _STATE.fullmatch(line):
            if parts[-1].state or not int(match[2]):
                raise LineError(offset, "a fragment takes one line with its charge and a multiplicity of 1 or more")
            parts[-1].state = int(match[1]), int(match[2])
        elif re.match(r"pubchem|efp", line, re.IGNORECASE):
            raise LineError(offset, f"{quoted(line)}: look-ups and effective fragments are not supported")
        elif not _IGNORED.fullmatch(line):
            try:
                parts[-1].atoms += parse_atoms(line, variables, labels)
            except LineError as error:
                raise LineError(offset, str(error)) from None
    return parts, units


def _shared_out(protons: list[int], stated: list[State | None], overall: State | None) -> list[State]:
    """Each fragment's charge and multiplicity, from those that are `stated` and the `overall` ones.

    As in Psi4, the rest of the overall charge goes to the first fragment without a line that can take it.
    """
    charges = [state[0] if state else 0 for state in stated]
    rest = overall[0] - sum(charges) if overall else 0
    if not rest:
        electrons = [count - charge for count, charge in zip(protons, charges)]
        return list(zip(charges, _multiplicities(electrons, stated, overall)[0]))
    takers = [m for m, state in enumerate(stated) if state is None]
    for taker in takers[:MOST_TRIES]:
        trial_charges = charges.copy()
        trial_charges[taker] += rest
        electrons = [count - charge for count, charge in zip(protons, trial_charges)]
        multiplicities, lacking = _multiplicities(electrons, stated, overall)
        if electrons[taker] >= 0 and not lacking:
            return list(zip(trial_charges, multiplicities))
    raise LineError(0, "the overall charge and multiplicity do not follow from the fragments'; give each its own line")


def _multiplicities(electrons: list[int], stated: list[State | None], overall: State | None) -> tuple[list[int], int]:
    """Each fragment's multiplicity, and how many unpaired electrons the `overall` one still lacks.

    Fragments without a line start from their lowest multiplicity, and take the rest of the overall spin in their order.
    The number that lacks is negative if the spins must couple to less than their sum.
    """
    multiplicities = [state[1] if state else 1 + count % 2 for state, count in zip(stated, electrons)]
    if not overall:
        return multiplicities, 0
    lacking = overall[1] - 1 - sum(multiplicity - 1 for multiplicity in multiplicities)
    if lacking <= 0 or lacking % 2:
        return multiplicities, lacking
    takers = [m for m, state in enumerate(stated) if state is None]
    highest = overall[1] - sum(state[1] - 1 for state in stated if state)  # if one taker had all the spin that is left
    for m in takers:
        share = min(lacking, max(electrons[m] + 1 - multiplicities[m], 0))
        if share == lacking or multiplicities[m] + share > highest - len(takers):  # Psi4 tries no smaller shares
            multiplicities[m] += share
            lacking -= share
    return multiplicities, lacking
