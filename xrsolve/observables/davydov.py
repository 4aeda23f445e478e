"""The Davydov components of a molecule's band: one for each molecule of the cell, at k = 0.

Each is a combination of the molecules' excitations. With vibrations it has a progression of its own, whose first
band is its origin.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from xrsolve.excitons.basis import CATION
from xrsolve.excitons.lattice import at_wave_vector
from xrsolve.numerics.arrays import Array, independent_combinations, nearest_orthogonal
from xrsolve.observables.chebyshev import quadrature
from xrsolve.observables.holstein import Holstein
from xrsolve.observables.model import Block, ExcitonModel

RESOLUTION = 1 / 6  # of the frequency: the width over which lines count as one band
# A band is the origin if it has this share of the weight exp(-S) that a lone molecule's has. Weaker ones are borrowed.
FAINTEST = 0.15
VISIBLE = 1e-3  # of a band's weight; another origin that has less under its window does not move it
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
    origins, first = [], 0
    for of_level in found:
        own = slice(first, first + len(of_level))
        spectra = _Spectra(nodes, weights[:, own, own], weights[:, own, -3:], frequency)
        of_each = (spectra.origin(k, one.energy, factors[first + k]) for k, one in enumerate(of_level))
        origins.append(sorted(of_each, key=lambda one: one.energy))
        first = own.stop
    return origins


def with_higher_ion_pairs(block: Block) -> Block:
    """The block with all its ion pairs raised by ION_PAIR_STEP."""
    ion_pairs = np.flatnonzero(block.is_pair_of(CATION))
    return block.plus(np.full(len(ion_pairs), ION_PAIR_STEP), ion_pairs, ion_pairs)


class _Spectra(NamedTuple):
    """The vibronic spectra of one level's combinations, as sticks at the `nodes`."""

    nodes: Array
    weights: Array  # [node, combination, combination]
    dipoles: Array  # [node, combination, axis]
    frequency: float

    def window(self, energy: Array) -> Array:
        """The share [..., node] that each stick has in a band at this energy."""
        return np.exp(-(((energy[..., None] - self.nodes) / (RESOLUTION * self.frequency)) ** 2) / 2)

    def origin(self, combination: int, vertical: float, factor: float) -> Component:
        """The first band of a combination that has this electronic energy and this Huang-Rhys factor."""
        grid = vertical + self.frequency * np.arange(-2 * factor - 1, 1, RESOLUTION / 4)
        curve = self.window(grid) @ self.weights[:, combination, combination]
        inner = curve[1:-1]
        is_peak = (inner > curve[:-2]) & (inner >= curve[2:]) & (inner > FAINTEST * np.exp(-factor))
        energy = grid[1 + np.argmax(is_peak)] if is_peak.any() else grid[np.argmax(curve)]
        for _ in range(20):
            # The window goes to the mean energy under it. The combinations are mixed anew, to part origins that
            # overlap.
            window = self.window(energy)
            overlap, moment = (np.tensordot(factors, self.weights, 1) for factors in (window, window * self.nodes))
            visible = independent_combinations(overlap, VISIBLE * overlap[combination, combination])
            energies, mixtures = np.linalg.eigh(visible.T @ moment @ visible)
            line = np.argmax(np.abs(overlap[combination] @ visible @ mixtures))
            energy = energies[line]
        return Component(float(energy), visible @ mixtures[:, line] @ np.tensordot(window, self.dipoles, 1))
