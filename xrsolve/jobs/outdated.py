"""The files of earlier releases: the settings to resume them with, and which of their points must be done again."""

from dataclasses import replace
from pathlib import Path

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.plan.identity import NEWER_DRESSING_KEYS
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.resolved import Deck
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.errors import XRError
from xrsolve.integrals.metals import METALS
from xrsolve.results.loading import load_results
from xrsolve.results.types import Result


def fault_of(plan: Plan, saved: Result) -> str | None:
    """Why a saved point must be done again, or None. A fault of an earlier release shows by a missing field."""
    dressing, correction = saved.dynamic_correlation, saved.correction
    if dressing and plan.deck.keys.whole and dressing.ensemble_of is None:
        return "an earlier release dressed them in a way that depended on the cut"
    if dressing and correction and correction.method != "mp2" and correction.own_basis is None:
        return "an earlier release left coupled cluster's gain over the dressing out of the correction"
    return None


def with_defaults_of_file(deck: Deck, path: Path) -> Deck:
    """The deck with which to resume a file: it leaves off the newer parts of the dressing if the file's points do.

    Otherwise a scan that an earlier release began would change its method halfway. What the deck states is kept.
    """
    keys = deck.keys.dynamic_correlation
    if keys is None:
        return deck
    try:
        in_file = load_results(path).identity.get("dynamic_correlation")
    except XRError:  # the store will say what is wrong with the file, or begin a new one
        return deck
    lacking = [key for key in NEWER_DRESSING_KEYS if in_file and key not in {*in_file, *keys.model_fields_set}]
    if not lacking:
        return deck
    note = f"{' and '.join(lacking)} of dynamic_correlation stay false, as in the file that is resumed"
    keys = keys.model_copy(update=dict.fromkeys(lacking, False))
    return replace(deck, keys=deck.keys.model_copy(update={"dynamic_correlation": keys}), notes=(*deck.notes, note))


def is_as_in_earlier_releases(plan: Plan) -> bool:
    """Whether the releases that wrote format 3 gave a plan the numbers that this one does.

    Fitting, the dressing, active spaces, the SCF of metals, exciton models and spin couplings have all changed since.
    """
    return not (
        plan.fitting
        or plan.deck.keys.dynamic_correlation
        or any(fragment.active_space for fragment in plan.molecules.fragments)
        or any(NUCLEAR_CHARGES[element] in METALS for element in plan.shells)
        or plan.method.model_space
        or asks_for_couplings(plan.deck)
    )
