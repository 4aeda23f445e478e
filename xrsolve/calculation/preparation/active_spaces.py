"""The orbitals of separate molecules' active spaces: found once for each shape, and saved like any other piece.

Congruent molecules share one set of orbitals, turned into place. Along a scan that deforms a molecule, the orbitals of
the nearest known shape guide the new ones, so that the space stays the same.
"""

from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from math import ceil
from typing import Any

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.pieces import Piece, PieceResult, Runner
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.sites import Site, in_standard_order, molecule_of
from xrsolve.calculation.steps import relaxation_of, steps_of
from xrsolve.calculation.systems.molecules import SeparateMolecules
from xrsolve.calculation.systems.saved_scf import saved_scf
from xrsolve.calculation.workspace import Workspace
from xrsolve.congruence import SAME_PLACE, alignment
from xrsolve.deck.fragment import default_core
from xrsolve.deck.orbital_names import parse_label
from xrsolve.errors import XRError
from xrsolve.integrals.molecule import Orbitals
from xrsolve.integrals.pyscf_backend import FEW_FUNCTIONS, overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.active import ActiveOrbitals, active_orbitals
from xrsolve.orbitals.congruent import carried, turned
from xrsolve.orbitals.outside_states import OutsideState
from xrsolve.orbitals.ranking import ALIKE, likeness
from xrsolve.results.sections import ActiveSpace

REACH = 1.0  # bohr; how far an atom may move before orbitals that move along with it are no guide
REMEMBERED_SHAPES = 32  # of each molecule; they bound the memory of a long scan
MOST_STEPS = 8  # on the way from the start of a scan to one of its points, each of which costs a CASSCF
OUTDATED = (
    "its orbitals were saved by an earlier release, and this one chooses a better active space; run again with --force"
)


@dataclass(frozen=True)
class _MoleculePiece(Piece):
    known: ActiveOrbitals | None  # from an earlier point; they are then only saved with this one
    guide: ActiveOrbitals | None  # in a scan that deforms the molecule, the orbitals of a nearby shape
    rigid: bool = False  # whether no molecule has been deformed so far, so that no `known` orbitals had a guide

    @property
    def key_parts(self) -> dict[str, Any]:
        """The parts of any piece's key. A rigid molecule's known orbitals are what its CASSCF would give again."""
        return super().key_parts | {"known": None if self.rigid else self.known, "rigid": None}


@dataclass(frozen=True, eq=False)
class StoredOrbitals(PieceResult):
    """`ActiveOrbitals` as a checkpoint holds them."""

    coefficients: Array
    energies: Array
    occupations: Array
    states: int = 1
    astray: bool | None = None  # whether the CASSCF left the selected space; None from releases that did not check
    triplets: int = 0
    outside: list[OutsideState] = field(default_factory=list)
    polar: bool = False
    held: bool = False

    def active(self) -> ActiveOrbitals:
        """The orbitals as the calculation takes them."""
        orbitals = Orbitals(self.coefficients, self.energies)
        return ActiveOrbitals(
            orbitals,
            self.occupations,
            tuple(self.warnings),
            self.states,
            bool(self.astray),
            self.triplets,
            tuple(self.outside),
            self.polar,
            self.held,
        )


ACTIVE_SPACES = Stage("active spaces", StoredOrbitals)
RECHECKED_SPACES = Stage("active spaces again", StoredOrbitals)


def find_active_orbitals(workspace: Workspace, plan: Plan, runner: Runner) -> dict[int, ActiveOrbitals]:
    """The orbitals of each molecule that has an active space, by its number."""
    if not any(fragment.active_space for fragment in plan.deck.fragments):
        return {}
    for earlier in _way_to(workspace, plan):
        _orbitals_at(workspace, earlier, runner)
    return _orbitals_at(workspace, plan, runner)


def with_active_orbitals(plan: Plan, orbitals: dict[int, ActiveOrbitals]) -> PreparedPlan:
    """The prepared plan of separate molecules that have these orbitals. The others use those of their SCF."""
    fragments = list(plan.deck.fragments)
    active_spaces = {}
    for m, active in orbitals.items():
        fragments[m] = replace(fragments[m], frozen_core=active.cores, active_orbitals=len(active.occupations))
        active_spaces[m] = ActiveSpace(
            electrons=sum(fragments[m].sector),
            orbitals=len(active.occupations),
            average=active.states,
            averaged_triplets=active.triplets or None,
            occupations=active.occupations.tolist(),
        )
    plan = replace(plan, deck=replace(plan.deck, fragments=tuple(fragments)))
    source = SeparateMolecules(steps_of(plan), relaxation_of(plan, orbitals))
    outside = {m: active.outside for m, active in orbitals.items()}
    return PreparedPlan.from_plan(
        plan, source=source, active_orbitals=orbitals, active_spaces=active_spaces, outside_states=outside
    )


def guided_orbitals(workspace: Workspace, site: Site, guide: ActiveOrbitals) -> ActiveOrbitals:
    """The orbitals of a slightly deformed molecule, in the space that the `guide` has for its former shape."""
    fragment = site.fragment
    replaced = {symbol: potential.electrons for symbol, potential in site.potentials.items()}
    unprepared = replace(
        fragment, frozen_core=default_core(fragment.atoms, *fragment.electrons, replaced), active_orbitals=None
    )
    piece = _MoleculePiece((0,), [replace(site, fragment=unprepared, active=None)], None, guide)
    return _solve_molecule(workspace, piece).active()


def _way_to(workspace: Workspace, plan: Plan) -> list[Plan]:
    """The geometries along which the active spaces are tracked from a scan's start to this point, if none is near.

    A point that is computed on its own, by a worker or after a resume, so gets the same space as in one run.
    """
    start, end = plan.scan_start, plan.deck.keys.variables
    sites = {m: site for m, site in enumerate(plan.sites) if site.fragment.active_space and not site.fragment.is_empty}
    if not start or all(_nearest_shape(workspace, m, site)[0] <= REACH for m, site in sites.items()):
        return []
    if plan.deck.trajectory:  # there is nothing between two frames
        return [plan.at(start)]
    first_sites = plan.at(start).sites
    farthest_move = max(alignment(first_sites[m].positions, site.positions).misfit for m, site in sites.items())
    steps = min(ceil(farthest_move / REACH - 1e-6), MOST_STEPS)
    return [plan.at({name: x + (end[name] - x) * k / steps for name, x in start.items()}) for k in range(steps)]


def _orbitals_at(workspace: Workspace, plan: Plan, runner: Runner) -> dict[int, ActiveOrbitals]:
    """The active orbitals at one geometry. The workspace remembers them for the next."""
    sites = plan.sites
    first_of_shape = {
        sites[m].shape: m for m in reversed(in_standard_order(sites)) if sites[m].fragment.active_space is not None
    }
    known_sites = [site for shapes in workspace.active_spaces.values() for site in shapes]
    rigid = all(len(shapes) == 1 for shapes in workspace.active_spaces.values())
    pieces: dict[tuple, _MoleculePiece] = {}
    for congruent in _congruent_sets(sites, reversed(first_of_shape.values())):
        m = congruent[0]
        known = _borrowed(known_sites, sites[m])
        guide = _nearest_shape(workspace, m, sites[m])[1] if plan.scan_start and not known else None
        if not known and not guide:
            alike = [(sites[n].shape, _MoleculePiece((n,), [sites[n]], None, None)) for n in congruent]
            m = congruent[runner.first_saved(ACTIVE_SPACES, alike) or 0]
        pieces[sites[m].shape] = _MoleculePiece((m,), [sites[m]], known, guide, rigid)

    solved_sites = _solved_sites(pieces, runner)
    by_shape = {shape: _borrowed(solved_sites, sites[m]) for shape, m in first_of_shape.items()}
    if plan.deck.trajectory:
        by_shape = {shape: _in_phase(workspace, m, sites[m], by_shape[shape]) for shape, m in first_of_shape.items()}
    orbitals = {m: active for m, site in enumerate(sites) if (active := by_shape.get(site.shape))}
    for m, active in orbitals.items():
        if _nearest_shape(workspace, m, sites[m])[0] > SAME_PLACE:
            most = 1 if sites[m].fragment.is_empty else REMEMBERED_SHAPES  # an SCF needs no guide
            shapes = workspace.active_spaces.setdefault(m, deque(maxlen=most))
            shapes.append(replace(sites[m], active=active))
    return orbitals


def _in_phase(workspace: Workspace, m: int, site: Site, active: ActiveOrbitals | None) -> ActiveOrbitals | None:
    """Molecule m's orbitals in the order and with the signs that they had in an earlier frame, if there was one.

    Its states then keep their phases as it tumbles, and so do the couplings between molecules.
    """
    guide = None if site.fragment.is_empty else _nearest_shape(workspace, m, site)[1]
    if not (active and guide) or (guide.cores, guide.occupations.shape) != (active.cores, active.occupations.shape):
        return active
    cores, orbitals = active.cores, active.orbitals
    overlaps = (
        guide.orbitals.coefficients[:, cores:].T @ overlap_of(molecule_of([site])) @ orbitals.coefficients[:, cores:]
    )
    places, order = linear_sum_assignment(overlaps**2, maximize=True)
    columns, signs = np.r_[:cores, cores + order], np.r_[np.ones(cores), np.where(overlaps[places, order] < 0, -1, 1)]
    in_phase = Orbitals(orbitals.coefficients[:, columns] * signs, orbitals.energies[columns])
    return replace(active, orbitals=in_phase, occupations=active.occupations[order])


def _congruent_sets(sites: list[Site], numbers: Iterable[int]) -> list[list[int]]:
    """These numbers of sites, sorted into sets that can share their orbitals."""
    sets: list[list[int]] = []
    for m in numbers:
        congruent = next((known for known in sets if _are_congruent(sites[known[0]], sites[m])), None)
        if congruent is None:
            sets.append([m])
        else:
            congruent.append(m)
    return sets


def _solved_sites(pieces: dict[tuple, _MoleculePiece], runner: Runner) -> list[Site]:
    """The pieces' sites with their orbitals. Those that an earlier release saved are compared with today's choice."""
    stored = runner.run(ACTIVE_SPACES, _solve_molecule, pieces)
    orbitals = {shape: result.active() for shape, result in stored.items()}
    unchecked = {shape: pieces[shape] for shape, result in stored.items() if result.astray is None}
    if unchecked:
        for shape, fresh in runner.run(RECHECKED_SPACES, _solve_molecule, unchecked).items():
            orbitals[shape] = _rechecked(orbitals[shape], fresh.active(), pieces[shape].sites[0])
    return [replace(piece.sites[0], active=orbitals[shape]) for shape, piece in pieces.items()]


def _solve_molecule(workspace: Workspace, piece: _MoleculePiece) -> StoredOrbitals:
    (site,) = piece.sites
    name, molecule = site.fragment.name, molecule_of([site.at_origin])
    threads = workspace.threads if site.functions > FEW_FUNCTIONS else 1
    try:
        with threadpool_limits(threads, user_api="openmp"):
            active = piece.known or active_orbitals(
                molecule,
                site.fragment,
                workspace.memory,
                lambda text: workspace.report(f"{name}: {text}"),
                piece.guide,
                partial(saved_scf, workspace, site, molecule),
            )
    except XRError as error:
        raise type(error)(f"active_space of {name}: {error}") from None
    return StoredOrbitals(
        active.orbitals.coefficients,
        active.orbitals.energies,
        active.occupations,
        active.states,
        active.astray,
        active.triplets,
        list(active.outside),
        active.polar,
        active.held,
        warnings=list(active.warnings),
    )


def _rechecked(saved: ActiveOrbitals, fresh: ActiveOrbitals, site: Site) -> ActiveOrbitals:
    """Orbitals that an earlier release saved, with a warning if they are not the `fresh` ones that this one finds.

    They are kept even then, since the file's other checkpoints were computed over them.
    """
    saved_space, fresh_space = (active.orbitals.coefficients[:, active.cores :] for active in (saved, fresh))
    same_size = (saved.cores, saved_space.shape) == (fresh.cores, fresh_space.shape)
    if same_size and likeness(saved_space, fresh_space, overlap_of(molecule_of([site]))) > ALIKE[1]:
        return replace(saved, warnings=fresh.warnings, astray=fresh.astray, outside=fresh.outside)
    return replace(saved, warnings=(*saved.warnings, OUTDATED), astray=True)


def _nearest_shape(workspace: Workspace, m: int, site: Site) -> tuple[float, ActiveOrbitals | None]:
    """The distance to the nearest known shape of molecule m, and that shape's orbitals moved along with the atoms."""
    shapes = [
        known
        for known in workspace.active_spaces.get(m, ())
        if known.symbols == site.symbols and known.fragment.kind == site.fragment.kind
    ]
    if not shapes:
        return np.inf, None
    nearest = min(shapes, key=lambda known: alignment(known.positions, site.positions).misfit)
    assert nearest.active is not None
    distance, rotation = alignment(nearest.positions, site.positions)
    orbitals = nearest.active.orbitals
    moved = turned(orbitals.coefficients, molecule_of([nearest]), np.arange(len(site.symbols)), rotation)
    return distance, replace(nearest.active, orbitals=replace(orbitals, coefficients=moved))


def _carried(source: Site, coefficients: Array, target: Site) -> Array | None:
    """The source's orbitals turned into the target's place, or None unless the two are congruent and select alike.

    A label that names an atom or a Cartesian component selects other orbitals on a renumbered or a turned molecule.
    """
    space = target.fragment.active_space
    if not space or not source.may_be_congruent(target) or source.fragment.kind != target.fragment.kind:
        return None
    labels = [parse_label(text) for text in space.labels]
    if any(label.atom is not None for label in labels) and source.shape != target.shape:
        return None
    may_turn = not any(label.component for label in labels)
    return carried(coefficients, molecule_of([source]), molecule_of([target]), may_turn)


def _are_congruent(source: Site, target: Site) -> bool:
    """Whether the source's orbitals will serve the target too."""
    return source.may_be_congruent(target) and _carried(source, np.zeros((source.functions, 0)), target) is not None


def _borrowed(solved: Iterable[Site], site: Site) -> ActiveOrbitals | None:
    """The orbitals of the first of the `solved` sites that is congruent to this one, turned into place."""
    for source in solved:
        assert source.active is not None
        moved = _carried(source, source.active.orbitals.coefficients, site)
        if moved is not None:
            return replace(source.active, orbitals=Orbitals(moved, source.active.orbitals.energies))
    return None
