"""The first model of a solve, over products of the fragments' eigenstates, and the iterate that works on it."""

import numpy as np

from xrsolve.fragment.space import Space
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.optimize.problem import Problem
from xrsolve.optimize.residual.complete import CompleteIterate
from xrsolve.optimize.residual.iteration import Iterate
from xrsolve.optimize.residual.levels import SAME_LEVEL, Window
from xrsolve.optimize.residual.selecting import SelectingIterate
from xrsolve.xr.any_model import AnyModel, Rotations
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.product_list import STATE, Numbering, ProductList
from xrsolve.xr.products import Block
from xrsolve.xr.selected.selected_model import Ingredients, SelectedModel

MOST_SELECTED = 2000  # products; no amplitude is known yet to screen H by, so the work grows as their square
UNSCREENED = 1e-14  # the lightest weight of that first selection, which is so small that H is not screened


def first_model(problem: Problem, mean_field: MeanField, spaces: list[Space], window: Window) -> AnyModel:
    """The model on these spaces: over all products or, if the strategy selects, over the lowest ones of the window."""
    if problem.strategy.selects_products:
        return _lowest_products_model(Ingredients.of(mean_field, spaces, problem.settings.memory), spaces, window)
    return CompleteModel.of(mean_field, spaces)


def model_of_all_products(problem: Problem, mean_field: MeanField, spaces: list[Space]) -> AnyModel:
    """The model of all products of a few states, as a list that can grow if the strategy selects."""
    complete = CompleteModel.of(mean_field, spaces)
    if not problem.strategy.selects_products:
        return complete
    ingredients = Ingredients.of(mean_field, spaces, problem.settings.memory)
    return SelectedModel(ingredients, complete.products, np.ones(complete.basis.size), UNSCREENED)


def iterate_on(problem: Problem, model: AnyModel, roots: Roots) -> Iterate:
    """The iterate that starts from a `first_model` of this problem and its roots."""
    kind: type[Iterate] = SelectingIterate if problem.strategy.selects_products else CompleteIterate
    return kind(problem, model, roots)


def _lowest_products_model(ingredients: Ingredients, spaces: list[Space], window: Window) -> SelectedModel:
    """The model of the lowest products in the window's blocks, over states that diagonalize the mean field."""
    mean_field = ingredients.mean_field
    state_energies = []
    rotations = Rotations()
    for m, space in enumerate(spaces):
        fields = mean_field.matrices(m, ingredients.matrices[m], np.float64)
        spectra = {sector: space.eigenbasis(sector, matrix) for sector, matrix in fields.items()}
        state_energies.append({sector: spectra[space.stored_as(sector)][0] for sector in space.counts})
        rotations.append({sector: vectors for sector, (_, vectors) in spectra.items()})
    ingredients = ingredients.rotated(rotations)

    numbering = ingredients.numbering
    flat_energies = numbering.flattened(state_energies)
    count = max(min(len(window.levels), MOST_SELECTED), len(window.roots))
    by_block = [
        _lowest_in_block(numbering, flat_energies, block, mean_field.block_shift(block), count)
        for block in window.blocks
    ]
    states, energies = zip(*by_block)
    lowest, _ = _lowest(np.hstack(states), np.concatenate(energies), count)
    products = ProductList(numbering, lowest)
    return SelectedModel(ingredients, products, np.ones(products.size), UNSCREENED)


def _lowest_in_block(
    numbering: Numbering, state_energies: Array, block: Block, shift: float, count: int
) -> tuple[Array, Array]:
    """The state numbers [fragment, product] and energies of a block's `count` lowest products.

    A product's energy is `shift` plus its state_energies[fragment, state]. Fragments are added one at a time, and only
    the lowest partial products are carried on.
    """
    states = np.zeros((0, 1), STATE)
    energies = np.array([shift])
    for spans, fragment_energies, sector in zip(numbering.spans, state_energies, block):
        numbers = np.arange(spans[sector].start, spans[sector].stop, dtype=STATE)
        states = np.vstack([np.repeat(states, len(numbers), axis=1), np.tile(numbers, len(energies))])
        states, energies = _lowest(states, np.add.outer(energies, fragment_energies[numbers]).ravel(), count)
    return states, energies


def _lowest(states: Array, energies: Array, count: int) -> tuple[Array, Array]:
    """The `count` lowest of the products states[fragment, product] and the rest of the last level, with energies."""
    order = np.argsort(energies, kind="stable")
    lowest = order[: count_with_degenerate(energies[order], count, SAME_LEVEL)]
    return states[:, lowest], energies[lowest]
