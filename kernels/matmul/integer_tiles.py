"""The rows of `integer_rows` times many tokens, as in a prompt: decoded once into `tiles`.

A wide row goes through three times: its coarse bytes meet the inputs' coarse and fine ones, and its
fine bytes the coarse ones. The records of the fine inputs follow those of the coarse.
"""

from llvmlite import ir

from .integer_rows import RowEmitter
from .ir import I64, Builder
from .targets import Target
from .tiles import GROUP, SLAB, Tile, weight_offset

# The column behind each byte of a group, as the planes are transposed.
ORDER = [start + 8 * i + j for start in range(0, GROUP, 32) for j in range(8) for i in range(4)]


def fine_column(b: Builder, columns: ir.Value) -> ir.Value:
    """The column at which the records of the fine inputs start."""
    return b.round_up(columns, SLAB)


def build_tiles(target: Target, bits: int) -> ir.Module:
    """`run(Rows *)`, whose inputs are the records of `tiles`."""
    module = ir.Module()
    _TileEmitter(module, target, bits, 0).emit()
    return module


class _TileEmitter(RowEmitter):
    def emit(self) -> None:
        b, job = self.builder, self.job
        self.tile = tile = Tile(b, self.target, job.inputs, job.tokens)
        self.lines = b.allocate(self.octets, tile.lanes * SLAB // self.size)

        def rows(first: ir.Value) -> None:
            tile.clear()
            b.loop(I64(0), job.row_bytes, SLAB // 8, lambda byte: self._slab(first, byte))
            count = b.minimum(I64(tile.channels), b.sub(job.stop, first))
            tile.write(b.at(job.sums, first, 4), job.rows, count)

        b.loop(job.first, job.stop, tile.channels, rows)
        b.ret_void()

    def _slab(self, first: ir.Value, start: ir.Value) -> None:
        b, job, tile = self.builder, self.job, self.tile
        length = b.minimum(I64(SLAB // 8), b.sub(job.row_bytes, start))
        columns = b.mul(b.round_up(length, self.size), I64(8))
        units = [self.unit, b.fmul(self.unit, self.fine_unit)][: 1 + self.wide]
        offset = weight_offset(self.target)
        for kind, unit in enumerate(units):

            def decode(lowest: ir.Value, lane: ir.Value, kind: int = kind) -> None:
                # A tile that overhangs the rows repeats the last.
                row = b.minimum(b.add(first, b.add(lowest, lane)), b.sub(job.stop, I64(1)))

                def chunk(byte: ir.Value) -> None:
                    line = b.at(b.at(self.lines, lane, SLAB), byte, 8)
                    for j, each in enumerate(self._decode(row, b.add(start, byte), SLAB // 8)):
                        weights = b.add(each.sign(each.found[kind]), self.octets(offset))
                        b.write(b.at(line, I64(j), self.size), weights)

                b.loop(I64(0), length, self.size, chunk)

            def vector(lowest: ir.Value) -> None:
                b.loop(I64(0), I64(tile.lanes), 1, lambda lane: decode(lowest, lane))
                tile.fill(self.lines, lowest, columns, woven=True)

            b.loop(I64(0), I64(tile.channels), tile.lanes, vector)
            b.write(tile.units, b.splat(unit, SLAB // GROUP * tile.channels))
            firsts = [b.mul(start, I64(8))]
            if self.wide and kind == 0:
                firsts.append(b.add(firsts[0], fine_column(b, b.mul(job.row_bytes, I64(8)))))
            for column in firsts:
                tile.multiply(column, b.mul(length, I64(8)), lambda _: None)
