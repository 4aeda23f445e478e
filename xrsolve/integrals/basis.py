"""An element's basis functions and core potential, which are the same whichever program computes the integrals."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import scipy.linalg

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.text import quoted, read_text
from xrsolve.errors import InputError
from xrsolve.integrals.basis_file import NumberRows, ParsedBasis, parse_basis
from xrsolve.integrals.libraries import (
    calendar_parent,
    calendar_rows,
    check_known,
    from_exchange,
    from_pyscf,
    is_file,
    key_of,
)
from xrsolve.integrals.molecule import DEPENDENT, SHELL_LETTERS, CorePotential, Shell
from xrsolve.numerics.arrays import independent_combinations

LARGEST_BASIS_FILE = 16 * 2**20
FITTING_BASIS = "def2-universal-jkfit"
HOLDS_CORE = 0.88  # of an inner level's energy; all-electron sets reach over 0.9, and valence-only ones up to 0.83
LAST_LIGHT_ELEMENT = 54  # beyond it, sets contracted for relativity miss the nonrelativistic 1s, so 2p is tried


def load_basis(
    name: str, element: str, folder: Path, potential: CorePotential | None = None
) -> tuple[tuple[Shell, ...], CorePotential | None, bool | None]:
    """The shells by ascending angular momentum; `potential`, or else theirs; and if a file calls them Cartesian."""
    rows, own, cartesian = _looked_up(name, element, folder, "basis")
    if not (shells := _shells(rows)):
        raise InputError(f"the basis {quoted(name)} has no functions for {element}")
    if max(shell.momentum for shell in shells) >= len(SHELL_LETTERS):
        raise InputError(f"the basis {quoted(name)} has functions beyond i for {element}")
    potential, charge = potential or own, NUCLEAR_CHARGES[element]
    if potential is None and not holds_core(shells, charge):
        potential = None if is_file(folder / name) else from_exchange(calendar_parent(name) or name, element).potential
        if potential is None:
            raise InputError(
                f"{quoted(name)} has no functions for the core of {element}, so it needs a core potential, and none "
                "comes with it: name one with `ecp`, or use an all-electron basis"
            )
    if potential and (potential.electrons % 2 or not 0 <= potential.electrons < charge or not potential.terms):
        raise InputError(
            f"the core potential of {element} has {len(potential.terms)} terms for {potential.electrons} electrons; "
            f"it needs terms, and an even number of electrons below {charge}"
        )
    return shells, potential, cartesian


def load_potential(name: str, element: str, folder: Path) -> CorePotential | None:
    return _looked_up(name, element, folder, "core potential").potential


def fitting_shells(element: str, potential: CorePotential | None) -> tuple[Shell, ...]:
    """Weigend's universal set, which past krypton covers only what a core potential leaves."""
    return _shells(from_pyscf(FITTING_BASIS, element).rows) if potential or NUCLEAR_CHARGES[element] <= 36 else ()


def cardinal_number(name: str, element: str, shells: Sequence[Shell]) -> int:
    """X of a name like cc-pVXZ or def2-XZVP; for any other, what the highest angular momentum suggests."""
    if found := re.search(r"(?:pw?c?v\(?|def2)([dtq5-9])(?:\+d\))?z", key_of(name)):
        return "dtq56789".index(found[1]) + 2
    charge = NUCLEAR_CHARGES[element]
    in_d_block = 21 <= charge <= 30 or 39 <= charge <= 48 or 57 <= charge <= 80
    return max(shell.momentum for shell in shells) + (charge <= 2) - in_d_block


def holds_core(shells: Sequence[Shell], charge: int) -> bool:
    """Whether the functions come near the lowest level of their angular momentum l around the bare nucleus.

    That level is -Z^2 / 2 (l + 1)^2. Over normalized primitives with exponents a and b, and p = a + b,
    S = (2 sqrt(a b) / p)^(l + 3/2) and H = S ((2 l + 3) a b / p - Z sqrt(p) l! / Gamma(l + 3/2)).
    """
    if charge <= 2:
        return True
    momentum = int(charge > LAST_LIGHT_ELEMENT)
    if not (own := [shell for shell in shells if shell.momentum == momentum]):
        return False
    exponents = np.concatenate([shell.exponents for shell in own])
    sums, products = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = (2 * np.sqrt(products) / sums) ** (momentum + 1.5)
    energy = overlap * ((2 * momentum + 3) * products / sums - charge * np.sqrt(sums) / math.gamma(momentum + 1.5))
    functions = scipy.linalg.block_diag(*(shell.coefficients for shell in own)).T
    functions /= np.sqrt(np.diag(functions.T @ overlap @ functions))
    functions = functions @ independent_combinations(functions.T @ overlap @ functions, DEPENDENT)
    lowest = np.linalg.eigvalsh(functions.T @ energy @ functions)[0]
    return bool(lowest < -HOLDS_CORE * charge**2 / 2 / (momentum + 1) ** 2)


def _shells(rows: NumberRows) -> tuple[Shell, ...]:
    shells = (
        Shell(momentum, *zip(*((row[0], row[column]) for row in primitives if row[column])))
        for momentum, *primitives in rows
        for column in range(1, len(primitives[0]))
        if any(row[column] for row in primitives)
    )
    return tuple(sorted(shells, key=lambda shell: shell.momentum))


def _looked_up(name: str, element: str, folder: Path, what: str) -> ParsedBasis:
    """From a file of that name, or else from the first library that has the `what`."""
    if is_file(path := folder / name):
        return parse_basis(read_text(path, LARGEST_BASIS_FILE), path.name, element)
    if parent := calendar_parent(name):
        found = _looked_up(parent, element, folder, what)
        return found._replace(rows=calendar_rows(name, element, found.rows))
    check_known(name, what)
    found = from_pyscf(name, element)
    return found if (found.rows if what == "basis" else found.potential) else from_exchange(name, element)
