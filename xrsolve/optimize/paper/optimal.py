"""The optimal states: Schmidt states of the pair's own FCI vector. Only here is that vector ever formed."""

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
    hamiltonian, vectors = problem.hamiltonian, _fci_vectors(problem)
    spaces = []
    for fragment, orbitals in enumerate(hamiltonian.fragment_irreps):
        spectra = {sector: _schmidt(block) for sector, block in _blocks(problem, vectors, fragment)}
        cutoff = weight_cutoff(np.concatenate([weights for weights, _ in spectra.values()]), problem.settings.filter)
        kept = {sector: states[:, :, weights >= cutoff] for sector, (weights, states) in spectra.items()}
        spaces.append(Space(orbitals, {s: States.of(orbitals, s, own) for s, own in kept.items() if own.size}))
    return spaces


def _fci_vectors(problem: Problem) -> Array:
    """The vectors to filter on, as [alpha string, beta string, vector] over the fragments' own orbitals.

    The FCI is solved in Löwdin orbitals, where it is symmetric; s^(-1/2) then gives the right vectors and s^(1/2)
    the left ones.
    """
    hamiltonian = problem.hamiltonian
    lower, upper = (symmetric_power(hamiltonian.overlap, power) for power in (-0.5, 0.5))
    two_body = transform_axes(hamiltonian.two_body, [upper, lower, upper, lower])
    whole = FragmentFCI(0.0, upper @ hamiltonian.one_body @ lower, two_body, hamiltonian.total)
    states = whole.lowest(hamiltonian.total, problem.settings.roots).states
    sides = [
        transform_axes(
            states, [*(string_transformation(matrix, n) for n in hamiltonian.total), np.eye(states.shape[2])]
        )
        for matrix in ((lower, upper) if problem.settings.both_vectors else (lower,))
    ]
    vectors = np.concatenate(sides, axis=2)
    return vectors / np.linalg.norm(vectors, axis=(0, 1)) / np.sqrt(vectors.shape[2])


def _blocks(problem: Problem, vectors: Array, fragment: int) -> Iterator[tuple[Sector, Array]]:
    """For each sector of the fragment, the coefficients as [its alpha string, its beta string, all else]."""
    (first, second), total = problem.hamiltonian.orbitals, problem.hamiltonian.total
    for sector in product(range(total[0] + 1), range(total[1] + 1)):
        partner = (total[0] - sector[0], total[1] - sector[1])
        if problem.allows(0, sector) and problem.allows(1, partner):
            alpha, beta = (
                np.searchsorted(
                    strings(first + second, a + b), strings(first, a)[:, None] | strings(second, b) << first
                )
                for a, b in zip(sector, partner)
            )
            block = vectors[alpha[:, None, :, None], beta[None, :, None, :]]
            block = block.transpose(2, 3, 0, 1, 4) if fragment else block
            yield partner if fragment else sector, block.reshape(*block.shape[:2], -1)


def _schmidt(block: Array) -> tuple[Array, Array]:
    states, values, _ = np.linalg.svd(block.reshape(-1, block.shape[2]), full_matrices=False)
    return values**2, states.reshape(*block.shape[:2], -1)
