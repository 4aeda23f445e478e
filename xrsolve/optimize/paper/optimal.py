"""The optimal states of a pair: the Schmidt states of its own full CI vector.

Every determinant of the pair is a determinant P of one fragment times a determinant Q of the other. So the CI vector is
a matrix, with a singular value decomposition

    C[P, Q] = sum over i of U[P, i] sqrt(w_i) V[Q, i]

Of all sets of so many states, the columns of U and V with the largest weights w leave out the least of the vector. They
are what the other solvers try to find without knowing it. This is the only solver that forms the pair's CI vector.
"""

from collections.abc import Iterator
from itertools import product

import numpy as np

from xrsolve.fragment.determinants import Sector
from xrsolve.fragment.fci import FragmentFCI
from xrsolve.fragment.space import Space
from xrsolve.fragment.states import States
from xrsolve.fragment.strings import string_transformation, strings
from xrsolve.numerics.arrays import Array, symmetric_power, transform_axes
from xrsolve.optimize.filter import weight_cutoff
from xrsolve.optimize.problem import Problem


def optimal_spaces(problem: Problem) -> list[Space]:
    """Each fragment's Schmidt states whose weights, averaged over the roots, are above the problem's filter."""
    vectors = _fci_vectors(problem)
    spaces = []
    for fragment, orbitals in enumerate(problem.hamiltonian.fragment_irreps):
        spectra = {sector: _schmidt(block) for sector, block in _blocks(problem, vectors, fragment)}
        cutoff = weight_cutoff(np.concatenate([weights for weights, _ in spectra.values()]), problem.settings.filter)
        stored = {}
        for sector, (weights, states) in spectra.items():
            heavy = states[:, :, weights >= cutoff]
            if heavy.size:
                stored[sector] = States.of(orbitals, sector, heavy)
        spaces.append(Space(orbitals, stored))
    return spaces


def _fci_vectors(problem: Problem) -> Array:
    """The CI vectors to filter on, as [alpha string, beta string, vector] over the fragments' own orbitals.

    The FCI is solved in Löwdin orbitals, where it is symmetric; s^(-1/2) then gives the right vectors and s^(1/2)
    the left ones. They are scaled so that their densities add up to their mean.
    """
    hamiltonian = problem.hamiltonian
    inverse_root, root = (symmetric_power(hamiltonian.overlap, power) for power in (-0.5, 0.5))
    two_body = transform_axes(hamiltonian.two_body, [root, inverse_root, root, inverse_root])
    pair = FragmentFCI(0.0, root @ hamiltonian.one_body @ inverse_root, two_body, hamiltonian.total)
    states = pair.lowest(hamiltonian.total, problem.settings.roots).states
    sides = []
    for orbitals in (inverse_root, root) if problem.settings.both_vectors else (inverse_root,):
        alpha, beta = (string_transformation(orbitals, electrons) for electrons in hamiltonian.total)
        sides.append(transform_axes(states, [alpha, beta, np.eye(states.shape[2])]))
    vectors = np.concatenate(sides, axis=2)
    return vectors / np.linalg.norm(vectors, axis=(0, 1)) / np.sqrt(vectors.shape[2])


def _blocks(problem: Problem, vectors: Array, fragment: int) -> Iterator[tuple[Sector, Array]]:
    """Yield each allowed sector of a fragment, and the vectors as [its alpha string, its beta string, all else]."""
    orbitals_a, orbitals_b = problem.hamiltonian.orbitals
    total = problem.hamiltonian.total

    def addresses(on_a: int, on_b: int) -> Array:
        """The number of the pair's string for each [string of the first fragment, string of the second]."""
        joined = strings(orbitals_a, on_a)[:, None] | strings(orbitals_b, on_b) << orbitals_a
        return np.searchsorted(strings(orbitals_a + orbitals_b, on_a + on_b), joined)

    for sector_a in product(range(total[0] + 1), range(total[1] + 1)):
        sector_b = (total[0] - sector_a[0], total[1] - sector_a[1])
        if problem.allows(0, sector_a) and problem.allows(1, sector_b):
            alpha, beta = map(addresses, sector_a, sector_b)
            block = vectors[
                alpha[:, None, :, None], beta[None, :, None, :]
            ]  # [alpha A, beta A, alpha B, beta B, vector]
            if fragment == 1:
                block = block.transpose(2, 3, 0, 1, 4)
            yield (sector_a, sector_b)[fragment], block.reshape(*block.shape[:2], -1)


def _schmidt(block: Array) -> tuple[Array, Array]:
    """The descending weights, and the states [alpha string, beta string, state], of one block from `_blocks`."""
    states, singular_values, _ = np.linalg.svd(block.reshape(-1, block.shape[2]), full_matrices=False)
    return singular_values**2, states.reshape(*block.shape[:2], -1)
