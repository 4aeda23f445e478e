"""The irreducible representation of each root, from <root| R |root> for the generators R of the point group."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from xrsolve.fragment.states import States
from xrsolve.fragment.strings import occupied_orbitals
from xrsolve.numerics.arrays import Array, degenerate_sets, transform_axes
from xrsolve.orbitals.adapted import Symmetry
from xrsolve.orbitals.point_group import generators
from xrsolve.xr.eigen import DEGENERATE, Roots
from xrsolve.xr.model import Model

PURE = 0.9  # the character from which a root has a label


def labelled_roots(
    model: Model, roots: Roots, squares: Array, symmetry: Symmetry | None
) -> tuple[Roots, list[str | None]]:
    """The roots with each degenerate set of one spin turned into states of one irrep each, and their labels."""
    if symmetry is None:
        return roots, [None] * len(squares)
    group, mixing = symmetry.group, np.zeros((len(squares),) * 2)
    matrices = {
        own: _operation_matrix(model, roots.right, group.fragments[own], symmetry.signs[own])
        for own in generators(group.atoms)
    }
    order = sum((-(2**k) * own for k, own in enumerate(matrices.values())), np.diag(16 * squares))
    for level in degenerate_sets(roots.energies, DEGENERATE):
        mixing[level, level] = np.linalg.eigh(order[level, level])[1]
    labels: list[str | None] = []
    for column in mixing.T:
        characters = {operation: column @ own @ column for operation, own in matrices.items()}
        pure = all(abs(own) > PURE for own in characters.values())
        labels.append(group.label({k: int(np.sign(own)) for k, own in characters.items()}) if pure else None)
    return replace(roots, right=mixing.T @ roots.right, left=mixing.T @ roots.left), labels


def _operation_matrix(model: Model, vectors: Array, images: Sequence[int], signs: Array) -> Array:
    """Over the rows `vectors`, for an operation that takes each fragment to its image and its orbitals to `signs`."""
    basis, overlaps = model.basis, []
    for space, image, span in zip(model.spaces, images, model.hamiltonian.spans):
        theirs = model.spaces[image].stored
        overlaps.append(
            {s: _signed(own, signs[span]).overlaps(theirs[s]) for s, own in space.stored.items() if s in theirs}
        )
    overlaps, matrix = model.for_all_sectors(overlaps), np.zeros((len(vectors),) * 2)
    crossings = [(m, n) for m, n in combinations(range(len(images)), 2) if images[m] > images[n]]
    for block in basis.spans:
        if (moved := tuple(block[image] for image in images)) in basis.spans:
            passed = sum(np.dot(block[m], block[n]) for m, n in crossings)
            own = [of_fragment[sector] for of_fragment, sector in zip(overlaps, block)]
            turned = [transform_axes(basis.tensor(vector, block), own).transpose(images).ravel() for vector in vectors]
            matrix += (-1.0) ** passed * vectors[:, basis.spans[moved]] @ np.transpose(turned)
    return matrix


def _signed(states: States, signs: Array) -> States:
    alpha, beta = (signs[occupied_orbitals(len(signs), electrons)].prod(axis=1) for electrons in states.sector)
    return states.scaled(states.layout.packed(np.outer(alpha, beta), 0.0))
