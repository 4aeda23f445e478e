"""How kernels are compiled, and the primitives on flat arrays that they are written in.

A *kernel* is a function that Numba compiles and Python calls. Kernels address a matrix as (flat array, start, row
stride), and a *run* of consecutive elements as (flat array, start, length), so that they make no array views.

Numba's cache does not notice changes in other files. After editing a function that kernels elsewhere call, delete the
`__pycache__` folders.
"""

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

_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}, "no_cfunc_wrapper": True}

# A named symbol, unlike a ctypes pointer, leaves the kernels that call it cacheable.
for _name in ("dgemm", "sgemm"):
    llvmlite.binding.add_symbol(f"xrsolve_{_name}", get_cython_function_address("scipy.linalg.cython_blas", _name))


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that Python calls, and cache the code if a folder is writable.

    A kernel releases the GIL, so that `numerics.parallel` can thread it.
    """
    try:
        return share_safely(numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that only kernels call. Unlike a kernel, it is not recompiled for each constant argument."""
    return register_jitable(**_OPTIONS)(function)


def leaf(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a `helper` that makes no array, without counting references, which costs more than a tiny product."""
    return register_jitable(**_OPTIONS, _nrt=False)(function)


@register_jitable(**(_OPTIONS | {"fastmath": {"contract", "reassoc"}}), _nrt=False)
def dot_run(first: Array, first_start: int, second: Array, second_start: int, length: int) -> float:
    """The scalar product of two runs, summed in whichever order can be vectorized."""
    first_at, second_at = np.uint64(first_start), np.uint64(second_start)
    total = 0.0
    for step in range(np.uint64(length)):
        total += first[first_at + step] * second[second_at + step]
    return total


@kernel
def load_numba() -> None:
    """Load Numba's run time, which the first call of any kernel does, at a moment of the caller's choosing."""


@intrinsic
def gemm(
    typing_context: Any,
    flip_a: Any, flip_b: Any, rows: Any, columns: Any, depth: Any, scale: Any,
    a: Any, a_start: Any, a_stride: Any,
    b: Any, b_start: Any, b_stride: Any,
    keep: Any, c: Any, c_start: Any, c_stride: Any,
) -> Any:  # fmt: skip
    """BLAS's matrix product for kernels: C[rows, columns] = scale * A B + keep * C, with A B summed over `depth`.

    Each matrix is row-major and is passed as (flat array, start, row stride); `flip_a` and `flip_b` say that A or B is
    stored transposed. Unlike np.dot, this accumulates, and reads strided matrices in place. All three are in double
    precision, or all in single. Numba supplies `typing_context`, so a call begins with `flip_a`.
    """
    index, real, flag = types.int64, c.dtype, types.boolean
    signature = types.void(
        flag, flag, index, index, index, real, a, index, index, b, index, index, real, c, index, index
    )

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        """Emit the LLVM code of the call. Positions count the arguments from `flip_a`; Fortran takes pointers."""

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


# Unsigned indices spare the test for negative ones, which would keep these loops from being vectorized.
@numba.njit(inline="always")
def copy_run(target: Array, target_start: int, source: Array, source_start: int, length: int, scale: float) -> None:
    """Copy a scaled run: target[target_start:][:length] = scale * source[source_start:][:length]."""
    to, start = np.uint64(target_start), np.uint64(source_start)
    factor = source.dtype.type(scale)
    for step in range(np.uint64(length)):
        target[to + step] = factor * source[start + step]


@numba.njit(inline="always")
def add_run(target: Array, target_start: int, source: Array, source_start: int, length: int, scale: float) -> None:
    """Add a scaled run: target[target_start:][:length] += scale * source[source_start:][:length]."""
    to, start = np.uint64(target_start), np.uint64(source_start)
    factor = source.dtype.type(scale)
    for step in range(np.uint64(length)):
        target[to + step] += factor * source[start + step]
