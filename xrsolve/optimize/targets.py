"""Given states of the whole system, such as products of the fragments' eigenstates, for a solver to follow."""

from collections.abc import Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel


class TargetTerm(NamedTuple):
    """The `coefficient` times a product of one state [alpha string, beta string, 1] of each fragment."""

    coefficient: float
    sectors: tuple[Sector, ...]
    states: tuple[Array, ...]


Target = Sequence[TargetTerm]  # their sum


def component_of(coefficient: float, members: Sequence[tuple[Sector, Array]]) -> TargetTerm:
    """That of the fragments' states created in turn. The solver has all alpha electrons first, which costs a sign."""
    sectors, states = zip(*members)
    passed = sum(earlier[1] * later[0] for earlier, later in combinations(sectors, 2))
    return TargetTerm((-1) ** passed * coefficient, sectors, states)


def target_vectors(model: AnyModel, targets: Sequence[Target]) -> Array:
    """Their projections on a model over all products of ordinary states, as rows."""
    assert isinstance(model, CompleteModel)
    vectors = np.zeros((len(targets), model.basis.size))
    for vector, target in zip(vectors, targets):
        for coefficient, block, states in target:
            if block in model.basis.spans:
                amplitudes = np.array(coefficient)
                for space, sector, state in zip(model.spaces, block, states):
                    amplitudes = np.multiply.outer(amplitudes, space.states(sector).overlaps_with(state)[:, 0])
                vector[model.basis.spans[block]] += amplitudes.ravel()
    return vectors
