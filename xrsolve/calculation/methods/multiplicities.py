"""Several total spins in one run of `direct`: each goes on from the last one's states, and their roots are merged."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.methods.direct import run_direct
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Piece
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.description import couplings_of
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.sites import multiplet_count
from xrsolve.calculation.workspace import Workspace
from xrsolve.optimize.shared import SharedStates
from xrsolve.results.sections import Couplings
from xrsolve.results.types import RootResult
from xrsolve.xr.orders import Order

MULTIPLICITIES = Stage("multiplicities", Outcome, only_resumed=True)
# Earlier releases dressed one molecule for another ensemble, so their checkpoints of it must not be found.
MULTIPLICITIES_OF_DRESSED_MOLECULE = Stage("spins", Outcome, only_resumed=True)


@dataclass(frozen=True)
class _SpinPiece(Piece):
    multiplicity: int


def run_multiplicities(task: Task) -> Outcome:
    """The roots of all the deck's multiplicities, by ascending energy."""
    plan, keys = task.plan, task.plan.deck.keys
    if len(keys.xr.multiplicity) < 2:
        return run_direct(task, min(keys.xr.multiplicity, default=None))
    everyone = tuple(range(len(plan.sites)))
    pieces = {multiplicity: _SpinPiece(everyone, plan.sites, multiplicity) for multiplicity in keys.xr.multiplicity}
    stage = MULTIPLICITIES_OF_DRESSED_MOLECULE if keys.whole and keys.dynamic_correlation else MULTIPLICITIES
    # `direct` keeps a point in one process, so the work may refer to the task and share states.
    outcomes = task.runner.run(stage, partial(_solve_multiplicity, task, SharedStates()), pieces)
    return _merged(dict(sorted(outcomes.items())), plan.orders)


def too_few_states_notes(plan: Plan) -> list[str]:
    """A note for each of several multiplicities that has fewer states than `xr.roots`, and so gives all that it has."""
    xr = plan.deck.keys.xr
    if len(xr.multiplicity) < 2 or not plan.method.solves_whole:
        return []
    counts = {multiplicity: _root_count(plan, multiplicity) for multiplicity in xr.multiplicity}
    return [
        f"xr.roots asks for {xr.roots} roots of each multiplicity, but multiplicity {multiplicity} has only {count} "
        + ("state, which is given" if count == 1 else "states, which are given")
        for multiplicity, count in counts.items()
        if count < xr.roots
    ]


def _solve_multiplicity(task: Task, shared: SharedStates, _: Workspace, piece: _SpinPiece) -> Outcome:
    """`direct` for one multiplicity. The solver's checkpoint serves only the multiplicity that wrote it."""
    start = task.start if task.start and task.start.cursor == (piece.multiplicity,) else None
    deck = task.plan.deck
    xr = deck.keys.xr.model_copy(update={"roots": _root_count(task.plan, piece.multiplicity)})
    plan = replace(task.plan, deck=replace(deck, keys=deck.keys.model_copy(update={"xr": xr})))
    return run_direct(replace(task, plan=plan, start=start), piece.multiplicity, shared)


def _root_count(plan: Plan, multiplicity: int) -> int:
    """The deck's number of roots, or all multiplets of this multiplicity if those are fewer."""
    return min(plan.deck.keys.xr.roots, multiplet_count(plan.sites, multiplicity))


def _merged(by_multiplicity: dict[int, Outcome], orders: tuple[Order, ...]) -> Outcome:
    """One outcome for all. Its states and arrays are the lowest root's; the other spins' go under `multiplicities`."""
    outcomes = list(by_multiplicity.values())
    energies = {order: np.concatenate([outcome.energies[order] for outcome in outcomes]) for order in orders}
    ascending = np.argsort(energies[orders[-1]], kind="stable")
    lowest = min(outcomes, key=lambda outcome: outcome.energies[orders[-1]][0])
    roots = [root if outcome is lowest else _spin_forbidden(root) for outcome in outcomes for root in outcome.roots]

    warnings = [text for text in lowest.warnings if all(text in outcome.warnings for outcome in outcomes)]
    warnings += [
        f"multiplicity {multiplicity}: {text}"
        for multiplicity, outcome in by_multiplicity.items()
        for text in outcome.warnings
        if text not in warnings
    ]
    other_arrays = {str(spin): outcome.arrays for spin, outcome in by_multiplicity.items() if outcome is not lowest}
    return replace(
        lowest,
        roots=[roots[k] for k in ascending],
        couplings=_joined([outcome.couplings for outcome in outcomes if outcome.couplings]),
        energies={order: energies[order][ascending].tolist() for order in orders},
        converged=all(outcome.converged for outcome in outcomes),
        iterations=max(outcome.iterations for outcome in outcomes),
        error_estimate=max(outcome.error_estimate or 0.0 for outcome in outcomes),
        warnings=warnings,
        spin_squares=np.concatenate([outcome.spin_squares for outcome in outcomes])[ascending].tolist(),
        arrays=lowest.arrays | {"multiplicities": other_arrays},
    )


def _spin_forbidden(root: RootResult) -> RootResult:
    """A root of another spin than the lowest root's, from which no light leads to it."""
    return replace(root, oscillator_strength=0.0, transition_dipole=[0.0] * 3) if root.dipole else root


def _joined(by_spin: list[Couplings]) -> Couplings | None:
    """The couplings of several multiplicities as one matrix."""
    if not by_spin:
        return None
    products = [product for couplings in by_spin for product in couplings.products]
    multiplicities = [multiplicity for couplings in by_spin for multiplicity in couplings.multiplicities]
    blocks = [np.array(couplings.matrix) for couplings in by_spin if couplings.products]
    return couplings_of(products, multiplicities, blocks)
