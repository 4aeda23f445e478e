"""Natural auxiliary functions: the combinations of the fitting functions that the excitations really use.

A fitting basis serves every product of basis functions, and the products of a hole and a particle need less than half
of it. Their factors B[P, (i, a)] are therefore turned to the eigenvectors of

    W[P, Q] = sum B[P, i, a] weight[i, a] B[Q, i, a],

and those with small eigenvalues are left out, which makes each integral (ia|jb) cheaper by as much (Kállay, J. Chem.
Phys. 141, 244113, 2014). The cut is at a fixed eigenvalue, so it is size-consistent, and turning the system changes
nothing.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg

from xrsolve.integrals.scratch import runs
from xrsolve.integrals.three_index import BLOCK_ELEMENTS
from xrsolve.numerics.arrays import Array, flushed
from xrsolve.numerics.parallel import blas_threaded, parallel_map, parallel_stream

# Eigenvalues of W, which has no unit. A function counts fully above the second, and fades out towards the first, so
# that no curve has a step where their number changes.
FADING = 3.5e-4, 7e-4
LEAST_GAP = 0.5  # hartree; cheaper excitations weigh as if they cost this much, since the dressing damps them
# Excitations into and out of the active space count more, since they alone tell the roots apart, and differences of
# energies are wanted far more exactly than the total.
ACTIVE_WEIGHT = 10.0


def compress(factors: Any, gaps: Array, active: int, report: Callable[[float], None]) -> int:
    """Overwrite the first rows of factors B[P, (i, a)] with those of the natural functions, and return their number.

    gaps[i, a] is the energy of hole i less that of particle a, in hartree. The last `active` holes and the first
    `active` particles are the active orbitals. Like its amplitudes, an excitation's weight goes as 1 / its cost.
    """
    auxiliary = len(factors)
    if not gaps.size:
        return auxiliary
    weights = 1 / np.maximum(-gaps, LEAST_GAP)
    inactive = len(gaps) - active
    weights[inactive:, active:] *= ACTIVE_WEIGHT
    weights[:inactive, :active] *= ACTIVE_WEIGHT
    scales = np.sqrt(weights).ravel().astype(factors.dtype)
    column_runs = runs(0, gaps.size, 4 * BLOCK_ELEMENTS / auxiliary)
    flops = float(auxiliary) ** 2 * gaps.size

    def weighted_products(columns: slice) -> Array:
        weighted = factors[:, columns] * scales[columns]
        return weighted @ weighted.T

    products = np.zeros((auxiliary, auxiliary), factors.dtype)
    for done, part in enumerate(parallel_stream(weighted_products, column_runs, flops), 1):
        products += part
        report(done / len(column_runs))
    with blas_threaded(4.0 * auxiliary**3):
        values, vectors = scipy.linalg.eigh(products, overwrite_a=True, check_finite=False, driver="evd")
    kept = values > FADING[0]
    fading = np.minimum(np.log(values[kept] / FADING[0]) / np.log(FADING[1] / FADING[0]), 1.0)
    vectors = vectors[:, kept].astype(float)
    vectors /= np.linalg.norm(vectors, axis=0)  # in single precision, LAPACK's own norms are off by 1e-6
    turn = flushed((vectors * np.sqrt(fading)).T, factors.dtype)

    def project(columns: slice) -> None:
        factors[: len(turn), columns] = turn @ factors[:, columns]

    parallel_map(project, column_runs, flops)
    return len(turn)
