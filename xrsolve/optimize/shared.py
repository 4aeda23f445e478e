"""What the solves for several total spins or charges of one system hand on to each other."""

from collections.abc import Sequence

from xrsolve.fragment.matrices import Matrices
from xrsolve.xr.terms import Hamiltonian


class SharedStates:
    """The fragments' states that the last solve ended with, and their operator matrices.

    A fragment's multiplets and their matrices are the same for every total spin and charge, so the next solve can
    start from them.
    """

    def __init__(self) -> None:
        self._hamiltonian: Hamiltonian | None = None
        self._matrices: Sequence[Matrices] = ()

    def keep(self, hamiltonian: Hamiltonian, matrices: Sequence[Matrices]) -> None:
        """Remember each fragment's matrices, and the Hamiltonian whose operators they belong to."""
        self._hamiltonian = hamiltonian
        self._matrices = matrices

    def matching(self, hamiltonian: Hamiltonian) -> Hamiltonian:
        """The Hamiltonian that the next solve should use in place of `hamiltonian`.

        Matrices are looked up by operator object, so it is the last solve's if that relied on the same symmetry.
        Otherwise the matrices are of no use, and are forgotten.
        """
        last = self._hamiltonian
        if last and (last.irreps, last.twins) == (hamiltonian.irreps, hamiltonian.twins):
            return last.with_sectors(hamiltonian.sectors)
        self._matrices = ()
        return hamiltonian

    def taken(self) -> Sequence[Matrices]:
        """Hand over the matrices and forget them, so that their memory is freed once the next solve is past them."""
        matrices = self._matrices
        self._matrices = ()
        return matrices
