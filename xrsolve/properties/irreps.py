"""The irreducible representation of each root, from its characters <root| R |root> for the point group's generators R.

The labels are those of the whole group, with the operations that exchange fragments, even if the solver used less.
"""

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

# The size that all characters of a root must have for it to get a label. They are +1 or -1 for a root of one irrep, up
# to what the filter and rounded coordinates take; a mixture of irreps gets no label.
PURE = 0.9
WEIGHTLESS = 1e-12  # weight; lighter products are dropped on the way, since the list of all would fill the memory


def labelled_roots(
    model: AnyModel, roots: Roots, squares: Array, symmetry: OrbitalSymmetry | None
) -> tuple[Roots, list[str | None]]:
    """The roots with each degenerate set mixed into states of one spin and irrep, and the label of each, or None.

    `squares` are the roots' values of S^2.
    """
    if symmetry is None:
        return roots, [None] * len(squares)
    group = symmetry.group
    matrices = {
        operation: _operation_matrix(model, roots.right, group.fragments[operation], symmetry.signs[operation])
        for operation in generators(group.atoms)
    }
    # The operator 16 S^2 - sum 2^k R_k over the generators R_k has a different eigenvalue for each spin and irrep.
    sorter = sum((-(2**k) * matrix for k, matrix in enumerate(matrices.values())), np.diag(16 * squares))
    mixing = np.zeros((len(squares), len(squares)))
    for level in degenerate_sets(roots.energies, DEGENERATE):
        mixing[level, level] = np.linalg.eigh(sorter[level, level])[1]
    labels: list[str | None] = []
    for column in mixing.T:
        characters = {operation: column @ matrix @ column for operation, matrix in matrices.items()}
        if all(abs(character) > PURE for character in characters.values()):
            labels.append(group.label({operation: int(np.sign(value)) for operation, value in characters.items()}))
        else:
            labels.append(None)
    return replace(roots, right=mixing.T @ roots.right, left=mixing.T @ roots.left), labels


def _operation_matrix(model: AnyModel, vectors: Array, images: Sequence[int], signs: Array) -> Array:
    """The matrix <m| R |n> of a symmetry operation over the rows vectors[root, product].

    R takes fragment k to fragment images[k], and each of its orbitals p to signs[p] times the same orbital of that one.
    """
    overlaps = []  # of each fragment's transformed states with the states of its image
    for space, image, span in zip(model.spaces, images, model.hamiltonian.spans):
        image_states = model.spaces[image].stored
        overlaps.append(
            {
                sector: _signed(states, signs[span]).overlaps(image_states[sector])
                for sector, states in space.stored.items()
                if sector in image_states
            }
        )
    expansion = Expansion(model.products, vectors).heavier_than(WEIGHTLESS)
    transformed = expansion.transformed(model.for_all_sectors(overlaps), WEIGHTLESS)

    # Move each state to the place of its image. Electrons of one spin that pass each other change the sign.
    numbering = transformed.products.numbering
    order = list(images)
    moved = ProductList(Numbering([numbering.counts[m] for m in order]), transformed.products.states[order])
    electrons = transformed.products.looked_up(numbering.electrons)  # [fragment, product, spin]
    crossings = ((m, n) for m, n in combinations(range(len(images)), 2) if images[m] > images[n])
    passed = sum(np.sum(electrons[m] * electrons[n], axis=1) for m, n in crossings)
    return expansion.on(moved) @ ((-1.0) ** passed * transformed.rows).T


def _signed(states: States, signs: Array) -> States:
    """The states after each orbital p has been multiplied by signs[p]."""
    alpha, beta = (signs[occupied_orbitals(len(signs), electrons)].prod(axis=1) for electrons in states.sector)
    return states.scaled(states.layout.packed(np.outer(alpha, beta), 0.0))
