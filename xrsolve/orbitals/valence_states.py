"""A closed-shell molecule's low valence excitations, by configuration interaction with single excitations (CIS).

They tell which orbitals the excited states need, and whether an active space lacks one. There is only one particle for
each empty orbital of a minimal basis. So no Rydberg state appears however diffuse the basis is, and the matrix is small
enough to be diagonalized whole:

    A[ia, jb] = (e_a - e_i) d_ij d_ab - (ij|ab) + 2 (ia|jb),        the last term for singlets only.

i and j are holes, a and b particles, and e their energies. Orbitals are over PySCF's functions.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import ao2mo

from xrsolve.integrals.frontier import repulsion_over
from xrsolve.integrals.molecule import Molecule
from xrsolve.numerics.arrays import Array, count_with_degenerate
from xrsolve.orbitals.kinds import OF_ITS_KIND, PI_PI, OrbitalKinds
from xrsolve.orbitals.ranking import MOSTLY, SHELL_WIDTH, fock_of, projected

FRONTIER = 24  # orbitals on each side of the gap; those further from it add little to the low states
LOWEST = 30  # states of each multiplicity that are kept, which is more than any active space is chosen for
SINGLETS, TRIPLETS = 1, 3  # their multiplicities
# By how much this CIS lies too high, in hartree: the means over 19 molecules of the QUEST database in cc-pVDZ, which
# scatter by 0.3 to 0.7 eV. The triplets of π systems, whose spins avoid each other anyway, are the exception.
TOO_HIGH = {SINGLETS: 0.048, TRIPLETS: 0.032}
PI_TRIPLETS_TOO_HIGH = -0.012


@dataclass(frozen=True)
class ValenceState:
    """One state of the CIS, with its unit vector amplitudes[hole, particle] and a `kind` such as pi-pi*."""

    energy: float  # an estimate of the true excitation energy, in hartree
    kind: str
    amplitudes: Array


@dataclass(frozen=True)
class ValenceStates:
    """The lowest excitations from `holes` to `particles`, both [PySCF's function, orbital] from the gap outwards."""

    holes: Array
    particles: Array
    hole_energies: Array
    particle_energies: Array
    by_multiplicity: dict[int, list[ValenceState]]  # each ascending
    kinds: OrbitalKinds


def valence_states(molecule: Molecule, field: Any, frozen: int) -> ValenceStates | None:
    """The states of an RHF whose lowest `frozen` orbitals are cores.

    The result is None for an open shell, and for a molecule without filled or without empty valence orbitals.
    """
    kinds = None if field.mol.spin else OrbitalKinds.of(molecule, field.mol)
    if kinds is None:
        return None
    fock = fock_of(field)
    holes, negated_energies = _nearest_the_gap(field.mo_coeff[:, field.mo_occ == 2][:, frozen:], -fock)
    particles, particle_energies = _nearest_the_gap(_empty_valence_orbitals(field, kinds), fock)
    if not (holes.size and particles.size):
        return None

    gaps = np.add.outer(negated_energies, particle_energies)
    attraction, repulsion = _pair_integrals(field, holes, particles)
    by_multiplicity = {}
    for multiplicity, matrix in ((SINGLETS, 2 * repulsion - attraction), (TRIPLETS, -attraction)):
        lowest = 0, min(LOWEST, gaps.size) - 1
        energies, vectors = scipy.linalg.eigh(np.diag(gaps.ravel()) + matrix, subset_by_index=lowest)
        states = []
        for energy, amplitudes in zip(energies.tolist(), vectors.T.reshape(-1, *gaps.shape)):
            kind = kinds.of_excitation(holes, amplitudes, particles)
            too_high = PI_TRIPLETS_TOO_HIGH if (multiplicity, kind) == (TRIPLETS, PI_PI) else TOO_HIGH[multiplicity]
            states.append(ValenceState(energy - too_high, kind, amplitudes))
        by_multiplicity[multiplicity] = sorted(states, key=lambda state: state.energy)
    return ValenceStates(holes, particles, -negated_energies, particle_energies, by_multiplicity, kinds)


def _empty_valence_orbitals(field: Any, kinds: OrbitalKinds) -> Array:
    """The combinations of empty orbitals that lie most within the minimal basis, with the π* orbitals let out a little.

    A free atom's orbitals are too compact for a π* orbital. One step of inverse iteration, (F - e_HOMO)^-1, relaxes
    it. The σ* orbitals stay as they are, since that step would make Rydberg orbitals of them.
    """
    is_empty = field.mo_occ == 0
    empty = field.mo_coeff[:, is_empty]
    valence = projected(empty, kinds.valence)
    by_kind = projected(valence.orbitals[:, valence.scores > MOSTLY], kinds.pi)
    parts = empty.T @ field.get_ovlp() @ by_kind.orbitals
    parts[:, by_kind.scores > OF_ITS_KIND] /= field.mo_energy[is_empty, None] - field.mo_energy[~is_empty].max()
    return empty @ np.linalg.qr(parts)[0]


def _nearest_the_gap(orbitals: Array, operator: Array) -> tuple[Array, Array]:
    """The operator's FRONTIER lowest eigenvectors among the orbitals, in whole shells, and their eigenvalues."""
    values, vectors = np.linalg.eigh(orbitals.T @ operator @ orbitals)
    count = count_with_degenerate(values, FRONTIER, SHELL_WIDTH)
    return orbitals @ vectors[:, :count], values[:count]


def _pair_integrals(field: Any, holes: Array, particles: Array) -> tuple[Array, Array]:
    """The integrals (ij|ab) and (ia|jb), each as a matrix [ia, jb]."""
    orbitals = np.hstack([holes, particles])
    integrals = ao2mo.restore(1, repulsion_over(field, orbitals), orbitals.shape[1])
    hole, particle = slice(holes.shape[1]), slice(holes.shape[1], None)
    pairs = (holes.shape[1] * particles.shape[1],) * 2
    attraction = integrals[hole, hole, particle, particle].transpose(0, 2, 1, 3)
    return attraction.reshape(pairs), integrals[hole, particle, hole, particle].reshape(pairs)
