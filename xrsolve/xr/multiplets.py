"""The roots of a pair in total singlets, taken to spaces of multiplets and back. See `singlets`."""

from collections import defaultdict
from dataclasses import replace
from math import sqrt

import numpy as np

from xrsolve.fragment.determinants import Sector, excess_of
from xrsolve.fragment.space import Space
from xrsolve.fragment.spin import spin_lowered
from xrsolve.fragment.states import States
from xrsolve.xr.eigen import Roots
from xrsolve.xr.model import Model
from xrsolve.xr.singlets import member_scale
from xrsolve.xr.spin import spin_excesses

NEARLY_SINGLET = 0.02  # <S^2>; ordinary spaces hold multiplets only nearly whole
OWN_SPIN = 0.3  # a shorter part of a state with the spin S = M is an impurity


def over_multiplets(model: Model, roots: Roots) -> tuple[Model, Roots] | None:
    """None unless these are singlets of a pair over ordinary states. The vectors are close, but no longer solved."""
    spaces = model.spaces
    if len(spaces) != 2 or not spaces[0].mirrored or spaces[0].multiplets:
        return None
    if np.abs(np.diag(spin_excesses(model, roots.right, roots.right))).max() > NEARLY_SINGLET:
        return None

    def multiplets_of(m: int) -> Space:
        copies = (States.joined([own]) for own in spaces[m].stored.values())
        return replace(spaces[m].holding({}), multiplets=True).extended(copies, OWN_SPIN)

    fewer = Model.of(model.mean_field, model.hamiltonian.shared(multiplets_of))
    scales = np.empty(fewer.basis.size)
    for block, span in fewer.basis.spans.items():
        scales[span] = member_scale(block[0])
    right, left = (fewer.transferred(own, spaces) * scales for own in (roots.right, roots.left))
    return fewer, replace(roots, right=right, left=left)


def over_members(model: Model, roots: Roots) -> tuple[Model, Roots]:
    """The same roots over ordinary states."""
    if not model.spaces[0].multiplets:
        return model, roots
    spaces, places = zip(*model.hamiltonian.shared(lambda m: _members(model.spaces[m])))
    whole = Model.of(model.mean_field, spaces)
    vectors = np.vstack([roots.right, roots.left])
    result = np.zeros((len(vectors), whole.basis.size))
    for (first, second), span in model.basis.spans.items():
        for step in range(excess_of(first) // 2 + 1):
            block = (first[0] - step, first[1] + step), (second[0] + step, second[1] - step)
            where = places[0][first, step], places[1][second[::-1], step]
            # S- of both together must vanish, and that of the second passes the electrons of the first.
            sign = (-1) ** (step * (sum(first) + 1)) * (1 if excess_of(block[0]) else (-1) ** step)
            for row, vector in zip(result, vectors):
                amplitudes = sign / member_scale(first) * vector[span].reshape(model.basis.shapes[first, second])
                for image in (block, (block[0][::-1], block[1][::-1])):
                    whole.basis.tensor(row, image)[where] = amplitudes
    return whole, replace(roots, right=result[: len(roots.right)], left=result[len(roots.right) :])


def _members(space: Space) -> tuple[Space, dict[tuple[Sector, int], slice]]:
    """The space of all members, and their places in its sectors by (multiplet's sector, steps down from M = S)."""
    members: dict[Sector, list[States]] = defaultdict(list)
    parities: dict[Sector, list[float]] = defaultdict(list)
    places = {}
    for sector, states in sorted(space.stored.items()):
        for step in range(excess_of(sector) // 2 + 1):
            if step:
                states = spin_lowered(states, 1 / sqrt(step * (excess_of(sector) + 1 - step)))
            start = sum(map(len, members[states.sector]))
            places[sector, step] = slice(start, start + len(states))
            members[states.sector].append(states)
            if not excess_of(states.sector):
                parities[states.sector] += [(-1.0) ** step] * len(states)
    stored = {sector: States.joined(own) if own[1:] else own[0] for sector, own in members.items()}
    return Space(space.orbitals, stored, {sector: np.array(own) for sector, own in parities.items()}), places
