"""One geometry from its plan to its record, by whichever method the deck names."""

from dataclasses import replace

import numpy as np

from xrsolve.calculation.active_spaces import with_active_spaces
from xrsolve.calculation.corrections.correction import run_correction
from xrsolve.calculation.corrections.counterpoise import run_counterpoise
from xrsolve.calculation.corrections.references import with_references
from xrsolve.calculation.methods.magnetism import magnetism_of
from xrsolve.calculation.methods.multiplicities import too_few_states_notes
from xrsolve.calculation.methods.table import RUN
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.deviations import asymptote_warnings
from xrsolve.calculation.report.fields import add_orbitals, described, fragment_results, root_results, take_in
from xrsolve.calculation.report.model_error import binding_warnings, model_error, polar_fragments
from xrsolve.calculation.report.outcome import Addition
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.sizes import estimate
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.whole import with_shared_orbitals
from xrsolve.calculation.workspace import Stopwatch, Workspace
from xrsolve.errors import XRError
from xrsolve.optimize.problem import Observer, Snapshot, unobserved
from xrsolve.results.types import INTERACTION_TERMS, Record

NOT_CONVERGED = 3  # the exit status


def solve_point(
    workspace: Workspace, plan: Plan, runner: Runner, observe: Observer = unobserved, start: Snapshot | None = None
) -> Record:
    """XR comes after what is added to it, so that whatever is finished has its checkpoint."""
    plan.deck.check_geometry()
    for warning in (doubts := plan.warnings):
        workspace.warn(warning)
    keys, additions, among_ghosts, correction = plan.deck.keys, dict[str, Addition](), list[float](), None
    workspace.stopwatch = clock = Stopwatch()
    with clock.stage("integrals"):
        if (
            chosen := (with_shared_orbitals if plan.whole else with_active_spaces)(workspace, plan, runner)
        ) is not plan:
            estimate(plan := chosen)  # refuses the spins and roots that the electrons, known now, cannot make
        keys, (isolated, whole) = plan.deck.keys, _systems(workspace, plan)
        energies = [alone.fci.lowest_of_spin(bool(keys.xr.multiplicity)) for alone in isolated]
        polar = polar_fragments(plan, isolated)
    for warning in binding_warnings(polar):
        workspace.warn(warning)
        doubts = [*doubts, warning]
    if keys.counterpoise:
        with clock.stage("counterpoise"):
            additions["counterpoise"], among_ghosts = run_counterpoise(plan, energies, runner)
    if keys.correction:
        with clock.stage("correction"):
            additions["correction"], correction = run_correction(plan, isolated, runner)
    with clock.stage("solve"):
        outcome = RUN[plan.method](Task(workspace, plan, runner, isolated, whole, additions, observe, start))
    outcome.warnings += asymptote_warnings(plan.deck, [alone.fci for alone in isolated])
    roots = root_results(plan, outcome)
    if keys.references:
        with clock.stage("references"):
            whole = whole or plan.source.system(workspace, plan.sites, keys.orthonormal)
            roots, warnings = with_references(roots, whole, keys, workspace.threads, workspace.memory)
            outcome.warnings += warnings
    with clock.stage("solve"):
        solved = whole if plan.method.solves_whole else None
        magnetism = magnetism_of(workspace, plan, solved, roots, outcome.error_estimate or 0.0)
    outcome.warnings += magnetism.warnings
    take_in(outcome, additions)
    final, separable = outcome.energies[plan.orders[-1]], plan.source.separable
    terms = dict.fromkeys(INTERACTION_TERMS, 0.0) | {name: addition.total for name, addition in additions.items()}
    terms["xr"] = final[0] - sum(energies)
    result = replace(
        described(plan),
        energy=final[0],
        energies=final,
        by_order={str(order): outcome.energies[order][0] for order in plan.orders},
        interaction_energy=sum(terms.values()) if separable else None,
        interaction_terms=terms if separable else {},
        correction=correction,
        converged=bool(outcome.converged),
        iterations=outcome.iterations,
        error_estimate=outcome.error_estimate,
        fragments=fragment_results(plan, outcome, energies, among_ghosts),
        references=dict(roots[0].references),
        seconds=clock.seconds | {"total": sum(clock.seconds.values())},
        warnings=doubts + outcome.warnings,
        notes=[*plan.deck.notes, *too_few_states_notes(plan)],
        model_error=model_error(plan, polar),
        spin_squares=outcome.spin_squares,
        roots=roots,
        exchange_coupling=magnetism.coupling,
        exchange_coupling_range=magnetism.coupling_range,
        exchange_couplings=magnetism.couplings,
        exchange_couplings_range=magnetism.couplings_range,
        double_exchange=magnetism.double_exchange,
        heisenberg_misfit=magnetism.misfit,
        spin_ladder=[{"multiplicity": m, "energy": energy} for m, energy in magnetism.ladder],
        couplings=outcome.couplings,
        symmetry=outcome.symmetry,
        many_body=outcome.many_body,
        exit_status=0 if outcome.converged else NOT_CONVERGED,
    )
    add_orbitals(outcome, plan, isolated)
    version = None if keys.fcidump else workspace.backend.version
    return Record(result, outcome.arrays | {"integrals_version": version, "whole": plan.shared_orbitals})


def failed_point(plan: Plan, error: XRError) -> Record:
    return Record(replace(described(plan), error=str(error), exit_status=error.exit_status), {})


def _systems(workspace: Workspace, plan: Plan) -> tuple[list[Isolated], System | None]:
    """The isolated fragments in the deck's order and, if the method solves it, the whole in the standard order."""
    if not plan.method.solves_whole:
        return plan.source.isolated(workspace, plan.sites), None
    order, keys = in_standard_order(plan.sites), plan.deck.keys
    whole = plan.source.system(workspace, [plan.sites[m] for m in order], keys.orthonormal, keys.symmetry)
    return [whole.fragments[k] for k in np.argsort(order)], whole
