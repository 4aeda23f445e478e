"""The Davydov components of a molecule's band: one for each molecule of the cell, at k = 0.

Each is a combination of the molecules' excitations. With vibrations it has a progression of its own, whose first
band is its origin.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from xrsolve.excitons.basis import CATION
from xrsolve.excitons.lattice import at_wave_vector
from xrsolve.numerics.arrays import Array, nearest_orthogonal
from xrsolve.observables.chebyshev import quadrature
from xrsolve.observables.holstein import Holstein
from xrsolve.observables.model import Block, ExcitonModel

RESOLUTION = 1 / 6  # of the frequency: the width over which lines count as one band
# A band is the origin if it has this share of the weight exp(-S) that a lone molecule's has. Weaker ones are borrowed.
FAINTEST = 0.15
ION_PAIR_STEP = 0.1 / 27.211386  # hartree; the change of the ion pairs' energy that a sensitivity is given for


class Component(NamedTuple):
    """A Davydov component, with the transition dipole of one cell."""

    energy: float
    dipole: Array


def components(model: ExcitonModel, block: Block, dipoles: Array, levels: list[int]) -> list[list[Component]]:
    """The components, by ascending energy, of each of these levels. The products have dipoles[product, axis]."""
    energies, vectors = np.linalg.eigh(at_wave_vector(block.matrix).toarray())
    found, combinations = [], []
    for members in map(block.lone_level, levels):
        # Each component takes another root: the one that holds most of it.
        local = vectors[members]
        mixtures = np.linalg.eigh(local * energies @ local.T)[1]
        roots = np.sort(linear_sum_assignment((mixtures.T @ local) ** 2, maximize=True)[1])
        found.append([Component(float(energies[root]), vectors[:, root] @ dipoles) for root in roots])
        combinations.append(np.zeros((len(block), len(members))))
        combinations[-1][members] = nearest_orthogonal(local[:, roots])
    if model.vibration is None:
        return found

    holstein, starts = Holstein(block, len(model.centres), model.vibration), np.hstack(combinations)
    frequency = float(model.vibration.frequencies[np.unique(block.sites[block.is_lone, 0])].min())
    kets, bras = holstein.without_quanta(starts), holstein.without_quanta(np.hstack([starts, dipoles]))
    nodes, weights = quadrature(holstein.at(), kets, bras, RESOLUTION * frequency)
    factors = starts.T**2 @ block.displacements[:, 0] ** 2
    electronic = [component.energy for of_level in found for component in of_level]
    origins = iter(
        _origin(nodes, weights[:, k, k], weights[:, k, -3:], electronic[k], factors[k], frequency)
        for k in range(len(electronic))
    )
    return [sorted((next(origins) for _ in of_level), key=lambda one: one.energy) for of_level in found]


def with_higher_ion_pairs(block: Block) -> Block:
    """The block with all its ion pairs raised by ION_PAIR_STEP."""
    ion_pairs = np.flatnonzero(block.is_pair_of(CATION))
    return block.plus(np.full(len(ion_pairs), ION_PAIR_STEP), ion_pairs, ion_pairs)


def _origin(
    nodes: Array, weights: Array, dipoles: Array, vertical: float, factor: float, frequency: float
) -> Component:
    """The first band of a combination whose spectrum has these weights[node], and dipoles[node, axis] times its own.

    Its electronic energy is `vertical`, and its Huang-Rhys factor `factor`.
    """
    width = RESOLUTION * frequency

    def window(energy: Array) -> Array:
        return np.exp(-(((energy[..., None] - nodes) / width) ** 2) / 2)

    grid = vertical + frequency * np.arange(-2 * factor - 1, 1, RESOLUTION / 4)
    curve = window(grid) @ weights
    is_peak = (curve[1:-1] > curve[:-2]) & (curve[1:-1] >= curve[2:]) & (curve[1:-1] > FAINTEST * np.exp(-factor))
    energy = grid[1 + np.argmax(is_peak)] if is_peak.any() else grid[np.argmax(curve)]
    for _ in range(50):  # each step goes to the mean under the window, and so to the peak
        energy = window(energy) @ (weights * nodes) / (window(energy) @ weights)
    return Component(float(energy), window(energy) @ dipoles / np.sqrt(window(energy) @ weights))
