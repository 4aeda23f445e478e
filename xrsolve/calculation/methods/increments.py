"""`increments`: the energies of small groups of fragments, each by `direct`, summed as a many-body expansion.

E = sum_m E_m + sum_(m<n) ΔE_mn + sum_(m<n<k) ΔE_mnk + ...,    ΔE being a group's energy less its subgroups' terms
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.methods.consistency import IN_GROUND_STATE, ground_state_check, inconsistencies
from xrsolve.calculation.methods.polarization import classical_energies, ground_state_terms
from xrsolve.calculation.methods.solving import outcome_of, solve_system
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import PieceResult, SystemPiece, congruence_of, piece_warnings, run_one_of_each
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.calculation.sites import in_standard_order
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.fragment import high_spin
from xrsolve.expansion import Group, expansion_weights, increments
from xrsolve.optimize.problem import Settings, Solution
from xrsolve.results.sections import IncrementsReport, IncrementSum, LargestIncrement
from xrsolve.xr.orders import Order


@dataclass(frozen=True)
class _GroupPiece(SystemPiece):
    settings: Settings
    orders: tuple[Order, ...]
    counterpoise: float  # the group's term, since the accuracy follows the interaction that is left
    truncated: bool  # whether the expansion stops short of the whole system, and so needs consistent states


@dataclass(frozen=True, eq=False)
class GroupRoot(PieceResult):
    """One root of a group of fragments."""

    energies: dict[Order, float]  # totals in hartree
    iterations: int
    error_estimate: float | None
    states: list[dict[int, int]]  # each fragment's number of states, by relative charge


@dataclass(frozen=True, eq=False)
class SolvedGroup(GroupRoot):
    """A group's lowest root, and how far its fragments are in their ground states there (see `consistency.py`)."""

    own_weights: list[float] = field(default_factory=lambda: [1.0])  # of each fragment's ground state
    held: GroupRoot | None = None  # a higher root that has all of them in their ground states, if the lowest has not


INCREMENTS = Stage("increments", SolvedGroup)


def run_increments(task: Task) -> Outcome:
    """The lowest energy by the many-body expansion. The additions enter the reported increments, but not the total."""
    plan, groups, orders = task.plan, task.plan.groups, task.plan.orders
    truncated = all(len(group) < len(plan.sites) for group in groups)
    terms, polarization = ground_state_terms(task) if plan.response else ([], None)
    classical = classical_energies(terms)
    alike, keys, members = _congruent_pieces(task, truncated)
    solved, pieces = run_one_of_each(task.runner, INCREMENTS, _solve_group, alike)
    # The roots with the fragments' own states count only if every group has one. A mixture would be worse than none.
    may_hold = all(group.held or min(group.own_weights) >= IN_GROUND_STATE for group in solved.values())
    roots = {key: group.held if may_hold and group.held else group for key, group in solved.items()}

    pure_spin = bool(plan.deck.keys.xr.multiplicity)
    singles = {(m,): fragment.fci.lowest_of_spin(pure_spin) for m, fragment in enumerate(task.isolated)}
    by_order = {
        order: increments(singles | {group: roots[keys[group]].energies[order] for group in groups}) for order in orders
    }
    of_additions = [increments(dict.fromkeys(singles, 0.0) | addition.energies) for addition in task.additions.values()]
    reported = {group: sum(part[group] for part in (by_order[orders[-1]], *of_additions)) for group in groups}
    by_size = {str(size): list(alike) for size, alike in groupby(groups, key=len)}

    warnings = piece_warnings(pieces, roots)
    if truncated:
        weights = {members[group]: solved[keys[group]].own_weights for group in groups}
        were_held = may_hold and any(group.held for group in solved.values())
        warnings = inconsistencies(plan, task.isolated, weights, were_held) + warnings
    return Outcome(
        energies={
            order: [float(sum(by_group.values()) + sum(classical.values()))] for order, by_group in by_order.items()
        },
        converged=all(root.converged for root in roots.values()),
        iterations=max((root.iterations for root in roots.values()), default=0),
        error_estimate=_error_estimate(groups, keys, roots) if plan.deck.keys.solver.method == "residual" else None,
        states=_most_states(len(plan.sites), {members[group]: roots[keys[group]] for group in groups}),
        warnings=warnings,
        arrays={
            "increments": {
                size: {"groups": np.array(alike), "energies": [reported[group] for group in alike]}
                for size, alike in by_size.items()
            }
        },
        many_body=IncrementsReport(
            method="increments",
            increments={size: _increment_sum(plan, alike, reported, keys) for size, alike in by_size.items()},
            polarization=polarization,
        ),
        classical=classical,
    )


def _congruent_pieces(
    task: Task, truncated: bool
) -> tuple[dict[Hashable, list[_GroupPiece]], dict[Group, Hashable], dict[Group, Group]]:
    """The pieces of each set of congruent groups; each group's key; and its members in its piece's order."""
    plan, settings = task.plan, task.plan.settings(0)
    rank = np.argsort(in_standard_order(plan.sites))
    pieces: dict[Hashable, list[_GroupPiece]] = {}
    keys: dict[Group, Hashable] = {}
    members: dict[Group, Group] = {}
    for group in sorted(plan.groups, key=lambda group: sorted(rank[list(group)])):
        ranked = sorted(group, key=lambda m: rank[m])
        keys[group], order = congruence_of([plan.sites[m] for m in ranked])
        members[group] = tuple(ranked[k] for k in order)
        sites = [plan.sites[m] for m in members[group]]
        aligned = high_spin([site.fragment for site in sites]) if plan.deck.keys.xr.multiplicity else None
        counterpoise = task.additions["counterpoise"].energies[group] if "counterpoise" in task.additions else 0.0
        in_its_spin = replace(settings, multiplicity=aligned)
        piece = _GroupPiece(members[group], sites, plan.source, in_its_spin, plan.orders, counterpoise, truncated)
        pieces.setdefault(keys[group], []).append(piece)
    return pieces, keys, members


def _solve_group(workspace: Workspace, piece: _GroupPiece) -> SolvedGroup:
    settings = replace(piece.settings, memory=workspace.memory)
    system = piece.source.system(workspace, piece.sites, settings.orthonormal, settings.symmetry)
    solution = solve_system(system, settings, piece.orders, counterpoise=piece.counterpoise)

    def first_root(solution: Solution) -> GroupRoot:
        outcome = outcome_of(system, solution, settings, piece.orders)
        return GroupRoot(
            {order: energies[0] for order, energies in outcome.energies.items()},
            outcome.iterations,
            outcome.error_estimate,
            outcome.states,
            converged=outcome.converged,
            warnings=outcome.warnings,
        )

    weights, held = ground_state_check(system, settings, solution) if piece.truncated else ([1.0], None)
    return SolvedGroup(**vars(first_root(solution)), own_weights=weights, held=first_root(held) if held else None)


def _error_estimate(
    groups: Sequence[Group], keys: Mapping[Group, Hashable], roots: Mapping[Hashable, GroupRoot]
) -> float:
    """The solver's error in the sum. Congruent groups share theirs, so their signed weights are added first."""
    weights = dict.fromkeys(roots, 0)
    for group, weight in expansion_weights(groups).items():
        weights[keys[group]] += weight
    return sum(abs(weight) * (roots[key].error_estimate or 0.0) for key, weight in weights.items())


def _most_states(fragments: int, roots: Mapping[Group, GroupRoot]) -> list[dict[int, int]]:
    """For each fragment and relative charge, the most states that any of its groups has."""
    most = [{0: 1} for _ in range(fragments)]
    for group, root in roots.items():
        for m, states in zip(group, root.states):
            most[m] |= {charge: max(count, most[m].get(charge, 0)) for charge, count in states.items()}
    return [dict(sorted(states.items(), reverse=True)) for states in most]


def _increment_sum(
    plan: Plan, groups: list[Group], energies: Mapping[Group, float], keys: Mapping[Group, Hashable]
) -> IncrementSum:
    """The report on the increments of these groups, which are of one size."""
    largest = max(groups, key=lambda group: round(abs(energies[group]), 11))  # of congruent ones, the first
    names = [plan.deck.fragments[m].name for m in largest]
    return IncrementSum(
        count=len(groups),
        computed=len({keys[group] for group in groups}),
        sum=sum(energies[group] for group in groups),
        largest=LargestIncrement(fragments=list(largest), names=names, energy=energies[largest]),
    )
