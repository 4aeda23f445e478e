"""`increments`: direct results of small groups of fragments, summed as a many-body expansion."""

import json
from collections.abc import Hashable
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from xrsolve.calculation.direct import Outcome, outcome_of, solve_system
from xrsolve.calculation.groups import Piece, Runner, piece_warnings, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.system import Workspace, in_standard_order
from xrsolve.manybody.increments import Group, congruence, groups_within_reach, increments, multiplicities
from xrsolve.results.types import Tree


def run_increments(plan: Plan, isolated: list[float], runner: Runner) -> Outcome:
    """`isolated` are the fragments' own energies."""
    sites, orders, settings = plan.sites, plan.orders, plan.settings(0)
    rank = np.argsort(in_standard_order(sites))
    groups = groups_within_reach(len(sites), plan.neighbours, plan.deck.keys.many_body.bodies)
    keys: dict[Group, Hashable] = {}
    members: dict[Group, Group] = {}  # in the order of the congruent piece that is computed
    pieces: dict[Hashable, Piece] = {}
    for group in sorted(groups, key=lambda group: sorted(rank[list(group)])):
        listed = sorted(group, key=lambda m: rank[m])
        own = [sites[m] for m in listed]
        keys[group], order = congruence(
            [s.fragment.kind for s in own], [s.symbols for s in own], [s.positions for s in own]
        )
        members[group] = tuple(listed[k] for k in order)
        pieces.setdefault(keys[group], Piece(members[group], [own[k] for k in order], settings, orders))
    summaries = {key: summary_of(tree) for key, tree in runner.run("increments", _solve_group, pieces).items()}
    singles = {(m,): energy for m, energy in enumerate(isolated)}
    by_order = {
        order: increments(singles | {group: summaries[keys[group]]["energies"][str(order)] for group in groups})
        for order in orders
    }
    states: list[dict[int, int]] = [{0: 1} for _ in sites]
    for group in groups:
        for m, counts in zip(members[group], summaries[keys[group]]["states"]):
            states[m] |= {int(charge): max(count, states[m].get(int(charge), 0)) for charge, count in counts.items()}
    # Congruent groups share their error, so their signed counts are added before the magnitude is taken.
    weights = dict.fromkeys(pieces, 0)
    for group, count in multiplicities(groups).items():
        weights[keys[group]] += count
    estimate = sum(abs(weight) * (summaries[key]["error_estimate"] or 0.0) for key, weight in weights.items())
    final = by_order[orders[-1]]
    sizes = {size: list(own) for size, own in groupby(groups, key=len)}
    report = {str(size): _report(plan, own, final, len({keys[group] for group in own})) for size, own in sizes.items()}
    return Outcome(
        {order: [float(sum(own.values()))] for order, own in by_order.items()},
        all(own["converged"] for own in summaries.values()),
        max((own["iterations"] for own in summaries.values()), default=0),
        estimate if settings.method == "residual" else None,
        [dict(sorted(own.items(), reverse=True)) for own in states],
        piece_warnings(pieces, summaries),
        0.0,
        {
            "increments": {
                str(n): {"groups": np.array(own), "energies": [final[g] for g in own]} for n, own in sizes.items()
            }
        },
        many_body={"method": "increments", "increments": report},
    )


def _report(plan: Plan, groups: list[Group], energies: dict[Group, float], computed: int) -> dict[str, Any]:
    largest = max(groups, key=lambda group: round(abs(energies[group]), 11))
    names = [plan.deck.fragments[m].name for m in largest]
    return {
        "count": len(groups),
        "computed": computed,
        "sum": sum(energies[group] for group in groups),
        "largest": {"fragments": list(largest), "names": names, "energy": energies[largest]},
    }


def _solve_group(workspace: Workspace, piece: Piece) -> Tree:
    system, settings = workspace.system(piece.sites), replace(piece.settings, memory=workspace.memory)
    outcome = outcome_of(system, piece.sites, solve_system(system, settings, piece.orders), settings, piece.orders)
    summary = {
        key: getattr(outcome, key) for key in ("converged", "iterations", "error_estimate", "states", "warnings")
    }
    return {"summary": json.dumps(summary | {"energies": {order: own[0] for order, own in outcome.energies.items()}})}
