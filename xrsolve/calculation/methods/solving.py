"""One system handed to the solver, and the higher XR orders on top of its solution."""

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
from xrsolve.xr.orders import Order, OrderRoots, check_least_work, solve_orders

# Ignoring a slight asymmetry may cost this many hartree times the filter, a twentieth of the filter's own error.
ASYMMETRY_PER_FILTER = 50.0


def states_by_charge(counts: dict[Sector, int], site: Site) -> dict[int, int]:
    """A fragment's numbers of states by relative charge, from those by sector."""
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
    """Optimize the fragments' states, unless one of the `orders` to come is out of reach even with one state each.

    The solver's accuracy follows the interaction energy, as it is once the `counterpoise` term has been added.
    """
    if len(system.fragments) == 2:
        check_least_work(system.hamiltonian, orders)
    settings = replace(settings, memory=settings.memory - PROGRAM_BYTES)
    isolated = sum(alone.fci.lowest_of_spin(settings.multiplicity is not None) for alone in system.fragments)
    asymptote = isolated - counterpoise - system.hamiltonian.constant

    allowed_asymmetry = ASYMMETRY_PER_FILTER * settings.filter
    while True:
        symmetric = relied_on(system.hamiltonian, system.symmetry, system.starts, settings.roots, allowed_asymmetry)
        problem = Problem(symmetric.hamiltonian, system.starts, settings, asymptote, shared=shared)
        solution = solve(problem, observe, start)
        if solution.error_estimate is None or symmetric.error <= solution.error_estimate / 2:
            break
        # At long range the solver tightens its filter, and what was allowed at first is then too much.
        allowed_asymmetry = solution.error_estimate / 2

    if solution.error_estimate:
        solution = replace(solution, error_estimate=solution.error_estimate + symmetric.error)
    solution = replace(solution, operations=symmetric.operations)
    if settings.single_reference and solution.converged:
        check_single_reference(solution)
    return solution


def outcome_of(system: System, solution: Solution, settings: Settings, orders: Sequence[Order]) -> Outcome:
    """The total energies of a solution at XR[0], and at the higher `orders`, which are evaluated on its states."""
    constant = system.hamiltonian.constant
    outcome = Outcome(
        energies={0: (constant + solution.roots.energies[: settings.roots]).tolist()},
        converged=solution.converged,
        iterations=len(solution.history),
        error_estimate=solution.error_estimate,
        states=[states_by_charge(space.counts, site) for space, site in zip(solution.model.spaces, system.sites)],
        warnings=[*system.warnings, *solution.warnings],
    )
    try:
        higher_orders = _higher_orders(solution, orders, settings.memory)
    except LimitError as error:  # known only now that the states are, so at least hand over what they gave
        state = "converged" if solution.converged else "not converged"
        raise LimitError(f"{error} (XR[0] is {outcome.energies[0][0]:.9f} Eh, {state})") from None
    for order, roots in higher_orders:
        outcome.energies[order] = (constant + roots.energies[: settings.roots]).tolist()
        outcome.arrays[f"order_{order}"] = roots.vectors
        outcome.warnings += roots.warnings
        if not roots.converged:
            outcome.warnings.append(f"XR[{order}] did not converge")
            outcome.converged &= order != orders[-1]
    if outcome.error_estimate is not None:  # the solver's estimate is that of XR[0]
        outcome.error_estimate += float(np.abs(np.subtract(outcome.energies[orders[-1]], outcome.energies[0])).max())
    return outcome


def _higher_orders(solution: Solution, orders: Sequence[Order], memory: float) -> list[tuple[Order, OrderRoots]]:
    """The roots at each of the orders above 0. Products are selected only by decks that ask for no such order."""
    if not isinstance(solution.model, CompleteModel):
        return []
    return list(solve_orders(solution.model, solution.roots, orders, int(memory)))
