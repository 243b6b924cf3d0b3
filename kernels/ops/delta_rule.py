"""Gated DeltaNet (Yang et al., 2025), the linear attention of Qwen3.5.

Queries, keys and values first go through a short causal convolution and a SiLU. Then each value
head updates its state S, [key_size, value_size], token by token:

    S = decay * S
    S = S + outer(key, rate * (value - key @ S))
    out = query @ S

Columns of S never meet, so each task takes a strip of them, which stays in the first-level cache.
A prompt takes the same steps as generated tokens, and so gives the same bits in any chunks.
"""

import math
from functools import partial
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import F32, I64, POINTER, Builder, Integer, Pointer, Vector, load, pack, size_of
from ..codegen.jit import KernelCall, generated, in_phases
from ..codegen.targets import TARGETS
from .block_ops import LANES, exp, sigmoid

_EPSILON = 1e-6  # Under the root that gives queries and keys a length of one.
_CLAIMED_CHANNELS = 512
_FLOATS = Vector(F32, LANES)


class DeltaShape(NamedTuple):
    """The sizes of one layer. Those of the heads are multiples of `LANES`."""

    key_heads: int
    value_heads: int
    key_size: int
    value_size: int
    taps: int  # of the convolution

    @property
    def channels(self) -> int:
        """The length of one token's queries, keys and values together."""
        return 2 * self.key_heads * self.key_size + self.value_heads * self.value_size

    @property
    def history_bytes(self) -> int:
        return -(-4 * (self.taps - 1) * self.channels // 64) * 64

    @property
    def state_bytes(self) -> int:
        """The size of a sequence's state: the convolution's last inputs, then each head's S."""
        return self.history_bytes + 4 * self.value_heads * self.key_size * self.value_size


class DeltaArguments(NamedTuple):
    """The kernel's arguments, for `sequences` runs of `tokens` new tokens, which are its rows."""

    inputs: Pointer  # bfloat16 [rows, channels]
    steps: Pointer  # bfloat16 [rows, value_heads]: decay = exp(slope * softplus(step + bias))
    rates: Pointer  # the same shape, before a sigmoid
    out: Pointer  # bfloat16 [rows, value_heads, value_size]
    scratch: Pointer  # float32 [rows, channels]
    filters: Pointer  # float32 [taps, channels], oldest first
    slopes: Pointer  # float32 [value_heads]
    biases: Pointer  # the same
    states: Pointer  # [sequences] of addresses. A new sequence's state is zeros.
    offset: Integer  # of this layer's state, in bytes
    sequences: Integer
    tokens: Integer
    launcher: Pointer
    threads: Integer


_SIZE = size_of(DeltaArguments)


def delta_rule(target: str, shape: DeltaShape, arguments: DeltaArguments) -> KernelCall:
    """Return a call that advances the sequences' states, and writes the heads' outputs."""
    return KernelCall(_delta_kernel(target, shape), pack(arguments))


@generated
def _delta_kernel(target: str, shape: DeltaShape) -> ir.Module:
    lanes = math.gcd(shape.value_size, TARGETS[target].vector_bytes or 16)  # Four vectors.
    phases = [partial(_convolve, shape), partial(_update_strips, shape, lanes)]
    return in_phases(DeltaArguments, phases)


def _state_of(b: Builder, args: DeltaArguments, sequence: ir.Value) -> ir.Value:
    return b.at(b.read(b.at(args.states, sequence, 8), POINTER), args.offset)


def _convolve(shape: DeltaShape, b: Builder, shared: ir.Value) -> None:
    args = load(b, shared, DeltaArguments)

    def some(number: ir.Value) -> None:
        sequence = b.udiv(number, I64(shape.channels))
        channel = b.urem(number, I64(shape.channels))

        def at_tap(array: ir.Value, tap: int) -> ir.Value:
            return b.at(b.at(array, channel, 4), I64(tap), 4 * shape.channels)

        filters = [b.read(at_tap(args.filters, tap), _FLOATS) for tap in range(shape.taps)]
        history = [at_tap(_state_of(b, args, sequence), tap) for tap in range(shape.taps - 1)]

        def token(row: ir.Value, *earlier: ir.Value) -> list[ir.Value]:
            place = b.add(b.mul(row, I64(shape.channels)), channel)
            window = [*earlier, b.read_floats(b.at(args.inputs, place, 2), LANES)]
            total = _FLOATS(None)
            for values, weights in zip(window, filters, strict=True):
                total = b.multiply_add(values, weights, total)
            b.write(b.at(args.scratch, place, 4), b.fmul(total, sigmoid(b, total)))
            return window[1:]

        first = b.mul(sequence, args.tokens)
        before = [b.read(place, _FLOATS) for place in history]
        after = b.loop(first, b.add(first, args.tokens), 1, token, before)
        for place, values in zip(history, after, strict=True):
            b.write(place, values)

    count = b.mul(args.sequences, I64(shape.channels))
    b.claim_runs(shared, _SIZE, _CLAIMED_CHANNELS, count, LANES, some)


def _update_strips(shape: DeltaShape, lanes: int, b: Builder, shared: ir.Value) -> None:
    args = load(b, shared, DeltaArguments)
    width = shape.value_heads * shape.value_size

    def strip(number: ir.Value) -> None:
        sequence = b.udiv(number, I64(width))
        column = b.urem(number, I64(width))
        heads = b.at(_state_of(b, args, sequence), I64(shape.history_bytes))
        state = b.at(heads, column, 4 * shape.key_size)
        update = partial(_update, b, args, shape, Vector(F32, lanes), state, column)
        first = b.mul(sequence, args.tokens)
        b.loop(first, b.add(first, args.tokens), 1, update)

    b.claim(shared, _SIZE, I64(lanes), b.mul(args.sequences, I64(width)), strip)


def _update(
    b: Builder,
    args: DeltaArguments,
    shape: DeltaShape,
    floats: ir.Type,
    state: ir.Value,
    column: ir.Value,
    row: ir.Value,
) -> None:
    """Take one token through the strip of S that starts at `column` of all heads' values."""
    spread = partial(b.splat, count=floats.count)
    head = b.udiv(column, I64(shape.value_size))
    key_head = b.udiv(head, I64(shape.value_heads // shape.key_heads))
    key_bytes = 4 * shape.key_heads * shape.key_size
    mixed = b.at(args.scratch, row, 4 * shape.channels)
    query = b.at(mixed, key_head, 4 * shape.key_size)
    key = b.at(query, I64(key_bytes))
    value = b.read(b.at(b.at(mixed, I64(2 * key_bytes)), column, 4), floats)
    decay, rate = (b.repeat(each, floats.count) for each in _gates(b, args, shape, row, head))

    def dot(left: ir.Value, right: ir.Value) -> ir.Value:
        def add(i: ir.Value, total: ir.Value) -> list[ir.Value]:
            pair = [b.read(b.at(each, i, 4), _FLOATS) for each in (left, right)]
            return [b.multiply_add(pair[0], pair[1], total)]

        return b.total(*b.loop(I64(0), I64(shape.key_size), LANES, add, [_FLOATS(None)]))

    def unit(vector: ir.Value, length: float) -> ir.Value:
        """Emit the factor that gives a query or a key this length."""
        return spread(b.fdiv(F32(length), b.root(b.fadd(dot(vector, vector), F32(_EPSILON)))))

    def feature(vector: ir.Value, i: ir.Value) -> ir.Value:
        return spread(b.read(b.at(vector, i, 4), F32))

    def recall(i: ir.Value, *sums: ir.Value) -> list[ir.Value]:
        line = b.read(b.at(state, i, 4 * floats.count), floats)
        pairs = zip((key, query), sums, strict=True)
        return [b.multiply_add(feature(vector, i), line, total) for vector, total in pairs]

    by_key, by_query = b.loop(I64(0), I64(shape.key_size), 1, recall, [floats(None)] * 2)
    key_unit = unit(key, 1)
    error = b.fsub(value, b.fmul(b.fmul(decay, key_unit), by_key))
    change = b.fmul(b.fmul(rate, key_unit), error)

    def write(i: ir.Value) -> None:
        place = b.at(state, i, 4 * floats.count)
        faded = b.fmul(decay, b.read(place, floats))
        b.write(place, b.multiply_add(feature(key, i), change, faded))

    b.loop(I64(0), I64(shape.key_size), 1, write)
    out = b.multiply_add(spread(dot(query, key)), change, b.fmul(decay, by_query))
    place = b.add(b.mul(row, I64(shape.value_heads * shape.value_size)), column)
    b.write_floats(b.at(args.out, place, 2), b.fmul(out, unit(query, shape.key_size**-0.5)), True)


def _gates(
    b: Builder, args: DeltaArguments, shape: DeltaShape, row: ir.Value, head: ir.Value
) -> tuple[ir.Value, ir.Value]:
    """Emit one head's decay and rate, each float32 [1]."""
    place = b.add(b.mul(row, I64(shape.value_heads)), head)
    step, rate = (b.read_floats(b.at(each, place, 2), 1) for each in (args.steps, args.rates))
    slope, bias = (b.read(b.at(each, head, 4), step.type) for each in (args.slopes, args.biases))
    return exp(b, b.fmul(slope, _softplus(b, b.fadd(step, bias)))), sigmoid(b, rate)


def _softplus(b: Builder, values: ir.Value) -> ir.Value:
    """Emit log(1 + exp(x)), as max(x, 0) + 2 * atanh(y / (2 + y)) with y = exp(-|x|)."""
    floats = values.type
    small = exp(b, b.fneg(b.maximum_float(values, b.fneg(values))))
    ratio = b.fdiv(small, b.fadd(floats(2.0), small))
    series = floats(None)
    for power in (9, 7, 5, 3, 1):
        series = b.multiply_add(series, b.fmul(ratio, ratio), floats(2 / power))
    return b.multiply_add(series, ratio, b.maximum_float(floats(0.0), values))
