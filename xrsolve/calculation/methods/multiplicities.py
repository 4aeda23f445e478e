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
from xrsolve.fragment.determinants import sector_size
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
        limited = _with_roots(plan, _root_count(plan, piece.multiplicity))
        outcome = run_direct(replace(task, plan=limited, start=resumed), piece.multiplicity, states)
        return {"summary": json.dumps(vars(replace(outcome, arrays={}))), "arrays": outcome.arrays}

    pieces = {spin: _Spin(tuple(range(len(plan.sites))), plan.sites, plan.source, spin) for spin in spins}
    # Earlier releases dressed one molecule for another ensemble, so their checkpoints must not be found.
    stage = "spins" if plan.whole and plan.deck.keys.dynamic_correlation else "multiplicities"
    trees = task.runner.run(stage, work, pieces)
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


def too_few_states_notes(plan: Plan) -> list[str]:
    """A note for each of several multiplicities that has fewer states than `xr.roots`, and so gives all that it has."""
    xr = plan.deck.keys.xr
    several = xr.multiplicity if len(xr.multiplicity) > 1 and plan.method.solves_whole else ()
    return [
        f"xr.roots asks for {xr.roots} roots of each multiplicity, but multiplicity {multiplicity} has only {count} "
        + ("state, which is given" if count == 1 else "states, which are given")
        for multiplicity in several
        if (count := _root_count(plan, multiplicity)) < xr.roots
    ]


def _root_count(plan: Plan, multiplicity: int) -> int:
    """The deck's number of roots, or all multiplets of this multiplicity if those are fewer."""
    orbitals = sum(site.orbitals for site in plan.sites)
    electrons = sum(sum(site.fragment.sector) for site in plan.sites)
    alpha, beta = (electrons + multiplicity - 1) // 2, (electrons - multiplicity + 1) // 2
    multiplets = sector_size(orbitals, (alpha, beta)) - sector_size(orbitals, (alpha + 1, beta - 1))
    return min(plan.deck.keys.xr.roots, multiplets)


def _with_roots(plan: Plan, roots: int) -> Plan:
    keys = plan.deck.keys
    keys = keys.model_copy(update={"xr": keys.xr.model_copy(update={"roots": roots})})
    return replace(plan, deck=replace(plan.deck, keys=keys))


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
