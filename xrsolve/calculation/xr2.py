"""`xr2-fci` and `xr2-ccsd`: find one space for each fragment, build the pair interactions on those, and solve."""

import hashlib
import json
from collections import Counter
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from xrsolve.calculation.direct import Outcome, solve_system, states_by_charge
from xrsolve.calculation.groups import Piece, Runner, piece_warnings, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, in_standard_order
from xrsolve.calculation.stored_forms import (
    by_sector,
    in_order,
    interaction_from,
    interaction_tree,
    numbered,
    space_from,
    space_tree,
)
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.manybody.xr2 import Monomer, XR2Hamiltonian, pair_interaction
from xrsolve.manybody.xr2_ccsd import solve_xr2_ccsd
from xrsolve.manybody.xr2_fci import solve_xr2_fci
from xrsolve.optimize.filter import in_natural_states, merged_space
from xrsolve.results.types import Tree
from xrsolve.xr.orders import ILL_CONDITIONED

Pair = tuple[int, int]


def run_xr2(workspace: Workspace, plan: Plan, runner: Runner) -> Outcome:
    listed = in_standard_order(plan.sites)
    sites, back, settings = [plan.sites[m] for m in listed], np.argsort(listed).tolist(), plan.settings(0)
    pairs: list[Pair] = sorted((min(back[m], back[n]), max(back[m], back[n])) for m, n in plan.neighbours)
    placings = {(m, n): _placing(sites[m], sites[n]) for m, n in pairs}

    def piece(pair: Pair) -> Piece:
        return Piece(tuple(listed[m] for m in pair), [sites[m] for m in pair], settings, plan.orders)

    pieces = {placings[pair]: piece(pair) for pair in reversed(pairs)}
    optimized = runner.run("states", _optimize_pair, pieces)
    summaries = {key: summary_of(tree) for key, tree in optimized.items()}
    warnings = piece_warnings(pieces, summaries)
    roles: list[Counter[tuple[Hashable, int]]] = [Counter() for _ in sites]
    for pair in pairs:
        for side, m in enumerate(pair):
            roles[m][placings[pair], side] += 1
    # Fragments with the same surroundings share their states, and so their pairs share the interaction.
    settings_of = [(site.shape, tuple(sorted(own.items()))) for site, own in zip(sites, roles)]
    threshold = 0.0 if settings.method == "none" else plan.deck.keys.many_body.filter
    shared = {
        setting: _shared_states(
            workspace.isolated(site).fci, [in_order(optimized[k]["spaces"])[side] for k, side in own], threshold
        )
        for setting, (site, own) in dict(zip(settings_of, zip(sites, roles))).items()
    }
    monomers = [shared[setting] for setting in settings_of]
    digests = {id(own): _digest(own.space) for own in shared.values()}
    solutions = {}
    for order in plan.orders:
        keys = {(m, n): (order, placings[m, n], digests[id(monomers[m])], digests[id(monomers[n])]) for m, n in pairs}
        couplings = {keys[m, n]: replace(piece((m, n)), extra=(order, monomers[m], monomers[n])) for m, n in pairs}
        built = runner.run("pairs", _build_interaction, couplings)
        warnings += piece_warnings(couplings, {key: summary_of(tree) for key, tree in built.items()})
        interactions = {key: interaction_from(tree["blocks"]) for key, tree in built.items()}
        hamiltonian = XR2Hamiltonian(monomers, {pair: interactions[keys[pair]] for pair in pairs})
        if plan.method == "xr2-fci":
            solutions[order] = solve_xr2_fci(hamiltonian, workspace.memory)
        else:
            solutions[order] = solve_xr2_ccsd(hamiltonian, settings.max_iterations)
        if not solutions[order].converged:
            warnings.append(f"{plan.method} on XR[{order}] pairs did not converge")
    final = solutions[plan.orders[-1]]
    return Outcome(
        {order: [solution.energy] for order, solution in solutions.items()},
        final.converged and all(own["converged"] for own in summaries.values()),
        len(final.history),
        None,
        [states_by_charge(monomers[k].space.counts, sites[k]) for k in back],
        warnings,
        {
            "fragments": numbered([space_tree(monomers[k].space) for k in back]),
            "eigenvectors": final.amplitudes | {"fragment_order": np.array(listed)},
            "history": {"energies": np.array(final.history)[:, None]},
        },
        many_body={"method": plan.method, "pairs": len(pairs), "computed": len(interactions)},
    )


def _placing(first: Site, second: Site) -> Hashable:
    """Equal for pairs that a translation takes into each other."""
    return first.shape, second.shape, tuple(((second.positions[0] - first.positions[0]).round(8) + 0.0).tolist())


def _digest(space: Space) -> str:
    """A saved interaction is valid only for the very states that it was built on, signs and all."""
    states = (space.states(sector).dense.round(9) + 0.0 for sector in space.counts)
    return hashlib.sha256(b"".join(own.tobytes() for own in states)).hexdigest()


def _shared_states(fragment: FragmentFCI, from_pairs: list[Tree], threshold: float) -> Monomer:
    """The isolated ground state, and the states whose weight summed over the fragment's pairs passes `threshold`.

    With a threshold of 0 every state passes, even one without weight.
    """
    ground = States.of(fragment.orbitals, fragment.sector, fragment.lowest(fragment.sector, 1).states)
    start = Space.empty(ground.layout.orbitals, mirrored=False).extended([ground], 0.5)
    weighted = [
        (
            space_from(own),
            {s: weights if threshold else np.ones_like(weights) for s, weights in by_sector(own["weights"]).items()},
        )
        for own in from_pairs
    ]
    return Monomer.of(fragment, merged_space(start, weighted, threshold or 1e-8))


def _optimize_pair(workspace: Workspace, piece: Piece) -> Tree:
    system = workspace.system(piece.sites)
    solution = solve_system(system, replace(piece.settings, memory=workspace.memory), piece.orders)
    spaces, weights, _, _ = in_natural_states(solution.model, solution.roots, piece.settings.both_vectors)
    return {
        "spaces": numbered([space_tree(*own) for own in zip(spaces, weights)]),
        "summary": json.dumps({"converged": solution.converged, "warnings": [*system.warnings, *solution.warnings]}),
    }


def _build_interaction(workspace: Workspace, piece: Piece) -> Tree:
    order, first, second = piece.extra
    interaction, lowest = pair_interaction(
        workspace.system(piece.sites).hamiltonian, first, second, order, workspace.memory
    )
    warning = f"XR[{order}]: the overlap matrix <S> is ill-conditioned (lowest eigenvalue {lowest:.1e})"
    summary = {"converged": True, "warnings": [warning] if lowest * ILL_CONDITIONED < 1 else []}
    return {"blocks": interaction_tree(interaction), "summary": json.dumps(summary)}
