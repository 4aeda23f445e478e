"""One geometry from its plan to its record: prepare the orbitals, solve by the deck's method, and report."""

from dataclasses import replace

import numpy as np

from xrsolve.calculation.corrections.components import all_components, mean_field_components
from xrsolve.calculation.corrections.correction import run_correction
from xrsolve.calculation.corrections.counterpoise import run_counterpoise
from xrsolve.calculation.corrections.references import with_references
from xrsolve.calculation.methods.magnetism import magnetism_of
from xrsolve.calculation.methods.multiplicities import too_few_states_notes
from xrsolve.calculation.methods.table import RUN
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.preparation import prepare
from xrsolve.calculation.report.deviations import asymptote_warnings
from xrsolve.calculation.report.fields import fragment_arrays, planned_result, root_results, solved_result
from xrsolve.calculation.report.model_error import binding_warnings, model_error, polar_fragments
from xrsolve.calculation.report.molecule_states import outside_state_warnings, with_molecule_states
from xrsolve.calculation.report.outcome import Addition
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.sizes import estimate
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import REMEMBERED, Stopwatch, Workspace
from xrsolve.errors import XRError
from xrsolve.optimize.problem import Observer, Snapshot, unobserved
from xrsolve.results.types import Record


def solve_point(
    workspace: Workspace, plan: Plan, runner: Runner, observe: Observer = unobserved, start: Snapshot | None = None
) -> Record:
    """The result of one geometry, with its arrays. `observe` hears of each iteration, and `start` resumes them."""
    keys = plan.deck.keys
    plan.deck.check_geometry()
    input_warnings = plan.warnings
    workspace.announce(input_warnings)
    workspace.capacity = REMEMBERED + 3 * (len(plan.deck.fragments) - len(plan.deck.chromophores))
    workspace.stopwatch = clock = Stopwatch()

    with clock.stage("integrals"):
        plan = prepare(workspace, plan, runner)
        estimate(plan)  # refuses the spins and roots that the electrons, known only now, cannot make
        isolated, system = _systems(workspace, plan)
        fragment_energies = [alone.fci.lowest_of_spin(bool(plan.deck.keys.xr.multiplicity)) for alone in isolated]
        polar = polar_fragments(plan, isolated)
    weak_binding = binding_warnings(polar)
    workspace.announce(weak_binding)

    # The additions come before XR, so that whatever is finished has its checkpoint if XR is interrupted.
    additions: dict[str, Addition] = {}
    if keys.counterpoise:
        with clock.stage("counterpoise"):
            additions["counterpoise"] = run_counterpoise(plan, fragment_energies, runner)
    if keys.correction:
        with clock.stage("correction"):
            additions["correction"] = run_correction(plan, isolated, runner)

    of_groups = None
    if keys.components:
        with clock.stage("components"):
            of_groups = mean_field_components(plan, runner)

    with clock.stage("solve"):
        outcome = RUN[plan.method](Task(workspace, plan, runner, isolated, system, additions, observe, start))
    outcome.warnings += asymptote_warnings(plan.deck, [alone.fci for alone in isolated])
    outcome.roots = root_results(plan, outcome)
    plan = with_molecule_states(plan, isolated, outcome.roots)
    outcome.warnings += outside_state_warnings(plan, outcome.roots, sum(fragment_energies) if plan.separable else None)
    if keys.references:
        with clock.stage("references"):
            compared = system or plan.source.system(workspace, plan.sites, keys.orthonormal)
            outcome.roots, warnings = with_references(outcome.roots, compared, plan.deck.keys, workspace)
            outcome.warnings += warnings
    with clock.stage("solve"):
        magnetism = magnetism_of(workspace, plan, system, outcome.roots, outcome.error_estimate or 0.0)
    outcome.warnings += magnetism.warnings

    result = solved_result(plan, outcome, fragment_energies, additions)
    if of_groups and result.interaction_energy is not None:
        parts = of_groups, outcome.classical
        result = replace(result, components=all_components(plan, parts, outcome.roots, result.interaction_energy))
    first_space = plan.active_spaces.get(0)
    result = replace(
        magnetism.added_to(result),
        seconds=clock.seconds | {"total": sum(clock.seconds.values())},
        warnings=input_warnings + weak_binding + result.warnings,
        notes=result.notes + too_few_states_notes(plan),
        model_error=model_error(plan, polar, first_space.states or () if first_space else ()),
    )
    arrays = outcome.arrays | plan.arrays | {"fragments": fragment_arrays(plan, outcome, isolated)}
    return Record(result, arrays | {"integrals_version": workspace.backend.version if plan.has_atoms else None})


def failed_point(plan: Plan, error: XRError) -> Record:
    """The record of a scan's point that ended in an error."""
    return Record(replace(planned_result(plan), error=str(error), exit_status=error.exit_status), {})


def _systems(workspace: Workspace, plan: PreparedPlan) -> tuple[list[Isolated], System | None]:
    """The isolated fragments in the deck's order and, if the method solves it, the system of all in standard order."""
    if not plan.method.solves_whole:
        return plan.source.isolated(workspace, plan.sites), None
    keys, order = plan.deck.keys, in_standard_order(plan.sites)
    system = plan.source.system(workspace, [plan.sites[m] for m in order], keys.orthonormal, keys.symmetry)
    return [system.fragments[k] for k in np.argsort(order)], system
