"""The saved points that a resume does again, because the release that saved them had a fault."""

from xrsolve.calculation.plan import Plan
from xrsolve.results.types import Result


def fault_of(plan: Plan, saved: Result) -> str | None:
    """What an earlier release did wrong in a saved point, or None. A fault shows by a field that is missing."""
    dressing, correction = saved.dynamic_correlation, saved.correction
    if dressing and plan.deck.keys.whole and dressing.ensemble_of is None:
        return "dressed them in a way that depended on the cut"
    if dressing and correction and correction.method != "mp2" and correction.own_basis is None:
        return "left coupled cluster's gain over the dressing out of the correction"
    return None
