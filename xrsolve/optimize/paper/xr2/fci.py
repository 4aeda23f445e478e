"""The lowest root of the XR2 Hamiltonian over all products of the fragments' states, by Davidson's method.

There are states^N products, so this is for a few fragments only. It shows what XR2-CCSD leaves out.
"""

from math import prod
from typing import NamedTuple

import numpy as np

from xrsolve.errors import LimitError
from xrsolve.numerics.arrays import Array
from xrsolve.numerics.davidson import davidson, floored
from xrsolve.optimize.paper.xr2.hamiltonian import Monomer, XR2Hamiltonian, XR2Solution
from xrsolve.xr.products import ProductBasis, product_count

RESIDUAL_TOLERANCE = 1e-9  # hartree; the energy of a right vector alone is first order in its error
SMALLEST_DENOMINATOR = 1e-2  # hartree; keeps a product near the root from swamping the preconditioned residual
VECTORS = 60  # over all products, that Davidson's method is allowed for in the estimate of memory


class _EmbeddedBlock(NamedTuple):
    """One block of a pair's V among all products.

    `positions` in a vector and `signs` are both [product of the pair, product of the other fragments]. The signs bring
    the second fragment's electrons next to the first's, as they are in the isolated pair.
    """

    positions: Array
    signs: Array
    matrix: Array


def solve_xr2_fci(hamiltonian: XR2Hamiltonian, memory: int) -> XR2Solution:
    """The lowest root that the product of the ground states leads to, within `memory` bytes.

    Its amplitudes are the `vector`, and the numbers of the `states` [product, fragment] that it runs over.
    """
    monomers = hamiltonian.monomers
    counts = [monomer.space.counts for monomer in monomers]
    total = (sum(monomer.sector[0] for monomer in monomers), sum(monomer.sector[1] for monomer in monomers))
    size = product_count(counts, total)
    if 8 * size * (VECTORS + len(monomers) + 2 * len(hamiltonian.pairs)) > memory:
        raise LimitError(f"xr2-fci over {size:.2g} product states does not fit in memory; use xr2-ccsd or increments")
    basis = ProductBasis([len(monomer.space.orbitals) for monomer in monomers], counts, total)
    states = _state_numbers(monomers, basis)
    ground = sum(monomer.energies[0] for monomer in monomers)
    excitations = np.sum([monomer.energies[numbers] for monomer, numbers in zip(monomers, states)], axis=0) - ground
    blocks = [block for pair in hamiltonian.pairs for block in _embedded_blocks(hamiltonian, pair, states)]
    diagonal = excitations.copy()
    for block in blocks:
        diagonal[block.positions] += np.diag(block.matrix)[:, None]

    def multiply(rows: Array) -> Array:
        images = rows * excitations
        for image, vector in zip(images, rows):
            for positions, signs, matrix in blocks:
                image[positions] += signs * (matrix @ (signs * vector[positions]))
        return images

    def precondition(residual: Array, energy: float) -> Array:
        return residual / floored(diagonal - energy, SMALLEST_DENOMINATOR)

    all_in_ground_state = ~states.any(axis=0)
    root = davidson(multiply, precondition, all_in_ground_state.astype(float)[None], 1, RESIDUAL_TOLERANCE)
    energy = float(ground + root.values[0])
    return XR2Solution(energy, root.converged, [energy], {"states": states.T, "vector": root.vectors[0]})


def _state_numbers(monomers: list[Monomer], basis: ProductBasis) -> Array:
    """The numbers of the states in each product of the basis, as [fragment, product]."""
    columns = []
    for block, shape in basis.shapes.items():
        grid = np.meshgrid(*(monomer.numbers[sector] for monomer, sector in zip(monomers, block)), indexing="ij")
        columns.append(np.reshape(grid, (len(monomers), prod(shape))))
    return np.hstack(columns)


def _embedded_blocks(hamiltonian: XR2Hamiltonian, pair: tuple[int, int], states: Array) -> list[_EmbeddedBlock]:
    """The blocks of one pair's V that act on any of the products states[fragment, product]."""
    first, second = pair
    electrons = [monomer.electrons[numbers] for monomer, numbers in zip(hamiltonian.monomers, states)]
    between = sum(electrons[first + 1 : second], np.zeros(2, int))
    signs = 1.0 - 2.0 * ((electrons[second] * between).sum(axis=1) % 2)
    by_pair_states = np.lexsort([*np.delete(states, pair, axis=0), states[second], states[first]])
    totals = (electrons[first] + electrons[second])[by_pair_states]
    blocks = []
    for total, block in hamiltonian.pairs[pair].items():
        positions = by_pair_states[(totals == total).all(axis=1)].reshape(len(block.matrix), -1)
        if positions.size:
            blocks.append(_EmbeddedBlock(positions, signs[positions], block.matrix))
    return blocks
