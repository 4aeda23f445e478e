"""The screening of a dressed molecule's transitions, as distant molecules see it."""

from dataclasses import dataclass
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of
from xrsolve.calculation.sites import Site
from xrsolve.calculation.steps.dressing import DressingStep
from xrsolve.calculation.systems.full_basis import FullBasis
from xrsolve.calculation.systems.isolated import isolated_system
from xrsolve.calculation.workspace import Workspace
from xrsolve.dressing.amplitudes import FirstOrderAmplitudes
from xrsolve.dressing.distant import DistantCouplings
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.reference import semicanonical_reference
from xrsolve.excitons.basis import GROUND, SINGLET
from xrsolve.excitons.coulomb import Cloud, point_charges
from xrsolve.excitons.molecule import MoleculeStates
from xrsolve.integrals.multipoles import potential_integrals
from xrsolve.numerics.arrays import Array


@dataclass(frozen=True)
class AddedCouplings:
    """What the dressing has `added` to the couplings [singlet, singlet] of a molecule and its copy, in hartree."""

    added: Array


SCREENING = Stage("screening", AddedCouplings)


def screened(workspace: Workspace, site: Site, step: DressingStep, cloud: Cloud, states: MoleculeStates) -> Cloud:
    """The site's cloud, scaled so that its transitions couple to a distant copy as they do in a dressed pair."""
    levels = states.degenerate_sets(SINGLET)
    offset = cloud.probing_offset(levels)
    system = isolated_system(workspace, site, for_steps=True)
    assert system.basis is not None
    with workspace.stopwatch.stage("dynamic_correlation"):
        ensemble, _ = step.ensemble_of(workspace, system)
        transitions = states.densities(SINGLET, GROUND)[:, 0]  # [singlet, active orbital, active orbital]
        flow = step.keys_for_groups.flow
        inputs = system.basis, ensemble, step.frozen(system.basis), flow, transitions, cloud.points, offset
        couplings = workspace.checkpoints.saved_or_computed(SCREENING, key_of(*inputs), partial(_added, *inputs))
    return cloud.screened(offset, cloud.transfer(offset) + couplings.added, levels)


def _added(
    basis: FullBasis, ensemble: Ensemble, frozen: Array, flow: float, transitions: Array, points: Array, offset: Array
) -> AddedCouplings:
    """The dressing's share of the couplings with a copy at this `offset`.

    The copy's densities are charges on its cloud's `points`, which count from its centre.
    """
    molecule, active = basis.molecule, basis.spaces.active
    with semicanonical_reference(molecule, basis.repulsion(), active, ensemble, frozen) as reference:
        amplitudes = FirstOrderAmplitudes(reference)
        couplings = DistantCouplings(amplitudes, flow)
        amplitudes.serve([couplings], partial(basis.report, "screening"))

    holes, particles = reference.orbitals[:, : reference.active_holes.stop], reference.orbitals[:, reference.inactive :]
    # Each product of two active orbitals x and y, as point charges [x, y, point].
    charges = np.array([point_charges(molecule, orbital[:, None] * active.T[:, None]) for orbital in active.T])
    places = points + molecule.coordinates.mean(axis=0)
    # By translation, what the copy's excitations add is the transpose of what the molecule's add at -offset.
    of_molecule, of_copy = (
        couplings.coupling_change(potential_integrals(molecule, places + shift, charges, holes, particles), transitions)
        for shift in (offset, -offset)
    )
    return AddedCouplings(of_molecule + of_copy.T)
