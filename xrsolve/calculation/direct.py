"""One system solved as a whole, at every order."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from xrsolve.calculation.description import describe_roots
from xrsolve.calculation.deviations import check_single_reference, deviation_warnings
from xrsolve.calculation.partitioned import partitioned_system
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, in_standard_order
from xrsolve.calculation.sizes import PROGRAM_BYTES, determinants_by_charge
from xrsolve.calculation.stored_forms import history_tree, numbered, space_tree
from xrsolve.calculation.symmetry import relied_on
from xrsolve.calculation.system import System
from xrsolve.calculation.workspace import Workspace
from xrsolve.errors import LimitError
from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import in_natural_states
from xrsolve.optimize.problem import Observer, Problem, Settings, Snapshot, Solution, unobserved
from xrsolve.optimize.solve import solve
from xrsolve.properties.irreps import labelled_roots
from xrsolve.results.types import Tree
from xrsolve.xr.eigen import Roots
from xrsolve.xr.model import Model
from xrsolve.xr.orders import Order, check_least_work, solve_orders

BENDING = 50.0  # hartree per unit of the filter that ignoring a slight asymmetry may cost; a twentieth of its error


@dataclass
class Outcome:
    """What any of the many-body methods finds. Lists run over the fragments in the deck's order."""

    energies: dict[Order, list[float]]  # totals, by order and root
    converged: bool
    iterations: int
    error_estimate: float | None
    states: list[dict[int, int]]
    warnings: list[str]
    arrays: Tree = field(default_factory=dict)
    determinants: list[dict[int, int]] | None = None
    spin_squares: list[float] = field(default_factory=list)
    many_body: dict[str, Any] | None = None
    roots: list[dict[str, Any]] = field(default_factory=list)  # fields of RootResult
    couplings: dict[str, Any] | None = None
    symmetry: dict[str, Any] | None = None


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
    counterpoise: float = 0.0,
) -> Solution:
    """Optimize the states, unless one of the `orders` to come is out of reach even with one state a fragment.

    The accuracy follows the interaction that is left with the `counterpoise` term.
    """
    if len(system.fragments) == 2:
        check_least_work(system.hamiltonian, orders)
    settings = replace(settings, memory=settings.memory - PROGRAM_BYTES)
    isolated = sum(own.fci.lowest_of_spin(settings.multiplicity is not None) for own in system.fragments)
    asymptote = isolated - counterpoise - system.hamiltonian.constant
    allowed = BENDING * settings.filter
    while True:
        used = relied_on(system.hamiltonian, system.symmetry, system.starts, settings.roots, allowed)
        solution = solve(Problem(used.hamiltonian, system.starts, settings, asymptote), observe, start)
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


def whole_system(workspace: Workspace, plan: Plan) -> System:
    sites, mixed = [plan.sites[m] for m in in_standard_order(plan.sites)], plan.deck.keys.aims_at_fci
    if plan.dump is None:
        return workspace.system(sites, mixed, plan.deck.keys.symmetry)
    system = partitioned_system(plan.deck, plan.dump, sites, mixed)
    for warning in system.warnings:
        workspace.warn(warning)
    return system


def run_direct(
    workspace: Workspace,
    plan: Plan,
    system: System,
    counterpoise: float,
    observe: Observer,
    start: Snapshot | None,
    multiplicity: int | None = None,
) -> Outcome:
    """`system` is the plan's `whole_system`."""
    order, settings = in_standard_order(plan.sites), replace(plan.settings(workspace.memory), multiplicity=multiplicity)
    sites = [plan.sites[m] for m in order]
    # A neighbouring point's states serve only if they are over the same orbitals.
    likeness, neighbour = (
        (settings, [site.shape for site in sites], order),
        workspace.neighbours.pop(multiplicity, None),
    )
    if start is None and settings.method == "residual" and neighbour and neighbour[0] == likeness:
        start = neighbour[1]
    del neighbour
    solution = solve_system(system, settings, plan.orders, observe, start, counterpoise)
    del start
    model, (roots, squares) = solution.model, solution.spin_states
    roots, labels = labelled_roots(model, roots, squares, system.symmetry)
    if solution.converged:
        workspace.neighbours[multiplicity] = likeness, Snapshot(model.spaces, roots.right, roots.left)
    spaces, weights, right, left = in_natural_states(model, roots, settings.both_vectors)
    in_natural = Model.of(replace(model.hamiltonian, spin_penalty=0.0), spaces)
    natural = replace(solution, model=in_natural, roots=Roots(roots.energies, right, left))
    outcome = outcome_of(system, sites, natural, settings, plan.orders)
    outcome.warnings += deviation_warnings(solution, sites, order)
    energies = np.array(outcome.energies[plan.orders[-1]])
    outcome.roots, outcome.couplings, doubts = describe_roots(plan.deck, system, model, roots, squares, energies, order)
    outcome.roots = [own | {"symmetry": label} for own, label in zip(outcome.roots, labels)]
    outcome.symmetry = system.symmetry.group.described(solution.operations) if system.symmetry else None
    outcome.warnings += doubts
    blocks = {"sectors": np.array(list(model.basis.shapes)), "shapes": np.array(list(model.basis.shapes.values()))}
    vectors = {"right": right, "left": left, "fragment_order": np.array(order), **blocks, **outcome.arrays}
    back = np.argsort(order)
    trees = [space_tree(*own) for own in zip(spaces, weights)]
    for tree, span in zip(trees, system.hamiltonian.spans):
        tree["state_orbitals"] = system.orbitals[_functions_in_deck_order(sites, back), span]
    screened = solution.determinants or [determinants_by_charge(s, list(own)) for s, own in zip(sites, outcome.states)]
    return replace(
        outcome,
        states=[outcome.states[k] for k in back],
        determinants=[screened[k] for k in back],
        spin_squares=solution.spin_squares[: settings.roots].tolist(),
        arrays={
            "fragments": numbered([trees[k] for k in back]),
            "eigenvectors": vectors,
            "history": history_tree(solution.history, system.hamiltonian.constant),
        },
    )


def _functions_in_deck_order(sites: Sequence[Site], back: Array) -> Array:
    ends = np.cumsum([0, *(site.functions for site in sites)])
    return np.concatenate([np.arange(ends[k], ends[k + 1]) for k in back])
