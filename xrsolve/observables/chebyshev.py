"""The spectrum of a large symmetric matrix from its Chebyshev moments, which need only products with the matrix."""

import numpy as np
import scipy.fft
from scipy.sparse import csr_array

from xrsolve.numerics.arrays import Array

TAILS = 5.0  # standard deviations, beyond which a Gaussian is below 4e-6 of its height and is left out


def quadrature(matrix: csr_array, kets: Array, bras: Array, sigma: float) -> tuple[Array, Array]:
    """Nodes E[node] and weights[node, ket, bra] for which sum_node g(E) weights = <bra| g(matrix) |ket>.

    This holds for any function g that is as smooth as a Gaussian of standard deviation `sigma`. `kets` and `bras` are
    columns. The nodes are Chebyshev's, and the weights are the cosine transform of the moments <bra| T_k |ket>.
    """
    diagonal = matrix.diagonal()
    radii = abs(matrix).sum(axis=1) - np.abs(diagonal)  # of Gershgorin's discs, which hold all eigenvalues
    low = (diagonal - radii).min() - sigma
    high = (diagonal + radii).max() + sigma
    middle = (high + low) / 2
    half_range = (high - low) / 2
    count = int(TAILS * half_range / sigma) + 10  # the Gaussian's coefficients fall as exp(-(k sigma / half_range)^2/2)
    moments = np.empty((count, kets.shape[1], bras.shape[1]))
    earlier = (matrix @ kets - middle * kets) / half_range  # T_-1 is T_1
    current = kets
    for moment in moments:
        moment[:] = current.T @ bras
        earlier, current = current, 2 * (matrix @ current - middle * current) / half_range - earlier
    angles = np.pi * (np.arange(count) + 0.5) / count
    return middle + half_range * np.cos(angles), scipy.fft.dct(moments, 3, axis=0) / count
