"""The points of earlier releases that must be done again: on a resume for a fault, and on reuse for any difference."""

from xrsolve.calculation.plan import Plan
from xrsolve.deck.elements import NUCLEAR_CHARGES
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.integrals.metals import METALS
from xrsolve.results.types import Result


def fault_of(plan: Plan, saved: Result) -> str | None:
    """What an earlier release did wrong in a saved point, or None. A fault shows by a field that is missing."""
    dressing, correction = saved.dynamic_correlation, saved.correction
    if dressing and plan.deck.keys.whole and dressing.ensemble_of is None:
        return "dressed them in a way that depended on the cut"
    if dressing and correction and correction.method != "mp2" and correction.own_basis is None:
        return "left coupled cluster's gain over the dressing out of the correction"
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
