"""The states that the search follows as rivals of the wanted roots, before any fragment's states are optimized."""

from typing import NamedTuple

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import davidson, lowest_schur_vectors
from xrsolve.optimize.residual.levels import SAME_LEVEL
from xrsolve.xr.any_model import AnyModel
from xrsolve.xr.eigen import REORDERING

NOISE = 0.3  # the norm of the random part of each guess, which gives it a share of every symmetry
ROUGH_RESIDUAL = 3e-3  # the energies only rank the candidates, which are solved again when they are followed
SEED = 2026  # of that noise, so that a rerun gives the same result


class Candidates(NamedTuple):
    """Approximate roots of a model over the fragments' eigenstates."""

    model: AnyModel
    energies: Array  # ascending, in hartree
    vectors: Array  # [candidate, product]


def lowest_products_mixed(model: AnyModel, count: int) -> Candidates:
    """The eigenstates of H within the span of the model's `count` lowest products."""
    products = model.lowest_products(count, SAME_LEVEL)
    images = model.multiplier(model.hamiltonian.terms)(products)
    energies, rotation = lowest_schur_vectors(products @ images.T, model.hamiltonian.orthonormal)
    return Candidates(model, energies, rotation.T @ products)


def lowest_roots_roughly(
    guesses: Candidates, wanted: int, count: int, most: int, reach: float, coupling: float
) -> Candidates:
    """The lowest roots over all the model's products, for a `coupling` so strong that it mixes them all.

    Their `count` is doubled until they go beyond the energy `reach` and well beyond the `wanted` roots, or until they
    are more than `most`.
    """
    model = guesses.model
    size = model.basis.size
    vectors = guesses.vectors
    multiply = model.multiplier(model.hamiltonian.terms)
    symmetric = model.hamiltonian.orthonormal
    random = np.random.default_rng(SEED)

    def precondition(residual: Array, _: float) -> Array:  # from below all levels, since those mean little here
        return model.precondition(residual, model.lowest_level - coupling / 2)

    while True:
        count = min(count, size)
        noisy = random.standard_normal((count, size)) * NOISE / np.sqrt(size)
        noisy[: len(vectors)] += vectors[:count]
        roots = davidson(multiply, precondition, noisy, count, ROUGH_RESIDUAL, symmetric, model.pure_parts)
        high_enough = roots.values[-1] > max(reach, roots.values[wanted - 1] + REORDERING)
        if high_enough or count == size or count > most:
            return Candidates(model, roots.values, roots.vectors)
        count *= 2
        vectors = roots.vectors
