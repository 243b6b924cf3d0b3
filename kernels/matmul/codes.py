"""Decode stored rows inside vector registers: their planes to bytes, and their block scales.

A chunk is one vector of each plane. Transposing its bits gives eight vectors of codes, of which
vector j has column ``8 * i + j`` in byte i. A code's first bits index a table as long as one
instruction takes, and each further plane chooses between two such tables.
"""

from collections.abc import Sequence
from typing import Any

from llvmlite import ir

from ..codegen.ir import F32, I8, I16, I32, I64, Builder, Vector
from ..codegen.targets import Target
from ..encoding.hadamard import LEAST_SCALE, SCALE_STEP

TABLE = 64  # bytes, at most


def index_bits(target: Target, bits: int) -> int:
    """Return how many of a code's bits one look-up instruction takes as its index."""
    return min(bits, min(target.byte_entries, TABLE).bit_length() - 1)


class Codes:
    """An emitter of the steps of decoding, for one target."""

    def __init__(self, builder: Builder, target: Target) -> None:
        self.builder = builder
        self.target = target
        self.size = target.vector_bytes
        self.int8s = Vector(I8, self.size)
        self.int16s = Vector(I16, self.size // 2)

    def read(self, planes: Sequence[ir.Value], offset: ir.Value, ahead: int) -> list[ir.Value]:
        """Load one chunk of the planes, and prefetch the bytes that are `ahead` of it."""
        b = self.builder
        places = [b.at(plane, offset) for plane in planes]
        for place in places:
            b.prefetch(b.at(place, I64(ahead)))
        return [b.read(place, self.int8s) for place in places]

    def indices(self, planes: list[ir.Value]) -> list[ir.Value]:
        """Transpose planes, most significant first, into eight vectors of indices."""
        b = self.builder
        int16s = self.int16s
        rows: list[Any] = [b.bitcast(plane, int16s) for plane in reversed(planes)]
        rows += [None] * (8 - len(rows))
        for span, pattern in ((1, 0x5555), (2, 0x3333), (4, 0x0F0F)):
            mask = int16s(pattern)
            shift = int16s(span)
            for k in (k for k in range(8) if not k & span and rows[k] is not None):
                low = rows[k]
                high = rows[k + span]
                if high is None:  # No table looks at the bits that it would have filled.
                    rows[k + span] = b.lshr(low, shift)
                elif self.size == 32:  # AVX2 alone has no instruction that merges by a mask.
                    moved = b.and_(b.xor(b.lshr(low, shift), high), mask)
                    rows[k] = b.xor(low, b.shl(moved, shift))
                    rows[k + span] = b.xor(high, moved)
                else:
                    rows[k] = _merge(b, mask, low, b.shl(high, shift))
                    rows[k + span] = _merge(b, mask, b.lshr(low, shift), high)
        indices = [b.bitcast(row, self.int8s) for row in rows]
        if self.target.byte_entries > TABLE:  # `vpermb` ignores the bits above its index.
            return indices
        return [b.and_(index, self.int8s((1 << len(planes)) - 1)) for index in indices]

    def choose(
        self, tables: Sequence[ir.Value], index: ir.Value, planes: Sequence[ir.Value], j: int
    ) -> ir.Value:
        """Look vector `j` up in the table that its further `planes` choose."""
        if not planes:
            return self.look_up(tables[0], index)
        half = len(tables) // 2
        zero, one = (self.choose(t, index, planes[1:], j) for t in (tables[:half], tables[half:]))
        return self.builder.select(self.test_bit(planes[0], j), one, zero)

    def add_steps(
        self, tables: Sequence[ir.Value], index: ir.Value, planes: Sequence[ir.Value], j: int
    ) -> ir.Value:
        """Look vector `j` up in the first table, and add or subtract a step for each plane."""
        found = self.look_up(tables[0], index)
        for table, plane in zip(tables[1:], planes, strict=True):
            found = self.builder.add(found, self.negate(self.look_up(table, index), plane, j))
        return found

    def negate(self, values: ir.Value, plane: ir.Value, j: int) -> ir.Value:
        """Negate the bytes of vector `j` where the plane has a one."""
        b = self.builder
        if self.size != 32:
            return b.select(self.test_bit(plane, j), b.neg(values), values)
        # `psignb` goes by the top bit too, but would clear a byte where all bits are zero.
        signs = b.bitcast(b.or_(plane, self.int8s(1)) if j else plane, self.int16s)
        signs = b.bitcast(b.shl(signs, self.int16s(7 - j)), self.int8s)
        signs = signs if j else b.or_(signs, self.int8s(1))
        return b.intrinsic("llvm.x86.avx2.psign.b", self.int8s, values, signs)

    def look_up(self, table: ir.Value, index: ir.Value) -> ir.Value:
        if self.target.is_arm:
            return self.builder.look_up_on_arm(table, index)
        name = "avx512.permvar.qi.512" if self.target.byte_entries > 16 else "avx512.pshuf.b.512"
        name = name if self.size == 64 else "avx2.pshuf.b"
        return self.builder.intrinsic(f"llvm.x86.{name}", self.int8s, table, index)

    def test_bit(self, plane: ir.Value, bit: int) -> ir.Value:
        b = self.builder
        if self.size != 32:
            return b.icmp_unsigned("!=", b.and_(plane, self.int8s(1 << bit)), self.int8s(0))
        # AVX2 blends by each byte's top bit.
        raised = b.shl(b.bitcast(plane, self.int16s), self.int16s(7 - bit))
        return b.icmp_signed("<", b.bitcast(raised, self.int8s), self.int8s(0))


def _merge(b: Builder, mask: ir.Value, inside: ir.Value, outside: ir.Value) -> ir.Value:
    return b.or_(b.and_(inside, mask), b.and_(outside, b.not_(mask)))


def read_block_scales(b: Builder, row: ir.Value, byte: ir.Value, count: int) -> ir.Value:
    """Emit the scales, float32 [count], of the blocks from this `byte` of a plane's row on.

    `row` is the address of a compact row's scales, of half a byte each. Several blocks must start
    at an even one. It reads whole words, so up to seven bytes more than it needs.
    """
    int32s = Vector(I32, count)
    floats = Vector(F32, count)
    words = b.read(b.at(row, b.lshr(byte, I64(3))), Vector(I32, -(-count // 8)))
    if count == 1:
        shifts = b.splat(b.trunc(b.and_(byte, I64(4)), I32), 1)
    else:
        shifts = int32s([4 * (lane % 8) for lane in range(count)])
    shifted = b.lshr(b.pick(words, (lane // 8 for lane in range(count))), shifts)
    choices = b.sitofp(b.and_(shifted, int32s(15)), floats)
    return b.multiply_add(choices, floats(SCALE_STEP), floats(LEAST_SCALE))
