"""The block ops: RMS norm, rope, the SiLU gate and the residual sum, for one token in bfloat16.

In torch each of these is several operations, and on one token an operation is nearly all overhead.
They compute in float32. Lengths are multiples of `LANES`.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from llvmlite import ir

from ..codegen.arguments import Float, Integer, Pointer, load, pack
from ..codegen.ir import F32, I32, I64, Builder, Kernel, Vector, compile_function, define
from ..codegen.programs import KernelCall
from ..codegen.targets import features_of

LANES = 8
_FLOATS = Vector(F32, LANES)
_INT32S = Vector(I32, LANES)


class BlockOpArguments(NamedTuple):
    """`values` and `out`, which may be the same, are [segments, length]."""

    values: Pointer
    out: Pointer
    operand: Pointer  # [length]: a norm's weights, rope's cosines, a gate's factors or a summand
    length: Integer
    segments: Integer = 1
    sines: Pointer = 0  # [length], for rope
    epsilon: Float = 0.0  # for a norm


def block_op(target: str, name: str, arguments: BlockOpArguments) -> KernelCall:
    """A call of the op `name`: norm, rope, gate or add."""
    return KernelCall(_block_op_kernel(target, name), pack(arguments))


@cache
def _block_op_kernel(target: str, name: str) -> Kernel:
    module = ir.Module()
    b, pointer = define(module, "run")
    args = load(b, pointer, BlockOpArguments)

    def segment(number: ir.Value) -> None:
        start = b.mul(number, args.length)
        _OPS[name](
            b, args._replace(values=b.at(args.values, start, 2), out=b.at(args.out, start, 2))
        )

    b.loop(I64(0), args.segments, 1, segment)
    b.ret_void()
    return compile_function(module, "run", features_of(target))


def _read(b: Builder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return b.read_floats(b.at(pointer, index, 2), LANES)


def _combine(
    b: Builder, args: BlockOpArguments, function: Callable[[ir.Value, ir.Value], ir.Value]
) -> None:
    def some(i: ir.Value) -> None:
        result = function(_read(b, args.values, i), _read(b, args.operand, i))
        b.write_floats(b.at(args.out, i, 2), result, True)

    b.loop(I64(0), args.length, LANES, some)


def _norm(b: Builder, args: BlockOpArguments) -> None:
    """Divide by the root mean square, and multiply by the weights."""

    def square(i: ir.Value, sums: ir.Value) -> list[ir.Value]:
        values = _read(b, args.values, i)
        return [b.multiply_add(values, values, sums)]

    [sums] = b.loop(I64(0), args.length, LANES, square, [_FLOATS(None)])
    mean = b.fadd(b.fdiv(b.total(sums), b.sitofp(args.length, F32)), args.epsilon)
    factor = b.splat(b.fdiv(F32(1), b.root(mean)), LANES)
    _combine(b, args, lambda values, weights: b.fmul(b.fmul(values, factor), weights))


def _rope(b: Builder, args: BlockOpArguments) -> None:
    """Rotary positions, which pair each value of the first half with one of the second."""
    half = b.lshr(args.length, I64(1))

    def pair(i: ir.Value) -> None:
        places = i, b.add(i, half)
        low, high = (_read(b, args.values, place) for place in places)
        for place, own, other in zip(places, (low, high), (b.fneg(high), low), strict=True):
            rotated = b.fmul(other, _read(b, args.sines, place))
            rotated = b.multiply_add(own, _read(b, args.operand, place), rotated)
            b.write_floats(b.at(args.out, place, 2), rotated, True)

    b.loop(I64(0), half, LANES, pair)


def _gate(b: Builder, args: BlockOpArguments) -> None:
    """SiLU of the values, times the operand."""

    def gated(values: ir.Value, others: ir.Value) -> ir.Value:
        return b.fdiv(b.fmul(values, others), b.fadd(_FLOATS(1.0), _exp(b, b.fneg(values))))

    _combine(b, args, gated)


def _exp(b: Builder, values: ir.Value) -> ir.Value:
    """Within 0.005%, and without the call to a library that LLVM's own would make."""
    power = b.fmul(values, _FLOATS(math.log2(math.e)))
    for side, limit in ((">", 126.0), ("<", -126.0)):
        power = b.select(b.fcmp_ordered(side, power, _FLOATS(limit)), _FLOATS(limit), power)
    raised = b.fadd(power, _FLOATS(1.5 * 2**23))  # The nearest whole power, in its lowest bits.
    rest = b.fsub(power, b.fsub(raised, _FLOATS(1.5 * 2**23)))
    series = _FLOATS(None)
    for n in reversed(range(6)):
        series = b.multiply_add(series, rest, _FLOATS(math.log(2) ** n / math.factorial(n)))
    whole = b.shl(b.add(b.bitcast(raised, _INT32S), _INT32S(127)), _INT32S(23))
    return b.fmul(series, b.bitcast(whole, _FLOATS))


_OPS = {
    "norm": _norm,
    "rope": _rope,
    "gate": _gate,
    "add": lambda b, args: _combine(b, args, b.fadd),
}
