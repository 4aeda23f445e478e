"""From a plan and its molecules' densities to their polarization: each kind of molecule's response is computed once."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from statistics import median_low

import numpy as np
from threadpoolctl import threadpool_limits

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.methods.excitons.congruent import arrangement_of
from xrsolve.calculation.methods.excitons.screening import single_excitations_of
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import AnyPiece, Piece, PieceResult, SystemPiece
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, in_standard_order, molecule_of
from xrsolve.calculation.steps import dressing_step_of
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.systems.saved_scf import saved_scf
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.congruence import Arrangement, RigidMotion, alignment, rigid_motions
from xrsolve.errors import XRError
from xrsolve.excitons.basis import GROUND
from xrsolve.excitons.classical import ClassicalTerms
from xrsolve.excitons.coulomb import Cloud, DistantPairs, cloud_charges, cloud_points, state_charges
from xrsolve.expansion import expansion_weights
from xrsolve.integrals.pyscf_backend import FEW_FUNCTIONS
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.mean_field import mean_field_of
from xrsolve.polarization.held import held_modes
from xrsolve.polarization.induction import DivergenceError, Induction, Polarizable
from xrsolve.polarization.response import coupled_modes, polarizability_of, turned_modes
from xrsolve.results.sections import PolarizationReport

# Molecules share a response if no atom is further than this from its place in the other, in bohr. That allows for the
# vibrations of a simulated solvent, and not for another conformer.
ALIKE_WITHIN = 0.35


@dataclass(frozen=True, eq=False)
class Modes(PieceResult):
    """A molecule's `modes` [mode, atom, moment] (see `polarization/response.py`)."""

    modes: Array


@dataclass(frozen=True)
class _HeldPiece(SystemPiece):
    dressing: DressingStep | None


RESPONSES = Stage("responses", Modes)
RELAXING_RESPONSES = Stage("responses in the deck's basis", Modes)
HELD_RESPONSES = Stage("held responses", Modes)


def polarization_of(
    task: Task, clouds: Sequence[Cloud], arrangement: Arrangement
) -> tuple[Induction, dict[str, list[list[float]]]]:
    """The polarization of molecules whose shapes have these `clouds`, and the polarizability of each kind, by name."""
    shapes, polarizabilities = polarizable_shapes(task, clouds, arrangement)
    with polarizing(task):
        weights = expansion_weights(task.plan.groups)
        return Induction(shapes, arrangement, weights, task.workspace.memory - PROGRAM_BYTES), polarizabilities


@contextmanager
def polarizing(task: Task) -> Iterator[None]:
    """Time the solution of the classical model, and name the molecules if it diverges."""
    deck = task.plan.deck
    task.workspace.report(
        f"the polarization of {'the crystal' if deck.keys.lattice else f'{len(deck.fragments)} molecules'}"
    )
    try:
        with task.workspace.stopwatch.stage("polarization"):
            yield
    except DivergenceError as error:
        names = " and ".join(f"{deck.fragments[m].name} ({m})" for m in error.molecules)
        cause = f"the response of fragments {names} to each other diverges; they overlap, so check the geometry"
        raise deck.source.error(("many_body", "polarization"), cause) from None


def polarizable_shapes(
    task: Task, clouds: Sequence[Cloud], arrangement: Arrangement
) -> tuple[list[Polarizable], dict[str, list[list[float]]]]:
    """Each shape with its response, and the polarizability of each kind of molecule, by name."""
    plan = task.plan
    assert plan.response is not None
    firsts = np.unique(arrangement.shapes, return_index=True)[1].tolist()  # one molecule of each shape
    origins = like_molecules(plan.sites, firsts)
    computed = list(dict.fromkeys(origin for origin, _ in origins.values()))

    def by_origin(
        stage: Stage[Modes], work: Callable[[Workspace, AnyPiece], Modes], pieces: Mapping[int, AnyPiece]
    ) -> dict[int, Array]:
        labelled = {plan.sites[m].shape: piece for m, piece in pieces.items()}
        solved = task.runner.run(stage, work, labelled)
        return {m: solved[plan.sites[m].shape].modes for m in pieces}

    def coupled(stage: Stage[Modes], sites: Sequence[Site]) -> dict[int, Array]:
        return by_origin(stage, _coupled_response, {m: Piece((m,), [_responding(plan, sites[m])]) for m in computed})

    with task.workspace.stopwatch.stage("polarization"):
        by_set = {"modes": coupled(RESPONSES, plan.response.sites)}
        if plan.method.model_space:
            dressing = dressing_step_of(plan)
            pieces = {m: _HeldPiece((m,), [plan.sites[m]], plan.source, dressing) for m in computed}
            by_set["held"] = by_origin(HELD_RESPONSES, _held_response, pieces)
            if plan.is_relaxed:
                by_set["relaxing"] = coupled(RELAXING_RESPONSES, plan.molecule_sites)

        shapes = []
        for m, cloud in zip(firsts, clouds):
            origin, motion = origins[m]
            sets = {name: cloud_charges(turned_modes(modes[origin], motion)) for name, modes in by_set.items()}
            shapes.append(Polarizable(cloud, ensemble=_ensemble_charges(plan.sites[m]), **sets))

    polarizabilities: dict[str, list[list[float]]] = {}
    for m in sorted(firsts):
        (origin, motion), site = origins[m], plan.sites[m]
        tensor = polarizability_of(turned_modes(by_set["modes"][origin], motion), site.positions)
        polarizabilities.setdefault(site.fragment.name, tensor.tolist())
    return shapes, polarizabilities


def ground_state_terms(task: Task) -> tuple[list[ClassicalTerms], PolarizationReport]:
    """The classical terms of the fragments' ground states alone, and the report on their polarization."""
    sites = task.plan.sites
    clouds: dict[tuple, Cloud] = {}  # by shape
    for site, alone in zip(sites, task.isolated):
        if site.shape not in clouds:
            inactive, active = np.hsplit(alone.orbitals.coefficients, [site.fragment.frozen_core])
            charges = state_charges(molecule_of([site]), inactive, active, alone.fci.density)
            clouds[site.shape] = Cloud(cloud_points(site.positions), {GROUND: charges[None, None]})
    numbers = {shape: k for k, shape in enumerate(clouds)}
    arrangement = arrangement_of(sites, np.array([numbers[site.shape] for site in sites]))
    induction, polarizabilities = polarization_of(task, list(clouds.values()), arrangement)
    terms: list[ClassicalTerms] = [induction]
    if len(task.plan.distant_pairs):
        terms.append(DistantPairs(list(clouds.values()), arrangement, task.plan.distant_pairs))
    return terms, PolarizationReport(energy=induction.binding, polarizability=polarizabilities)


def classical_energies(terms: Sequence[ClassicalTerms]) -> dict[str, float]:
    """What these terms add to the ground state, by the component of the interaction energy that it belongs to."""
    components = {DistantPairs: "electrostatics", Induction: "induction"}
    return {name: part.binding for part in terms for kind, name in components.items() if isinstance(part, kind)}


def like_molecules(sites: Sequence[Site], numbers: Sequence[int]) -> dict[int, tuple[int, RigidMotion]]:
    """For each of these molecules, the like one whose response it takes, and the turn from that one to it."""
    origins: dict[int, tuple[int, RigidMotion]] = {}
    by_species: dict[tuple, list[int]] = {}
    for m in (numbers[k] for k in in_standard_order([sites[m] for m in numbers])):
        by_species.setdefault((*sorted(sites[m].symbols), sites[m].fragment.kind), []).append(m)
    for members in by_species.values():
        # The molecule of the middle size comes first. It is the most typical, wherever it lies and however it is
        # turned.
        sizes = {m: round(sum(sites[m].radii), 4) for m in members}
        middle, known = median_low(sizes.values()), list[int]()
        for m in sorted(members, key=lambda m: abs(sizes[m] - middle)):
            fits = ((n, turn) for n in known for turn in _turns(sites[n], sites[m]))
            origins[m] = next(fits, None) or (m, RigidMotion(np.arange(len(sites[m].symbols)), np.eye(3), np.zeros(3)))
            if origins[m][0] == m:
                known.append(m)
    return origins


def _turns(source: Site, target: Site) -> Iterator[RigidMotion]:
    """The motions that lay one molecule on another: exactly, or else roughly with its atoms in the same order."""
    if source.may_be_congruent(target):
        yield from rigid_motions(molecule_of([source]), molecule_of([target]))
    if (
        source.symbols == target.symbols
        and (fit := alignment(source.positions, target.positions)).misfit < ALIKE_WITHIN
    ):
        yield RigidMotion(np.arange(len(source.symbols)), fit.rotation, np.zeros(3))


def _responding(plan: Plan, site: Site) -> Site:
    """The site as it responds. In an exciton model that is in its closed shell, wherever the deck puts a carrier."""
    fragment = replace(site.fragment, active_space=None)
    if plan.method.model_space:
        fragment = replace(fragment, charge=fragment.charge - fragment.carrier, multiplicity=1)
    return replace(site, fragment=fragment, guess=None)


def _coupled_response(workspace: Workspace, piece: Piece) -> Modes:
    (site,) = piece.sites
    molecule = molecule_of([site.at_origin])
    workspace.report(f"{site.fragment.name}: response in {molecule.functions} functions")
    keeper = partial(saved_scf, workspace, site, molecule)
    try:
        with (
            threadpool_limits(workspace.threads if site.functions > FEW_FUNCTIONS else 1, user_api="openmp"),
            mean_field_of(molecule, site.fragment, workspace.memory, True, keeper) as field,
        ):
            return Modes(coupled_modes(molecule, field))
    except XRError as error:
        raise type(error)(f"many_body.polarization, {site.fragment.name}: {error}") from None


def _held_response(workspace: Workspace, piece: _HeldPiece) -> Modes:
    (site,) = piece.sites
    (alone,) = piece.source.isolated(workspace, piece.sites)
    pairs = site.fragment.closed_pairs
    active = alone.orbitals.coefficients[:, site.fragment.frozen_core :]
    excitations = single_excitations_of(workspace, site, piece.dressing) if piece.dressing else None
    return Modes(held_modes(molecule_of([site.at_origin]), active, alone.fci.in_sector((pairs, pairs)), excitations))


def _ensemble_charges(site: Site) -> Array | None:
    """The cloud's charges for the average that a site's orbitals were made for; None if that is its ground state."""
    if not site.active or site.active.states + site.active.triplets == 1:
        return None
    inactive, active = np.hsplit(site.active.orbitals.coefficients, [site.active.cores])
    return state_charges(molecule_of([site]), inactive, active, np.diag(site.active.occupations))
