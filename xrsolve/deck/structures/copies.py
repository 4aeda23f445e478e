"""Molecules that differ only by the rounding of a file's coordinates, made exactly congruent.

A file without symmetry lists each copy by itself, and the solvers share their work only among exact copies.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orthogonal_procrustes

from xrsolve.deck.structures.lattice import Contents

EXACT = 1e-6  # Å; copies this good are left as they are
MOST_SHAPES = 16  # of one formula, with which a molecule is compared


def with_exact_copies(contents: Contents, rounding: float) -> tuple[Contents, float]:
    """The contents with each rounded copy replaced by an exact one, and the largest move of an atom, in Å."""
    positions, tolerance = contents.positions.copy(), 2 * rounding
    rotations = _lattice_rotations(np.array(contents.cell.vectors))
    # By formula: the symbols of each first copy, and its positions about its centre.
    shapes: dict[tuple[str, ...], list[tuple[NDArray, NDArray]]] = defaultdict(list)
    for molecule in contents.molecules:
        symbols = np.array([atom.symbol for atom in contents.atoms_of(molecule)])
        centre = positions[molecule].mean(axis=0)
        shape, known = positions[molecule] - centre, shapes[tuple(sorted(symbols))]
        fits = (_laid_on(names, first, symbols, shape, rotations, tolerance) for names, first in known)
        if (exact := next((fit for fit in fits if fit is not None), None)) is None:
            known += [(symbols, shape)] * (len(known) < MOST_SHAPES)
        elif np.abs(exact - shape).max() > EXACT:
            positions[molecule] = centre + exact
    return replace(contents, positions=positions), float(np.linalg.norm(positions - contents.positions, axis=1).max())


def _lattice_rotations(vectors: NDArray) -> NDArray:
    """The Cartesian rotations and reflections, acting on rows, that take the lattice into itself."""
    rows = np.array(list(product((-1, 0, 1), repeat=3))) @ vectors
    lengths = np.linalg.norm(vectors, axis=1)
    as_long = [rows[np.isclose(np.linalg.norm(rows, axis=1), length, rtol=1e-3)] for length in lengths]
    maps = np.linalg.inv(vectors) @ np.array(list(product(*as_long)))
    return maps[np.abs(maps @ maps.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < 2e-3]


def _laid_on(
    first_symbols: NDArray, first: NDArray, symbols: NDArray, shape: NDArray, rotations: NDArray, tolerance: float
) -> NDArray | None:
    """The `first` copy, turned and renumbered to lie on `shape`, if it then does so within the tolerance."""
    radii = [np.sort(np.linalg.norm(positions, axis=1)) for positions in (first, shape)]
    if np.abs(radii[0] - radii[1]).max() > tolerance:
        return None
    unlike = 1e9 * (symbols[:, None] != first_symbols)
    fits = []
    for rotation in rotations:
        matched = first[np.argmin(np.linalg.norm(shape[:, None] - first @ rotation, axis=2) + unlike, axis=1)]
        fits.append(matched @ orthogonal_procrustes(matched, shape)[0])
    errors = np.linalg.norm(np.array(fits) - shape, axis=2).max(axis=1)  # a nearly symmetric molecule fits in many ways
    return fits[np.argmin(errors)] if errors.min() <= tolerance else None
