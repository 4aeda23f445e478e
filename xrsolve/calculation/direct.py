"""One system solved as a whole, at every order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any

import numpy as np

from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sizes import PROGRAM_BYTES, determinants_by_charge
from xrsolve.calculation.stored_forms import history_tree, numbered, space_tree
from xrsolve.calculation.system import Site, System, Workspace, in_standard_order
from xrsolve.errors import LimitError
from xrsolve.fragment.operators import Sector
from xrsolve.optimize.filter import in_natural_states
from xrsolve.optimize.problem import Observer, Problem, Settings, Snapshot, Solution, unobserved
from xrsolve.optimize.solve import solve
from xrsolve.results.types import Tree
from xrsolve.xr.eigen import Roots
from xrsolve.xr.model import Model
from xrsolve.xr.orders import Order, check_least_work, solve_orders
from xrsolve.xr.spin import spin_squares


@dataclass
class Outcome:
    """What any of the many-body methods finds. Lists run over the fragments in the deck's order."""

    energies: dict[Order, list[float]]  # totals, by order and root
    converged: bool
    iterations: int
    error_estimate: float | None
    states: list[dict[int, int]]
    warnings: list[str]
    integral_seconds: float
    arrays: Tree = field(default_factory=dict)
    determinants: list[dict[int, int]] | None = None
    spin_squares: list[float] = field(default_factory=list)
    many_body: dict[str, Any] | None = None


def states_by_charge(counts: dict[Sector, int], site: Site) -> dict[int, int]:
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
) -> Solution:
    """Optimize the states, unless one of the `orders` to come is out of reach even with one state a fragment."""
    if len(system.fragments) == 2:
        check_least_work(system.hamiltonian, orders)
    settings = replace(settings, memory=settings.memory - PROGRAM_BYTES)
    return solve(Problem(system.hamiltonian, [own.fci for own in system.fragments], settings), observe, start)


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
        0.0,
    )
    try:
        on_top = list(solve_orders(solution.model, solution.roots, orders, int(settings.memory)))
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


def run_direct(
    workspace: Workspace,
    plan: Plan,
    observe: Observer = unobserved,
    start: Snapshot | None = None,
) -> Outcome:
    order, settings = in_standard_order(plan.sites), plan.settings(workspace.memory)
    sites, clock = [plan.sites[m] for m in order], perf_counter()
    system = workspace.system(sites)
    integral_seconds = perf_counter() - clock
    # A neighbouring point's states serve only if they are over the same orbitals.
    likeness = settings, [site.shape for site in sites], order
    if start is None and settings.method == "residual" and workspace.neighbour and workspace.neighbour[0] == likeness:
        start = workspace.neighbour[1]
    workspace.neighbour = None
    solution = solve_system(system, settings, plan.orders, observe, start)
    del start
    model, roots = solution.model, solution.roots
    if solution.converged:
        workspace.neighbour = likeness, Snapshot(model.spaces, roots.right, roots.left)
    spins = spin_squares(model, roots)[: settings.roots].tolist() if settings.roots > 1 else []
    spaces, weights, right, left = in_natural_states(model, roots, settings.both_vectors)
    natural = replace(solution, model=Model.of(system.hamiltonian, spaces), roots=Roots(roots.energies, right, left))
    outcome = outcome_of(system, sites, natural, settings, plan.orders)
    blocks = {"sectors": np.array(list(model.basis.shapes)), "shapes": np.array(list(model.basis.shapes.values()))}
    vectors = {"right": right, "left": left, "fragment_order": np.array(order), **blocks, **outcome.arrays}
    back = np.argsort(order)
    screened = solution.determinants or [determinants_by_charge(s, list(own)) for s, own in zip(sites, outcome.states)]
    return replace(
        outcome,
        states=[outcome.states[k] for k in back],
        determinants=[screened[k] for k in back],
        integral_seconds=integral_seconds,
        spin_squares=spins,
        arrays={
            "fragments": numbered([space_tree(spaces[k], weights[k]) for k in back]),
            "eigenvectors": vectors,
            "history": history_tree(solution.history, system.hamiltonian.constant),
        },
    )
