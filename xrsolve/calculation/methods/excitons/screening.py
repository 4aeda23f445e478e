"""The screening of a dressed molecule's densities, as distant molecules see it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.sites import Site
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.systems.isolated import isolated_system
from xrsolve.calculation.workspace import Workspace
from xrsolve.dressing.amplitudes import FirstOrderAmplitudes
from xrsolve.dressing.distant import screening_densities, static_screening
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


def screened(workspace: Workspace, site: Site, step: DressingStep, cloud: Cloud, states: MoleculeStates) -> Cloud:
    """The site's cloud, with the densities that make it meet distant molecules as it would in a dressed pair."""

    def compute() -> ScreeningCharges:
        excitations = single_excitations_of(workspace, site, step)
        reference = excitations.amplitudes.reference
        static = static_screening(excitations)
        changes = states.changes_of_density | {
            GROUND: states.densities(GROUND, GROUND) - reference.ensemble.densities.one
        }
        densities = {kind: np.tensordot(change, static, ((2, 3), (2, 3))) for kind, change in changes.items()}
        levels = [list(level) for level in states.degenerate_sets(SINGLET)]
        densities[SCREENING] = screening_densities(excitations, states.densities(SINGLET, GROUND)[:, 0], levels)[
            :, None
        ]
        over_basis = {kind: reference.holes @ density @ reference.particles.T for kind, density in densities.items()}
        return ScreeningCharges(
            {kind: point_charges(reference.molecule, density) for kind, density in over_basis.items()}
        )

    key = key_of(site.inputs, step.keys_for_groups, step.ensemble_of, states)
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
