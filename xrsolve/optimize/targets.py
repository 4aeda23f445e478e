"""Targets: states of the whole system that a solver is to follow, in place of looking for the lowest roots.

A target is a short sum of products of the fragments' states, such as a local excitation or a spin-coupled triplet pair.
"""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.products import ProductBasis


class TargetTerm(NamedTuple):
    """One term of a target: a coefficient times a product of one state of each fragment."""

    coefficient: float
    sectors: tuple[Sector, ...]
    states: tuple[Array, ...]  # each as [alpha string, beta string, 1]


Target = Sequence[TargetTerm]  # the sum of these terms


def target_term(coefficient: float, members: Sequence[tuple[Sector, Array]]) -> TargetTerm:
    """The term for a product in which the fragments' states, `members`, are created one fragment after another.

    The solver creates all alpha electrons first. So each alpha electron has to pass the beta electrons of all earlier
    fragments, which gives the coefficient a sign.
    """
    sectors, states = zip(*members)
    exchanges = sum(earlier[1] * later[0] for earlier, later in combinations(sectors, 2))
    return TargetTerm((-1) ** exchanges * coefficient, sectors, states)


def target_vectors(model: AnyModel, targets: Sequence[Target]) -> Array:
    """The targets projected on a model of ordinary states, as [target, product]."""
    if model.selected is not None:
        return np.array([sum(_on_list(model, term) for term in target) for target in targets])
    counts = [space.counts for space in model.spaces]
    basis = ProductBasis(model.hamiltonian.orbitals, counts, model.hamiltonian.total)
    vectors = np.zeros((len(targets), basis.size))
    for vector, target in zip(vectors, targets):
        for coefficient, block, states in target:
            if block in basis.spans:
                amplitudes = np.array(coefficient)
                for space, sector, state in zip(model.spaces, block, states):
                    amplitudes = np.multiply.outer(amplitudes, space.states(sector).overlaps_with(state)[:, 0])
                vector[basis.spans[block]] += amplitudes.ravel()
    return vectors


def _on_list(model: AnyModel, term: TargetTerm) -> Array:
    """One term of a target, projected on a model's list of products."""
    overlaps = [
        {sector: space.states(sector).overlaps_with(state)[:, 0]} if sector in space.counts else {}
        for space, sector, state in zip(model.spaces, term.sectors, term.states)
    ]
    products = model.products
    return term.coefficient * products.looked_up(products.numbering.flattened(overlaps)).prod(axis=0)
