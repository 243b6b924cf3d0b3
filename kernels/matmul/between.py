"""What a block does between its products, for one token in bfloat16.

In torch each of these is several operations, and on one token an operation is nearly all overhead.
They compute in float32, and trust their `Job`. Lengths are multiples of `LANES`.
"""

import math
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from .ir import F32, I32, I64, POINTER, Builder, Vector, compile_function, define
from .targets import features_of

LANES = 8
_FLOATS, _WORDS = Vector(F32, LANES), Vector(I32, LANES)


class Job(NamedTuple):
    """`values` and `out`, which may be the same, are [count, length]."""

    values: Any
    out: Any
    first: Any  # [length]
    second: Any  # [length]
    length: Any
    count: Any
    epsilon: Any


pack_job = struct.Struct("6Qf4x").pack


@cache
def step_kernel(target: str, step: str) -> Callable[[bytes], None]:
    """The step is one of norm, turn, gate and add."""
    module = ir.Module()
    b, argument = define(module, "run")
    job = Job(*b.fields(argument, [POINTER] * 4 + [I64, I64, F32]))

    def segment(number: ir.Value) -> None:
        values, out = (b.at(pointer, b.mul(number, job.length), 2) for pointer in job[:2])
        _STEPS[step](b, job._replace(values=values, out=out))

    b.loop(I64(0), job.count, 1, segment)
    b.ret_void()
    return compile_function(module, "run", features_of(target))


def _read(b: Builder, pointer: ir.Value, index: ir.Value) -> ir.Value:
    return b.read_floats(b.at(pointer, index, 2), LANES)


def _combine(b: Builder, job: Job, function: Callable[[ir.Value, ir.Value], ir.Value]) -> None:
    def some(i: ir.Value) -> None:
        result = function(_read(b, job.values, i), _read(b, job.first, i))
        b.write_floats(b.at(job.out, i, 2), result, True)

    b.loop(I64(0), job.length, LANES, some)


def _norm(b: Builder, job: Job) -> None:
    """Divide by the root mean square, and multiply by the weights in `first`."""

    def square(i: ir.Value, sums: ir.Value) -> list[ir.Value]:
        values = _read(b, job.values, i)
        return [b.multiply_add(values, values, sums)]

    [sums] = b.loop(I64(0), job.length, LANES, square, [_FLOATS(None)])
    mean = b.fadd(b.fdiv(b.total(sums), b.sitofp(job.length, F32)), job.epsilon)
    factor = b.splat(b.fdiv(F32(1), b.root(mean)), LANES)
    _combine(b, job, lambda values, weights: b.fmul(b.fmul(values, factor), weights))


def _turn(b: Builder, job: Job) -> None:
    """Rotary positions, with the cosines in `first` and the sines in `second`, by halves."""
    half = b.lshr(job.length, I64(1))

    def pair(i: ir.Value) -> None:
        places = i, b.add(i, half)
        low, high = (_read(b, job.values, place) for place in places)
        for place, own, other in zip(places, (low, high), (b.fneg(high), low), strict=True):
            turned = b.fmul(other, _read(b, job.second, place))
            turned = b.multiply_add(own, _read(b, job.first, place), turned)
            b.write_floats(b.at(job.out, place, 2), turned, True)

    b.loop(I64(0), half, LANES, pair)


def _gate(b: Builder, job: Job) -> None:
    """SiLU of the values, times `first`."""

    def gated(values: ir.Value, others: ir.Value) -> ir.Value:
        return b.fdiv(b.fmul(values, others), b.fadd(_FLOATS(1.0), _exp(b, b.fneg(values))))

    _combine(b, job, gated)


def _exp(b: Builder, values: ir.Value) -> ir.Value:
    """Within 0.005%, and without the call to a library that LLVM's own would make."""
    power = b.fmul(values, _FLOATS(math.log2(math.e)))
    for side, limit in ((">", 126.0), ("<", -126.0)):
        power = b.select(b.fcmp_ordered(side, power, _FLOATS(limit)), _FLOATS(limit), power)
    raised = b.fadd(power, _FLOATS(1.5 * 2**23))  # The nearest whole power, in its lowest bits.
    rest, series = b.fsub(power, b.fsub(raised, _FLOATS(1.5 * 2**23))), _FLOATS(None)
    for n in reversed(range(6)):
        series = b.multiply_add(series, rest, _FLOATS(math.log(2) ** n / math.factorial(n)))
    whole = b.shl(b.add(b.bitcast(raised, _WORDS), _WORDS(127)), _WORDS(23))
    return b.fmul(series, b.bitcast(whole, _FLOATS))


_STEPS = {
    "norm": _norm,
    "turn": _turn,
    "gate": _gate,
    "add": lambda b, job: _combine(b, job, b.fadd),
}
