"""The processor's vector registers, for kernels whose inner loops the compiler would not vectorize by itself.

A *vector* holds as many consecutive elements of an array as fit into REGISTER_BITS; each element is one *lane*. The
functions here work only inside kernels. Numba supplies their first argument, so a call begins with the second.
"""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic, models, register_model

REGISTER_BITS = 256  # those of AVX2; for narrower registers, the compiler splits each operation
_INDEX = ir.IntType(32)  # LLVM's type for the number of a lane


class _Vector(types.Type):
    """Numba's type of a vector of `real` numbers."""

    def __init__(self, real: Any) -> None:
        self.real = real
        self.lanes = REGISTER_BITS // real.bitwidth
        super().__init__(name=f"vector_of_{real}")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    """The LLVM type that stands for a `_Vector`."""

    def __init__(self, manager: Any, vector: _Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.real).get_value_type(), vector.lanes))


@intrinsic
def lane_count(typing_context: Any, array: Any) -> Any:
    """The number of the array's elements in one vector."""
    lanes = _Vector(array.dtype).lanes
    return types.int64(array), lambda context, *_: context.get_constant(types.int64, lanes)


@intrinsic
def zero_vector(typing_context: Any, array: Any) -> Any:
    """A vector of zeros in the array's precision."""
    vector = _Vector(array.dtype)
    return vector(array), lambda context, *_: ir.Constant(context.get_value_type(vector), None)


@intrinsic
def repeated(typing_context: Any, array: Any, at: Any) -> Any:
    """The vector with array[at] in every lane."""
    vector = _Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        element = builder.load(_address(context, builder, signature, values))
        first = builder.insert_element(ir.Constant(context.get_value_type(vector), None), element, _INDEX(0))
        return builder.shuffle_vector(first, first, ir.Constant(ir.VectorType(_INDEX, vector.lanes), None))

    return vector(array, types.int64), generate


@intrinsic
def load(typing_context: Any, array: Any, at: Any) -> Any:
    """The vector that begins at array[at]."""
    vector = _Vector(array.dtype)

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pointer = context.get_value_type(vector).as_pointer()
        return builder.load(builder.bitcast(_address(context, builder, signature, values), pointer), align=1)

    return vector(array, types.int64), generate


@intrinsic
def store(typing_context: Any, array: Any, at: Any, vector: Any) -> Any:
    """Write a vector to the array, from array[at] on."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        address = builder.bitcast(_address(context, builder, signature, values), values[2].type.as_pointer())
        builder.store(values[2], address, align=1)
        return context.get_dummy_value()

    return types.void(array, types.int64, vector), generate


@intrinsic
def multiply_add(typing_context: Any, first: Any, second: Any, addend: Any) -> Any:
    """The vector first * second + addend, lane by lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        fusing = ("contract",)  # lets the two become one instruction
        return builder.fadd(builder.fmul(values[0], values[1], flags=fusing), values[2], flags=fusing)

    return addend(first, second, addend), generate


@intrinsic
def lane_sum(typing_context: Any, vector: Any) -> Any:
    """The sum of a vector's lanes."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        sums, width = values[0], vector.lanes
        while width > 1:
            width //= 2
            halves = (ir.Constant(ir.VectorType(_INDEX, width), list(range(k, k + width))) for k in (0, width))
            sums = builder.fadd(*(builder.shuffle_vector(sums, sums, half) for half in halves))
        return builder.extract_element(sums, _INDEX(0))

    return vector.real(vector), generate


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    """The address of array[at], for a call whose first two arguments are those."""
    return builder.gep(context.make_array(signature.args[0])(context, builder, values[0]).data, [values[1]])
