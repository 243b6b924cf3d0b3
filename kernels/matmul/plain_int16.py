"""Multiply a plain matrix by a few bfloat16 tokens, with both rounded to int16.

A plain row is not rotated, so its outliers would leave one byte too coarse. Each row's codebook is
rounded to int16 as the row is opened, and a weight's two bytes are looked up apart. That pays where
an instruction looks up few bytes. It takes `PlainArguments`, with a float16 codebook, and rows no
shorter than a chunk.
"""

from llvmlite import ir

from ..codegen.ir import F16, F32, I8, I16, I32, I64, Vector, like
from ..codegen.jit import generated
from ..codegen.targets import TARGETS, Target
from .codes import Codes, index_bits
from .int8 import in_units, magnitudes, nearest, pair_products, small_dot, unit_of
from .plain_float import PlainEmitter

# A 32-bit lane sums the products of so many neighbouring columns, which share an input scale.
_LANE = 16
_WEIGHT_PEAK = 32000
_INPUT_PEAK = 4095
# One token's chunk of inputs, in vectors: for each half of the bytes, 8 of int16 and the scales.
_HALF_VECTORS = 9
_BASE = 128  # With half the peak, a cell's base and its step each fit a signed byte.
_PREFETCH = 1024


def takes_int16(target: Target, padded: int) -> bool:
    """Tell whether rows of `padded` columns should use this kernel, and not the one in floats."""
    return 0 < target.byte_entries <= 64 and padded >= 8 * target.vector_bytes


@generated
def int16_kernel(target: str, bits: int, tokens: int) -> ir.Module:
    module = ir.Module()
    worker, entry = (
        _Int16Emitter(module, n, TARGETS[target], bits, tokens) for n in ("work", "run")
    )
    worker.emit_rows(worker.multiply_row, 1)
    entry.round_inputs()
    entry.emit_launch(worker.builder.function)
    return module


class _Int16Emitter(PlainEmitter):
    def __init__(
        self, module: ir.Module, name: str, target: Target, bits: int, tokens: int
    ) -> None:
        super().__init__(module, name)
        self.target = target
        self.bits = bits
        self.tokens = tokens
        self.codes = Codes(self.builder, target)
        self.size = target.vector_bytes
        self.index_bits = index_bits(target, bits)
        # With eight tables or more, one byte within each cell of the index saves half the look-ups.
        self.by_cells = bits - self.index_bits >= 3
        self.floats = Vector(F32, self.size // 4)

    def _start(self, byte: ir.Value) -> ir.Value:
        """Emit a chunk's start. The last one ends with the row; inputs in its overlap are zero."""
        b = self.builder
        return b.minimum(byte, b.sub(self.row_bytes, I64(self.size)))

    def _inputs(self, byte: ir.Value, half: ir.Value) -> ir.Value:
        """Emit the address of one half of a chunk's inputs. `half` counts through all tokens."""
        b = self.builder
        chunk = b.at(self.args.scratch, byte, 2 * _HALF_VECTORS * self.tokens)
        return b.at(chunk, half, _HALF_VECTORS * self.size)

    def round_inputs(self) -> None:
        b = self.builder
        args = self.args
        size = self.size
        padded = b.allocate(Vector(I16, _LANE), 1)

        def lane(token: ir.Value, byte: ir.Value, pair: ir.Value) -> None:
            column = b.mul(b.add(self._start(byte), pair), I64(8))
            count = b.minimum(b.sub(args.columns, column), I64(_LANE))
            count = b.select(b.icmp_signed("<", column, b.mul(byte, I64(8))), I64(0), count)
            source = b.at(args.inputs, b.add(b.mul(token, args.columns), column), 2)
            is_ragged = b.icmp_signed("<", count, I64(_LANE))
            with b.if_then(is_ragged):

                def copy(i: ir.Value) -> None:
                    b.write(b.at(padded, i, 2), b.read(b.at(source, i, 2), I16))

                b.write(padded, Vector(I16, _LANE)(0))
                b.loop(I64(0), count, 1, copy)
            values = b.read_floats(b.select(is_ragged, padded, source), _LANE)
            scale, exact = in_units(b, values, _INPUT_PEAK)
            int16s = b.trunc(nearest(b, exact), Vector(I16, _LANE))
            pairs = b.pick(int16s, (j + 8 * i for j in range(8) for i in range(2)))
            pairs = b.bitcast(pairs, Vector(I32, 8))
            # Of each 16 bytes, the first eight go to one half, and the rest to the other.
            half = b.add(b.add(token, token), b.and_(b.lshr(pair, I64(3)), I64(1)))
            place = b.add(b.and_(pair, I64(-16)), b.mul(b.and_(pair, I64(7)), I64(2)))
            first = b.at(self._inputs(byte, half), place)
            for j in range(8):
                b.write(b.at(first, I64(j), size), b.extract_element(pairs, I32(j)))
            b.write(b.at(first, I64(8), size), scale)

        def token(number: ir.Value) -> None:
            def chunk(byte: ir.Value) -> None:
                b.loop(I64(0), I64(size), 2, lambda pair: lane(number, byte, pair))

            b.loop(I64(0), self.row_bytes, size, chunk)

        b.loop(I64(0), I64(self.tokens), 1, token)

    def multiply_row(self, row: ir.Value) -> None:
        b = self.builder
        args = self.args
        unit, tables = self._tables(b.at(args.codebook, b.mul(row, args.codebook_stride)))
        planes = [self.plane(I64(plane)) for plane in range(self.bits)]

        def chunk(byte: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            offset = b.add(b.mul(row, self.row_bytes), self._start(byte))
            bits = self.codes.read(planes, offset, _PREFETCH)
            inputs = [self._inputs(byte, I64(half)) for half in range(2 * self.tokens)]
            sums: list[ir.Value] = [None] * len(inputs)
            for j, index in enumerate(self.codes.indices(bits[: self.index_bits])):
                halves = self._weights(tables, index, bits[self.index_bits :], j)
                for i, start in enumerate(inputs):
                    int16s = b.read(b.at(start, I64(j), self.size), self.codes.int16s)
                    products = self._products(halves[i % 2], int16s)
                    sums[i] = b.add(sums[i], products) if j else products
            results = list(totals)
            for i, (start, each) in enumerate(zip(inputs, sums, strict=True)):
                if self.target.is_arm:
                    each = b.add(*b.unzip(each))
                scales = b.read(b.at(start, I64(8), self.size), self.floats)
                values = b.sitofp(each, self.floats)
                results[i // 2] = b.multiply_add(values, scales, results[i // 2])
            return results

        zeros = [self.floats(None)] * self.tokens
        for token, total in enumerate(b.loop(I64(0), self.row_bytes, self.size, chunk, zeros)):
            place = b.at(args.outputs, b.add(b.mul(args.rows, I64(token)), row), 2)
            b.write_floats(place, b.fmul(b.total(total), unit), True)

    def _products(self, weights: ir.Value, inputs: ir.Value) -> ir.Value:
        b = self.builder
        if self.target.is_arm:
            return b.mul(*(b.sext(int16s, like(int16s, I32)) for int16s in (weights, inputs)))
        return pair_products(b, self.target, weights, inputs)

    def _tables(self, codebook: ir.Value) -> tuple[ir.Value, list[ir.Value]]:
        """Round a row's codebook. Return its unit, and its tables of bytes for `_weights`."""
        b = self.builder
        entries = 1 << self.index_bits
        pieces = b.split(b.read(codebook, Vector(I16, 1 << self.bits)), entries)
        for _ in range(self.bits - self.index_bits):  # Until each is one place in every cell.
            pairs = zip(pieces[::2], pieces[1::2], strict=True)
            halves = zip(*(b.unzip(b.join(pair)) for pair in pairs), strict=True)
            pieces = [piece for half in halves for piece in half]
        values = [b.fpext(b.bitcast(p, like(p, F16)), like(p, F32)) for p in pieces]
        least = values[0]
        most = values[0]
        for each in values[1:]:
            least = b.select(b.fcmp_ordered("<", least, each), least, each)
            most = b.maximum_float(most, each)
        largest = b.reduce("smax", b.maximum(magnitudes(b, least), magnitudes(b, most)))
        unit = unit_of(b, largest, _WEIGHT_PEAK // (1 + self.by_cells))
        inverse = b.splat(b.fdiv(F32(1), unit), entries)
        least, most, *values = (b.fmul(each, inverse) for each in (least, most, *values))
        if self.by_cells:
            tables = self._cell_tables(least, most, values)
        else:
            int16s = [nearest(b, each) for each in values]
            tables = [*int16s, *(b.lshr(each, each.type(8)) for each in int16s)]
        length = max(self.size, entries)
        return unit, [b.repeat(b.trunc(each, like(each, I8)), length) for each in tables]

    def _cell_tables(
        self, least: ir.Value, most: ir.Value, values: list[ir.Value]
    ) -> list[ir.Value]:
        """Write weights as ``_BASE * base + step * place``. Only `place` needs the whole code."""
        b = self.builder
        floats = least.type
        base = nearest(b, b.multiply_add(least, floats(1 / _BASE), floats(-0.5)))
        start = b.fmul(b.sitofp(base, floats), floats(float(_BASE)))
        step = nearest(b, b.multiply_add(b.fsub(most, start), floats(1 / 254), floats(0.51)))
        inverse = b.fdiv(floats(1.0), b.sitofp(step, floats))
        places = [nearest(b, b.fmul(b.fsub(each, start), inverse)) for each in values]
        return [base, step, *places]

    def _weights(
        self, tables: list[ir.Value], index: ir.Value, planes: list[ir.Value], j: int
    ) -> list[ir.Value]:
        """Look up the int16 weights of vector `j`, in two halves."""
        b = self.builder
        codes = self.codes
        half = len(tables) // 2
        if not self.by_cells:
            found = (codes.choose(t, index, planes, j) for t in (tables[:half], tables[half:]))
            return [b.bitcast(each, codes.int16s) for each in self._zip(*found)]
        base, step = (codes.look_up(table, index) for table in tables[:2])
        unsigned = self._zip(codes.choose(tables[2:], index, planes, j), codes.int8s(_BASE))
        pairs = zip(unsigned, self._zip(step, base), strict=True)
        return [small_dot(b, self.target._replace(dot="pmaddubsw"), None, *each) for each in pairs]

    def _zip(self, low: ir.Value, high: ir.Value) -> list[ir.Value]:
        """Interleave two vectors within each 16 bytes, as is cheapest: lower halves, then upper."""
        size = self.size
        return [
            self.builder.pick(
                low, (i + o for i in range(size) if i & 8 == half for o in (0, size)), high
            )
            for half in (0, 8)
        ]
