"""The roots of a pair in one total spin, taken to spaces of multiplets and back. See `coupled`."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from math import sqrt

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.space import Space
from xrsolve.fragment.spin import spin_lowered
from xrsolve.fragment.states import States
from xrsolve.numerics.angular import clebsch_gordan
from xrsolve.numerics.arrays import Array
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots
from xrsolve.xr.spin import spin_excesses

NEARLY_PURE = 0.02  # of <S^2>; ordinary spaces hold multiplets only nearly whole
OWN_SPIN = 0.3  # a shorter part of a state with the spin S = M is an impurity

Places = dict[tuple[Sector, int], slice]  # of members in their sector, by the multiplets' and the steps down from M = S


def over_multiplets(model: CompleteModel, roots: Roots) -> tuple[CompleteModel, Roots] | None:
    """None unless these are roots with S = M of a pair over ordinary states. The vectors are close, but not solved."""
    spaces = model.spaces
    if len(spaces) != 2 or spaces[0].multiplets or excess_of(model.basis.total) < 0:
        return None
    if np.abs(np.diag(spin_excesses(model, roots.right, roots.right))).max() > NEARLY_PURE:
        return None

    def multiplets_of(m: int) -> Space:
        copies = (States.joined([own]) for own in spaces[m].stored.values())
        return Space(spaces[m].orbitals, {}, multiplets=True).extended(copies, OWN_SPIN)

    fewer = CompleteModel.of(model.mean_field, model.hamiltonian.shared(multiplets_of))
    whole, places = _whole(fewer)
    vectors = whole.transferred(np.vstack([roots.right, roots.left]), spaces)
    result = np.zeros((len(vectors), fewer.basis.size))
    for span, positions, coefficient in _expansion(fewer, whole, places):
        result[:, span] += coefficient * vectors[:, positions]
    return fewer, replace(roots, right=result[: len(roots.right)], left=result[len(roots.right) :])


def over_members(model: CompleteModel, roots: Roots) -> tuple[CompleteModel, Roots]:
    """The same roots over ordinary states."""
    if not model.spaces[0].multiplets:
        return model, roots
    (whole, places), vectors = _whole(model), np.vstack([roots.right, roots.left])
    result = np.zeros((len(vectors), whole.basis.size))
    for span, positions, coefficient in _expansion(model, whole, places):
        result[:, positions] = coefficient * vectors[:, span]
    return whole, replace(roots, right=result[: len(roots.right)], left=result[len(roots.right) :])


def _whole(model: CompleteModel) -> tuple[CompleteModel, tuple[Places, ...]]:
    mirrored = not excess_of(model.basis.total)
    spaces, places = zip(*model.hamiltonian.shared(lambda m: _members(model.spaces[m], mirrored)))
    return CompleteModel.of(model.mean_field, spaces), places


def _expansion(
    model: CompleteModel, whole: CompleteModel, places: tuple[Places, ...]
) -> Iterator[tuple[slice, Array, float]]:
    """For each block of coupled states, the products of members that it is made of, and their coefficient."""
    total, positions = excess_of(model.basis.total), np.arange(whole.basis.size)
    for block, span in model.basis.spans.items():
        first, second = map(excess_of, block)
        for m in range(max(-first, total - second), first + 1, 2):
            coefficient, members, where = clebsch_gordan(first, m, second, total - m, total), [], []
            for (alpha, beta), projection, space, own in zip(block, (m, total - m), whole.spaces, places):
                steps = (alpha - beta - projection) // 2
                members.append((alpha - steps, beta + steps))
                coefficient *= (-1) ** (steps * alpha - steps * (steps + 1) // 2)  # as in `stepped_down`
                if space.stored_as(members[-1]) != members[-1]:
                    steps, coefficient = alpha - beta - steps, coefficient * (-1) ** ((alpha - beta) // 2)
                where.append(own[(alpha, beta), steps])
            sign = (-1) ** (members[1][0] * members[0][1])  # the second's alpha electrons pass the first's beta
            yield span, whole.basis.tensor(positions, tuple(members))[tuple(where)].ravel(), sign * coefficient


def _members(space: Space, mirrored: bool) -> tuple[Space, Places]:
    """The space of all members."""
    members: dict[Sector, list[States]] = defaultdict(list)
    parities: dict[Sector, list[float]] = defaultdict(list)
    places = {}
    for sector, states in sorted(space.stored.items()):
        for step in range(excess_of(sector) // (1 + mirrored) + 1):
            if step:
                states = spin_lowered(states, 1 / sqrt(step * (excess_of(sector) + 1 - step)))
            start = sum(map(len, members[states.sector]))
            places[sector, step] = slice(start, start + len(states))
            members[states.sector].append(states)
            if not excess_of(states.sector):
                parities[states.sector] += [(-1.0) ** step] * len(states)
    stored = {sector: States.joined(own) if own[1:] else own[0] for sector, own in members.items()}
    signs = {sector: np.array(own) for sector, own in parities.items()}
    return Space(space.orbitals, stored, signs if mirrored else None), places
