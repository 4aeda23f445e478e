"""The model of the lowest products of eigenstates, and the iterate that works on it."""

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array, whole_count
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.complete import CompleteIterate
from xrsolve.optimize.residual.iteration import Iterate
from xrsolve.optimize.residual.levels import SAME_LEVEL, Window
from xrsolve.optimize.residual.selecting import SelectingIterate, selects
from xrsolve.xr.any_model import AnyModel, Rotations
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import STATE, Numbering, ProductList
from xrsolve.xr.products import Block
from xrsolve.xr.selected.selected_model import Ingredients, SelectedModel

MOST_SELECTED = 2000  # all of these are coupled to each other
UNSCREENED = 1e-14  # as the lightest weight


def first_model(problem: Problem, mean_field: MeanField, spaces: list[Space], window: Window) -> AnyModel:
    """Over all products of these spaces, or else over the lowest in the window's blocks."""
    if not selects(problem):
        return CompleteModel.of(mean_field, spaces)
    ingredients = Ingredients.of(mean_field, spaces, problem.settings.memory)
    levels, rotations = [], Rotations()
    for m, space in enumerate(spaces):
        fields = mean_field.matrices(m, ingredients.matrices[m], np.float64)
        spectra = {sector: space.eigenbasis(sector, matrix) for sector, matrix in fields.items()}
        levels.append({sector: spectra[space.stored_as(sector)][0] for sector in space.counts})
        rotations.append({sector: vectors for sector, (_, vectors) in spectra.items()})
    ingredients, count = ingredients.rotated(rotations), max(min(len(window.levels), MOST_SELECTED), len(window.roots))
    numbering, flat = ingredients.numbering, ingredients.numbering.flattened(levels)
    states, energies = zip(
        *(_lowest(numbering, flat, own, mean_field.block_shift(own), count) for own in window.blocks)
    )
    products = ProductList(numbering, _first(np.hstack(states), np.concatenate(energies), count)[0])
    return SelectedModel(ingredients, products, np.ones(products.size), UNSCREENED)


def iterate_on(problem: Problem, model: AnyModel, roots: Roots) -> Iterate:
    if isinstance(model, SelectedModel):
        return SelectingIterate(problem, model, roots)
    assert isinstance(model, CompleteModel)
    return CompleteIterate(problem, model, roots)


def _lowest(numbering: Numbering, levels: Array, block: Block, shift: float, count: int) -> tuple[Array, Array]:
    """The states[fragment, product] and energies of a block's lowest products, given levels[fragment, state]."""
    states, energies = np.zeros((0, 1), STATE), np.array([shift])
    for spans, own, sector in zip(numbering.spans, levels, block):
        numbers = np.arange(spans[sector].start, spans[sector].stop, dtype=STATE)
        states = np.vstack([np.repeat(states, len(numbers), axis=1), np.tile(numbers, len(energies))])
        states, energies = _first(states, np.add.outer(energies, own[numbers]).ravel(), count)
    return states, energies


def _first(states: Array, energies: Array, count: int) -> tuple[Array, Array]:
    order = np.argsort(energies, kind="stable")
    kept = order[: whole_count(energies[order], count, SAME_LEVEL)]
    return states[:, kept], energies[kept]
