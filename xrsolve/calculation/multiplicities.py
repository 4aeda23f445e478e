"""Several total spins in one run: each is solved and saved on its own, and their roots are merged."""

import json
from dataclasses import replace

import numpy as np

from xrsolve.calculation.description import joined_couplings
from xrsolve.calculation.direct import Outcome, run_direct
from xrsolve.calculation.groups import Piece, Runner, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.system import System
from xrsolve.calculation.workspace import Workspace
from xrsolve.optimize.problem import Observer, Snapshot
from xrsolve.results.types import Tree


def run_multiplicities(
    plan: Plan, system: System, counterpoise: float, runner: Runner, observe: Observer, start: Snapshot | None
) -> Outcome:
    """The states and arrays are those of the lowest root's multiplicity; the others' go under `multiplicities`."""

    def work(workspace: Workspace, piece: Piece) -> Tree:  # `direct` keeps a point in one process
        own = start if start and start.cursor == (piece.extra,) else None
        outcome = run_direct(workspace, plan, system, counterpoise, observe, own, piece.extra)
        return {"summary": json.dumps(vars(replace(outcome, arrays={}))), "arrays": outcome.arrays}

    everything, settings = tuple(range(len(plan.sites))), plan.settings(0)
    pieces = {own: Piece(everything, plan.sites, settings, plan.orders, own) for own in plan.deck.keys.xr.multiplicity}
    outcomes = {own: _restored(tree, plan) for own, tree in sorted(runner.run("multiplicities", work, pieces).items())}
    parts, last = list(outcomes.values()), plan.orders[-1]
    ascending = np.argsort(np.concatenate([own.energies[last] for own in parts]), kind="stable")
    lowest = min(parts, key=lambda own: own.energies[last][0])
    labelled = [(m, text) for m, own in outcomes.items() for text in own.warnings]
    shared = [text for text in lowest.warnings if all(text in own.warnings for own in parts)]
    roots = [root | ({} if own is lowest else _forbidden(root)) for own in parts for root in own.roots]
    return replace(
        lowest,
        roots=[roots[k] for k in ascending],
        couplings=lowest.couplings and joined_couplings([own.couplings for own in parts if own.couplings]),
        energies={n: np.concatenate([own.energies[n] for own in parts])[ascending].tolist() for n in plan.orders},
        converged=all(own.converged for own in parts),
        iterations=max(own.iterations for own in parts),
        error_estimate=max(own.error_estimate or 0.0 for own in parts),
        warnings=shared + [f"multiplicity {m}: {text}" for m, text in labelled if text not in shared],
        spin_squares=np.concatenate([own.spin_squares for own in parts])[ascending].tolist(),
        arrays=lowest.arrays
        | {"multiplicities": {str(m): own.arrays for m, own in outcomes.items() if own is not lowest}},
    )


def _forbidden(root: dict) -> dict:
    """No light takes the lowest root to another spin."""
    return {"oscillator_strength": 0.0} if "dipole" in root else {}


def _restored(tree: Tree, plan: Plan) -> Outcome:
    """JSON has turned the numbers among the keys into text."""
    fields = summary_of(tree)
    for name in ("states", "determinants"):
        fields[name] = [{int(charge): count for charge, count in own.items()} for own in fields[name]]
    fields.update(energies={order: fields["energies"][str(order)] for order in plan.orders}, arrays=tree["arrays"])
    return Outcome(**fields)
