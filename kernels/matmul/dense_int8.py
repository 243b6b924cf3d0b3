"""Multiply a matrix of floats by many tokens, rounding both to int8 on the way.

The result is within about 1%, or 3% in short tiles, which is enough to measure importances. Each
`GROUP` of a row's columns has a unit of its own, and so has each of a token's, so an outlier
coarsens only its neighbours. The largest columns of the inputs stay floats: see `outliers`.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import F32, I8, I32, I64, Integer, Pointer, Vector, define, load, size_of
from ..codegen.jit import generated
from ..codegen.targets import TARGETS, Target
from .int8 import low_bytes, magnitudes, table_offset, unit_of
from .outliers import LEDGER_BYTES, Ledger
from .tiles import (
    GROUP,
    MOST_CHANNELS,
    PANEL,
    Tile,
    by_halves,
    length_unit,
    record_at,
    records_bytes,
    write_record,
)

ITEM_SIZES = {"bfloat16": 2, "float16": 2, "float32": 4}
_STEP = 32  # weights that are rounded at a time
_CLAIMED = 2 * MOST_CHANNELS


class DenseArguments(NamedTuple):
    """The dense kernel's arguments. Strides count elements, from one row in memory to the next."""

    inputs: Pointer  # float32 [tokens, columns]
    weights: Pointer  # [channels, columns] or, if transposed, [columns, channels]
    outputs: Pointer  # float32 [tokens, channels]
    scratch: Pointer  # `scratch_bytes`
    launcher: Pointer
    threads: Integer
    input_stride: Integer
    weight_stride: Integer
    output_stride: Integer
    tokens: Integer  # up to `tiles.MOST_TOKENS`
    channels: Integer  # a multiple of `MOST_CHANNELS`
    columns: Integer  # a multiple of `GROUP`


_SIZE = size_of(DenseArguments)


def scratch_bytes(columns: int, tokens: int) -> int:
    """Return the scratch size: a ledger for each group of columns, and then the records."""
    return columns // GROUP * LEDGER_BYTES + records_bytes(columns, tokens)


@generated
def dense_kernel(target: str, dtype: str, transposed: bool) -> ir.Module:
    """Build the matmul for weights of `dtype`, which is a key of `ITEM_SIZES`."""
    module = ir.Module()
    prepare, multiply, entry = (
        _DenseEmitter(module, name, TARGETS[target], dtype, transposed)
        for name in ("prepare", "multiply", "run")
    )
    b = entry.builder
    args = entry.args
    for phase in (prepare.emit_rounding(), multiply.emit_tiles()):
        b.run_threads(phase, entry.argument, _SIZE, args.launcher, args.threads)
    b.ret_void()
    return module


class _DenseEmitter:
    def __init__(
        self, module: ir.Module, name: str, target: Target, dtype: str, transposed: bool
    ) -> None:
        self.builder, self.argument = define(module, name)
        self.target = target
        self.dtype = dtype
        self.patterns = ir.IntType(8 * ITEM_SIZES[dtype])  # A weight's bits, as an integer.
        self.transposed = transposed
        self.short = target.dot == "pmaddubsw"
        b = self.builder
        self.args = load(b, self.argument, DenseArguments)
        self.records = self._ledger(self.args.columns).address

    def _ledger(self, column: ir.Value) -> Ledger:
        b = self.builder
        return Ledger(b, b.at(self.args.scratch, b.udiv(column, I64(GROUP)), LEDGER_BYTES))

    def emit_rounding(self) -> ir.Function:
        b = self.builder
        args = self.args
        floats = Vector(F32, GROUP)
        copy = b.allocate(Vector(F32, 16), GROUP // 16)

        def group(column: ir.Value) -> None:
            inputs = b.at(args.inputs, column, 4)
            ledger = self._ledger(column)
            ledger.choose(inputs, args.input_stride, args.tokens)

            def token(number: ir.Value) -> None:
                b.write(copy, b.read(b.at(inputs, b.mul(number, args.input_stride), 4), floats))
                ledger.set_aside(number, copy)
                record = record_at(b, self.records, args.tokens, column, number)
                write_record(b, self.target, record, b.read(copy, floats), self.short)

            b.loop(I64(0), args.tokens, 1, token)

        b.claim(self.argument, _SIZE, I64(GROUP), args.columns, group)
        b.ret_void()
        return b.function

    def emit_tiles(self) -> ir.Function:
        b = self.builder
        args = self.args
        tile = Tile(b, self.target, self.records, args.tokens, self.short)
        fill = self._fill_by_columns if self.transposed else self._fill_by_channels

        def channels(first: ir.Value) -> None:
            def panel(start: ir.Value) -> None:
                length = b.minimum(I64(PANEL), b.sub(args.columns, start))
                stop = b.add(start, length)
                fill(tile, first, start, length)
                b.loop(start, stop, GROUP, lambda column: self._add_outliers(tile, first, column))
                tile.multiply(start, length, self._prefetcher(tile, first, stop))

            tile.clear()
            b.loop(I64(0), args.columns, PANEL, panel)
            tile.write(b.at(args.outputs, first, 4), args.output_stride, I64(tile.channels))

        b.claim_runs(self.argument, _SIZE, _CLAIMED, args.channels, tile.channels, channels)
        b.ret_void()
        return b.function

    def _add_outliers(self, tile: Tile, first: ir.Value, start: ir.Value) -> None:
        b = self.builder

        def read_weight(channel: ir.Value, column: ir.Value) -> ir.Value:
            return self._read(b.add(first, channel), b.add(start, column), 1)

        self._ledger(start).multiply(read_weight, tile.totals, tile.channels, self.args.tokens)

    def _address(self, channel: ir.Value, column: ir.Value) -> ir.Value:
        b = self.builder
        args = self.args
        row = column if self.transposed else channel
        place = channel if self.transposed else column
        index = b.add(b.mul(row, args.weight_stride), place)
        return b.at(args.weights, index, ITEM_SIZES[self.dtype])

    def _read(self, channel: ir.Value, column: ir.Value, count: int) -> ir.Value:
        return self._read_at(self._address(channel, column), count)

    def _read_at(self, address: ir.Value, count: int) -> ir.Value:
        b = self.builder
        if self.dtype == "float32":
            return b.read(address, Vector(F32, count))
        return b.read_floats(address, count, self.dtype == "bfloat16")

    def _unit_of(self, largest: ir.Value) -> ir.Value:
        """Emit the units for a vector of the largest `magnitudes`, in the weights' own width."""
        b = self.builder
        count = largest.type.count
        place = b.allocate(largest.type, 1)
        b.write(place, largest)
        return unit_of(b, b.bitcast(self._read_at(place, count), Vector(I32, count)), 127)

    def _fill_by_channels(
        self, tile: Tile, first: ir.Value, start: ir.Value, length: ir.Value
    ) -> None:
        b = self.builder
        rows = b.allocate(tile.int8s, tile.lanes * PANEL // tile.size)

        def unit_at(channel: ir.Value, column: ir.Value) -> ir.Value:
            units = b.at(tile.units, b.udiv(column, I64(GROUP)), 4 * tile.channels)
            return b.at(units, channel, 4)

        def measure(channel: ir.Value, column: ir.Value) -> None:
            def add_squares(place: ir.Value, squares: ir.Value) -> list[ir.Value]:
                values = self._read(b.add(first, channel), b.add(start, place), _STEP)
                return [b.multiply_add(values, values, squares)]

            address = self._address(b.add(first, channel), b.add(start, column))
            largest = b.reduce("smax", magnitudes(b, b.read(address, Vector(self.patterns, GROUP))))
            unit = b.extract_element(self._unit_of(b.splat(largest, 1)), I32(0))
            if self.short:
                zeros = [Vector(F32, _STEP)(None)]
                [squares] = b.loop(column, b.add(column, I64(GROUP)), _STEP, add_squares, zeros)
                unit = b.maximum_float(length_unit(b, *by_halves(b, squares, b.fadd)), unit)
            b.write(unit_at(channel, column), unit)

        def convert(channel: ir.Value, column: ir.Value) -> None:
            inverse = b.splat(b.fdiv(F32(1), b.read(unit_at(channel, column), F32)), _STEP)
            row = b.at(rows, b.and_(channel, I64(tile.lanes - 1)), PANEL)

            def some(place: ir.Value) -> None:
                values = self._read(b.add(first, channel), b.add(start, place), _STEP)
                whole = low_bytes(b, values, inverse, table_offset(self.target))
                b.write(b.at(row, place), b.trunc(whole, Vector(I8, _STEP)))

            b.loop(column, b.add(column, I64(GROUP)), _STEP, some)

        def vector(lowest: ir.Value) -> None:
            # In one pass, each group would wait for its own unit.
            for work in (measure, convert):

                def row(channel: ir.Value, work: Callable[..., None] = work) -> None:
                    b.loop(I64(0), length, GROUP, partial(work, channel))

                b.loop(lowest, b.add(lowest, I64(tile.lanes)), 1, row)
            tile.fill(rows, lowest, length)

        b.loop(I64(0), I64(tile.channels), tile.lanes, vector)

    def _fill_by_columns(
        self, tile: Tile, first: ir.Value, start: ir.Value, length: ir.Value
    ) -> None:
        b = self.builder
        count = tile.channels
        int32s = Vector(I32, count)
        floats = Vector(F32, count)
        patterns = Vector(self.patterns, count)
        copies = b.allocate(patterns, GROUP)  # The weights' own lines would evict each other.

        def copy(column: ir.Value) -> ir.Value:
            return b.at(copies, b.and_(column, I64(GROUP - 1)), ITEM_SIZES[self.dtype] * count)

        def measure(column: ir.Value, largest: ir.Value, *squares: ir.Value) -> list[ir.Value]:
            sums = list(squares)
            for byte in range(4):
                own = b.add(column, I64(byte))
                address = self._address(first, b.add(start, own))
                stored = b.read(address, patterns)
                largest = b.maximum(largest, magnitudes(b, stored))
                if sums:
                    values = self._read_at(address, count)
                    sums[byte // 2] = b.multiply_add(values, values, sums[byte // 2])
                b.write(copy(own), stored)
            return [largest, *sums]

        def group(lowest: ir.Value) -> None:
            stop = b.add(lowest, I64(GROUP))
            zeros = [patterns(0), *[floats(None)] * (2 * self.short)]
            largest, *squares = b.loop(lowest, stop, 4, measure, zeros)
            units = self._unit_of(largest)
            if squares:
                units = b.maximum_float(length_unit(b, *squares), units)
            b.write(b.at(tile.units, b.udiv(lowest, I64(GROUP)), 4 * count), units)
            inverse = b.fdiv(units.type(1.0), units)

            def four(column: ir.Value) -> None:
                line = int32s(0)
                for byte in range(4):
                    values = self._read_at(copy(b.add(column, I64(byte))), count)
                    whole = low_bytes(b, values, inverse, table_offset(self.target))
                    whole = b.and_(whole, int32s(255))
                    line = b.or_(line, b.shl(whole, int32s(8 * byte)))
                b.write(b.at(tile.weights, column, count), line)

            b.loop(lowest, stop, 4, four)

        b.loop(I64(0), length, GROUP, group)

    def _prefetcher(
        self, tile: Tile, first: ir.Value, stop: ir.Value
    ) -> Callable[[ir.Value], object]:
        """Return a function that prefetches the panel from `stop` on, a few cache lines a call."""
        b = self.builder
        size = ITEM_SIZES[self.dtype]
        is_last = b.icmp_signed("==", stop, self.args.columns)
        following = self._address(
            b.select(is_last, b.add(first, I64(tile.channels)), first),
            b.select(is_last, I64(0), stop),
        )
        rows = PANEL if self.transposed else tile.channels
        length = tile.channels if self.transposed else PANEL
        lines = -(-length * size // 64) + 1  # A file's tensors need not start on one.
        calls = tile.call_count()

        def ask(line: ir.Value) -> None:
            row = b.at(following, b.mul(b.udiv(line, I64(lines)), self.args.weight_stride), size)
            b.prefetch(b.at(row, b.urem(line, I64(lines)), 64), level=2)

        def first_line(call: ir.Value) -> ir.Value:
            return b.udiv(b.mul(call, I64(rows * lines)), calls)

        return lambda call: b.loop(first_line(call), first_line(b.add(call, I64(1))), 1, ask)
