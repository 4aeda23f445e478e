"""The bands of a crystal's excitons, holes and electrons, and the edges of the last two."""

from collections.abc import Callable

import numpy as np
import scipy.linalg
from ase.cell import Cell
from scipy.optimize import minimize

from xrsolve.excitons.basis import SINGLET
from xrsolve.excitons.lattice import at_wave_vector, cell_indices
from xrsolve.numerics.arrays import Array
from xrsolve.observables.holstein import Holstein
from xrsolve.observables.model import BandPath, ExcitonModel

POINTS = 120  # along the whole path
EDGE_MESH = 8  # points along each axis, from the lowest of which the search for a band's edge starts


def standard_path(vectors: Array, remainder: Callable[[Array], Array]) -> BandPath:
    """ASE's path for the cell's Bravais lattice (Setyawan and Curtarolo), with the singlets' `remainder` at each k."""
    path = Cell(vectors).bandpath(npoints=POINTS)
    distances, special_distances, names = path.get_linear_kpoint_axis()
    labels = [""] * len(distances)
    for distance, name in zip(special_distances, names):  # where the path jumps, two points have one distance
        place = next(k for k in np.argsort(np.abs(distances - distance), kind="stable") if not labels[k])
        labels[place] = "Γ" if name == "G" else name
    remainders = np.array([remainder(k) for k in path.kpts])
    return BandPath(path.kpts, distances, "\n".join(labels), remainders.real, remainders.imag)


def bands_along_path(model: ExcitonModel, kind: str) -> Array:
    """The energies [point, band] of a block's lowest electronic bands, one for each low state of the cell."""
    assert model.crystal is not None
    block, path = model.blocks[kind], model.crystal.path
    matrix, count = block.matrix, len(block.lone_level(0)) + len(block.lone_level(1))
    energies = []
    for k, real, imaginary in zip(path.wave_vectors, path.real_remainders, path.imaginary_remainders):
        dense = at_wave_vector(matrix, k).toarray().astype(complex)
        if kind == SINGLET:
            dense[: len(real), : len(real)] += real + 1j * imaginary
        energies.append(scipy.linalg.eigh(dense, eigvals_only=True, subset_by_index=(0, count - 1)))
    return np.array(energies)


def band_edge(model: ExcitonModel, kind: str) -> float:
    """The lowest energy of a hole or an electron. With vibrations it relaxes, at the wave vector of its band's edge."""
    block = model.blocks[kind]
    used, places = np.unique(block.cells, return_inverse=True)
    by_cell = np.zeros((len(used), len(block), len(block)))
    np.add.at(by_cell, (places, block.rows, block.columns), block.values)
    cells = cell_indices(used)

    def lowest(k: Array) -> Array:
        return np.linalg.eigvalsh(np.tensordot(np.exp(2j * np.pi * k @ cells.T), by_cell, 1))[..., 0]

    mesh = np.array(list(np.ndindex(*(EDGE_MESH,) * 3))) / EDGE_MESH
    start = mesh[np.argmin(lowest(mesh))]
    simplex = start + np.vstack([np.zeros(3), np.eye(3) / (2 * EDGE_MESH)])
    edge = minimize(lowest, start, method="Nelder-Mead", options={"initial_simplex": simplex, "fatol": 1e-9}).x
    return float(Holstein(block, len(model.centres), model.vibration).lowest(1, edge)[0][0])
