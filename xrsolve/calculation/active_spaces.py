"""The orbitals of the fragments' active spaces: once for each shape, and saved like any other piece."""

import json
from dataclasses import dataclass, replace

import numpy as np
from threadpoolctl import threadpool_limits

from xrsolve.calculation.pieces import Piece, Runner, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site, in_standard_order, molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.selection import parse_label
from xrsolve.errors import XRError
from xrsolve.integrals.molecule import Orbitals
from xrsolve.integrals.pyscf_backend import FEW_FUNCTIONS
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.casscf import ActiveOrbitals, active_orbitals
from xrsolve.orbitals.congruent import carried
from xrsolve.results.types import Tree


@dataclass(frozen=True)
class _OneFragment(Piece):
    known: ActiveOrbitals | None  # from an earlier point; they are then only saved with this one


def with_active_spaces(workspace: Workspace, plan: Plan, runner: Runner) -> Plan:
    """The plan with the orbitals of all its active spaces. What an earlier point of a scan has found is used again."""
    sites, distinct = plan.sites, list[int]()
    for m in in_standard_order(sites):
        if sites[m].fragment.active_space and not any(_congruent(sites[n], sites[m]) for n in distinct):
            distinct.append(m)
    if not distinct:
        return plan
    known = {m: _borrowed(list(workspace.active_spaces), sites[m]) for m in distinct}
    pieces = {sites[m].shape: _OneFragment((m,), [sites[m]], plan.source, known[m]) for m in distinct}
    trees = runner.run("active spaces", _solve_fragment, pieces)
    solved = {m: replace(sites[m], active=_restored(trees[sites[m].shape])) for m in distinct}
    workspace.active_spaces.extend(site for m, site in solved.items() if not known[m])
    return plan.with_orbitals([_borrowed(list(solved.values()), site) for site in sites])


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
                    molecule, site.fragment, workspace.memory, lambda text: workspace.report(f"{name}: {text}")
                )
        except XRError as error:
            raise type(error)(f"active_space of {name}: {error}") from None
    summary = json.dumps({"converged": True, "warnings": found.warnings})
    return vars(found.orbitals) | {"occupations": found.occupations, "summary": summary}


def _restored(tree: Tree) -> ActiveOrbitals:
    orbitals = Orbitals(tree["coefficients"], tree["energies"])
    return ActiveOrbitals(orbitals, tree["occupations"], tuple(summary_of(tree)["warnings"]))
