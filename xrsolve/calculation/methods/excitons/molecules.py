"""Each shape of molecule once: its model states, and the densities that distant molecules see of them."""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from math import comb, isqrt

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.methods.excitons.doubts import STATE_KEYS, unmet_need_warning
from xrsolve.calculation.methods.excitons.screening import screened
from xrsolve.calculation.methods.task import Task
from xrsolve.calculation.pieces import PieceResult, SystemPiece
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.steps import dressing_step_of
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.deck.resolved import Deck
from xrsolve.errors import InputError
from xrsolve.excitons.aggregate import COUPLING_BYTES
from xrsolve.excitons.basis import ANION, CATION, GROUND, SINGLET, TRIPLET
from xrsolve.excitons.choice import MOST_CHOSEN, NEAR, WantedRoots, needs_of
from xrsolve.excitons.coulomb import Cloud
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.moments import Moments
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True, eq=False)
class Shape(PieceResult):
    """The model states of all molecules that are translations of each other, with their moments in atomic units."""

    states: MoleculeStates
    orbitals: Array  # [basis function, active orbital]
    cloud: Cloud | None  # the densities that distant molecules see; only a separate molecule has them
    dipoles: Array  # <singlet| mu |ground> as [singlet, axis]
    magnetic: Array  # the same elements of the magnetic dipole -i m, about the molecule's centre


@dataclass(frozen=True)
class _MoleculePiece(SystemPiece):
    counts: dict[str, int | None]  # the deck's, by kind of state; None leaves the choice to the molecule
    wanted: Sequence[WantedRoots]
    most_singlets: int  # that the memory allows
    screening: DressingStep | None  # the deck's dressing, if the molecules meet through their clouds
    relaxed: bool  # whether its groups are
    earlier: MoleculeStates | None = None  # those of a trajectory's last frame, whose phases are kept


MOLECULES = Stage("molecules", Shape)
# A molecule is solved again among more molecules, or for other roots. It then gets the very states that it had, however
# rounding would mix a degenerate level, so that its groups need not be solved again.
MODEL_STATES = Stage("model states", MoleculeStates)


def shape_key(site: Site) -> Hashable:
    """A key that fragments share if they have the same states. Shares of one set of orbitals never do."""
    return site.shape, site.fragment.listed


def solve_shapes(task: Task) -> tuple[list[Shape], Array, list[str]]:
    """The shapes, the number of each molecule's shape, and warnings of states that the model needs and lacks."""
    plan = task.plan
    deck = plan.deck
    counts = {kind: getattr(deck.keys.many_body.states, key) for kind, key in STATE_KEYS.items()}
    if deck.carrier:
        ion = CATION if deck.carrier > 0 else ANION
        counts = dict.fromkeys(counts, 0) | {ion: counts[ion]}
    has_classical_terms = (
        plan.response is not None or deck.keys.lattice or len(plan.neighbours) < comb(len(plan.sites), 2)
    )
    screening = dressing_step_of(plan) if plan.separable and has_classical_terms else None
    most_singlets = most_singlets_of(task.workspace.memory, len(plan.sites))
    populations = Counter(_species(site) for site in plan.sites)
    pieces: dict[Hashable, _MoleculePiece] = {}
    keys = []  # of each molecule's piece
    for m, site in enumerate(plan.sites):
        wanted = _wanted_roots(deck, populations[_species(site)])
        keys.append((shape_key(site), *counts.values(), most_singlets))
        earlier = task.workspace.last_model_states.get(m)
        piece = _MoleculePiece(
            (m,), [site], plan.source, counts, wanted, most_singlets, screening, plan.is_relaxed, earlier
        )
        pieces.setdefault(keys[-1], piece)
    shapes = list(task.runner.run(MOLECULES, _solve_molecule, pieces).values())
    numbers = {key: k for k, key in enumerate(pieces)}
    if deck.trajectory:
        task.workspace.last_model_states = {m: shapes[numbers[keys[m]]].states for m in deck.chromophores}
    warnings = dict.fromkeys(warning for shape in shapes for warning in shape.warnings)
    return shapes, np.array([numbers[key] for key in keys]), list(warnings)


def most_singlets_of(memory: float, molecules: int) -> int:
    """The most singlets of each of so many molecules for which their dense Coulomb couplings fit in `memory` bytes."""
    local_singlets = isqrt(int(max(memory - PROGRAM_BYTES, 0) / COUPLING_BYTES))
    return int(np.clip(local_singlets // molecules - 1, 1, MOST_CHOSEN))


def _species(site: Site) -> Hashable:
    """A key for molecules with about the same states: their elements and their number of active orbitals."""
    return tuple(sorted(site.symbols)), site.orbitals


def _wanted_roots(deck: Deck, molecules: int) -> list[WantedRoots]:
    """The roots that so many like `molecules` must be able to supply on their own. Ion pairs add a need for ions."""
    xr, states = deck.keys.xr, deck.keys.many_body.states
    if deck.carrier:
        return [WantedRoots(xr.roots, (CATION if deck.carrier > 0 else ANION,), molecules)]
    if xr.multiplicity:
        wanted = [
            WantedRoots(excited_roots, (kind,), molecules, int(states.has_pairs))
            for multiplicity, kind, excited_roots in ((1, SINGLET, xr.roots - 1), (3, TRIPLET, xr.roots))
            if multiplicity in xr.multiplicity
        ]
    else:
        wanted = [WantedRoots(xr.roots - 1, (SINGLET, TRIPLET), molecules, 3 * states.has_pairs)]
    if wanted and states.ions != 0:
        wanted.append(WantedRoots(0, (CATION, ANION), molecules))
    return wanted


def _solve_molecule(workspace: Workspace, piece: _MoleculePiece) -> Shape:
    (site,) = piece.sites
    (alone,) = piece.source.isolated(workspace, piece.sites)
    inactive, active = np.hsplit(alone.orbitals.coefficients, [site.fragment.frozen_core])
    if not piece.source.separable:
        embedded = piece.source.system(workspace, piece.sites, orthonormal=True).dipole
        states, warnings = _model_states(workspace, piece, alone.fci, embedded.one_body if embedded else None)
        unknown = np.zeros((states.counts[SINGLET], 3))
        dipoles = states.transition_moments(embedded.one_body) if embedded else unknown
        return Shape(states, active, None, dipoles, unknown, warnings=warnings)

    molecule = molecule_of([site])
    plain = Moments.of_electrons(molecule, active)
    states, warnings = _model_states(workspace, piece, alone.fci, plain.electric)
    cloud = Cloud.of(molecule, inactive, active, states)
    if piece.screening and active.size:
        cloud = screened(workspace, site, piece.screening, piece.relaxed, cloud, states)
    moments = plain + alone.added_moments if alone.added_moments else plain
    dipoles, magnetic = states.transition_moments(moments.electric), states.transition_moments(moments.magnetic) / 2
    return Shape(states, active, cloud, dipoles, magnetic, warnings=warnings)


def _model_states(
    workspace: Workspace, piece: _MoleculePiece, fci: FragmentFCI, dipole: Array | None
) -> tuple[MoleculeStates, list[str]]:
    """The molecule's states in the model, and a warning for each kind of which it needs more than it gets."""
    fragment = piece.sites[0].fragment
    needs = needs_of(fci, fragment.closed_pairs, piece.wanted, dipole)
    chosen = dict.fromkeys(piece.counts, 1) | {kind: need.count for kind, need in needs.items()}
    chosen[SINGLET] = min(chosen[SINGLET], piece.most_singlets)
    counts = {kind: chosen[kind] if in_deck is None else in_deck for kind, in_deck in piece.counts.items()}
    key = key_of(piece.sites[0].inputs, fci.constant, fci.one_body, fci.two_body, counts)
    solve = partial(MoleculeStates.of, fci, fragment.closed_pairs, counts)
    states = workspace.checkpoints.saved_or_computed(MODEL_STATES, key, solve)
    if piece.earlier:
        states = states.in_phase_with(piece.earlier)
    if states.counts[GROUND] > 1:
        raise InputError(
            f"excitons needs one ground state of each molecule, and the lowest singlet of {fragment.name} is "
            "degenerate; check its multiplicity, or use many_body.method direct"
        )
    warnings = [
        unmet_need_warning(fragment.name, kind, need, states, for_memory=piece.counts[kind] is None)
        for kind, need in needs.items()
        if need.count > states.counts[kind] > 0 and (need.bright or need.energy < states.energy(kind) + NEAR)
    ]
    return states, warnings
