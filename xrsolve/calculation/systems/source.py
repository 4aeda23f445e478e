"""The one way in which the methods get a Hamiltonian, and the steps that refine it on the way."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Protocol

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import Workspace
from xrsolve.orbitals.spaces import OrbitalSpaces


class HamiltonianSource(Protocol):
    """A supplier of the Hamiltonian of any group of fragments. It holds no state, so it can be sent to a worker."""

    @property
    def separable(self) -> bool:
        """Whether the fragments can be taken apart. Only then are there fragment and interaction energies."""

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """Each fragment's own orbitals and states."""

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """The Hamiltonian of a group of fragments, in the order given.

        On request its orbitals are `orthonormal` across the fragments, and then also `adapted` to the point group.
        """


class Step(Protocol):
    """A refinement of a system's Hamiltonian, such as the dressing. `steps/__init__.py` lists a deck's steps.

    A step is a frozen dataclass. It gets a system that has a `basis`: a lone molecule, a group of molecules, or one
    molecule in parts. The system's `fragments` are the plain ones, from before any step. Ghosts have no active
    orbitals in it: a step meets their functions among the basis's virtual orbitals. Moving or turning the whole
    system must not change what a step adds, but for turning the moments, since copies of a molecule share their
    results.
    """

    def __call__(self, workspace: Workspace, system: System) -> System:
        """The refined system, with any new warnings."""


class OrbitalStep(Protocol):
    """A refinement of the orbitals of a group of molecules, such as their relaxation. It is a frozen dataclass."""

    def __call__(
        self, workspace: Workspace, sites: Sequence[Site], fragments: Sequence[Isolated], spaces: OrbitalSpaces
    ) -> OrbitalSpaces:
        """The refined spaces, whose valence orbitals overlap each other as before. Ghosts have no `fragments`."""


def after_steps(workspace: Workspace, system: System, steps: Sequence[Step]) -> System:
    """The system once each of the steps has refined it, in turn. It loses its `basis`, whose integrals are large."""
    for step in steps:
        system = step(workspace, system)
    return replace(system, basis=None)
