"""The atomic orbitals that an active space is meant to span, from the geometry alone."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pyscf import gto
from pyscf.data.radii import COVALENT

from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.orbital_names import parse_label
from xrsolve.deck.schema import ActiveSpaceKeys
from xrsolve.errors import InputError
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array, symmetric_power

BONDED = 1.3  # times the sum of the covalent radii
OFF_THE_LINE = 0.3  # bohr; atoms that stray further from a line span a plane
STRAIGHT = 145.0  # degrees; two bonds at a wider angle leave two p orbitals free, as in an alkyne or an allene
PI_ELEMENTS = frozenset("B C N O F Si P S Cl Ge As Se Br Sb Te I".split())  # noqa: SIM905


def expected_orbitals(molecule: Molecule, space: ActiveSpaceKeys, unpaired: int) -> int:
    """How many orbitals will be active, unless the SCF leaves an unpaired electron elsewhere."""
    if (highest := max([space.orbitals or 0, *space.numbers])) > molecule.functions:
        raise InputError(f"{highest} is more than the {molecule.functions} orbitals that the basis gives this fragment")
    if space.select == "open":
        return unpaired
    if space.select == "natural" or space.numbers:
        return space.orbitals or len(space.numbers)
    targets = target_orbitals(molecule, space)[1]
    return space.orbitals or targets.shape[1]


def target_orbitals(molecule: Molecule, space: ActiveSpaceKeys) -> tuple[Any, Array]:
    """PySCF's molecule in a minimal basis, and the targets as [its function, target]."""
    if (minimal := _in_minimal_basis(molecule)) is None:
        raise InputError("PySCF has no minimal basis for one of these elements; select by natural or by number")
    functions = minimal.ao_labels(fmt=False)
    return minimal, _labelled(functions, space.labels) if space.labels else _pi_orbitals(molecule, functions)


def overlaps_with(mole: Any, minimal: Any, targets: Array) -> Array:
    """The overlaps [function of `mole`, target] with targets over a `minimal` basis, which are orthonormalized."""
    orthonormal = targets @ symmetric_power(targets.T @ minimal.intor("int1e_ovlp") @ targets, -0.5)
    return gto.intor_cross("int1e_ovlp", mole, minimal) @ orthonormal


def valence_overlaps(molecule: Molecule, mole: Any) -> Array | None:
    """The same overlaps with the whole minimal basis, or None if PySCF has none for one of the elements."""
    minimal = _in_minimal_basis(molecule)
    return None if minimal is None else overlaps_with(mole, minimal, np.eye(minimal.nao))


def _in_minimal_basis(molecule: Molecule) -> Any | None:
    # Past krypton that basis is made for these potentials, without which its shells would be misnumbered.
    potentials = {symbol: "cc-pvdz-pp" for symbol in molecule.symbols if NUCLEAR_CHARGES[symbol] > 36}
    atoms = list(zip(molecule.symbols, molecule.coordinates.tolist()))
    try:
        return gto.M(atom=atoms, unit="bohr", basis="minao", ecp=potentials, spin=None, verbose=0)
    except (RuntimeError, KeyError):
        return None


def _labelled(functions: list[tuple], labels: Sequence[str]) -> Array:
    chosen = set()
    for text in labels:
        label = parse_label(text)
        matches = {
            k
            for k, (atom, element, shell, component) in enumerate(functions)
            if (element, shell) == (label.element, label.shell)
            and label.atom in (None, atom)
            and label.component.replace("^", "") in ("", component.replace("^", ""))
        }
        if not matches:
            known = ", ".join(dict.fromkeys(f"{element} {shell}" for _, element, shell, _ in functions))
            raise InputError(f"no atomic orbital matches '{text}'; the fragment's occupied shells are {known}")
        chosen |= matches
    return np.eye(len(functions))[:, sorted(chosen)]


def _pi_orbitals(molecule: Molecule, functions: list[tuple]) -> Array:
    """The valence p orbitals normal to the local plane, on each unsaturated atom that is bonded to another."""
    symbols, positions = molecule.symbols, molecule.coordinates
    radii = np.array([COVALENT[NUCLEAR_CHARGES[own]] if own in {"H", *PI_ELEMENTS} else -np.inf for own in symbols])
    bonded = np.linalg.norm(positions[:, None] - positions, axis=2) < BONDED * (radii[:, None] + radii)
    np.fill_diagonal(bonded, False)
    unsaturated = np.array([own in PI_ELEMENTS for own in symbols]) & (bonded.sum(axis=1) <= 3)
    targets = []
    for atom in np.flatnonzero(unsaturated & (bonded & unsaturated).any(axis=1)).tolist():
        valence = [k for k, own in enumerate(functions) if own[0] == atom and own[2].endswith("p")][-3:]
        for normal in _normals(atom, positions, bonded & unsaturated[:, None]):
            targets.append(np.zeros(len(functions)))
            targets[-1][valence] = normal
    if not targets:
        raise InputError("there is no π system: no two bonded heavy atoms have three neighbours or fewer")
    return np.array(targets).T


def _normals(atom: int, positions: Array, leads_to: Array) -> Array:
    """As rows: both normals of a straight chain, or else that of the smallest neighbourhood that spans a plane.

    An atom at the end of a chain has the normals of its neighbour.
    """
    neighbours = np.flatnonzero(leads_to[atom])
    middle = neighbours[0] if len(neighbours) == 1 else atom
    bonds = positions[leads_to[middle]] - positions[middle]
    bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
    if len(bonds) == 2 and bonds[0] @ bonds[1] < np.cos(np.radians(STRAIGHT)):
        line = bonds[0] - bonds[1] if middle == atom else positions[atom] - positions[middle]
        return np.linalg.svd(line[None])[2][1:]
    near = np.arange(len(positions)) == atom
    while (grown := near | leads_to[near].any(axis=0)).sum() > near.sum():
        near = grown
        _, extents, axes = np.linalg.svd(positions[near] - positions[near].mean(axis=0))
        if extents[1] > OFF_THE_LINE:
            return axes[2:]
    return axes[1:]
