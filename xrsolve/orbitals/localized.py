"""One molecule's active orbitals, localized and dealt to its fragments by their atoms.

Fragment m has the projector P_m on the orthonormal atomic orbitals of its atoms. The eigenvectors of P_m within the
active space, with eigenvalues near 1, are that fragment's orbitals. The roots are the molecule's CASCI however the
orbitals are dealt: that decides only the solver's speed and the names of states.

Orbitals are over PySCF's functions here, and atoms count from 1, as in the deck.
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

LOCALIZED = 0.7  # an orbital's weight on its fragment's atoms, below which it gets a warning that names are rough
ELSEWHERE = 0.3  # an orbital's weight on a fragment's atoms, below which it is not that fragment's at all
DISTINCT = 0.1  # the least singular value of the chosen orbitals; below it, two fragments have claimed the same one
MULTIPLE_BOND = 1.3  # Wiberg's index; a conjugated single bond has up to 1.15, and an aromatic one 1.44
# An atom counts as a ligand if its spin population is below this share of the largest one. A bridging ligand's is about
# a tenth of its metal's.
SPIN_BEARING = 0.25


@dataclass(frozen=True)
class Populations:
    """A population analysis over orthonormal atomic orbitals, Sun and Chan's meta-Löwdin ones."""

    to_atomic: Array  # [atomic orbital, PySCF's function]; times an orbital, it gives that orbital's atomic parts
    atoms: Array  # [atomic orbital]: its atom, from 1

    @classmethod
    def of(cls, field: Any) -> Populations:
        """The analysis for the molecule of a mean field."""
        overlap = field.get_ovlp()
        atoms = np.array([label[0] + 1 for label in field.mol.ao_labels(fmt=False)])
        return cls(lo.orth_ao(field.mol, "meta_lowdin", s=overlap).T @ overlap, atoms)

    def weights(self, orbitals: Array, atoms: Sequence[int]) -> Array:
        """The projector on some `atoms`, as [orbital, orbital]. Its diagonal has each orbital's weight on them."""
        parts = self.to_atomic[np.isin(self.atoms, atoms)] @ orbitals
        return parts.T @ parts


def localized(active: Array, populations: Populations, fragments: Sequence[FragmentKeys]) -> list[Array]:
    """Each fragment's share of the `active` orbitals, as [PySCF's function, orbital].

    Of the eigenvectors of all fragments' projectors, as many of the heaviest as there are active orbitals are taken,
    and made orthonormal by Löwdin's method.
    """
    count = active.shape[1]
    spectra = [np.linalg.eigh(-populations.weights(active, fragment.atoms)) for fragment in fragments]
    weights = -np.concatenate([values for values, _ in spectra])
    heaviest = np.sort(np.argsort(-weights.round(9), kind="stable")[:count])
    vectors = np.hstack([eigenvectors for _, eigenvectors in spectra])[:, heaviest]
    owners = heaviest // count
    if weights[heaviest].min() < ELSEWHERE or np.linalg.svd(vectors, compute_uv=False)[-1] < DISTINCT:
        raise _not_localizable(active, populations, fragments)
    for m in range(len(fragments)):
        if m not in owners:
            raise InputError(f"fragment {m} gets no active orbital; leave it out, or enlarge the active space")
    orbitals = active @ vectors @ symmetric_power(vectors.T @ vectors, -0.5)
    return [orbitals[:, owners == m] for m in range(len(fragments))]


def _not_localizable(active: Array, populations: Populations, fragments: Sequence[FragmentKeys]) -> InputError:
    """An error that says where the active orbital with the least weight on the fragments lies."""
    on_fragments = populations.weights(active, [atom for fragment in fragments for atom in fragment.atoms])
    weights, vectors = np.linalg.eigh(on_fragments)
    stray = active @ vectors[:, 0]
    by_atom = np.bincount(populations.atoms, (populations.to_atomic @ stray) ** 2)
    return InputError(
        f"the active orbitals cannot be localized on the fragments: one is {by_atom.max():.0%} on atom "
        f"{by_atom.argmax()} and only {weights[0]:z.0%} on the fragments' atoms. Check "
        "`atoms`, the charge and multiplicity of `whole`, and its active space"
    )


def fragment_sectors(blocks: Sequence[Array], field: Any, fragments: Sequence[FragmentKeys]) -> list[tuple[int, int]]:
    """Each fragment's alpha and beta electrons: what the deck gives, or else the nearest to what the SCF puts there.

    blocks[m] has the localized orbitals of fragment m.
    """
    weights = [(field.mo_coeff.T @ field.get_ovlp() @ block) ** 2 for block in blocks]  # [SCF orbital, localized]
    scf_electrons = np.array([(field.mo_occ @ weight).sum() for weight in weights])
    scf_unpaired = np.array([((field.mo_occ == 1) @ weight).sum() for weight in weights])
    electrons = _whole_electrons(scf_electrons, [fragment.electrons for fragment in fragments])
    sectors = []
    for m, (fragment, count, block) in enumerate(zip(fragments, electrons, blocks)):
        most_unpaired = min(count, 2 * block.shape[1] - count)
        if fragment.multiplicity:
            unpaired = fragment.multiplicity - 1
        else:
            parity = count % 2
            broken_pairs = max(round((scf_unpaired[m] - parity) / 2), 0)
            unpaired = min(parity + 2 * broken_pairs, most_unpaired)
        if (count - unpaired) % 2 or not 0 <= unpaired <= most_unpaired:
            raise InputError(
                f"fragment {m} gets {block.shape[1]} orbitals, which cannot hold {count} electrons of multiplicity "
                f"{max(unpaired, 0) + 1}; the SCF puts {scf_electrons[m]:.1f} there, {scf_unpaired[m]:.1f} of them "
                "unpaired"
            )
        sectors.append(((count + unpaired) // 2, (count - unpaired) // 2))
    return sectors


def _whole_electrons(scf_electrons: Array, stated: Sequence[int | None]) -> list[int]:
    """The fragments' electrons as whole numbers with the SCF's total: as `stated` in the deck, or else rounded."""
    total = round(scf_electrons.sum())
    electrons = np.array([round(value) if count is None else count for value, count in zip(scf_electrons, stated)])
    adjustable = np.array([count is None for count in stated])
    while electrons.sum() != total and adjustable.any() and electrons.min() >= 0:
        direction = np.sign(electrons.sum() - total)
        rounded_that_way = np.where(adjustable, direction * (electrons - scf_electrons), -np.inf)
        electrons[np.argmax(rounded_that_way)] -= direction
    if electrons.sum() != total or electrons.min() < 0:
        stated_total = sum(count or 0 for count in stated)
        raise InputError(f"the fragments' `electrons` add up to {stated_total}, and the active space has {total}")
    return electrons.tolist()


def cut_doubts(field: Any, populations: Populations, fragments: Sequence[FragmentKeys]) -> list[str]:
    """A warning for each multiple bond between two fragments.

    The bond order is Wiberg's: Σ D[p, q]² over the atomic orbitals p of one atom and q of the other.
    """
    orbitals = populations.to_atomic @ field.mo_coeff
    density = (orbitals * field.mo_occ) @ orbitals.T
    on_atom = populations.atoms[:, None] == np.arange(populations.atoms.max() + 1)
    orders = on_atom.T @ density**2 @ on_atom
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
    """A warning about J for each open-shell fragment that has an orbital which also lies on another one.

    Fragment m has the orbitals blocks[m], and the alpha and beta electrons sectors[m].
    """
    open_shells = [m for m, (alpha, beta) in enumerate(sectors) if alpha > beta]
    warnings = []
    for m, n in permutations(open_shells, 2):
        weight = np.linalg.eigvalsh(populations.weights(blocks[m], fragments[n].atoms))[-1]
        if weight > ELSEWHERE:
            warnings.append(
                f"an orbital of fragment {m} is {weight:.0%} on fragment {n}, as in a mixed-valence pair, so J is "
                "wrong: double exchange needs that orbital of each centre. Select the centres' whole shells, as in "
                "`select: [Fe 3d]`, to get B and J"
            )
    return warnings


def ligand_lone_pairs(field: Any, active: Array, populations: Populations, closed_atoms: Sequence[int]) -> float:
    """The number of the ligands' lone pairs among the `active` orbitals.

        lone pairs = Σ_k (n_k - 1) <k| A P A |k>        over the SCF's orbitals k, with the occupations n_k = 2, 1 or 0

    A projects on the active orbitals, and P on the ligands: the atoms that bear little spin, and the `closed_atoms`. So
    filled orbitals on the ligands count +1 and empty ones -1, and a conjugated bridge, with as many of each, gives 0.
    """
    atomic_parts = populations.to_atomic @ field.mo_coeff
    spins = np.bincount(populations.atoms, atomic_parts**2 @ (field.mo_occ == 1))
    ligands = [*np.flatnonzero(spins < SPIN_BEARING * spins.max()).tolist(), *closed_atoms]
    scf_parts = field.mo_coeff.T @ field.get_ovlp() @ active
    filled_less_empty = (scf_parts.T * (field.mo_occ - 1)) @ scf_parts
    return float(np.vdot(populations.weights(active, ligands), filled_less_empty))
