"""From a prepared plan to the roots of its aggregate."""

from collections import Counter
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy.spatial.distance import pdist

from xrsolve.calculation.methods.excitons.congruent import Distinct, arrangement_of, distinct_groups
from xrsolve.calculation.methods.excitons.groups import GROUPS, GroupPiece, SolvedGroup, solve_group
from xrsolve.calculation.methods.excitons.levels import level_shifts
from xrsolve.calculation.methods.excitons.molecules import Shape, shape_key, solve_shapes
from xrsolve.calculation.methods.excitons.parameters import innermost, pair_report, site_energies
from xrsolve.calculation.methods.excitons.representatives import with_saved_representative
from xrsolve.calculation.methods.excitons.roots import ExcitonRoots
from xrsolve.calculation.methods.polarization import classical_energies, polarization_of
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import piece_warnings
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.congruence import Arrangement, placement_fingerprint
from xrsolve.deck.resolved import Deck
from xrsolve.excitons.aggregate import PARTNERS, Aggregate, Copies, carried_over, hamiltonian_of_one_molecule
from xrsolve.excitons.basis import ANION, CATION, CHARGES, MULTIPLICITIES, Manifold
from xrsolve.excitons.classical import ClassicalTerms
from xrsolve.excitons.coulomb import DistantPairs
from xrsolve.expansion import Group, expansion_weights
from xrsolve.numerics.arrays import Array
from xrsolve.results.sections import ExcitonsReport, GroupCount, PolarizationReport


def run_excitons(task: Task) -> Outcome:
    """Solve each distinct molecule and group once, sum their effective Hamiltonians, and diagonalize the sum."""
    plan = task.plan
    wanted = _wanted_manifolds(plan.deck)
    # An ion pair or a triplet pair moves as its two halves do, so the groups are solved for those on their own too.
    partners = [Manifold.of_partner(kind) for manifold in wanted for kind in manifold.partners]
    manifolds = list(dict.fromkeys(wanted + partners))

    shapes, shape_numbers, unmet_needs = solve_shapes(task)
    molecules = [shapes[k] for k in shape_numbers]
    arrangement = arrangement_of(plan.sites, shape_numbers)
    centres = arrangement.centres
    innermost_molecules = _innermost_molecules(plan, shape_numbers, centres)
    # These come before the groups, since they may refuse the deck.
    classical, polarization = _classical_terms(task, shapes, arrangement, innermost_molecules[0])
    weights = expansion_weights([*((m,) for m in range(len(molecules))), *plan.groups])
    distinct = distinct_groups(plan.groups, plan.sites, molecules)

    def labelled_piece(group: Group) -> tuple[Hashable, GroupPiece]:
        return _checkpoint_key(plan, group, molecules, centres), _piece(plan, group, molecules, manifolds)

    needed, pieces = {}, {}
    for congruent in distinct:
        if any(_weights_of(congruent.groups, weights)):
            chosen = with_saved_representative(task, congruent, molecules, labelled_piece)
            key, piece = labelled_piece(chosen.group)
            # Messages name the first of the groups, whichever of them is solved.
            needed[key], pieces[key] = chosen, replace(piece, fragments=chosen.in_solved_order(congruent.group))
    solved = task.runner.run(GROUPS, solve_group, pieces)

    task.workspace.report(f"the Hamiltonian of {len(molecules)} molecules")
    copies = []
    for k, shape in enumerate(shapes):
        singles = _molecules_of_shape(shape_numbers, k)
        hamiltonian = hamiltonian_of_one_molecule(shape.states, manifolds, shape.dipoles)
        copies.append(Copies(hamiltonian, singles, _weights_of(singles, weights)))
    for key, congruent in needed.items():
        copies += _group_copies(congruent, pieces[key], solved[key], weights)
    pairs, separation = _doubly_excitable_pairs(plan, centres)
    aggregate = Aggregate([molecule.states for molecule in molecules], copies, pairs, classical)
    roots = ExcitonRoots(plan, aggregate, wanted, molecules, centres, task.workspace.report)

    distinct_pairs = [congruent for congruent in distinct if len(congruent.group) == 2]
    report = ExcitonsReport(
        method="excitons",
        groups=_group_counts(plan.groups, list(needed.values())),
        products={str(manifold.multiplicity): len(aggregate.block(manifold)[0]) for manifold in wanted},
        separation=separation,
        ground_energy=aggregate.ground_energy,
        innermost=innermost_molecules,
        site_energies=site_energies(aggregate, manifolds),
        pairs=pair_report(plan, aggregate, manifolds, distinct_pairs, centres),
        intruders=roots.intruders,
        polarization=polarization,
    )
    # Congruent groups share their error, so their signed weights are added before the magnitude is taken.
    errors = [abs(sum(_weights_of(needed[key].groups, weights))) * solved[key].error_estimate for key in needed]
    return Outcome(
        energies={0: roots.energies},
        converged=all(group.converged for group in solved.values()),
        iterations=max((group.iterations for group in solved.values()), default=0),
        error_estimate=sum(errors),
        states=[_states_by_charge(shape, site.fragment.carrier) for shape, site in zip(molecules, plan.sites)],
        warnings=piece_warnings(pieces, solved) + unmet_needs + roots.warnings,
        arrays={"excitons": roots.arrays},
        spin_squares=[((root.multiplicity or 1) ** 2 - 1) / 4 for root in roots.described],
        many_body=report,
        classical=classical_energies(classical),
        roots=roots.described,
        couplings=roots.couplings,
    )


def _wanted_manifolds(deck: Deck) -> list[Manifold]:
    """The manifolds that the roots come from: that of the deck's hole or electron, or one for each multiplicity."""
    if deck.carrier:
        return [Manifold.of_partner(CATION if deck.carrier > 0 else ANION)]
    states = deck.keys.many_body.states
    multiplicities = deck.keys.xr.multiplicity or ((1, 3, 5) if states.has_pairs else (1, 3))
    return [Manifold.neutral(multiplicity, states.ions != 0, states.has_pairs) for multiplicity in multiplicities]


def _checkpoint_key(plan: Plan, group: Group, molecules: Sequence[Shape], centres: Array) -> Hashable:
    """What tells a group from the others of its point: each molecule's shape and model states, and where it lies."""
    members = tuple((shape_key(plan.sites[m]), *sorted(molecules[m].states.counts.items())) for m in group)
    return placement_fingerprint(members, centres[list(group)])


def _piece(plan: PreparedPlan, group: Group, molecules: Sequence[Shape], manifolds: Sequence[Manifold]) -> GroupPiece:
    sites = [plan.sites[m] for m in group]
    states = [molecules[m].states for m in group]
    is_summed = len(group) < len(molecules)
    return GroupPiece(group, sites, plan.source, states, manifolds, plan.group_settings(sites, 0), is_summed)


def _group_copies(
    congruent: Distinct, piece: GroupPiece, solved: SolvedGroup, weights: Mapping[Group, int]
) -> list[Copies]:
    """A solved group's Hamiltonian, carried over to each orientation in which the aggregate has that group."""
    hamiltonian = solved.hamiltonian(piece.manifolds)
    return [
        Copies(
            carried_over(hamiltonian, piece.molecules, image.turns, image.rotation),
            image.groups,
            _weights_of(image.groups, weights),
            solved.intruders_in(piece.manifolds, piece.fragments),
        )
        for image in congruent.images
    ]


def _weights_of(groups: Sequence[Group], weights: Mapping[Group, int]) -> list[int]:
    """The weight in the many-body expansion of each of these groups, whose molecules may be listed in any order."""
    return [weights[tuple(sorted(group))] for group in groups]


def _molecules_of_shape(shape_numbers: Array, shape: int) -> list[Group]:
    """The molecules of one shape, each as a group of one."""
    return [(int(m),) for m in np.flatnonzero(shape_numbers == shape)]


def _innermost_molecules(plan: Plan, shape_numbers: Array, centres: Array) -> list[int]:
    """For each shape that has states, the molecule nearest to the aggregate's centre, the nearest one first."""
    shapes = np.unique(shape_numbers[plan.deck.chromophores or [0]])
    central = [innermost(_molecules_of_shape(shape_numbers, k), centres)[0] for k in shapes]
    distances = np.linalg.norm(centres - centres.mean(axis=0), axis=1).round(4)
    return sorted(central, key=lambda m: distances[m])


def _doubly_excitable_pairs(plan: Plan, centres: Array) -> tuple[list[Group], float | None]:
    """The pairs of molecules that may hold an ion pair or a triplet pair, and how far apart their centres may be.

    The separation is in the deck's units, and None if all pairs may.
    """
    chromophores = plan.deck.chromophores
    all_pairs = list(combinations(chromophores, 2))
    distances = pdist(centres[chromophores]) / plan.deck.bohr_per_unit
    separation = plan.deck.keys.many_body.states.separation
    most = PARTNERS * len(chromophores)
    if separation is None and len(all_pairs) > most:
        separation = float(np.partition(distances, most)[most])
    if separation is None or separation >= distances.max(initial=0.0):
        return list(all_pairs), None
    near = (all_pairs[k] for k in np.flatnonzero(distances <= separation + 1e-6))
    return sorted({*near, *plan.neighbours}), separation


def _classical_terms(
    task: Task, shapes: Sequence[Shape], arrangement: Arrangement, central: int
) -> tuple[list[ClassicalTerms], PolarizationReport | None]:
    """The terms beside the groups, and the report on the polarization, whose ions are on the `central` molecule."""
    plan = task.plan
    terms: list[ClassicalTerms] = []
    if plan.deck.keys.many_body.levels:
        terms.append(level_shifts(plan, [shapes[k].states for k in arrangement.shapes]))
    clouds = [shape.cloud for shape in shapes if shape.cloud]
    if len(plan.distant_pairs):
        terms.append(DistantPairs(clouds, arrangement, plan.distant_pairs))
    if plan.response is None:
        return terms, None
    induction, polarizabilities = polarization_of(task, clouds, arrangement)
    hole, electron = (induction.self_energy(central, kind) for kind in (CATION, ANION))
    report = PolarizationReport(energy=induction.binding, polarizability=polarizabilities, hole=hole, electron=electron)
    return [*terms, induction], report


def _states_by_charge(shape: Shape, carrier: int) -> dict[int, int]:
    """A molecule's number of model states by charge, counted from the `carrier`'s, with all members of multiplets."""
    counts = Counter[int]()
    for kind, count in shape.states.counts.items():
        counts[CHARGES[kind] - carrier] += count * MULTIPLICITIES[kind]
    return {charge: count for charge, count in sorted(counts.items(), reverse=True) if count}


def _group_counts(groups: Sequence[Group], computed: Sequence[Distinct]) -> dict[str, GroupCount]:
    """By the size of a group, how many there are and how many were solved."""
    solved = Counter(len(congruent.group) for congruent in computed)
    return {
        str(size): GroupCount(count=count, computed=solved[size]) for size, count in Counter(map(len, groups)).items()
    }
