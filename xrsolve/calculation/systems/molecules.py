"""Separate molecules as a source of Hamiltonians: each has its own orbitals, and a group's are put together."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.isolated import about_fragment, isolated_system
from xrsolve.calculation.systems.joining import joined_system
from xrsolve.calculation.systems.source import OrbitalStep, Step, after_steps
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.fragment.fci import FragmentFCI


class _Alone(NamedTuple):
    """A molecule on its own, before and after the steps."""

    plain: Isolated
    refined: Isolated


@dataclass(frozen=True)
class SeparateMolecules:
    """A source that builds each group's Hamiltonian from its molecules' orbitals, and refines it by the `steps`.

    Ghosts come last in a group, and need orthonormal orbitals.
    """

    steps: tuple[Step, ...] = ()
    orbital_step: OrbitalStep | None = None  # for groups, and only beside `steps`
    separable = True

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """Each molecule on its own, after the steps."""
        return [self._alone(workspace, site).refined for site in sites]

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """The Hamiltonian of a group of molecules, after the steps."""
        real = [site for site in sites if not site.ghost]
        refined = self.isolated(workspace, real)
        if len(sites) == 1:
            system = joined_system(workspace, sites, refined, orthonormal, adapted)
            workspace.announce(system.warnings)
            return system

        # Steps work in the whole basis, so they reach a ghost's functions without its orbitals being active.
        plain = [self._alone(workspace, site).plain for site in (real if self.steps else sites)]
        system = joined_system(workspace, sites, plain, orthonormal, adapted, bool(self.steps), self.orbital_step)
        system = system.with_warnings(text for alone in refined for text in alone.warnings)
        workspace.announce(system.warnings)
        if self.steps:
            system = replace(after_steps(workspace, system, self.steps), fragments=refined)
            workspace.announce(system.warnings)
        return system

    def _alone(self, workspace: Workspace, site: Site) -> _Alone:
        """One molecule without its neighbours. For a ghost, that is the molecule whose orbitals it lends."""
        return workspace.remembered((site.key, self), partial(self._copied_or_solved, workspace, site))

    def _copied_or_solved(self, workspace: Workspace, site: Site) -> _Alone:
        """A molecule on its own, with the Hamiltonian of a turned copy if one was solved over the same orbitals."""
        rotations = ((known, site.rotation_from(known)) for known in workspace.solved_alone)
        original, rotation = next((pair for pair in rotations if pair[1] is not None), (None, None))
        if original is None or rotation is None:
            workspace.solved_alone.append(site)
        elif site.active and original.key != site.key:
            plain, refined = self._alone(workspace, original)
            if not refined.warnings:  # they would name the other fragment and its atoms
                return _Alone(*(alone.turned(site.active.orbitals, rotation) for alone in (plain, refined)))
        return self._solved_alone(workspace, site)

    def _solved_alone(self, workspace: Workspace, site: Site) -> _Alone:
        system = isolated_system(workspace, site, for_steps=bool(self.steps))
        (plain,) = system.fragments
        if not self.steps:
            return _Alone(plain, plain)
        system = after_steps(workspace, system, self.steps)
        fci = FragmentFCI(system.valence.constant, system.valence.one_body, system.valence.two_body, plain.fci.sector)
        warnings = plain.warnings + about_fragment(site.fragment, system.warnings)
        refined = Isolated(plain.orbitals, fci, warnings, added_moments=system.added_moments)
        return _Alone(replace(plain, own_part=system.own_part), refined)
