"""The dipoles that a molecule's states show in relaxed groups, from its energies in a uniform field.

In such a group the molecule's orbitals follow the neighbours' field before it is dressed. That changes the dipole of
each state, and halves the difference between those of formaldehyde's n-pi* and ground states. So the lone molecule is
relaxed and dressed in the same way, in a weak field along each axis.
"""

from dataclasses import replace

import numpy as np

from xrsolve.calculation.sites import Site
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.steps.relaxation import energy_of, own_slopes
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.isolated import isolated_system
from xrsolve.calculation.workspace import Workspace
from xrsolve.dressing.dress import dress
from xrsolve.excitons.basis import GROUND
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.molecule import Integrals
from xrsolve.integrals.pyscf_backend import PySCFBackend
from xrsolve.numerics.arrays import Array

FIELD = 2e-3  # atomic units; in a weaker one, the convergence of the orbitals would show in the differences


def relaxed_dipoles(workspace: Workspace, site: Site, step: DressingStep, states: MoleculeStates) -> dict[str, Array]:
    """By kind of state, the dipoles [bra, ket, axis] about the centre; an excitation's less the ground state's."""
    system = isolated_system(workspace, site, for_steps=True)
    assert system.basis is not None
    plain, frozen = system.basis, step.frozen(system.basis)
    ensemble, _ = step.ensemble_of(workspace, system)
    slope = own_slopes(workspace, system.sites, system.fragments, [ensemble.densities])
    backend = PySCFBackend(workspace.memory, workspace.threads)

    def in_field(field: Array) -> Integrals:
        workspace.report(f"{site.fragment.name}: its states in a field")
        molecule = replace(plain.molecule, electric_field=field)
        with energy_of(workspace, molecule, plain.spaces, ensemble.densities) as energy:
            spaces, _ = energy.relaxed(slope, lambda _: None)
        repulsion = FullBasis.of(workspace, molecule, spaces, frozen).repulsion()
        added = dress(molecule, repulsion, spaces.active, ensemble, step.keys_for_groups.flow, frozen).added
        return backend.integrals(molecule, spaces.inactive, spaces.active) + added

    changes = [in_field(-field) - in_field(field) for field in FIELD * np.eye(3)]
    dipoles = {
        kind: np.stack([states.matrix_of(change, kind) for change in changes], axis=2) / (2 * FIELD)
        for kind in states.states
    }
    ground = dipoles.pop(GROUND)
    of_nuclei = np.array(site.nuclear_charges) @ (site.positions - site.positions.mean(axis=0))
    return {kind: own - np.eye(len(own))[:, :, None] * ground for kind, own in dipoles.items()} | {
        GROUND: ground + of_nuclei
    }
