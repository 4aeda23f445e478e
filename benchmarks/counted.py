"""Count the floating-point operations in the BLAS products of a deck's kernels. Counting slows the run.

    python benchmarks/counted.py DECK

Prints JSON with the `operations`; `blas_seconds`, which they would take at one core's rate for large matrices of their
own precision; and that `product_rate` in double precision, in operations a second.
"""

import ctypes
import json
import math
import sys
import time

import llvmlite.binding
import numpy as np
from numba.extending import get_cython_function_address
from threadpoolctl import threadpool_limits

import xrsolve
import xrsolve.numerics.jit  # names the symbols that are replaced here

operations = np.zeros(2)  # in double and in single precision
GEMM = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)


def counting(name, slot):
    """Make the kernels call a version of this BLAS routine that adds its 2 m n k operations to `operations[slot]`."""
    original = GEMM(get_cython_function_address("scipy.linalg.cython_blas", name))

    @GEMM
    def counted(*arguments):
        operations[slot] += 2 * math.prod(ctypes.c_int.from_address(size).value for size in arguments[2:5])
        original(*arguments)

    llvmlite.binding.add_symbol(f"xrsolve_{name}", ctypes.cast(counted, ctypes.c_void_p).value)
    return counted


def product_rate(dtype):
    """The operations a second of a large matrix product, as the best of three."""
    matrix = np.random.default_rng(0).normal(size=(2000, 2000)).astype(dtype)
    times = []
    for _ in range(3):
        begun = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - begun)
    return 2 * len(matrix) ** 3 / min(times)


# The kernels hold only the addresses of these, so a name must keep them alive.
callbacks = [counting(name, slot) for slot, name in enumerate(("dgemm", "sgemm"))]
with threadpool_limits(1):
    rates = np.array([product_rate(np.float64), product_rate(np.float32)])
xrsolve.run(sys.argv[1], threads=1, overrides=["integrals=pyscf"])
work = {"operations": operations.sum(), "blas_seconds": np.sum(operations / rates), "product_rate": rates[0]}
print(json.dumps(work))
