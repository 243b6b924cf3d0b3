"""Multiply a compact matrix by 16-bit inputs, in int8 and in one call.

It scales and rotates the inputs, rounds them to int8, hands out runs of rows to the threads, and
puts the sums back in the rows' own order. A run of rows meets a few tokens in `compact_matvec`, and
many, as in a prompt, in `tiles`. A token's result depends on whether the call is tiled, but never
on the other tokens or on the threads.
"""

from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import (
    F16,
    F32,
    I8,
    I32,
    I64,
    Builder,
    Integer,
    Planes,
    Pointer,
    Vector,
    define,
    like,
    load,
    size_of,
    store,
)
from ..codegen.jit import generated
from ..codegen.targets import TARGETS, Target
from ..encoding.hadamard import SCALE_BLOCK
from . import compact_matvec as layout
from . import tiles
from .compact_matvec import CHUNK_VECTORS, RowArguments, RowEmitter, build_rows
from .int8 import fine_steps, in_units, input_peak, nearest, table_offset
from .tiles import GROUP, PANEL, Tile, weight_offset

_BLOCK = GROUP  # It is also the longest of the rotation.
_MOST_TOGETHER = 4
# The column behind each byte of a group, as the planes are transposed.
_ORDER = [start + 8 * i + j for start in range(0, GROUP, 32) for j in range(8) for i in range(4)]


class CompactArguments(NamedTuple):
    inputs: Pointer  # [tokens, columns]
    outputs: Pointer  # [tokens, rows]
    scratch: Pointer  # `scratch_bytes`
    launcher: Pointer
    threads: Integer
    tokens: Integer
    tiled: Integer  # whether the tasks' kernels are tiled
    matrix: Pointer  # packed `MatrixArguments`


class MatrixArguments(NamedTuple):
    """The arguments that describe the matrix, and so are the same for every call."""

    column_scales: Pointer  # bfloat16 [columns]
    mean: Pointer  # the same, or null
    row_scales: Pointer  # bfloat16 [rows]
    positions: Pointer  # int32 [rows]: where each row is in the planes
    block_scales: Pointer  # in the planes' order
    block_scale_stride: Integer
    tasks: Pointer  # [task_count] of packed `RowTask`
    task_count: Integer
    rows: Integer
    columns: Integer
    planes: Planes


class RowTask(NamedTuple):
    """One thread's task: a range of rows of one width."""

    kernel: Integer  # the address of a `row_kernel`
    tables: Pointer
    first: Integer
    stop: Integer


_SIZE = size_of(CompactArguments)


def scratch_bytes(rows: int, columns: int, tokens: int) -> int:
    """Return the scratch size: each token's int8 inputs, sums and product with the mean."""
    reach = -(-columns // PANEL) * PANEL
    return tokens * (reach // 8 * CHUNK_VECTORS + 4 * rows + 4) + tiles.records_bytes(0, 0)


def tokens_together(tokens: int) -> int:
    """Return how many of a call's tokens share each decoded row, if the call is not tiled."""
    groups = -(-tokens // _MOST_TOGETHER)
    return -(-tokens // groups)


@generated
def row_kernel(target: str, bits: int, together: int) -> ir.Module:
    """Build the kernel for rows of one width and `together` tokens. With 0, it is tiled."""
    if together:
        return build_rows(TARGETS[target], bits, together)
    module = ir.Module()
    _TileEmitter(module, TARGETS[target], bits, 0).emit()
    return module


@generated
def compact_kernel(target: str, bfloat16: bool) -> ir.Module:
    """Build the whole matmul, with inputs and outputs in bfloat16 or else float16."""
    module = ir.Module()
    prepare, multiply, finish, entry = (
        _CompactEmitter(module, name, TARGETS[target], bfloat16)
        for name in ("prepare", "multiply", "finish", "run")
    )
    entry.emit_entry(
        prepare.emit_by_token(prepare.prepare),
        multiply.emit_tasks(),
        finish.emit_by_token(finish.finish),
    )
    return module


class _CompactEmitter:
    """An emitter of one function. Threads share a copy of the arguments, followed by a counter."""

    def __init__(self, module: ir.Module, name: str, target: Target, bfloat16: bool) -> None:
        self.builder, self.argument = define(module, name)
        self.target = target
        self.bfloat16 = bfloat16
        b = self.builder
        args = load(b, self.argument, CompactArguments)
        self.args = args
        self.matrix = load(b, args.matrix, MatrixArguments)
        self.padded = b.round_up(self.matrix.columns, 64)
        self.reach = b.round_up(self.matrix.columns, 8 * target.vector_bytes)  # Whole chunks.
        self.token_bytes = b.mul(b.lshr(self.reach, I64(3)), I64(CHUNK_VECTORS))
        self.int8_inputs = args.scratch
        room = b.mul(b.lshr(b.round_up(self.matrix.columns, PANEL), I64(3)), I64(CHUNK_VECTORS))
        self.sums = b.at(self.int8_inputs, b.mul(room, args.tokens))
        self.shifts = b.at(self.sums, b.mul(self.matrix.rows, args.tokens), 4)

    def emit_entry(self, prepare: ir.Function, multiply: ir.Function, finish: ir.Function) -> None:
        b = self.builder
        args = self.args
        by_token = b.select(b.icmp_signed(">", args.tokens, I64(2)), args.threads, I64(1))
        for phase, threads in ((prepare, by_token), (multiply, args.threads), (finish, by_token)):
            b.run_threads(phase, self.argument, _SIZE, args.launcher, threads)
        b.ret_void()

    def emit_by_token(self, body: Callable[[ir.Value], None]) -> ir.Function:
        self.builder.claim_runs(self.argument, _SIZE, 2, self.args.tokens, 1, body)
        self.builder.ret_void()
        return self.builder.function

    def emit_tasks(self) -> ir.Function:
        """Emit the loop in which free threads claim tasks, which are sized in bytes, not rows."""
        b = self.builder
        args = self.args
        packed = b.allocate(I64, size_of(RowArguments) // 8)

        def run(number: ir.Value) -> None:
            task = load(b, b.at(self.matrix.tasks, number, size_of(RowTask)), RowTask)
            arguments = RowArguments(
                tables=task.tables,
                inputs=self.int8_inputs,
                sums=self.sums,
                block_scales=self.matrix.block_scales,
                block_scale_stride=self.matrix.block_scale_stride,
                first=task.first,
                stop=task.stop,
                rows=self.matrix.rows,
                row_bytes=b.lshr(self.padded, I64(3)),
                tokens=args.tokens,
                planes=self.matrix.planes,
            )
            store(b, packed, arguments)
            b.call_kernel(task.kernel, packed)

        b.claim(self.argument, _SIZE, I64(1), self.matrix.task_count, run)
        b.ret_void()
        return b.function

    def prepare(self, token: ir.Value) -> None:
        """Scale, rotate and round one token's inputs, and take their product with the mean."""
        b = self.builder
        args = self.args
        floats = b.allocate(Vector(F32, 16), _BLOCK // 16)
        zero = Vector(F32, 16)(None)
        inputs = b.at(args.inputs, b.mul(token, self.matrix.columns), 2)
        has_mean = b.icmp_unsigned("!=", b.ptrtoint(self.matrix.mean, I64), I64(0))
        mean = b.select(has_mean, self.matrix.mean, self.matrix.column_scales)

        def block(start: ir.Value, most: ir.Value, rest: ir.Value) -> list[ir.Value]:
            def scale(place: ir.Value, shift: ir.Value) -> list[ir.Value]:
                count = shift.type.count
                column = b.add(start, place)
                values = b.read_floats(b.at(inputs, column, 2), count, self.bfloat16)
                scales, means = (
                    b.read_floats(b.at(p, column, 2), count)
                    for p in (self.matrix.column_scales, mean)
                )
                b.write(b.at(floats, place, 4), b.fmul(values, scales))
                return [b.multiply_add(values, means, shift)]

            filled = b.maximum(b.minimum(I64(_BLOCK), b.sub(self.matrix.columns, start)), I64(0))
            whole = b.and_(filled, I64(-16))
            b.loop(whole, I64(_BLOCK), 16, lambda i: b.write(b.at(floats, i, 4), zero))
            shifts = b.loop(I64(0), whole, 16, scale, [most])
            shifts += b.loop(whole, filled, 1, scale, [rest])
            self._rotate(floats, b.round_up(filled, 64))
            self._round(floats, start, token)
            return shifts

        most, rest = b.loop(I64(0), self.reach, _BLOCK, block, [zero, Vector(F32, 1)(None)])
        shift = b.select(has_mean, b.fadd(b.total(most), b.total(rest)), F32(0))
        b.write(b.at(self.shifts, token, 4), shift)

    def _rotate(self, floats: ir.Value, length: ir.Value) -> None:
        """Apply the Hadamard rotation in place: within 64 columns, then across 128 and 256."""
        b = self.builder
        ends = {size: b.and_(length, I64(-size)) for size in (128, 256)}

        def within_64(start: ir.Value) -> None:
            unit = F32(64**-0.5)
            for size, end in ends.items():
                unit = b.select(b.icmp_signed("<", start, end), F32(size**-0.5), unit)
            values = b.fmul(b.read(b.at(floats, start, 4), Vector(F32, 64)), b.splat(unit, 64))
            for span in (1, 2, 4, 8, 16, 32):
                signs = Vector(F32, 64)([-1.0 if lane & span else 1.0 for lane in range(64)])
                values = b.multiply_add(
                    values, signs, b.pick(values, (i ^ span for i in range(64)))
                )
            b.write(b.at(floats, start, 4), values)

        def across(start: ir.Value, half: int) -> None:
            def pair(column: ir.Value) -> None:
                places = [b.at(floats, b.add(column, I64(offset)), 4) for offset in (0, half)]
                low, high = (b.read(place, Vector(F32, 16)) for place in places)
                b.write(places[0], b.fadd(low, high))
                b.write(places[1], b.fsub(low, high))

            b.loop(start, b.add(start, I64(half)), 16, pair)

        b.loop(I64(0), length, 64, within_64)
        for size, end in ends.items():
            b.loop(I64(0), end, size, lambda start, half=size // 2: across(start, half))

    def _round(self, floats: ir.Value, start: ir.Value, token: ir.Value) -> None:
        """Round a block of inputs to int8, and store it in the layout that the tasks read."""
        b = self.builder
        args = self.args
        int8_inputs = b.at(self.int8_inputs, b.mul(token, self.token_bytes))

        def lane(place: ir.Value) -> None:
            values = b.read(b.at(floats, place, 4), Vector(F32, 32))
            self._write_lane(values, b.add(start, place), int8_inputs)

        with b.if_else(b.icmp_signed("!=", args.tiled, I64(0))) as (tiled, by_rows):
            with tiled:
                rest = b.pick(b.read(floats, Vector(F32, _BLOCK)), _ORDER)
                for column in (start, b.add(start, _fine_column(b, self.matrix.columns))):
                    record = tiles.record_at(b, self.int8_inputs, args.tokens, column, token)
                    rest = tiles.write_record(b, self.target, record, rest, block=SCALE_BLOCK)
            with by_rows:
                b.loop(I64(0), I64(_BLOCK), 32, lane)

    def _write_lane(self, values: ir.Value, column: ir.Value, int8_inputs: ir.Value) -> None:
        """Store the coarse and fine bytes of 32 columns, with their scale and biases."""
        b = self.builder
        size = self.target.vector_bytes
        peak = input_peak(self.target)
        chunk = b.mul(b.udiv(column, I64(8 * size)), I64(CHUNK_VECTORS * size))
        lane = b.at(b.at(int8_inputs, chunk), b.and_(b.lshr(column, I64(5)), I64(size // 4 - 1)), 4)
        scale, exact = in_units(b, values, peak)
        b.write(b.at(lane, I64(layout.SCALES), size), scale)

        def write_bytes(first: int, whole: ir.Value) -> None:
            int8s = b.pick(b.trunc(whole, Vector(I8, 32)), _ORDER[:32])
            by_vector = b.bitcast(int8s, Vector(I32, 8))
            for j in range(8):
                b.write(b.at(lane, I64(first + j), size), b.extract_element(by_vector, I32(j)))

        if peak < 127:
            write_bytes(layout.FULL_INPUTS, nearest(b, b.fadd(exact, exact)))
        for first, bias in ((0, layout.COARSE_BIAS), (layout.FINE_INPUTS, layout.FINE_BIAS)):
            whole = nearest(b, exact)
            total = b.mul(b.reduce("add", whole), I32(-table_offset(self.target)))
            b.write(b.at(lane, I64(bias), size), total)
            write_bytes(first, whole)
            rest = b.fsub(exact, b.sitofp(whole, exact.type))
            exact = b.fmul(rest, exact.type(float(fine_steps(self.target))))

    def finish(self, token: ir.Value) -> None:
        """Put one token's sums in row order, scale them, add the mean's part, and store them."""
        b = self.builder
        args = self.args
        start = b.mul(token, self.matrix.rows)
        last = b.sub(self.matrix.rows, I64(1))
        sums = b.at(self.sums, start, 4)
        outputs = b.at(args.outputs, start, 2)
        shift = b.read(b.at(self.shifts, token, 4), F32)

        def gather(row: ir.Value, count: int) -> None:
            found = Vector(F32, count)(None)
            for lane in range(count):
                position = b.zext(
                    b.read(b.at(self.matrix.positions, b.add(row, I64(lane)), 4), I32), I64
                )
                value = b.read(b.at(sums, b.minimum(position, last), 4), F32)
                found = b.insert_element(found, value, I32(lane))
            scales = b.read_floats(b.at(self.matrix.row_scales, row, 2), count)
            values = b.multiply_add(found, scales, b.splat(shift, count))
            narrowed = values if self.bfloat16 else b.fptrunc(values, like(values, F16))
            b.write_floats(b.at(outputs, row, 2), narrowed, self.bfloat16)

        whole = b.and_(self.matrix.rows, I64(-8))
        b.loop(I64(0), whole, 8, lambda row: gather(row, 8))
        b.loop(whole, self.matrix.rows, 1, lambda row: gather(row, 1))


def _fine_column(b: Builder, columns: ir.Value) -> ir.Value:
    """Emit the column at which the records of the fine inputs start."""
    return b.round_up(columns, PANEL)


class _TileEmitter(RowEmitter):
    """An emitter of `run(RowArguments *)` for many tokens, whose inputs are records of `tiles`.

    A wide row goes through three times: its coarse bytes meet the inputs' coarse and fine ones, and
    its fine bytes the coarse ones. The records of the fine inputs follow those of the coarse.
    """

    def emit(self) -> None:
        b = self.builder
        args = self.args
        tile = Tile(b, self.target, args.inputs, args.tokens, block=SCALE_BLOCK)
        self.tile = tile
        self.lines = b.allocate(self.int8s, tile.lanes * PANEL // self.size)

        def rows(first: ir.Value) -> None:
            tile.clear()
            b.loop(I64(0), args.row_bytes, PANEL // 8, lambda byte: self._panel(first, byte))
            count = b.minimum(I64(tile.channels), b.sub(args.stop, first))
            tile.write(b.at(args.sums, first, 4), args.rows, count)

        b.loop(args.first, args.stop, tile.channels, rows)
        b.ret_void()

    def _panel(self, first: ir.Value, start: ir.Value) -> None:
        b = self.builder
        args = self.args
        tile = self.tile
        length = b.minimum(I64(PANEL // 8), b.sub(args.row_bytes, start))
        columns = b.mul(b.round_up(length, self.size), I64(8))
        units = [self.unit, b.fmul(self.unit, self.fine_unit)][: 1 + self.wide]
        offset = weight_offset(self.target)
        for kind, unit in enumerate(units):

            def decode(
                lowest: ir.Value, lane: ir.Value, kind: int = kind, unit: ir.Value = unit
            ) -> None:
                channel = b.add(lowest, lane)
                # A tile that overhangs the rows repeats the last.
                row = b.minimum(b.add(first, channel), b.sub(args.stop, I64(1)))
                self._write_units(row, start, channel, unit)

                def chunk(byte: ir.Value) -> None:
                    line = b.at(b.at(self.lines, lane, PANEL), byte, 8)
                    for j, each in enumerate(self._decode(row, b.add(start, byte), PANEL // 8)):
                        weights = b.add(each.sign(each.found[kind]), self.int8s(offset))
                        b.write(b.at(line, I64(j), self.size), weights)

                b.loop(I64(0), length, self.size, chunk)

            def vector(lowest: ir.Value) -> None:
                b.loop(I64(0), I64(tile.lanes), 1, lambda lane: decode(lowest, lane))
                tile.fill(self.lines, lowest, columns, woven=True)

            b.loop(I64(0), I64(tile.channels), tile.lanes, vector)
            firsts = [b.mul(start, I64(8))]
            if self.wide and kind == 0:
                firsts.append(b.add(firsts[0], _fine_column(b, b.mul(args.row_bytes, I64(8)))))
            for column in firsts:
                tile.multiply(column, b.mul(length, I64(8)), lambda _: None)

    def _write_units(
        self, row: ir.Value, byte: ir.Value, channel: ir.Value, unit: ir.Value
    ) -> None:
        """Give one channel of the tile its units for a panel."""
        b = self.builder
        blocks = PANEL // SCALE_BLOCK
        units = b.fmul(self._block_scales(row, byte, blocks), b.splat(unit, blocks))
        first = b.at(self.tile.units, channel, 4)
        for block in range(blocks):
            place = b.at(first, I64(block), 4 * self.tile.channels)
            b.write(place, b.extract_element(units, I32(block)))
