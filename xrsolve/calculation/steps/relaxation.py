"""The relaxation of a group's orbitals in the field of its molecules, which comes before any integral over them."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import anywhere, key_of
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.steps.ensembles import ProductOfMolecules
from xrsolve.calculation.systems.system import Isolated
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.densities import Densities
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import FEW_FUNCTIONS
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.mean_field import LARGE
from xrsolve.orbitals.relaxation import ProductEnergy, Slope, product_energy
from xrsolve.orbitals.spaces import OrbitalSpaces


@dataclass(frozen=True)
class RelaxedOrbitals:
    """A group's relaxed orbitals as [basis function, orbital], and the `change` of energy that they bring."""

    inactive: Array
    valence: Array  # fragment by fragment
    change: float


RELAXATION = Stage("relaxation", RelaxedOrbitals)
SLOPES = Stage("slopes", Slope)


@dataclass(frozen=True)
class Relaxation:
    """Relax the orbitals of a group for the product of its molecules' `ensembles`, for which it is dressed too."""

    ensembles: ProductOfMolecules

    def __call__(
        self, workspace: Workspace, sites: Sequence[Site], fragments: Sequence[Isolated], spaces: OrbitalSpaces
    ) -> OrbitalSpaces:
        densities = [
            self.ensembles.of_molecule(workspace, site, fragment.fci).densities
            for site, fragment in zip(sites, fragments)
        ]
        relaxed = relaxed_orbitals(workspace, sites, fragments, densities, spaces)
        ends = np.cumsum([block.shape[1] for block in spaces.by_fragment])[:-1]
        return OrbitalSpaces(spaces.overlap, relaxed.inactive, np.hsplit(relaxed.valence, ends))


def relaxed_orbitals(
    workspace: Workspace,
    sites: Sequence[Site],
    fragments: Sequence[Isolated],
    densities: Sequence[Densities],
    spaces: OrbitalSpaces,
) -> RelaxedOrbitals:
    """The `spaces` of a group, relaxed for these `densities` of its plain `fragments`. Any further sites are ghosts."""
    molecule = molecule_of(sites)

    def report(text: str) -> None:
        if molecule.functions > 2 * LARGE:
            workspace.report(f"relaxing the orbitals: {text}")

    def compute() -> RelaxedOrbitals:
        slope = own_slopes(workspace, sites, fragments, densities)
        with energy_of(workspace, molecule, spaces, Densities.product(densities)) as energy:
            relaxed, change = energy.relaxed(slope, report)
        return RelaxedOrbitals(relaxed.inactive, np.hstack(relaxed.by_fragment), change)

    with workspace.stopwatch.stage("relaxation"):
        return workspace.checkpoints.saved_or_computed(
            RELAXATION, key_of(anywhere(molecule), spaces, densities), compute
        )


def own_slopes(
    workspace: Workspace, sites: Sequence[Site], fragments: Sequence[Isolated], densities: Sequence[Densities]
) -> Slope:
    """The slopes that the first sites have on their own, over the basis functions of all sites."""

    def compute(site: Site, spaces: OrbitalSpaces, own_densities: Densities) -> Slope:
        with energy_of(workspace, molecule_of([site]), spaces, own_densities) as energy:
            return energy.slope()

    slopes = []
    for site, fragment, own_densities in zip(sites, fragments, densities):
        spaces = site.spaces(fragment.orbitals.coefficients)
        key = key_of(anywhere(molecule_of([site])), spaces, own_densities)
        saved_or_computed = partial(workspace.checkpoints.saved_or_computed, SLOPES, key)
        slopes.append(
            workspace.remembered(key, partial(saved_or_computed, partial(compute, site, spaces, own_densities)))
        )
    return Slope.side_by_side(slopes, sum(site.functions for site in sites))


@contextmanager
def energy_of(
    workspace: Workspace, molecule: Molecule, spaces: OrbitalSpaces, densities: Densities
) -> Iterator[ProductEnergy]:
    """The energy of these densities as a function of the orbitals, with the workspace's memory and threads."""
    threads = workspace.threads if molecule.functions > FEW_FUNCTIONS else 1
    with (
        threadpool_limits(threads, user_api="openmp"),
        product_energy(molecule, spaces, densities, workspace.memory) as energy,
    ):
        yield energy
