"""Convert a pair's roots of one total spin between ordinary states and coupled multiplets (see `coupled`).

The solver works on multiplets, which are fewer. Results and files have every member as an ordinary state. A product of
the multiplets a and b, coupled to the spin S with M = S, is

    |a b; S> = sum over m of <S_a m, S_b S - m| S S> |a, m> |b, S - m>,

and the member |a, m> is made from the highest one by steps of S-. Spins and projections are doubled in the code.
"""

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

# The most by which <S^2> may exceed M (M + 1) in a root that counts as S = M. It cannot be zero, since ordinary spaces
# hold multiplets only nearly whole; a root of the next higher spin has at least 2.
NEARLY_PURE = 0.02
# The length that a unit state's part with S = M must have to become a multiplet. A shorter part is an impurity of a
# state of higher spin, and would only enlarge the space.
SHORTEST_PART = 0.3

# Where members lie among the states of their sector, by (the sector of their highest members, steps down from those).
Places = dict[tuple[Sector, int], slice]


def over_multiplets(model: CompleteModel, roots: Roots) -> tuple[CompleteModel, Roots] | None:
    """The model over multiplets, and the roots projected on it: good guesses, but not yet its eigenvectors.

    None unless the model is a pair over ordinary states, and all roots have S = M.
    """
    spaces = model.spaces
    if len(spaces) != 2 or spaces[0].multiplets or excess_of(model.basis.total) < 0:
        return None
    if np.abs(np.diag(spin_excesses(model, roots.right, roots.right))).max() > NEARLY_PURE:
        return None

    def multiplets_of(m: int) -> Space:
        copies = (States.joined([states]) for states in spaces[m].stored.values())  # `extended` overwrites them
        return Space(spaces[m].orbitals, {}, multiplets=True).extended(copies, SHORTEST_PART)

    coupled = CompleteModel.of(model.mean_field, model.hamiltonian.shared(multiplets_of))
    uncoupled, places = _model_of_members(coupled)
    vectors = uncoupled.transferred(np.vstack([roots.right, roots.left]), spaces)
    converted = np.zeros((len(vectors), coupled.basis.size))
    for span, positions, coefficient in _expansion(coupled, uncoupled, places):
        converted[:, span] += coefficient * vectors[:, positions]
    return coupled, replace(roots, right=converted[: len(roots.right)], left=converted[len(roots.right) :])


def over_members(model: CompleteModel, roots: Roots) -> tuple[CompleteModel, Roots]:
    """The model over all members of the multiplets, and the same roots over it. An ordinary model stays as it is."""
    if not model.spaces[0].multiplets:
        return model, roots
    uncoupled, places = _model_of_members(model)
    vectors = np.vstack([roots.right, roots.left])
    converted = np.zeros((len(vectors), uncoupled.basis.size))
    for span, positions, coefficient in _expansion(model, uncoupled, places):
        converted[:, positions] = coefficient * vectors[:, span]
    return uncoupled, replace(roots, right=converted[: len(roots.right)], left=converted[len(roots.right) :])


def _model_of_members(coupled: CompleteModel) -> tuple[CompleteModel, tuple[Places, ...]]:
    """The ordinary model with every member of the multiplets, and each fragment's `Places`."""
    mirrored = not excess_of(coupled.basis.total)
    spaces, places = zip(*coupled.hamiltonian.shared(lambda m: all_members(coupled.spaces[m], mirrored)))
    return CompleteModel.of(coupled.mean_field, spaces), places


def _expansion(
    coupled: CompleteModel, uncoupled: CompleteModel, places: tuple[Places, ...]
) -> Iterator[tuple[slice, Array, float]]:
    """Yield the Clebsch-Gordan expansion, with one entry for each coupled block and projection m.

    An entry is the block's span in a coupled vector, the positions of its members' products in an uncoupled vector, and
    the coefficient of those.
    """
    total = excess_of(coupled.basis.total)
    positions = np.arange(uncoupled.basis.size)
    for block, span in coupled.basis.spans.items():
        first, second = map(excess_of, block)
        for m in range(max(-first, total - second), first + 1, 2):
            coefficient = clebsch_gordan(first, m, second, total - m, total)
            sectors, ranges = [], []
            for (alpha, beta), projection, space, place_of in zip(block, (m, total - m), uncoupled.spaces, places):
                steps = (alpha - beta - projection) // 2
                sector = alpha - steps, beta + steps
                coefficient *= (-1) ** (steps * alpha - steps * (steps + 1) // 2)  # as in `stepped_down`
                if space.stored_as(sector) != sector:  # the member is the mirror image of that with the projection -m
                    steps = alpha - beta - steps
                    coefficient *= (-1) ** ((alpha - beta) // 2)
                sectors.append(sector)
                ranges.append(place_of[(alpha, beta), steps])
            sign = (-1) ** (sectors[1][0] * sectors[0][1])  # the second's alpha electrons pass the first's beta
            yield span, uncoupled.basis.tensor(positions, tuple(sectors))[tuple(ranges)].ravel(), sign * coefficient


def all_members(multiplets: Space, mirrored: bool) -> tuple[Space, Places]:
    """The ordinary space of all members, and their places in it. If `mirrored`, only those with M >= 0 are stored."""
    members: dict[Sector, list[States]] = defaultdict(list)
    parities: dict[Sector, list[float]] = defaultdict(list)
    places = {}
    for sector, states in sorted(multiplets.stored.items()):
        spin = excess_of(sector)
        last_step = spin // 2 if mirrored else spin
        for step in range(last_step + 1):
            if step:
                states = spin_lowered(states, 1 / sqrt(step * (spin + 1 - step)))
            start = sum(map(len, members[states.sector]))
            places[sector, step] = slice(start, start + len(states))
            members[states.sector].append(states)
            if not excess_of(states.sector):
                parities[states.sector] += [(-1.0) ** step] * len(states)
    stored = {sector: States.joined(parts) if len(parts) > 1 else parts[0] for sector, parts in members.items()}
    signs = {sector: np.array(values) for sector, values in parities.items()}
    return Space(multiplets.orbitals, stored, signs if mirrored else None), places
