"""The names by which a job finds its points in earlier files: each is made from all that decides the point's record."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from xrsolve.calculation.keys import Key, key_of
from xrsolve.calculation.methods.excitons.molecules import most_singlets_of
from xrsolve.calculation.plan import Plan
from xrsolve.congruence import SAME_PLACE, alignment
from xrsolve.errors import InputError
from xrsolve.results.piece_names import piece_name

POINT = "point"  # in place of the name of a stage


@dataclass(frozen=True)
class PointNames:
    """The names of the points of one `plan`, in a job with so many bytes of `memory`."""

    plan: Plan
    memory: int

    def of(self, point: Plan) -> str | None:
        """The name of the plan at one point, or None if its atoms cannot be placed."""
        try:
            return self.at(point.deck.keys.variables, point.scan_start if _is_tracked(point) else None)
        except InputError:
            return None

    def at(self, variables: Mapping[str, float], start: Mapping[str, float] | None = None) -> str:
        """The name of the point with these `variables`, whose active spaces may be tracked from a scan's `start`."""
        # As text, the values have to be equal to the last digit, like those that the result shows.
        values = [{name: repr(float(x)) for name, x in point.items()} for point in (variables, start or {})]
        key = key_of(self._deck_key, values)
        return piece_name(POINT, key.digest, key.sketch)

    @cached_property
    def _deck_key(self) -> Key:
        """The key of the whole deck and of what it names, but for its title, its variables and `max_iterations`."""
        plan, deck = self.plan, self.plan.deck
        resolved = plan.resolved()
        resolved |= {"title": None, "variables": None, "solver": resolved["solver"] | {"max_iterations": None}}
        return key_of(
            resolved,
            plan.identity() | {"variables": None},  # which has the contents of the basis sets and files
            replace(plan.settings(memory=0), max_iterations=0),
            (deck.notes, deck.doubts),  # the result repeats these remarks on the deck
            # The memory limits how many singlets of each molecule an aggregate's model takes.
            most_singlets_of(self.memory, len(deck.fragments)) if plan.method.model_space else None,
        )


def _is_tracked(point: Plan) -> bool:
    """Whether a scan has deformed a molecule with an active space, which then depends on where the scan began."""
    deck = point.deck
    if not (point.scan_start and point.separable and any(fragment.active_space for fragment in deck.fragments)):
        return False
    return any(
        fragment.active_space and alignment(np.array(first), np.array(here)).misfit > SAME_PLACE
        for fragment, first, here in zip(deck.fragments, deck.at(point.scan_start).positions(), deck.positions())
    )
