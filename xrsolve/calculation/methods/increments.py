"""`increments`: direct results of small groups of fragments, summed as a many-body expansion."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np

from xrsolve.calculation.methods.consistency import Summary, ground_state_check, held_where_possible, inconsistencies
from xrsolve.calculation.methods.solving import outcome_of, solve_system
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Piece, congruence_of, piece_warnings, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.resolved import high_spin
from xrsolve.expansion import Group, expansion_weights, increments
from xrsolve.optimize.problem import Settings, Solution, unobserved
from xrsolve.results.types import Tree
from xrsolve.xr.orders import Order


@dataclass(frozen=True)
class _GroupPiece(Piece):
    settings: Settings
    orders: tuple[Order, ...]
    counterpoise: float  # the group's term, since the accuracy follows the interaction that is left
    truncated: bool  # whether the expansion stops short of the whole system, and so needs consistent states


def run_increments(task: Task) -> Outcome:
    """The reported increments include the additions; the totals do not."""
    plan, isolated, additions = task.plan, task.isolated, task.additions
    sites, groups, orders, settings = plan.sites, plan.groups, plan.orders, plan.settings(0)
    pure, truncated = bool(plan.deck.keys.xr.multiplicity), all(len(group) < len(sites) for group in groups)
    rank = np.argsort(in_standard_order(sites))
    keys: dict[Group, Hashable] = {}
    members: dict[Group, Group] = {}  # in the order of the congruent piece that is computed
    pieces: dict[Hashable, _GroupPiece] = {}
    for group in sorted(groups, key=lambda group: sorted(rank[list(group)])):
        listed = sorted(group, key=lambda m: rank[m])
        ordered = [sites[m] for m in listed]
        keys[group], order = congruence_of(ordered)
        members[group] = tuple(listed[k] for k in order)
        counterpoise = additions["counterpoise"].energies[group] if "counterpoise" in additions else 0.0
        spin = high_spin([site.fragment for site in ordered]) if pure else None
        work = plan.source, replace(settings, multiplicity=spin), orders, counterpoise, truncated
        pieces.setdefault(keys[group], _GroupPiece(members[group], [ordered[k] for k in order], *work))
    summaries = {key: summary_of(tree) for key, tree in task.runner.run("increments", _solve_group, pieces).items()}
    summaries = held_where_possible(summaries)
    singles = {(m,): fragment.fci.lowest_of_spin(pure) for m, fragment in enumerate(isolated)}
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
    for group, count in expansion_weights(groups).items():
        weights[keys[group]] += count
    estimate = sum(abs(weight) * (summaries[key]["error_estimate"] or 0.0) for key, weight in weights.items())
    parts = [
        by_order[orders[-1]],
        *(increments(dict.fromkeys(singles, 0.0) | addition.energies) for addition in additions.values()),
    ]
    final = {group: sum(part[group] for part in parts) for group in groups}
    sizes = {size: list(alike) for size, alike in groupby(groups, key=len)}
    report = {
        str(size): _report(plan, alike, final, len({keys[group] for group in alike})) for size, alike in sizes.items()
    }
    return Outcome(
        {order: [float(sum(parts.values()))] for order, parts in by_order.items()},
        all(summary["converged"] for summary in summaries.values()),
        max((summary["iterations"] for summary in summaries.values()), default=0),
        estimate if settings.method == "residual" else None,
        [dict(sorted(counts.items(), reverse=True)) for counts in states],
        (inconsistencies(plan, isolated, {members[g]: summaries[keys[g]] for g in groups}) if truncated else [])
        + piece_warnings(pieces, summaries),
        {
            "increments": {
                str(n): {"groups": np.array(alike), "energies": [final[g] for g in alike]} for n, alike in sizes.items()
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


def _solve_group(workspace: Workspace, piece: _GroupPiece) -> Tree:
    settings = replace(piece.settings, memory=workspace.memory)
    system = piece.source.system(workspace, piece.sites, settings.orthonormal, settings.symmetry)
    solution = solve_system(system, settings, piece.orders, unobserved, None, piece.counterpoise)

    def summary(found: Solution) -> Summary:
        outcome = outcome_of(system, piece.sites, found, settings, piece.orders)
        kept = {
            key: getattr(outcome, key) for key in ("converged", "iterations", "error_estimate", "states", "warnings")
        }
        return kept | {"energies": {order: energies[0] for order, energies in outcome.energies.items()}}

    weights, held = ground_state_check(system, settings, solution) if piece.truncated else ([1.0], None)
    return {
        "summary": json.dumps(summary(solution) | {"own_weights": weights} | ({"held": summary(held)} if held else {}))
    }
