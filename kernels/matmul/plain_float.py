"""Multiply by a plain matrix straight from its planes, in floats, or write out its rows.

Each kernel is compiled on first use for one target, width, dtype and number of tokens. It trusts
its arguments: the caller owns the memory and has checked the sizes.
"""

from collections.abc import Callable
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import (
    F32,
    I16,
    I32,
    I64,
    POINTER,
    Integer,
    Planes,
    Pointer,
    Vector,
    define,
    field_at,
    load,
    size_of,
)
from ..codegen.jit import generated
from ..codegen.targets import TARGETS
from ..encoding.hadamard import SCALE_BLOCK
from .codes import read_block_scales
from .float_decoders import Decoder, FloatPermute, choose_decoder

MAX_TOKENS = 8
MAX_INVARIANT_TOKENS = 4  # Up to here, each token's sums are added in the order of a lone one's.


class PlainArguments(NamedTuple):
    """The plain kernels' arguments. Below, `padded` is `columns` rounded up to a multiple of 64."""

    codebook: Pointer  # float16 or float32 [2**bits], with `codebook_stride` bytes from row to row
    inputs: Pointer  # [tokens, columns]; not read when dequantizing
    scratch: Pointer  # room for [tokens, padded] float32; not used when dequantizing
    outputs: Pointer  # [tokens, rows], or [rows, padded] when dequantizing
    launcher: Pointer
    threads: Integer
    codebook_stride: Integer
    block_scales: Pointer  # a compact matrix's, and read only by a `scaled` kernel
    block_scale_stride: Integer
    rows: Integer
    columns: Integer
    planes: Planes  # each uint8 [rows, padded / 8]


_SIZE = size_of(PlainArguments)


@generated
def float_kernel(
    target: str, bits: int, half: bool, bfloat16: bool, tokens: int, scaled: bool
) -> ir.Module:
    """Build the matmul for 1 to `MAX_TOKENS` tokens or, for `tokens=0`, the dequantizer.

    `half` says that the codebook is float16, and `bfloat16` that the inputs and outputs are.
    Otherwise each is float32, as the sums always are. `scaled` rows have block scales.
    """
    decoder = choose_decoder(TARGETS[target], bits, half, bfloat16 and not scaled)
    module = ir.Module()
    worker, entry = (
        _FloatEmitter(module, name, decoder, bfloat16, tokens, scaled) for name in ("work", "run")
    )
    if tokens:
        worker.emit_rows(worker.multiply_rows, worker.group)
        entry.arrange_inputs()
    else:
        worker.emit_rows(worker.write_row, 1)
    entry.emit_launch(worker.builder.function)
    return module


class PlainEmitter:
    """An emitter of one function. Threads share the arguments, followed by the next free row."""

    def __init__(self, module: ir.Module, name: str) -> None:
        self.builder, self.argument = define(module, name)
        b = self.builder
        self.args = load(b, self.argument, PlainArguments)
        self.padded = b.round_up(self.args.columns, 64)
        self.row_bytes = b.lshr(self.padded, I64(3))

    def emit_launch(self, worker: ir.Function) -> None:
        self.builder.run_threads(
            worker, self.argument, _SIZE, self.args.launcher, self.args.threads
        )
        self.builder.ret_void()

    def emit_rows(self, body: Callable[[ir.Value], None], step: int) -> None:
        """Emit `for row in range(0, rows, step)`, shared out among the threads."""
        b = self.builder
        args = self.args
        run = b.and_(b.add(b.udiv(args.rows, b.mul(args.threads, I64(8))), I64(16)), I64(-16))

        def work(start: ir.Value) -> None:
            b.loop(start, b.minimum(b.add(start, run), args.rows), step, body)

        b.claim(self.argument, _SIZE, run, args.rows, work)
        b.ret_void()

    def plane(self, index: ir.Value) -> ir.Value:
        b = self.builder
        planes = field_at(b, self.argument, PlainArguments, "planes")
        return b.read(b.at(planes, index, 8), POINTER)


class _FloatEmitter(PlainEmitter):
    def __init__(
        self,
        module: ir.Module,
        name: str,
        decoder: Decoder,
        bfloat16: bool,
        tokens: int,
        scaled: bool,
    ) -> None:
        super().__init__(module, name)
        self.decoder = decoder
        self.bfloat16 = bfloat16
        self.tokens = tokens
        self.scaled = scaled
        self.item_size = 2 if bfloat16 else 4
        self.scratch_size = 2 if decoder.paired else 4
        # Rows taken together share each load of the inputs, while their tables fit the registers.
        roomy = decoder.step == 64 or (isinstance(decoder, FloatPermute) and tokens <= 2)
        self.group = 2 if roomy else 1

    def arrange_inputs(self) -> None:
        """Fill the scratch as [steps, tokens, step], in the decoder's order, padded with zeros."""
        b = self.builder
        args = self.args
        step = self.decoder.step
        last = b.sub(args.columns, I64(1))
        order = b.constant_memory(ir.ArrayType(I64, step)(self.decoder.order))
        size = self.scratch_size

        def place(position: ir.Value) -> None:
            start = b.and_(position, I64(-step))
            lane = b.and_(position, I64(step - 1))
            column = b.add(start, b.read(b.at(order, lane, 8), I64))
            inside = b.icmp_signed("<=", column, last)
            slot = b.at(b.at(args.scratch, start, size * self.tokens), lane, size)
            for token in range(self.tokens):
                index = b.add(b.mul(args.columns, I64(token)), b.minimum(column, last))
                value = b.read(
                    b.at(args.inputs, index, self.item_size), I16 if self.bfloat16 else I32
                )
                if size > self.item_size:
                    value = b.shl(b.zext(value, I32), I32(16))
                b.write(b.at(slot, I64(token * step), size), b.select(inside, value, value.type(0)))

        b.loop(I64(0), self.padded, 1, place)

    def _open_row(self, row: ir.Value) -> Callable[[ir.Value], list[ir.Value]]:
        """Load a row's codebook. Return a function that emits the weights at a given byte."""
        b = self.builder
        args = self.args
        decoder = self.decoder
        tables = decoder.tables(b, b.at(args.codebook, b.mul(row, args.codebook_stride)))
        start = b.mul(row, self.row_bytes)
        planes = [b.at(self.plane(I64(plane)), start) for plane in range(decoder.bits)]

        def weights(byte: ir.Value) -> list[ir.Value]:
            centroids = decoder.weights(b, tables, [b.at(plane, byte) for plane in planes])
            return self._scale_blocks(centroids, row, byte) if self.scaled else centroids

        return weights

    def _scale_blocks(
        self, centroids: list[ir.Value], row: ir.Value, byte: ir.Value
    ) -> list[ir.Value]:
        b = self.builder
        decoder = self.decoder
        start = b.at(self.args.block_scales, b.mul(row, self.args.block_scale_stride))
        by_block = read_block_scales(b, start, byte, decoder.step // SCALE_BLOCK)
        by_column = b.pick(by_block, (column // SCALE_BLOCK for column in decoder.order))
        return list(map(b.fmul, centroids, b.split(by_column, decoder.lanes)))

    def write_row(self, row: ir.Value) -> None:
        b = self.builder
        step = self.decoder.step
        weights = self._open_row(row)
        start = b.at(self.args.outputs, b.mul(row, self.padded), self.item_size)

        def write_step(byte: ir.Value) -> None:
            self._prefetch(row, 1, byte)
            ordered = b.pick(b.join(weights(byte)), map(self.decoder.order.index, range(step)))
            needs_rounding = self.bfloat16 and not self.decoder.paired
            b.write_floats(b.at(start, byte, 8 * self.item_size), ordered, needs_rounding)

        b.loop(I64(0), self.row_bytes, step // 8, write_step)

    def multiply_rows(self, first: ir.Value) -> None:
        b = self.builder
        args = self.args
        decoder = self.decoder
        tokens = self.tokens
        # A group that overhangs the matrix repeats the last row.
        last = b.sub(args.rows, I64(1))
        rows = [b.minimum(b.add(first, I64(offset)), last) for offset in range(self.group)]
        readers = [self._open_row(row) for row in rows]
        floats = Vector(F32, decoder.lanes)
        chains = 2 if tokens <= MAX_INVARIANT_TOKENS else 1  # to hide the adder's latency

        def multiply_step(byte: ir.Value, *carried: ir.Value) -> list[ir.Value]:
            sums = list(carried)
            self._prefetch(first, self.group, byte)
            inputs = b.at(args.scratch, byte, 8 * self.scratch_size * tokens)
            for member, weights in enumerate(readers):
                for part, weight in enumerate(weights(byte)):
                    for token in range(tokens):
                        offset = I64(token * decoder.step + part * weight.type.count)
                        x = b.read(b.at(inputs, offset, self.scratch_size), weight.type)
                        slot = (member * tokens + token) * chains + part % chains
                        sums[slot] = decoder.multiply_add(b, weight, x, sums[slot])
            return sums

        zeros = [floats(None)] * (self.group * tokens * chains)
        sums = b.loop(I64(0), self.row_bytes, decoder.step // 8, multiply_step, zeros)
        for member, row in enumerate(rows):
            for token in range(tokens):
                slot = (member * tokens + token) * chains
                total = b.total(b.join(sums[slot : slot + chains]))
                index = b.add(b.mul(args.rows, I64(token)), row)
                b.write_floats(b.at(args.outputs, index, self.item_size), total, self.bfloat16)

    def _prefetch(self, first: ir.Value, group: int, byte: ir.Value) -> None:
        """Prefetch the rows two groups ahead, one plane a step. A prefetch never faults.

        The hardware loses track of so many short streams, one for each plane of each row.
        """
        b = self.builder
        plane = b.minimum(b.and_(b.lshr(byte, I64(3)), I64(7)), I64(self.decoder.bits - 1))
        ahead = b.mul(b.add(first, I64(2 * group)), self.row_bytes)
        start = b.at(self.plane(plane), ahead)
        lines = b.at(start, b.and_(byte, I64(-64)), group)
        for line in range(group):
            b.prefetch(b.at(lines, I64(line), 64))
