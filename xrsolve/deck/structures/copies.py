"""Molecules that differ only by the rounding of a file's coordinates, made exactly congruent.

A file without symmetry lists each copy by itself, and the solvers share their work only among exact copies.
"""

from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import NDArray

from xrsolve.congruence import EXACT_COPY, Geometry, centred, closest_motion
from xrsolve.deck.structures.lattice import Contents

# A molecule is compared with at most so many shapes of its formula. Without a limit, a box of molecules that all
# differ would take a time that grows with the square of their number.
MOST_SHAPES = 16


def with_exact_copies(contents: Contents, rounding: float) -> tuple[Contents, float]:
    """The contents with each rounded copy replaced by an exact one, and the largest move of an atom, in Å.

    `rounding` is the last decimal of the file's coordinates, in Å. Two copies may differ by twice that.
    """
    positions = contents.positions.copy()
    rotations = _lattice_rotations(np.array(contents.cell.vectors))
    first_copies: dict[tuple[str, ...], list[Geometry]] = defaultdict(list)  # by formula, one for each shape
    for molecule in contents.molecules:
        copy = Geometry([atom.symbol for atom in contents.atoms_of(molecule)], positions[molecule])
        originals = first_copies[tuple(sorted(copy.symbols))]
        for original in originals:
            if motion := closest_motion(original, copy, rotations, 2 * rounding):
                exact = centred(original)[motion.origins] @ motion.rotation
                if np.abs(exact - centred(copy)).max() > EXACT_COPY:
                    positions[molecule] = copy.coordinates.mean(axis=0) + exact
                break
        else:
            if len(originals) < MOST_SHAPES:
                originals.append(copy)
    largest_move = float(np.linalg.norm(positions - contents.positions, axis=1).max())
    return replace(contents, positions=positions), largest_move


def _lattice_rotations(vectors: NDArray) -> NDArray:
    """The Cartesian rotations and reflections, acting on rows, that take the lattice into itself, as [rotation, 3, 3].

    Each takes the cell's vectors to short lattice vectors of the same lengths, within the 0.1% of a rounded cell.
    """
    short_vectors = np.array(list(product((-1, 0, 1), repeat=3))) @ vectors
    short_lengths = np.linalg.norm(short_vectors, axis=1)
    images = [short_vectors[np.isclose(short_lengths, length, rtol=1e-3)] for length in np.linalg.norm(vectors, axis=1)]
    maps = np.linalg.inv(vectors) @ np.array(list(product(*images)))
    is_orthogonal = np.abs(maps @ maps.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2)) < 2e-3
    return maps[is_orthogonal]
