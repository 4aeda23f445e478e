"""One molecule cut into fragments: from its SCF to a plan that has integrals over their localized orbitals."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyscf import mcscf
from threadpoolctl import threadpool_limits

from xrsolve.calculation.pieces import Piece, Runner, summary_of
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.systems.dressed import added_integrals, other_flows_of
from xrsolve.calculation.systems.integral_file import IntegralFile
from xrsolve.calculation.systems.molecules import Molecules, dipole_of
from xrsolve.calculation.whole_ensemble import molecule_ensemble
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.combinations import check_combinations
from xrsolve.deck.resolved import Deck, high_spin
from xrsolve.deck.schema import FragmentKeys
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.errors import XRError
from xrsolve.fci_solver import FCISolver
from xrsolve.fragment.determinants import Sector
from xrsolve.integrals.fcidump import Fcidump
from xrsolve.integrals.pyscf_backend import chemical_core, norms_of, overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.optimize.partition import Partition
from xrsolve.orbitals.active import mean_field_of, selection_warnings
from xrsolve.orbitals.localized import (
    LOCALIZED,
    Populations,
    cut_doubts,
    dealt_electrons,
    ligand_lone_pairs,
    localized,
    shared_shell_doubts,
)
from xrsolve.orbitals.selection import select_orbitals
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.results.types import Tree

CASSCF_GRADIENT = 2e-5  # the solver's filter leaves noise of a tenth of this
ACTIVE_LIGANDS = (
    "the active space has filled orbitals of the ligands, with which a dressed J can be off by more than its range, "
    "even in sign; compare it with that of `select: open`"
)


@dataclass(frozen=True)
class _Molecule(Piece):
    given: Sequence[FragmentKeys]
    filter: float | None  # of the CASSCF's solver, if the deck gives one


def with_shared_orbitals(workspace: Workspace, plan: Plan, runner: Runner) -> Plan:
    """The plan with the molecule's integrals over its fragments' localized orbitals, dressed if the deck says so."""
    assert plan.whole is not None
    keys, (site,) = plan.deck.keys, plan.whole.sites
    given, molecule = keys.fragments or (), molecule_of([site])
    piece = _Molecule(
        tuple(range(len(given))), [site], Molecules(), given, None if keys.solver.adaptive else keys.solver.filter
    )
    found = runner.run("molecule", _solve_molecule, {site.shape: piece})[site.shape]
    ends, warnings = np.cumsum([0, *found["counts"]]), summary_of(found)["warnings"]
    listed, sectors = [range(a, b) for a, b in zip(ends, ends[1:])], [(int(a), int(b)) for a, b in found["sectors"]]
    workspace.report(f"integrals over {molecule.functions} functions")
    integrals = workspace.backend.integrals(molecule, found["inactive"], found["active"])
    parts = Partition.of(integrals, listed, sectors)
    active, integrals = found["active"] @ parts.orbitals, integrals.over(parts.orbitals)
    deck = _with_fragments(plan.deck, listed, sectors, site.fragment.multiplicity)
    if asks_for_couplings(deck):
        warnings += summary_of(found).get("coupling_warnings", [])
        warnings += [ACTIVE_LIGANDS] * bool(keys.dynamic_correlation and found.get("ligand_lone_pairs", 0.0) > 0.5)
    other_flows = {}
    if dressing := keys.dynamic_correlation:
        spaces = OrbitalSpaces(overlap_of(molecule), found["inactive"], np.hsplit(active, ends[1:-1]))
        with workspace.stopwatch.stage("dynamic_correlation"):
            ensemble, notes = molecule_ensemble(workspace, plan, parts)
        deck = replace(deck, notes=(*deck.notes, *notes))
        frozen = found["lowest"][:, : dressing.frozen_core * min(chemical_core(molecule), found["inactive"].shape[1])]
        added = added_integrals(workspace, molecule, spaces, ensemble, dressing.flow, frozen, other_flows_of(deck))
        added = added.over(spaces.within_active(active))
        integrals, other_flows, warnings = integrals + added.integrals, added.other_flows, warnings + added.warnings
    electrons, unpaired = sum(map(sum, sectors)), min(deck.keys.xr.multiplicity, default=high_spin(deck.fragments)) - 1
    dipole = dipole_of(molecule, found["inactive"], active, integrals.overlap)
    arrays = {
        "positions": site.positions,
        "inactive": found["inactive"],
        "active": active,
        "localization": found["localization"],
        "occupations": np.concatenate([np.diag(fci.density) for fci in parts.fragments]),
        "integrals": vars(integrals),
        "electrons": np.array([electrons + unpaired, electrons - unpaired]) // 2,
    }
    file = IntegralFile(Fcidump(integrals, electrons, unpaired), tuple(warnings), dipole, other_flows)
    return replace(plan, deck=deck, file=file, shared_orbitals=arrays)


def _with_fragments(deck: Deck, listed: Sequence[range], sectors: Sequence[Sector], multiplicity: int) -> Deck:
    """Where the fragments' aligned spins are not the molecule's, as across a broken bond, the molecule's is wanted."""
    fragments = tuple(
        replace(fragment, listed=tuple(k + 1 for k in numbers), listed_electrons=a + b, multiplicity=a - b + 1)
        for fragment, numbers, (a, b) in zip(deck.fragments, listed, sectors)
    )
    keys = deck.keys
    if not keys.xr.multiplicity and high_spin(fragments) != multiplicity:
        keys = keys.model_copy(update={"xr": keys.xr.model_copy(update={"multiplicity": (multiplicity,)})})
    check_combinations(deck := replace(deck, keys=keys, fragments=fragments))
    return deck


def _solve_molecule(workspace: Workspace, piece: _Molecule) -> Tree:
    (site,), space = piece.sites, piece.sites[0].fragment.active_space
    assert space is not None
    molecule = molecule_of([site])
    workspace.report(f"SCF in {molecule.functions} functions")
    with threadpool_limits(workspace.threads, user_api="openmp"):
        field = mean_field_of(molecule, site.fragment, workspace.memory, False, workspace.report)
        chosen, populations = select_orbitals(molecule, field, space, site.fragment.frozen_core), Populations.of(field)
        blocks = localized(chosen.active, populations, piece.given)
        sectors, orbitals = dealt_electrons(blocks, field, piece.given), chosen.orbitals.copy()
        active = slice(chosen.cores, chosen.cores + chosen.count)
        orbitals[:, active] = np.hstack(blocks)
        if space.optimize:
            orbitals = _optimized(workspace, piece, field, orbitals, blocks, sectors)
            blocks = np.hsplit(orbitals[:, active], np.cumsum([block.shape[1] for block in blocks])[:-1])
    least = [np.linalg.eigvalsh(populations.weights(block, f.atoms))[0] for block, f in zip(blocks, piece.given)]
    warnings = cut_doubts(field, populations, piece.given)
    warnings += selection_warnings(molecule, field, chosen)
    warnings += [
        f"fragment {m}: an orbital is only {weight:.0%} on its atoms, so the names of states are rough; check `atoms`, "
        "and look at `xrsolve export --molden`"
        for m, weight in enumerate(least)
        if weight < LOCALIZED
    ]
    norms, shared = norms_of(field.mol)[:, None], shared_shell_doubts(blocks, sectors, populations, piece.given)
    closed_atoms = [k for keys, (alpha, beta) in zip(piece.given, sectors) if alpha == beta for k in keys.atoms]
    return {
        "summary": json.dumps({"converged": True, "warnings": warnings, "coupling_warnings": shared}),
        "inactive": orbitals[:, : chosen.cores] * norms,
        "lowest": field.mo_coeff[:, : chosen.cores] * norms,
        "active": np.hstack(blocks) * norms,
        "counts": np.array([block.shape[1] for block in blocks]),
        "sectors": np.array(sectors),
        "localization": np.array(least),
        "ligand_lone_pairs": ligand_lone_pairs(field, np.hstack(blocks), populations, closed_atoms),
    }


def _optimized(
    workspace: Workspace, piece: _Molecule, field: Any, orbitals: Array, blocks: list[Array], sectors: list[Sector]
) -> Array:
    """All orbitals of PySCF's CASSCF, with XR as its solver. It does not mix the active ones among themselves."""
    fragment, ends = piece.sites[0].fragment, np.cumsum([0, *(block.shape[1] for block in blocks)])
    solver = mcscf.CASSCF(field, int(ends[-1]), sum(map(sum, sectors)))
    listed, name = [range(a, b) for a, b in zip(ends, ends[1:])], f"CASSCF({sum(solver.nelecas)}, {solver.ncas})"
    solver.fcisolver = FCISolver(
        listed, map(sum, sectors), multiplicity=fragment.multiplicity, threads=workspace.threads
    )
    solver.fcisolver.filter = piece.filter or solver.fcisolver.filter
    noise = solver.fcisolver.filter / 1e-10
    solver.set(conv_tol=1e-8 * max(noise, 1), conv_tol_grad=CASSCF_GRADIENT * max(noise, 1) ** 0.5, chkfile=None)
    if (states := (fragment.active_space and fragment.active_space.average) or 1) > 1:
        solver.state_average_([1 / states] * states)
    solver.callback = lambda state: workspace.report(
        f"{name} cycle {state['imacro']}, gradient {state['norm_gorb']:.1e}"
    )
    if not (solver.run(orbitals).converged and solver.fcisolver.converged):
        raise XRError(f"the {name} of `whole` did not converge; choose another space, or set `optimize: false`")
    return solver.mo_coeff
