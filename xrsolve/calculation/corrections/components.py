"""The interaction energy in four parts, each group's from the ground-state densities of its isolated molecules.

    electrostatics   the Coulomb energy between those densities
    exchange         what making them one antisymmetric state adds: the product over orthogonalized orbitals, less that
    induction        what the product gains as its orbitals relax, charge transfer included
    dispersion       the rest: all that correlation changes

With counterpoise, what each molecule gains from its partners' basis functions is taken out of the induction.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.calculation.checkpoints import Stage
from xrsolve.calculation.pieces import PieceResult, Runner, SystemPiece, among_ghosts, run_distinct
from xrsolve.calculation.plan import PreparedPlan
from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.steps.ensembles import lowest_states
from xrsolve.calculation.steps.relaxation import energy_of, own_slopes, relaxed_orbitals
from xrsolve.calculation.systems.joining import joined_spaces
from xrsolve.calculation.systems.system import Isolated
from xrsolve.calculation.workspace import Workspace
from xrsolve.deck.fragment import high_spin
from xrsolve.expansion import expansion_sum
from xrsolve.fragment.densities import Densities
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.spaces import OrbitalSpaces
from xrsolve.results.types import RootResult


@dataclass(frozen=True)
class _Group(SystemPiece):
    counterpoise: bool
    damping_flow: float | None  # the dressing's flow, if the groups are not relaxed


@dataclass(frozen=True, eq=False)
class MeanFieldParts(PieceResult):
    """The first three components of one group's interaction energy, in hartree."""

    energies: dict[str, float]


COMPONENTS = Stage("components", MeanFieldParts)


def mean_field_components(plan: PreparedPlan, runner: Runner) -> dict[str, float]:
    """The electrostatics, exchange and induction of the plan's groups, summed as their energies are."""
    keys = plan.deck.keys
    assert keys.dynamic_correlation is not None
    flow = None if plan.is_relaxed else keys.dynamic_correlation.between_molecules.flow
    pieces = {
        group: _Group(group, [plan.sites[m] for m in group], plan.source, keys.counterpoise, flow)
        for group in plan.groups
    }
    solved, _ = run_distinct(runner, COMPONENTS, _solve_group, pieces)
    return {
        name: expansion_sum({group: parts.energies[name] for group, parts in solved.items()})
        for name in ("electrostatics", "exchange", "induction")
    }


def all_components(
    plan: PreparedPlan, parts: Sequence[Mapping[str, float]], roots: Sequence[RootResult], interaction: float
) -> dict[str, float]:
    """The four components, from the `parts` that the groups and the classical terms give, and the `interaction` energy.

    The densities know nothing of how open shells couple. What root 0 gains over aligned spins is counted as exchange.
    """
    components = {name: sum(part.get(name, 0.0) for part in parts) for name in parts[0]}
    aligned = next((root for root in roots if root.multiplicity == high_spin(plan.deck.fragments)), roots[0])
    components["exchange"] -= aligned.excitation_energy
    return components | {"dispersion": interaction - sum(components.values())}


def _solve_group(workspace: Workspace, piece: _Group) -> MeanFieldParts:
    sites = piece.sites
    fragments = piece.source.isolated(workspace, sites)
    densities = [lowest_states(fragment.fci, 1, 0).densities for fragment in fragments]

    def induction_of(sites: Sequence[Site], fragments: Sequence[Isolated], densities: Sequence[Densities]) -> float:
        spaces = joined_spaces(sites, fragments)
        if piece.damping_flow is None:
            return relaxed_orbitals(workspace, sites, fragments, densities, spaces).change
        slope = own_slopes(workspace, sites, fragments, densities)
        with energy_of(workspace, molecule_of(sites), spaces, Densities.product(densities)) as energy:
            return energy.damped_gain(slope, piece.damping_flow)

    induction = induction_of(sites, fragments, densities)
    members = tuple(range(len(sites)))
    for m in members if piece.counterpoise else ():
        induction -= induction_of(among_ghosts(sites, members, m), [fragments[m]], [densities[m]])

    own_orbitals = [site.spaces(fragment.orbitals.coefficients) for site, fragment in zip(sites, fragments)]
    with energy_of(
        workspace, molecule_of(sites), joined_spaces(sites, fragments), Densities.product(densities)
    ) as energy:
        repulsion, exchange = energy.coulomb_and_exchange(own_orbitals, densities)
    electrostatics = repulsion + _with_nuclei(sites, own_orbitals, densities)
    return MeanFieldParts({"electrostatics": electrostatics, "exchange": exchange, "induction": induction})


def _with_nuclei(sites: Sequence[Site], orbitals: Sequence[OrbitalSpaces], densities: Sequence[Densities]) -> float:
    """The Coulomb energy of each molecule's nuclei with the nuclei and the electrons of the others."""

    def with_own_nuclei(sites: Sequence[Site], density: Array) -> float:
        molecule = molecule_of(sites)
        return molecule.nuclear_repulsion + float(np.vdot(one_electron(molecule, np.eye(len(density)))[1], density))

    over_basis = [spaces.density_of(own.one) for spaces, own in zip(orbitals, densities)]
    apart = sum(with_own_nuclei([site], density) for site, density in zip(sites, over_basis))
    return with_own_nuclei(sites, scipy.linalg.block_diag(*over_basis)) - apart
