"""Nested error feedback under a Hessian ``level * I + U @ U.T``, with one codebook for all rows.

With so few directions, a row need not keep its errors: RANK numbers for each width, the errors'
sums along U, give the next column's correction. Rows are independent, and fill the vector lanes.
The sums are brought up to date once in a `BATCH` of columns, as GPTQ does with its weights.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from llvmlite import ir

from ..codegen.ir import F32, I8, I32, I64, Integer, Pointer, Vector, define, load, pack
from ..codegen.jit import generated
from ..codegen.targets import TARGETS, Target, usual_target
from ..encoding.hadamard import SCALE_BLOCK
from ..support.compiler import jit

RANK = 16
LANES = 32  # Two vectors of AVX-512: one alone would wait on its own chain of choices.
BATCH = 8
# How far a width may aim from a weight, in gaps between its centroids. Whatever the directions are,
# feedback can then add only so much to a weight's own error, at this width and at the wider ones.
MOST_CORRECTION = 0.2
_SQUARE = 16  # Rows and columns that are transposed at a time.
_WIDTHS = 9  # Arrays by width are indexed by the width itself.
_PENDING = RANK
_SQUARES = RANK + BATCH
_STATE = RANK + BATCH + 1
_FLOATS, _INT32S, _INT8S = (Vector(kind, LANES) for kind in (F32, I32, I8))


class Tree(NamedTuple):
    """Nested codebooks in heap order: code c of width b is node ``2**b + c``."""

    seed_bits: int
    parent_bits: int
    centroids: np.ndarray  # f32[2 * 2**parent_bits]
    thresholds: np.ndarray  # f32[2**parent_bits]: the value that parts a node's two children
    gaps: np.ndarray  # f32[_WIDTHS]: the usual distance between neighbouring centroids


class Feedback(NamedTuple):
    """The arrays that say how each width's errors are to cancel."""

    directions: np.ndarray  # f32[columns, RANK]: U
    gains: np.ndarray  # f32[_WIDTHS, columns, RANK + BATCH]: from `feedback_gains`
    emphasis: np.ndarray  # f32[_WIDTHS]


@jit(fastmath=True)
def feedback_gains(directions: np.ndarray, level: float, gains: np.ndarray) -> None:
    """Fill `gains`, f32[columns, RANK + BATCH], for the directions U, f32[columns, RANK].

    Column j should aim at its value plus ``gains[j] @ known``, if later columns do their part.
    `known` is the sums before j's batch, and then that batch's errors so far. This is GPTQ's
    triangular factor, in RANK dimensions: `remaining` is the cost of the sums once the later
    columns have cancelled what they can.
    """
    remaining = np.eye(RANK)
    pull = np.empty(RANK)
    for column in range(len(directions) - 1, -1, -1):
        pivot = level
        for a in range(RANK):
            total = 0.0
            for b in range(RANK):
                total += remaining[a, b] * directions[column, b]
            pull[a] = total
            pivot += total * directions[column, a]
        for a in range(RANK):
            share = pull[a] / pivot
            gains[column, a] = share
            for b in range(RANK):
                remaining[a, b] -= share * pull[b]
        for earlier in range(column - column % BATCH, column):
            total = 0.0
            for a in range(RANK):
                total += pull[a] * directions[earlier, a]
            gains[column, RANK + earlier % BATCH] = total / pivot


def encode_rows(
    values: np.ndarray, scales: np.ndarray, tree: Tree, feedback: Feedback
) -> tuple[np.ndarray, np.ndarray]:
    """Choose the parent codes of f32[rows, columns], where `columns` is a multiple of 64.

    `scales`, f32[rows, blocks], multiply the centroids of each `SCALE_BLOCK` columns.

    A code is chosen from its first bit down. For each bit, every width that holds it votes by what
    the other side would add to its squared distance from its own aim.

    Returns u8[rows, columns], and f32[2, _WIDTHS, rows]: each width's sum of squared errors, and
    the squared length of its sums along U.
    """
    rows, columns = values.shape
    leaves = 1 << tree.parent_bits
    expected = {
        "values": (values, (rows, columns)),
        "scales": (scales, (rows, columns // SCALE_BLOCK)),
        "centroids": (tree.centroids, (2 * leaves,)),
        "thresholds": (tree.thresholds, (leaves,)),
        "gaps": (tree.gaps, (_WIDTHS,)),
        "directions": (feedback.directions, (columns, RANK)),
        "gains": (feedback.gains, (_WIDTHS, columns, RANK + BATCH)),
        "emphasis": (feedback.emphasis, (_WIDTHS,)),
    }
    if any(array.shape != shape for array, shape in expected.values()) or columns % 64:
        raise ValueError("The values, the tree and the feedback do not fit together.")
    arrays = {
        name: np.ascontiguousarray(array, np.float32) for name, (array, _) in expected.items()
    }
    lanes = np.arange(-(-rows // LANES) * LANES).clip(max=rows - 1)
    arrays["scales"] = np.ascontiguousarray(arrays["scales"][lanes].T)
    codes = np.empty((rows, columns), np.uint8)
    errors = np.zeros((2, _WIDTHS, len(lanes)), np.float32)
    arguments = FeedbackArguments(
        **{name: array.ctypes.data for name, array in arrays.items()},
        codes=codes.ctypes.data,
        errors=errors.ctypes.data,
        rows=rows,
        columns=columns,
    )
    _kernel(usual_target(), tree.seed_bits, tree.parent_bits)(pack(arguments))
    return codes, errors[..., :rows]


class FeedbackArguments(NamedTuple):
    """The arrays of `encode_rows`, its `Tree` and its `Feedback`."""

    values: Pointer
    scales: Pointer  # [blocks, rows rounded up to `LANES`]
    centroids: Pointer
    thresholds: Pointer
    gaps: Pointer
    directions: Pointer
    gains: Pointer
    emphasis: Pointer
    codes: Pointer
    errors: Pointer
    rows: Integer
    columns: Integer


@generated
def _kernel(target: str, seed_bits: int, parent_bits: int) -> ir.Module:
    module = ir.Module()
    _FeedbackEmitter(module, range(seed_bits, parent_bits + 1), TARGETS[target]).emit()
    return module


class _FeedbackEmitter:
    """An emitter of the kernel in LLVM's IR. Numba's own vectorizing of it is far slower."""

    def __init__(self, module: ir.Module, widths: range, target: Target) -> None:
        self.builder, pointer = define(module, "run")
        self.widths = widths
        self.entries = target.float_entries
        # As many sums are built at once as fit in registers, to share their loads.
        self.together = 4 if target.vector_bytes == 64 else 2
        b = self.builder
        self.args = load(b, pointer, FeedbackArguments)
        # For each width: its sums along U; for each column of the batch its correction, and later
        # its error; and its squared errors.
        self.state = b.allocate(_FLOATS, _WIDTHS * _STATE)
        self.tile = b.allocate(_FLOATS, _SQUARE)  # By column: first the values, then the codes.
        self.scale = b.allocate(_FLOATS, 1)  # The tile's.
        self.inverse = b.allocate(_FLOATS, 1)

    def emit(self) -> None:
        self.builder.loop(I64(0), self.args.rows, LANES, self._rows)
        self.builder.ret_void()

    def _rows(self, first: ir.Value) -> None:
        b = self.builder
        zero = _FLOATS(None)
        stride = b.round_up(self.args.rows, LANES)
        b.loop(I64(0), I64(_WIDTHS * _STATE), 1, lambda i: b.write(self._slot(self.state, i), zero))

        def places(lane: ir.Value, start: ir.Value) -> list[ir.Value]:
            # Lanes that overhang the matrix repeat its last row.
            last = b.sub(self.args.rows, I64(1))
            lowest = b.add(first, lane)
            rows = (b.minimum(b.add(lowest, I64(i)), last) for i in range(_SQUARE))
            return [b.add(b.mul(row, self.args.columns), start) for row in rows]

        def tile(start: ir.Value) -> None:
            slots = [self._slot(self.tile, I64(i)) for i in range(_SQUARE)]

            def take(lane: ir.Value) -> None:
                sources = (b.at(self.args.values, place, 4) for place in places(lane, start))
                pieces = [b.read(source, Vector(F32, _SQUARE)) for source in sources]
                for slot, column in zip(slots, b.transpose(pieces), strict=True):
                    b.write(b.at(slot, lane, 4), column)

            def give(lane: ir.Value) -> None:
                chosen = [b.read(b.at(slot, lane), Vector(I8, _SQUARE)) for slot in slots]
                for place, piece in zip(places(lane, start), b.transpose(chosen), strict=True):
                    b.write(b.at(self.args.codes, place), piece)

            block = b.udiv(start, I64(SCALE_BLOCK))
            scale = b.read(b.at(self.args.scales, b.add(b.mul(block, stride), first), 4), _FLOATS)
            b.write(self.scale, scale)
            b.write(self.inverse, b.fdiv(_FLOATS(1), scale))
            b.loop(I64(0), I64(LANES), _SQUARE, take)
            b.loop(I64(0), I64(_SQUARE), BATCH, partial(self._batch, start))
            b.loop(I64(0), I64(LANES), _SQUARE, give)

        b.loop(I64(0), self.args.columns, _SQUARE, tile)
        for bits in self.widths:
            length = zero
            for total in (self._read(I64(bits), a) for a in range(RANK)):
                length = b.multiply_add(total, total, length)
            for line, result in ((bits, self._read(I64(bits), _SQUARES)), (_WIDTHS + bits, length)):
                b.write(b.at(self.args.errors, b.add(b.mul(stride, I64(line)), first), 4), result)

    def _batch(self, start: ir.Value, offset: ir.Value) -> None:
        b = self.builder
        first = self.builder.add(start, offset)
        widths = I64(self.widths.start), I64(self.widths.stop), 1
        b.loop(*widths, partial(self._correct, first))
        b.loop(I64(0), I64(BATCH), 1, partial(self._column, first, offset))
        b.loop(*widths, partial(self._carry, first))

    def _correct(self, first: ir.Value, bits: ir.Value) -> None:
        """Compute the correction that one width's sums ask of each column of the batch."""
        b = self.builder

        def some(lowest: ir.Value) -> None:
            steps = [b.add(lowest, I64(i)) for i in range(self.together)]
            gains = [self._gains(bits, b.add(first, step)) for step in steps]
            corrections = [_FLOATS(None)] * self.together
            for a in range(RANK):
                total = self._read(bits, a)
                pairs = zip(gains, corrections, strict=True)
                corrections = [b.multiply_add(self._splat(g, I64(a)), total, c) for g, c in pairs]
            for step, correction in zip(steps, corrections, strict=True):
                b.write(self._slot(self._place(bits, _PENDING), step), correction)

        b.loop(I64(0), I64(BATCH), self.together, some)

    def _aim(self, value: ir.Value, bits: int, first: ir.Value, step: ir.Value) -> ir.Value:
        """Emit one width's target for a column. It and `value` are divided by the scale."""
        b = self.builder
        pending = self._place(I64(bits), _PENDING)
        gains = b.at(self._gains(I64(bits), b.add(first, step)), I64(RANK), 4)

        def add(earlier: ir.Value, correction: ir.Value) -> list[ir.Value]:
            error = b.read(self._slot(pending, earlier), _FLOATS)
            return [b.multiply_add(self._splat(gains, earlier), error, correction)]

        correction = b.read(self._slot(pending, step), _FLOATS)
        [correction] = b.loop(I64(0), step, 1, add, [correction])
        correction = b.fmul(correction, b.read(self.inverse, _FLOATS))
        most = b.fmul(self._splat(self.args.gaps, I64(bits)), _FLOATS(MOST_CORRECTION))
        least = b.fneg(most)
        correction = b.select(b.fcmp_ordered(">", correction, most), most, correction)
        correction = b.select(b.fcmp_ordered("<", correction, least), least, correction)
        return b.fadd(value, correction)

    def _column(self, first: ir.Value, offset: ir.Value, step: ir.Value) -> None:
        b = self.builder
        widths = self.widths
        slot = self._slot(self.tile, b.add(offset, step))
        value = b.read(slot, _FLOATS)
        code = _INT32S(0)
        unscaled = b.fmul(value, b.read(self.inverse, _FLOATS))
        aims = {bits: self._aim(unscaled, bits, first, step) for bits in widths}
        for bits in range(1, widths[-1] + 1):
            threshold = self._look_up(self.args.thresholds, bits - 1, code)
            vote = _FLOATS(None)
            for voter in range(max(bits, widths[0]), widths[-1] + 1):
                past = b.fsub(aims[voter], threshold)
                size = b.intrinsic(f"llvm.fabs.v{LANES}f32", _FLOATS, past)
                reach = b.fadd(size, self._splat(self.args.gaps, I64(voter)))
                vote = b.multiply_add(
                    b.fmul(past, self._splat(self.args.emphasis, I64(voter))), reach, vote
                )
            code = b.add(
                b.add(code, code), b.zext(b.fcmp_ordered(">", vote, _FLOATS(None)), _INT32S)
            )
            if bits in widths:
                centroid = self._look_up(self.args.centroids, bits, code)
                error = b.multiply_add(b.fneg(centroid), b.read(self.scale, _FLOATS), value)
                b.write(self._slot(self._place(I64(bits), _PENDING), step), error)
        b.write(slot, b.trunc(code, _INT8S))

    def _carry(self, first: ir.Value, bits: ir.Value) -> None:
        """Add a batch's errors to one width's sums."""
        b = self.builder

        def some(lowest: ir.Value) -> None:
            ranks = [b.add(lowest, I64(i)) for i in range(self.together)]
            places = [self._slot(self._place(bits, 0), a) for a in ranks]
            totals = [b.read(place, _FLOATS) for place in places]
            for step in range(BATCH):
                error = self._read(bits, _PENDING + step)
                along = b.at(self.args.directions, b.add(first, I64(step)), 4 * RANK)
                pairs = zip(ranks, totals, strict=True)
                totals = [b.multiply_add(self._splat(along, a), error, total) for a, total in pairs]
            for place, total in zip(places, totals, strict=True):
                b.write(place, total)

        b.loop(I64(0), I64(RANK), self.together, some)
        squares = self._read(bits, _SQUARES)
        for error in (self._read(bits, _PENDING + step) for step in range(BATCH)):
            squares = b.multiply_add(error, error, squares)
        b.write(self._place(bits, _SQUARES), squares)

    def _gains(self, bits: ir.Value, column: ir.Value) -> ir.Value:
        b = self.builder
        return b.at(
            self.args.gains, b.add(b.mul(self.args.columns, bits), column), 4 * (RANK + BATCH)
        )

    def _place(self, bits: ir.Value, entry: int) -> ir.Value:
        b = self.builder
        return self._slot(self.state, b.add(b.mul(bits, I64(_STATE)), I64(entry)))

    def _read(self, bits: ir.Value, entry: int) -> ir.Value:
        return self.builder.read(self._place(bits, entry), _FLOATS)

    def _look_up(self, heap: ir.Value, bits: int, code: ir.Value) -> ir.Value:
        """Look up each lane's code among the nodes of one width."""
        b = self.builder
        table = b.at(heap, I64(1 << bits), 4)
        if 1 << bits > 8 * self.entries:  # Past eight permutes, a load for each lane is faster.
            found = _FLOATS(None)
            for lane in map(I32, range(LANES)):
                entry = b.at(table, b.zext(b.extract_element(code, lane), I64), 4)
                found = b.insert_element(found, b.read(entry, F32), lane)
            return found
        entries = b.repeat(b.read(table, Vector(F32, 1 << bits)), max(self.entries, 1 << bits))
        options = [b.look_up_floats(part, code) for part in b.split(entries, self.entries)]
        for bit in range(self.entries.bit_length() - 1, bits):
            upper = b.icmp_unsigned("!=", b.and_(code, _INT32S(1 << bit)), _INT32S(0))
            pairs = zip(options[::2], options[1::2], strict=True)
            options = [b.select(upper, high, low) for low, high in pairs]
        return options[0]

    def _slot(self, vectors: ir.Value, index: ir.Value) -> ir.Value:
        return self.builder.at(vectors, index, 4 * LANES)

    def _splat(self, floats: ir.Value, index: ir.Value) -> ir.Value:
        b = self.builder
        return b.repeat(b.read(b.at(floats, index, 4), Vector(F32, 1)), LANES)
