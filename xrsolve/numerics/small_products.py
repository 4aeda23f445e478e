"""Matrix products that are too small or too thin for BLAS.

BLAS first copies both factors into a layout of its own, and takes a lock to get room for that. This pays only if each
element is then used many times. The loops here read the factors where they lie, and sum one *tile* of the product at a
time in registers (see `lanes.py`). Matrices are passed as for `jit.gemm`. Past an edge of the product, a tile repeats
the last row or column.
"""

import numpy as np

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.jit import gemm, leaf
from xrsolve.numerics.lanes import lane_count, lane_sum, load, multiply_add, repeated, store, zero_vector

# Rows or columns of a product up to which the vectorized loops are used. They are then 1.1 to 3 times as fast as BLAS.
THIN = 32
DEEP = 8  # the summed index must be this many vectors long, to be worth adding up their lanes at its end
# Multiplications up to which a product that fills no vector is done element by element. For smaller ones, threads would
# queue at the lock of BLAS's allocator; for larger ones, BLAS is faster than plain loops.
TINY = 2500
STORING = 12  # the cost of storing one element of the product, in multiplications; so shallow products go to BLAS


@leaf
def small_gemm(
    flip_a: bool, flip_b: bool, rows: int, columns: int, depth: int, a: Array, a_start: int, a_stride: int,
    b: Array, b_start: int, b_stride: int, keep: float, c: Array, c_start: int, c_stride: int,
) -> None:  # fmt: skip
    """The product C = A B + keep * C with the arguments of `gemm`, by whichever loop is fastest. `keep` is 0 or 1."""
    a_row, a_step = (1, a_stride) if flip_a else (a_stride, 1)
    is_thin = min(rows, columns) <= THIN
    if is_thin and not flip_b and columns >= lane_count(c):
        _along_rows(rows, columns, depth, a, a_start, a_row, a_step, b, b_start, b_stride, keep, c, c_start, c_stride)
    elif is_thin and flip_b and not flip_a and depth >= DEEP * lane_count(c):
        _along_depth(rows, columns, depth, a, a_start, a_stride, b, b_start, b_stride, keep, c, c_start, c_stride)
    elif rows * columns * (depth + STORING) <= TINY:
        b_column, b_step = (b_stride, 1) if flip_b else (1, b_stride)
        _by_elements(rows, columns, depth, a, a_start, a_row, np.uint64(a_step),
                     b, b_start, b_column, np.uint64(b_step), keep, c, c_start, c_stride)  # fmt: skip
    else:
        gemm(flip_a, flip_b, rows, columns, depth, 1.0, a, a_start, a_stride,
             b, b_start, b_stride, keep, c, c_start, c_stride)  # fmt: skip


@leaf
def _along_rows(
    rows: int, columns: int, depth: int, a: Array, a_start: int, a_row: int, a_step: int,
    b: Array, b_start: int, b_stride: int, keep: float, c: Array, c_start: int, c_stride: int,
) -> None:  # fmt: skip
    """The product with vectors along the rows of B and C, which are no shorter. A[i, k] is a[i a_row + k a_step].

    A tile has four rows, whose sums are s, t, u and v, of two vectors each. Its second vector may overlap its first,
    which is how a row ends whose length is no multiple of the lanes.
    """
    lanes = lane_count(c)
    for i in range(0, rows, 4):
        i1, i2, i3 = min(i + 1, rows - 1), min(i + 2, rows - 1), min(i + 3, rows - 1)
        a0, a1, a2, a3 = a_start + i * a_row, a_start + i1 * a_row, a_start + i2 * a_row, a_start + i3 * a_row
        j = 0
        while j < columns:
            rest = columns - j
            second = 0 if 2 * lanes < rest < 3 * lanes else min(lanes, rest - lanes)  # never leave under a vector
            at = c_start + j
            c0, c1, c2, c3 = at + i * c_stride, at + i1 * c_stride, at + i2 * c_stride, at + i3 * c_stride
            s0 = s1 = t0 = t1 = u0 = u1 = v0 = v1 = zero_vector(c)
            if keep:
                s0, t0, u0, v0 = load(c, c0), load(c, c1), load(c, c2), load(c, c3)
                s1, t1, u1, v1 = load(c, c0 + second), load(c, c1 + second), load(c, c2 + second), load(c, c3 + second)
            in_a, in_b = 0, b_start + j
            for _ in range(depth):
                p, q = load(b, in_b), load(b, in_b + second)
                x = repeated(a, a0 + in_a)
                s0, s1 = multiply_add(x, p, s0), multiply_add(x, q, s1)
                x = repeated(a, a1 + in_a)
                t0, t1 = multiply_add(x, p, t0), multiply_add(x, q, t1)
                x = repeated(a, a2 + in_a)
                u0, u1 = multiply_add(x, p, u0), multiply_add(x, q, u1)
                x = repeated(a, a3 + in_a)
                v0, v1 = multiply_add(x, p, v0), multiply_add(x, q, v1)
                in_a += a_step
                in_b += b_stride
            store(c, c0, s0)
            store(c, c0 + second, s1)
            store(c, c1, t0)
            store(c, c1 + second, t1)
            store(c, c2, u0)
            store(c, c2 + second, u1)
            store(c, c3, v0)
            store(c, c3 + second, v1)
            j += second + lanes


@leaf
def _along_depth(
    rows: int, columns: int, depth: int, a: Array, a_start: int, a_stride: int,
    b: Array, b_start: int, b_stride: int, keep: float, c: Array, c_start: int, c_stride: int,
) -> None:  # fmt: skip
    """The product A B^T, with vectors along the summed index. A tile has three rows (s, t, u) of three elements."""
    lanes = lane_count(c)
    in_vectors = depth // lanes * lanes
    for i in range(0, rows, 3):
        a0 = a_start + i * a_stride
        a1, a2 = a_start + min(i + 1, rows - 1) * a_stride, a_start + min(i + 2, rows - 1) * a_stride
        for j in range(0, columns, 3):
            b0 = b_start + j * b_stride
            b1, b2 = b_start + min(j + 1, columns - 1) * b_stride, b_start + min(j + 2, columns - 1) * b_stride
            s0 = s1 = s2 = t0 = t1 = t2 = u0 = u1 = u2 = zero_vector(c)
            for k in range(0, in_vectors, lanes):
                p, q, r = load(b, b0 + k), load(b, b1 + k), load(b, b2 + k)
                x = load(a, a0 + k)
                s0, s1, s2 = multiply_add(x, p, s0), multiply_add(x, q, s1), multiply_add(x, r, s2)
                x = load(a, a1 + k)
                t0, t1, t2 = multiply_add(x, p, t0), multiply_add(x, q, t1), multiply_add(x, r, t2)
                x = load(a, a2 + k)
                u0, u1, u2 = multiply_add(x, p, u0), multiply_add(x, q, u1), multiply_add(x, r, u2)
            sums = (
                lane_sum(s0), lane_sum(s1), lane_sum(s2),
                lane_sum(t0), lane_sum(t1), lane_sum(t2),
                lane_sum(u0), lane_sum(u1), lane_sum(u2),
            )  # fmt: skip
            for row in range(min(3, rows - i)):
                for column in range(min(3, columns - j)):
                    total = sums[3 * row + column]
                    for k in range(in_vectors, depth):
                        total += a[np.uint64(a0 + row * a_stride + k)] * b[np.uint64(b0 + column * b_stride + k)]
                    to = np.uint64(c_start + (i + row) * c_stride + j + column)
                    c[to] = total + c[to] if keep else total


@leaf
def _by_elements(
    rows: int, columns: int, depth: int, a: Array, a_start: int, a_row: int, a_step: np.uint64,
    b: Array, b_start: int, b_column: int, b_step: np.uint64, keep: float, c: Array, c_start: int, c_stride: int,
) -> None:  # fmt: skip
    """The product without vectors. A[i, k] is a[i a_row + k a_step], and B[k, j] is b[j b_column + k b_step].

    A tile has two rows (s, t) of four elements. a0, a1 and b0 to b3 are where its rows of A and columns of B begin.
    """
    for i in range(0, rows, 2):
        a0, a1 = np.uint64(a_start + i * a_row), np.uint64(a_start + min(i + 1, rows - 1) * a_row)
        for j in range(0, columns, 4):
            b0, b1 = np.uint64(b_start + j * b_column), np.uint64(b_start + min(j + 1, columns - 1) * b_column)
            b2 = np.uint64(b_start + min(j + 2, columns - 1) * b_column)
            b3 = np.uint64(b_start + min(j + 3, columns - 1) * b_column)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = c.dtype.type(0)
            for k in range(np.uint64(depth)):
                x, y = a[a0 + k * a_step], a[a1 + k * a_step]
                at = k * b_step
                p, q, r, s = b[b0 + at], b[b1 + at], b[b2 + at], b[b3 + at]
                s0, s1, s2, s3 = s0 + x * p, s1 + x * q, s2 + x * r, s3 + x * s
                t0, t1, t2, t3 = t0 + y * p, t1 + y * q, t2 + y * r, t3 + y * s
            sums = s0, s1, s2, s3, t0, t1, t2, t3
            for row in range(min(2, rows - i)):
                for column in range(min(4, columns - j)):
                    to = np.uint64(c_start + (i + row) * c_stride + j + column)
                    c[to] = sums[4 * row + column] + (keep * c[to] if keep else 0.0)
