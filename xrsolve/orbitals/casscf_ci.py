"""The fragment FCI in the form in which PySCF's CASCI and CASSCF call their solver."""

from typing import Any

import numpy as np
from pyscf import ao2mo, fci

from xrsolve.fragment.determinants import sector_shape
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.numerics.arrays import Array


class PureSpinCI(fci.direct_spin1.FCISolver):
    """A solver of the `nroots` lowest states whose total spin is their projection, to a residual norm of `tolerance`.

    PySCF's own solver needs a penalty on the higher spins, which costs more than the Hamiltonian. Its methods for the
    densities are kept.
    """

    _keys = {"tolerance"}  # noqa: RUF012 (PySCF's list of the attributes that may be set)
    tolerance = 1e-6  # hartree

    def kernel(
        self, one_body: Array, two_body: Array, count: int, electrons: Any, ci0: Any = None, **keys: Any
    ) -> tuple[Any, Any]:
        """The energy and the CI vector[alpha string, beta string], or a list of each for several roots.

        `ci0` has the vectors of nearby orbitals, if any. The other arguments are those of PySCF's method.
        """
        self.norb, self.nelec = count, tuple(electrons)
        roots = keys.get("nroots") or self.nroots
        shape = sector_shape(count, self.nelec)
        solver = FragmentFCI(0.0, one_body, ao2mo.restore(1, two_body, count), self.nelec)
        guesses = None if ci0 is None else np.reshape(ci0, (-1, shape[0] * shape[1]))
        energies, rows = solver.refined(roots, self.tolerance, guesses)
        energies, vectors = energies + keys.get("ecore", 0.0), list(rows.reshape(-1, *shape))
        self.converged = True  # or the fragment FCI would have raised an error
        solution: tuple[Any, Any] = (energies, vectors) if roots > 1 else (energies[0], vectors[0])
        self.eci, self.ci = solution
        return solution
