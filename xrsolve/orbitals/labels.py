"""Checks that a deck's AO labels name orbitals that the molecule really has."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.orbital_names import parse_label
from xrsolve.integrals.metals import METALS, unpaired_on_ligands
from xrsolve.numerics.arrays import Array, symmetric_power

ASKEW = 0.015  # the mixing for each label that turning may remove; π labels that are tilted by 10° have about this
MISSING = 0.5  # the least share of a named atomic orbital that the basis must hold


def label_warnings(field: Any, labels: Sequence[str], minimal: Any, targets: Array) -> list[str]:
    """What is doubtful about these labels, whose orbitals are targets[function of the `minimal` basis, target]."""
    if not labels:
        return []
    parsed, warnings = [parse_label(text) for text in labels], []
    overlaps = field.mo_coeff.T @ gto.intor_cross("int1e_ovlp", field.mol, minimal)
    named = [function for function, row in zip(minimal.ao_labels(fmt=False), targets) if row.any()]
    held = np.sum((overlaps @ targets) ** 2, axis=0)
    if missing := dict.fromkeys(f"{f[1]} {f[2]}" for f, share in zip(named, held) if share < MISSING):
        warnings.append(
            f"the labels do not match orbitals of the molecule: the basis has no {', '.join(missing)}, perhaps because "
            "a core potential stands for that shell"
        )
    directed = {(label.element, label.shell) for label in parsed if label.component}
    count = sum(function[1:3] in directed for function in named)
    if count and _fit_better_if_turned(overlaps, field.mo_occ, minimal, targets, ASKEW * count):
        warnings.append(
            "the labels do not match orbitals of the molecule, and would with other axes; they follow the deck's axes, "
            "also after `rotate`. Use `pi` or whole shells such as `N 2p`, or lay the molecule along the axes"
        )
    names_metal = any(NUCLEAR_CHARGES[label.element] in METALS and label.shell[1] in "df" for label in parsed)
    if names_metal and (strays := unpaired_on_ligands(field)):
        warnings.append(
            f"the SCF has {strays} of its {field.mol.spin} unpaired electrons on the ligands, so the active space has "
            "more than the metal's shell, and the metal perhaps another number of electrons than you expect; unless a "
            "ligand is a radical, check `charge` and `multiplicity`"
        )
    return warnings


def _fit_better_if_turned(overlaps: Array, occupations: Array, minimal: Any, targets: Array, margin: float) -> bool:
    """Whether some rotation of the labels' axes lowers their mixing by more than the `margin`.

    `overlaps` is [SCF orbital, minimal function]. Targets T that match orbitals can be combined into ones that are
    either filled or empty, as a π system or a lone pair can, while a piece of a σ bond is partly both. Their mixing is
    the sum of the squares of <filled|T><T|empty>. It must fall both for the targets as they are and for those of a
    basis that was orthogonalized first: the one overrates the mixing of a metal's σ orbital, the other a lone pair's.
    """
    metric = minimal.intor("int1e_ovlp")
    orthogonalizer = symmetric_power(metric, -0.5)

    def mixings(turn: Array) -> Array:
        turned = minimal.ao_rotation_matrix(Rotation.from_rotvec(turn).as_matrix()) @ targets
        forms = overlaps @ np.array(
            [turned @ symmetric_power(turned.T @ metric @ turned, -0.5), orthogonalizer @ turned]
        )
        filled, empty = (forms[:, occupations == count] for count in (2, 0))
        return np.sum((filled.mT @ filled) * (empty.mT @ empty), axis=(1, 2))

    def change(turn: Array) -> float:
        return float(np.max(mixings(turn) - given))

    if (given := mixings(np.zeros(3))).min() < margin:
        return False
    for start in (np.zeros(3), min(Rotation.create_group("I").as_rotvec(), key=change)):
        simplex = start + 0.3 * np.eye(4, 3)  # radians
        options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": margin / 20}
        if minimize(change, start, method="Nelder-Mead", options=options).fun < -margin:
            return True
    return False
