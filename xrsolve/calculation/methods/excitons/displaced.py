"""A molecule's curvature and its states' slopes along one direction, by solving it at displaced geometries."""

from dataclasses import dataclass, replace
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from xrsolve.calculation.pieces import SystemPiece
from xrsolve.calculation.preparation.active_spaces import guided_orbitals
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.workspace import Workspace
from xrsolve.excitons.basis import GROUND
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.molecule import Integrals
from xrsolve.integrals.pyscf_backend import overlap_of
from xrsolve.numerics.arrays import Array, nearest_orthogonal, transform_axes

SAME_SPACE = 0.9  # the least overlap of a displaced active orbital with the space that it had
# The largest second difference of the CASSCF's averaged density. It is about 0.1 if another state enters the average.
SMOOTH = 0.03


@dataclass(frozen=True)
class VibratingPiece(SystemPiece):
    """One molecule, with its states and active orbitals at rest."""

    states: MoleculeStates
    orbitals: Array  # [basis function, active orbital]


class Derivatives(NamedTuple):
    """The ground state's curvature along a direction, and by kind of state the slopes of the excitation energies."""

    curvature: float
    slopes: dict[str, Array]


class _Displaced(NamedTuple):
    """A molecule at a displaced geometry, over the orbitals that are most like those of the molecule at rest."""

    hamiltonian: Integrals
    ground_energy: float
    change: Array  # of the CASSCF's averaged density, from that at rest


def derivatives_along(workspace: Workspace, piece: VibratingPiece, direction: Array, step: float) -> Derivatives | None:
    """The derivatives along a Cartesian direction; or None if the active space does not follow it smoothly.

    A slope is that of the state's expectation value, so states that cross on the way keep their names.
    """
    states = piece.states
    at = cache(lambda steps: _displaced(workspace, piece, steps * step * direction))
    # Where the active space jumps on one side, all three points are taken on the other.
    for centre in (0, 1, -1):
        ahead, behind, middle = at(centre + 1), at(centre - 1), at(centre) if centre else None
        if not (ahead and behind and (middle or not centre)):
            continue
        if np.abs(ahead.change + behind.change - (2 * middle.change if middle else 0.0)).max() < SMOOTH:
            curvature = (ahead.ground_energy + behind.ground_energy - 2 * (middle or states).ground_energy) / step**2
            expected = partial(states.matrix_of, ahead.hamiltonian - behind.hamiltonian)
            slopes = {kind: np.diag(expected(kind)) / (2 * step) for kind in states.states}
            return Derivatives(float(curvature), {kind: own - slopes[GROUND][0] for kind, own in slopes.items()})
    return None


def _displaced(workspace: Workspace, piece: VibratingPiece, move: Array) -> _Displaced | None:
    """The molecule after a move of its atoms; or None if it then has another active space."""
    (site,) = piece.sites
    moved = replace(site, positions=site.positions + move.reshape(-1, 3), scf=None)
    if site.active:
        guided = guided_orbitals(workspace, moved, site.active)
        if guided.orbitals.coefficients.shape != site.active.orbitals.coefficients.shape:
            return None
        moved = replace(moved, active=guided)
    (alone,) = piece.source.isolated(workspace, [moved])
    active = alone.orbitals.coefficients[:, site.fragment.frozen_core :]
    overlap = active.T @ overlap_of(molecule_of([moved])) @ piece.orbitals
    if site.active and np.linalg.svd(overlap, compute_uv=False).min() <= SAME_SPACE:
        return None
    turn, own = nearest_orthogonal(overlap), alone.integrals
    turned = Integrals(
        own.constant, own.overlap, turn.T @ own.one_body @ turn, transform_axes(own.two_body, [turn] * 4)
    )
    no_excited_states = dict.fromkeys(piece.states.states, 0)
    energy = MoleculeStates.of(alone.fci, piece.states.pairs, no_excited_states).ground_energy
    if not (site.active and moved.active):
        return _Displaced(turned, energy, np.zeros(1))
    return _Displaced(turned, energy, turn.T * moved.active.occupations @ turn - np.diag(site.active.occupations))
