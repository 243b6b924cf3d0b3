"""Rows of one width times inputs in bytes: transpose the planes, look up bytes, and multiply.

A chunk is one vector of each plane. Transposing its bits gives eight vectors of codes, of which
vector j has column ``8 * i + j`` in byte i. So each 32-bit lane of a dot product covers 32
neighbouring columns, and those have an input scale of their own.

Up to `NARROW_BITS`, a byte for each weight and each input rounds far less than quantizing did.
Wider rows add a second, finer byte to each, and all but the product of those two. Where an input
has only seven bits, it needs its fine byte one width sooner.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from .ir import F32, I8, I16, I32, I64, POINTER, Builder, Vector, define
from .octets import dot, fine_steps, input_peak, small_dot, table_offset, widen
from .targets import Target

NARROW_BITS = 5
# One token's chunk of inputs, in vectors: 8 of coarse bytes, 8 of fine ones, and then these.
FINE_INPUTS, SCALES, COARSE_BIAS, FINE_BIAS, CHUNK_VECTORS = 8, 16, 17, 18, 19
_TABLE = 64  # bytes. The two units take the place of a first table.
_PREFETCH = 1024
_REACHES = np.linspace(1, 1.25, 64)


class Rows(NamedTuple):
    """The argument of a function from `build_rows`. The addresses of eight planes follow it."""

    tables: Any  # from `byte_tables`
    inputs: Any  # [tokens, chunks, CHUNK_VECTORS, vector]
    sums: Any  # float32 [tokens, rows]
    first: Any
    stop: Any
    rows: Any
    row_bytes: Any  # The last chunk may read on past a row, where the inputs are zero.
    tokens: Any


def _index_bits(target: Target, bits: int) -> int:
    """How many of a code's first bits index a table. Each further plane chooses between tables."""
    return min(bits, min(target.byte_entries, _TABLE).bit_length() - 1)


def byte_tables(target: Target, centroids: np.ndarray) -> np.ndarray:
    """One codebook as uint8 [tables, 64]: its two units as float32, the coarse table, the fine."""
    bits = len(centroids).bit_length() - 1
    cells = centroids.astype(np.float64).reshape(1 << _index_bits(target, bits), -1)
    # The share of normal values that each centroid of their k-means stands for.
    masses = np.exp(-(cells**2) / 3) + 1e-9
    if bits <= NARROW_BITS:
        unit, coarse = _round_to_bytes(cells, masses, _REACHES)
        units, tables = (unit, 0.0), coarse
    else:
        middles = (cells.min(axis=1, keepdims=True) + cells.max(axis=1, keepdims=True)) / 2
        unit, coarse = _round_to_bytes(middles, masses.sum(axis=1, keepdims=True), _REACHES)
        fine_unit, fine = _round_to_bytes(cells - unit * coarse, masses, np.linspace(0.3, 1, 15))
        units, tables = (unit, fine_unit / unit), np.hstack([coarse, fine])
    # Repeated, since the transposition leaves other columns' bits above a short index.
    entries = np.tile(tables.T.astype(int) + table_offset(target), _TABLE // len(cells))
    packed = np.empty((1 + len(entries), _TABLE), np.uint8)
    packed[0], packed[1:] = np.resize(np.array(units, np.float32).view(np.uint8), _TABLE), entries
    return packed


def _round_to_bytes(
    values: np.ndarray, masses: np.ndarray, reaches: np.ndarray
) -> tuple[float, np.ndarray]:
    """The unit that rounds best, of those at which 127 is each share of the largest value."""
    units = (reaches * (np.abs(values).max() or 1) / 127)[:, None, None]
    rounded = (values / units).round().clip(-127, 127)
    best = (masses * (rounded * units - values) ** 2).sum(axis=(1, 2)).argmin()
    return float(units[best, 0, 0]), rounded[best]


def build_rows(target: Target, bits: int, tokens: int) -> ir.Module:
    """`run(Rows *)`, which decodes each row once for every `tokens` tokens."""
    module = ir.Module()
    RowEmitter(module, target, bits, tokens).emit()
    return module


class RowEmitter:
    """Decodes each chunk into registers, and multiplies it there."""

    def __init__(self, module: ir.Module, target: Target, bits: int, tokens: int) -> None:
        self.builder, argument = define(module, "run")
        self.target, self.bits, self.tokens = target, bits, tokens
        self.size, self.index_bits = target.vector_bytes, _index_bits(target, bits)
        self.octets, self.shorts = Vector(I8, self.size), Vector(I16, self.size // 2)
        self.words, self.floats = Vector(I32, self.size // 4), Vector(F32, self.size // 4)
        self.wide, b = bits > NARROW_BITS, self.builder
        fields = b.fields(argument, [POINTER] * 3 + [I64] * 5 + [POINTER] * bits)
        self.job, self.planes = Rows(*fields[:8]), fields[8:]
        count = self.wide + (1 << (bits - self.index_bits))
        self.tables = [
            self._load_table(b.at(self.job.tables, I64(1 + i), _TABLE)) for i in range(count)
        ]
        self.unit, self.fine_unit = (
            b.read(b.at(self.job.tables, I64(i), 4), F32) for i in range(2)
        )

    def emit(self) -> None:
        b, job = self.builder, self.job
        length = b.mul(b.round_up(job.row_bytes, self.size), I64(CHUNK_VECTORS))

        def group(first: ir.Value) -> None:
            # A group that overhangs the inputs repeats the last token.
            last = b.sub(job.tokens, I64(1))
            tokens = [b.minimum(b.add(first, I64(i)), last) for i in range(self.tokens)]
            inputs = [b.at(job.inputs, b.mul(token, length)) for token in tokens]
            sums = [b.at(job.sums, b.mul(token, job.rows), 4) for token in tokens]
            b.loop(job.first, job.stop, 1, lambda row: self._row(row, inputs, sums))

        b.loop(I64(0), job.tokens, self.tokens, group)
        b.ret_void()

    def _row(self, row: ir.Value, inputs: list[ir.Value], sums: list[ir.Value]) -> None:
        b = self.builder

        def chunk(byte: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            pieces = [b.at(token, byte, CHUNK_VECTORS) for token in inputs]
            return self._chunk(self._decode(row, byte, _PREFETCH), pieces, totals)

        zeros = [self.floats(None)] * self.tokens
        totals = b.loop(I64(0), self.job.row_bytes, self.size, chunk, zeros)
        for total, out in zip(totals, sums, strict=True):
            b.write(b.at(out, row, 4), b.fmul(b.total(total), self.unit))

    def _decode(self, row: ir.Value, byte: ir.Value, ahead: int) -> Iterator[list[ir.Value]]:
        """A chunk's eight vectors of weights: the coarse bytes and, if it is wide, the fine."""
        b = self.builder
        offset = b.add(b.mul(row, self.job.row_bytes), byte)
        places = [b.at(plane, offset) for plane in self.planes]
        for place in places:
            b.prefetch(b.at(place, I64(ahead)))
        planes = [b.read(place, self.octets) for place in places]
        for j, index in enumerate(self._transpose(planes[: self.index_bits])):
            found = [self._look_up(table, index) for table in self.tables]
            coarse, fine = found[: self.wide], found[self.wide :]
            for plane in reversed(planes[self.index_bits :]):
                is_set, pairs = self._test_bit(plane, j), zip(fine[::2], fine[1::2], strict=True)
                fine = [b.select(is_set, one, zero) for zero, one in pairs]
            yield coarse + fine

    def _vector(self, start: ir.Value, number: int, kind: ir.Type) -> ir.Value:
        return self.builder.read(self.builder.at(start, I64(number), self.size), kind)

    def _chunk(
        self, weights: Iterator[list[ir.Value]], inputs: list[ir.Value], totals: Any
    ) -> list[ir.Value]:
        b, target, vector = self.builder, self.target, self._vector
        has_fine_inputs = self.bits > NARROW_BITS - (input_peak(target) < 127)
        # For each token: the coarse weights' sums, the fine weights', and the fine inputs'.
        dots = [[vector(token, COARSE_BIAS, self.words)] * 2 + [None] for token in inputs]
        for j, found in enumerate(weights):
            for token, sums in zip(inputs, dots, strict=True):
                for which, each in enumerate(found):
                    sums[which] = dot(b, target, sums[which], each, vector(token, j, self.octets))
                if has_fine_inputs:
                    fine = vector(token, FINE_INPUTS + j, self.octets)
                    sums[2] = small_dot(b, target, sums[2], found[0], fine)
        results = []
        for token, (coarse, finer, rest), total in zip(inputs, dots, totals, strict=True):
            value = b.sitofp(coarse, self.floats)
            if self.wide:
                unit = b.splat(self.fine_unit, self.size // 4)
                value = b.multiply_add(b.sitofp(finer, self.floats), unit, value)
            if has_fine_inputs:
                rest = b.add(widen(b, target, rest), vector(token, FINE_BIAS, self.words))
                unit = self.floats(1 / fine_steps(target))
                value = b.multiply_add(b.sitofp(rest, self.floats), unit, value)
            results.append(b.multiply_add(value, vector(token, SCALES, self.floats), total))
        return results

    def _transpose(self, planes: list[ir.Value]) -> list[ir.Value]:
        """From planes, most significant first, to eight vectors of indices."""
        b, shorts = self.builder, self.shorts
        rows: list[Any] = [b.bitcast(plane, shorts) for plane in reversed(planes)]
        rows += [None] * (8 - len(rows))
        for span, pattern in ((1, 0x5555), (2, 0x3333), (4, 0x0F0F)):
            mask, shift = shorts(pattern), shorts(span)
            for k in (k for k in range(8) if not k & span and rows[k] is not None):
                low, high = rows[k], rows[k + span]
                if high is None:  # No table looks at the bits that it would have filled.
                    rows[k + span] = b.lshr(low, shift)
                elif self.size == 32:  # AVX2 alone has no instruction that merges by a mask.
                    moved = b.and_(b.xor(b.lshr(low, shift), high), mask)
                    rows[k], rows[k + span] = b.xor(low, b.shl(moved, shift)), b.xor(high, moved)
                else:
                    rows[k] = _merge(b, mask, low, b.shl(high, shift))
                    rows[k + span] = _merge(b, mask, b.lshr(low, shift), high)
        indices = [b.bitcast(row, self.octets) for row in rows]
        if self.target.byte_entries > _TABLE:  # `vpermb` ignores the bits above its index.
            return indices
        return [b.and_(index, self.octets((1 << len(planes)) - 1)) for index in indices]

    def _load_table(self, address: ir.Value) -> ir.Value:
        b = self.builder
        if self.target.byte_entries == 16:
            return b.repeat(b.read(address, Vector(I8, 16)), self.size)
        return b.read(address, Vector(I8, max(self.size, 1 << self.index_bits)))

    def _look_up(self, table: ir.Value, index: ir.Value) -> ir.Value:
        if self.target.is_arm:
            return self.builder.look_up_on_arm(table, index)
        name = "avx512.permvar.qi.512" if self.target.byte_entries > 16 else "avx512.pshuf.b.512"
        name = name if self.size == 64 else "avx2.pshuf.b"
        return self.builder.intrinsic(f"llvm.x86.{name}", self.octets, table, index)

    def _test_bit(self, plane: ir.Value, bit: int) -> ir.Value:
        b = self.builder
        if self.size != 32:
            return b.icmp_unsigned("!=", b.and_(plane, self.octets(1 << bit)), self.octets(0))
        # AVX2 blends by each byte's top bit.
        raised = b.shl(b.bitcast(plane, self.shorts), self.shorts(7 - bit))
        return b.icmp_signed("<", b.bitcast(raised, self.octets), self.octets(0))


def _merge(b: Builder, mask: ir.Value, inside: ir.Value, outside: ir.Value) -> ir.Value:
    return b.or_(b.and_(inside, mask), b.and_(outside, b.not_(mask)))
