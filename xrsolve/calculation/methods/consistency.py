"""A many-body expansion adds up only if each fragment is in the same state in every group: its own ground state."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from xrsolve.calculation.methods.solving import solve_system
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.errors import InputError, LimitError
from xrsolve.expansion import Group
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.problem import Settings, Solution
from xrsolve.xr.charges import state_weights

# The weight of its ground state from which a fragment counts as being in it. One that shares a charge has a half.
IN_GROUND_STATE = 2 / 3
LOST = 0.2  # below this weight in the lowest root, the product of the ground states is some other root
SEARCHED_ROOTS = (4, 12)  # among which that one is looked for: a few first, since it is mostly among those
MOST_NAMED = 6  # fragments, in a warning


def ground_state_check(system: System, settings: Settings, solution: Solution) -> tuple[list[float], Solution | None]:
    """The weight that each fragment's ground state has in the lowest root.

    If one of them is nearly absent, a higher root with all fragments in their ground states comes too, if there is one.
    """
    pure_spin = settings.multiplicity is not None
    weights = _ground_weights(system, solution, pure_spin)[:, 0].tolist()
    if min(weights) >= LOST or settings.method != "residual" or not solution.converged:
        return weights, None
    if all(fci.multiplicity == 1 + np.subtract(*fci.sector) for fci in system.starts):
        # Their product is then pure in spin, and asking for that spin skips the roots of all others.
        settings = replace(settings, multiplicity=1 + int(np.subtract(*system.hamiltonian.total)))
    for count in SEARCHED_ROOTS:
        try:
            several = solve_system(system, replace(settings, roots=count), (0,))
        except (InputError, LimitError):  # there are not as many states, or no room for them
            break
        fitting = np.flatnonzero(_ground_weights(system, several, pure_spin).min(axis=0) > IN_GROUND_STATE)
        if len(fitting):
            return weights, replace(several, roots=several.roots.taken(slice(fitting[0], fitting[0] + 1)))
    return weights, None


def inconsistencies(
    plan: Plan, isolated: Sequence[Isolated], ground_weights: Mapping[Group, Sequence[float]], were_held: bool
) -> list[str]:
    """Warnings for fragments whose state differs from group to group.

    `ground_weights` has, by each group's members, the weights of their ground states in its lowest root. If the
    groups `were_held`, higher roots with those ground states were summed instead.
    """
    pure_spin = bool(plan.deck.keys.xr.multiplicity)
    in_several_groups = [m for m, count in Counter(m for group in ground_weights for m in group).items() if count > 1]
    degenerate = {m for m in in_several_groups if _ground_level(isolated[m].fci, pure_spin).shape[2] > 1}
    strayed = {
        m for group, weights in ground_weights.items() for m, weight in zip(group, weights) if weight < IN_GROUND_STATE
    }
    effect = "the sum may be far off"
    if were_held:
        effect = "they were held to the deck's, so the sum may not be the whole system's lowest state"
    causes = [
        (degenerate, "the ground state is degenerate, and each group turns it its own way; the sum may be far off"),
        (strayed, f"the lowest root of some groups has another charge, spin or state than the deck's; {effect}"),
    ]
    return [
        f"increments: for {_named(plan, sorted(fragments))} {cause}. Use `many_body: {{method: direct}}`"
        for fragments, cause in causes
        if fragments
    ]


def _ground_level(fci: FragmentFCI, pure_spin: bool) -> Array:
    """The states [alpha string, beta string, state] of a fragment's lowest level, or its lowest of the deck's spin."""
    energy = fci.lowest_of_spin(pure_spin)
    levels = fci.below(fci.sector, energy + DEGENERATE)
    return levels.states[:, :, levels.energies > energy - DEGENERATE]


def _ground_weights(system: System, solution: Solution, pure_spin: bool) -> Array:
    """The weight of each fragment's ground level in each root, as [fragment, root]."""
    return np.array(
        [
            state_weights(solution.model, solution.roots, m, fci.sector, _ground_level(fci, pure_spin))
            for m, fci in enumerate(system.starts)
        ]
    )


def _named(plan: Plan, fragments: list[int]) -> str:
    """The first few of these fragments in words, such as "fragments Li (0), Li (2)"."""
    names = ", ".join(f"{plan.deck.fragments[m].name} ({m})" for m in fragments[:MOST_NAMED])
    more = f" and {len(fragments) - MOST_NAMED} more" if len(fragments) > MOST_NAMED else ""
    return f"{'fragments' if len(fragments) > 1 else 'fragment'} {names}{more}"
