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
from .integer_rows import CHUNK_VECTORS, Rows, build_rows, input_peak, table_offset
from .integer_tiles import build_tiles
from .ir import F16, F32, I8, I32, I64, POINTER, VOID, Vector, compile_function, define, like
from .targets import TARGETS, Target, features_of

_ROUNDER = 1.5 * 2**23  # Adding it leaves a small float32, rounded, in the lowest bits.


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
    """For each token: its floats, its bytes, its sums and its product with the mean."""
    reach = -(-columns // 512) * 512
    return tokens * (4 * reach + reach // 8 * CHUNK_VECTORS + 4 * rows + 4)


def tokens_together(tokens: int) -> int:
    """How many of a call's tokens each decoded row serves, or 0 for all of them."""
    return 1 if tokens == 1 else 4 if tokens <= 8 else 0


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
        self.digits = b.at(job.scratch, b.mul(self.reach, job.tokens), 4)
        self.sums = b.at(self.digits, b.mul(self.token_bytes, job.tokens))
        self.shifts = b.at(self.sums, b.mul(job.rows, job.tokens), 4)

    def emit_entry(self, prepare: ir.Function, multiply: ir.Function, finish: ir.Function) -> None:
        b, job = self.builder, self.job
        by_token = b.select(b.icmp_signed(">", job.tokens, I64(1)), job.threads, I64(1))
        for phase, threads in ((prepare, by_token), (multiply, job.threads), (finish, by_token)):
            b.run_team(phase, self.argument, len(_KINDS), job.launcher, threads)
        b.ret_void()

    def emit_by_token(self, body: Callable[[ir.Value], None]) -> ir.Function:
        self.builder.claim(self.argument, len(_KINDS), I64(1), self.job.tokens, body)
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
            b.call(
                b.inttoptr(function, ir.PointerType(ir.FunctionType(VOID, [POINTER]))), [argument]
            )

        b.claim(self.argument, len(_KINDS), I64(1), job.task_count, run)
        b.ret_void()
        return b.function

    def prepare(self, token: ir.Value) -> None:
        b, job = self.builder, self.job
        floats = b.at(job.scratch, b.mul(token, self.reach), 4)
        inputs, zero = b.at(job.inputs, b.mul(token, job.columns), 2), Vector(F32, 16)(None)
        whole = b.and_(job.columns, I64(-16))
        b.loop(whole, self.reach, 16, lambda i: b.write(b.at(floats, i, 4), zero))
        has_mean = b.icmp_unsigned("!=", b.ptrtoint(job.mean, I64), I64(0))
        mean = b.select(has_mean, job.mean, job.column_scales)

        def scale(column: ir.Value, shift: ir.Value) -> list[ir.Value]:
            count = shift.type.count
            values = b.read_floats(b.at(inputs, column, 2), count, self.bfloat16)
            scales, means = (
                b.read_floats(b.at(p, column, 2), count) for p in (job.column_scales, mean)
            )
            b.write(b.at(floats, column, 4), b.fmul(values, scales))
            return [b.multiply_add(values, means, shift)]

        [most] = b.loop(I64(0), whole, 16, scale, [zero])
        [rest] = b.loop(whole, job.columns, 1, scale, [Vector(F32, 1)(None)])
        b.write(
            b.at(self.shifts, token, 4),
            b.select(has_mean, b.fadd(b.total(most), b.total(rest)), F32(0)),
        )
        self._rotate(floats)
        digits = b.at(self.digits, b.mul(token, self.token_bytes))
        b.loop(I64(0), self.reach, 32, lambda column: self._round(floats, column, digits))

    def _rotate(self, scratch: ir.Value) -> None:
        """The transform of `encoding.rotation`, in place: on 64 columns, then on 128 and 256."""
        b = self.builder
        ends = {size: b.and_(self.padded, I64(-size)) for size in (128, 256)}

        def within_64(start: ir.Value) -> None:
            unit = F32(64**-0.5)
            for size, end in ends.items():
                unit = b.select(b.icmp_signed("<", start, end), F32(size**-0.5), unit)
            values = b.fmul(b.read(b.at(scratch, start, 4), Vector(F32, 64)), b.splat(unit, 64))
            for span in (1, 2, 4, 8, 16, 32):
                signs = Vector(F32, 64)([-1.0 if lane & span else 1.0 for lane in range(64)])
                values = b.multiply_add(
                    values, signs, b.pick(values, (i ^ span for i in range(64)))
                )
            b.write(b.at(scratch, start, 4), values)

        def across(start: ir.Value, half: int) -> None:
            def pair(column: ir.Value) -> None:
                places = [b.at(scratch, b.add(column, I64(offset)), 4) for offset in (0, half)]
                low, high = (b.read(place, Vector(F32, 16)) for place in places)
                b.write(places[0], b.fadd(low, high))
                b.write(places[1], b.fsub(low, high))

            b.loop(start, b.add(start, I64(half)), 16, pair)

        b.loop(I64(0), self.padded, 64, within_64)
        for size, end in ends.items():
            b.loop(I64(0), end, size, lambda start, half=size // 2: across(start, half))

    def _round(self, scratch: ir.Value, column: ir.Value, digits: ir.Value) -> None:
        """Write the coarse and fine bytes of 32 columns, with their scale and biases: one lane."""
        b, size, peak = self.builder, self.target.vector_bytes, input_peak(self.target)
        floats, words = Vector(F32, 32), Vector(I32, 32)
        values = b.read(b.at(scratch, column, 4), floats)
        # By their bits, NaN and infinity are the largest, and so reach the outputs.
        sizes = b.and_(b.bitcast(values, words), words(0x7FFFFFFF))
        largest = b.bitcast(b.intrinsic("llvm.vector.reduce.smax.v32i32", I32, sizes), F32)
        scale = b.fadd(b.fmul(largest, F32(1 / peak)), F32(2.0**-120))
        chunk = b.mul(b.udiv(column, I64(8 * size)), I64(CHUNK_VECTORS * size))
        lane = b.at(b.at(digits, chunk), b.and_(b.lshr(column, I64(5)), I64(size // 4 - 1)), 4)
        b.write(b.at(lane, I64(layout.SCALES), size), scale)
        exact = b.fmul(values, b.splat(b.fdiv(F32(1), scale), 32))
        for first, bias in ((0, layout.COARSE_BIAS), (layout.FINE_INPUTS, layout.FINE_BIAS)):
            raised = b.fadd(exact, floats(_ROUNDER))
            whole = b.sub(b.bitcast(raised, words), b.bitcast(floats(_ROUNDER), words))
            total = b.intrinsic("llvm.vector.reduce.add.v32i32", I32, whole)
            b.write(b.at(lane, I64(bias), size), b.mul(total, I32(-table_offset(self.target))))
            by_vector = b.pick(
                b.trunc(whole, Vector(I8, 32)), (8 * i + j for j in range(8) for i in range(4))
            )
            for j in range(8):
                b.write(
                    b.at(lane, I64(first + j), size),
                    b.extract_element(b.bitcast(by_vector, Vector(I32, 8)), I32(j)),
                )
            exact = b.fmul(b.fsub(exact, b.fsub(raised, floats(_ROUNDER))), floats(2.0 * peak))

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
