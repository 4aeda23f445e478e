"""The orbitals of the fragments' active spaces: once for each shape, and saved like any other piece."""

import json
from collections import deque
from dataclasses import dataclass, replace
from math import ceil

import numpy as np
from threadpoolctl import threadpool_limits

from xrsolve.calculation.pieces import Piece, Runner, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, in_standard_order, molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.orbital_names import parse_label
from xrsolve.errors import XRError
from xrsolve.integrals.molecule import Orbitals
from xrsolve.integrals.pyscf_backend import FEW_FUNCTIONS, overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.active import ActiveOrbitals, active_orbitals
from xrsolve.orbitals.congruent import SAME_PLACE, carried, turned
from xrsolve.orbitals.ranking import ALIKE, likeness
from xrsolve.results.types import Tree

REACH = 1.0  # bohr; how far an atom may move before orbitals that move along with it are no guide
REMEMBERED_SHAPES = 32  # of each fragment
MOST_STEPS = 8  # on the way from the start of a scan to one of its points
OUTDATED = (
    "its orbitals were saved by an earlier release, and this one chooses a better active space; run again with --force"
)


@dataclass(frozen=True)
class _OneFragment(Piece):
    known: ActiveOrbitals | None  # from an earlier point; they are then only saved with this one
    guide: ActiveOrbitals | None  # in a scan that deforms it, those of a nearby shape


def with_active_spaces(workspace: Workspace, plan: Plan, runner: Runner) -> Plan:
    """The plan with the orbitals of all its active spaces. What an earlier point of a scan has found is used again."""
    if not any(fragment.active_space for fragment in plan.deck.fragments):
        return plan
    for earlier in _way_to(workspace, plan):
        _solved(workspace, earlier, runner)
    return plan.with_orbitals(_solved(workspace, plan, runner))


def _way_to(workspace: Workspace, plan: Plan) -> list[Plan]:
    """The geometries between the start of a scan and this point that lead the spaces here, unless some known ones do.

    A point that is computed on its own, by a worker or after a resume, so gets the same space as in one run.
    """
    start, end = plan.scan_start or {}, plan.deck.keys.variables
    sites = [(m, site) for m, site in enumerate(plan.sites) if site.fragment.active_space]
    if not start or all(_nearest(workspace, m, site)[0] <= REACH for m, site in sites):
        return []
    first = plan.at(start)
    steps = min(ceil(max(_alignment(first.sites[m], site)[0] for m, site in sites) / REACH - 1e-6), MOST_STEPS)
    return [plan.at({name: x + (end[name] - x) * k / steps for name, x in start.items()}) for k in range(steps)]


def _solved(workspace: Workspace, plan: Plan, runner: Runner) -> list[ActiveOrbitals | None]:
    sites, distinct, pieces = plan.sites, list[int](), {}
    of_shape = {sites[m].shape: m for m in reversed(in_standard_order(sites))}  # the first one of each
    for m in reversed(of_shape.values()):
        if sites[m].fragment.active_space and not any(_congruent(sites[n], sites[m]) for n in distinct):
            distinct.append(m)
            known = _borrowed([site for shapes in workspace.active_spaces.values() for site in shapes], sites[m])
            guide = _nearest(workspace, m, sites[m])[1] if plan.scan_start and not known else None
            pieces[sites[m].shape] = _OneFragment((m,), [sites[m]], plan.source, known, guide)
    trees = runner.run("active spaces", _solve_fragment, pieces)
    solved = [replace(sites[m], active=_restored(trees[sites[m].shape])) for m in distinct]
    # Releases whose checkpoints do not say `astray` could choose a poor space, so theirs are compared with today's.
    if unchecked := {shape: pieces[shape] for shape, tree in trees.items() if "astray" not in summary_of(tree)}:
        again = runner.run("active spaces again", _solve_fragment, unchecked)
        solved = [
            replace(site, active=_rechecked(_restored(trees[site.shape]), _restored(again[site.shape]), site))
            if site.shape in again
            else site
            for site in solved
        ]
    by_shape = {shape: _borrowed(solved, sites[m]) for shape, m in of_shape.items()}
    found = [by_shape[site.shape] for site in sites]
    for m, (site, active) in enumerate(zip(sites, found)):
        if active and _nearest(workspace, m, site)[0] > SAME_PLACE:
            workspace.active_spaces.setdefault(m, deque(maxlen=REMEMBERED_SHAPES)).append(replace(site, active=active))
    return found


def _alignment(source: Site, target: Site) -> tuple[float, Array]:
    """How far an atom still has to move after the best rotation of one shape of a fragment onto another, and that."""
    ours, theirs = (site.positions - site.positions.mean(axis=0) for site in (source, target))
    left, _, right = np.linalg.svd(
        ours.T @ theirs + 1e-9 * np.eye(3)
    )  # which settles what a line or a plane leaves open
    rotation = left * [1, 1, np.linalg.det(left @ right)] @ right
    return float(np.linalg.norm(ours @ rotation - theirs, axis=1).max()), rotation


def _nearest(workspace: Workspace, m: int, site: Site) -> tuple[float, ActiveOrbitals | None]:
    """Of the known shapes of fragment m, the distance of the nearest, and its orbitals moved along with the atoms."""
    alike = (site.symbols, site.fragment.kind)
    shapes = [other for other in workspace.active_spaces.get(m, ()) if (other.symbols, other.fragment.kind) == alike]
    if not shapes:
        return np.inf, None
    source = min(shapes, key=lambda other: _alignment(other, site)[0])
    assert source.active is not None
    (distance, rotation), orbitals = _alignment(source, site), source.active.orbitals
    moved = turned(orbitals.coefficients, molecule_of([source]), np.arange(len(site.symbols)), rotation)
    return distance, replace(source.active, orbitals=replace(orbitals, coefficients=moved))


def _carried(source: Site, coefficients: Array, target: Site) -> Array | None:
    """The source's orbitals turned into the target's place, if the two are congruent and select alike."""
    space = target.fragment.active_space
    if not space or source.fragment.kind != target.fragment.kind:
        return None
    labels = [parse_label(text) for text in space.labels]
    if any(label.atom is not None for label in labels) and source.shape != target.shape:
        return None
    return carried(
        coefficients, molecule_of([source]), molecule_of([target]), not any(label.component for label in labels)
    )


def _congruent(source: Site, target: Site) -> bool:
    return _carried(source, np.zeros((source.functions, 0)), target) is not None


def _borrowed(solved: list[Site], site: Site) -> ActiveOrbitals | None:
    """The orbitals of a congruent fragment, turned into place."""
    for source in solved:
        if source.active and (moved := _carried(source, source.active.orbitals.coefficients, site)) is not None:
            return replace(source.active, orbitals=Orbitals(moved, source.active.orbitals.energies))
    return None


def _solve_fragment(workspace: Workspace, piece: _OneFragment) -> Tree:
    (site,), found = piece.sites, piece.known
    if found is None:
        molecule, name = molecule_of([site.at_origin]), site.fragment.name
        try:
            with threadpool_limits(workspace.threads if site.functions > FEW_FUNCTIONS else 1, user_api="openmp"):
                found = active_orbitals(
                    molecule,
                    site.fragment,
                    workspace.memory,
                    lambda text: workspace.report(f"{name}: {text}"),
                    piece.guide,
                )
        except XRError as error:
            raise type(error)(f"active_space of {name}: {error}") from None
    summary = {"converged": True, "warnings": found.warnings, "states": found.states, "astray": found.astray}
    return vars(found.orbitals) | {"occupations": found.occupations, "summary": json.dumps(summary)}


def _restored(tree: Tree) -> ActiveOrbitals:
    orbitals, summary = Orbitals(tree["coefficients"], tree["energies"]), summary_of(tree)
    warnings, states = tuple(summary["warnings"]), summary.get("states", 1)
    return ActiveOrbitals(orbitals, tree["occupations"], warnings, states, summary.get("astray", False))


def _rechecked(saved: ActiveOrbitals, fresh: ActiveOrbitals, site: Site) -> ActiveOrbitals:
    """Orbitals that an earlier release saved, with a warning if they are not the `fresh` ones that this one finds.

    They are kept even then, since the file's other checkpoints were computed over them.
    """
    spaces = [active.orbitals.coefficients[:, active.cores :] for active in (saved, fresh)]
    same_size = (saved.cores, spaces[0].shape) == (fresh.cores, spaces[1].shape)
    if same_size and likeness(spaces[0], spaces[1], overlap_of(molecule_of([site]))) > ALIKE[1]:
        return replace(saved, warnings=fresh.warnings, astray=fresh.astray)
    return replace(saved, warnings=(*saved.warnings, OUTDATED), astray=True)
