"""Orbitals carried from one molecule to another that a rotation or reflection makes of it."""

from collections.abc import Iterator
from functools import lru_cache
from itertools import chain, product

import numpy as np
import scipy.linalg
from pyscf import gto

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_backend import norms_of
from xrsolve.numerics.arrays import Array

SAME_PLACE = 4e-5  # bohr; allows for five decimals in ångström, and moves no energy by a microhartree


def carried(coefficients: Array, source: Molecule, target: Molecule, may_turn: bool = True) -> Array | None:
    """coefficients[basis function, orbital] of `source` for `target`, if that has its shape, in any order of atoms."""
    for origins, rotation in congruences(source, target, SAME_PLACE, may_turn):
        return turned(coefficients, source, origins, rotation)
    return None


def congruences(
    source: Molecule, target: Molecule, tolerance: float, may_turn: bool = True
) -> Iterator[tuple[Array, Array]]:
    """The ways to lay `source` on `target` to within `tolerance` bohr, as the arguments of `turned`. Some repeat."""
    if sorted(source.symbols) != sorted(target.symbols):
        return
    ours, theirs = centred(source), centred(target)
    unlike = np.array(target.symbols)[:, None] != np.array(source.symbols)
    for guess in chain([np.eye(3)], _rotations(ours, theirs, tolerance) if may_turn else ()):
        origins = np.argmin(np.linalg.norm(theirs[:, None] - ours @ guess, axis=2) + 1e9 * unlike, axis=1)
        rotation = guess
        if may_turn and np.abs(ours[origins] @ guess - theirs).max() > SAME_PLACE:
            rotation = scipy.linalg.orthogonal_procrustes(ours[origins], theirs)[0]
        if np.abs(ours[origins] @ rotation - theirs).max() <= tolerance:
            yield origins, rotation


def centred(molecule: Molecule) -> Array:
    return molecule.coordinates - molecule.coordinates.mean(axis=0)


def _rotations(ours: Array, theirs: Array, tolerance: float) -> Iterator[Array]:
    """Each R, proper or not, for which ours @ R takes two outlying atoms onto two of theirs."""
    first = ours[np.argmax(np.linalg.norm(ours, axis=1))]
    second = ours[np.argmax(np.linalg.norm(np.cross(ours, first), axis=1))]
    radii = np.linalg.norm(theirs, axis=1)
    matching = [theirs[np.abs(radii - np.linalg.norm(own)) < 4 * tolerance] for own in (first, second)]
    for (one, other), sign in product(product(*matching), (1, -1)):
        if abs(one @ other - first @ second) > 8 * tolerance * radii.max():
            continue
        frames = [first, second, np.cross(first, second)], [one, other, sign * np.cross(one, other)]
        yield scipy.linalg.orthogonal_procrustes(*frames)[0]


def turned(coefficients: Array, source: Molecule, origins: Array, rotation: Array) -> Array:
    """Atom k of the result is atom origins[k] of the source."""
    key = tuple((rotation.round(14) + 0.0).ravel())
    by_element = {
        symbol: scipy.linalg.block_diag(*(_shell_rotation(own.momentum, source.cartesian, key) for own in shells))
        for symbol, shells in source.shells.items()
    }
    blocks = [by_element[symbol] for symbol in source.symbols]
    parts = np.split(coefficients, np.cumsum([len(own) for own in blocks])[:-1])
    return np.vstack([blocks[atom] @ parts[atom] for atom in origins])


@lru_cache(maxsize=256)
def _shell_rotation(momentum: int, cartesian: bool, rotation: tuple[float, ...]) -> Array:
    mole = gto.M(atom="He", basis=[[momentum, [1.0, 1.0]]], cart=cartesian, verbose=0)
    points = np.random.default_rng(0).normal(size=(100, 3)) / 2
    moved = points @ np.reshape(rotation, (3, 3))
    before, after = (mole.eval_gto("GTOval", own) / norms_of(mole) for own in (points, moved))
    return np.linalg.lstsq(after, before)[0]
