"""How far the coupling between fragments can lower a low-lying product, judged from the integrals alone.

The search cannot learn that from the roots it has: one of them may not feel a coupling that lowers its rival by a
hartree. A matrix element v between two levels that are a gap D apart moves them by

    sqrt(v^2 + D^2 / 4) - D / 2,

which is v at resonance and v^2 / D far from it. The levels here are the fragments' mean-field orbital energies.
"""

from collections.abc import Sequence
from itertools import permutations

import numpy as np
import scipy.linalg

from xrsolve.fragment.determinants import Sector
from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.xr.eigen import REORDERING
from xrsolve.xr.meanfield import MeanField
from xrsolve.xr.terms import Hamiltonian

# Hartree; several times the Coulomb coupling of molecules in contact. Fragments that are coupled more strongly can
# order each other's charges, which takes an excitation of every electron, so the coupling then counts once for each.
# The random model of seed 142045 loses its ground state otherwise.
ORDERING = 0.1
STRONG = 2 * REORDERING  # hartree; a coupling that moves products this far exceeds the margin that all systems get


def coupling_fall(mean_field: MeanField, depth: float) -> float:
    """The most by which the coupling is expected to lower a product, in hartree.

    It is what hopping gains for a particle and for a hole, plus the Coulomb coupling of two excitations. Only particles
    and holes up to `depth` hartree from their fragment's frontier orbitals count.
    """
    hamiltonian = mean_field.hamiltonian
    fock = mean_field.fock
    energies, orbitals = zip(*(np.linalg.eigh(fock[span, span]) for span in hamiltonian.spans))
    rotation = scipy.linalg.block_diag(*orbitals)
    hopping, is_near = _hopping_fall(hamiltonian, rotation.T @ fock @ rotation, energies, depth)

    frontier = [np.flatnonzero(is_near[span]) for span in hamiltonian.spans]
    coulomb_by_fragment = np.zeros(len(energies))
    for m, n in permutations(range(len(energies)), 2):
        first, second = hamiltonian.spans[m], hamiltonian.spans[n]
        axes = [orbitals[k][:, frontier[k]] for k in (m, m, n, n)]
        integrals = transform_axes(hamiltonian.two_body[first, first, second, second], axes)
        coulomb_by_fragment[m] += _coulomb_shift(integrals, energies[m][frontier[m]], energies[n][frontier[n]])
    coulomb = 2 * float(coulomb_by_fragment.max())  # both spins take part
    excitations = sum(hamiltonian.total) if coulomb > ORDERING else 1
    return hopping + coulomb * excitations


def is_strongly_coupled(hamiltonian: Hamiltonian) -> bool:
    """Whether the coupling of the frontier orbitals can lower a product by more than STRONG."""
    return coupling_fall(MeanField(hamiltonian), STRONG) > STRONG


def _hopping_fall(
    hamiltonian: Hamiltonian, fock: Array, fragment_energies: Sequence[Array], depth: float
) -> tuple[float, Array]:
    """What hopping gains for a particle plus a hole, and whether each orbital is near enough to the frontier to count.

    `fock` is over the fragments' mean-field orbitals, whose energies are fragment_energies[fragment][orbital].
    """
    energies = np.concatenate(fragment_energies)
    fragment_of = np.repeat(np.arange(len(fragment_energies)), hamiltonian.orbitals)
    hopping = np.abs(fock) * (fragment_of[:, None] != fragment_of)
    distances = np.hstack([_from_frontier(*pair) for pair in zip(fragment_energies, hamiltonian.sectors)])
    fall = 0.0
    is_near = np.zeros(len(energies), bool)
    for sign, distance in zip((1, -1), distances):  # a particle, then a hole
        gaps = sign * (energies - energies[:, None])
        lowering = hopping * (gaps > -2 * hopping)  # a level that is clearly below a particle only raises it
        gains = np.minimum(_shift(lowering, gaps).sum(axis=1), np.linalg.norm(lowering, axis=1))
        within_depth = distance <= depth + gains
        is_near |= within_depth
        fall += gains[within_depth].max(initial=0.0)
    return float(fall), is_near


def _shift(elements: Array, gaps: Array) -> Array:
    """The shift sqrt(v^2 + D^2 / 4) - |D| / 2 of two levels, for `elements` v and `gaps` D, all in hartree."""
    return np.hypot(elements, gaps / 2) - np.abs(gaps) / 2


def _from_frontier(energies: Array, sector: Sector) -> Array:
    """Each orbital's distance from the frontier, as [particle or hole, orbital]; infinite if it cannot hold one.

    A particle counts from the lowest empty orbital, and a hole from the highest doubly occupied one.
    """
    if not len(energies):
        return np.zeros((2, 0))
    numbers = np.arange(len(energies))
    doubly_occupied, occupied = sorted(sector)
    above = energies - energies[min(occupied, len(energies) - 1)]
    below = energies[max(doubly_occupied - 1, 0)] - energies
    return np.where([numbers >= doubly_occupied, numbers < occupied], [above.clip(0), below.clip(0)], np.inf)


def _coulomb_shift(integrals: Array, first: Array, second: Array) -> float:
    """The largest shift by an integral (pq|rs) between two fragments with the orbital energies `first` and `second`.

    The interaction of the net charges, which moves all levels alike, is taken out of the integrals.
    """
    if not integrals.size:  # a fragment without active orbitals
        return 0.0
    integrals = integrals - np.multiply.outer(np.eye(len(first)), np.einsum("pprs->rs", integrals) / len(first))
    integrals = integrals - np.multiply.outer(np.einsum("pqrr->pq", integrals) / len(second), np.eye(len(second)))
    first_gaps, second_gaps = (np.abs(energies[:, None] - energies) for energies in (first, second))
    return float(_shift(integrals, np.subtract.outer(first_gaps, second_gaps)).max())
