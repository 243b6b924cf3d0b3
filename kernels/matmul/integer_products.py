"""A compact matrix times 16-bit inputs, in one call.

It scales and rotates the inputs, rounds them to bytes, hands out runs of rows to a team of threads,
and puts the sums back in the rows' own order. It trusts its `Job`, as the kernels in floats do.
"""

import struct
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

from llvmlite import ir

from . import integer_rows as layout
from . import tiles
from .integer_rows import CHUNK_VECTORS, Rows, build_rows
from .integer_tiles import ORDER, build_tiles, fine_column
from .ir import F16, F32, I8, I32, I64, POINTER, Vector, compile_function, define, like
from .octets import fine_steps, in_units, input_peak, nearest, table_offset
from .targets import TARGETS, Target, features_of

_BLOCK = tiles.GROUP  # It is also the longest of the rotation.
_FEW_TOKENS = 8


class Job(NamedTuple):
    """The kernel's argument. The addresses of eight planes follow it."""

    inputs: Any  # [tokens, columns]
    outputs: Any  # [tokens, rows]
    scratch: Any  # `scratch_bytes`
    launcher: Any  # a function like OpenMP's `GOMP_parallel`; not called for one thread
    threads: Any
    tokens: Any
    # The rest is the same for every call.
    column_scales: Any  # bfloat16 [columns]
    mean: Any  # the same, or null
    row_scales: Any  # bfloat16 [rows]
    positions: Any  # int32 [rows]: where each row is in the planes
    tasks: Any  # int64 [task_count, 4]: a function from `row_kernel`, its tables, first row, stop
    task_count: Any
    rows: Any
    columns: Any


_KINDS = [POINTER] * 4 + [I64] * 2 + [POINTER] * 5 + [I64] * 3 + [POINTER] * 8
pack_call = struct.Struct("6Q").pack
pack_matrix = struct.Struct(f"{len(_KINDS) - 6}Q").pack


def scratch_bytes(rows: int, columns: int, tokens: int) -> int:
    """For each token: its bytes, its sums and its product with the mean."""
    reach = -(-columns // tiles.SLAB) * tiles.SLAB
    return tokens * (reach // 8 * CHUNK_VECTORS + 4 * rows + 4)


def tokens_together(tokens: int) -> int:
    """How many of a call's tokens each decoded row serves, or 0 for all of them."""
    return 1 if tokens == 1 else 4 if tokens <= _FEW_TOKENS else 0


@cache
def row_kernel(target: str, bits: int, together: int) -> Any:
    """The function for the tasks of one width."""
    kind = TARGETS[target]
    module = build_rows(kind, bits, together) if together else build_tiles(kind, bits)
    return compile_function(module, "run", features_of(target))


@cache
def product_kernel(target: str, bfloat16: bool) -> Callable[[bytes], None]:
    """The product, with inputs and outputs in bfloat16 or else float16."""
    module = ir.Module()
    prepare, multiply, finish, entry = (
        _Emitter(module, name, TARGETS[target], bfloat16)
        for name in ("prepare", "multiply", "finish", "run")
    )
    entry.emit_entry(
        prepare.emit_by_token(prepare.prepare),
        multiply.emit_tasks(),
        finish.emit_by_token(finish.finish),
    )
    return compile_function(module, "run", features_of(target))


class _Emitter:
    """Writes one function. The team shares a copy of the job, followed by a counter."""

    def __init__(self, module: ir.Module, name: str, target: Target, bfloat16: bool) -> None:
        self.builder, self.argument = define(module, name)
        self.target, self.bfloat16, b = target, bfloat16, self.builder
        fields = b.fields(self.argument, _KINDS)
        self.job, self.planes = Job(*fields[:-8]), fields[-8:]
        job = self.job
        self.padded = b.round_up(job.columns, 64)
        self.reach = b.round_up(job.columns, 8 * target.vector_bytes)  # Whole chunks.
        self.token_bytes = b.mul(b.lshr(self.reach, I64(3)), I64(CHUNK_VECTORS))
        self.digits = job.scratch
        room = b.mul(b.lshr(b.round_up(job.columns, tiles.SLAB), I64(3)), I64(CHUNK_VECTORS))
        self.sums = b.at(self.digits, b.mul(room, job.tokens))
        self.shifts = b.at(self.sums, b.mul(job.rows, job.tokens), 4)

    def emit_entry(self, prepare: ir.Function, multiply: ir.Function, finish: ir.Function) -> None:
        b, job = self.builder, self.job
        by_token = b.select(b.icmp_signed(">", job.tokens, I64(2)), job.threads, I64(1))
        for phase, threads in ((prepare, by_token), (multiply, job.threads), (finish, by_token)):
            b.run_team(phase, self.argument, len(_KINDS), job.launcher, threads)
        b.ret_void()

    def emit_by_token(self, body: Callable[[ir.Value], None]) -> ir.Function:
        self.builder.claim_runs(self.argument, len(_KINDS), 2, self.job.tokens, 1, body)
        self.builder.ret_void()
        return self.builder.function

    def emit_tasks(self) -> ir.Function:
        """Tasks are measured in bytes, whatever their width, and go to whoever is free."""
        b, job = self.builder, self.job
        argument = b.allocate(I64, len(Rows._fields) + 8)

        def run(number: ir.Value) -> None:
            function, tables, first, stop = b.fields(b.at(job.tasks, number, 32), [I64] * 4)
            row_bytes = b.lshr(self.padded, I64(3))
            rows = Rows(
                tables, self.digits, self.sums, first, stop, job.rows, row_bytes, job.tokens
            )
            for place, value in enumerate([*rows, *self.planes]):
                b.write(b.at(argument, I64(place), 8), value)
            b.call_kernel(function, argument)

        b.claim(self.argument, len(_KINDS), I64(1), job.task_count, run)
        b.ret_void()
        return b.function

    def prepare(self, token: ir.Value) -> None:
        b, job = self.builder, self.job
        floats, zero = b.allocate(Vector(F32, 16), _BLOCK // 16), Vector(F32, 16)(None)
        inputs = b.at(job.inputs, b.mul(token, job.columns), 2)
        has_mean = b.icmp_unsigned("!=", b.ptrtoint(job.mean, I64), I64(0))
        mean = b.select(has_mean, job.mean, job.column_scales)

        def block(start: ir.Value, most: ir.Value, rest: ir.Value) -> list[ir.Value]:
            def scale(place: ir.Value, shift: ir.Value) -> list[ir.Value]:
                count, column = shift.type.count, b.add(start, place)
                values = b.read_floats(b.at(inputs, column, 2), count, self.bfloat16)
                scales, means = (
                    b.read_floats(b.at(p, column, 2), count) for p in (job.column_scales, mean)
                )
                b.write(b.at(floats, place, 4), b.fmul(values, scales))
                return [b.multiply_add(values, means, shift)]

            filled = b.maximum(b.minimum(I64(_BLOCK), b.sub(job.columns, start)), I64(0))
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
        """The transform of `encoding.rotation`, in place: on 64 columns, then on 128 and 256."""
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
        """Write a block's bytes, in the form that the tasks of so many tokens read."""
        b, job = self.builder, self.job
        digits = b.at(self.digits, b.mul(token, self.token_bytes))

        def lane(place: ir.Value) -> None:
            values = b.read(b.at(floats, place, 4), Vector(F32, 32))
            self._write_lane(values, b.add(start, place), digits)

        with b.if_else(b.icmp_signed(">", job.tokens, I64(_FEW_TOKENS))) as (many, few):
            with many:
                rest = b.pick(b.read(floats, Vector(F32, _BLOCK)), ORDER)
                for column in (start, b.add(start, fine_column(b, job.columns))):
                    record = tiles.record_at(b, self.digits, job.tokens, column, token)
                    rest = tiles.write_record(b, self.target, record, rest)
            with few:
                b.loop(I64(0), I64(_BLOCK), 32, lane)

    def _write_lane(self, values: ir.Value, column: ir.Value, digits: ir.Value) -> None:
        """The coarse and fine bytes of 32 columns, with their scale and biases."""
        b, size, peak = self.builder, self.target.vector_bytes, input_peak(self.target)
        chunk = b.mul(b.udiv(column, I64(8 * size)), I64(CHUNK_VECTORS * size))
        lane = b.at(b.at(digits, chunk), b.and_(b.lshr(column, I64(5)), I64(size // 4 - 1)), 4)
        scale, exact = in_units(b, values, peak)
        b.write(b.at(lane, I64(layout.SCALES), size), scale)

        def store(first: int, whole: ir.Value) -> None:
            octets = b.pick(b.trunc(whole, Vector(I8, 32)), ORDER[:32])
            by_vector = b.bitcast(octets, Vector(I32, 8))
            for j in range(8):
                b.write(b.at(lane, I64(first + j), size), b.extract_element(by_vector, I32(j)))

        if peak < 127:
            store(layout.FULL_INPUTS, nearest(b, b.fadd(exact, exact)))
        for first, bias in ((0, layout.COARSE_BIAS), (layout.FINE_INPUTS, layout.FINE_BIAS)):
            whole = nearest(b, exact)
            total = b.mul(b.reduce("add", whole), I32(-table_offset(self.target)))
            b.write(b.at(lane, I64(bias), size), total)
            store(first, whole)
            rest = b.fsub(exact, b.sitofp(whole, exact.type))
            exact = b.fmul(rest, exact.type(float(fine_steps(self.target))))

    def finish(self, token: ir.Value) -> None:
        b, job = self.builder, self.job
        start, last = b.mul(token, job.rows), b.sub(job.rows, I64(1))
        sums, outputs = b.at(self.sums, start, 4), b.at(job.outputs, start, 2)
        shift = b.read(b.at(self.shifts, token, 4), F32)

        def gather(row: ir.Value, count: int) -> None:
            found = Vector(F32, count)(None)
            for lane in range(count):
                position = b.zext(b.read(b.at(job.positions, b.add(row, I64(lane)), 4), I32), I64)
                value = b.read(b.at(sums, b.minimum(position, last), 4), F32)
                found = b.insert_element(found, value, I32(lane))
            scales = b.read_floats(b.at(job.row_scales, row, 2), count)
            values = b.multiply_add(found, scales, b.splat(shift, count))
            halves = values if self.bfloat16 else b.fptrunc(values, like(values, F16))
            b.write_floats(b.at(outputs, row, 2), halves, self.bfloat16)

        whole = b.and_(job.rows, I64(-8))
        b.loop(I64(0), whole, 8, lambda row: gather(row, 8))
        b.loop(whole, job.rows, 1, lambda row: gather(row, 1))
