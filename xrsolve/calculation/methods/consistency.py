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

IN_GROUND_STATE = (
    2 / 3
)  # the weight of its ground state from which a fragment counts as being in it; a shared charge has 1/2
LOST = 0.2  # below this weight, the product of the ground states is some other root
SEARCHED_ROOTS = (4, 12)
NAMED = 6


def ground_state_check(system: System, settings: Settings, solution: Solution) -> tuple[list[float], Solution | None]:
    """The weight that each fragment's ground state has in the lowest root.

    If one of them is nearly absent, a higher root with all fragments in their ground states comes too, if there is one.
    """
    pure = settings.multiplicity is not None
    weights = _ground_weights(system, solution, pure)[:, 0]
    searchable = weights.min() < LOST and settings.method == "residual" and solution.converged
    if searchable and all(fci.multiplicity == 1 + np.subtract(*fci.sector) for fci in system.starts):
        # Their product is then pure in spin, and the other spins need not be climbed through.
        settings = replace(settings, multiplicity=1 + int(np.subtract(*system.hamiltonian.total)))
    for count in SEARCHED_ROOTS if searchable else ():
        try:
            several = solve_system(system, replace(settings, roots=count), (0,))
        except (InputError, LimitError):  # there are not as many states, or no room for them
            break
        for root in np.flatnonzero(_ground_weights(system, several, pure).min(axis=0) > IN_GROUND_STATE):
            return weights.tolist(), replace(several, roots=several.roots.taken(slice(root, root + 1)))
    return weights.tolist(), None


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


def _ground_level(fci: FragmentFCI, pure: bool) -> Array:
    energy = fci.lowest_of_spin(pure)
    levels = fci.below(fci.sector, energy + DEGENERATE)
    return levels.states[:, :, levels.energies > energy - DEGENERATE]


def _ground_weights(system: System, solution: Solution, pure: bool) -> Array:
    """The weight of each fragment's ground level in each root, as [fragment, root]."""
    model, roots = solution.model, solution.roots
    return np.array(
        [state_weights(model, roots, m, f.sector, _ground_level(f, pure)) for m, f in enumerate(system.starts)]
    )


def _named(plan: Plan, fragments: list[int]) -> str:
    names = ", ".join(f"{plan.deck.fragments[m].name} ({m})" for m in fragments[:NAMED])
    more = f" and {len(fragments) - NAMED} more" if len(fragments) > NAMED else ""
    return f"fragment{'s' * (len(fragments) > 1)} {names}{more}"
