"""Mixtures of experts: each token is multiplied only by the experts that it is routed to.

`multiply_routed` does one projection, for any number of tokens, and works with autograd and
torch.compile. `run_gated_experts` is the fast path of decoding: it takes a token through all of its
SiLU-gated experts in one kernel call.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from anyprec_quant.errors import AnyprecError
from anyprec_quant.inference.runtime.matrices.composite_matrix import CompositeMatrix
from anyprec_quant.inference.runtime.matrices.gpu_view import multiply_stack
from anyprec_quant.inference.runtime.matrices.memory import Pool, check_features, thread_scratch
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    Addresses,
    MatrixView,
    PrecisionView,
    is_compiled_here,
    is_traced,
    resolve_handle,
)
from anyprec_quant.kernels.codegen.jit import ONE_THREAD, KernelCall, Threads, program
from anyprec_quant.kernels.ops.block_ops import LANES, BlockOpArguments, block_op
from anyprec_quant.source.model.devices import threads_for

# A direct call has a matvec for each row. With more rows, or more for each expert, it is faster to
# gather an expert's rows and decode its weights once.
_MAX_DIRECT_ROWS = 64
_MAX_DIRECT_ROWS_PER_EXPERT = 1.5


def multiply_routed(
    stack: CompositeMatrix, precision: PrecisionView, inputs: Tensor, experts: Tensor
) -> Tensor:
    """Multiply each row of `inputs` [n, columns] by its entry in `experts` [n]: [n, rows]."""
    compiled = is_compiled_here()
    if not compiled and is_traced():  # Such a graph must serve any routing, without this process.
        outputs = inputs.new_zeros(inputs.shape[0], stack.rows)
        for expert in range(stack.groups):
            own = stack.multiply(precision, inputs, expert)
            outputs = own.where(experts[:, None] == expert, outputs)
        return outputs
    if compiled or (inputs.requires_grad and torch.is_grad_enabled()):
        return _routed_op(inputs, experts, stack.handle, precision.handle, False)
    return _multiply(stack, precision, inputs, experts)


def run_gated_experts(
    up: CompositeMatrix,
    down: CompositeMatrix,
    precision: PrecisionView,
    inputs: Tensor,
    experts: Tensor,
) -> Tensor | None:
    """Run each token through its experts: the up projection, the gate and the down projection.

    `inputs` is bfloat16 [tokens, columns], and `experts` is [tokens, k]. Returns [tokens * k,
    rows], or None if the kernels cannot take the call.
    """
    if (
        inputs.dtype is not torch.bfloat16
        or is_traced()
        or (inputs.requires_grad and torch.is_grad_enabled())
        or experts.shape[:1] != inputs.shape[:-1]
        or up.order is not None
        or up.rows != 2 * down.columns
        or down.columns % LANES
        or not _is_direct(up, inputs, experts)
    ):
        return None
    check_features(inputs, up.columns)
    pool = _pools.get(up) or _pools.setdefault(up, Pool())
    with pool.borrow(lambda: _GatedExperts(up, down, precision)) as layer:
        return layer.run(up, down, precision, inputs, experts)


def by_expert(
    multiply: Callable[[Tensor, int], Tensor],
    inputs: Tensor,
    experts: Tensor,
    shape: tuple[int, int],
) -> Tensor:
    """Call `multiply(rows, expert)` once for each expert in use. `shape` is (experts, outputs)."""
    ordered, places = experts.sort(stable=True)
    chosen, counts = (each.tolist() for each in ordered.unique_consecutive(return_counts=True))
    if not chosen:
        return inputs.new_zeros(0, shape[1])
    if chosen[0] < 0 or chosen[-1] >= shape[0] or len(inputs) != len(experts):
        raise AnyprecError(f"Route each token to experts numbered from 0 to {shape[0] - 1}.")
    parts = [*map(multiply, inputs.index_select(0, places).split(counts), chosen)]
    return torch.cat(parts).index_select(0, places.argsort())


class ThreadSplit(NamedTuple):
    """The threads that share out the experts, and those within each. One of the two is single."""

    across: Threads
    within: Threads


def _is_direct(stack: CompositeMatrix, inputs: Tensor, experts: Tensor) -> bool:
    """Tell whether to give each row a matvec of its own, all in one kernel call."""
    # A subclass of Tensor may have no memory to read.
    if not (0 < experts.numel() <= _MAX_DIRECT_ROWS and type(inputs) is Tensor and inputs.is_cpu):
        return False
    chosen = set(experts.flatten().tolist())
    is_sparse = experts.numel() <= _MAX_DIRECT_ROWS_PER_EXPERT * len(chosen)
    return is_sparse and min(chosen) >= 0 and max(chosen) < stack.groups


def split_threads(experts: int, weights: int) -> ThreadSplit:
    """Divide the threads for work on `experts` experts of `weights` weights each."""
    threads = threads_for(experts * weights)
    # Threads that take whole experts meet only once, but must not be left waiting for the last.
    if experts % threads.number == 0 or experts >= 4 * threads.number:
        return ThreadSplit(across=threads, within=ONE_THREAD)
    return ThreadSplit(across=ONE_THREAD, within=threads_for(weights))


def _scratch_bytes(views: Sequence[MatrixView]) -> int:
    """Return the scratch bytes that any one of the views needs, in whole cache lines.

    A stack's experts have the same shapes, so one expert's views stand for all.
    """
    return -(-max(view.scratch_bytes() for view in views) // 64) * 64


def _bind_expert(
    views: Sequence[MatrixView], addresses: Addresses, dtype: torch.dtype, threads: Threads
) -> Iterator[KernelCall]:
    """Yield the matvecs of one input row with an expert's slices, to be run in order."""
    outputs = addresses.outputs
    for view in views:
        own = Addresses(inputs=addresses.inputs, outputs=outputs, scratch=addresses.scratch)
        yield view.bind(own, dtype, threads)
        outputs += view.rows * dtype.itemsize


def _multiply(
    stack: CompositeMatrix, precision: PrecisionView, inputs: Tensor, experts: Tensor
) -> Tensor:
    check_features(inputs, stack.columns)
    if (outputs := multiply_stack(stack, precision, inputs, experts)) is not None:
        return outputs
    if inputs.shape[:-1] == experts.shape and _is_direct(stack, inputs, experts):
        chosen = [stack.views(precision, expert) for expert in experts.tolist()]
        if all(view.can_bind(inputs.dtype) for views in chosen for view in views):
            return _multiply_directly(stack, chosen, inputs.contiguous())
    shape = stack.groups, stack.rows
    return by_expert(partial(stack.multiply, precision), inputs, experts, shape)


def _multiply_directly(
    stack: CompositeMatrix, chosen: list[list[MatrixView]], inputs: Tensor
) -> Tensor:
    outputs = inputs.new_empty(len(chosen), stack.sliced_rows)
    nbytes = _scratch_bytes(chosen[0])
    scratch = thread_scratch.reserve(nbytes * len(chosen))
    threads = split_threads(len(chosen), stack.sliced_rows * stack.columns)
    calls = []
    for row, views in enumerate(chosen):
        addresses = Addresses(
            inputs=inputs.data_ptr() + row * stack.columns * inputs.itemsize,
            outputs=outputs.data_ptr() + row * stack.sliced_rows * inputs.itemsize,
            scratch=scratch + row * nbytes,
        )
        matvecs = list(_bind_expert(views, addresses, inputs.dtype, threads.within))
        calls.append(program(stack.target, matvecs))
    program(stack.target, calls, threads.across).run()
    return stack.pick(outputs, 1)


@torch.library.custom_op("anyprec::multiply_routed", mutates_args=())
def _routed_op(
    inputs: Tensor, experts: Tensor, stack_handle: int, precision_handle: int, backward: bool
) -> Tensor:
    """Multiply as one operation, for autograd and torch.compile. `backward` transposes it."""
    stack = resolve_handle(stack_handle)
    precision = resolve_handle(precision_handle)

    def transposed(rows: Tensor, expert: int) -> Tensor:
        return rows @ stack.dequantize(precision, rows.dtype, expert)

    with torch.autocast(inputs.device.type, enabled=False):  # Keep the declared dtype.
        if backward:
            return by_expert(transposed, inputs, experts, (stack.groups, stack.columns))
        return _multiply(stack, precision, inputs, experts)


@_routed_op.register_fake
def _(
    inputs: Tensor, experts: Tensor, stack_handle: int, precision_handle: int, backward: bool
) -> Tensor:
    stack = resolve_handle(stack_handle)
    return inputs.new_empty(inputs.shape[0], stack.columns if backward else stack.rows)


def _setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, experts, *ctx.handles, ctx.is_backward = inputs
    ctx.save_for_backward(experts)
    ctx.kept_alive = [resolve_handle(handle) for handle in ctx.handles]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None, None]:
    [experts] = ctx.saved_tensors
    return _routed_op(gradient, experts, *ctx.handles, not ctx.is_backward), None, None, None, None


_routed_op.register_autograd(_backward, setup_context=_setup_context)


class _BoundExpert(NamedTuple):
    """One expert's kernel call, with the threads and the memory that it was bound to."""

    call: KernelCall
    threads: Threads
    views: list[MatrixView]
    fingerprints: list[object]

    def is_current(self, threads: Threads) -> bool:
        fingerprints = [view.fingerprint() for view in self.views]
        return threads == self.threads and fingerprints == self.fingerprints


class _GatedExperts:
    """A layer's experts. Each has its own buffers, so its addresses are worked out only once."""

    def __init__(
        self, up: CompositeMatrix, down: CompositeMatrix, precision: PrecisionView
    ) -> None:
        nbytes = _scratch_bytes(up.views(precision, 0) + down.views(precision, 0))
        empty = partial(torch.empty, dtype=torch.bfloat16, device="cpu")
        with torch.inference_mode(False):  # Calls outside that mode write to them too.
            self._inputs = empty(1, up.columns)
            self._middle = empty(up.groups, up.rows)
            self._outputs = empty(up.groups, down.sliced_rows)
            self._scratch = torch.empty(up.groups, nbytes, dtype=torch.uint8, device="cpu")
        self._bound = WeakKeyDictionary[PrecisionView, dict[int, _BoundExpert]]()

    def run(
        self,
        up: CompositeMatrix,
        down: CompositeMatrix,
        precision: PrecisionView,
        inputs: Tensor,
        experts: Tensor,
    ) -> Tensor | None:
        bound = self._bound.setdefault(precision, {})
        parts = []
        for token, chosen in enumerate(experts.tolist()):
            distinct = dict.fromkeys(chosen)  # Two threads must not write one buffer.
            threads = split_threads(len(distinct), up.rows * up.columns)
            for expert in distinct:
                if expert not in bound or not bound[expert].is_current(threads.within):
                    if (fresh := self._bind(up, down, precision, expert, threads.within)) is None:
                        return None
                    bound[expert] = fresh
            self._inputs.copy_(inputs[token])
            program(up.target, [bound[expert].call for expert in distinct], threads.across).run()
            parts.append(self._outputs.index_select(0, experts[token]))
        return down.pick(torch.cat(parts) if parts[1:] else parts[0], 1)

    def _bind(
        self,
        up: CompositeMatrix,
        down: CompositeMatrix,
        precision: PrecisionView,
        expert: int,
        threads: Threads,
    ) -> _BoundExpert | None:
        ups = up.views(precision, expert)
        downs = down.views(precision, expert)
        views = ups + downs
        if not all(view.can_bind(torch.bfloat16) for view in views):
            return None
        middle = self._middle[expert].data_ptr()
        scratch = self._scratch[expert].data_ptr()
        into_middle = Addresses(inputs=self._inputs.data_ptr(), outputs=middle, scratch=scratch)
        from_middle = Addresses(
            inputs=middle, outputs=self._outputs[expert].data_ptr(), scratch=scratch
        )
        inner = down.columns
        gate = BlockOpArguments(values=middle, out=middle, operand=middle + 2 * inner, length=inner)
        calls = [
            *_bind_expert(ups, into_middle, torch.bfloat16, threads),
            block_op(up.target, "silu_gate", gate),
            *_bind_expert(downs, from_middle, torch.bfloat16, threads),
        ]
        fingerprints = [view.fingerprint() for view in views]
        return _BoundExpert(program(up.target, calls), threads, views, fingerprints)


# The pools are not kept on the module, because a copy of it would have other addresses.
_pools = WeakKeyDictionary[CompositeMatrix, Pool[_GatedExperts]]()
