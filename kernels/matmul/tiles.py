"""Multiply int8 weights by many int8 tokens, which is bound by arithmetic and not by memory.

A panel of a few channels' weights is laid out in the first-level cache, with a channel in each
32-bit lane. Every token's inputs then pass over it, four bytes at a time in all lanes. So the sums
stay in registers for all columns that share a unit, and are never added across lanes.

Where `pmaddubsw` multiplies, a *short* tile keeps even those sums in 16 bits, which halves the
multiplications. Each half of a lane sums every other pair of columns, and cannot overflow if those
weights and those inputs each have a length of at most `SHORT_LENGTH`. That costs 1.5 bits of each.
"""

from collections.abc import Callable
from functools import partial

from llvmlite import ir

from ..codegen.ir import F32, I8, I16, I32, I64, Builder, Vector
from ..codegen.targets import Target
from .int8 import dot, in_units, input_peak, nearest, small_dot, table_offset, widen

GROUP = 256  # columns whose inputs share a unit
PANEL = 512
MOST_TOKENS = 288
MOST_CHANNELS = 64  # Each target's tile divides it.
# Inputs are [groups, tokens] of records: a group's bytes, their float32 unit, and an int32 bias for
# each block. A block is the columns whose weights share a unit: from a group to an eighth of one.
RECORD = GROUP + 4 + 4 * 8
SHORT_LENGTH = 175  # Rounding adds less than 6, and 181 squared fits.
_OVERHANG = 6
_STRETCH_WEIGHTS = 4096  # between two bursts of prefetches. Fewer, longer bursts would stall.


def records_bytes(columns: int, tokens: int) -> int:
    """Return the size of the inputs' records, with room for the last tile to read past them."""
    return (-(-columns // GROUP) * tokens + _OVERHANG) * RECORD


def record_at(
    b: Builder, records: ir.Value, tokens: ir.Value, column: ir.Value, token: ir.Value
) -> ir.Value:
    return b.at(records, b.add(b.mul(b.udiv(column, I64(GROUP)), tokens), token), RECORD)


def weight_offset(target: Target, short: bool = False) -> int:
    """Return the offset of a tile's weights. `pmaddubsw` gets only seven bits, unless `short`."""
    return 64 if input_peak(target) < 127 and not short else table_offset(target)


def _group_in_units(
    b: Builder, values: ir.Value, peak: int, short: bool
) -> tuple[ir.Value, ir.Value]:
    """Scale a group as `in_units` does. For a short tile, also keep it within `SHORT_LENGTH`."""
    unit, exact = in_units(b, values, peak)
    if not short:
        return unit, exact
    first, second = by_halves(b, b.fmul(exact, exact), b.fadd)
    excess = b.maximum_float(length_unit(b, first, second), F32(1))
    return b.fmul(unit, excess), b.fmul(exact, b.splat(b.fdiv(F32(1), excess), GROUP))


def length_unit(b: Builder, first: ir.Value, second: ir.Value) -> ir.Value:
    """Emit the least unit that a short tile allows, given each half's sum of squares."""
    return b.fmul(b.root(b.maximum_float(first, second)), first.type(1 / SHORT_LENGTH))


def by_halves(b: Builder, values: ir.Value, add: Callable[..., ir.Value]) -> list[ir.Value]:
    """Emit the sum of each half of a short tile's lanes: every other pair of columns."""
    while values.type.count > 4:
        values = add(*b.split(values, values.type.count // 2))
    return [b.extract_element(add(*b.unzip(values)), I32(half)) for half in range(2)]


def write_record(
    b: Builder,
    target: Target,
    record: ir.Value,
    values: ir.Value,
    short: bool = False,
    block: int = GROUP,
) -> ir.Value:
    """Round a group of one token's inputs, and store them. Returns what the rounding left out."""
    unit, exact = _group_in_units(b, values, input_peak(target) if short else 127, short)
    whole = nearest(b, exact)
    b.write(record, b.trunc(whole, Vector(I8, GROUP)))
    b.write(b.at(record, I64(GROUP)), unit)
    for number, part in enumerate(b.split(whole, block)):
        place = b.at(record, I64(GROUP + 4 + 4 * number))
        # A short tile has a bias for each half, whose sums may wrap on their way.
        totals = by_halves(b, part, b.add) if short else [b.reduce("add", part)]
        for half, total in enumerate(totals):
            bias = b.mul(total, I32(-weight_offset(target, short)))
            b.write(b.at(place, I64(half), 2), b.trunc(bias, I16) if short else bias)
    return b.fsub(values, b.fmul(b.sitofp(whole, values.type), b.splat(unit, GROUP)))


class Tile:
    """An emitter of the work on `channels` channels. Its owner fills these for each panel:

    weights: [PANEL / 4, channels] of four bytes
    units: float32 [PANEL / block, channels]
    """

    def __init__(
        self,
        b: Builder,
        target: Target,
        records: ir.Value,
        tokens: ir.Value,
        short: bool = False,
        block: int = GROUP,
    ) -> None:
        self.block = block
        self.short = short
        self.builder = b
        self.target = target
        self.records = records
        self.tokens = tokens
        self.size = target.vector_bytes
        self.lanes = target.vector_bytes // 4
        self.int8s = Vector(I8, self.size)
        self.int32s = Vector(I32, self.lanes)
        self.floats = Vector(F32, self.lanes)
        # As many sums as leave registers for the operands: AVX2 has 16, and the others 32.
        self.vectors = 2 if self.size == 32 else 4
        self.together = _OVERHANG if short or target.dot in ("vpdpbusd", "sdot") else 4
        self.channels = self.vectors * self.lanes
        self.stretch = min(_STRETCH_WEIGHTS // self.channels, block)  # columns
        self.weights = b.allocate(self.int8s, PANEL // 4 * self.vectors)
        self.units = b.allocate(self.floats, PANEL // block * self.vectors)
        self.totals = b.allocate(self.floats, (MOST_TOKENS + _OVERHANG) * self.vectors)

    def clear(self) -> None:
        b = self.builder
        zero = self.floats(None)
        count = b.mul(b.add(self.tokens, I64(_OVERHANG)), I64(self.vectors))
        b.loop(I64(0), count, 1, lambda i: b.write(b.at(self.totals, i, self.size), zero))

    def fill(
        self, rows: ir.Value, channel: ir.Value, length: ir.Value, woven: bool = False
    ) -> None:
        """Transpose `length` columns of bytes [lanes, PANEL] into `weights`, from `channel` on.

        With `woven`, each eight vectors of a row are to be taken lane by lane.
        """
        b = self.builder
        lanes = self.lanes

        def transpose(byte: ir.Value) -> None:
            step = b.lshr(byte, I64(2))
            if woven:
                vector = b.and_(b.udiv(byte, I64(self.size)), I64(7))
                step = b.add(b.and_(step, I64(-8 * lanes)), vector)
            first = b.at(b.at(self.weights, channel, 4), step, 4 * self.channels)
            pieces = [
                b.read(b.at(b.at(rows, byte), I64(i), PANEL), self.int32s) for i in range(lanes)
            ]
            for i, piece in enumerate(b.transpose(pieces)):
                b.write(b.at(first, I64(8 * i if woven else i), 4 * self.channels), piece)

        b.loop(I64(0), length, self.size, transpose)

    def multiply(
        self, start: ir.Value, length: ir.Value, meanwhile: Callable[[ir.Value], object]
    ) -> None:
        """Add the panel's products with `length` columns from `start`.

        `meanwhile` gets a count from 0 to `call_count`, with which to prefetch a little at a time.
        """
        b = self.builder

        def some_tokens(first: ir.Value) -> None:
            totals = b.at(self.totals, first, 4 * self.channels)
            earlier = b.mul(b.udiv(first, I64(self.together)), I64(PANEL // self.stretch))

            def on_stretch(column: ir.Value) -> None:
                meanwhile(b.add(earlier, b.udiv(column, I64(self.stretch))))

            def group(column: ir.Value) -> None:
                records = record_at(b, self.records, self.tokens, b.add(start, column), first)
                block = partial(self._block, records, column, totals, on_stretch)
                b.loop(I64(0), I64(GROUP), self.block, block)

            b.loop(I64(0), length, GROUP, group)

        b.loop(I64(0), self.tokens, self.together, some_tokens)

    def call_count(self) -> ir.Value:
        """Emit the number of times that `multiply` calls `meanwhile` for a whole panel."""
        b = self.builder
        return b.mul(b.divide_up(self.tokens, I64(self.together)), I64(PANEL // self.stretch))

    def _block(
        self,
        records: ir.Value,
        group: ir.Value,
        totals: ir.Value,
        on_stretch: Callable[[ir.Value], None],
        start: ir.Value,
    ) -> None:
        """Add the products of the block at `start` within the group at the column `group`."""
        b = self.builder
        column = b.add(group, start)
        vectors = range(self.vectors)
        inputs = [b.at(records, I64(token), RECORD) for token in range(self.together)]
        weights = b.at(self.weights, column, self.channels)

        def spread(record: ir.Value, byte: ir.Value, kind: ir.Type) -> ir.Value:
            return b.splat(b.read(b.at(record, byte), kind), self.lanes)

        def step(byte: ir.Value, *sums: ir.Value) -> list[ir.Value]:
            line = b.at(weights, byte, self.channels)
            place = b.add(start, byte)
            loaded = [b.read(b.at(line, I64(v), self.size), self.int8s) for v in vectors]
            values = [b.bitcast(spread(record, place, I32), self.int8s) for record in inputs]
            pairs = ((w, x) for x in values for w in loaded)
            return [add(b, self.target, s, w, x) for s, (w, x) in zip(sums, pairs, strict=True)]

        add = small_dot if self.short else dot
        kind = Vector(I16, 2 * self.lanes) if self.short else self.int32s
        bias = b.add(I64(GROUP + 4), b.udiv(start, I64(self.block // 4)))
        biases = [b.bitcast(spread(record, bias, I32), kind) for record in inputs]
        sums = [x for x in biases for _ in vectors]
        for first in range(0, self.block, self.stretch):
            on_stretch(b.add(column, I64(first)))
            sums = b.loop(I64(first), I64(first + self.stretch), 4, step, sums)
        units = b.at(self.units, b.udiv(column, I64(self.block)), 4 * self.channels)
        for token, record in enumerate(inputs):
            own = spread(record, I64(GROUP), F32)
            for v in vectors:
                place = b.at(totals, I64(token * self.vectors + v), self.size)
                unit = b.fmul(own, b.read(b.at(units, I64(v), self.size), self.floats))
                value = b.sitofp(widen(b, self.target, sums.pop(0)), self.floats)
                b.write(place, b.multiply_add(value, unit, b.read(place, self.floats)))

    def write(self, outputs: ir.Value, stride: ir.Value, count: ir.Value) -> None:
        """Copy out the first `count` channels, as float32 with `stride` from token to token."""
        b = self.builder
        whole = b.and_(count, I64(-self.lanes))

        def token(number: ir.Value) -> None:
            source = b.at(self.totals, number, 4 * self.channels)
            out = b.at(outputs, b.mul(number, stride), 4)

            def copy(kind: ir.Type) -> Callable[[ir.Value], None]:
                return lambda i: b.write(b.at(out, i, 4), b.read(b.at(source, i, 4), kind))

            b.loop(I64(0), whole, self.lanes, copy(self.floats))
            b.loop(whole, count, 1, copy(F32))

        b.loop(I64(0), self.tokens, 1, token)
