"""`xr2-fci` and `xr2-ccsd`: the pieces of work of the paper's XR2, whose equations are in `optimize/paper/xr2/`.

Each pair's states are optimized. Each fragment gets one space from those of all its pairs, the pairs' interactions are
built over those spaces, and their sum is solved. No other method depends on this file.
"""

import hashlib
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import fields_of
from xrsolve.calculation.methods.solving import solve_system, states_by_charge
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import PieceResult, SystemPiece, piece_warnings
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.sites import Site, in_standard_order
from xrsolve.calculation.stored_forms import StoredSpace
from xrsolve.calculation.systems.source import HamiltonianSource
from xrsolve.calculation.workspace import Workspace
from xrsolve.congruence import pair_fingerprint
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.optimize.filter import in_natural_states, merged_space
from xrsolve.optimize.paper.xr2.ccsd import solve_xr2_ccsd
from xrsolve.optimize.paper.xr2.fci import solve_xr2_fci
from xrsolve.optimize.paper.xr2.hamiltonian import Interaction, Monomer, XR2Hamiltonian, XR2Solution, pair_interaction
from xrsolve.optimize.problem import Settings
from xrsolve.results.codec import as_tree, numbered
from xrsolve.results.sections import XR2Report
from xrsolve.xr.orders import ILL_CONDITIONED, Order

Pair = tuple[int, int]


@dataclass(frozen=True)
class _PairStates(SystemPiece):
    """A pair whose states are to be optimized."""

    settings: Settings
    orders: tuple[Order, ...]


@dataclass(frozen=True)
class _PairInteraction(SystemPiece):
    """A pair whose interaction is to be built on its fragments' shared states."""

    order: Order
    monomers: tuple[Monomer, Monomer]

    @property
    def key_parts(self) -> dict[str, Any]:
        """The parts of any piece's key, with the monomers' states as plain arrays."""
        monomers = [fields_of(monomer) | {"space": StoredSpace.of(monomer.space)} for monomer in self.monomers]
        return super().key_parts | {"monomers": monomers}


@dataclass(frozen=True, eq=False)
class PairSpaces(PieceResult):
    """The optimized states of both fragments of a pair, with their weights."""

    spaces: list[StoredSpace]


@dataclass(frozen=True, eq=False)
class PairBlocks(PieceResult):
    """The interaction of a pair, over the products of its fragments' shared states."""

    blocks: Interaction


PAIR_STATES = Stage("states", PairSpaces)
PAIR_INTERACTIONS = Stage("pairs", PairBlocks)


def run_xr2_fci(task: Task) -> Outcome:
    """The lowest eigenvalue of the XR2 Hamiltonian over all products of the fragments' states."""
    return _run(task, lambda hamiltonian: solve_xr2_fci(hamiltonian, task.workspace.memory))


def run_xr2_ccsd(task: Task) -> Outcome:
    """The energy of the XR2 Hamiltonian by coupled cluster, with excitations of one and of two fragments."""
    return _run(task, lambda hamiltonian: solve_xr2_ccsd(hamiltonian, task.plan.deck.keys.solver.max_iterations))


def _run(task: Task, solve: Callable[[XR2Hamiltonian], XR2Solution]) -> Outcome:
    """Build the XR2 Hamiltonian at each order, and `solve` it. Fragments are numbered in the standard order here."""
    plan, runner = task.plan, task.runner
    deck_numbers = in_standard_order(plan.sites)
    rank = np.argsort(deck_numbers).tolist()  # of each of the deck's fragments in the standard order
    sites = [plan.sites[m] for m in deck_numbers]
    pairs: list[Pair] = sorted((min(rank[m], rank[n]), max(rank[m], rank[n])) for m, n in plan.neighbours)
    placings = {(m, n): _placing(sites[m], sites[n]) for m, n in pairs}

    def members(pair: Pair) -> tuple[tuple[int, ...], list[Site], HamiltonianSource]:
        return tuple(deck_numbers[m] for m in pair), [sites[m] for m in pair], plan.source

    settings = plan.settings(0)
    pieces = {placings[pair]: _PairStates(*members(pair), settings, plan.orders) for pair in reversed(pairs)}
    optimized = runner.run(PAIR_STATES, _optimize_pair, pieces)
    warnings = piece_warnings(pieces, optimized)
    threshold = 0.0 if settings.method == "none" else plan.deck.keys.many_body.filter
    monomers = _monomers(sites, [task.isolated[m].fci for m in deck_numbers], placings, optimized, threshold)
    distinct = {id(monomer): monomer for monomer in monomers}
    digests = {identity: _digest(monomer.space) for identity, monomer in distinct.items()}

    solutions = {}
    for order in plan.orders:
        keys = {(m, n): (order, placings[m, n], digests[id(monomers[m])], digests[id(monomers[n])]) for m, n in pairs}
        couplings = {
            keys[m, n]: _PairInteraction(*members((m, n)), order, (monomers[m], monomers[n])) for m, n in pairs
        }
        built = runner.run(PAIR_INTERACTIONS, _build_interaction, couplings)
        warnings += piece_warnings(couplings, built)
        solutions[order] = solve(XR2Hamiltonian(monomers, {pair: built[keys[pair]].blocks for pair in pairs}))
        if not solutions[order].converged:
            warnings.append(f"{plan.method.name} on XR[{order}] pairs did not converge")
    final = solutions[plan.orders[-1]]
    return Outcome(
        energies={order: [solution.energy] for order, solution in solutions.items()},
        converged=final.converged and all(pair.converged for pair in optimized.values()),
        iterations=len(final.history),
        error_estimate=None,
        states=[states_by_charge(monomers[k].space.counts, sites[k]) for k in rank],
        warnings=warnings,
        arrays={
            "fragments": numbered([as_tree(StoredSpace.of(monomers[k].space)) for k in rank]),
            "eigenvectors": final.amplitudes | {"fragment_order": np.array(deck_numbers)},
            "history": {"energies": np.array(final.history)[:, None]},
        },
        many_body=XR2Report(method=plan.method.name, pairs=len(pairs), computed=len(built)),
    )


def _monomers(
    sites: list[Site],
    fragments: list[FragmentFCI],
    placings: dict[Pair, Hashable],
    optimized: dict[Hashable, PairSpaces],
    threshold: float,
) -> list[Monomer]:
    """Each fragment's one space. Fragments with the same surroundings share it, and so their pairs share their work."""
    roles: list[Counter[tuple[Hashable, int]]] = [Counter() for _ in sites]  # (pair geometry, 0 or 1 in it)
    for pair, placing in placings.items():
        for side, m in enumerate(pair):
            roles[m][placing, side] += 1
    surroundings = [(site.shape, tuple(sorted(role.items()))) for site, role in zip(sites, roles)]
    representatives = {around: m for m, around in enumerate(surroundings)}
    shared = {
        around: _shared_states(fragments[m], [optimized[placing].spaces[side] for placing, side in roles[m]], threshold)
        for around, m in representatives.items()
    }
    return [shared[around] for around in surroundings]


def _placing(first: Site, second: Site) -> Hashable:
    """A key that pairs share if a translation takes one into the other."""
    return pair_fingerprint(first.shape, second.shape, second.positions[0] - first.positions[0])


def _digest(space: Space) -> str:
    """A hash of a space's states. A saved interaction is valid only for the very states that it was built on."""
    states = (space.states(sector).dense.round(9) + 0.0 for sector in space.counts)
    return hashlib.sha256(b"".join(block.tobytes() for block in states)).hexdigest()


def _shared_states(fragment: FragmentFCI, from_pairs: list[StoredSpace], threshold: float) -> Monomer:
    """The isolated ground state, and the states whose weight summed over the fragment's pairs passes `threshold`.

    With a threshold of 0 every state passes, even one without weight.
    """
    ground = States.of(fragment.orbitals, fragment.sector, fragment.lowest(fragment.sector, 1).states)
    start = Space.empty(ground.layout.orbitals, mirrored=False).extended([ground], 0.5)
    weighted = []
    for stored in from_pairs:
        assert stored.weights is not None
        equal = {sector: np.ones_like(weights) for sector, weights in stored.weights.items()}
        weighted.append((stored.space(), stored.weights if threshold else equal))
    return Monomer.of(fragment, merged_space(start, weighted, threshold or 1e-8))


def _optimize_pair(workspace: Workspace, piece: _PairStates) -> PairSpaces:
    system = piece.source.system(workspace, piece.sites)
    solution = solve_system(system, replace(piece.settings, memory=workspace.memory), piece.orders)
    spaces, weights, _, _ = in_natural_states(solution.model, solution.roots, piece.settings.both_vectors)
    stored = [StoredSpace.of(space, state_weights) for space, state_weights in zip(spaces, weights)]
    return PairSpaces(stored, converged=solution.converged, warnings=[*system.warnings, *solution.warnings])


def _build_interaction(workspace: Workspace, piece: _PairInteraction) -> PairBlocks:
    order = piece.order
    hamiltonian = piece.source.system(workspace, piece.sites).hamiltonian
    interaction, lowest = pair_interaction(hamiltonian, *piece.monomers, order, workspace.memory)
    warning = f"XR[{order}]: the overlap matrix <S> is ill-conditioned (lowest eigenvalue {lowest:.1e})"
    return PairBlocks(interaction, warnings=[warning] if lowest * ILL_CONDITIONED < 1 else [])
