"""One geometry from its plan to its record, by whichever method the deck names."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter

import numpy as np

from xrsolve.calculation.active_spaces import with_active_spaces
from xrsolve.calculation.correction import run_correction
from xrsolve.calculation.counterpoise import run_counterpoise
from xrsolve.calculation.deviations import asymptote_warnings
from xrsolve.calculation.direct import Outcome, run_direct, whole_system
from xrsolve.calculation.groups import Runner, Term
from xrsolve.calculation.increments import run_increments
from xrsolve.calculation.isolated import Isolated
from xrsolve.calculation.multiplicities import run_multiplicities
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.references import with_references
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.sizes import determinants_by_charge, estimate
from xrsolve.calculation.workspace import Workspace
from xrsolve.calculation.xr2 import run_xr2
from xrsolve.errors import XRError
from xrsolve.numerics.compiling import compiler
from xrsolve.optimize.problem import Observer, Snapshot, unobserved
from xrsolve.properties.exchange import exchange_coupling
from xrsolve.results.types import INTERACTION_TERMS, FragmentResult, Record, Result, RootResult

NOT_CONVERGED = 3  # the exit status


def solve_point(
    workspace: Workspace, plan: Plan, runner: Runner, observe: Observer = unobserved, start: Snapshot | None = None
) -> Record:
    """XR comes after the terms that are added to it, so that whatever is finished has its checkpoint."""
    plan.deck.check_geometry()
    for warning in (doubts := plan.warnings):
        workspace.warn(warning)
    keys, seconds, terms = plan.deck.keys, dict[str, float](), dict[str, Term]()
    among_ghosts, correction = list[float](), None
    with _timed(seconds, "integrals"):
        if (chosen := with_active_spaces(workspace, plan, runner)) is not plan:
            estimate(plan := chosen)  # refuses the spins and roots that the electrons, known now, cannot make
        if system := whole_system(workspace, plan) if plan.method == "direct" else None:
            isolated = [system.fragments[k] for k in np.argsort(in_standard_order(plan.sites))]
        else:
            isolated = [workspace.isolated(site) for site in plan.sites]
        energies = [own.fci.lowest_of_spin(bool(keys.xr.multiplicity)) for own in isolated]
    if keys.counterpoise:
        with _timed(seconds, "counterpoise"):
            terms["counterpoise"], among_ghosts = run_counterpoise(plan, energies, runner)
    if keys.correction:
        with _timed(seconds, "correction"):
            terms["correction"], correction = run_correction(plan, isolated, runner)
    added = dict.fromkeys(INTERACTION_TERMS, 0.0) | {name: term.total for name, term in terms.items()}
    with _timed(seconds, "solve"):
        if system and len(keys.xr.multiplicity) > 1:
            outcome = run_multiplicities(plan, system, added["counterpoise"], runner, observe, start)
        elif system:
            outcome = run_direct(workspace, plan, system, added["counterpoise"], observe, start, *keys.xr.multiplicity)
        elif plan.method == "increments":
            outcome = run_increments(plan, isolated, terms, runner)
        else:
            outcome = run_xr2(workspace, plan, runner)
    outcome.warnings += asymptote_warnings(plan.deck, [own.fci for own in isolated])
    roots, coupling = _roots(plan, outcome), None
    if keys.references:
        with _timed(seconds, "references"):
            system = system or workspace.system(plan.sites, keys.aims_at_fci)
            roots, warnings = with_references(roots, system, keys, workspace.threads, workspace.memory)
            outcome.warnings += warnings
    if len(keys.xr.multiplicity) > 1:
        lowest = {root.multiplicity: root.energy for root in reversed(roots) if root.multiplicity}
        spins = [own.multiplicity for own in plan.deck.fragments]
        coupling, warnings = exchange_coupling(spins, lowest, outcome.error_estimate or 0.0)
        outcome.warnings += warnings
    _take_in(outcome, terms)
    final = outcome.energies[plan.orders[-1]]
    added["xr"] = final[0] - sum(energies)
    result = replace(
        _described(plan),
        energy=final[0],
        energies=final,
        by_order={str(order): outcome.energies[order][0] for order in plan.orders},
        interaction_energy=None if plan.dump else sum(added.values()),
        interaction_terms={} if plan.dump else added,
        correction=correction,
        converged=bool(outcome.converged),
        iterations=outcome.iterations,
        error_estimate=outcome.error_estimate,
        fragments=_fragment_results(plan, outcome, energies, among_ghosts),
        references=dict(roots[0].references),
        seconds=seconds | {"total": sum(seconds.values())},
        warnings=doubts + outcome.warnings,
        spin_squares=outcome.spin_squares,
        roots=roots,
        exchange_coupling=coupling,
        couplings=outcome.couplings,
        symmetry=outcome.symmetry,
        many_body=outcome.many_body,
        exit_status=0 if outcome.converged else NOT_CONVERGED,
    )
    _add_orbitals(outcome, plan, isolated)
    return Record(result, outcome.arrays | {"integrals_version": None if plan.dump else workspace.backend.version})


def failed_point(plan: Plan, error: XRError) -> Record:
    return Record(replace(_described(plan), error=str(error), exit_status=error.exit_status), {})


@contextmanager
def _timed(seconds: dict[str, float], stage: str) -> Iterator[None]:
    begun, compiled = perf_counter(), compiler.seconds
    yield
    seconds[stage] = perf_counter() - begun
    if compiling := compiler.seconds - compiled:
        seconds[stage] -= compiling
        seconds["compile"] = seconds.get("compile", 0.0) + compiling


def _roots(plan: Plan, outcome: Outcome) -> list[RootResult]:
    energies = outcome.energies[plan.orders[-1]]
    described = outcome.roots or [{"multiplicity": next(iter(plan.deck.keys.xr.multiplicity), None)}]
    return [RootResult(own, excitation_energy=own - energies[0], **more) for own, more in zip(energies, described)]


def _take_in(outcome: Outcome, terms: dict[str, Term]) -> None:
    """Add the terms' warnings, errors and failures to XR's."""
    known = tuple(warning.partition("]: ")[2] or warning for warning in outcome.warnings)
    outcome.warnings += [warning for term in terms.values() for warning in term.warnings if not warning.endswith(known)]
    if not outcome.converged:
        outcome.warnings.append(f"not converged after {outcome.iterations} iterations: do not rely on this energy")
    for name, term in terms.items():
        if outcome.error_estimate is not None:
            outcome.error_estimate += term.error
        if not term.converged:
            outcome.converged = False
            outcome.warnings.append(f"the {name} is not converged: do not rely on the interaction energy")


def _fragment_results(
    plan: Plan, outcome: Outcome, energies: Sequence[float], among_ghosts: Sequence[float]
) -> list[FragmentResult]:
    results = []
    for m, (site, states) in enumerate(zip(plan.sites, outcome.states)):
        determinants = outcome.determinants[m] if outcome.determinants else determinants_by_charge(site, list(states))
        states_named, named = ({str(charge): count for charge, count in own.items()} for own in (states, determinants))
        ghosted = among_ghosts[m] if among_ghosts else None
        own = FragmentResult(site.fragment.name, None if plan.dump else energies[m], states_named, named, ghosted)
        if site.active:
            size = {"electrons": sum(site.fragment.sector), "orbitals": site.orbitals}
            own = replace(own, active_space=size | {"occupations": site.active.occupations.tolist()})
        results.append(own)
    return results


def _add_orbitals(outcome: Outcome, plan: Plan, isolated: Sequence[Isolated]) -> None:
    for number, (site, own) in enumerate(zip(plan.sites, isolated)):
        outcome.arrays.setdefault("fragments", {}).setdefault(str(number), {}).update(
            positions=site.positions, orbitals=own.orbitals.coefficients, orbital_energies=own.orbitals.energies
        )


def _described(plan: Plan) -> Result:
    keys = plan.deck.keys
    return Result(
        variables=dict(keys.variables),
        integrals=plan.integrals,
        title=keys.title,
        method=keys.solver.method if plan.method == "direct" else f"{plan.method} ({keys.solver.method})",
        order=str(plan.orders[-1]),
        basis=plan.basis_name,
        cartesian=keys.cartesian,
        counterpoise=keys.counterpoise,
        density_fitting=bool(plan.fitting),
        notes=list(plan.deck.notes),
    )
