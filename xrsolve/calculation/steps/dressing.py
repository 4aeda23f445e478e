"""The step that adds dynamic correlation: what the orbitals outside the active space do to its Hamiltonian."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of, label_of_arrays
from xrsolve.calculation.steps.ensembles import EnsembleRule
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.system import Additions, System
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.deck.resolved import Deck
from xrsolve.deck.schema import DynamicCorrelationKeys
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.dressing.dress import dress
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import intruder_warning
from xrsolve.errors import LimitError
from xrsolve.integrals.molecule import Integrals
from xrsolve.integrals.moments import Moments
from xrsolve.numerics.arrays import Array

RANGE_FLOWS = (0.5, 1.0, 2.0)  # hartree^-2; the range of J is over these and the one in use
INTRUDED = "too strong for dynamic correlation"  # the words by which an intruder's warning is known


@dataclass(frozen=True)
class AddedIntegrals:
    """The integrals that a dressing has `added`, how `other_flows` would change them, and what it adds to moments."""

    added: Integrals
    warnings: list[str]
    other_flows: dict[float, Integrals] = field(default_factory=dict)
    moments: Moments | None = None  # files of format 3 lack them

    @property
    def additions(self) -> Additions:
        """The integrals and the moments together, the latter as zeros if they are lacking."""
        zeros = np.zeros((3, *self.added.one_body.shape))
        return Additions(self.added, self.moments or Moments(np.zeros(3), zeros, zeros))


DRESSING = Stage("dressing", AddedIntegrals)


@dataclass(frozen=True)
class DressingStep:
    """Dress a system for the ensemble that `ensemble_of` gives it. The functions of ghosts are further virtuals.

    A system of several fragments is also dressed at the `other_flows`, for the range of its spin couplings.

    If there are `group_keys`, a group of separate molecules is dressed with those. Each of its molecules then adds its
    own part: the difference that the `keys` make to it when it is alone.
    """

    keys: DynamicCorrelationKeys
    ensemble_of: EnsembleRule
    other_flows: tuple[float, ...] = ()
    group_keys: DynamicCorrelationKeys | None = None

    def __call__(self, workspace: Workspace, system: System) -> System:
        basis = system.basis
        assert basis is not None
        if not basis.spaces.spanned_by(system.orbitals):
            raise LimitError(
                "dynamic_correlation: the fragments' active orbitals are linearly dependent, so their states cannot be "
                "put side by side; use smaller active spaces"
            )
        other_flows = self.other_flows if len(system.fragments) > 1 else ()
        to_system_orbitals = basis.spaces.within_active(system.orbitals)
        is_group = len(system.sites) > 1
        with workspace.stopwatch.stage("dynamic_correlation"):
            ensemble, notes = self.ensemble_of(workspace, system)
            dressed_with = partial(self._saved_or_computed, workspace, basis, ensemble, other_flows)
            dressing = dressed_with(self.keys_for_groups if is_group else self.keys)
            added, own_part = dressing.additions, None
            if self.group_keys and is_group:
                own_parts = [fragment.own_part for fragment in system.fragments if fragment.own_part]
                assert len(own_parts) == len(system.fragments)
                added += Additions.side_by_side(own_parts)  # each active orbital of the group stands for one of theirs
            elif self.group_keys:
                own_part = (added - dressed_with(self.group_keys).additions).over(to_system_orbitals)

        added = added.over(to_system_orbitals)
        dressed = replace(
            system.with_moments(added.moments) if self.keys.dipoles else system,
            valence=system.valence + added.integrals,
            own_part=own_part,
            other_flows={flow: change.over(to_system_orbitals) for flow, change in dressing.other_flows.items()},
            notes=(*system.notes, *notes),
        )
        if any(INTRUDED in warning for warning in system.warnings):  # a molecule's own would come again, renumbered
            return dressed
        return dressed.with_warnings(dressing.warnings)

    @property
    def keys_for_groups(self) -> DynamicCorrelationKeys:
        """The keys with which a system of several fragments is dressed."""
        return self.group_keys or self.keys

    def _saved_or_computed(
        self,
        workspace: Workspace,
        basis: FullBasis,
        ensemble: Ensemble,
        other_flows: tuple[float, ...],
        keys: DynamicCorrelationKeys,
    ) -> AddedIntegrals:
        """A dressing with these `keys`, over `basis.spaces.active`. Its label finds it in files of earlier releases."""
        molecule = basis.molecule
        charges = np.array(molecule.nuclear_charges)
        label = label_of_arrays(molecule.coordinates, charges, basis.spaces.active, ensemble.densities.two, other_flows)
        if keys.is_third_order:  # a molecule then has two dressings, which their labels must tell apart
            label += keys.method.encode()
        if keys.dipoles:  # which the dressings of earlier releases lack
            label += b"dipoles"

        def compute() -> AddedIntegrals:
            system = molecule, basis.repulsion(), basis.spaces.active, ensemble
            memory = workspace.memory - PROGRAM_BYTES
            dressing = dress(*system, keys.flow, self.frozen(basis), basis.report, other_flows, keys.method, memory)
            intruders = dressing.intruders
            warnings = [intruder_warning(intruders, molecule, basis.spaces.overlap)] if intruders else []
            return AddedIntegrals(dressing.added, warnings, dressing.other_flows, dressing.moments)

        key = key_of(keys.model_dump(exclude={"dipoles", "relax"}), basis, ensemble, other_flows).labelled(label)
        return workspace.checkpoints.saved_or_computed(DRESSING, key, compute)

    def frozen(self, basis: FullBasis) -> Array:
        """The orbitals that are left uncorrelated, as [basis function, orbital]."""
        return basis.chemical_cores if self.keys.frozen_core else basis.chemical_cores[:, :0]


def other_flows_of(deck: Deck) -> tuple[float, ...]:
    """The flows at which a deck is dressed beside the one in use: none, unless it asks for spin couplings."""
    keys = deck.keys.dynamic_correlation
    if not (keys and asks_for_couplings(deck)):
        return ()
    own_flow = keys.between_molecules.flow if deck.keys.separable else keys.flow
    return tuple(flow for flow in RANGE_FLOWS if flow != own_flow)
