"""The points of earlier releases that must be done again: on a resume for a fault, and on reuse for any difference."""

from xrsolve.calculation.plan import Plan
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.integrals.metals import METALS
from xrsolve.results.types import Result


def fault_of(plan: Plan, saved: Result) -> str | None:
    """Why a saved point must be done again, or None. A fault of an earlier release shows by a missing field."""
    dressing, correction = saved.dynamic_correlation, saved.correction
    if dressing and plan.deck.keys.whole and dressing.ensemble_of is None:
        return "an earlier release dressed them in a way that depended on the cut"
    if dressing and correction and correction.method != "mp2" and correction.own_basis is None:
        return "an earlier release left coupled cluster's gain over the dressing out of the correction"
    keys = plan.deck.keys.dynamic_correlation
    if dressing and keys and dressing.dipoles != keys.dipoles and "dipoles" in keys.model_fields_set:
        return f"their dipoles are {'dressed' if dressing.dipoles else 'plain'}; see `dynamic_correlation.dipoles`"
    return None


def doubt_of(plan: Plan, saved: Result) -> str | None:
    """How a saved point that is kept differs from what the deck would now give, or None."""
    dressing, keys = saved.dynamic_correlation, plan.deck.keys.dynamic_correlation
    if dressing and keys and dressing.dipoles != keys.dipoles:
        return (
            "the saved points have plain dipoles, and new ones get dressed dipoles; set dynamic_correlation.dipoles to "
            "false to go on as before, or to true to do the saved ones again"
        )
    return None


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
