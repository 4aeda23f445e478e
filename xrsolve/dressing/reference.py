"""The zeroth order of the dressing: semicanonical orbitals, their Fock matrix, and the integrals (ia|jb) over them.

The Fock operator is that of the inactive electrons and of the ensemble's density in the active orbitals,

    f = h + J - K / 2.

Semicanonical orbitals make f diagonal among the inactive, among the active and among the virtual orbitals. Its elements
between those three spaces remain, and drive the single excitations: the inactive-virtual ones carry the induction.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import scipy.linalg

from xrsolve.dressing.ensemble import Ensemble
from xrsolve.integrals.excitations import ExcitationIntegrals, Repulsion
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.valence import most_like


@dataclass(frozen=True)
class Reference:
    """The correlated orbitals of a molecule, semicanonical for an `ensemble`. Frozen core orbitals are not among them.

    orbitals[basis function, p] has the inactive orbitals, whose number is `inactive`, then the active ones, then the
    virtual ones, each space by ascending energy. fock[p, q] is over these, in hartree. The orthogonal matrix
    to_ensemble[semicanonical active orbital, the ensemble's orbital] leads back to the orbitals that the caller gave.

    In the `integrals`, hole i is orbital i, and particle a is orbital `inactive` + a.
    """

    orbitals: Array
    inactive: int
    fock: Array
    ensemble: Ensemble
    to_ensemble: Array
    integrals: ExcitationIntegrals
    molecule: Molecule

    @property
    def active(self) -> int:
        """The number of active orbitals."""
        return len(self.to_ensemble)

    @property
    def active_holes(self) -> slice:
        """The places of the active orbitals among the holes, and so among all orbitals."""
        return slice(self.inactive, self.inactive + self.active)

    @property
    def holes(self) -> Array:
        """The inactive and the active orbitals, as [basis function, orbital]."""
        return self.orbitals[:, : self.active_holes.stop]

    @property
    def particles(self) -> Array:
        """The active and the virtual orbitals, as [basis function, orbital]."""
        return self.orbitals[:, self.inactive :]

    @property
    def energies(self) -> Array:
        """The energy of each orbital, in hartree."""
        return np.diag(self.fock)

    @property
    def active_density(self) -> Array:
        """The ensemble's one-particle density[u, x] over the semicanonical active orbitals."""
        return self.to_ensemble @ self.ensemble.densities.one @ self.to_ensemble.T

    @property
    def occupations(self) -> Array:
        """The ensemble's mean number of electrons in each orbital."""
        virtual = len(self.fock) - self.inactive - self.active
        return np.concatenate([np.full(self.inactive, 2.0), np.diag(self.active_density), np.zeros(virtual)])


@contextmanager
def semicanonical_reference(
    molecule: Molecule, repulsion: Repulsion, active: Array, ensemble: Ensemble, frozen: Array
) -> Iterator[Reference]:
    """Build the reference for an `ensemble` over active[basis function, orbital], which span the repulsion's.

    The inactive orbitals most like frozen[basis function, orbital] count in the Fock operator, but are not correlated.
    The reference's integrals last until the context ends.
    """
    given = repulsion.orbitals
    overlap, one_body = one_electron(molecule, np.eye(molecule.functions))
    to_ensemble = given.active.T @ overlap @ active
    field = repulsion.field(to_ensemble @ ensemble.densities.one @ to_ensemble.T)
    fock = given.every.T @ one_body @ given.every + field
    ends = np.cumsum([0, given.inactive.shape[1], given.active.shape[1], given.virtual.shape[1]])
    inactive_turn, active_turn, virtual_turn = (
        np.linalg.eigh(fock[start:end, start:end])[1] for start, end in pairwise(ends)
    )
    inactive_turn = np.delete(inactive_turn, most_like(frozen, overlap, given.inactive @ inactive_turn), axis=1)
    inactive = inactive_turn.shape[1]
    holes = scipy.linalg.block_diag(inactive_turn, active_turn)
    particles = scipy.linalg.block_diag(active_turn, virtual_turn)
    turn = scipy.linalg.block_diag(inactive_turn, particles)
    fock = turn.T @ fock @ turn
    gaps = np.subtract.outer(np.diag(fock)[: holes.shape[1]], np.diag(fock)[inactive:])
    with repulsion.excitations(holes, particles, gaps) as integrals:
        yield Reference(given.every @ turn, inactive, fock, ensemble, active_turn.T @ to_ensemble, integrals, molecule)
