"""Multiply compact rows of one width by a few tokens: transpose, look up int8, and multiply.

Each 32-bit lane of a dot product covers 32 neighbouring columns of a chunk (see `codes`), and those
have an input scale and a block scale of their own.

One byte for each weight and each input adds far less error than quantizing to a few bits did. Wider
rows add a second, fine byte to each, and leave out only fine times fine. See `Int8Scheme`.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from ..codegen.ir import F32, I8, I32, I64, Integer, Planes, Pointer, Vector, define, load
from ..codegen.targets import Target
from .codes import TABLE, Codes, index_bits, read_block_scales
from .int8 import dot, fine_steps, input_peak, small_dot, table_offset, widen

MIRRORED_BITS = 5  # From here on, some target's scheme is `folded`.
# One token's chunk of inputs, in vectors: 8 of coarse bytes, 8 of fine ones, and then these.
FINE_INPUTS = 8
SCALES = 16
COARSE_BIAS = 17
FINE_BIAS = 18
FULL_INPUTS = 19
CHUNK_VECTORS = 27
_PREFETCH = 256  # bytes of each plane. With 1,024, a Zen 4 takes a tenth longer.
_LEAST_LINEAR_PLANES = 3  # With two, the steps are hardly quicker than four look-ups.
_REACHES = np.linspace(1, 1.25, 64)
_FINE_REACHES = np.linspace(0.3, 1, 15)


class RowArguments(NamedTuple):
    tables: Pointer  # from `int8_tables`
    inputs: Pointer  # [tokens, chunks, CHUNK_VECTORS, vector]
    sums: Pointer  # float32 [tokens, rows]
    block_scales: Pointer
    block_scale_stride: Integer  # bytes from row to row
    first: Integer
    stop: Integer
    rows: Integer
    row_bytes: Integer  # The last chunk may read on past a row, where the inputs are zero.
    tokens: Integer
    planes: Planes


class Int8Scheme(NamedTuple):
    """The way in which rows of one width are multiplied on one target."""

    folded: bool
    """Only the codebook's lower half is looked up. A code's first bit negates the result."""
    sizes: bool
    """The first bit negates the input instead, and the table holds magnitudes, gaining a bit."""
    fine_weights: bool
    fine_inputs: bool
    peak: int
    """The largest weight in a table. Each entry is stored as its weight plus `offset`."""
    offset: int
    linear: bool = False
    """Each plane past the index adds or subtracts a step, in place of doubling the look-ups.

    Within one cell of the index the centroids lie almost evenly. At 8 bits this adds 0.6 of the
    quantizing's squared error, half of it in the outermost cell.
    """

    @property
    def full_inputs(self) -> bool:
        """Whether the gained bit goes to the inputs, as 8-bit `FULL_INPUTS` of half the unit."""
        return self.sizes and not self.fine_inputs

    @classmethod
    def of(cls, target: Target, bits: int, tiled: bool) -> "Int8Scheme":
        folded = bits > index_bits(target, bits)
        wide = bits > 5
        linear = bits - folded - index_bits(target, bits) >= _LEAST_LINEAR_PLANES
        if tiled:  # Here the weights give up the bit, if one side must.
            return cls(folded, False, wide, False, input_peak(target), 0)
        if input_peak(target) < 127 and bits in (5, 6, 7):
            # Each byte more would take a fifth of the time, to save a twentieth of the error.
            is_fine = bits == 7
            return cls(folded, True, False, is_fine, 255 if is_fine else 127, 0)
        return cls(folded, False, wide, wide, 127, table_offset(target), linear)


class Decoded(NamedTuple):
    """The decoded weights of one vector of a chunk."""

    found: list[ir.Value]  # The coarse bytes, and any fine ones.
    sign: Callable[[ir.Value], ir.Value]  # Still to be applied, to those or to their inputs.


def _same(values: ir.Value) -> ir.Value:
    return values


def has_tables(centroids: np.ndarray) -> bool:
    """Tell whether the kernels take codebooks [..., 2**bits]. `quantize` writes no other kind."""
    is_narrow = centroids.shape[-1] < 1 << MIRRORED_BITS
    lower = centroids[..., : centroids.shape[-1] // 2]
    is_mirrored = np.array_equal(centroids, -centroids[..., ::-1])
    return is_narrow or (is_mirrored and bool((lower <= 0).all()))


def int8_tables(target: Target, centroids: np.ndarray, tiled: bool = False) -> np.ndarray:
    """Pack a codebook as uint8 [tables, 64]: two float32 units, then the coarse and fine tables."""
    bits = len(centroids).bit_length() - 1
    scheme = Int8Scheme.of(target, bits, tiled)
    to_int8 = partial(_round_to_int8, peak=scheme.peak)
    centroids = centroids[: len(centroids) >> scheme.folded]
    cells = centroids.astype(np.float64).reshape(1 << index_bits(target, bits), -1)
    # The share of normal values that each centroid of their k-means stands for.
    masses = np.exp(-(cells**2) / 3) + 1e-9
    if not scheme.fine_weights:
        sign = -1 if scheme.sizes else 1
        unit, tables = to_int8(sign * cells, masses, _REACHES)
        units = sign * unit, 0.0
    else:
        middles = (cells.min(axis=1, keepdims=True) + cells.max(axis=1, keepdims=True)) / 2
        unit, coarse = to_int8(middles, masses.sum(axis=1, keepdims=True), _REACHES)
        rest = cells - unit * coarse
        if scheme.linear:
            fine_unit, fine = _linear_steps(rest, masses, scheme.peak)
        else:
            fine_unit, fine = to_int8(rest, masses, _FINE_REACHES)
        units = (unit, fine_unit / unit)
        tables = np.hstack([coarse, fine])
    offsets = np.full(tables.shape[1], scheme.offset)
    offsets[2:] *= not scheme.linear  # A step is added to an entry that has it already.
    # Repeated, since the transposition leaves other columns' bits above a short index.
    entries = np.tile((tables.astype(int) + offsets).T, TABLE // len(cells))
    packed = np.empty((1 + len(entries), TABLE), np.uint8)
    packed[0] = np.resize(np.array(units, np.float32).view(np.uint8), TABLE)
    packed[1:] = entries
    return packed


def _linear_steps(values: np.ndarray, masses: np.ndarray, peak: int) -> tuple[float, np.ndarray]:
    """Fit a unit, and each cell's middle and its step for each plane, by weighted least squares."""
    planes = values.shape[1].bit_length() - 1
    bits = np.arange(values.shape[1])[:, None] >> np.arange(planes)[::-1] & 1
    signs = np.hstack([np.ones((len(bits), 1)), 1 - 2 * bits])
    weighted = signs.T * masses[:, None]
    steps = np.linalg.solve(weighted @ signs, weighted @ values[..., None])[..., 0]
    # Rounding must leave their sum within a byte. A finer unit shrinks the outermost cell's steps.
    room = peak - (planes + 1) / 2
    spans = np.abs(steps).sum(axis=1, keepdims=True).clip(min=1e-30)
    units = (_FINE_REACHES * spans.max() / room)[:, None, None]
    rounded = (steps / np.maximum(units, spans / room)).round()
    best = (masses * (units * rounded @ signs.T - values) ** 2).sum(axis=(1, 2)).argmin()
    return float(units[best, 0, 0]), rounded[best]


def _round_to_int8(
    values: np.ndarray, masses: np.ndarray, reaches: np.ndarray, peak: int
) -> tuple[float, np.ndarray]:
    """Round values to integers within `peak`. Return the unit of least error, and the integers.

    Each of `reaches` gives one unit to try: that at which `peak` is this share of the largest
    value.
    """
    units = (reaches * (np.abs(values).max() or 1) / peak)[:, None, None]
    rounded = (values / units).round().clip(-peak, peak)
    best = (masses * (rounded * units - values) ** 2).sum(axis=(1, 2)).argmin()
    return float(units[best, 0, 0]), rounded[best]


def build_rows(target: Target, bits: int, tokens: int) -> ir.Module:
    """Build `run(RowArguments *)`, which decodes each row once for every `tokens` tokens."""
    module = ir.Module()
    RowEmitter(module, target, bits, tokens).emit()
    return module


class RowEmitter:
    """An emitter of code that decodes each chunk into registers, and multiplies it there."""

    def __init__(self, module: ir.Module, target: Target, bits: int, tokens: int) -> None:
        self.builder, argument = define(module, "run")
        self.target = target
        self.bits = bits
        self.tokens = tokens
        self.size = target.vector_bytes
        self.index_bits = index_bits(target, bits)
        self.codes = Codes(self.builder, target)
        self.int8s = Vector(I8, self.size)
        self.int32s = Vector(I32, self.size // 4)
        self.floats = Vector(F32, self.size // 4)
        self.scheme = Int8Scheme.of(target, bits, not tokens)
        b = self.builder
        self.wide = self.scheme.fine_weights
        self.args = load(b, argument, RowArguments)
        self.planes = self.args.planes[:bits]
        further = bits - self.scheme.folded - self.index_bits
        count = self.wide + (1 + further if self.scheme.linear else 1 << further)
        self.tables = [
            self._load_table(b.at(self.args.tables, I64(1 + i), TABLE)) for i in range(count)
        ]
        self.unit, self.fine_unit = (
            b.read(b.at(self.args.tables, I64(i), 4), F32) for i in range(2)
        )

    def emit(self) -> None:
        b = self.builder
        args = self.args
        length = b.mul(b.round_up(args.row_bytes, self.size), I64(CHUNK_VECTORS))

        def group(first: ir.Value) -> None:
            # A group that overhangs the inputs repeats the last token.
            last = b.sub(args.tokens, I64(1))
            tokens = [b.minimum(b.add(first, I64(i)), last) for i in range(self.tokens)]
            inputs = [b.at(args.inputs, b.mul(token, length)) for token in tokens]
            sums = [b.at(args.sums, b.mul(token, args.rows), 4) for token in tokens]
            b.loop(args.first, args.stop, 1, lambda row: self._row(row, inputs, sums))

        b.loop(I64(0), args.tokens, self.tokens, group)
        b.ret_void()

    def _row(self, row: ir.Value, inputs: list[ir.Value], sums: list[ir.Value]) -> None:
        b = self.builder

        def chunk(byte: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            pieces = [b.at(token, byte, CHUNK_VECTORS) for token in inputs]
            scales = self._block_scales(row, byte, self.size // 4)
            return self._chunk(self._decode(row, byte, _PREFETCH), scales, pieces, totals)

        zeros = [self.floats(None)] * self.tokens
        totals = b.loop(I64(0), self.args.row_bytes, self.size, chunk, zeros)
        unit = b.fmul(self.unit, F32(0.5 if self.scheme.full_inputs else 1))
        for total, out in zip(totals, sums, strict=True):
            b.write(b.at(out, row, 4), b.fmul(b.total(total), unit))

    def _decode(self, row: ir.Value, byte: ir.Value, ahead: int) -> Iterator[Decoded]:
        """Decode one chunk of a row, and yield its eight vectors of weights."""
        b = self.builder
        codes = self.codes
        offset = b.add(b.mul(row, self.args.row_bytes), byte)
        planes = codes.read(self.planes, offset, ahead)
        signs = None
        if self.scheme.folded:
            signs = planes[0]
            planes = [b.xor(planes[0], plane) for plane in planes[1:]]
        first = planes[: self.index_bits]
        further = planes[self.index_bits :]
        decode = codes.add_steps if self.scheme.linear else codes.choose
        for j, index in enumerate(codes.indices(first)):
            found = [codes.look_up(self.tables[0], index)] if self.wide else []
            found.append(decode(self.tables[self.wide :], index, further, j))
            yield Decoded(found, partial(codes.negate, plane=signs, j=j) if signs else _same)

    def _block_scales(self, row: ir.Value, byte: ir.Value, count: int) -> ir.Value:
        b = self.builder
        start = b.at(self.args.block_scales, b.mul(row, self.args.block_scale_stride))
        return read_block_scales(b, start, byte, count)

    def _load_table(self, address: ir.Value) -> ir.Value:
        b = self.builder
        if self.target.byte_entries == 16:
            return b.repeat(b.read(address, Vector(I8, 16)), self.size)
        return b.read(address, Vector(I8, max(self.size, 1 << self.index_bits)))

    def _vector(self, start: ir.Value, number: int, kind: ir.Type) -> ir.Value:
        return self.builder.read(self.builder.at(start, I64(number), self.size), kind)

    def _chunk(
        self, weights: Iterator[Decoded], scales: ir.Value, inputs: list[ir.Value], totals: Any
    ) -> list[ir.Value]:
        b = self.builder
        target = self.target
        scheme = self.scheme
        vector = self._vector

        def bias(token: ir.Value, number: int) -> ir.Value:
            return self.int32s(0) if scheme.sizes else vector(token, number, self.int32s)

        # For each token: the coarse weights' sums, the fine weights', and the fine inputs'.
        dots = [[bias(token, COARSE_BIAS)] * 2 + [None] for token in inputs]
        for j, (found, sign) in enumerate(weights):
            if not scheme.sizes:
                found = [sign(each) for each in found]
                sign = _same
            for token, sums in zip(inputs, dots, strict=True):
                coarse = sign(vector(token, FULL_INPUTS * scheme.full_inputs + j, self.int8s))
                for which, each in enumerate(found):
                    sums[which] = dot(b, target, sums[which], each, coarse)
                if scheme.fine_inputs:
                    fine = sign(vector(token, FINE_INPUTS + j, self.int8s))
                    sums[2] = small_dot(b, target, sums[2], found[0], fine)
        results = []
        for token, (coarse, finer, rest), total in zip(inputs, dots, totals, strict=True):
            value = b.sitofp(coarse, self.floats)
            if scheme.fine_weights:
                unit = b.splat(self.fine_unit, self.size // 4)
                value = b.multiply_add(b.sitofp(finer, self.floats), unit, value)
            if scheme.fine_inputs:
                rest = b.add(widen(b, target, rest), bias(token, FINE_BIAS))
                unit = self.floats(1 / fine_steps(target))
                value = b.multiply_add(b.sitofp(rest, self.floats), unit, value)
            unit = b.fmul(scales, vector(token, SCALES, self.floats))
            results.append(b.multiply_add(value, unit, total))
        return results
