"""From a prepared plan to the roots of its aggregate."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from xrsolve.calculation.methods.excitons.congruent import Distinct, arrangement_of, centres_of, distinct_groups
from xrsolve.calculation.methods.excitons.groups import GROUPS, GroupPiece, SolvedGroup, solve_group
from xrsolve.calculation.methods.excitons.layout import Layout, pairs_within
from xrsolve.calculation.methods.excitons.levels import level_notes, level_shifts, level_warnings
from xrsolve.calculation.methods.excitons.molecules import Shape, shape_key, solve_shapes
from xrsolve.calculation.methods.excitons.observed import crystal_report, exciton_model, vibration_warnings
from xrsolve.calculation.methods.excitons.parameters import innermost, pair_report, site_energies
from xrsolve.calculation.methods.excitons.representatives import with_saved_representative
from xrsolve.calculation.methods.excitons.roots import ExcitonRoots
from xrsolve.calculation.methods.excitons.vibrations import unnamed_state_notes, vibrations_of
from xrsolve.calculation.methods.polarization import classical_energies, polarizable_shapes, polarization_of, polarizing
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import piece_warnings
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.report.outcome import Outcome
from xrsolve.congruence import Arrangement, placement_fingerprint
from xrsolve.deck.fragment import letter
from xrsolve.deck.resolved import Deck
from xrsolve.excitons.aggregate import Aggregate, Copies, carried_over, hamiltonian_of_one_molecule
from xrsolve.excitons.basis import ANION, CATION, CHARGES, MULTIPLICITIES, Manifold
from xrsolve.excitons.classical import ClassicalTerms
from xrsolve.excitons.coulomb import DistantPairs
from xrsolve.excitons.lattice import cell_label
from xrsolve.expansion import Group
from xrsolve.numerics.arrays import Array
from xrsolve.polarization.crystal import CrystalTerms
from xrsolve.polarization.induction import Induction, Polarizable
from xrsolve.results.codec import as_tree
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
    layout = Layout.of(plan)
    pairs, separation = pairs_within(plan, layout, plan.deck.keys.many_body.states.separation)
    # These come before the groups, since they may refuse the deck.
    classical, polarization = _classical_terms(task, layout, shapes, arrangement, pairs, innermost_molecules[0])
    vibrations, doubtful_factors = vibrations_of(task, molecules) if plan.deck.keys.vibrations else (None, [])
    groups = _solved_groups(task, layout, molecules, manifolds)

    task.workspace.report(f"the Hamiltonian of {len(molecules)} molecules")
    copies = []
    for k, shape in enumerate(shapes):
        singles = _molecules_of_shape(shape_numbers, k)
        hamiltonian = hamiltonian_of_one_molecule(shape.states, manifolds, shape.dipoles)
        copies.append(Copies(hamiltonian, singles, layout.weights_of(singles)))
    for key, congruent in groups.needed.items():
        copies += _group_copies(plan, layout, congruent, groups.pieces[key], groups.solved[key])
    is_periodic = layout.vectors is not None
    aggregate = Aggregate([molecule.states for molecule in molecules], copies, pairs, classical, is_periodic)
    roots = ExcitonRoots(plan, aggregate, wanted, molecules, centres, task.workspace.report)

    distinct_pairs = [congruent for congruent in groups.distinct if len(congruent.group) == 2]
    report = ExcitonsReport(
        method="excitons",
        groups=_group_counts(layout.groups, list(groups.needed.values())),
        products={str(manifold.multiplicity): len(aggregate.on_lattice(manifold)[0]) for manifold in wanted},
        separation=separation,
        ground_energy=aggregate.ground_energy,
        innermost=innermost_molecules,
        site_energies=site_energies(aggregate, manifolds),
        pairs=pair_report(plan, layout, aggregate, manifolds, distinct_pairs),
        intruders=roots.intruders,
        polarization=polarization,
    )
    solved = groups.solved
    # Congruent groups share their error, so their signed weights are added before the magnitude is taken.
    errors = [abs(sum(layout.weights_of(groups.needed[key].groups))) * solved[key].error_estimate for key in solved]
    outcome = Outcome(
        energies={0: roots.energies},
        converged=all(group.converged for group in solved.values()),
        iterations=max((group.iterations for group in solved.values()), default=0),
        error_estimate=sum(errors),
        states=[_states_by_charge(shape, site.fragment.carrier) for shape, site in zip(molecules, plan.sites)],
        warnings=piece_warnings(groups.pieces, solved) + unmet_needs + roots.warnings + level_warnings(plan),
        arrays={"excitons": roots.arrays},
        spin_squares=[((root.multiplicity or 1) ** 2 - 1) / 4 for root in roots.described],
        many_body=report,
        classical=classical_energies(classical),
        roots=roots.described,
        couplings=roots.couplings,
        notes=level_notes(plan, [molecule.states for molecule in molecules]),
    )
    if not (vibrations or is_periodic):
        return outcome
    of_crystal = next((terms for terms in classical if isinstance(terms, CrystalTerms)), None)
    model = exciton_model(plan, layout, aggregate, manifolds, molecules, centres, vibrations, of_crystal)
    outcome.arrays["model"] = as_tree(model)
    outcome.warnings += doubtful_factors + vibration_warnings(plan, model)
    if vibrations:
        outcome.vibrations = {plan.deck.fragments[m].name: vibrations[m] for m in reversed(plan.deck.chromophores)}
        outcome.notes += unnamed_state_notes(plan, vibrations)
    if is_periodic:
        task.workspace.report("the Davydov components")
        outcome.crystal = crystal_report(model, molecules, plan.response is not None)
    return outcome


class _Groups(NamedTuple):
    """The sets of congruent groups and, by the label of its checkpoint, each one that the sum needs."""

    distinct: list[Distinct]
    needed: dict[Hashable, Distinct]
    pieces: dict[Hashable, GroupPiece]
    solved: dict[Hashable, SolvedGroup]


def _solved_groups(task: Task, layout: Layout, molecules: Sequence[Shape], manifolds: Sequence[Manifold]) -> _Groups:
    """Solve one of each set of congruent groups."""
    plan, sites, centres = task.plan, layout.sites, centres_of(layout.sites)
    shapes = [molecules[number % len(molecules)] for number in layout.numbers]
    distinct = distinct_groups(layout.groups, sites, shapes)

    def labelled_piece(group: Group) -> tuple[Hashable, GroupPiece]:
        """A group as a piece of work, after its label: each molecule's shape and model states, and where it lies."""
        own_sites, states = [sites[k] for k in group], [shapes[k].states for k in group]
        members = tuple((shape_key(site), *sorted(own.counts.items())) for site, own in zip(own_sites, states))
        is_summed = len(group) < len(molecules) or layout.vectors is not None
        piece = GroupPiece(
            group, own_sites, plan.source, states, manifolds, plan.group_settings(own_sites, 0), is_summed
        )
        return placement_fingerprint(members, centres[list(group)]), piece

    needed, pieces = {}, {}
    for congruent in distinct:
        if any(layout.weights_of(congruent.groups)):
            chosen = with_saved_representative(task, congruent, sites, shapes, labelled_piece)
            key, piece = labelled_piece(chosen.group)
            # Messages name the first of the groups, whichever of them is solved.
            (named,) = layout.in_model([chosen.in_solved_order(congruent.group)])
            needed[key], pieces[key] = chosen, replace(piece, fragments=tuple(site % len(molecules) for site in named))
    return _Groups(distinct, needed, pieces, task.runner.run(GROUPS, solve_group, pieces))


def _wanted_manifolds(deck: Deck) -> list[Manifold]:
    """The manifolds that the roots come from: that of the deck's hole or electron, or one for each multiplicity."""
    if deck.carrier:
        return [Manifold.of_partner(CATION if deck.carrier > 0 else ANION)]
    states = deck.keys.many_body.states
    multiplicities = deck.keys.xr.multiplicity or ((1, 3, 5) if states.has_pairs else (1, 3))
    return [Manifold.neutral(multiplicity, states.ions != 0, states.has_pairs) for multiplicity in multiplicities]


def _group_copies(
    plan: Plan, layout: Layout, congruent: Distinct, piece: GroupPiece, solved: SolvedGroup
) -> list[Copies]:
    """A solved group's Hamiltonian, carried over to each orientation in which the aggregate has that group."""
    hamiltonian, names = solved.hamiltonian(piece.manifolds), [letter(m) for m in piece.fragments]
    if layout.vectors is not None:
        places = (divmod(site, len(plan.sites)) for site in layout.in_model([congruent.group])[0])
        names = [letter(m) + cell_label(cell) for cell, m in places]
    return [
        Copies(
            carried_over(hamiltonian, piece.molecules, image.turns, image.rotation),
            layout.in_model(image.groups),
            layout.weights_of(image.groups),
            solved.intruders_in(piece.manifolds, names),
        )
        for image in congruent.images
    ]


def _molecules_of_shape(shape_numbers: Array, shape: int) -> list[Group]:
    """The molecules of one shape, each as a group of one."""
    return [(int(m),) for m in np.flatnonzero(shape_numbers == shape)]


def _innermost_molecules(plan: Plan, shape_numbers: Array, centres: Array) -> list[int]:
    """For each shape that has states, the molecule nearest to the aggregate's centre, the nearest one first."""
    shapes = np.unique(shape_numbers[plan.deck.chromophores or [0]])
    central = [innermost(_molecules_of_shape(shape_numbers, k), centres)[0] for k in shapes]
    distances = np.linalg.norm(centres - centres.mean(axis=0), axis=1).round(4)
    return sorted(central, key=lambda m: distances[m])


def _classical_terms(
    task: Task,
    layout: Layout,
    shapes: Sequence[Shape],
    arrangement: Arrangement,
    excitable: Sequence[Group],
    central: int,
) -> tuple[list[ClassicalTerms], PolarizationReport | None]:
    """The terms beside the groups, and the report on the polarization, whose ions are on the `central` molecule."""
    plan = task.plan
    terms: list[ClassicalTerms] = []
    if plan.deck.keys.many_body.levels:
        terms.append(level_shifts(plan, [shapes[k].states for k in arrangement.shapes]))
    clouds = [shape.cloud for shape in shapes if shape.cloud]
    polarized: Induction | CrystalTerms
    if layout.vectors is None:
        if len(plan.distant_pairs):
            terms.append(DistantPairs(clouds, arrangement, plan.distant_pairs))
        if plan.response is None:
            return terms, None
        polarized, polarizabilities = polarization_of(task, clouds, arrangement)
        energy = polarized.binding
    else:
        by_shape = [Polarizable(cloud, np.zeros((0, len(cloud.points)))) for cloud in clouds]
        if plan.response:
            by_shape, polarizabilities = polarizable_shapes(task, clouds, arrangement)
        in_cell = [by_shape[k] for k in arrangement.shapes]
        with polarizing(task):
            polarized = CrystalTerms(in_cell, arrangement.centres, layout.vectors, layout.solved_pairs(), excitable)
        if plan.response is None:
            return [*terms, polarized], None
        energy = polarized.induction
    hole, electron = (polarized.self_energy(central, kind) for kind in (CATION, ANION))
    report = PolarizationReport(energy=energy, polarizability=polarizabilities, hole=hole, electron=electron)
    return [*terms, polarized], report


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
