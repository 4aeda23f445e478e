"""The fields of a result that describe the deck, the roots and the fragments, and the warnings that all share."""

from collections.abc import Sequence
from dataclasses import replace

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.outcome import Addition, Outcome
from xrsolve.calculation.sites import determinants_by_charge
from xrsolve.calculation.systems.system import Isolated
from xrsolve.results.types import FragmentResult, Result, RootResult


def described(plan: Plan) -> Result:
    """A result that says only what is computed."""
    keys, method = plan.deck.keys, plan.method
    dressing = keys.dynamic_correlation.model_dump() if keys.dynamic_correlation else None
    if dressing and keys.whole:  # this tells the point from those of earlier releases
        dressing["ensemble_of"] = "whole"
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


def root_results(plan: Plan, outcome: Outcome) -> list[RootResult]:
    energies = outcome.energies[plan.orders[-1]]
    details = outcome.roots or [{"multiplicity": next(iter(plan.deck.keys.xr.multiplicity), None)}]
    return [
        RootResult(energy, excitation_energy=energy - energies[0], **more) for energy, more in zip(energies, details)
    ]


def fragment_results(
    plan: Plan, outcome: Outcome, energies: Sequence[float], among_ghosts: Sequence[float]
) -> list[FragmentResult]:
    """From the fragments' `energies` on their own, and those `among_ghosts` if there was a counterpoise."""
    results = []
    for m, (site, states) in enumerate(zip(plan.sites, outcome.states)):
        determinants = outcome.determinants[m] if outcome.determinants else determinants_by_charge(site, list(states))
        counts = [{str(charge): count for charge, count in table.items()} for table in (states, determinants)]
        energy, ghosted = energies[m] if plan.source.separable else None, among_ghosts[m] if among_ghosts else None
        result = FragmentResult(site.fragment.name, energy, counts[0], counts[1], ghosted)
        if site.active:
            size = {"electrons": sum(site.fragment.sector), "orbitals": site.orbitals, "average": site.active.states}
            result = replace(result, active_space=size | {"occupations": site.active.occupations.tolist()})
        if shared := plan.shared_orbitals:
            space = {"electrons": sum(site.fragment.sector), "orbitals": site.orbitals}
            space |= {"multiplicity": site.fragment.multiplicity}
            occupations = shared["occupations"][[k - 1 for k in site.fragment.listed]].tolist()
            quality = {"occupations": occupations, "localization": float(shared["localization"][m])}
            result = replace(result, active_space=space | quality)
        results.append(result)
    return results


def take_in(outcome: Outcome, additions: dict[str, Addition]) -> None:
    """Add the warnings, errors and failures of the additions to XR's."""
    known = tuple(warning.partition("]: ")[2] or warning for warning in outcome.warnings)
    outcome.warnings += [
        text for addition in additions.values() for text in addition.warnings if not text.endswith(known)
    ]
    if not outcome.converged:
        outcome.warnings.append(f"not converged after {outcome.iterations} iterations: do not rely on this energy")
    for name, addition in additions.items():
        if outcome.error_estimate is not None:
            outcome.error_estimate += addition.error
        if not addition.converged:
            outcome.converged = False
            outcome.warnings.append(f"the {name} is not converged: do not rely on the interaction energy")


def add_orbitals(outcome: Outcome, plan: Plan, isolated: Sequence[Isolated]) -> None:
    """Put each fragment's positions and orbitals among the arrays to store."""
    for number, (site, alone) in enumerate(zip(plan.sites, isolated)):
        outcome.arrays.setdefault("fragments", {}).setdefault(str(number), {}).update(
            positions=site.positions, orbitals=alone.orbitals.coefficients, orbital_energies=alone.orbitals.energies
        )
