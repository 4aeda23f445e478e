"""Valence orbitals that each operation of the point group takes into one another, up to a sign.

    R φ[m, k] = ± φ[R(m), k]        for orbital k of fragment m, whose image under the operation R is fragment R(m)

Over such orbitals every determinant has an irrep under the operations that leave the fragments in place, and fragments
that are images of each other can share their states.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array, eigh_within
from xrsolve.orbitals.congruent import turned
from xrsolve.orbitals.point_group import PointGroup, generators, point_group

# The weight of an orbital that an operation may take out of the valence space and still count as a symmetry. It must
# allow for rounded coordinates, but not for an active space that has less symmetry than its atoms.
LEAK = 1e-3


@dataclass(frozen=True)
class OrbitalSymmetry:
    """A point group, and the sign that each of its operations gives to each valence orbital.

    signs[operation][p] is the ± of the module's equation, with p running over the orbitals of all fragments in turn.
    """

    group: PointGroup
    signs: dict[int, Array]

    def among(self, kept: Array) -> "OrbitalSymmetry":
        """The symmetry that remains when only the orbitals with the numbers `kept` are used.

        If any are left out, the fragments are no longer images of each other, so no operation may exchange them.
        """
        if len(kept) == len(self.signs[0]):
            return self
        operations = [operation for operation in self.signs if self.group.in_place(operation)]
        signs = {operation: self.signs[operation][kept] for operation in operations}
        return OrbitalSymmetry(self.group.subgroup(operations), signs)


def adapted_orbitals(
    molecule: Molecule, overlap: Array, kinds: Array, owners: Array, valence: Sequence[Array]
) -> tuple[OrbitalSymmetry, list[Array]]:
    """The symmetry of the valence space, and for each fragment the rotation[old, new] that adapts its orbitals to it.

    valence[m] has fragment m's orbitals over that fragment's basis functions, and `overlap` is over those of all.
    owners[atom] is the atom's fragment, and only atoms with equal kinds[atom] may be exchanged.
    """
    counts = [block.shape[1] for block in valence]
    spans = [slice(end - count, end) for end, count in zip(np.cumsum(counts), counts)]
    group, actions = _group_of_the_orbitals(molecule, overlap, kinds, owners, valence)
    rotations = _adapting_rotations(group, actions, spans)
    rotation = scipy.linalg.block_diag(*rotations)
    signs = {}
    for operation, action in actions.items():
        images = orbital_images(group.fragments[operation], spans)
        signs[operation] = np.sign(np.diag((rotation.T @ action @ rotation)[images]))
    return OrbitalSymmetry(group, signs), rotations


def orbital_images(fragments: Sequence[int], spans: Sequence[slice]) -> Array:
    """The number of each orbital's image, if fragment m has the orbitals spans[m] and goes to fragments[m]."""
    return np.concatenate([np.arange(spans[image].start, spans[image].stop) for image in fragments])


def _group_of_the_orbitals(
    molecule: Molecule, overlap: Array, kinds: Array, owners: Array, valence: Sequence[Array]
) -> tuple[PointGroup, dict[int, Array]]:
    """The best point group that keeps the valence space, and actions[operation][p, q] = <p|R q> over its orbitals.

    Overlaps between different fragments are left out, so the orbitals count as orthonormal.
    """
    orbitals = scipy.linalg.block_diag(*valence)
    same_fragment = scipy.linalg.block_diag(*(np.ones((len(block), len(block))) for block in valence))
    metric = overlap * same_fragment
    cache: dict[bytes, Array] = {}

    def action(matrix: Array, atoms: Array) -> Array:
        key = (matrix.round(9) + 0.0).tobytes()  # adding zero turns -0.0 into 0.0
        if key not in cache:
            images = turned(orbitals, molecule, atoms, matrix)  # not quite normalized where coordinates are rounded
            duals = metric @ images
            cache[key] = orbitals.T @ duals / np.sqrt(np.sum(images * duals, axis=0))
        return cache[key]

    def keeps_the_space(matrix: Array, atoms: Array) -> bool:
        return bool(np.all(np.sum(action(matrix, atoms) ** 2, axis=0) > 1 - LEAK))

    group = point_group(molecule.coordinates, kinds, owners, keeps_the_space)
    return group, {operation: action(group.matrix(operation), atoms) for operation, atoms in group.atoms.items()}


def _adapting_rotations(group: PointGroup, actions: dict[int, Array], spans: Sequence[slice]) -> list[Array]:
    """Each fragment's rotation[old orbital, adapted orbital].

    The first of a set of equivalent fragments keeps its orbitals as nearly as it can, and the others get their images.
    """
    rotations: dict[int, Array] = {}
    for m, span in enumerate(spans):
        if m in rotations:
            continue
        in_place = generators(operation for operation in actions if group.fragments[operation][m] == m)
        blocks = [actions[operation][span, span] for operation in in_place]
        rotations[m] = _common_eigenvectors(blocks, span.stop - span.start)
        for operation in sorted(actions):
            image = group.fragments[operation][m]
            if image not in rotations:
                rotations[image] = scipy.linalg.polar(actions[operation][spans[image], span] @ rotations[m])[0]
    return [rotations[m] for m in range(len(spans))]


def _common_eigenvectors(actions: list[Array], count: int) -> Array:
    """The common eigenvectors of commuting actions on `count` orbitals, as like those orbitals as they can be.

    Each action has the eigenvalues ±1, so Σ_k 2^k actions[k] has a different integer eigenvalue for each irrep. Within
    an irrep the vectors diagonalize diag(0, 1, 2, ...), so orbitals that are adapted already stay unmixed and in their
    order. The result is [old orbital, new orbital], and the largest element of each column is positive.
    """
    if not count:
        return np.eye(0)
    terms = (2**k * (action + action.T) / 2 for k, action in enumerate(actions))
    irreps, vectors = np.linalg.eigh(sum(terms, np.zeros((count, count))))
    orbital_number = (vectors.T * np.arange(count)) @ vectors
    vectors = vectors @ eigh_within(orbital_number, np.rint(irreps))[1]
    largest = np.argmax(np.abs(vectors).round(6), axis=0)
    return vectors * np.sign(vectors[largest, range(count)])
