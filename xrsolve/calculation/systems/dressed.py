"""Molecules with dynamic correlation: each group's Hamiltonian, plus what its other orbitals add to that."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from time import monotonic

import numpy as np
import scipy.linalg

from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.systems.molecules import Molecules
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.deck.resolved import Deck
from xrsolve.deck.schema import DynamicCorrelationKeys
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.dressing.dress import dress
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import intruder_warning
from xrsolve.errors import LimitError
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.molecule import Integrals, Molecule
from xrsolve.integrals.pyscf_backend import chemical_core
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.spaces import OrbitalSpaces

LONG = 3.0  # seconds; a dressing that takes longer reports its progress this often, and gets a checkpoint
RANGE_FLOWS = (0.5, 1.0, 2.0)  # hartree^-2; the range of J is over these and the deck's own


@dataclass(frozen=True)
class Added:
    """The `integrals` that a dressing adds, how each of some `other_flows` would change them, and its warnings."""

    integrals: Integrals
    other_flows: dict[float, Integrals]
    warnings: list[str]

    def over(self, orbitals: Array) -> "Added":
        """The same additions over orbitals[old, new]."""
        changes = {flow: change.over(orbitals) for flow, change in self.other_flows.items()}
        return Added(self.integrals.over(orbitals), changes, self.warnings)


@dataclass(frozen=True)
class _Dressed:
    """A fragment on its own: its dressed states, the `ensemble` of its plain ones, and what was `added` to it."""

    isolated: Isolated
    ensemble: Ensemble
    added: Integrals
    intruded: bool  # whether its warnings name an intruder


@dataclass(frozen=True)
class DressedMolecules:
    """A source of Hamiltonians. The basis functions of ghosts are further virtual orbitals.

    A system of several real fragments is also dressed at the `other_flows`, for the range of its spin couplings.
    """

    keys: DynamicCorrelationKeys
    other_flows: tuple[float, ...] = ()
    plain: Molecules = Molecules()
    separable = True

    def identity(self) -> dict[str, str]:
        return {}

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        return [self._alone(workspace, site).isolated for site in sites]

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        sites = [replace(site, orbitals=0) if site.ghost else site for site in sites]
        alone = [self._alone(workspace, site) for site in sites if not site.ghost]
        system = self.plain.system(workspace, sites, orthonormal, adapted)
        spaces, warnings = system.spaces, [warning for part in alone for warning in part.isolated.warnings]
        assert spaces is not None
        if system.orbitals.shape[1] < sum(group.shape[1] for group in spaces.by_fragment):
            raise LimitError(
                "dynamic_correlation: the fragments' active orbitals are linearly dependent, so their states cannot be "
                "put side by side; use smaller active spaces"
            )
        added = Added(alone[0].added, {}, [])
        if len(sites) > 1:
            ensemble = Ensemble.product([part.ensemble for part in alone])
            added = self._added(workspace, sites, system.fragments, spaces, ensemble)
            warnings += [] if any(part.intruded for part in alone) else added.warnings
        added = added.over(spaces.within_active(system.orbitals))
        for warning in warnings:
            workspace.warn(warning)
        return replace(
            system,
            fragments=[part.isolated for part in alone],
            valence=system.valence + added.integrals,
            other_flows=added.other_flows,
            warnings=tuple(dict.fromkeys([*system.warnings, *warnings])),
        )

    def _alone(self, workspace: Workspace, site: Site) -> _Dressed:
        return workspace.remembered((site.key, self.keys), partial(self._dress_alone, workspace, site))

    def _dress_alone(self, workspace: Workspace, site: Site) -> _Dressed:
        (plain,), site = self.plain.isolated(workspace, [site]), site.at_origin
        with workspace.stopwatch.stage("dynamic_correlation"):
            states = site.active.states if site.active else 1
            ensemble = ensemble_of(self.keys, plain.fci, states, bool(site.fragment.active_space))
        added = self._added(workspace, [site], [plain], site.spaces(plain.orbitals.coefficients), ensemble)
        total = plain.integrals + added.integrals
        warnings = (*plain.warnings, *(f"fragment {site.fragment.name}: {doubt}" for doubt in added.warnings))
        dressed = FragmentFCI(total.constant, total.one_body, total.two_body, plain.fci.sector)
        return _Dressed(Isolated(plain.orbitals, dressed, warnings), ensemble, added.integrals, bool(added.warnings))

    def _added(
        self,
        workspace: Workspace,
        sites: Sequence[Site],
        fragments: Sequence[Isolated],
        spaces: OrbitalSpaces,
        ensemble: Ensemble,
    ) -> Added:
        """What the dressing of a group adds, over `spaces.active`. `fragments` are those of the real sites."""
        frozen, others = self._frozen(sites, fragments), self.other_flows if len(fragments) > 1 else ()
        return added_integrals(workspace, molecule_of(sites), spaces, ensemble, self.keys.flow, frozen, others)

    def _frozen(self, sites: Sequence[Site], fragments: Sequence[Isolated]) -> Array:
        """Each fragment's lowest inactive orbitals, as many as its atoms have chemical cores."""
        blocks = [np.zeros((site.functions, 0)) for site in sites]
        for m, (site, fragment) in enumerate(zip(sites, fragments) if self.keys.frozen_core else ()):
            lowest = np.argsort(fragment.orbitals.energies[: site.fragment.frozen_core], kind="stable")
            blocks[m] = fragment.orbitals.coefficients[:, lowest[: chemical_core(molecule_of([site]))]]
        return scipy.linalg.block_diag(*blocks)


def other_flows_of(deck: Deck) -> tuple[float, ...]:
    """The flows at which a deck is dressed beside its own: none, unless it asks for spin couplings."""
    dressing = deck.keys.dynamic_correlation
    return tuple(flow for flow in RANGE_FLOWS if flow != dressing.flow) if dressing and asks_for_couplings(deck) else ()


def ensemble_of(keys: DynamicCorrelationKeys, fci: FragmentFCI, states: int, has_space: bool = True) -> Ensemble:
    """A fragment's lowest `states` and, on request, the lowest one with two more unpaired electrons."""
    groups, (alpha, beta) = [fci.lowest_pure(fci.sector, states)], fci.sector
    if keys.ensemble == "with-triplet" and has_space and (alpha + 1, beta - 1) in fci.sectors(0):
        groups.append(fci.lowest_pure((alpha + 1, beta - 1), 1))
    return Ensemble.of(groups)


def added_integrals(
    workspace: Workspace,
    molecule: Molecule,
    spaces: OrbitalSpaces,
    ensemble: Ensemble,
    flow: float,
    frozen: Array,
    other_flows: Sequence[float],
) -> Added:
    """What the dressing adds over `spaces.active`. A long one reports its progress, and is saved."""
    checkpoints = workspace.checkpoints
    deciding = molecule.coordinates, np.array(molecule.nuclear_charges), spaces.active, ensemble.densities.two
    name = "dressing-" + hashlib.sha256(b"".join((a.round(8) + 0.0).tobytes() for a in deciding)).hexdigest()[:20]
    if checkpoints and (saved := checkpoints.load(name)):
        changes = {float(key): Integrals(**tree) for key, tree in saved.get("other_flows", {}).items()}
        if set(changes) == set(other_flows):  # earlier releases saved no other flows
            return Added(Integrals(**saved["added"]), changes, json.loads(saved["warnings"]))
    begun = said = monotonic()

    def report(stage: str, share: float) -> None:
        nonlocal said
        if monotonic() - said > LONG:
            workspace.report(f"dynamic correlation in {molecule.functions} functions: {stage}, {share:.0%}")
            said = monotonic()

    with workspace.stopwatch.stage("dynamic_correlation"):
        memory = workspace.memory - PROGRAM_BYTES
        dressing = dress(molecule, spaces, ensemble, flow, frozen, memory, report, other_flows)
    warnings = [intruder_warning(dressing.intruders, molecule, spaces.overlap)] if dressing.intruders else []
    if checkpoints and monotonic() - begun > LONG:
        trees = {str(other): vars(change) for other, change in dressing.other_flows.items()}
        checkpoints.save(name, {"added": vars(dressing.added), "other_flows": trees, "warnings": json.dumps(warnings)})
    return Added(dressing.added, dressing.other_flows, warnings)
