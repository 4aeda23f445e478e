"""The density filter: keep the eigenvectors of each fragment's reduced density whose weight is above a threshold."""

from collections.abc import Iterator, Sequence

import numpy as np

from xrsolve.errors import InputError
from xrsolve.fragment.space import SAME_WEIGHT, Space
from xrsolve.fragment.states import States
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.product_list import BySector


def weighted_vectors(roots: Roots, both: bool) -> Array:
    """The right, or right and left, vectors as rows, scaled so that their densities add up to their mean."""
    vectors = np.vstack([roots.right, roots.left]) if both else roots.right
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True) / np.sqrt(len(vectors))


def density(model: AnyModel, fragment: int, vectors: Array) -> BySector:
    """D[i, j] = sum over rows and the other fragments' states of c[i, rest] c[j, rest], by stored sector.

    Twins get their mean.
    """
    space, original = model.spaces[fragment], model.hamiltonian.original
    members = [m for m in range(len(model.spaces)) if original(m) == original(fragment)]
    densities = {sector: np.zeros((len(states),) * 2) for sector, states in space.stored.items()}
    for sector, matrices in (own for m in members for own in model.basis.reduced(m, vectors, vectors).items()):
        stored = space.stored_as(sector)
        densities[stored] += space.share(stored) / len(members) * matrices.sum(axis=0)
    return densities


def natural_states(space: Space, densities: BySector, threshold: float) -> tuple[BySector, BySector]:
    """The weights above `threshold`, descending, and their eigenvectors. Degenerate weights stay or go together."""
    spectra = {sector: space.eigenbasis(sector, -matrix) for sector, matrix in densities.items()}
    cutoff = weight_cutoff(np.concatenate([-values for values, _ in spectra.values()]), threshold)
    kept = {sector: np.count_nonzero(-values >= cutoff) for sector, (values, _) in spectra.items()}
    return (
        {sector: -spectra[sector][0][:count] for sector, count in kept.items() if count},
        {sector: spectra[sector][1][:, :count] for sector, count in kept.items() if count},
    )


def weight_cutoff(weights: Array, threshold: float) -> float:
    """The lowest weight to keep."""
    descending = np.sort(weights)[::-1]
    count = int(np.count_nonzero(descending > threshold))
    if not count:
        raise InputError(f"solver.filter = {threshold:g} keeps no state; the largest weight is {descending[0]:.3g}")
    return float(descending[whole_count(-np.log(np.maximum(descending, 1e-300)), count, SAME_WEIGHT) - 1])


def filtered(
    model: CompleteModel, roots: Roots, threshold: float, both: bool, also: Array | None = None
) -> tuple[CompleteModel, Array, Array]:
    """The model on the states that pass, with the right and left vectors projected onto it.

    The states are rotated to diagonalize the mean field, which gives each one an energy for the denominators.
    The rows of `also` add their weights to those of the roots.
    """
    vectors = np.vstack([weighted_vectors(roots, both), *([] if also is None else [also])])

    def passing(m: int) -> BySector:
        _, kept = natural_states(model.spaces[m], density(model, m, vectors), threshold)
        return {s: model.spaces[m].eigenbasis(s, model.fields[m][s], own)[1] for s, own in kept.items()}

    rotations = model.hamiltonian.shared(passing)
    smaller = model.rotated(rotations)
    return smaller, model.projected(roots.right, rotations, smaller), model.projected(roots.left, rotations, smaller)


def in_natural_states(model: AnyModel, roots: Roots, both: bool) -> tuple[list[Space], list[BySector], Array, Array]:
    """The same spaces ordered by weight: (spaces, weights by stored sector, right vectors, left vectors).

    A selection holds only for its own states. Those are natural already, but for what the last solve has changed.
    """
    vectors = weighted_vectors(roots, both)
    if not isinstance(model, CompleteModel):
        weights = [{s: np.diag(own) for s, own in density(model, m, vectors).items()} for m in range(len(model.spaces))]
        return model.spaces, weights, roots.right, roots.left
    pairs = model.hamiltonian.shared(lambda m: natural_states(model.spaces[m], density(model, m, vectors), -np.inf))
    rotations = [rotation for _, rotation in pairs]
    spaces = model.hamiltonian.shared(lambda m: model.spaces[m].rotated(rotations[m]))
    weights = [{sector: np.maximum(values, 0.0) for sector, values in own.items()} for own, _ in pairs]
    return (
        spaces,
        weights,
        model.projected(roots.right, rotations, model),
        model.projected(roots.left, rotations, model),
    )


def merged_space(start: Space, weighted: Sequence[tuple[Space, BySector]], threshold: float) -> Space:
    """`start`, extended by the states whose weight in the sum of several densities is above `threshold`.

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
