"""A guess for the SCF of a complex, as ligand-field theory has it: closed-shell ligands, and open shells on the metals.

PySCF's guesses fill the orbitals of neutral atoms by their energy, which often reduces the metal and leaves holes in
the ligands. Here the metals' d or f orbitals are set apart. The other orbitals are filled with pairs, and the d
orbitals take the electrons that are left. Of the fillings that the metals have room for, that below the widest gap is
chosen, which decides their oxidation state.

A `field` is one of PySCF's RHF or ROHF objects.
"""

from collections import Counter
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import gto
from pyscf.data import elements
from pyscf.scf import atom_hf

from xrsolve.integrals.metals import METALS, metal_atoms
from xrsolve.integrals.molecule import DEPENDENT
from xrsolve.numerics.arrays import Array, independent_combinations

F_BLOCK = frozenset([*range(58, 71), *range(90, 103)])  # the atomic numbers of the metals whose open shell is f
# How far the ligands' lone pairs are taken to lie below the d shell, in hartree. The d orbitals that they repel most
# then come last, as in the angular overlap model; the neutral atoms' own levels may have the opposite order.
DONOR_DEPTH = 0.1
REPULSION = 0.5  # hartree; by about this much each electron in a metal's shell raises the energy of the next


def ligand_field_guess(field: Any) -> Array | None:
    """The doubly and then the singly occupied orbitals, as [basis function, orbital].

    The result is None if the metals cannot hold all unpaired electrons.
    """
    atomic, electrons = _free_atoms(field.mol)
    overlap = field.get_ovlp()
    coulomb, exchange = field.get_jk(field.mol, (atomic * electrons) @ atomic.T)
    fock = field.get_hcore() + coulomb - exchange / 2
    by_metal = _valence_shells(field.mol, atomic, fock)
    shells = atomic[:, [column for columns in by_metal for column in columns]]
    alpha, beta = field.mol.nelec
    if not max(alpha - beta, 1) <= shells.shape[1]:
        return None

    basis = independent_combinations(overlap, DEPENDENT)
    others = basis @ scipy.linalg.null_space(shells.T @ overlap @ basis)
    energies, vectors = np.linalg.eigh(others.T @ fock @ others)
    gaps = np.diff(energies, prepend=energies[:1], append=energies[-1:])  # above each number of pairs
    possible = range(max(alpha - shells.shape[1], 0), min(beta, len(energies)) + 1)
    pairs = max(possible, key=gaps.__getitem__)
    closed = others @ vectors[:, :pairs]

    levels, orbitals = [], []
    for shell in (atomic[:, columns] for columns in by_metal):
        own, bonding = shell.T @ fock @ shell, closed.T @ fock @ shell
        values, vectors = np.linalg.eigh(own + bonding.T @ bonding / DONOR_DEPTH)
        levels.append(values - values.mean() + np.diag(own).mean())
        orbitals.append(shell @ vectors)
    divalent = [electrons[columns].sum() for columns in by_metal]
    filling = _filling(levels, divalent, alpha + beta - 2 * pairs, beta - pairs)
    fullest_first = np.lexsort((np.concatenate(levels), -filling))
    return np.hstack([closed, np.hstack(orbitals)[:, fullest_first[: alpha - pairs]]])


def _filling(levels: list[Array], divalent: list[float], electrons: int, pairs: int) -> Array:
    """The occupation of each of the metals' ascending `levels`, which hold `electrons` in all, with `pairs` pairs.

    divalent[metal] is the number of d or f electrons of the ion M(2+), for which the levels hold. Every further one
    raises them by REPULSION. The pairs go to the shells that are more than half full, and then to where they gain most.
    """
    costs = [
        (shell.mean() + REPULSION * (count - divalent[metal]), metal)
        for metal, shell in enumerate(levels)
        for count in range(2 * len(shell))
    ]
    counts = Counter(metal for _, metal in sorted(costs)[:electrons])
    # The change of energy as an electron drops from level `high` to pair up in `low`. Past half filling it has to.
    pairings = [
        (shell[low] - shell[high] if high < len(shell) else -np.inf, metal)
        for metal, shell in enumerate(levels)
        for low, high in zip(range(counts[metal] // 2), reversed(range(counts[metal])))
    ]
    paired = Counter(metal for _, metal in sorted(pairings)[:pairs])
    places = [(metal, place) for metal, shell in enumerate(levels) for place in range(len(shell))]
    return np.array([(place < paired[metal]) + (place < counts[metal] - paired[metal]) for metal, place in places])


def _free_atoms(mole: Any) -> tuple[Array, Array]:
    """The occupied orbitals[basis function, orbital] of the spherical, neutral atoms, and the electrons in each.

    Every metal gets two outer s electrons, since its d orbitals then have the size that they have in its ions.
    """
    configurations = [list(by_momentum) for by_momentum in elements.CONFIGURATION]  # electrons in s, p, d and f shells
    for number in METALS:
        missing = 2 * (4 + np.searchsorted([36, 54, 86], number)) - configurations[number][0]
        configurations[number][0] += missing
        configurations[number][2] -= missing
    solved = atom_hf.get_atm_nrhf(mole, configurations)
    _, _, blocks, electrons = zip(*(solved[mole.atom_symbol(atom)] for atom in range(mole.natm)))
    orbitals, occupations = scipy.linalg.block_diag(*blocks), np.concatenate(electrons)
    if mole.cart:
        orbitals = mole.cart2sph_coeff() @ orbitals
    return orbitals[:, occupations > 0], occupations[occupations > 0]


def _valence_shells(mole: Any, atomic: Array, fock: Array) -> list[Array]:
    """For each metal, the columns of the free atoms' orbitals `atomic` that are its highest d or f shell."""
    labels = [(atom, shell[-1]) for atom, _, shell, _ in mole.ao_labels(fmt=False)]
    kinds = [labels[function] for function in np.abs(atomic).argmax(axis=0)]
    ascending = np.argsort(np.sum(atomic * (fock @ atomic), axis=0))
    shells = []
    for atom in metal_atoms(mole):
        letter, size = ("f", 7) if gto.charge(mole.atom_pure_symbol(atom)) in F_BLOCK else ("d", 5)
        if columns := [orbital for orbital in ascending if kinds[orbital] == (atom, letter)]:
            shells.append(np.array(columns[-size:]))
    return shells
