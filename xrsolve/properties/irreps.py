"""The irreducible representation of each root, from <root| R |root> for the generators R of the point group."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from xrsolve.fragment.states import States
from xrsolve.fragment.strings import occupied_orbitals
from xrsolve.numerics.arrays import Array, degenerate_sets
from xrsolve.orbitals.adapted import OrbitalSymmetry
from xrsolve.orbitals.point_group import generators
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import DEGENERATE, Roots
from xrsolve.xr.product_list import Expansion, Numbering, ProductList

PURE = 0.9  # the character from which a root has a label
WEIGHTLESS = 1e-12  # lighter products are dropped on the way


def labelled_roots(
    model: AnyModel, roots: Roots, squares: Array, symmetry: OrbitalSymmetry | None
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


def _operation_matrix(model: AnyModel, vectors: Array, images: Sequence[int], signs: Array) -> Array:
    """Over the rows `vectors`, for an operation that takes each fragment to its image and its orbitals to `signs`."""
    overlaps = []
    for space, image, span in zip(model.spaces, images, model.hamiltonian.spans):
        theirs = model.spaces[image].stored
        overlaps.append(
            {s: _signed(own, signs[span]).overlaps(theirs[s]) for s, own in space.stored.items() if s in theirs}
        )
    expansion = Expansion(model.products, vectors).heavier_than(WEIGHTLESS)
    turned = expansion.transformed(model.for_all_sectors(overlaps), WEIGHTLESS)
    numbering, order = turned.products.numbering, list(images)
    moved = ProductList(Numbering([numbering.counts[m] for m in order]), turned.products.states[order])
    electrons = turned.products.each(numbering.electrons)
    crossings = ((m, n) for m, n in combinations(range(len(images)), 2) if images[m] > images[n])
    passed = sum(np.sum(electrons[m] * electrons[n], axis=1) for m, n in crossings)
    return expansion.on(moved) @ ((-1.0) ** passed * turned.rows).T


def _signed(states: States, signs: Array) -> States:
    alpha, beta = (signs[occupied_orbitals(len(signs), electrons)].prod(axis=1) for electrons in states.sector)
    return states.scaled(states.layout.packed(np.outer(alpha, beta), 0.0))
