"""The density filter, which decides the states that a fragment keeps.

A fragment's reduced density is

    D[i, j] = sum over the states `rest` of all other fragments of c[i, rest] c[j, rest],

averaged over the roots. Its eigenvectors are the fragment's natural states, and its eigenvalues their weights. Of all
sets of so many states, the heaviest natural states leave out the least of the wave function. The filter keeps those
whose weight is above a threshold, which is itself called the filter.
"""

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np

from xrsolve.errors import InputError
from xrsolve.fragment.space import SAME_WEIGHT, Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.product_list import BySector


def weighted_vectors(roots: Roots, both: bool) -> Array:
    """The roots' right vectors, followed by their left ones if `both`, as [vector, product].

    Each has the norm 1 / sqrt(number of vectors), so that the sum of their densities is the mean density.
    """
    vectors = np.vstack([roots.right, roots.left]) if both else roots.right
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True) / np.sqrt(len(vectors))


def filter_vectors(roots: Roots, both: bool, also: Array | None) -> Array:
    """The vectors whose densities the filter adds up: the `weighted_vectors`, and any rows `also` as they are."""
    vectors = weighted_vectors(roots, both)
    return vectors if also is None else np.vstack([vectors, also])


def density(model: AnyModel, fragment: int, vectors: Array) -> BySector:
    """A fragment's reduced density D[i, j] by stored sector, summed over the `vectors` [vector, product].

    Twins, which share their states, get the mean of their densities, and so do a sector and its mirror image.
    """
    space = model.spaces[fragment]
    original = model.hamiltonian.original
    twins = [m for m in range(len(model.spaces)) if original(m) == original(fragment)]
    densities = {sector: np.zeros((len(states),) * 2) for sector, states in space.stored.items()}
    for twin in twins:
        for sector, by_vector in model.basis.reduced(twin, vectors, vectors).items():
            stored = space.stored_as(sector)
            densities[stored] += space.share(stored) / len(twins) * by_vector.sum(axis=0)
    return densities


def natural_states(space: Space, densities: BySector, threshold: float) -> tuple[BySector, BySector]:
    """The weights above `threshold`, descending, and their natural states [present state, natural state].

    Both are by stored sector. States of equal weight stay or go together, since parting them would break a symmetry.
    """
    spectra = {sector: space.eigenbasis(sector, -matrix) for sector, matrix in densities.items()}
    cutoff = weight_cutoff(np.concatenate([-negated for negated, _ in spectra.values()]), threshold)
    weights: BySector = {}
    rotations: BySector = {}
    for sector, (negated, vectors) in spectra.items():
        count = np.count_nonzero(-negated >= cutoff)
        if count:
            weights[sector] = -negated[:count]
            rotations[sector] = vectors[:, :count]
    return weights, rotations


def weight_cutoff(weights: Array, threshold: float) -> float:
    """The lowest weight to keep: the last above `threshold`, or the last of the set that is degenerate with it."""
    descending = np.sort(weights)[::-1]
    count = int(np.count_nonzero(descending > threshold))
    if not count:
        raise InputError(f"solver.filter = {threshold:g} keeps no state; the largest weight is {descending[0]:.3g}")
    logarithms = -np.log(np.maximum(descending, 1e-300))
    return float(descending[count_with_degenerate(logarithms, count, SAME_WEIGHT) - 1])


def filtered(
    model: CompleteModel, roots: Roots, threshold: float, both: bool, also: Array | None = None
) -> tuple[CompleteModel, Array, Array]:
    """The model on the states that pass the filter, and the roots' right and left vectors projected onto it.

    `both` and `also` are as in `filter_vectors`. The states that pass are rotated among themselves to diagonalize the
    mean field, which gives each one an energy for the denominators of perturbation theory.
    """
    vectors = filter_vectors(roots, both, also)

    def passing_states(m: int) -> BySector:
        space = model.spaces[m]
        _, natural = natural_states(space, density(model, m, vectors), threshold)
        return {sector: space.eigenbasis(sector, model.fields[m][sector], span)[1] for sector, span in natural.items()}

    rotations = model.hamiltonian.shared(passing_states)
    smaller = model.rotated(rotations)
    return smaller, model.projected(roots.right, rotations, smaller), model.projected(roots.left, rotations, smaller)


def in_natural_states(model: AnyModel, roots: Roots, both: bool) -> tuple[list[Space], list[BySector], Array, Array]:
    """A solution over natural states: (spaces, weights[fragment][stored sector], right vectors, left vectors).

    No state is dropped. A list of selected products holds only for the states that it was made for, so those are left
    as they are; they are natural already, but for what the last solve has changed.
    """
    vectors = weighted_vectors(roots, both)
    if model.selected is not None:
        densities = [density(model, m, vectors) for m in range(len(model.spaces))]
        weights = [{sector: np.diag(matrix) for sector, matrix in by_sector.items()} for by_sector in densities]
        return model.spaces, weights, roots.right, roots.left

    complete = cast(CompleteModel, model)
    spectra = model.hamiltonian.shared(lambda m: natural_states(model.spaces[m], density(model, m, vectors), -np.inf))
    rotations = [rotation for _, rotation in spectra]
    spaces = model.hamiltonian.shared(lambda m: model.spaces[m].rotated(rotations[m]))
    weights = [{sector: np.maximum(values, 0.0) for sector, values in by_sector.items()} for by_sector, _ in spectra]
    right = complete.projected(roots.right, rotations, complete)
    left = complete.projected(roots.left, rotations, complete)
    return spaces, weights, right, left


def merged_space(start: Space, weighted: Sequence[tuple[Space, BySector]], threshold: float) -> Space:
    """The space `start`, extended by the states whose weight in the sum of several densities is above `threshold`.

    Each density is given as a space of natural states and their weights by stored sector.
    """

    def directions() -> Iterator[States]:
        for sector in sorted({sector for space, _ in weighted for sector in space.counts}):
            parts = [
                space.states(sector).scaled(np.sqrt(weights[space.stored_as(sector)]))
                for space, weights in weighted
                if sector in space.counts
            ]
            yield States.joined(parts)

    return start.extended(directions(), np.sqrt(threshold))
