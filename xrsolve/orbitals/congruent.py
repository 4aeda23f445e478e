"""Orbitals carried from one molecule to a congruent one.

Under a rotation or reflection R, the functions of each shell mix among themselves, χ_m(r) = Σ_n χ_n(r R) D[n, m]. So an
orbital moves with its molecule if each shell's coefficients are multiplied by D and go to the image of their atom.
"""

from functools import lru_cache

import numpy as np
import scipy.linalg
from pyscf import gto

from xrsolve.congruence import SAME_PLACE, rigid_motions
from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.pyscf_molecule import norms_of
from xrsolve.numerics.arrays import Array


def carried(coefficients: Array, source: Molecule, target: Molecule, may_turn: bool = True) -> Array | None:
    """The source's orbitals, coefficients[basis function, orbital], moved onto the target.

    The atoms may be in any order. The result is None if the molecules are not congruent, or if the source would have
    to turn and `may_turn` is false.
    """
    motion = next(rigid_motions(source, target, SAME_PLACE, may_turn), None)
    return None if motion is None else turned(coefficients, source, motion.origins, motion.rotation)


def turned(coefficients: Array, source: Molecule, origins: Array, rotation: Array) -> Array:
    """The orbitals, coefficients[basis function, orbital], after the source's positions x have moved to x @ rotation.

    Atom k of the moved molecule is atom origins[k] of the source.
    """
    hashable_rotation = tuple((rotation.round(14) + 0.0).ravel())
    by_element = {
        symbol: scipy.linalg.block_diag(
            *(_shell_rotation(shell.momentum, source.cartesian, hashable_rotation) for shell in shells)
        )
        for symbol, shells in source.shells.items()
    }
    blocks = [by_element[symbol] for symbol in source.symbols]
    rows_by_atom = np.split(coefficients, np.cumsum([len(block) for block in blocks])[:-1])
    return np.vstack([blocks[atom] @ rows_by_atom[atom] for atom in origins])


@lru_cache(maxsize=256)
def _shell_rotation(momentum: int, cartesian: bool, rotation: tuple[float, ...]) -> Array:
    """The matrix D of one shell of normalized functions, for the nine elements of a rotation or reflection.

    D is fitted to the functions' values at random points. The fit is exact, and follows PySCF's order and signs.
    """
    mole = gto.M(atom="He", basis=[[momentum, [1.0, 1.0]]], cart=cartesian, verbose=0)
    points = np.random.default_rng(0).normal(size=(100, 3)) / 2
    before = mole.eval_gto("GTOval", points) / norms_of(mole)
    after = mole.eval_gto("GTOval", points @ np.reshape(rotation, (3, 3))) / norms_of(mole)
    return np.linalg.lstsq(after, before)[0]
