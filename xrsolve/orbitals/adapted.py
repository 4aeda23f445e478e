"""Valence orbitals that each operation of the point group takes into one another, up to a sign."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array, eigh_within
from xrsolve.orbitals.congruent import turned
from xrsolve.orbitals.point_group import PointGroup, generators, point_group

LEAK = 1e-3  # the share of an orbital that an operation may take out of the valence space


@dataclass(frozen=True)
class OrbitalSymmetry:
    """An operation takes orbital k of a fragment to signs[operation][that orbital] times orbital k of its image."""

    group: PointGroup
    signs: dict[int, Array]

    def among(self, kept: Array) -> "OrbitalSymmetry":
        """For some of the orbitals. If any are left out, the fragments are no longer images of each other."""
        if len(kept) == len(self.signs[0]):
            return self
        operations = [own for own in self.signs if self.group.in_place(own)]
        return OrbitalSymmetry(self.group.subgroup(operations), {own: self.signs[own][kept] for own in operations})


def adapted_orbitals(
    molecule: Molecule, overlap: Array, kinds: Array, owners: Array, valence: Sequence[Array]
) -> tuple[OrbitalSymmetry, list[Array]]:
    """The symmetry, and rotations[old, new] of each fragment's `valence` orbitals, which are over its own functions.

    `kinds` and `owners` go by atom. The first fragment of each set of equivalent ones keeps its orbitals as nearly as
    it can, and the others get their images.
    """
    everything, ends = scipy.linalg.block_diag(*valence), np.cumsum([own.shape[1] for own in valence])
    spans = [slice(end - own.shape[1], end) for end, own in zip(ends, valence)]
    within = scipy.linalg.block_diag(*(np.ones((len(own), len(own))) for own in valence))
    metric, known = overlap * within, dict[bytes, Array]()

    def action(matrix: Array, atoms: Array) -> Array:
        if (key := (matrix.round(9) + 0.0).tobytes()) not in known:
            images = turned(everything, molecule, atoms, matrix)  # not quite normalized where coordinates are rounded
            known[key] = everything.T @ (duals := metric @ images) / np.sqrt(np.sum(images * duals, axis=0))
        return known[key]

    group = point_group(
        molecule.coordinates, kinds, owners, lambda *own: bool(np.all(np.sum(action(*own) ** 2, axis=0) > 1 - LEAK))
    )
    actions = {operation: action(group.matrix(operation), atoms) for operation, atoms in group.atoms.items()}
    rotations: dict[int, Array] = {}
    for m, span in enumerate(spans):
        if m not in rotations:
            keeping = generators(own for own in actions if group.fragments[own][m] == m)
            rotations[m] = _pure_combinations([actions[own][span, span] for own in keeping], span.stop - span.start)
            for operation in sorted(actions):
                if (image := group.fragments[operation][m]) not in rotations:
                    rotations[image] = scipy.linalg.polar(actions[operation][spans[image], span] @ rotations[m])[0]
    whole, signs = scipy.linalg.block_diag(*(rotations[m] for m in range(len(spans)))), {}
    for operation, own in actions.items():
        signs[operation] = np.sign(np.diag((whole.T @ own @ whole)[orbital_images(group.fragments[operation], spans)]))
    return OrbitalSymmetry(group, signs), [rotations[m] for m in range(len(spans))]


def orbital_images(fragments: Sequence[int], spans: Sequence[slice]) -> Array:
    return np.concatenate([np.arange(spans[image].start, spans[image].stop) for image in fragments])


def _pure_combinations(actions: list[Array], count: int) -> Array:
    """The common eigenvectors that are most like the given orbitals, in their order."""
    values, vectors = np.linalg.eigh(
        sum((2**k * (own + own.T) / 2 for k, own in enumerate(actions)), np.zeros((count, count)))
    )
    vectors = vectors @ eigh_within((vectors.T * np.arange(count)) @ vectors, np.rint(values))[1]
    return vectors * np.sign(vectors[np.argmax(np.abs(vectors).round(6), axis=0), range(count)])
