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
from xrsolve.calculation.stored_forms import StoredHistory, StoredSpace
from xrsolve.calculation.systems.system import System
from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.space import Space
from xrsolve.numerics.activity import doing
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.filter import in_natural_states
from xrsolve.optimize.problem import Settings, Snapshot, Solution
from xrsolve.optimize.shared import SharedStates
from xrsolve.properties.irreps import labelled_roots
from xrsolve.results.codec import Tree, as_tree, numbered
from xrsolve.results.sections import PointGroupReport
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.complete_model import CompleteModel
from xrsolve.xr.eigen import Roots


def run_direct(task: Task, multiplicity: int | None = None, shared: SharedStates | None = None) -> Outcome:
    """The roots of one `multiplicity`, or of any. Solves for several multiplicities pass on `shared` states."""
    plan, system = task.plan, task.system
    assert system is not None
    order = in_standard_order(plan.sites)  # the deck's number of each of the system's fragments
    settings = replace(plan.settings(task.workspace.memory), multiplicity=multiplicity)
    # A scan's last point has states to start from only if they are over the same orbitals.
    signature = settings, [site.shape for site in system.sites], order
    counterpoise = task.additions["counterpoise"].total if "counterpoise" in task.additions else 0.0
    solution = solve_system(
        system, settings, plan.orders, task.observe, _start(task, settings, signature), counterpoise, shared
    )

    doing("describing the roots")
    model = solution.model
    roots, squares = solution.spin_states
    roots, irreps = labelled_roots(model, roots, squares, system.symmetry)
    if solution.converged and plan.separable:
        task.workspace.last_states[multiplicity] = signature, Snapshot.of(model, roots)
    spaces, weights, right, left = in_natural_states(model, roots, settings.both_vectors)
    outcome = outcome_of(
        system, _in_states(solution, spaces, Roots(roots.energies, right, left)), settings, plan.orders
    )
    energies = np.array(outcome.energies[plan.orders[-1]])
    described, couplings, doubts = describe_roots(plan.deck, system, model, roots, squares, energies, order)

    determinants = solution.determinants or [
        determinants_by_charge(site, list(states)) for site, states in zip(system.sites, outcome.states)
    ]
    vectors = {"right": right, "left": left, "fragment_order": np.array(order), **_layout(model), **outcome.arrays}
    in_deck_order = np.argsort(order)
    return replace(
        outcome,
        states=[outcome.states[k] for k in in_deck_order],
        determinants=[determinants[k] for k in in_deck_order],
        warnings=outcome.warnings + deviation_warnings(solution, system.sites, order) + doubts,
        spin_squares=squares[: settings.roots].tolist(),
        roots=[replace(root, symmetry=irrep) for root, irrep in zip(described, irreps)],
        couplings=couplings,
        symmetry=PointGroupReport(**system.symmetry.group.described(solution.operations)) if system.symmetry else None,
        arrays={
            "fragments": _fragment_states(system, spaces, weights, in_deck_order),
            "eigenvectors": vectors,
            "history": as_tree(StoredHistory.of(solution.history, system.hamiltonian.constant)),
        },
    )


def _start(task: Task, settings: Settings, signature: object) -> Snapshot | None:
    """The states to start from: this point's checkpoint, or the last point's if they had the same `signature`."""
    last_signature, last_states = task.workspace.last_states.pop(settings.multiplicity, (None, None))
    if task.start is None and settings.method == "residual" and last_signature == signature:
        return last_states
    return task.start


def _in_states(solution: Solution, spaces: Sequence[Space], roots: Roots) -> Solution:
    """The solution re-expressed in the natural states of `spaces`, on which any higher XR orders are evaluated."""
    model = solution.model
    if isinstance(model, CompleteModel):
        model = CompleteModel.of(replace(model.hamiltonian, spin_penalty=0.0), spaces)
    return replace(solution, model=model, roots=roots)


def _layout(model: AnyModel) -> dict[str, Array]:
    """The arrays that say which product each column of the stored eigenvectors stands for."""
    if isinstance(model, CompleteModel):
        return {"sectors": np.array(list(model.basis.shapes)), "shapes": np.array(list(model.basis.shapes.values()))}
    return {"products": model.products.states, "electrons": np.array(model.hamiltonian.total)}


def _fragment_states(
    system: System, spaces: Sequence[Space], weights: Sequence[dict[Sector, Array]], in_deck_order: Array
) -> Tree:
    """Each fragment's states with the orbitals that they are over. Fragments and functions go in the deck's order."""
    orbitals = system.orbitals[_functions_of(system.sites, in_deck_order)]
    spans = system.hamiltonian.spans
    return numbered(
        [
            as_tree(StoredSpace.of(spaces[k], weights[k])) | {"state_orbitals": orbitals[:, spans[k]]}
            for k in in_deck_order
        ]
    )


def _functions_of(sites: Sequence[Site], wanted: Array) -> Array:
    """The numbers of the basis functions of the `wanted` sites, in that order."""
    ends = np.cumsum([0, *(site.functions for site in sites)])
    return np.concatenate([np.arange(ends[k], ends[k + 1]) for k in wanted])
