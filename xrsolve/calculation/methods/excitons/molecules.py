"""Each shape of molecule once: its model states, and the densities that distant molecules see of them."""

import json
from collections.abc import Hashable
from dataclasses import dataclass, replace
from math import comb

import numpy as np

from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import Piece
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.excitons.basis import ANION, CATION, GROUND, SINGLET, TRIPLET
from xrsolve.excitons.coulomb import Cloud
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.multipoles import circulation_integrals
from xrsolve.integrals.pyscf_backend import position_integrals
from xrsolve.numerics.arrays import Array
from xrsolve.results.types import Tree


@dataclass(frozen=True, eq=False)
class Shape:
    """What all molecules share that a translation takes into each other. Only a separate one has a `cloud`."""

    states: MoleculeStates
    orbitals: Array  # [basis function, active orbital]
    cloud: Cloud | None
    dipoles: Array  # <singlet| mu |ground> as [singlet, axis]
    magnetic: Array  # the same of -i m, about the molecule's centre


@dataclass(frozen=True)
class _MoleculePiece(Piece):
    counts: dict[str, int]
    screened: bool  # whether dressed molecules lie beyond the cutoff


def shape_key(site: Site) -> Hashable:
    return site.shape, site.fragment.listed


def solve_shapes(task: Task) -> tuple[list[Shape], Array]:
    """The shapes, and the number of each molecule's."""
    plan, wanted = task.plan, task.plan.deck.keys.many_body.states
    counts = {SINGLET: wanted.singlets, TRIPLET: wanted.triplets, CATION: wanted.ions, ANION: wanted.ions}
    if carrier := plan.deck.carrier:
        counts = dict.fromkeys(counts, 0) | {CATION if carrier > 0 else ANION: wanted.ions}
    screened = bool(plan.deck.keys.dynamic_correlation) and len(plan.neighbours) < comb(len(plan.sites), 2)
    pieces: dict[Hashable, _MoleculePiece] = {}
    for m, site in enumerate(plan.sites):
        pieces.setdefault(shape_key(site), _MoleculePiece((m,), [site], plan.source, counts, screened))
    trees, numbers = task.runner.run("molecules", _solve_molecule, pieces), {key: k for k, key in enumerate(pieces)}
    return [_restored(trees[key]) for key in pieces], np.array([numbers[shape_key(site)] for site in plan.sites])


def _solve_molecule(workspace: Workspace, piece: _MoleculePiece) -> Tree:
    (site,), (alone,) = piece.sites, piece.source.isolated(workspace, piece.sites)
    states = MoleculeStates.of(alone.fci, site.fragment.closed_pairs, piece.counts)
    inactive, active = np.hsplit(alone.orbitals.coefficients, [site.fragment.frozen_core])
    tree = {"summary": json.dumps({"converged": True, "warnings": []}), "states": vars(states), "orbitals": active}
    transitions = states.densities(SINGLET, GROUND)[:, 0]
    if not piece.source.separable:
        dipole = piece.source.system(workspace, piece.sites, mixed=True).dipole
        return tree | ({"dipoles": np.einsum("kpq,xpq->kx", transitions, dipole.one_body)} if dipole else {})
    molecule = molecule_of([site])
    cloud = Cloud.of(molecule, inactive, active, states)
    if piece.screened and len(transitions):
        offset, own = cloud.probing_offset, slice(states.orbitals)
        pair = piece.source.system(workspace, [site, replace(site, positions=site.positions + offset)], mixed=True)
        across = pair.valence.two_body[own, own, own.stop :, own.stop :]
        cloud = cloud.screened(offset, np.einsum("kpq,pqrs,ksr->k", transitions, across, transitions, optimize=True))
    return tree | {
        "cloud": vars(cloud),
        "dipoles": -np.einsum("kpq,xpq->kx", transitions, position_integrals(molecule, active)),
        "magnetic": np.einsum("kpq,xpq->kx", transitions, circulation_integrals(molecule, active)) / 2,
    }


def _restored(tree: Tree) -> Shape:
    states, cloud = MoleculeStates(**tree["states"]), Cloud(**tree["cloud"]) if "cloud" in tree else None
    unknown = np.zeros((states.counts[SINGLET], 3))
    return Shape(states, tree["orbitals"], cloud, tree.get("dipoles", unknown), tree.get("magnetic", unknown))
