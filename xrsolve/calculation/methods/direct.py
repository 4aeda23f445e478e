"""`direct`: all fragments solved together, for one total spin or for any."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from xrsolve.calculation.methods.solving import outcome_of, solve_system
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.report.description import describe_roots
from xrsolve.calculation.report.deviations import deviation_warnings
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.sites import Site, determinants_by_charge, in_standard_order
from xrsolve.calculation.stored_forms import history_tree, numbered, space_tree
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import in_natural_states
from xrsolve.optimize.problem import Snapshot
from xrsolve.optimize.shared import SharedStates
from xrsolve.properties.irreps import labelled_roots
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots


def run_direct(task: Task, multiplicity: int | None = None, shared: SharedStates | None = None) -> Outcome:
    workspace, plan, system, start = task.workspace, task.plan, task.whole, task.start
    assert system is not None
    counterpoise = task.additions["counterpoise"].total if "counterpoise" in task.additions else 0.0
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
    solution = solve_system(system, settings, plan.orders, task.observe, start, counterpoise, shared)
    del start
    doing("describing the roots")
    model, (roots, squares) = solution.model, solution.spin_states
    roots, labels = labelled_roots(model, roots, squares, system.symmetry)
    if solution.converged and plan.source.separable:
        workspace.neighbours[multiplicity] = likeness, Snapshot.of(model, roots)
    spaces, weights, right, left = in_natural_states(model, roots, settings.both_vectors)
    in_natural = (
        CompleteModel.of(replace(model.hamiltonian, spin_penalty=0.0), spaces)
        if isinstance(model, CompleteModel)
        else model
    )
    natural = replace(solution, model=in_natural, roots=Roots(roots.energies, right, left))
    outcome = outcome_of(system, sites, natural, settings, plan.orders)
    outcome.warnings += deviation_warnings(solution, sites, order)
    energies = np.array(outcome.energies[plan.orders[-1]])
    outcome.roots, outcome.couplings, doubts = describe_roots(plan.deck, system, model, roots, squares, energies, order)
    outcome.roots = [root | {"symmetry": label} for root, label in zip(outcome.roots, labels)]
    outcome.symmetry = system.symmetry.group.described(solution.operations) if system.symmetry else None
    outcome.warnings += doubts
    vectors = {"right": right, "left": left, "fragment_order": np.array(order), **_layout(model), **outcome.arrays}
    back = np.argsort(order)
    trees = [space_tree(*pair) for pair in zip(spaces, weights)]
    for tree, span in zip(trees, system.hamiltonian.spans):
        tree["state_orbitals"] = system.orbitals[_functions_in_deck_order(sites, back), span]
    screened = solution.determinants or [
        determinants_by_charge(s, list(counts)) for s, counts in zip(sites, outcome.states)
    ]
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


def _layout(model: AnyModel) -> dict[str, Array]:
    """What the columns of the eigenvectors stand for."""
    if isinstance(model, CompleteModel):
        return {"sectors": np.array(list(model.basis.shapes)), "shapes": np.array(list(model.basis.shapes.values()))}
    return {"products": model.products.states, "electrons": np.array(model.hamiltonian.total)}


def _functions_in_deck_order(sites: Sequence[Site], back: Array) -> Array:
    ends = np.cumsum([0, *(site.functions for site in sites)])
    return np.concatenate([np.arange(ends[k], ends[k + 1]) for k in back])
