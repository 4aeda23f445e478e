"""One geometry from its plan to its record, by whichever method the deck names."""

from collections.abc import Callable
from dataclasses import replace
from time import perf_counter

from xrsolve.calculation.direct import Outcome, run_direct
from xrsolve.calculation.groups import Runner
from xrsolve.calculation.increments import run_increments
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.references import reference_energies
from xrsolve.calculation.sizes import determinants_by_charge
from xrsolve.calculation.system import Workspace
from xrsolve.calculation.xr2 import run_xr2
from xrsolve.errors import XRError
from xrsolve.optimize.problem import Observer, Snapshot, unobserved
from xrsolve.results.types import FragmentResult, Record, Result

NOT_CONVERGED = 3  # the exit status


def direct_point(
    workspace: Workspace,
    plan: Plan,
    observe: Observer = unobserved,
    start: Snapshot | None = None,
) -> Record:
    return _point(workspace, plan, lambda _: run_direct(workspace, plan, observe, start))


def pieced_point(workspace: Workspace, plan: Plan, runner: Runner) -> Record:
    if plan.method == "increments":
        return _point(workspace, plan, lambda isolated: run_increments(plan, isolated, runner))
    return _point(workspace, plan, lambda _: run_xr2(workspace, plan, runner))


def failed_point(plan: Plan, error: XRError) -> Record:
    return Record(replace(_described(plan), error=str(error), exit_status=error.exit_status), {})


def _point(workspace: Workspace, plan: Plan, method: Callable[[list[float]], Outcome]) -> Record:
    plan.deck.check_geometry()
    begun = perf_counter()
    isolated = [workspace.isolated(site) for site in plan.sites]
    prepared = perf_counter()
    energies = [own.fci.energy for own in isolated]
    outcome = method(energies)
    solved = perf_counter()
    seconds = {
        "integrals": prepared - begun + outcome.integral_seconds,
        "solve": solved - prepared - outcome.integral_seconds,
    }
    references: dict[str, float] = {}
    if names := plan.deck.keys.references:
        references, warnings = reference_energies(
            workspace.system(plan.sites), names, workspace.threads, workspace.memory
        )
        outcome.warnings += warnings
        seconds["references"] = perf_counter() - solved
    if not outcome.converged:
        outcome.warnings.append(f"not converged after {outcome.iterations} iterations: do not rely on this energy")
    determinants = outcome.determinants or [
        determinants_by_charge(s, list(own)) for s, own in zip(plan.sites, outcome.states)
    ]
    fragments = [
        FragmentResult(site.fragment.name, energy, *({str(charge): n for charge, n in own.items()} for own in counts))
        for site, energy, *counts in zip(plan.sites, energies, outcome.states, determinants)
    ]
    for number, (site, own) in enumerate(zip(plan.sites, isolated)):
        outcome.arrays.setdefault("fragments", {}).setdefault(str(number), {}).update(
            positions=site.positions, orbitals=own.orbitals.coefficients, orbital_energies=own.orbitals.energies
        )
    final = outcome.energies[plan.orders[-1]]
    result = replace(
        _described(plan),
        energy=final[0],
        energies=final,
        by_order={str(order): outcome.energies[order][0] for order in plan.orders},
        interaction_energy=final[0] - sum(energies),
        converged=bool(outcome.converged),
        iterations=outcome.iterations,
        error_estimate=outcome.error_estimate,
        fragments=fragments,
        references=references,
        seconds=seconds | {"total": perf_counter() - begun},
        warnings=outcome.warnings,
        spin_squares=outcome.spin_squares,
        many_body=outcome.many_body,
        exit_status=0 if outcome.converged else NOT_CONVERGED,
    )
    return Record(result, outcome.arrays | {"integrals_version": workspace.backend.version})


def _described(plan: Plan) -> Result:
    keys = plan.deck.keys
    return Result(
        variables=dict(keys.variables),
        integrals=plan.integrals,
        title=keys.title,
        method=keys.solver.method if plan.method == "direct" else f"{plan.method} ({keys.solver.method})",
        order=str(plan.orders[-1]),
        basis=keys.basis
        if isinstance(keys.basis, str)
        else ", ".join(f"{k}: {name}" for k, name in keys.basis.items()),
        cartesian=keys.cartesian,
    )
