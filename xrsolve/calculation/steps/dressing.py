"""The step that adds dynamic correlation: what the orbitals outside the active space do to its Hamiltonian."""

from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import Key, key_of, label_of_arrays
from xrsolve.calculation.steps.ensembles import EnsembleRule
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.resolved import Deck
from xrsolve.deck.schema import DynamicCorrelationKeys
from xrsolve.deck.spins import asks_for_couplings
from xrsolve.dressing.dress import dress
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.intruders import intruder_warning
from xrsolve.errors import LimitError
from xrsolve.integrals.molecule import Integrals
from xrsolve.numerics.arrays import Array

RANGE_FLOWS = (0.5, 1.0, 2.0)  # hartree^-2; the range of J is over these and the deck's own
INTRUDED = "too strong for dynamic correlation"  # the words by which an intruder's warning is known


@dataclass(frozen=True)
class AddedIntegrals:
    """The integrals that a dressing has `added`, and how each of some `other_flows` would change them."""

    added: Integrals
    warnings: list[str]
    other_flows: dict[float, Integrals] = field(default_factory=dict)


DRESSING = Stage("dressing", AddedIntegrals)


@dataclass(frozen=True)
class DressingStep:
    """Dress a system for the ensemble that `ensemble_of` gives it. The functions of ghosts are further virtuals.

    A system of several fragments is also dressed at the `other_flows`, for the range of its spin couplings.
    """

    keys: DynamicCorrelationKeys
    ensemble_of: EnsembleRule
    other_flows: tuple[float, ...] = ()

    def __call__(self, workspace: Workspace, system: System) -> System:
        basis = system.basis
        assert basis is not None
        if not basis.spaces.spanned_by(system.orbitals):
            raise LimitError(
                "dynamic_correlation: the fragments' active orbitals are linearly dependent, so their states cannot be "
                "put side by side; use smaller active spaces"
            )
        other_flows = self.other_flows if len(system.fragments) > 1 else ()
        with workspace.stopwatch.stage("dynamic_correlation"):
            ensemble, notes = self.ensemble_of(workspace, system)
            key = self._key(basis, ensemble, other_flows)
            compute = partial(self._added_integrals, basis, ensemble, other_flows)
            dressing = workspace.checkpoints.saved_or_computed(DRESSING, key, compute)

        to_system_orbitals = basis.spaces.within_active(system.orbitals)
        dressed = replace(
            system,
            valence=system.valence + dressing.added.over(to_system_orbitals),
            other_flows={flow: change.over(to_system_orbitals) for flow, change in dressing.other_flows.items()},
            notes=(*system.notes, *notes),
        )
        if any(INTRUDED in warning for warning in system.warnings):  # a molecule's own would come again, renumbered
            return dressed
        return dressed.with_warnings(dressing.warnings)

    def _key(self, basis: FullBasis, ensemble: Ensemble, other_flows: tuple[float, ...]) -> Key:
        """The key of all that `_added_integrals` is given, with the label under which earlier releases saved it."""
        molecule = basis.molecule
        charges = np.array(molecule.nuclear_charges)
        label = label_of_arrays(molecule.coordinates, charges, basis.spaces.active, ensemble.densities.two, other_flows)
        return key_of(self.keys, basis, ensemble, other_flows).labelled(label)

    def _added_integrals(self, basis: FullBasis, ensemble: Ensemble, other_flows: tuple[float, ...]) -> AddedIntegrals:
        """Run the dressing, whose result is over `basis.spaces.active`."""
        molecule = basis.molecule
        flow, method = self.keys.flow, self.keys.method
        repulsion, active, frozen = basis.repulsion(), basis.spaces.active, self.frozen(basis)
        dressing = dress(molecule, repulsion, active, ensemble, flow, frozen, basis.report, other_flows, method)
        warnings = [intruder_warning(dressing.intruders, molecule, basis.spaces.overlap)] if dressing.intruders else []
        return AddedIntegrals(dressing.added, warnings, dressing.other_flows)

    def frozen(self, basis: FullBasis) -> Array:
        """The orbitals that are left uncorrelated, as [basis function, orbital]."""
        return basis.chemical_cores if self.keys.frozen_core else basis.chemical_cores[:, :0]


def other_flows_of(deck: Deck) -> tuple[float, ...]:
    """The flows at which a deck is dressed beside its own: none, unless it asks for spin couplings."""
    keys = deck.keys.dynamic_correlation
    if not (keys and asks_for_couplings(deck)):
        return ()
    return tuple(flow for flow in RANGE_FLOWS if flow != keys.flow)
