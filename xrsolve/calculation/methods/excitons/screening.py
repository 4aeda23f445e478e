"""The screening of a dressed molecule's transitions, as distant molecules see it."""

from dataclasses import dataclass
from functools import partial

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.sites import Site
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.isolated import isolated_system
from xrsolve.calculation.workspace import Workspace
from xrsolve.dressing.amplitudes import FirstOrderAmplitudes
from xrsolve.dressing.distant import screening_densities
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.dressing.single_excitations import SingleExcitations
from xrsolve.excitons.basis import GROUND, SINGLET
from xrsolve.excitons.coulomb import SCREENING, Cloud, point_charges
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class ScreeningCharges:
    """The charges[singlet, point] of a molecule's cloud by which the dressing screens its transitions."""

    charges: Array


SCREENING_CHARGES = Stage("screening charges", ScreeningCharges)


def screened(workspace: Workspace, site: Site, step: DressingStep, cloud: Cloud, states: MoleculeStates) -> Cloud:
    """The site's cloud, with the densities that make its transitions couple to others as they do in a dressed pair."""
    levels = [list(level) for level in states.degenerate_sets(SINGLET)]
    system = isolated_system(workspace, site, for_steps=True)
    assert system.basis is not None
    with workspace.stopwatch.stage("dynamic_correlation"):
        ensemble, _ = step.ensemble_of(workspace, system)
        transitions = states.densities(SINGLET, GROUND)[:, 0]  # [singlet, active orbital, active orbital]
        inputs = system.basis, ensemble, step.frozen(system.basis), step.keys_for_groups.flow, transitions, levels
        saved = workspace.checkpoints.saved_or_computed(SCREENING_CHARGES, key_of(*inputs), partial(_charges, *inputs))
    return Cloud(cloud.points, cloud.charges | {SCREENING: saved.charges[:, None]})


def _charges(
    basis: FullBasis, ensemble: Ensemble, frozen: Array, flow: float, transitions: Array, levels: list[list[int]]
) -> ScreeningCharges:
    """The screening densities of these `transitions`, as point charges."""
    molecule, active = basis.molecule, basis.spaces.active
    with semicanonical_reference(molecule, basis.repulsion(), active, ensemble, frozen) as reference:
        amplitudes = FirstOrderAmplitudes(reference)
        excitations = SingleExcitations(amplitudes, flow)
        amplitudes.serve([excitations], partial(basis.report, "screening"))
    holes, particles = reference.orbitals[:, : reference.active_holes.stop], reference.orbitals[:, reference.inactive :]
    densities = screening_densities(excitations, transitions, levels)
    return ScreeningCharges(point_charges(molecule, holes @ densities @ particles.T))
