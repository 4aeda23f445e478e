"""One system handed to the solver, and the higher orders on top of its solution. All methods do this."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xrsolve.calculation.report.deviations import check_single_reference
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.symmetry import relied_on
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import PROGRAM_BYTES
from xrsolve.errors import LimitError
from xrsolve.fragment.determinants import Sector
from xrsolve.optimize.problem import Observer, Problem, Settings, Snapshot, Solution, unobserved
from xrsolve.optimize.shared import SharedStates
from xrsolve.optimize.solve import solve
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.orders import Order, check_least_work, solve_orders

BENDING = 50.0  # hartree per unit of the filter that ignoring a slight asymmetry may cost; a twentieth of its error


def states_by_charge(counts: dict[Sector, int], site: Site) -> dict[int, int]:
    """The counts of states summed over the sectors of each relative charge."""
    totals: dict[int, int] = {}
    for sector, count in sorted(counts.items(), key=lambda item: sum(item[0])):
        charge = sum(site.fragment.sector) - sum(sector)
        totals[charge] = totals.get(charge, 0) + count
    return totals


def solve_system(
    system: System,
    settings: Settings,
    orders: Sequence[Order],
    observe: Observer = unobserved,
    start: Snapshot | None = None,
    counterpoise: float = 0.0,
    shared: SharedStates | None = None,
) -> Solution:
    """Optimize the states, unless one of the `orders` to come is out of reach even with one state a fragment.

    The accuracy follows the interaction that is left with the `counterpoise` term.
    """
    if len(system.fragments) == 2:
        check_least_work(system.hamiltonian, orders)
    settings = replace(settings, memory=settings.memory - PROGRAM_BYTES)
    isolated = sum(alone.fci.lowest_of_spin(settings.multiplicity is not None) for alone in system.fragments)
    asymptote = isolated - counterpoise - system.hamiltonian.constant
    allowed = BENDING * settings.filter
    while True:
        used = relied_on(system.hamiltonian, system.symmetry, system.starts, settings.roots, allowed)
        solution = solve(Problem(used.hamiltonian, system.starts, settings, asymptote, shared=shared), observe, start)
        # At long range the solver tightens its filter, and what was allowed at first may then be too much.
        if solution.error_estimate is None or used.error <= (allowed := solution.error_estimate / 2):
            break
    estimate = solution.error_estimate and solution.error_estimate + used.error
    solution = replace(solution, error_estimate=estimate, operations=used.operations)
    if settings.single_reference and solution.converged:
        check_single_reference(solution)
    return solution


def outcome_of(
    system: System, sites: Sequence[Site], solution: Solution, settings: Settings, orders: Sequence[Order]
) -> Outcome:
    """Evaluate the higher orders on top of a solution."""
    constant, wanted = system.hamiltonian.constant, settings.roots
    outcome = Outcome(
        {0: (constant + solution.roots.energies[:wanted]).tolist()},
        solution.converged,
        len(solution.history),
        solution.error_estimate,
        [states_by_charge(space.counts, site) for space, site in zip(solution.model.spaces, sites)],
        [*system.warnings, *solution.warnings],
    )
    try:
        model = solution.model  # products are selected only at order 0
        on_top = (
            list(solve_orders(model, solution.roots, orders, int(settings.memory)))
            if isinstance(model, CompleteModel)
            else []
        )
    except LimitError as error:  # known only now that the states are, so at least hand over what they gave
        state = "converged" if solution.converged else "not converged"
        raise LimitError(f"{error} (XR[0] is {outcome.energies[0][0]:.9f} Eh, {state})") from None
    for order, found in on_top:
        outcome.energies[order] = (constant + found.energies[:wanted]).tolist()
        outcome.arrays[f"order_{order}"] = found.vectors
        outcome.converged &= found.converged or order != orders[-1]
        outcome.warnings += found.warnings + ([] if found.converged else [f"XR[{order}] did not converge"])
    if outcome.error_estimate is not None:  # the solver's estimate is that of XR[0]
        outcome.error_estimate += float(np.abs(np.subtract(outcome.energies[orders[-1]], outcome.energies[0])).max())
    return outcome
