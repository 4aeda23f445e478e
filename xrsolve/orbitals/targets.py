"""The targets: the atomic orbitals that an active space is meant to span, from the geometry alone.

They are combinations of the functions of PySCF's minimal basis, `minao`. Labels such as `C 2pz` name those functions
themselves, and `pi` takes the p orbital normal to each unsaturated atom's local plane.
"""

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

BONDED = 1.3  # times the sum of the covalent radii; this takes in a stretched bond, but not second neighbours
OFF_THE_LINE = 0.3  # bohr; atoms that stray further from a line span a plane, and for less its normal would be noise
STRAIGHT = 145.0  # degrees; two bonds at a wider angle leave two p orbitals free, as in an alkyne or an allene
PI_ELEMENTS = frozenset("B C N O F Si P S Cl Ge As Se Br Sb Te I".split())  # noqa: SIM905

FunctionLabel = tuple[int, str, str, str]  # PySCF's atom from 0, element, shell and component, as (3, "C", "2p", "z")


def expected_orbitals(molecule: Molecule, space: ActiveSpaceKeys, unpaired: int) -> int:
    """The number of active orbitals, predicted without an SCF.

    There will be more if the SCF puts one of its `unpaired` electrons outside the targets.
    """
    highest = max([space.orbitals or 0, *space.numbers])
    if highest > molecule.functions:
        raise InputError(f"{highest} is more than the {molecule.functions} orbitals that the basis gives this fragment")
    if space.select == "open":
        return unpaired
    if space.select == "natural" or space.numbers:
        return space.orbitals or len(space.numbers)
    targets = target_orbitals(molecule, space)[1]  # even if the deck gives their number, since this checks the labels
    return space.orbitals or targets.shape[1]


def target_orbitals(molecule: Molecule, space: ActiveSpaceKeys) -> tuple[Any, Array]:
    """PySCF's molecule in the minimal basis, and the targets of `pi` or of labels as [minimal function, target]."""
    minimal = _in_minimal_basis(molecule)
    if minimal is None:
        raise InputError("PySCF has no minimal basis for one of these elements; select by natural or by number")
    functions = minimal.ao_labels(fmt=False)
    targets = _labelled_orbitals(functions, space.labels) if space.labels else _pi_orbitals(molecule, functions)
    return minimal, targets


def overlaps_with(mole: Any, minimal: Any, targets: Array) -> Array:
    """The overlaps [function of `mole`, target] with the targets over a `minimal` basis, once those are orthonormal."""
    orthonormal = targets @ symmetric_power(targets.T @ minimal.intor("int1e_ovlp") @ targets, -0.5)
    return gto.intor_cross("int1e_ovlp", mole, minimal) @ orthonormal


def valence_overlaps(molecule: Molecule, mole: Any) -> Array | None:
    """The overlaps of `mole`'s functions with the orthonormalized minimal basis; None if an element has none."""
    minimal = _in_minimal_basis(molecule)
    return None if minimal is None else overlaps_with(mole, minimal, np.eye(minimal.nao))


def _in_minimal_basis(molecule: Molecule) -> Any | None:
    """PySCF's molecule in the basis `minao`, or None if that lacks one of the elements."""
    # Past krypton that basis is made for these potentials, without which its shells would be misnumbered.
    potentials = {symbol: "cc-pvdz-pp" for symbol in molecule.symbols if NUCLEAR_CHARGES[symbol] > 36}
    atoms = list(zip(molecule.symbols, molecule.coordinates.tolist()))
    try:
        return gto.M(atom=atoms, unit="bohr", basis="minao", ecp=potentials, spin=None, verbose=0)
    except (RuntimeError, KeyError):
        return None


def _labelled_orbitals(functions: list[FunctionLabel], labels: Sequence[str]) -> Array:
    """The minimal functions that match any of the `labels`, as unit columns [minimal function, target]."""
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
            shells = ", ".join(dict.fromkeys(f"{element} {shell}" for _, element, shell, _ in functions))
            raise InputError(f"no atomic orbital matches '{text}'; the fragment's occupied shells are {shells}")
        chosen |= matches
    return np.eye(len(functions))[:, sorted(chosen)]


def _pi_orbitals(molecule: Molecule, functions: list[FunctionLabel]) -> Array:
    """The valence p orbitals normal to the local plane, on each unsaturated atom that is bonded to another.

    An unsaturated atom is one of PI_ELEMENTS with at most three neighbours.
    """
    bonded = _bonds(molecule)
    unsaturated = np.array([symbol in PI_ELEMENTS for symbol in molecule.symbols]) & (bonded.sum(axis=1) <= 3)
    conjugated = unsaturated & (bonded & unsaturated).any(axis=1)
    leads_to = bonded & unsaturated[:, None]
    targets = []
    for atom in np.flatnonzero(conjugated).tolist():
        p_functions = [k for k, (centre, _, shell, _) in enumerate(functions) if centre == atom and shell.endswith("p")]
        for normal in _normals(atom, molecule.coordinates, leads_to):
            target = np.zeros(len(functions))
            target[p_functions[-3:]] = normal  # x, y and z of the outermost shell
            targets.append(target)
    if not targets:
        raise InputError("there is no π system: no two bonded heavy atoms have three neighbours or fewer")
    return np.array(targets).T


def _bonds(molecule: Molecule) -> Array:
    """The mask bonded[atom, atom] among hydrogen and PI_ELEMENTS. A metal does not saturate its ligand."""
    covalent = {"H", *PI_ELEMENTS}
    radii = np.array(
        [COVALENT[NUCLEAR_CHARGES[symbol]] if symbol in covalent else -np.inf for symbol in molecule.symbols]
    )
    distances = np.linalg.norm(molecule.coordinates[:, None] - molecule.coordinates, axis=2)
    bonded = distances < BONDED * (radii[:, None] + radii)
    np.fill_diagonal(bonded, False)
    return bonded


def _normals(atom: int, positions: Array, leads_to: Array) -> Array:
    """The directions of an atom's π orbitals, as rows: two on a straight chain, and otherwise one.

    That one is normal to the smallest neighbourhood that spans a plane. leads_to[i, j] says whether atom i is
    unsaturated and bonded to j. An atom at the end of a chain is straight if its neighbour is.
    """
    neighbours = np.flatnonzero(leads_to[atom])
    middle = neighbours[0] if len(neighbours) == 1 else atom
    bonds = positions[leads_to[middle]] - positions[middle]
    bonds /= np.linalg.norm(bonds, axis=1, keepdims=True)
    if len(bonds) == 2 and bonds[0] @ bonds[1] < np.cos(np.radians(STRAIGHT)):
        line = bonds[0] - bonds[1] if middle == atom else positions[atom] - positions[middle]
        return np.linalg.svd(line[None])[2][1:]
    near = np.arange(len(positions)) == atom
    while True:
        grown = near | leads_to[near].any(axis=0)
        _, extents, axes = np.linalg.svd(positions[grown] - positions[grown].mean(axis=0))
        if extents[1] > OFF_THE_LINE:
            return axes[2:]
        if grown.sum() == near.sum():  # all atoms that can be reached lie on a line
            return axes[1:]
        near = grown
