"""Separate molecules as a source of Hamiltonians: each has its own orbitals, and a group's are put together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import scipy.linalg

from xrsolve.calculation.sites import Site, molecule_of
from xrsolve.calculation.systems.isolated import about_fragment, solve_isolated
from xrsolve.calculation.systems.joining import joined_system
from xrsolve.calculation.systems.source import Step, after_steps
from xrsolve.calculation.systems.system import FullBasis, Isolated, Start, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.integrals.pyscf_backend import chemical_core
from xrsolve.orbitals.spaces import OrbitalSpaces


@dataclass(frozen=True)
class SeparateMolecules:
    """A source that builds each group's Hamiltonian from its molecules' orbitals, and refines it by the `steps`.

    Ghosts come last in a group, and need orthonormal orbitals.
    """

    steps: tuple[Step, ...] = ()
    separable = True

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """Each molecule on its own, after the steps."""
        if not self.steps:
            return [_plain(workspace, site) for site in sites]
        return [workspace.remembered((site.key, self), partial(self._refined, workspace, site)) for site in sites]

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """The Hamiltonian of a group of molecules, after the steps."""
        real = [site for site in sites if not site.ghost]
        refined = self.isolated(workspace, real)
        if len(sites) == 1:
            system, _ = joined_system(workspace, sites, refined, orthonormal, adapted)
            workspace.announce(system.warnings)
            return system

        # Steps work in the whole basis, so they reach a ghost's functions without its orbitals being active.
        plain = [_plain(workspace, site) for site in (real if self.steps else sites)]
        system, spaces = joined_system(workspace, sites, plain, orthonormal, adapted)
        system = system.with_warnings(text for alone in refined for text in alone.warnings)
        workspace.announce(system.warnings)
        if self.steps:
            system = after_steps(workspace, replace(system, basis=_full_basis(sites, plain, spaces)), self.steps)
            system = replace(system, fragments=refined)
            workspace.announce(system.warnings)
        return system

    def _refined(self, workspace: Workspace, site: Site) -> Isolated:
        """One molecule after the steps. They see it at the origin, so that all copies of its shape come out alike."""
        plain = _plain(workspace, site)
        site = site.at_origin
        spaces = site.spaces(plain.orbitals.coefficients)
        system = System(
            sites=[site],
            fragments=[plain],
            start_orbitals=[Start(0, np.eye(plain.fci.orbitals))],
            orbitals=spaces.active,
            valence=plain.integrals,
            orthonormal=True,
            basis=_full_basis([site], [plain], spaces),
        )
        system = after_steps(workspace, system, self.steps)
        fci = FragmentFCI(system.valence.constant, system.valence.one_body, system.valence.two_body, plain.fci.sector)
        return Isolated(plain.orbitals, fci, plain.warnings + about_fragment(site.fragment, system.warnings))


def _plain(workspace: Workspace, site: Site) -> Isolated:
    """One molecule before any step. For a ghost, that is the molecule whose orbitals it lends."""
    return workspace.remembered(site.key, partial(solve_isolated, workspace, replace(site, ghost=False)))


def _full_basis(sites: Sequence[Site], fragments: Sequence[Isolated], spaces: OrbitalSpaces) -> FullBasis:
    """A group's atoms and orbitals. Each molecule's chemical cores are its inactive orbitals of lowest energy."""
    cores = [np.zeros((site.functions, 0)) for site in sites]
    for m, (site, fragment) in enumerate(zip(sites, fragments)):
        ascending = np.argsort(fragment.orbitals.energies[: site.fragment.frozen_core], kind="stable")
        cores[m] = fragment.orbitals.coefficients[:, ascending[: chemical_core(molecule_of([site]))]]
    return FullBasis(molecule_of(sites), spaces, scipy.linalg.block_diag(*cores))
