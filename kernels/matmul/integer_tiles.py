"""The rows of `integer_rows` times many tokens, as in a prompt.

That is bound by arithmetic and not by memory. So four lines of weights are decoded once into the
first-level cache, and each vector that is loaded after that serves several products. A narrow row
is one line and a wide row two, coarse and fine. The inputs' fine bytes are left out.
"""

from llvmlite import ir

from .integer_rows import CHUNK_VECTORS, COARSE_BIAS, NARROW_BITS, SCALES, RowEmitter
from .ir import F32, I32, I64
from .targets import Target

_LINES = 4
_SLAB = 512  # The bytes of each plane of a row that are decoded at a time.


def build_tiles(target: Target, bits: int) -> ir.Module:
    """`run(Rows *)`."""
    module = ir.Module()
    # AVX2 has 16 registers, and the others 32.
    _TileEmitter(module, target, bits, 2 if target.vector_bytes == 32 else 4).emit()
    return module


class _TileEmitter(RowEmitter):
    def _needs_fine_table(self) -> bool:
        # At 5 bits a byte is just enough, where the coarse table has an entry for each code.
        return self.bits > min(5, max(NARROW_BITS, self.index_bits))

    def emit(self) -> None:
        b, job, count = self.builder, self.job, _LINES // (1 + self.wide)
        self.tile = b.allocate(self.octets, _LINES * 8 * _SLAB // self.size)

        def rows(first: ir.Value) -> None:
            # A tile that overhangs the rows repeats the last, and one of tokens likewise.
            own = [b.minimum(b.add(first, I64(i)), b.sub(job.stop, I64(1))) for i in range(count)]
            b.loop(I64(0), job.row_bytes, _SLAB, lambda start: self._slab(own, start))

        b.loop(job.first, job.stop, count, rows)
        b.ret_void()

    def _slab(self, rows: list[ir.Value], start: ir.Value) -> None:
        b, job = self.builder, self.job
        length = b.minimum(I64(_SLAB), b.sub(job.row_bytes, start))

        def decode(byte: ir.Value) -> None:
            lines = b.at(self.tile, byte, 8 * _LINES)
            for number, row in enumerate(rows):
                for j, found in enumerate(self._decode(row, b.add(start, byte))):
                    for line, weights in enumerate(found, number * len(found)):
                        b.write(b.at(lines, I64(j * _LINES + line), self.size), weights)

        b.loop(I64(0), length, self.size, decode)
        b.loop(
            I64(0), job.tokens, self.tokens, lambda first: self._tokens(rows, start, length, first)
        )

    def _tokens(
        self, rows: list[ir.Value], start: ir.Value, length: ir.Value, first: ir.Value
    ) -> None:
        b, job, vector = self.builder, self.job, self._vector
        tokens = [
            b.minimum(b.add(first, I64(i)), b.sub(job.tokens, I64(1))) for i in range(self.tokens)
        ]
        stride = b.round_up(job.row_bytes, self.size)
        inputs = [b.at(job.inputs, b.add(b.mul(t, stride), start), CHUNK_VECTORS) for t in tokens]

        def chunk(byte: ir.Value, *totals: ir.Value) -> list[ir.Value]:
            lines = b.at(self.tile, byte, 8 * _LINES)
            pieces = [b.at(token, byte, CHUNK_VECTORS) for token in inputs]
            dots = [vector(x, COARSE_BIAS, self.words) for x in pieces for _ in range(_LINES)]
            for j in range(8):
                values = [vector(x, j, self.octets) for x in pieces]
                for line in range(_LINES):
                    weights = vector(lines, j * _LINES + line, self.octets)
                    for slot, value in zip(range(line, len(dots), _LINES), values, strict=True):
                        dots[slot] = self._dot(dots[slot], weights, value)
            scales = [vector(x, SCALES, self.floats) for x in pieces]
            return [
                b.multiply_add(b.sitofp(dot, self.floats), scales[slot // _LINES], total)
                for slot, (dot, total) in enumerate(zip(dots, totals, strict=True))
            ]

        totals = b.loop(
            I64(0), length, self.size, chunk, [self.floats(None)] * _LINES * self.tokens
        )
        is_first, results = b.icmp_signed("==", start, I64(0)), []
        for number, token in enumerate(tokens):
            lines = totals[number * _LINES :][:_LINES]
            if self.wide:
                unit = b.splat(self.fine_unit, self.size // 4)
                lines = [
                    b.multiply_add(fine, unit, coarse)
                    for coarse, fine in zip(lines[::2], lines[1::2], strict=True)
                ]
            sums = b.fmul(self._totals(lines), b.splat(self.unit, len(lines)))
            for lane, row in enumerate(rows):
                place = b.at(job.sums, b.add(b.mul(token, job.rows), row), 4)
                earlier = b.select(is_first, F32(0), b.read(place, F32))
                results.append((place, b.fadd(earlier, b.extract_element(sums, I32(lane)))))
        for place, value in results:  # Only now, since a repeated row or token has the same place.
            b.write(place, value)

    def _totals(self, vectors: list[ir.Value]) -> ir.Value:
        """Each vector's sum, in a lane of the result."""
        b, count = self.builder, len(vectors)
        joined = b.join(vectors)
        while (each := joined.type.count // count) > 1:
            low = [i for i in range(joined.type.count) if i % each < each // 2]
            joined = b.fadd(b.pick(joined, low), b.pick(joined, (i + each // 2 for i in low)))
        return joined
