"""One symmetric geometry for all like molecules of a crystal.

The bond lengths of an X-ray structure scatter by about 0.01 Å, which moves an excited state by more than a Davydov
splitting. So like molecules are laid on each other in every way that nearly fits, and all get the mean geometry.
"""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orthogonal_procrustes

from xrsolve.congruence import Geometry, centred, rigid_motions
from xrsolve.deck.structures.lattice import Contents

# Two atoms stand for each other if they are this near along each axis, in Å. X-rays place hydrogen no better.
ALIKE = 0.15
SETTLED = 1e-10  # Å; the mean then has its symmetry far within what the search for congruent pairs asks
MOST_ROUNDS = 100

Fit = tuple[int, tuple[int, ...]]  # a molecule's number, and for each of its atoms the one of the mean that it matches


def symmetrized(contents: Contents) -> tuple[Contents, float]:
    """The contents with each molecule replaced by the mean of its kind, and the largest move of an atom, in Å."""
    # In a poor structure only some of a molecule's symmetries fit at first. Their mean then shows the others.
    mean, fits = _averaged(contents)
    while (again := _averaged(mean))[1] > fits:
        mean, fits = again
    return mean, float(np.linalg.norm(mean.positions - contents.positions, axis=1).max())


def _averaged(contents: Contents) -> tuple[Contents, int]:
    """The contents with each molecule replaced by the mean over all fits of its kind, and the number of those fits."""
    geometries = [
        Geometry([atom.symbol for atom in contents.atoms_of(molecule)], contents.positions[molecule])
        for molecule in contents.molecules
    ]
    kinds: dict[int, list[Fit]] = {}  # by the number of the first molecule
    for m, geometry in enumerate(geometries):
        for first in [*kinds, m]:
            orders = {tuple(motion.origins.tolist()) for motion in rigid_motions(geometries[first], geometry, ALIKE)}
            if fits := [(m, order) for order in sorted(orders) if len(set(order)) == len(order)]:
                kinds.setdefault(first, []).extend(fits)
                break
    positions, shapes = contents.positions.copy(), [centred(geometry) for geometry in geometries]
    for first, fits in kinds.items():
        mean = _mean_shape(shapes[first], fits, shapes)
        for m, order in dict(fits).items():
            own = mean[list(order)]
            positions[contents.molecules[m]] += own @ orthogonal_procrustes(own, shapes[m])[0] - shapes[m]
    return replace(contents, positions=positions), sum(map(len, kinds.values()))


def _mean_shape(start: NDArray, fits: list[Fit], shapes: list[NDArray]) -> NDArray:
    """The centred geometry [atom, axis] that is nearest to all `fits` at once. It is flat if they nearly are."""
    mean = start
    for _ in range(MOST_ROUNDS):
        laid_on_mean = [
            shapes[m][np.argsort(order)] @ orthogonal_procrustes(shapes[m], mean[list(order)])[0] for m, order in fits
        ]
        earlier, mean = mean, np.mean(laid_on_mean, axis=0)
        # A mirror in the molecule's plane exchanges no atoms, and so is not among the fits.
        axes = np.linalg.svd(mean)[2]
        thin = axes[np.abs(mean @ axes.T).max(axis=0) < ALIKE / 2]
        mean = mean - mean @ thin.T @ thin
        if np.abs(mean - earlier).max() < SETTLED:
            break
    return mean
