"""Rows of one width times inputs in bytes: transpose the planes, look up bytes, and multiply.

Each 32-bit lane of a dot product covers 32 neighbouring columns of a chunk (see `codes`), and those
have an input scale of their own.

Up to `NARROW_BITS`, a byte for each weight and each input rounds far less than quantizing did.
Wider rows add a second, finer byte to each, and all but the product of those two. Where an input
has only seven bits, it needs its fine byte one width sooner.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from .codes import TABLE, Codes, index_bits
from .ir import F32, I8, I32, I64, POINTER, Vector, define
from .octets import dot, fine_steps, input_peak, small_dot, table_offset, widen
from .targets import Target

NARROW_BITS = 5
MIRRORED_BITS = 5  # From here on, some target `is_folded`.
# One token's chunk of inputs, in vectors: 8 of coarse bytes, 8 of fine ones, and then these.
FINE_INPUTS, SCALES, COARSE_BIAS, FINE_BIAS, CHUNK_VECTORS = 8, 16, 17, 18, 19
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


def is_folded(target: Target, bits: int) -> bool:
    """Whether only a codebook's lower half is looked up, and negated for the upper."""
    return bits > index_bits(target, bits)


def has_tables(centroids: np.ndarray) -> bool:
    """Whether the kernels take codebooks [..., 2**bits]. `quantize` writes no other kind."""
    is_narrow = centroids.shape[-1] < 1 << MIRRORED_BITS
    return is_narrow or np.array_equal(centroids, -centroids[..., ::-1])


def byte_tables(target: Target, centroids: np.ndarray) -> np.ndarray:
    """One codebook as uint8 [tables, 64]: two float32 units, the coarse table, the fine."""
    bits = len(centroids).bit_length() - 1
    centroids = centroids[: len(centroids) >> is_folded(target, bits)]
    cells = centroids.astype(np.float64).reshape(1 << index_bits(target, bits), -1)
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
    entries = np.tile(tables.T.astype(int) + table_offset(target), TABLE // len(cells))
    packed = np.empty((1 + len(entries), TABLE), np.uint8)
    packed[0], packed[1:] = np.resize(np.array(units, np.float32).view(np.uint8), TABLE), entries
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
        self.size, self.index_bits = target.vector_bytes, index_bits(target, bits)
        self.codes, self.octets = Codes(self.builder, target), Vector(I8, self.size)
        self.words, self.floats = Vector(I32, self.size // 4), Vector(F32, self.size // 4)
        self.wide, b = bits > NARROW_BITS, self.builder
        fields = b.fields(argument, [POINTER] * 3 + [I64] * 5 + [POINTER] * bits)
        self.job, self.planes = Rows(*fields[:8]), fields[8:]
        count = self.wide + (1 << (bits - is_folded(target, bits) - self.index_bits))
        self.tables = [
            self._load_table(b.at(self.job.tables, I64(1 + i), TABLE)) for i in range(count)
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
        codes, offset = self.codes, b.add(b.mul(row, self.job.row_bytes), byte)
        planes, signs = codes.read(self.planes, offset, ahead), None
        if is_folded(self.target, self.bits):
            signs, planes = planes[0], [b.xor(planes[0], plane) for plane in planes[1:]]
        first, further = planes[: self.index_bits], planes[self.index_bits :]
        for j, index in enumerate(codes.indices(first)):
            found = [codes.look_up(self.tables[0], index)] if self.wide else []
            found.append(codes.choose(self.tables[self.wide :], index, further, j))
            yield [codes.negate(each, signs, j) for each in found] if signs else found

    def _load_table(self, address: ir.Value) -> ir.Value:
        b = self.builder
        if self.target.byte_entries == 16:
            return b.repeat(b.read(address, Vector(I8, 16)), self.size)
        return b.read(address, Vector(I8, max(self.size, 1 << self.index_bits)))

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
