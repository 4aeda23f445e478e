"""The fields of a result, put together from the plan, the method's outcome and the additions to it."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.report.outcome import Addition, Outcome
from xrsolve.calculation.sites import determinants_by_charge
from xrsolve.calculation.systems.system import Isolated
from xrsolve.results.codec import Tree
from xrsolve.results.sections import DressingReport
from xrsolve.results.types import INTERACTION_TERMS, FragmentResult, Result, RootResult

NOT_CONVERGED = 3  # the exit status


def planned_result(plan: Plan) -> Result:
    """A result that says only what is to be computed."""
    keys, method = plan.deck.keys, plan.method
    dressing = None
    if keys.dynamic_correlation:  # `ensemble_of` tells the point from those of earlier releases; see jobs/outdated.py
        settings = keys.dynamic_correlation.model_dump()
        settings["relax"] = isinstance(plan, PreparedPlan) and plan.is_relaxed
        dressing = DressingReport(**settings, ensemble_of="whole" if keys.whole else None)
    return Result(
        variables=dict(keys.variables),
        integrals=plan.integrals,
        title=keys.title,
        method=keys.solver.method if method.solves_whole else f"{method.name} ({keys.solver.method})",
        order=str(plan.orders[-1]),
        basis=plan.basis_name,
        cartesian=keys.cartesian,
        counterpoise=keys.counterpoise,
        density_fitting=bool(plan.fitting),
        notes=list(plan.deck.notes),
        dynamic_correlation=dressing,
    )


def solved_result(
    plan: PreparedPlan, outcome: Outcome, fragment_energies: Sequence[float], additions: Mapping[str, Addition]
) -> Result:
    """The result of a method's outcome. The `additions`, by their names, enter the interaction energy alone."""
    energies = outcome.energies[plan.orders[-1]]
    terms = {}
    if plan.separable:
        terms = dict.fromkeys(INTERACTION_TERMS, 0.0) | {name: addition.total for name, addition in additions.items()}
        terms["xr"] = energies[0] - sum(fragment_energies)
    error_estimate = outcome.error_estimate
    if error_estimate is not None:
        error_estimate = sum((addition.error for addition in additions.values()), error_estimate)
    converged = bool(outcome.converged) and all(addition.converged for addition in additions.values())
    among_ghosts = additions["counterpoise"].among_ghosts if "counterpoise" in additions else ()
    return replace(
        planned_result(plan),
        energy=energies[0],
        energies=energies,
        by_order={str(order): outcome.energies[order][0] for order in plan.orders},
        interaction_energy=sum(terms.values()) if terms else None,
        interaction_terms=terms,
        correction=additions["correction"].report if "correction" in additions else None,
        converged=converged,
        iterations=outcome.iterations,
        error_estimate=error_estimate,
        fragments=_fragment_results(plan, outcome, fragment_energies, among_ghosts),
        references=dict(outcome.roots[0].references),
        warnings=_all_warnings(outcome, additions),
        spin_squares=outcome.spin_squares,
        roots=outcome.roots,
        couplings=outcome.couplings,
        symmetry=outcome.symmetry,
        many_body=outcome.many_body,
        vibrations=outcome.vibrations,
        crystal=outcome.crystal,
        notes=[*plan.deck.notes, *outcome.notes],
        exit_status=0 if converged else NOT_CONVERGED,
    )


def root_results(plan: Plan, outcome: Outcome) -> list[RootResult]:
    """The outcome's roots, with energies that count from the lowest of all. A method that describes none gets one."""
    energies = outcome.energies[plan.orders[-1]]
    roots = outcome.roots or [RootResult(energies[0], min(plan.deck.keys.xr.multiplicity, default=None), 0.0)]
    return [
        replace(root, energy=energy, excitation_energy=energy - energies[0]) for root, energy in zip(roots, energies)
    ]


def fragment_arrays(plan: Plan, outcome: Outcome, isolated: Sequence[Isolated]) -> Tree:
    """What the result file keeps of each fragment: the method's arrays, its positions and its own orbitals."""
    of_method = outcome.arrays.get("fragments", {})
    return {
        str(m): of_method.get(str(m), {})
        | {
            "positions": site.positions,
            "orbitals": alone.orbitals.coefficients,
            "orbital_energies": alone.orbitals.energies,
        }
        for m, (site, alone) in enumerate(zip(plan.sites, isolated))
    }


def _fragment_results(
    plan: PreparedPlan, outcome: Outcome, energies: Sequence[float], among_ghosts: Sequence[float]
) -> list[FragmentResult]:
    """The fragments' results, from their `energies` on their own, and those `among_ghosts` if there are any."""
    results = []
    for m, (site, states) in enumerate(zip(plan.sites, outcome.states)):
        determinants = outcome.determinants[m] if outcome.determinants else determinants_by_charge(site, list(states))
        results.append(
            FragmentResult(
                name=site.fragment.name,
                energy=energies[m] if plan.separable else None,
                states={str(charge): count for charge, count in states.items()},
                determinants={str(charge): count for charge, count in determinants.items()},
                counterpoise_energy=among_ghosts[m] if among_ghosts else None,
                active_space=plan.active_spaces.get(m),
            )
        )
    return results


def _all_warnings(outcome: Outcome, additions: Mapping[str, Addition]) -> list[str]:
    """The method's warnings, those of the additions that say something new, and one for each failure to converge."""
    without_prefixes = tuple(warning.partition("]: ")[2] or warning for warning in outcome.warnings)
    warnings = list(outcome.warnings)
    for addition in additions.values():
        warnings += [warning for warning in addition.warnings if not warning.endswith(without_prefixes)]
    if not outcome.converged:
        warnings.append(f"not converged after {outcome.iterations} iterations: do not rely on this energy")
    for name, addition in additions.items():
        if not addition.converged:
            warnings.append(f"the {name} is not converged: do not rely on the interaction energy")
    return warnings
