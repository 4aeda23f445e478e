"""The targets: the atomic orbitals that an active space is meant to span, from the geometry alone.

They are combinations of the functions of PySCF's minimal basis, `minao`. Labels such as `C 2pz` name those functions
themselves. `pi` takes the p orbital normal to each unsaturated atom's local plane, and `lone pairs` the hybrids that an
atom's bonds and π orbitals leave over.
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
from xrsolve.integrals.pyscf_molecule import bare_mole, norms_of
from xrsolve.numerics.arrays import Array, symmetric_power

BONDED = 1.3  # times the sum of the covalent radii; this takes in a stretched bond, but not second neighbours
OFF_THE_LINE = 0.3  # bohr; atoms that stray further from a line span a plane, and for less its normal would be noise
STRAIGHT = 145.0  # degrees; two bonds at a wider angle leave two p orbitals free, as in an alkyne or an allene
PI_ELEMENTS = frozenset("B C N O F Si P S Cl Ge As Se Br Sb Te I".split())  # noqa: SIM905
FOR_STATES = 4, 8  # the range of the number of orbitals that `select: states` is expected to come to
LONE_PAIR_ELEMENTS = PI_ELEMENTS - {"B", "C", "Si", "Ge"}

FunctionLabel = tuple[int, str, str, str]  # PySCF's atom from 0, element, shell and component, as (3, "C", "2p", "z")


def expected_orbitals(molecule: Molecule, space: ActiveSpaceKeys, unpaired: int) -> int:
    """The number of active orbitals, predicted without an SCF.

    There will be more if the SCF puts one of its `unpaired` electrons outside the targets.
    """
    highest = max([space.orbitals or 0, *space.numbers])
    if highest > molecule.functions:
        raise InputError(f"{highest} is more than the {molecule.functions} orbitals that the basis gives this fragment")
    if space.select in ("open", "empty"):
        return unpaired
    if space.select == "natural" or space.numbers:
        return space.orbitals or len(space.numbers)
    if space.select == "states":
        families = pi_and_lone_pairs(molecule)
        count = sum(targets.shape[1] for targets in families[1:]) if families else 0
        return min(max(count, FOR_STATES[0]), space.orbitals or FOR_STATES[1], molecule.functions)
    targets = target_orbitals(molecule, space)[1]  # even if the deck gives their number, since this checks the labels
    return space.orbitals or targets.shape[1]


def target_orbitals(molecule: Molecule, space: ActiveSpaceKeys) -> tuple[Any, Array]:
    """PySCF's molecule in the minimal basis, and the targets that `select` names as [minimal function, target]."""
    minimal = _in_minimal_basis(molecule)
    if minimal is None:
        raise InputError("PySCF has no minimal basis for one of these elements; select by natural or by number")
    functions = minimal.ao_labels(fmt=False)
    if space.labels:
        return minimal, _labelled_orbitals(functions, space.labels)
    pi, lone_pairs = _pi_orbitals(molecule, functions), _lone_pairs(molecule, functions)
    if "pi" in space.families and not pi.size:
        raise InputError("there is no π system: no two bonded heavy atoms have three neighbours or fewer")
    if "lone pairs" in space.families and not lone_pairs.size:
        raise InputError("no atom has a lone pair outside the π system")
    return minimal, np.hstack([{"pi": pi, "lone pairs": lone_pairs}[family] for family in space.families])


def pi_and_lone_pairs(molecule: Molecule) -> tuple[Any, Array, Array] | None:
    """PySCF's molecule in the minimal basis, its π targets and its lone pairs; None if an element has no such basis."""
    minimal = _in_minimal_basis(molecule)
    if minimal is None:
        return None
    functions = minimal.ao_labels(fmt=False)
    return minimal, _pi_orbitals(molecule, functions), _lone_pairs(molecule, functions)


def overlaps_with(mole: Any, minimal: Any, targets: Array) -> Array:
    """The overlaps [function of `mole`, target] with the targets over a `minimal` basis, once those are orthonormal."""
    orthonormal = targets @ symmetric_power(targets.T @ minimal.intor("int1e_ovlp") @ targets, -0.5)
    return gto.intor_cross("int1e_ovlp", mole, minimal) @ orthonormal


def valence_overlaps(molecule: Molecule, mole: Any) -> Array | None:
    """The overlaps of `mole`'s functions with the orthonormalized minimal basis; None if an element has none."""
    minimal = _in_minimal_basis(molecule)
    return None if minimal is None else overlaps_with(mole, minimal, np.eye(minimal.nao))


def in_minimal_basis(molecule: Molecule, orbitals: Array) -> tuple[Array, Array, Array]:
    """The orbitals[function, p] over the orthonormalized minimal basis, that basis's own overlap, and its atoms."""
    minimal, mole = _in_minimal_basis(molecule), bare_mole(molecule)
    if minimal is None:
        raise InputError("PySCF's minimal basis lacks one of the molecule's elements")
    projected = overlaps_with(mole, minimal, np.eye(minimal.nao)).T @ (orbitals / norms_of(mole)[:, None])
    return projected, minimal.intor("int1e_ovlp"), np.array([label[0] for label in minimal.ao_labels(fmt=False)])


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
        for normal in _normals(atom, molecule.coordinates, leads_to):
            target = np.zeros(len(functions))
            target[_outermost(functions, atom, "p")] = normal
            targets.append(target)
    return np.reshape(targets, (-1, len(functions))).T


def _lone_pairs(molecule: Molecule, functions: list[FunctionLabel]) -> Array:
    """The lone pairs outside the π system, as [minimal function, target]; there may be none.

    They are the combinations of an atom's valence s and p orbitals that are orthogonal to its π orbitals, and to an sp³
    hybrid along each bond. An atom with one bond and several lone pairs leaves out the one along that bond, which is
    mostly s and lies far below the others. So a carbonyl oxygen has one, as has the nitrogen of pyridine.
    """
    bonded = _bonds(molecule)
    pi = _pi_orbitals(molecule, functions)
    targets = [np.zeros((len(functions), 0))]
    for atom in (atom for atom, symbol in enumerate(molecule.symbols) if symbol in LONE_PAIR_ELEMENTS):
        valence = _outermost(functions, atom, "s") + _outermost(functions, atom, "p")
        bonds = molecule.coordinates[bonded[atom]] - molecule.coordinates[atom]
        taken = [[3**-0.5, *bond / np.linalg.norm(bond)] for bond in bonds]
        taken += [column for column in pi[valence].T if column.any()]
        if len(bonds) == 1 and len(taken) < 3:
            taken.append([1, 0, 0, 0])
        free = np.linalg.svd(np.reshape(taken, (-1, 4)))[2][len(taken) :] if taken else np.eye(4)
        targets.append(np.eye(len(functions))[:, valence] @ free.T)
    return np.hstack(targets)


def _outermost(functions: list[FunctionLabel], atom: int, letter: str) -> list[int]:
    """The numbers of the functions of an atom's outermost s or p shell, the latter in the order x, y, z."""
    numbers = [k for k, (centre, _, shell, _) in enumerate(functions) if centre == atom and shell.endswith(letter)]
    return numbers[-1:] if letter == "s" else numbers[-3:]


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
