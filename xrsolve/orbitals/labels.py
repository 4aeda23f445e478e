"""Checks that a deck's AO labels, such as `C 2pz`, name orbitals that the molecule really has."""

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

# Labels get a warning if other axes lower their mixing (see `_fit_better_if_turned`) by more than this for each target
# that has a direction, such as 2pz. π labels that are tilted by 10° have about this much, so a smaller value would warn
# of slightly bent molecules.
ASKEW = 0.015
MISSING = 0.5  # the weight of a named atomic orbital within the basis, below which the basis does not have it


def label_warnings(field: Any, labels: Sequence[str], minimal: Any, targets: Array) -> list[str]:
    """Warnings that `labels` name a shell that the basis lacks, have the wrong axes, or miss unpaired electrons.

    Their atomic orbitals are targets[function of the `minimal` basis, target], with one function for each target.
    """
    if not labels:
        return []
    parsed = [parse_label(text) for text in labels]
    overlaps = field.mo_coeff.T @ gto.intor_cross("int1e_ovlp", field.mol, minimal)
    functions = minimal.ao_labels(fmt=False)
    shells = [(element, shell) for (_, element, shell, _), row in zip(functions, targets) if row.any()]  # by target
    warnings = []

    in_basis = np.sum((overlaps @ targets) ** 2, axis=0)
    missing = dict.fromkeys(" ".join(shell) for shell, weight in zip(shells, in_basis) if weight < MISSING)
    if missing:
        warnings.append(
            f"the labels do not match orbitals of the molecule: the basis has no {', '.join(missing)}, perhaps because "
            "a core potential stands for that shell"
        )

    directed_shells = {(label.element, label.shell) for label in parsed if label.component}
    directed = sum(shell in directed_shells for shell in shells)
    if directed and _fit_better_if_turned(overlaps, field.mo_occ, minimal, targets, ASKEW * directed):
        warnings.append(
            "the labels do not match orbitals of the molecule, and would with other axes; they follow the deck's axes, "
            "also after `rotate`. Use `pi` or whole shells such as `N 2p`, or lay the molecule along the axes"
        )

    names_metal = any(NUCLEAR_CHARGES[label.element] in METALS and label.shell[1] in "df" for label in parsed)
    on_ligands = unpaired_on_ligands(field) if names_metal else 0
    if on_ligands:
        warnings.append(
            f"the SCF has {on_ligands} of its {field.mol.spin} unpaired electrons on the ligands, so the active space "
            "has more than the metal's shell, and the metal perhaps another number of electrons than you expect; "
            "unless a ligand is a radical, check `charge` and `multiplicity`"
        )
    return warnings


def _fit_better_if_turned(overlaps: Array, occupations: Array, minimal: Any, targets: Array, margin: float) -> bool:
    """Whether some rotation of the labels' axes lowers their mixing by more than the `margin`.

    `overlaps` is [SCF orbital, minimal function]. Targets t that match orbitals can be combined into ones that are
    either filled or empty, as a π system or a lone pair can, while a piece of a σ bond is partly both. The measure is

        mixing = Σ_ia (Σ_t <i|t> <t|a>)²        over the doubly occupied orbitals i and the empty ones a.

    It must fall both for the targets as they are and for those of a minimal basis that was orthogonalized first: the
    former overrates the mixing of a metal's σ orbital, and the latter that of a lone pair.
    """
    metric = minimal.intor("int1e_ovlp")
    orthogonalizer = symmetric_power(metric, -0.5)

    def mixings(rotation_vector: Array) -> Array:
        turned = minimal.ao_rotation_matrix(Rotation.from_rotvec(rotation_vector).as_matrix()) @ targets
        as_they_are = turned @ symmetric_power(turned.T @ metric @ turned, -0.5)
        parts = overlaps @ np.array([as_they_are, orthogonalizer @ turned])  # [form, SCF orbital, target]
        filled = parts[:, occupations == 2]
        empty = parts[:, occupations == 0]
        return np.sum((filled.mT @ filled) * (empty.mT @ empty), axis=(1, 2))

    unturned = mixings(np.zeros(3))
    if unturned.min() < margin:
        return False

    def change(rotation_vector: Array) -> float:
        return float(np.max(mixings(rotation_vector) - unturned))

    # The deck's axes may be a stationary point, so the search also starts from the best of 60 evenly spread rotations.
    best_of_grid = min(Rotation.create_group("I").as_rotvec(), key=change)
    for start in (np.zeros(3), best_of_grid):
        simplex = start + 0.3 * np.eye(4, 3)  # radians
        options = {"initial_simplex": simplex, "xatol": 0.03, "fatol": margin / 20}
        if minimize(change, start, method="Nelder-Mead", options=options).fun < -margin:
            return True
    return False
