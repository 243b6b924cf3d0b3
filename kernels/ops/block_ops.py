"""The block ops: RMS norm, rope, the gates, the residual sum and the cap on logits, in bfloat16.

In torch each of these is several operations, and on one token an operation is nearly all overhead.
They compute in float32. Lengths are multiples of `LANES`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import (
    F32,
    I32,
    I64,
    Builder,
    Float,
    Integer,
    Pointer,
    Vector,
    like,
    load,
    pack,
    size_of,
)
from ..codegen.jit import KernelCall, generated, in_phases

LANES = 8
_FLOATS = Vector(F32, LANES)
# So far above the smallest float32 that products with the result are seldom subnormal, and slow.
_LEAST_POWER = -80.0
_MOST_POWER = 126.0


class BlockOpArguments(NamedTuple):
    """A block op's arguments. `values` and `out`, which may alias, are [tokens, segments, length].

    A stride counts the values from one token to the next.
    """

    values: Pointer
    out: Pointer
    operand: Pointer  # [length]: a norm's weights, rope's cosines, a gate's factors or a summand
    length: Integer
    segments: Integer = 1
    tokens: Integer = 1
    values_stride: Integer = 0
    out_stride: Integer = 0
    operand_stride: Integer = 0  # also that of the sines
    values_gap: Integer = 0  # the values that are skipped after each segment
    operand_step: Integer = 0  # from one segment's operand to the next
    sines: Pointer = 0  # for rope, which works in place
    rotated: Integer = 0  # for rope: the length of its tables, and of what it turns in a segment
    epsilon: Float = 0.0  # for a norm
    offset: Float = 0.0  # for a norm: what is added to its weights
    operand_scale: Float = 1.0  # for a sum
    scale: Float = 1.0  # for a norm or a sum: the result's factor. For a cap: its limit.
    launcher: Pointer = 0
    threads: Integer = 1


_SIZE = size_of(BlockOpArguments)


def block_op(target: str, name: str, arguments: BlockOpArguments) -> KernelCall:
    """Return a call of the op `name`, which is a key of `_OPS`."""
    return KernelCall(_block_op_kernel(target, name), pack(arguments))


@generated
def _block_op_kernel(target: str, name: str) -> ir.Module:
    def tokens(b: Builder, shared: ir.Value) -> None:
        args = load(b, shared, BlockOpArguments)
        b.claim_runs(shared, _SIZE, 2, args.tokens, 1, lambda token: _token(b, args, name, token))

    return in_phases(BlockOpArguments, [tokens])


def _token(b: Builder, args: BlockOpArguments, name: str, token: ir.Value) -> None:
    operand_start = b.mul(token, args.operand_stride)

    def segment(number: ir.Value) -> None:
        start = b.mul(number, args.length)
        values_start = b.add(start, b.mul(number, args.values_gap))
        own = args._replace(
            values=b.at(args.values, b.add(b.mul(token, args.values_stride), values_start), 2),
            out=b.at(args.out, b.add(b.mul(token, args.out_stride), start), 2),
            operand=b.at(args.operand, b.add(operand_start, b.mul(number, args.operand_step)), 2),
            sines=b.at(args.sines, operand_start, 2),
        )
        _OPS[name](b, own)

    b.loop(I64(0), args.segments, 1, segment)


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
    factor = b.splat(b.fdiv(args.scale, b.root(mean)), LANES)
    offset = b.splat(args.offset, LANES)

    def normed(values: ir.Value, weights: ir.Value) -> ir.Value:
        return b.fmul(b.fmul(values, factor), b.fadd(weights, offset))

    _combine(b, args, normed)


def _rope(b: Builder, args: BlockOpArguments) -> None:
    """Apply rotary positions, which pair each value of the first half with one of the second."""
    half = b.lshr(args.rotated, I64(1))

    def pair(i: ir.Value) -> None:
        places = i, b.add(i, half)
        low, high = (_read(b, args.values, place) for place in places)
        for place, own, other in zip(places, (low, high), (b.fneg(high), low), strict=True):
            rotated = b.fmul(other, _read(b, args.sines, place))
            rotated = b.multiply_add(own, _read(b, args.operand, place), rotated)
            b.write_floats(b.at(args.out, place, 2), rotated, True)

    b.loop(I64(0), half, LANES, pair)


def exp(b: Builder, values: ir.Value) -> ir.Value:
    """Emit the exponential of a float32 vector, within 0.005%. That of 0 is exactly 1.

    LLVM's own would call a library.
    """
    floats = values.type
    int32s = like(values, I32)
    power = b.fmul(values, floats(math.log2(math.e)))
    for side, limit in ((">", _MOST_POWER), ("<", _LEAST_POWER)):
        power = b.select(b.fcmp_ordered(side, power, floats(limit)), floats(limit), power)
    raised = b.fadd(power, floats(1.5 * 2**23))  # The nearest whole power, in its lowest bits.
    rest = b.fsub(power, b.fsub(raised, floats(1.5 * 2**23)))
    series = floats(None)
    for n in reversed(range(6)):
        series = b.multiply_add(series, rest, floats(math.log(2) ** n / math.factorial(n)))
    whole = b.shl(b.add(b.bitcast(raised, int32s), int32s(127)), int32s(23))
    return b.fmul(series, b.bitcast(whole, floats))


def sigmoid(b: Builder, values: ir.Value) -> ir.Value:
    one = values.type(1.0)
    return b.fdiv(one, b.fadd(one, exp(b, b.fneg(values))))


def _gate(b: Builder, args: BlockOpArguments, logit: Callable[[ir.Value], ir.Value]) -> None:
    """Multiply the values by the sigmoid of their `logit`, and by the operand."""

    def gated(values: ir.Value, others: ir.Value) -> ir.Value:
        return b.fmul(b.fmul(values, others), sigmoid(b, logit(values)))

    _combine(b, args, gated)


def _gelu_gate(b: Builder, args: BlockOpArguments) -> None:
    """Gate with GELU in its tanh form, which is a sigmoid of twice the argument."""
    slope = 2 * math.sqrt(2 / math.pi)

    def logit(values: ir.Value) -> ir.Value:
        squares = b.fmul(values, values)
        return b.fmul(values, b.multiply_add(squares, _FLOATS(0.044715 * slope), _FLOATS(slope)))

    _gate(b, args, logit)


def _sigmoid_gate(b: Builder, args: BlockOpArguments) -> None:
    _combine(b, args, lambda values, others: b.fmul(sigmoid(b, values), others))


def _add(b: Builder, args: BlockOpArguments) -> None:
    operand_scale = b.splat(args.operand_scale, LANES)
    scale = b.splat(args.scale, LANES)

    def added(values: ir.Value, others: ir.Value) -> ir.Value:
        return b.fmul(b.multiply_add(others, operand_scale, values), scale)

    _combine(b, args, added)


def _soft_cap(b: Builder, args: BlockOpArguments) -> None:
    """Compute limit * tanh(values / limit), as a sigmoid. The operand is not used."""
    limit = b.splat(args.scale, LANES)
    slope = b.fdiv(_FLOATS(2.0), limit)

    def capped(values: ir.Value, _: ir.Value) -> ir.Value:
        share = sigmoid(b, b.fmul(values, slope))
        return b.fmul(b.multiply_add(share, _FLOATS(2.0), _FLOATS(-1.0)), limit)

    _combine(b, args, capped)


_OPS: dict[str, Callable[[Builder, BlockOpArguments], None]] = {
    "norm": _norm,
    "rope": _rope,
    "silu_gate": lambda b, args: _gate(b, args, lambda values: values),
    "gelu_gate": _gelu_gate,
    "sigmoid_gate": _sigmoid_gate,
    "add": _add,
    "soft_cap": _soft_cap,
}
