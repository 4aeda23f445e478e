"""The choice of a few columns of a matrix that stand for all of them."""

import numpy as np
import scipy.linalg

from xrsolve.numerics.arrays import Array


def spanning_columns(matrix: Array, count: int) -> Array:
    """The ascending indices of `count` columns that span as much of the matrix as they can, by pivoted QR.

    The longest columns would not do: two of them may point the same way, and leave another direction out.
    """
    return np.sort(scipy.linalg.qr(matrix, mode="r", pivoting=True)[1][:count])
