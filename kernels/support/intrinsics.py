"""Four operations that Numba cannot spell. They are generic LLVM IR, so they run on any CPU."""

from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.core.imputils import impl_ret_borrowed
from numba.extending import intrinsic

WORD = 64  # The elements that `collect_bits` reads at once.


@intrinsic
def raw(typing: Any, array: Any) -> Any:
    """Return a pointer to a contiguous 1D array, to be indexed while the array is alive.

    Indexing an array costs three more instructions, to let negative indices count from the end.
    Under NUMBA_BOUNDSCHECK=1 this is the array itself, so that every access is checked.
    """
    if not (isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"):
        return None
    checked = numba.config.BOUNDSCHECK

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        if checked:
            return impl_ret_borrowed(context, builder, array, arguments[0])
        return context.make_array(array)(context, builder, arguments[0]).data

    return (array if checked else types.CPointer(array.dtype))(array), generate


@intrinsic
def select(typing: Any, condition: Any, if_true: Any, if_false: Any) -> Any:
    """Return `if_true if condition else if_false`, without a branch.

    Each step of a binary search is a coin toss, and a wrong guess costs more than the step.
    """
    result = typing.unify_types(types.unliteral(if_true), types.unliteral(if_false))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        chosen = builder.select(*arguments)
        chosen.set_metadata("unpredictable", builder.module.add_metadata([]))
        return chosen

    return result(types.boolean, result, result), generate


@intrinsic
def collect_bits(typing: Any, array: Any, start: Any, bit: Any) -> Any:
    """Return the uint64 whose bit i is bit number `bit` of `array[start + i]`, for i below 64."""
    if not (isinstance(array, types.Array) and array.ndim == 1 and array.layout == "C"):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element = ir.IntType(array.dtype.bitwidth)
        vector = ir.VectorType(element, WORD)
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())
        flag = builder.trunc(builder.shl(arguments[2].type(1), arguments[2]), element)
        flags = builder.insert_element(vector(None), flag, ir.IntType(32)(0))
        flags = builder.shuffle_vector(flags, flags, ir.VectorType(ir.IntType(32), WORD)(None))
        masked = builder.and_(builder.load(address, align=1), flags)
        return builder.bitcast(builder.icmp_unsigned("!=", masked, vector(None)), ir.IntType(WORD))

    return types.uint64(array, types.int64, types.int64), generate


@intrinsic
def lowest_bit(typing: Any, word: Any) -> Any:
    """Return the position of the lowest set bit of a uint64 that is not zero."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.cttz(arguments[0], ir.IntType(1)(1))

    return types.int64(types.uint64), generate
