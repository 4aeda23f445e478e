"""One molecule in parts as a source of Hamiltonians: its integrals over the parts' localized orbitals."""

from dataclasses import dataclass, replace

import numpy as np

from xrsolve.calculation.pieces import Runner
from xrsolve.calculation.plan import Plan, PreparedPlan
from xrsolve.calculation.preparation.localization import LocalizedOrbitals, localized_orbitals
from xrsolve.calculation.sites import molecule_of
from xrsolve.calculation.steps import steps_of
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.joining import dipole_of
from xrsolve.calculation.systems.plain_integrals import plain_integrals
from xrsolve.calculation.systems.shared_orbitals import SharedOrbitals
from xrsolve.calculation.systems.source import after_steps
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.combinations import check_combinations
from xrsolve.deck.fragment import high_spin
from xrsolve.deck.resolved import Deck
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.integrals.molecule import Integrals
from xrsolve.integrals.pyscf_backend import chemical_core, overlap_of
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.results.codec import as_tree
from xrsolve.results.sections import ActiveSpace

ACTIVE_LIGANDS = (
    "the active space has filled orbitals of the ligands, with which a dressed J can be off by more than its range, "
    "even in sign; compare it with that of `select: open`"
)


@dataclass(frozen=True)
class StoredMolecule:
    """What a result file keeps of one molecule in parts, under `whole`."""

    positions: Array  # [atom, axis], in bohr
    inactive: Array  # [basis function, orbital]
    active: Array  # the same, part by part
    localization: Array  # for each part, the least weight that one of its orbitals has on its atoms
    occupations: Array  # of the active orbitals, in the parts' plain ground states
    integrals: Integrals  # over the active orbitals, after all steps
    electrons: Array  # the numbers of alpha and beta electrons in the deck's lowest multiplicity


def prepare_one_molecule(workspace: Workspace, plan: Plan, runner: Runner) -> PreparedPlan:
    """The plan whose source has the molecule's integrals over its parts' orbitals, after the deck's steps."""
    localized = localized_orbitals(plan, runner)
    plan = replace(plan, deck=_with_assigned_orbitals(plan.deck, localized))
    steps = steps_of(plan)
    system = after_steps(workspace, _plain_system(workspace, plan, localized, for_steps=bool(steps)), steps)
    deck = replace(plan.deck, notes=(*plan.deck.notes, *system.notes))

    occupations = [np.diag(part.fci.density) for part in system.fragments]
    active_spaces = {
        m: ActiveSpace(
            electrons=sum(part.sector),
            orbitals=len(part.listed),
            multiplicity=part.multiplicity,
            occupations=occupations[m].tolist(),
            localization=float(localized.localization[m]),
        )
        for m, part in enumerate(deck.fragments)
    }
    electrons = int(localized.sectors.sum())
    unpaired = min(deck.keys.xr.multiplicity, default=high_spin(deck.fragments)) - 1
    stored = StoredMolecule(
        positions=plan.molecule_sites[0].positions,
        inactive=localized.inactive,
        active=system.orbitals,
        localization=localized.localization,
        occupations=np.concatenate(occupations),
        integrals=system.valence,
        electrons=np.array([electrons + unpaired, electrons - unpaired]) // 2,
    )
    warnings = (*localized.warnings, *_coupling_warnings(deck, localized), *system.warnings)
    return PreparedPlan.from_plan(
        replace(plan, deck=deck),
        source=SharedOrbitals(system.valence, warnings, system.dipole, system.other_flows),
        active_spaces=active_spaces,
        outside_states={0: localized.outside_states},
        arrays={"whole": as_tree(stored)},
    )


def _with_assigned_orbitals(deck: Deck, localized: LocalizedOrbitals) -> Deck:
    """The deck whose parts list the orbitals and electrons that the localization has assigned to them.

    Where their aligned spins are not the molecule's, as across a broken bond, it asks for the molecule's multiplicity.
    """
    assert deck.molecule is not None
    ends = np.cumsum([0, *localized.counts]).tolist()
    parts = tuple(
        replace(
            part, listed=tuple(range(first + 1, last + 1)), listed_electrons=alpha + beta, multiplicity=alpha - beta + 1
        )
        for part, first, last, (alpha, beta) in zip(deck.fragments, ends, ends[1:], localized.sectors.tolist())
    )
    keys, multiplicity = deck.keys, deck.molecule.fragments[0].multiplicity
    if not keys.xr.multiplicity and high_spin(parts) != multiplicity:
        keys = keys.model_copy(update={"xr": keys.xr.model_copy(update={"multiplicity": (multiplicity,)})})
    deck = replace(deck, keys=keys, fragments=parts)
    check_combinations(deck)
    return deck


def _plain_system(workspace: Workspace, plan: Plan, localized: LocalizedOrbitals, for_steps: bool) -> System:
    """The molecule before any step, over its parts' mean-field orbitals, which it has in terms of basis functions."""
    molecule = molecule_of(plan.molecule_sites)
    part_ends = np.cumsum(localized.counts)[:-1]
    spaces = OrbitalSpaces(overlap_of(molecule), localized.inactive, np.hsplit(localized.active, part_ends))
    basis = FullBasis.of(workspace, molecule, spaces, localized.lowest[:, : chemical_core(molecule)])
    integrals = plain_integrals(workspace, molecule, localized.inactive, localized.active, basis if for_steps else None)
    system = SharedOrbitals(integrals).system(workspace, plan.sites, orthonormal=True)
    active = localized.active @ system.orbitals
    return replace(
        system,
        orbitals=active,
        dipole=dipole_of(molecule, localized.inactive, active, integrals.overlap),
        basis=replace(basis, spaces=replace(spaces, by_fragment=np.hsplit(active, part_ends))),
    )


def _coupling_warnings(deck: Deck, localized: LocalizedOrbitals) -> list[str]:
    """The doubts about the active space that matter only if the deck asks for spin couplings."""
    if not asks_for_couplings(deck):
        return []
    if deck.keys.dynamic_correlation and localized.ligand_lone_pairs > 0.5:
        return [*localized.coupling_warnings, ACTIVE_LIGANDS]
    return localized.coupling_warnings
