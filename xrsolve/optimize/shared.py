"""What the solves for several total spins of one system hand on to each other."""

from collections.abc import Sequence

from xrsolve.fragment.matrices import Matrices
from xrsolve.xr.terms import Hamiltonian


class SharedStates:
    """The fragments' states that the last solve ended with, and their matrices, which no total spin changes."""

    def __init__(self) -> None:
        self._hamiltonian: Hamiltonian | None = None
        self._matrices: Sequence[Matrices] = ()

    def keep(self, hamiltonian: Hamiltonian, matrices: Sequence[Matrices]) -> None:
        self._hamiltonian, self._matrices = hamiltonian, matrices

    def matching(self, hamiltonian: Hamiltonian) -> Hamiltonian:
        """The last solve's own, whose operators the matrices belong to, if that relied on the same symmetry."""
        last = self._hamiltonian
        if last and (last.irreps, last.twins) == (hamiltonian.irreps, hamiltonian.twins):
            return last
        self._matrices = ()
        return hamiltonian

    def taken(self) -> Sequence[Matrices]:
        """Only once, so that their memory is freed."""
        matrices, self._matrices = self._matrices, ()
        return matrices
