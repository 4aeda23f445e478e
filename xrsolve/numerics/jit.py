"""How kernels are compiled, and the flat-array primitives that they are written in."""

from collections.abc import Callable
from typing import Any

import llvmlite.binding
import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import get_cython_function_address, intrinsic, register_jitable

from xrsolve.numerics.arrays import Array
from xrsolve.numerics.compiling import share_safely

TINY = 2500  # multiplications
STORING = 12  # as many as storing an element of the product is worth
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

# A named symbol, unlike a ctypes pointer, leaves the kernels that call it cacheable.
for _name in ("dgemm", "sgemm"):
    llvmlite.binding.add_symbol(f"xrsolve_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile without the GIL, so that `numerics.parallel` can thread it, and cache where a folder is writable."""
    try:
        return share_safely(numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """For kernels alone to call. Unlike a kernel, it is not compiled anew for each constant argument."""
    return register_jitable(**_OPTIONS)(function)


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
    """A helper that makes no array, and so can do without counting references, which costs more than a tiny product."""
    return register_jitable(**_OPTIONS, _nrt=False)(function)


@register_jitable(**(_OPTIONS | {"fastmath": {"contract", "reassoc"}}), _nrt=False)
def dot_run(first: Array, first_start: int, second: Array, second_start: int, length: int) -> float:
    """The scalar product of two runs, summed in whichever order can be vectorized."""
    total, one, other = 0.0, np.uint64(first_start), np.uint64(second_start)
    for step in range(np.uint64(length)):
        total += first[one + step] * second[other + step]
    return total


@kernel
def load_numba() -> None:
    """The first kernel to be called loads all of Numba's run time; this one lets a job choose the moment."""


@intrinsic
def gemm(
    typing_context: Any,
    flip_a: Any, flip_b: Any, rows: Any, columns: Any, depth: Any, scale: Any,
    a: Any, a_start: Any, a_stride: Any,
    b: Any, b_start: Any, b_stride: Any,
    keep: Any, c: Any, c_start: Any, c_stride: Any,
) -> Any:  # fmt: skip
    """C[rows, columns] = scale * A B + keep * C, for row-major matrices inside flat arrays.

    Each matrix is (array, start, row stride); `flip_a` and `flip_b` transpose. Unlike np.dot, this accumulates
    and reads strided slabs in place. All three are in double precision, or all in single.
    """
    whole, real, flag = types.int64, c.dtype, types.boolean
    signature = types.void(
        flag, flag, whole, whole, whole, real, a, whole, whole, b, whole, whole, real, c, whole, whole
    )

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def reference(value: Any) -> Any:
            return cgutils.alloca_once_value(builder, value)

        def letter(position: int) -> Any:
            byte = ir.IntType(8)
            return reference(builder.select(values[position], byte(ord("T")), byte(ord("N"))))

        def integer(position: int) -> Any:
            return reference(builder.trunc(values[position], ir.IntType(32)))

        def matrix(position: int) -> list[Any]:
            data = context.make_array(signature.args[position])(context, builder, values[position]).data
            return [builder.gep(data, [values[position + 1]]), integer(position + 2)]

        # Fortran sees each matrix transposed, so it is asked for C^T = B^T A^T.
        arguments = [letter(1), letter(0), integer(3), integer(2), integer(4), reference(values[5])]
        arguments += [*matrix(9), *matrix(6), reference(values[12]), *matrix(13)]
        function_type = ir.FunctionType(ir.VoidType(), [argument.type for argument in arguments])
        name = "xrsolve_dgemm" if real == types.float64 else "xrsolve_sgemm"
        builder.call(cgutils.get_or_insert_function(builder.module, function_type, name), arguments)
        return context.get_dummy_value()

    return signature, generate


@leaf
def small_gemm(
    flip_a: bool, flip_b: bool, rows: int, columns: int, depth: int, a: Array, a_start: int, a_stride: int,
    b: Array, b_start: int, b_stride: int, keep: float, c: Array, c_start: int, c_stride: int,
) -> None:  # fmt: skip
    """`gemm` with a scale of 1, for products that may be tiny. Those would have threads queue at a lock in BLAS."""
    if rows * columns * (depth + STORING) > TINY:
        gemm(
            flip_a,
            flip_b,
            rows,
            columns,
            depth,
            1.0,
            a,
            a_start,
            a_stride,
            b,
            b_start,
            b_stride,
            keep,
            c,
            c_start,
            c_stride,
        )
        return
    a_row, a_step = (1, np.uint64(a_stride)) if flip_a else (a_stride, np.uint64(1))
    b_column, b_step = (b_stride, np.uint64(1)) if flip_b else (1, np.uint64(b_stride))
    for i in range(0, rows, 2):  # 2 x 4 elements at a time; past an edge, the last row or column is repeated
        a0, a1 = np.uint64(a_start + i * a_row), np.uint64(a_start + min(i + 1, rows - 1) * a_row)
        for j in range(0, columns, 4):
            b0, b1 = np.uint64(b_start + j * b_column), np.uint64(b_start + min(j + 1, columns - 1) * b_column)
            b2 = np.uint64(b_start + min(j + 2, columns - 1) * b_column)
            b3 = np.uint64(b_start + min(j + 3, columns - 1) * b_column)
            s0 = s1 = s2 = s3 = t0 = t1 = t2 = t3 = c.dtype.type(0)
            for k in range(np.uint64(depth)):
                x, y, at = a[a0 + k * a_step], a[a1 + k * a_step], k * b_step
                p, q, r, s = b[b0 + at], b[b1 + at], b[b2 + at], b[b3 + at]
                s0, s1, s2, s3 = s0 + x * p, s1 + x * q, s2 + x * r, s3 + x * s
                t0, t1, t2, t3 = t0 + y * p, t1 + y * q, t2 + y * r, t3 + y * s
            sums = s0, s1, s2, s3, t0, t1, t2, t3
            for row in range(min(2, rows - i)):
                for column in range(min(4, columns - j)):
                    to = np.uint64(c_start + (i + row) * c_stride + j + column)
                    c[to] = sums[4 * row + column] + (keep * c[to] if keep else 0.0)


# Unsigned indices spare the test for negative ones, which would keep these loops from being vectorized.
@numba.njit(inline="always")
def copy_run(target: Array, target_start: int, source: Array, source_start: int, length: int, scale: float) -> None:
    """target[target_start:][:length] = scale * source[source_start:][:length]"""
    to, start, factor = np.uint64(target_start), np.uint64(source_start), source.dtype.type(scale)
    for step in range(np.uint64(length)):
        target[to + step] = factor * source[start + step]


@numba.njit(inline="always")
def add_run(target: Array, target_start: int, source: Array, source_start: int, length: int, scale: float) -> None:
    """target[target_start:][:length] += scale * source[source_start:][:length]"""
    to, start, factor = np.uint64(target_start), np.uint64(source_start), source.dtype.type(scale)
    for step in range(np.uint64(length)):
        target[to + step] += factor * source[start + step]
