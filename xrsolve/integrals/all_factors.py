"""The whole electron repulsion over a set of orbitals, as factors: (pq|rs) = sum over P of B[P, p, q] B[P, r, s]."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
from pyscf import lib

from xrsolve.integrals.molecule import Molecule
from xrsolve.integrals.occupied_factors import OccupiedFactors
from xrsolve.integrals.pyscf_molecule import bare_mole, fitting_basis, norms_of
from xrsolve.integrals.three_index import ThreeIndex, half_transformed
from xrsolve.numerics.arrays import Array, flushed
from xrsolve.numerics.parallel import blas_threaded

CHOLESKY_REST = 1e-8  # hartree; the largest error that the factors of exact integrals leave over basis functions


def all_factors(molecule: Molecule, orbitals: Array, precision: Any, report: Callable[[float], None]) -> Array:
    """The factors B[P, p, q] over orbitals[basis function, p], in this precision.

    They are those of density fitting if the molecule has a fitting basis, and else Cholesky's of the exact integrals.
    `report` hears the share that is done.
    """
    mole = bare_mole(molecule)
    coefficients = orbitals / norms_of(mole)[:, None]
    if not molecule.fitting:
        return flushed(half_transformed(_cholesky_factors(mole), coefficients) @ coefficients, precision)
    packed = OccupiedFactors.of(ThreeIndex(mole, fitting_basis(molecule, mole)), coefficients, report).factors
    count = orbitals.shape[1]
    factors = np.empty((len(packed), count, count), precision)
    for factor, triangle in zip(factors, packed):
        factor[...] = lib.unpack_tril(flushed(triangle, float))
    return factors


def _cholesky_factors(mole: Any) -> Array:
    """The factors B[P, m >= n] of the exact integrals over PySCF's functions, by Cholesky's method with pivots."""
    integrals = mole.intor("int2e", aosym="s4")
    with blas_threaded(float(len(integrals)) ** 3 / 10):
        triangle, pivots, rank, _ = scipy.linalg.lapack.dpstrf(integrals.T, tol=CHOLESKY_REST, overwrite_a=True)
    factors = np.empty((rank, len(integrals)))
    factors[:, pivots - 1] = np.triu(triangle[:rank])
    return factors
