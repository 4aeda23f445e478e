"""One molecule's active orbitals, localized and dealt to its fragments by their atoms.

The roots are the molecule's CASCI however that is done. It decides only the solver's speed and the names of states.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations, permutations, product
from typing import Any

import numpy as np
from pyscf import lo

from xrsolve.deck.schema import FragmentKeys
from xrsolve.errors import InputError
from xrsolve.numerics.arrays import Array, symmetric_power

LOCALIZED = 0.7  # the weight on its fragment's atoms below which an orbital gets a warning
ELSEWHERE = 0.3  # and below which it is not that fragment's at all
MULTIPLE_BOND = 1.3  # Wiberg's index; a conjugated single bond has up to 1.15, and an aromatic one 1.44
SPIN_BEARING = 0.25  # of the largest atomic spin population; a bridging ligand's is about a tenth of its metal's


@dataclass(frozen=True)
class Populations:
    """Orbitals are weighed by their parts on orthonormal atomic orbitals, Sun and Chan's meta-Löwdin ones."""

    to_atomic: Array  # [atomic orbital, PySCF's function]
    atoms: Array  # of each atomic orbital, from 1

    @classmethod
    def of(cls, field: Any) -> Populations:
        overlap, atoms = field.get_ovlp(), np.array([label[0] + 1 for label in field.mol.ao_labels(fmt=False)])
        return cls(lo.orth_ao(field.mol, "meta_lowdin", s=overlap).T @ overlap, atoms)

    def weights(self, orbitals: Array, atoms: Sequence[int]) -> Array:
        """The projector on those atoms, as a matrix over the orbitals."""
        parts = self.to_atomic[np.isin(self.atoms, atoms)] @ orbitals
        return parts.T @ parts


def localized(active: Array, populations: Populations, fragments: Sequence[FragmentKeys]) -> list[Array]:
    """Each fragment's orbitals: of all fragments' eigenvectors of `weights`, the heaviest, made orthonormal."""
    spectra = [np.linalg.eigh(-populations.weights(active, fragment.atoms)) for fragment in fragments]
    weights, count = -np.concatenate([values for values, _ in spectra]), active.shape[1]
    chosen = np.sort(np.argsort(-weights.round(9), kind="stable")[:count])
    vectors, owners = np.hstack([vectors for _, vectors in spectra])[:, chosen], chosen // count
    if weights[chosen].min() < ELSEWHERE or np.linalg.svd(vectors, compute_uv=False)[-1] < 0.1:
        everywhere = populations.weights(active, [atom for fragment in fragments for atom in fragment.atoms])
        stray = active @ np.linalg.eigh(everywhere)[1][:, :1]
        by_atom = np.bincount(populations.atoms, (populations.to_atomic @ stray)[:, 0] ** 2)
        raise InputError(
            f"the active orbitals cannot be localized on the fragments: one is {by_atom.max():.0%} on atom "
            f"{by_atom.argmax()} and only {np.linalg.eigvalsh(everywhere)[0]:.0%} on the fragments' atoms. Check "
            "`atoms`, the charge and multiplicity of `whole`, and its active space"
        )
    if bare := sorted(set(range(len(fragments))) - set(owners.tolist())):
        raise InputError(f"fragment {bare[0]} gets no active orbital; leave it out, or enlarge the active space")
    orbitals = active @ vectors @ symmetric_power(vectors.T @ vectors, -0.5)
    return [orbitals[:, owners == m] for m in range(len(fragments))]


def dealt_electrons(blocks: Sequence[Array], field: Any, fragments: Sequence[FragmentKeys]) -> list[tuple[int, int]]:
    """Each fragment's alpha and beta electrons: what the deck gives, or else the nearest to what the SCF puts there."""
    overlaps = [(field.mo_coeff.T @ field.get_ovlp() @ block) ** 2 for block in blocks]
    found, unpaired = (
        np.array([(filled @ part).sum() for part in overlaps]) for filled in (field.mo_occ, field.mo_occ == 1)
    )
    total, given = round(found.sum()), [fragment.electrons for fragment in fragments]
    electrons = np.array([round(value) if count is None else count for value, count in zip(found, given)])
    free = np.array([count is None for count in given])
    while (excess := electrons.sum() - total) and free.any() and electrons.min() >= 0:
        electrons[np.argmax(np.where(free, np.sign(excess) * (electrons - found), -np.inf))] -= np.sign(excess)
    if electrons.sum() != total or electrons.min() < 0:
        stated = sum(count or 0 for count in given)
        raise InputError(f"the fragments' `electrons` add up to {stated}, and the active space has {total}")
    sectors = []
    for m, (fragment, count, spin, block) in enumerate(zip(fragments, electrons.tolist(), unpaired, blocks)):
        room = min(count, 2 * block.shape[1] - count)
        excess = (
            fragment.multiplicity - 1
            if fragment.multiplicity
            else min(count % 2 + 2 * max(round((spin - count % 2) / 2), 0), room)
        )
        if (count - excess) % 2 or not 0 <= excess <= room:
            raise InputError(
                f"fragment {m} gets {block.shape[1]} orbitals, which cannot hold {count} electrons of multiplicity "
                f"{max(excess, 0) + 1}; the SCF puts {found[m]:.1f} there, {spin:.1f} of them unpaired"
            )
        sectors.append(((count + excess) // 2, (count - excess) // 2))
    return sectors


def cut_doubts(field: Any, populations: Populations, fragments: Sequence[FragmentKeys]) -> list[str]:
    """A warning for each multiple bond between two fragments."""
    orbitals = populations.to_atomic @ field.mo_coeff
    squares = ((orbitals * field.mo_occ) @ orbitals.T) ** 2
    on_atom = populations.atoms[:, None] == np.arange(populations.atoms.max() + 1)
    orders = on_atom.T @ squares @ on_atom
    return [
        f"the cut between atoms {i} and {j} goes through a multiple bond (of order {orders[i, j]:.1f}), so XR needs "
        "many states, their names mean little, and dynamic correlation is less accurate; cut at single bonds"
        for first, second in combinations(fragments, 2)
        for i, j in product(first.atoms, second.atoms)
        if orders[i, j] > MULTIPLE_BOND
    ]


def shared_shell_doubts(
    blocks: Sequence[Array],
    sectors: Sequence[tuple[int, int]],
    populations: Populations,
    fragments: Sequence[FragmentKeys],
) -> list[str]:
    """A warning about J for each open shell that has an orbital which lies as well on another open shell."""
    shells = [m for m, (alpha, beta) in enumerate(sectors) if alpha > beta]
    return [
        f"an orbital of fragment {m} is {weight:.0%} on fragment {n}, as in a mixed-valence pair, so J is wrong: "
        "double exchange needs that orbital of each centre. Select the centres' whole shells, as in `select: [Fe 3d]`, "
        "to get B and J"
        for m, n in permutations(shells, 2)
        if (weight := np.linalg.eigvalsh(populations.weights(blocks[m], fragments[n].atoms))[-1]) > ELSEWHERE
    ]


def ligand_lone_pairs(field: Any, active: Array, populations: Populations, closed_atoms: Sequence[int]) -> float:
    """By how many the SCF's filled active orbitals outnumber its empty ones, on the atoms that bear no spin.

    The `closed_atoms` count as such in any case. A conjugated bridge has as many of each, and so gives 0.
    """
    on_atoms = populations.to_atomic @ field.mo_coeff
    spins = np.bincount(populations.atoms, on_atoms**2 @ (field.mo_occ == 1))
    ligands = [*np.flatnonzero(spins < SPIN_BEARING * spins.max()).tolist(), *closed_atoms]
    parts = field.mo_coeff.T @ field.get_ovlp() @ active
    return float(np.vdot(populations.weights(active, ligands), (parts.T * (field.mo_occ - 1)) @ parts))
