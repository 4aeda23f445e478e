"""The states whose averaged densities are the reference of a system's dressing: its ensemble.

They are states of the plain Hamiltonian, that of the active space before the correlation is added. Separate molecules
have the product of their own ensembles, so that distant ones add up. One molecule has its own states, which do not
depend on how it is cut, except where `excitons` never solves it as a whole.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.keys import key_of, label_of_arrays
from xrsolve.calculation.plan import Plan
from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.system import System
from xrsolve.calculation.workspace import PROGRAM_BYTES, Workspace
from xrsolve.deck.schema import DynamicCorrelationKeys
from xrsolve.dressing.ensemble import Ensemble
from xrsolve.dressing.open_shells import independent_centres
from xrsolve.errors import XRError
from xrsolve.fragment.densities import Densities
from xrsolve.fragment.determinants import Sector, sector_size
from xrsolve.fragment.fci import DEGENERATE, FragmentFCI
from xrsolve.numerics.arrays import count_with_degenerate
from xrsolve.optimize.problem import Problem, Settings
from xrsolve.optimize.solve import solve
from xrsolve.xr.densities import ProductState

# The three-particle density has orbitals^6 elements, and each costs a sum over the determinants. These admit (10, 10).
MOST_FCI_WORK, MOST_FCI_ORBITALS = 1e11, 14
NO_CUMULANT = (
    "the active space is too large for a three-particle density, so the dressing leaves out its cumulant. That "
    "shifts all roots alike: do not compare total energies with those of a smaller space"
)
BY_FRAGMENTS = (
    "excitons does not solve the whole molecule, so it is dressed for the product of the fragments' ground states; "
    "like the sum over groups, that depends on the cut"
)

ENSEMBLE = Stage("ensemble", Densities)

EnsembleRule = Callable[[Workspace, System], tuple[Ensemble, list[str]]]  # also gives notes on what is left out


def ensemble_rule_of(plan: Plan, keys: DynamicCorrelationKeys) -> EnsembleRule:
    """The rule that gives each of the plan's systems its ensemble."""
    with_next_spin = keys.ensemble == "with-triplet"
    if plan.separable:
        return ProductOfMolecules(with_next_spin)
    (molecule,) = plan.molecules.fragments
    assert molecule.active_space is not None
    settings = plan.settings(0)
    return StatesOfOneMolecule(
        with_next_spin,
        molecule.multiplicity,
        states=molecule.active_space.least_averaged,
        by_fragments=plan.bodies < len(plan.sites),
        filter=settings.filter,
        tolerance=settings.tolerance,
    )


@dataclass(frozen=True)
class ProductOfMolecules:
    """The product of each molecule's ensemble: the states that its orbitals were averaged over."""

    with_next_spin: bool  # whether a molecule with an active space adds its lowest state of the next higher spin

    def __call__(self, workspace: Workspace, system: System) -> tuple[Ensemble, list[str]]:
        ensembles = [
            self.of_molecule(workspace, site, alone.fci) for site, alone in zip(system.sites, system.fragments)
        ]
        return ensembles[0] if len(system.sites) == 1 else Ensemble.product(ensembles), []

    def of_molecule(self, workspace: Workspace, site: Site, fci: FragmentFCI) -> Ensemble:
        """The ensemble of one molecule, whose plain Hamiltonian is that of the `fci`."""
        return workspace.remembered((site.key, self), partial(self._lowest_states, site, fci))

    def _lowest_states(self, site: Site, fci: FragmentFCI) -> Ensemble:
        if site.active is None:
            return lowest_states(fci, 1, 0)
        return lowest_states(fci, site.active.states, max(site.active.triplets, self.with_next_spin))


@dataclass(frozen=True)
class StatesOfOneMolecule:
    """The lowest `states` of a molecule in parts, in its own `multiplicity`: by FCI if that is cheap, or by XR."""

    with_next_spin: bool  # whether the lowest state of the next higher spin is added
    multiplicity: int
    states: int
    by_fragments: bool  # whether the molecule is only ever solved in groups of its parts
    filter: float  # for XR, as in the deck
    tolerance: float

    def __call__(self, workspace: Workspace, system: System) -> tuple[Ensemble, list[str]]:
        hamiltonian = system.hamiltonian
        orbitals, electrons = sum(hamiltonian.orbitals), sum(hamiltonian.total)
        unpaired = self.multiplicity - 1
        sector = (electrons + unpaired) // 2, (electrons - unpaired) // 2
        if unpaired == orbitals:
            return independent_centres(hamiltonian.two_body), []
        if orbitals <= MOST_FCI_ORBITALS and sector_size(orbitals, sector) * orbitals**6 <= MOST_FCI_WORK:
            fci = FragmentFCI(0.0, hamiltonian.one_body, hamiltonian.two_body, sector)
            return lowest_states(fci, self.states, self.with_next_spin), []
        if self.by_fragments:
            ground_states = [lowest_states(fci, 1, self.with_next_spin) for fci in system.starts]
            return Ensemble.product(ground_states), [BY_FRAGMENTS]

        wanted = [(sector, self.states)]
        higher_spin = sector[0] + 1, sector[1] - 1
        if self.with_next_spin and sector_size(orbitals, higher_spin):
            wanted.append((higher_spin, 1))
        compute = partial(self._densities_by_xr, workspace, system, wanted)
        key = key_of(self, hamiltonian).labelled(label_of_arrays(hamiltonian.one_body))
        densities = workspace.checkpoints.saved_or_computed(ENSEMBLE, key, compute)
        return Ensemble(densities, ()), [NO_CUMULANT]

    def _densities_by_xr(self, workspace: Workspace, system: System, wanted: Sequence[tuple[Sector, int]]) -> Densities:
        """The mean densities of XR's lowest roots: so many in each `wanted` sector, with S = M."""
        workspace.report("the plain states for which the molecule is dressed")
        members = []
        for (alpha, beta), count in wanted:
            settings = Settings(
                roots=count,
                multiplicity=alpha - beta + 1,
                filter=self.filter,
                tolerance=self.tolerance,
                memory=workspace.memory - PROGRAM_BYTES,
            )
            solution = solve(Problem(system.hamiltonian, system.starts, settings))
            if not solution.converged:
                raise XRError(
                    "the plain states of `whole`, which the dressing needs, did not converge; cut it elsewhere"
                )
            model = solution.model
            roots, _ = solution.spin_states
            for vector in roots.right[: count_with_degenerate(roots.energies, count, DEGENERATE)]:
                members.append(ProductState(model.spaces, (alpha, beta), vector, model.selected).densities)
        one = np.mean([member.one for member in members], axis=0)
        two = np.mean([member.two for member in members], axis=0)
        return Densities(one, two)


def lowest_states(fci: FragmentFCI, states: int, of_next_spin: int) -> Ensemble:
    """The ensemble of an FCI's lowest `states`, and of so many of its lowest with two more unpaired electrons."""
    levels = [fci.lowest_pure(fci.sector, states)]
    higher_spin = fci.sector[0] + 1, fci.sector[1] - 1
    if of_next_spin and higher_spin in fci.sectors(0):
        levels.append(fci.lowest_pure(higher_spin, int(of_next_spin)))
    return Ensemble.of(levels)
