"""How far the coupling between fragments can lower a low-lying product, judged from the integrals alone.

The search cannot learn that from the roots it has: one of them may not feel a coupling that lowers its rival by a
hartree. A matrix element v between levels a gap D apart moves them by sqrt(v^2 + D^2 / 4) - D / 2, which is v at
resonance and v^2 / D far from it.
"""

from itertools import permutations

import numpy as np
import scipy.linalg

from xrsolve.numerics.arrays import Array, transform_axes
from xrsolve.xr.meanfield import MeanField

ORDERING = 0.1  # hartree; several times the Coulomb coupling of molecules in contact


def coupling_fall(mean_field: MeanField, depth: float) -> float:
    """In hartree, for the products whose holes and particles lie up to `depth` from their fragment's frontier.

    It is what hopping gains for a particle and for a hole, and the Coulomb coupling of two excitations.
    """
    hamiltonian, fock = mean_field.hamiltonian, mean_field.fock
    levels, turns = zip(*(np.linalg.eigh(fock[span, span]) for span in hamiltonian.spans))
    energies, turn = np.concatenate(levels), scipy.linalg.block_diag(*turns)
    owners = np.repeat(np.arange(len(levels)), hamiltonian.orbitals)
    hopping = np.abs(turn.T @ fock @ turn) * (owners[:, None] != owners)
    distances = np.hstack([_from_frontier(*pair) for pair in zip(levels, hamiltonian.sectors)])
    fall, near = 0.0, np.zeros(len(energies), bool)
    for direction, distance in zip((1, -1), distances):
        gaps = direction * (energies - energies[:, None])
        pushing = hopping * (gaps > -2 * hopping)  # a level that is clearly below a particle only raises it
        gains = np.minimum(_shift(pushing, gaps).sum(axis=1), np.linalg.norm(pushing, axis=1))
        near |= (within := distance <= depth + gains)
        fall += gains[within].max(initial=0.0)
    frontier, coulomb = [np.flatnonzero(near[span]) for span in hamiltonian.spans], np.zeros(len(levels))
    for m, n in permutations(range(len(levels)), 2):
        first, second = hamiltonian.spans[m], hamiltonian.spans[n]
        axes = [turns[k][:, frontier[k]] for k in (m, m, n, n)]
        integrals = transform_axes(hamiltonian.two_body[first, first, second, second], axes)
        coulomb[m] += _coulomb_shift(integrals, levels[m][frontier[m]], levels[n][frontier[n]])
    excitations = 2 * float(coulomb.max())  # both spins take part
    # Such fragments can order each other's charges, which takes an excitation of every electron.
    return float(fall) + excitations * (sum(hamiltonian.total) if excitations > ORDERING else 1)


def _shift(elements: Array, gaps: Array) -> Array:
    return np.hypot(elements, gaps / 2) - np.abs(gaps) / 2


def _from_frontier(levels: Array, sector: tuple[int, int]) -> Array:
    """[particle or hole, orbital]: how far it is from the lowest empty or highest full orbital, if it can hold one."""
    numbers, (full, filled) = np.arange(len(levels)), sorted(sector)
    above, below = levels - levels[min(filled, len(levels) - 1)], levels[max(full - 1, 0)] - levels
    return np.where([numbers >= full, numbers < filled], [above.clip(0), below.clip(0)], np.inf)


def _coulomb_shift(integrals: Array, first: Array, second: Array) -> float:
    """From (pq|rs) of two fragments with these orbital energies, less what their net charges make."""
    units, gaps = [np.eye(len(e)) for e in (first, second)], [np.abs(e[:, None] - e) for e in (first, second)]
    integrals = integrals - np.multiply.outer(units[0], np.einsum("pprs->rs", integrals) / len(first))
    integrals = integrals - np.multiply.outer(np.einsum("pqrr->pq", integrals) / len(second), units[1])
    return float(_shift(integrals, np.subtract.outer(*gaps)).max())
