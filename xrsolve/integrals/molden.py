"""Molden files, written by PySCF."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pyscf.tools import molden

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.numerics.arrays import Array


def write_molden(
    path: Path,
    mole: Any,
    coefficients: Array,
    names: list[str],
    energies: Sequence[float],
    occupations: Sequence[float],
) -> None:
    """Write the orbitals coefficients[basis function, orbital] of PySCF's molecule, with `names` as their symmetries.

    Under [Atoms], PySCF writes the charge that a core potential leaves, which viewers take for another element. So
    that becomes the atomic number, and [core] says how many electrons each potential stands for.
    """
    molden.from_mo(mole, path, coefficients, symm=names, ene=energies, occ=occupations, ignore_h=False)
    atoms, rest = path.read_text().split("[GTO]", 1)
    atoms = re.sub(
        r"(?m)^([A-Z][a-z]?)( +\d+ +)\d+", lambda line: f"{line[1]}{line[2]}{NUCLEAR_CHARGES[line[1]]}", atoms
    )
    core_electrons = (mole.atom_nelec_core(k) for k in range(mole.natm))
    cores = "".join(f"{atom} : {count}\n" for atom, count in enumerate(core_electrons, 1) if count)
    if cores and "[core]" not in rest:
        rest = rest.replace("[MO]", f"[core]\n{cores}\n[MO]", 1)
    path.write_text(f"{atoms}[GTO]{rest}")
