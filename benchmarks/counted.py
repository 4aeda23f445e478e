"""counted.py DECK: run a deck on one thread, adding to its JSON the work of the kernels' BLAS products.

`blas_seconds` is how long those would take at this machine's rate for large matrices, in their own precision.
"""

import ctypes
import json
import sys
import time

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address
from threadpoolctl import threadpool_limits

import xrsolve
import xrsolve.numerics.jit  # names the symbols that are replaced here

operations = np.zeros(2)
GEMM = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)
COUNTER = ctypes.CFUNCTYPE(ctypes.c_void_p, ctypes.c_void_p, ctypes.c_int, ctypes.c_size_t)


def counting(name, slot):
    original, address = GEMM(get_cython_function_address("scipy.linalg.cython_blas", name)), operations.ctypes.data
    as_pointer = COUNTER(ctypes.cast(ctypes.CDLL(None).memset, ctypes.c_void_p).value)  # of no bytes, so only a cast

    @numba.cfunc(numba.void(*[numba.types.voidptr] * 13))
    def counted(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc):
        size = 2.0 * numba.carray(m, 1, np.int32)[0] * numba.carray(n, 1, np.int32)[0] * numba.carray(k, 1, np.int32)[0]
        numba.carray(as_pointer(address, 0, 0), 2, np.float64)[slot] += size
        original(ta, tb, m, n, k, alpha, a, lda, b, ldb, beta, c, ldc)

    llvmlite.binding.add_symbol(f"xrsolve_{name}", counted.address)
    return counted


def product_rate(dtype):
    matrix, times = np.random.default_rng(0).normal(size=(2000, 2000)).astype(dtype), []
    for _ in range(3):
        begun = time.perf_counter()
        matrix @ matrix
        times.append(time.perf_counter() - begun)
    return 2 * len(matrix) ** 3 / min(times)


kept = [counting(name, slot) for slot, name in enumerate(("dgemm", "sgemm"))]
with threadpool_limits(1):
    rates = np.array([product_rate(np.float64), product_rate(np.float32)])
result = xrsolve.run(sys.argv[1], threads=1, overrides=["integrals=pyscf"])
work = {"operations": operations.sum(), "blas_seconds": np.sum(operations / rates), "product_rate": rates[0]}
print(json.dumps(result.to_dict() | work))
