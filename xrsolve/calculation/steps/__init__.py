"""The steps that refine a system's Hamiltonian before it is solved, and the list of those that a deck asks for.

A new step is a frozen dataclass that takes a `System` to a `System` (see `Step`), and one more entry in `steps_of`.
Every source with atoms then applies it, to lone molecules, to groups and to one molecule in parts, under every method.
"""

from collections.abc import Mapping

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.steps.dressing import DressingStep, other_flows_of
from xrsolve.calculation.steps.ensembles import ProductOfMolecules, ensemble_rule_of
from xrsolve.calculation.steps.relaxation import Relaxation
from xrsolve.calculation.systems.source import Step
from xrsolve.orbitals.active import ActiveOrbitals


def steps_of(plan: Plan) -> tuple[Step, ...]:
    """The steps that the plan's deck asks for, in the order in which they are taken."""
    return tuple(step for step in (dressing_step_of(plan),) if step)


def relaxation_of(plan: Plan, orbitals: Mapping[int, ActiveOrbitals]) -> Relaxation | None:
    """The relaxation of a plan's groups, if the deck asks for it or leaves it to molecules that need it.

    `orbitals` are those of the separate molecules that have an active space.
    """
    keys = plan.deck.keys.dynamic_correlation
    if not keys or not keys.relax or not plan.deck.has_neighbours:
        return None
    if keys.relax == "auto":
        fragments = plan.deck.fragments
        has_empty_or_ion = any(one.is_empty or (one.charge and one.multiplicity == 1) for one in fragments)
        if not has_empty_or_ion and not any(active.polar for active in orbitals.values()):
            return None
    return Relaxation(ProductOfMolecules(keys.ensemble == "with-triplet"))


def dressing_step_of(plan: Plan) -> DressingStep | None:
    """The plan's dressing, if its deck asks for dynamic correlation."""
    keys = plan.deck.keys.dynamic_correlation
    if not keys:
        return None
    has_groups = plan.separable and plan.deck.has_neighbours
    group_keys = keys.between_molecules if has_groups and keys.is_third_order else None
    return DressingStep(keys, ensemble_rule_of(plan, keys), other_flows_of(plan.deck), group_keys)
