"""Several total spins in one run: each goes on from the last one's states, and their roots are merged."""

import json
from dataclasses import dataclass, replace

import numpy as np

from xrsolve.calculation.methods.direct import run_direct
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Piece, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.description import joined_couplings
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.workspace import Workspace
from xrsolve.optimize.shared import SharedStates
from xrsolve.results.types import Tree


@dataclass(frozen=True)
class _Spin(Piece):
    multiplicity: int


def run_multiplicities(task: Task) -> Outcome:
    """The states and arrays are those of the lowest root's multiplicity; the others' go under `multiplicities`."""
    plan = task.plan
    if len(spins := plan.deck.keys.xr.multiplicity) < 2:
        return run_direct(task, spins[0] if spins else None)
    states = SharedStates()

    def work(_: Workspace, piece: _Spin) -> Tree:  # a closure will do, since `direct` keeps a point in one process
        resumed = task.start if task.start and task.start.cursor == (piece.multiplicity,) else None
        outcome = run_direct(replace(task, start=resumed), piece.multiplicity, states)
        return {"summary": json.dumps(vars(replace(outcome, arrays={}))), "arrays": outcome.arrays}

    pieces = {spin: _Spin(tuple(range(len(plan.sites))), plan.sites, plan.source, spin) for spin in spins}
    trees = task.runner.run("multiplicities", work, pieces)
    outcomes = {spin: _restored(tree, plan) for spin, tree in sorted(trees.items())}
    parts, last = list(outcomes.values()), plan.orders[-1]
    ascending = np.argsort(np.concatenate([part.energies[last] for part in parts]), kind="stable")
    lowest = min(parts, key=lambda part: part.energies[last][0])
    labelled = [(m, text) for m, part in outcomes.items() for text in part.warnings]
    shared = [text for text in lowest.warnings if all(text in part.warnings for part in parts)]
    roots = [root | ({} if part is lowest else _forbidden(root)) for part in parts for root in part.roots]
    return replace(
        lowest,
        roots=[roots[k] for k in ascending],
        couplings=lowest.couplings and joined_couplings([part.couplings for part in parts if part.couplings]),
        energies={n: np.concatenate([part.energies[n] for part in parts])[ascending].tolist() for n in plan.orders},
        converged=all(part.converged for part in parts),
        iterations=max(part.iterations for part in parts),
        error_estimate=max(part.error_estimate or 0.0 for part in parts),
        warnings=shared + [f"multiplicity {m}: {text}" for m, text in labelled if text not in shared],
        spin_squares=np.concatenate([part.spin_squares for part in parts])[ascending].tolist(),
        arrays=lowest.arrays
        | {"multiplicities": {str(m): part.arrays for m, part in outcomes.items() if part is not lowest}},
    )


def _forbidden(root: dict) -> dict:
    """No light takes the lowest root to another spin."""
    return {"oscillator_strength": 0.0, "transition_dipole": [0.0] * 3} if "dipole" in root else {}


def _restored(tree: Tree, plan: Plan) -> Outcome:
    """JSON has turned the numbers among the keys into text."""
    fields = summary_of(tree)
    for name in ("states", "determinants"):
        fields[name] = [{int(charge): count for charge, count in counts.items()} for counts in fields[name]]
    fields.update(energies={order: fields["energies"][str(order)] for order in plan.orders}, arrays=tree["arrays"])
    return Outcome(**fields)
