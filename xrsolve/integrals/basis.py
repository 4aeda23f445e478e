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

LARGEST_BASIS_FILE = 16 * 2**20  # bytes; it keeps a wrong file from filling the memory
FITTING_BASIS = "def2-universal-jkfit"
# The share of the bare nucleus's exact 1s (or 2p) energy that a basis must reach to count as having core functions.
# All-electron sets reach over 0.9, and valence-only ones up to 0.83.
HOLDS_CORE = 0.88
LAST_FITTED_WHOLE = 36  # krypton; beyond it, FITTING_BASIS covers only the electrons that a core potential leaves
LAST_LIGHT_ELEMENT = 54  # past xenon, sets contracted for relativity miss the nonrelativistic 1s, so 2p is tried


def load_basis(
    name: str, element: str, folder: Path, potential: CorePotential | None = None
) -> tuple[tuple[Shell, ...], CorePotential | None, bool | None]:
    """An element's basis, from the file `name` in `folder` or else from a library.

    Returns the shells by ascending angular momentum; the core potential, which is `potential` or else the one that
    comes with the basis; and whether a file calls the shells Cartesian, which is None if it does not say.
    """
    rows, included_potential, cartesian = _looked_up(name, element, folder, "basis")
    shells = _shells(rows)
    if not shells:
        raise InputError(f"the basis {quoted(name)} has no functions for {element}")
    if max(shell.momentum for shell in shells) >= len(SHELL_LETTERS):
        raise InputError(f"the basis {quoted(name)} has functions beyond i for {element}")
    potential = potential or included_potential
    charge = NUCLEAR_CHARGES[element]
    if potential is None and not holds_core(shells, charge):
        if not is_file(folder / name):  # PySCF's library may have the shells without their potential
            potential = from_exchange(calendar_parent(name) or name, element).potential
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
    """An element's core potential from the file `name` in `folder` or else from a library, if that has one for it."""
    return _looked_up(name, element, folder, "core potential").potential


def fitting_shells(element: str, potential: CorePotential | None) -> tuple[Shell, ...]:
    """An element's auxiliary shells for density fitting, from Weigend's universal set; none if that does not suit."""
    if not potential and NUCLEAR_CHARGES[element] > LAST_FITTED_WHOLE:
        return ()
    return _shells(from_pyscf(FITTING_BASIS, element).rows)


def cardinal_number(name: str, element: str, shells: Sequence[Shell]) -> int:
    """The cardinal number X of a name like cc-pVXZ or def2-XZVP, or else what the highest angular momentum suggests."""
    if match := re.search(r"(?:pw?c?v\(?|def2)([dtq5-9])(?:\+d\))?z", key_of(name)):
        return "dtq56789".index(match[1]) + 2
    charge = NUCLEAR_CHARGES[element]
    in_d_block = 21 <= charge <= 30 or 39 <= charge <= 48 or 57 <= charge <= 80
    highest = max(shell.momentum for shell in shells)
    if charge <= 2:  # a double-zeta set ends at p for H and He, at f in the d block, and at d elsewhere
        return highest + 1
    return highest - 1 if in_d_block else highest


def holds_core(shells: Sequence[Shell], charge: int) -> bool:
    """Whether the shells can describe the core electrons of a nucleus with this `charge` Z, and so need no potential.

    They can if they come near the lowest level of one angular momentum l around the bare nucleus, which has the energy
    -Z^2 / (2 (l + 1)^2). Over normalized primitives with exponents a and b, and p = a + b,
    S = (2 sqrt(a b) / p)^(l + 3/2) and H = S ((2 l + 3) a b / p - Z sqrt(p) l! / Gamma(l + 3/2)).
    """
    if charge <= 2:
        return True
    momentum = int(charge > LAST_LIGHT_ELEMENT)
    tested = [shell for shell in shells if shell.momentum == momentum]
    if not tested:
        return False
    exponents = np.concatenate([shell.exponents for shell in tested])
    sums, products = np.add.outer(exponents, exponents), np.outer(exponents, exponents)
    overlap = (2 * np.sqrt(products) / sums) ** (momentum + 1.5)
    energy = overlap * ((2 * momentum + 3) * products / sums - charge * np.sqrt(sums) / math.gamma(momentum + 1.5))
    functions = scipy.linalg.block_diag(*(shell.coefficients for shell in tested)).T
    functions /= np.sqrt(np.diag(functions.T @ overlap @ functions))
    functions = functions @ independent_combinations(functions.T @ overlap @ functions, DEPENDENT)
    lowest = np.linalg.eigvalsh(functions.T @ energy @ functions)[0]
    return bool(lowest < -HOLDS_CORE * charge**2 / 2 / (momentum + 1) ** 2)


def _shells(rows: NumberRows) -> tuple[Shell, ...]:
    """One shell for each column of coefficients, without the primitives that it does not use, by angular momentum."""
    shells = []
    for momentum, *primitives in rows:
        for column in range(1, len(primitives[0])):
            used = [(row[0], row[column]) for row in primitives if row[column]]
            if used:
                exponents, coefficients = zip(*used)
                shells.append(Shell(momentum, exponents, coefficients))
    return tuple(sorted(shells, key=lambda shell: shell.momentum))


def _looked_up(name: str, element: str, folder: Path, what: str) -> ParsedBasis:
    """An element's data from a file of that name, or else from the first library that has `what` is wanted.

    `what` is "basis" or "core potential".
    """
    path = folder / name
    if is_file(path):
        return parse_basis(read_text(path, LARGEST_BASIS_FILE), path.name, element)
    if parent := calendar_parent(name):
        augmented = _looked_up(parent, element, folder, what)
        return augmented._replace(rows=calendar_rows(name, element, augmented.rows))
    check_known(name, what)
    in_pyscf = from_pyscf(name, element)
    wanted = in_pyscf.rows if what == "basis" else in_pyscf.potential
    return in_pyscf if wanted else from_exchange(name, element)
