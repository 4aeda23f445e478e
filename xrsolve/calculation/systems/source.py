"""The one way in which the methods get a Hamiltonian, wherever its integrals come from."""

from collections.abc import Sequence
from typing import Protocol

from xrsolve.calculation.sites import Site
from xrsolve.calculation.systems.system import Isolated, System
from xrsolve.calculation.workspace import Workspace


class HamiltonianSource(Protocol):
    """It holds no state of a process, so it can be sent to a worker."""

    @property
    def separable(self) -> bool:
        """Whether it has atoms that can be taken apart. Only then are there fragment and interaction energies."""

    def identity(self) -> dict[str, str]:
        """What decides its integrals beyond the deck's own text, for `--resume` to compare."""

    def isolated(self, workspace: Workspace, sites: Sequence[Site]) -> list[Isolated]:
        """Each fragment's own orbitals and states."""

    def system(
        self, workspace: Workspace, sites: Sequence[Site], orthonormal: bool = False, adapted: bool = False
    ) -> System:
        """The Hamiltonian of a group of fragments, in the order given.

        Its orbitals may be `orthonormal` across the fragments, and can then be `adapted` to the point group.
        """
