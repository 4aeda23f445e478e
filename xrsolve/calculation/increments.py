"""`increments`: direct results of small groups of fragments, summed as a many-body expansion."""

import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import Any

import numpy as np

from xrsolve.calculation.consistency import Summary, held_where_possible, inconsistencies, own_state
from xrsolve.calculation.direct import Outcome, outcome_of, solve_system
from xrsolve.calculation.groups import Piece, Runner, Term, congruence_of, piece_warnings, summary_of
from xrsolve.calculation.isolated import Isolated
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.model import high_spin
from xrsolve.manybody.increments import Group, increments, multiplicities
from xrsolve.optimize.problem import Solution, unobserved
from xrsolve.results.types import Tree


def run_increments(plan: Plan, isolated: Sequence[Isolated], terms: Mapping[str, Term], runner: Runner) -> Outcome:
    """The reported increments include the `terms`; the totals do not."""
    sites, groups, orders, settings = plan.sites, plan.groups, plan.orders, plan.settings(0)
    pure, truncated = bool(plan.deck.keys.xr.multiplicity), all(len(group) < len(sites) for group in groups)
    rank = np.argsort(in_standard_order(sites))
    keys: dict[Group, Hashable] = {}
    members: dict[Group, Group] = {}  # in the order of the congruent piece that is computed
    pieces: dict[Hashable, Piece] = {}
    for group in sorted(groups, key=lambda group: sorted(rank[list(group)])):
        listed = sorted(group, key=lambda m: rank[m])
        own = [sites[m] for m in listed]
        keys[group], order = congruence_of(own)
        members[group] = tuple(listed[k] for k in order)
        counterpoise = terms["counterpoise"].energies[group] if "counterpoise" in terms else 0.0
        spin = high_spin([site.fragment for site in own]) if pure else None
        task = replace(settings, multiplicity=spin), orders, (counterpoise, truncated)
        pieces.setdefault(keys[group], Piece(members[group], [own[k] for k in order], *task))
    summaries = {key: summary_of(tree) for key, tree in runner.run("increments", _solve_group, pieces).items()}
    summaries = held_where_possible(summaries)
    singles = {(m,): own.fci.lowest_of_spin(pure) for m, own in enumerate(isolated)}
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
    parts = [by_order[orders[-1]], *(increments(dict.fromkeys(singles, 0.0) | own.energies) for own in terms.values())]
    final = {group: sum(part[group] for part in parts) for group in groups}
    sizes = {size: list(own) for size, own in groupby(groups, key=len)}
    report = {str(size): _report(plan, own, final, len({keys[group] for group in own})) for size, own in sizes.items()}
    return Outcome(
        {order: [float(sum(own.values()))] for order, own in by_order.items()},
        all(own["converged"] for own in summaries.values()),
        max((own["iterations"] for own in summaries.values()), default=0),
        estimate if settings.method == "residual" else None,
        [dict(sorted(own.items(), reverse=True)) for own in states],
        (inconsistencies(plan, isolated, {members[g]: summaries[keys[g]] for g in groups}) if truncated else [])
        + piece_warnings(pieces, summaries),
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
    settings = replace(piece.settings, memory=workspace.memory)
    system = workspace.system(piece.sites, settings.mixed, settings.symmetry)
    counterpoise, truncated = piece.extra
    solution = solve_system(system, settings, piece.orders, unobserved, None, counterpoise)

    def summary(found: Solution) -> Summary:
        outcome = outcome_of(system, piece.sites, found, settings, piece.orders)
        kept = {
            key: getattr(outcome, key) for key in ("converged", "iterations", "error_estimate", "states", "warnings")
        }
        return kept | {"energies": {order: own[0] for order, own in outcome.energies.items()}}

    weights, held = own_state(system, settings, solution) if truncated else ([1.0], None)
    return {
        "summary": json.dumps(summary(solution) | {"own_weights": weights} | ({"held": summary(held)} if held else {}))
    }
