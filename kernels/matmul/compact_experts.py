"""Take each token through the SiLU-gated compact experts that it was routed to, in one call.

A worker claims an expert, gathers its tokens, and calls `compact_kernel` for each of its matrices.
So an expert is read once, and a token's result never depends on the other tokens. The slots are
those of `ops.routing`.
"""

from functools import partial
from typing import NamedTuple

from llvmlite import ir

from ..codegen.ir import (
    I16,
    I32,
    I64,
    POINTER,
    Builder,
    Integer,
    Pointer,
    Vector,
    field_at,
    load,
    pack,
    size_of,
    store,
)
from ..codegen.jit import KernelCall, generated, in_phases
from ..ops.block_ops import LANES, sigmoid
from .compact_int8 import CompactArguments, scratch_bytes


class ExpertShape(NamedTuple):
    """The sizes of each expert, which are multiples of `LANES`."""

    width: int
    inner: int
    is_fused: bool  # whether one matrix has the gate's rows and then the up projection's

    def workspace_bytes(self, tokens: int) -> int:
        """Return the memory that one worker needs, in whole cache lines."""
        up = scratch_bytes(2 * self.inner, self.width, tokens)
        down = scratch_bytes(self.width, self.inner, tokens)
        return -(-(tokens * self.token_bytes + 64 + max(up, down)) // 64) * 64

    @property
    def token_bytes(self) -> int:
        """The bytes of a token's slot, inputs or outputs, gates and ups, and their product."""
        return 8 + 2 * (self.width + 3 * self.inner)


class ExpertArguments(NamedTuple):
    inputs: Pointer  # bfloat16 [tokens, width]
    choices: Pointer  # int32 [slots]
    outputs: Pointer  # bfloat16 [slots, width]
    matrices: Pointer  # [experts, 2 or 3]: the addresses of `MatrixArguments`, the down one last
    workspaces: Pointer  # one for each of `threads`
    workspace_bytes: Integer
    kernel: Integer  # the address of `compact_kernel`, for bfloat16
    tiled: Integer
    tokens: Integer
    active: Integer
    experts: Integer
    launcher: Pointer
    threads: Integer  # that share out the experts
    matmul_threads: Integer  # that share each matmul. One of the two numbers is 1.
    workers: Integer = 0  # They count themselves here, to find their workspaces.


def run_experts(
    target: str, shape: ExpertShape, arguments: ExpertArguments, memory: object
) -> KernelCall:
    return KernelCall(_experts_kernel(target, shape), pack(arguments), memory)


@generated
def _experts_kernel(target: str, shape: ExpertShape) -> ir.Module:
    return in_phases(ExpertArguments, [lambda b, shared: _Worker(b, shared, shape).emit()])


class _Worker:
    """An emitter of one worker's loop over the experts."""

    def __init__(self, b: Builder, shared: ir.Value, shape: ExpertShape) -> None:
        self.builder = b
        self.shared = shared
        self.shape = shape
        args = load(b, shared, ExpertArguments)
        self.args = args
        counter = field_at(b, shared, ExpertArguments, "workers")
        number = b.atomic_rmw("add", counter, I64(1), "monotonic")
        self.slots = b.at(args.workspaces, b.mul(number, args.workspace_bytes))
        self.rows = b.at(self.slots, args.tokens, 8)
        self.middle = b.at(self.rows, args.tokens, 2 * shape.width)
        self.gated = b.at(self.middle, args.tokens, 4 * shape.inner)
        self.scratch = b.at(self.slots, b.round_up(b.mul(args.tokens, I64(shape.token_bytes)), 64))
        self.call = b.allocate(I64, size_of(CompactArguments) // 8)

    def emit(self) -> None:
        size = size_of(ExpertArguments)
        self.builder.claim(self.shared, size, I64(1), self.args.experts, self._run)

    def _run(self, expert: ir.Value) -> None:
        b = self.builder
        shape = self.shape
        count = self._find_slots(expert)
        with b.if_then(b.icmp_signed(">", count, I64(0))):
            matrices = b.at(self.args.matrices, expert, 8 * (3 - shape.is_fused))
            multiply = partial(self._multiply, matrices, count)
            b.loop(I64(0), count, 1, self._gather)
            multiply(0, self.rows, self.middle)
            ups = b.at(self.middle, I64(1) if shape.is_fused else count, 2 * shape.inner)
            if not shape.is_fused:
                multiply(1, self.rows, ups)
            b.loop(I64(0), count, 1, partial(self._gate, ups))
            multiply(2 - shape.is_fused, self.gated, self.rows)
            b.loop(I64(0), count, 1, self._scatter)

    def _find_slots(self, expert: ir.Value) -> ir.Value:
        """List an expert's slots, and emit their number."""
        b = self.builder
        args = self.args

        def note(slot: ir.Value, count: ir.Value) -> list[ir.Value]:
            chosen = b.zext(b.read(b.at(args.choices, slot, 4), I32), I64)
            is_own = b.icmp_signed("==", chosen, expert)
            with b.if_then(is_own):
                b.write(b.at(self.slots, count, 8), slot)
            return [b.add(count, b.zext(is_own, I64))]

        return b.loop(I64(0), b.mul(args.tokens, args.active), 1, note, [I64(0)])[0]

    def _multiply(
        self, matrices: ir.Value, count: ir.Value, number: int, inputs: ir.Value, outputs: ir.Value
    ) -> None:
        b = self.builder
        args = self.args
        arguments = CompactArguments(
            inputs=inputs,
            outputs=outputs,
            scratch=self.scratch,
            launcher=args.launcher,
            threads=args.matmul_threads,
            tokens=count,
            tiled=args.tiled,
            matrix=b.read(b.at(matrices, I64(number), 8), POINTER),
        )
        store(b, self.call, arguments)
        b.call_kernel(args.kernel, self.call)

    def _gate(self, ups: ir.Value, row: ir.Value) -> None:
        b = self.builder
        inner = self.shape.inner
        stride = 2 * inner * (1 + self.shape.is_fused)

        def some(i: ir.Value) -> None:
            gates, others = (
                b.read_floats(b.at(b.at(each, row, stride), i, 2), LANES)
                for each in (self.middle, ups)
            )
            gated = b.fmul(b.fmul(gates, others), sigmoid(b, gates))
            b.write_floats(b.at(b.at(self.gated, row, 2 * inner), i, 2), gated, True)

        b.loop(I64(0), I64(inner), LANES, some)

    def _gather(self, row: ir.Value) -> None:
        b = self.builder
        token = b.udiv(b.read(b.at(self.slots, row, 8), I64), self.args.active)
        self._copy(self.args.inputs, token, self.rows, row)

    def _scatter(self, row: ir.Value) -> None:
        b = self.builder
        self._copy(self.rows, row, self.args.outputs, b.read(b.at(self.slots, row, 8), I64))

    def _copy(self, source: ir.Value, row: ir.Value, out: ir.Value, out_row: ir.Value) -> None:
        b = self.builder
        width = self.shape.width

        def some(i: ir.Value) -> None:
            values = b.read(b.at(b.at(source, row, 2 * width), i, 2), Vector(I16, LANES))
            b.write(b.at(b.at(out, out_row, 2 * width), i, 2), values)

        b.loop(I64(0), I64(width), LANES, some)
