"""A `Molecule` in the form of PySCF, whose class for it is `Mole`.

xrsolve's basis functions all have unit norm, and PySCF's Cartesian ones do not. So orbital coefficients are divided by
`norms_of` on their way to PySCF, and multiplied by them on their way back.
"""

from collections.abc import Sequence
from contextlib import suppress
from itertools import combinations, groupby
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.lib.exceptions import PointGroupSymmetryError

from xrsolve.integrals.basis_file import HIGHEST_POWER
from xrsolve.integrals.molecule import CorePotential, Molecule, Shell
from xrsolve.numerics.arrays import Array

ASYMMETRY = 1e-6  # the largest integral allowed between two irreducible representations; the energy errs by its square
_ABELIAN = {"SO3": "D2h", "Dooh": "D2h", "Coov": "C2v"}


def mole_of(molecule: Molecule, charge: int, spin: int, classes: Sequence[int] | None = None) -> Any:
    """PySCF's form of the molecule; `spin` is the excess of alpha electrons.

    `classes`, one number for each atom, switches PySCF's symmetry on. It gets an Abelian point group whose operations
    exchange only atoms of one element and one number.
    """
    atoms = zip(molecule.symbols, molecule.nuclear_charges, classes or [0] * len(molecule.symbols))
    labels = [f"{'' if nuclear_charge else 'ghost-'}{symbol}{number + 1}" for symbol, nuclear_charge, number in atoms]
    symbols = dict(zip(labels, molecule.symbols))
    mole = gto.Mole(atom=list(zip(labels, molecule.coordinates.tolist())), unit="bohr", cart=molecule.cartesian)
    mole.basis = {label: _pyscf_shells(molecule.shells[symbol]) for label, symbol in symbols.items()}
    mole.ecp = {
        label: _pyscf_potential(molecule.potentials[symbol])
        for label, symbol in symbols.items()
        if symbol in molecule.potentials and not label.startswith("ghost")
    }
    mole.charge = charge
    mole.spin = spin
    mole.verbose = 0
    mole.build(dump_input=False, parse_arg=False)
    return _with_symmetry(mole) if classes else mole


def bare_mole(molecule: Molecule) -> Any:
    """PySCF's form of the molecule without any electrons, which is all that integrals need."""
    return mole_of(molecule, sum(molecule.nuclear_charges), 0)


def norms_of(mole: Any) -> Array:
    """The norm of each of PySCF's basis functions. Only Cartesian ones differ from 1."""
    return np.sqrt(np.diag(mole.intor("int1e_ovlp")))


def fitting_basis(molecule: Molecule, mole: Any) -> dict[str, list]:
    """The molecule's auxiliary basis in PySCF's form, by the labels that the atoms have in `mole`."""
    return {mole.atom_symbol(k): _pyscf_shells(molecule.fitting[symbol]) for k, symbol in enumerate(molecule.symbols)}


def _with_symmetry(mole: Any) -> Any:
    """A copy of the molecule with its Abelian point group, if the integrals have that symmetry, or else the molecule.

    PySCF also accepts a geometry that is only nearly symmetric, and would then constrain its orbitals.
    """
    with suppress(PointGroupSymmetryError):
        symmetric = mole.copy().build(dump_input=False, parse_arg=False, symmetry=True)
        if subgroup := _ABELIAN.get(symmetric.groupname):
            symmetric.build(dump_input=False, parse_arg=False, symmetry_subgroup=subgroup)
        probe = mole.intor("int1e_ovlp") + mole.intor("int1e_nuc") / mole.atom_charges().sum()
        if all(np.abs(a.T @ probe @ b).max() < ASYMMETRY for a, b in combinations(symmetric.symm_orb, 2)):
            return symmetric
    return mole


def _pyscf_shells(shells: Sequence[Shell]) -> list:
    """The shells as [[momentum, [exponent, coefficient, ...], ...], ...].

    Consecutive shells with the same primitives become one general contraction, whose integrals PySCF computes once.
    """
    runs = groupby(shells, key=lambda shell: (shell.momentum, shell.exponents))
    return [[momentum, *zip(exponents, *(shell.coefficients for shell in run))] for (momentum, exponents), run in runs]


def _pyscf_potential(potential: CorePotential) -> list:
    """The potential as [electrons, [[momentum, the rows [exponent, coefficient] of each power], ...]]."""
    channels: dict[int, list[list]] = {}
    for momentum, power, *row in sorted(potential.terms):
        channels.setdefault(momentum, [[] for _ in range(HIGHEST_POWER + 1)])[power].append(row)
    return [potential.electrons, [list(channel) for channel in channels.items()]]
