"""What perturbation theory needs of the electron repulsion: a mean field, and the integrals (ia|jb).

Those integrals excite two electrons, from the holes i and j to the particles a and b. Holes lie among the inactive and
active orbitals, and particles among the active and virtual ones. `exact_repulsion.py` and `fitted_repulsion.py` supply
them.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from xrsolve.numerics.arrays import Array

Report = Callable[[str, float], None]  # hears the name of a stage, and the share of it that is done

HELD_SHARE = 0.6  # of the memory, for the integrals; the rest is for the blocks that are worked on


@dataclass(frozen=True)
class OrbitalsByRole:
    """A molecule's orthonormal orbitals, each set as [basis function, orbital] over functions of unit norm."""

    inactive: Array
    active: Array
    virtual: Array

    @property
    def occupied(self) -> Array:
        """The inactive and then the active orbitals, among which the holes lie."""
        return np.hstack([self.inactive, self.active])

    @property
    def unfilled(self) -> Array:
        """The active and then the virtual orbitals, among which the particles lie."""
        return np.hstack([self.active, self.virtual])

    @property
    def every(self) -> Array:
        """The inactive, the active and then the virtual orbitals."""
        return np.hstack([self.inactive, self.active, self.virtual])


class ExcitationIntegrals(Protocol):
    """The integrals (ia|jb) in hartree. Any thread may ask for any block."""

    def block(self, first: slice, second: slice, particles: slice = slice(None)) -> Array:
        """The integrals as [i, a, j, b], for holes i of `first` and j of `second`, these `particles` a, and all b.

        Fitted ones may be in single precision, and lack what `natural_auxiliary.py` leaves out.
        """


class Repulsion(Protocol):
    """The electron repulsion over a molecule's `orbitals`. No integral is computed before it is needed."""

    orbitals: OrbitalsByRole

    def field(self, active_density: Array) -> Array:
        """The matrix J - K / 2 over `orbitals.every`, of the inactive electrons and of the active_density[u, x]."""

    def excitations(self, holes: Array, particles: Array, gaps: Array) -> AbstractContextManager[ExcitationIntegrals]:
        """Open the integrals over holes[occupied orbital, i] and particles[unfilled orbital, a].

        The active holes come last, and the active particles first. gaps[i, a] is the energy of hole i less that of
        particle a, and so mostly negative. The result is valid only within the context. It uses up the integrals that
        the repulsion holds, so any later call computes them again.
        """
