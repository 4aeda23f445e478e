"""The zeroth order of the dressing: semicanonical orbitals, their Fock matrix, and the integrals (ia|jb) over them.

The Fock operator is that of the inactive electrons and of the ensemble's density in the active orbitals,

    f = h + J - K / 2.

Semicanonical orbitals make f diagonal among the inactive, among the active and among the virtual orbitals. Its elements
between those three spaces remain, and drive the single excitations: the inactive-virtual ones carry the induction.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import scipy.linalg

from xrsolve.dressing.ensemble import Ensemble
from xrsolve.integrals.excitations import ExcitationIntegrals, Report, excitation_integrals
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import one_electron
from xrsolve.numerics.arrays import Array
from xrsolve.orbitals.spaces import OrbitalSpaces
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

    @property
    def active(self) -> int:
        """The number of active orbitals."""
        return len(self.to_ensemble)

    @property
    def active_holes(self) -> slice:
        """The places of the active orbitals among the holes, and so among all orbitals."""
        return slice(self.inactive, self.inactive + self.active)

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
    molecule: Molecule, spaces: OrbitalSpaces, ensemble: Ensemble, frozen: Array, memory: float, report: Report
) -> Iterator[Reference]:
    """Build the reference for an `ensemble` over `spaces.active`. Its integrals last until the context ends.

    The inactive orbitals most like frozen[basis function, orbital] count in the Fock operator, but are not correlated.
    Integrals that do not fit into `memory` bytes go to a temporary file.
    """
    natural_occupations, natural = np.linalg.eigh(ensemble.densities.one)
    occupied = np.hstack([spaces.inactive, spaces.active @ natural])
    occupations = np.append(np.full(spaces.inactive.shape[1], 2.0), natural_occupations)
    with excitation_integrals(molecule, occupied, occupations, memory, report) as integrals:
        _, one_body = one_electron(molecule, np.eye(molecule.functions))
        fock = one_body + integrals.field
        inactive_turn, active_turn, virtual_turn = (
            np.linalg.eigh(space.T @ fock @ space)[1] for space in (spaces.inactive, spaces.active, spaces.virtual)
        )
        frozen_numbers = most_like(frozen, spaces.overlap, spaces.inactive @ inactive_turn)
        inactive_turn = np.delete(inactive_turn, frozen_numbers, axis=1)
        inactive = inactive_turn.shape[1]
        orbitals = np.hstack(
            [spaces.inactive @ inactive_turn, spaces.active @ active_turn, spaces.virtual @ virtual_turn]
        )
        holes = scipy.linalg.block_diag(inactive_turn, natural.T @ active_turn)  # over the `occupied` orbitals
        integrals.transform(holes, orbitals[:, inactive:])
        yield Reference(orbitals, inactive, orbitals.T @ fock @ orbitals, ensemble, active_turn.T, integrals)
