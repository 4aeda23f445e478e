"""The steps that refine a system's Hamiltonian before it is solved, and the list of those that a deck asks for.

A new step is a frozen dataclass that takes a `System` to a `System` (see `Step`), and one more entry in `steps_of`.
Every source with atoms then applies it, to lone molecules, to groups and to one molecule in parts, under every method.
"""

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.steps.dressing import DressingStep, other_flows_of
from xrsolve.calculation.steps.ensembles import ensemble_rule_of
from xrsolve.calculation.systems.source import Step


def steps_of(plan: Plan) -> tuple[Step, ...]:
    """The steps that the plan's deck asks for, in the order in which they are taken."""
    return tuple(step for step in (dressing_step_of(plan),) if step)


def dressing_step_of(plan: Plan) -> DressingStep | None:
    """The plan's dressing, if its deck asks for dynamic correlation."""
    keys = plan.deck.keys.dynamic_correlation
    if not keys:
        return None
    has_groups = plan.separable and len(plan.sites) > 1
    group_keys = keys.between_molecules if has_groups and keys.is_third_order else None
    return DressingStep(keys, ensemble_rule_of(plan, keys), other_flows_of(plan.deck), group_keys)
