"""From a plan to the roots of its aggregate."""

from collections import Counter
from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np
from scipy.spatial.distance import pdist

from xrsolve.calculation.methods.excitons.congruent import Distinct, centres_of, distinct_groups, lattice_points_of
from xrsolve.calculation.methods.excitons.groups import GROUPS, GroupPiece, solve_group
from xrsolve.calculation.methods.excitons.molecules import Shape, shape_key, solve_shapes
from xrsolve.calculation.methods.excitons.parameters import innermost, pair_report, site_energies
from xrsolve.calculation.methods.excitons.roots import ExcitonRoots
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import piece_warnings
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.congruence import placement_fingerprint
from xrsolve.deck.resolved import Deck
from xrsolve.excitons.aggregate import PARTNERS, Aggregate, Copies, laid_on, of_one_molecule
from xrsolve.excitons.basis import ANION, CATION, CHARGES, MULTIPLICITIES, Manifold
from xrsolve.excitons.coulomb import DistantPairs
from xrsolve.expansion import Group, expansion_weights
from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import ExcitonsReport, GroupCount


def run_excitons(task: Task) -> Outcome:
    plan, wanted = task.plan, _wanted_manifolds(task.plan.deck)
    shapes, numbers, unmet_needs = solve_shapes(task)
    manifolds = list(dict.fromkeys([*wanted, *(Manifold.of_partner(kind) for m in wanted for kind in m.partners)]))
    molecules, centres = [shapes[k] for k in numbers], centres_of(plan.sites)
    weights = expansion_weights([*((m,) for m in range(len(molecules))), *plan.groups])
    distinct = distinct_groups(plan.groups, plan.sites, molecules)
    needed = {_key(plan, d.group, molecules, centres): d for d in distinct if any(weights[group] for group in d.groups)}
    pieces = {key: _piece(plan, d.group, molecules, manifolds) for key, d in needed.items()}
    solved = task.runner.run(GROUPS, solve_group, pieces)

    task.workspace.report(f"the Hamiltonian of {len(molecules)} molecules")
    copies = []
    for k, shape in enumerate(shapes):
        singles = [(int(m),) for m in np.flatnonzero(numbers == k)]
        copies.append(Copies(of_one_molecule(shape.states, manifolds, shape.dipoles), singles, _of(weights, singles)))
    for key, original in needed.items():
        hamiltonian, intruders = solved[key].hamiltonian(manifolds), solved[key].intruders_in(manifolds)
        for image in original.images:
            moved = laid_on(hamiltonian, pieces[key].molecules, image.turns, image.rotation)
            copies.append(Copies(moved, image.groups, _of(weights, image.groups), intruders))
    pairs, separation = _pairs(plan, centres)
    aggregate = Aggregate([m.states for m in molecules], copies, pairs, _distant(plan, shapes, numbers, centres))
    roots = ExcitonRoots(plan, aggregate, wanted, molecules, centres, task.workspace.report)

    states = [_states_by_charge(shape, site.fragment.carrier) for shape, site in zip(molecules, plan.sites)]
    counts = {key: abs(sum(_of(weights, original.groups))) for key, original in needed.items()}
    report = ExcitonsReport(
        method="excitons",
        groups=_group_counts(plan.groups, list(needed.values())),
        products={str(manifold.multiplicity): len(aggregate.block(manifold)[0]) for manifold in wanted},
        separation=separation,
        ground_energy=aggregate.ground_energy,
        innermost=_innermost_molecules(numbers, centres),
        site_energies=site_energies(aggregate, manifolds),
        pairs=pair_report(plan, aggregate, manifolds, [d for d in distinct if len(d.group) == 2], centres),
        intruders=roots.intruders,
    )
    return Outcome(
        {0: roots.energies},
        all(group.converged for group in solved.values()),
        max((group.iterations for group in solved.values()), default=0),
        sum(count * solved[key].error_estimate for key, count in counts.items()),
        states,
        piece_warnings(pieces, solved) + unmet_needs + roots.warnings,
        {"excitons": roots.arrays},
        spin_squares=[((root.multiplicity or 1) ** 2 - 1) / 4 for root in roots.described],
        many_body=report,
        roots=roots.described,
        couplings=roots.couplings,
    )


def _wanted_manifolds(deck: Deck) -> list[Manifold]:
    states = deck.keys.many_body.states
    if deck.carrier:
        return [Manifold.of_partner(CATION if deck.carrier > 0 else ANION)]
    spins = deck.keys.xr.multiplicity or (1, 3, *[5] * states.has_pairs)
    return [Manifold.neutral(multiplicity, states.ions != 0, states.has_pairs) for multiplicity in spins]


def _key(plan: Plan, group: Group, molecules: Sequence[Shape], centres: Array) -> Hashable:
    """What decides a group's Hamiltonian: each molecule's shape and model states, and where it lies."""
    members = tuple((shape_key(plan.sites[m]), *sorted(molecules[m].states.counts.items())) for m in group)
    return placement_fingerprint(members, centres[list(group)])


def _innermost_molecules(numbers: Array, centres: Array) -> list[int]:
    """For each shape, the molecule nearest to the aggregate's centre; the nearest of those comes first."""
    alike = ([(int(m),) for m in np.flatnonzero(numbers == shape)] for shape in np.unique(numbers))
    distances = np.linalg.norm(centres - centres.mean(axis=0), axis=1).round(4)
    return sorted((innermost(singles, centres)[0] for singles in alike), key=distances.__getitem__)


def _piece(plan: PreparedPlan, group: Group, molecules: Sequence[Shape], manifolds: Sequence[Manifold]) -> GroupPiece:
    sites, states = [plan.sites[m] for m in group], [molecules[m].states for m in group]
    return GroupPiece(
        group, sites, plan.source, states, manifolds, plan.group_settings(sites, 0), len(group) < len(molecules)
    )


def _of(weights: dict[Group, int], groups: Sequence[Group]) -> list[int]:
    return [weights[tuple(sorted(group))] for group in groups]


def _pairs(plan: Plan, centres: Array) -> tuple[list[Group], float | None]:
    """Those that may hold two excitations; and, unless that is all, how far apart their centres may be."""
    everyone, distances = list(combinations(range(len(centres)), 2)), pdist(centres) / plan.deck.bohr_per_unit
    separation = plan.deck.keys.many_body.states.separation
    if separation is None and len(everyone) > (most := PARTNERS * len(centres)):
        separation = float(np.partition(distances, most)[most])
    if separation is None or separation >= distances.max():
        return list(everyone), None
    near = (everyone[k] for k in np.flatnonzero(distances <= separation + 1e-6))
    return sorted({*near, *plan.neighbours}), separation


def _distant(plan: Plan, shapes: Sequence[Shape], numbers: Array, centres: Array) -> DistantPairs | None:
    apart = np.triu(np.ones((len(numbers),) * 2, bool), 1)
    apart[tuple(np.array(plan.neighbours, int).reshape(-1, 2).T)] = False
    clouds = [shape.cloud for shape in shapes if shape.cloud]
    return (
        DistantPairs(clouds, numbers, centres, np.argwhere(apart), lattice_points_of(plan.sites))
        if apart.any()
        else None
    )


def _states_by_charge(shape: Shape, carrier: int) -> dict[int, int]:
    counts = Counter[int]()
    for kind, count in shape.states.counts.items():
        counts[CHARGES[kind] - carrier] += count * MULTIPLICITIES[kind]
    return {charge: count for charge, count in sorted(counts.items(), reverse=True) if count}


def _group_counts(groups: Sequence[Group], computed: Sequence[Distinct]) -> dict[str, GroupCount]:
    counts, solved = Counter(map(len, groups)), Counter(len(distinct.group) for distinct in computed)
    return {str(size): GroupCount(count=count, computed=solved[size]) for size, count in counts.items()}
