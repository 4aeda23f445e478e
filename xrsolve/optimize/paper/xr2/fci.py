"""The lowest root of the XR2 Hamiltonian over all product states."""

from math import prod

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import davidson, floored
from xrsolve.optimize.paper.xr2.hamiltonian import XR2Hamiltonian, XR2Solution
from xrsolve.xr.products import ProductBasis, product_count

RESIDUAL_TOLERANCE = 1e-9  # the energy of a right vector alone is first order in its error


def solve_xr2_fci(hamiltonian: XR2Hamiltonian, memory: int) -> XR2Solution:
    monomers = hamiltonian.monomers
    counts = [own.space.counts for own in monomers]
    total = (sum(own.sector[0] for own in monomers), sum(own.sector[1] for own in monomers))
    size = product_count(counts, total)
    if 8 * size * (60 + len(monomers) + 2 * len(hamiltonian.pairs)) > memory:
        raise LimitError(f"xr2-fci over {size:.2g} product states does not fit in memory; use xr2-ccsd or increments")
    basis = ProductBasis([len(own.space.orbitals) for own in monomers], counts, total)
    grids = [np.meshgrid(*(own.numbers[s] for own, s in zip(monomers, block)), indexing="ij") for block in basis.shapes]
    states = np.hstack([np.reshape(grid, (len(monomers), prod(grid[0].shape))) for grid in grids])
    offset = sum(own.energies[0] for own in monomers)
    separate = np.sum([own.energies[numbers] for own, numbers in zip(monomers, states)], axis=0) - offset
    products = [product for pair in hamiltonian.pairs for product in _pair_products(hamiltonian, pair, states)]
    diagonal = separate.copy()
    for positions, _, matrix in products:
        diagonal[positions] += np.diag(matrix)[:, None]

    def apply(rows: Array) -> Array:
        images = rows * separate
        for image, vector in zip(images, rows):
            for positions, signs, matrix in products:
                image[positions] += signs * (matrix @ (signs * vector[positions]))
        return images

    guess = (~states.any(axis=0)).astype(float)[None]
    found = davidson(apply, lambda r, energy: r / floored(diagonal - energy, 1e-2), guess, 1, RESIDUAL_TOLERANCE)
    energy = float(offset + found.values[0])
    return XR2Solution(energy, found.converged, [energy], {"states": states.T, "vector": found.vectors[0]})


def _pair_products(
    hamiltonian: XR2Hamiltonian, pair: tuple[int, int], states: Array
) -> list[tuple[Array, Array, Array]]:
    """For each block of V: positions[pair state, state of the rest], signs and the matrix.

    The signs bring the second fragment's electrons next to the first's, as they are in the isolated pair.
    """
    first, second = pair
    electrons = [own.electrons[numbers] for own, numbers in zip(hamiltonian.monomers, states)]
    between = sum(electrons[first + 1 : second], np.zeros(2, int))
    signs = 1.0 - 2.0 * ((electrons[second] * between).sum(axis=1) % 2)
    ordered = np.lexsort([*np.delete(states, pair, axis=0), states[second], states[first]])
    totals = (electrons[first] + electrons[second])[ordered]
    products = []
    for total, block in hamiltonian.pairs[pair].items():
        positions = ordered[(totals == total).all(axis=1)].reshape(len(block.matrix), -1)
        if positions.size:
            products.append((positions, signs[positions], block.matrix))
    return products
