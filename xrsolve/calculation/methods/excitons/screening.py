"""The screening of a dressed molecule's densities, as distant molecules see it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.methods.excitons.relaxed_dipoles import relaxed_dipoles
from xrsolve.calculation.sites import Site
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.systems.isolated import isolated_system
from xrsolve.calculation.workspace import Workspace
from xrsolve.dressing.amplitudes import FirstOrderAmplitudes
from xrsolve.dressing.distant import screening_densities, static_screening, uncoupled_response
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.excitons.basis import GROUND, SINGLET
from xrsolve.excitons.coulomb import SCREENING, Cloud, point_charges
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class ScreeningCharges:
    """By kind of density, the charges[bra, ket, point] that the dressing adds to a molecule's cloud."""

    charges: dict[str, Array]


SCREENING_CHARGES = Stage("screening charges", ScreeningCharges)


def screened(
    workspace: Workspace, site: Site, step: DressingStep, relaxed: bool, cloud: Cloud, states: MoleculeStates
) -> Cloud:
    """The site's cloud, changed so as to meet distant molecules as in a dressed pair, which may be `relaxed`."""

    def compute() -> ScreeningCharges:
        excitations = single_excitations_of(workspace, site, step)
        reference = excitations.amplitudes.reference

        def charges_of(densities: Array) -> Array:
            return point_charges(reference.molecule, reference.holes @ densities @ reference.particles.T)

        from_ensemble = states.densities(GROUND, GROUND) - reference.ensemble.densities.one
        static = static_screening(excitations)
        added = {
            kind: charges_of(np.tensordot(change, static, ((2, 3), (2, 3))))
            for kind, change in (states.changes_of_density | {GROUND: from_ensemble}).items()
        }
        if relaxed:  # what the relaxation adds to a dipole is spread as the molecule's response to a field is
            pattern = charges_of(uncoupled_response(excitations))
            unit_dipoles = np.linalg.pinv(pattern @ cloud.points, rcond=1e-6) @ pattern
            for kind, dipoles in relaxed_dipoles(workspace, site, step, states).items():
                added[kind] += (dipoles - (cloud.charges[kind] + added[kind]) @ cloud.points) @ unit_dipoles
        levels = [list(level) for level in states.degenerate_sets(SINGLET)]
        transitions = states.densities(SINGLET, GROUND)[:, 0]
        added[SCREENING] = charges_of(screening_densities(excitations, transitions, levels)[:, None])
        return ScreeningCharges(added)

    key = key_of(site.inputs, step.keys_for_groups, step.ensemble_of, relaxed, states)
    added = workspace.checkpoints.saved_or_computed(SCREENING_CHARGES, key, compute).charges
    return Cloud(cloud.points, cloud.charges | {kind: cloud.charges.get(kind, 0.0) + added[kind] for kind in added})


def single_excitations_of(workspace: Workspace, site: Site, step: DressingStep) -> SingleExcitations:
    """The amplitudes with which a lone molecule answers a field, at the flow of its groups."""
    system = isolated_system(workspace, site, for_steps=True)
    basis = system.basis
    assert basis is not None
    with workspace.stopwatch.stage("dynamic_correlation"):
        ensemble, _ = step.ensemble_of(workspace, system)
        orbitals = basis.molecule, basis.repulsion(), basis.spaces.active
        with semicanonical_reference(*orbitals, ensemble, step.frozen(basis)) as reference:
            excitations = SingleExcitations(FirstOrderAmplitudes(reference), step.keys_for_groups.flow)
            excitations.amplitudes.serve([excitations], partial(basis.report, "screening"))
    return excitations
