"""The active orbitals of one molecule, localized on its parts: SCF, selection, localization and, on request, CASSCF."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from pyscf import mcscf
from threadpoolctl import threadpool_limits

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.pieces import Piece, PieceResult, Runner
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.systems.saved_scf import saved_scf
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.schema import FragmentKeys
from xrsolve.errors import XRError
from xrsolve.fci_solver import FCISolver
from xrsolve.fragment.determinants import Sector
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.active import selection_warnings
from xrsolve.orbitals.localized import (
    LOCALIZED,
    Populations,
    cut_doubts,
    fragment_sectors,
    ligand_lone_pairs,
    localized,
    shared_shell_doubts,
)
from xrsolve.orbitals.mean_field import mean_field_of
from xrsolve.orbitals.outside_states import OutsideState, outside_states
from xrsolve.orbitals.selection import select_orbitals

# At this filter, XR leaves noise of about 2e-6 in the CASSCF's gradient, a tenth of its threshold. A looser filter
# loosens the thresholds of the energy (in hartree) and of the gradient with it.
TIGHT_FILTER, CASSCF_ENERGY, CASSCF_GRADIENT = 1e-10, 1e-8, 2e-5


@dataclass(frozen=True, eq=False)
class LocalizedOrbitals(PieceResult):
    """The orbitals of one molecule in parts, each as [basis function, orbital]."""

    inactive: Array
    lowest: Array  # the SCF's own inactive orbitals by ascending energy, of which the first are the chemical cores
    active: Array  # part by part
    counts: Array  # of each part's active orbitals
    sectors: Array  # [part, alpha or beta]: the electrons in them
    localization: Array  # for each part, the least weight that one of its orbitals has on its atoms
    ligand_lone_pairs: float = 0.0  # how many filled ligand orbitals the active space holds
    coupling_warnings: list[str] = field(default_factory=list)  # doubts that matter only for spin couplings
    outside_states: list[OutsideState] = field(default_factory=list)  # the low states that the active space lacks


@dataclass(frozen=True)
class _MoleculePiece(Piece):
    parts: Sequence[FragmentKeys]
    filter: float | None  # of the CASSCF's solver, if the deck gives one


LOCALIZATION = Stage("molecule", LocalizedOrbitals)


def localized_orbitals(plan: Plan, runner: Runner) -> LocalizedOrbitals:
    """The orbitals of the plan's one molecule, computed or taken from their checkpoint."""
    (site,), keys = plan.molecule_sites, plan.deck.keys
    parts = keys.fragments or ()
    piece = _MoleculePiece(
        tuple(range(len(parts))), [site], parts, None if keys.solver.adaptive else keys.solver.filter
    )
    return runner.run(LOCALIZATION, _localize, {site.shape: piece})[site.shape]


def _localize(workspace: Workspace, piece: _MoleculePiece) -> LocalizedOrbitals:
    (site,), parts = piece.sites, piece.parts
    space = site.fragment.active_space
    assert space is not None
    molecule = molecule_of([site])
    workspace.report(f"SCF in {molecule.functions} functions")
    keeper = partial(saved_scf, workspace, site, molecule)
    with (
        threadpool_limits(workspace.threads, user_api="openmp"),
        mean_field_of(molecule, site.fragment, workspace.memory, False, keeper) as scf,
    ):
        selection = select_orbitals(molecule, scf, space, site.fragment.frozen_core)
        populations = Populations.of(scf)
        by_part = localized(selection.active, populations, parts)
        counts = [block.shape[1] for block in by_part]
        sectors = fragment_sectors(by_part, scf, parts)
        active = slice(selection.cores, selection.cores + selection.count)
        orbitals = selection.orbitals.copy()
        orbitals[:, active] = np.hstack(by_part)
        if space.optimize:
            orbitals = _casscf_orbitals(workspace, piece, scf, orbitals, counts, sectors)
            by_part = np.hsplit(orbitals[:, active], np.cumsum(counts)[:-1])
        outside = outside_states(molecule, scf, site.fragment.frozen_core, orbitals[:, active])

    localization = [
        np.linalg.eigvalsh(populations.weights(block, part.atoms))[0] for block, part in zip(by_part, parts)
    ]
    warnings = cut_doubts(scf, populations, parts) + selection_warnings(molecule, scf, selection)
    warnings += [
        f"fragment {m}: an orbital is only {weight:.0%} on its atoms, so the names of states are rough; check `atoms`, "
        "and look at `xrsolve export --molden`"
        for m, weight in enumerate(localization)
        if weight < LOCALIZED
    ]
    closed_shell_atoms = [atom for part, (alpha, beta) in zip(parts, sectors) if alpha == beta for atom in part.atoms]
    norms = norms_of(scf.mol)[:, None]  # PySCF's Cartesian functions are not normalized, and ours are
    return LocalizedOrbitals(
        inactive=orbitals[:, : selection.cores] * norms,
        lowest=scf.mo_coeff[:, : selection.cores] * norms,
        active=orbitals[:, active] * norms,
        counts=np.array(counts),
        sectors=np.array(sectors),
        localization=np.array(localization),
        ligand_lone_pairs=ligand_lone_pairs(scf, orbitals[:, active], populations, closed_shell_atoms),
        coupling_warnings=shared_shell_doubts(by_part, sectors, populations, parts),
        outside_states=outside,
        warnings=warnings,
    )


def _casscf_orbitals(
    workspace: Workspace, piece: _MoleculePiece, scf: Any, orbitals: Array, counts: list[int], sectors: list[Sector]
) -> Array:
    """All orbitals of PySCF's CASSCF, with XR as its solver. It does not mix the active ones among themselves."""
    fragment = piece.sites[0].fragment
    assert fragment.active_space is not None
    ends = np.cumsum([0, *counts])
    listed = [range(first, end) for first, end in zip(ends, ends[1:])]
    electrons = [sum(sector) for sector in sectors]
    name = f"CASSCF({sum(electrons)}, {sum(counts)})"

    casscf = mcscf.CASSCF(scf, sum(counts), sum(electrons))
    casscf.fcisolver = FCISolver(listed, electrons, multiplicity=fragment.multiplicity, threads=workspace.threads)
    casscf.fcisolver.filter = piece.filter or casscf.fcisolver.filter
    noise = max(casscf.fcisolver.filter / TIGHT_FILTER, 1)
    casscf.set(conv_tol=CASSCF_ENERGY * noise, conv_tol_grad=CASSCF_GRADIENT * noise**0.5, chkfile=None)
    states = fragment.active_space.least_averaged
    if states > 1:
        casscf.state_average_([1 / states] * states)
    casscf.callback = lambda cycle: workspace.report(
        f"{name} cycle {cycle['imacro']}, gradient {cycle['norm_gorb']:.1e}"
    )
    if not (casscf.run(orbitals).converged and casscf.fcisolver.converged):
        raise XRError(f"the {name} of `whole` did not converge; choose another space, or set `optimize: false`")
    return casscf.mo_coeff
