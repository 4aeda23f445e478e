"""A pasted Psi4 molecule block."""

import re
from collections.abc import Mapping
from dataclasses import dataclass

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.geometry import Atom, LineError, parse_atoms
from xrsolve.deck.text import parse_number, plain, quoted

_IGNORED = re.compile(r"no_?com|no_?reorient|symmetry\W+\w+|molecule( +\w+)? *\{|\}|", re.IGNORECASE)
_UNITS = re.compile(r"units?[\s=]+(?:(bohr|au|a\.u\.)|ang|angstrom)", re.IGNORECASE)
_STATE = re.compile(r"([+-]?[0-9]{1,3})(?:\.0*)?[\s,]+([0-9]{1,3})")
_ASSIGNMENT = re.compile(r"([A-Za-z_][A-Za-z0-9_]*) *= *(\S+)")

MOST_TRIES = 100

State = tuple[int, int]  # charge and multiplicity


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
    states: list[State | None] = [None]
    units, labels = None, list[str]()
    for offset, line in enumerate(lines):
        if re.fullmatch(r"-{2,}|\u2014", line):
            groups.append([])
            states.append(None)
        elif match := _UNITS.fullmatch(line):
            if units not in (None, units := "bohr" if match[1] else "angstrom"):
                raise LineError(offset, "the units are stated twice")
        elif match := _STATE.fullmatch(line):
            if states[-1] or not int(match[2]):
                raise LineError(offset, "a fragment takes one line with its charge and a multiplicity of 1 or more")
            states[-1] = int(match[1]), int(match[2])
        elif re.match(r"pubchem|efp", line, re.IGNORECASE):
            raise LineError(offset, f"{quoted(line)}: look-ups and effective fragments are not supported")
        elif not _IGNORED.fullmatch(line):
            try:
                groups[-1] += parse_atoms(line, known, labels)
            except LineError as error:
                raise LineError(offset, str(error)) from None
    if not labels:
        raise LineError(0, "there are no atoms")
    overall = None if groups[0] else states[0]
    if any(state and not atoms for state, atoms in zip(states[1:], groups[1:])):
        raise LineError(0, "a fragment has no atoms")
    states, groups = [own for own, atoms in zip(states, groups) if atoms], [atoms for atoms in groups if atoms]
    protons = [sum(NUCLEAR_CHARGES.get(atom.symbol, 0) for atom in atoms) for atoms in groups]
    fragments = [(atoms, *state) for atoms, state in zip(groups, _shared_out(protons, states, overall))]
    return Psi4Block(fragments, units, known, overall[1] if overall else None)


def _shared_out(protons: list[int], stated: list[State | None], overall: State | None) -> list[State]:
    """As in Psi4, the first fragment without a line of its own that can do so takes the rest of the overall charge.

    The rest of the spin is dealt out in the same order. If none is left, the spins may have to couple to a lower one.
    """
    free, given = [m for m, own in enumerate(stated) if own is None], [own[0] if own else 0 for own in stated]
    rest = overall[0] - sum(given) if overall else 0
    most = overall[1] - sum(own[1] - 1 for own in stated if own) if overall else 0
    for taker in free[:MOST_TRIES] if rest else [-1]:
        charges = [own + rest * (m == taker) for m, own in enumerate(given)]
        electrons = [count - charge for count, charge in zip(protons, charges)]
        spins = [own[1] if own else 1 + count % 2 for own, count in zip(stated, electrons)]
        lacking = overall[1] - 1 - sum(spins) + len(spins) if overall else 0
        for m in free if lacking > 0 and lacking % 2 == 0 else ():
            taken = min(lacking, max(electrons[m] + 1 - spins[m], 0))
            if taken == lacking or spins[m] + taken > most - len(free):  # Psi4 tries no smaller shares
                spins[m], lacking = spins[m] + taken, lacking - taken
        if not rest or (electrons[taker] >= 0 and not lacking):
            return list(zip(charges, spins))
    raise LineError(0, "the overall charge and multiplicity do not follow from the fragments'; give each its own line")
