"""Numerical tools that know no chemistry.

The files can be read one by one, as they are met. In the order in which the rest of the program needs them:

    arrays.py      the array type, degenerate sets, and small pieces of dense linear algebra
    davidson.py    the lowest eigenvalues of a large matrix
    spanning.py    the few columns that best stand for a matrix
    angular.py     Clebsch-Gordan coefficients
    parallel.py    the one pool of threads
    activity.py    how a solver says what it is doing, without printing
    jit.py         how kernels are compiled with Numba, and the BLAS calls and loops that they are written in
    lanes.py       the processor's vector registers, for kernels
    small_products.py   matrix products that are too small or too thin for BLAS
    hashing.py     hash tables for kernels
    compiling.py   Numba's cache on a cluster, and the time spent compiling
"""
