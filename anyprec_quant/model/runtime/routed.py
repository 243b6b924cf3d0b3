"""Multiply each row of the inputs by the expert that it is routed to, and touch no other."""

import itertools
import weakref
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels.matmul import between
from anyprec_quant.kernels.matmul.programs import Program, Step
from anyprec_quant.model.threads import team

from .assembly import Assembly
from .products import check_features, is_traced, width_changed, workspace

# A call has one step for each row. With more rows, or more for each expert, it is faster to
# gather an expert's rows and decode its weights once.
_MOST_ROWS, _MOST_ROWS_AN_EXPERT = 64, 1.5
_ALONE = 0, 1

_stacks: weakref.WeakValueDictionary[int, Assembly] = weakref.WeakValueDictionary()
_numbers = itertools.count()


def number_stack(stack: Assembly) -> int:
    """A number that stands for it in a compiled graph, whose operations take no objects."""
    _stacks[number := next(_numbers)] = stack
    return number


def multiply_routed(stack: Assembly, number: int, inputs: Tensor, experts: Tensor) -> Tensor:
    """From [n, columns] to [n, rows], with one of `experts` for each of the n."""
    compiled = torch.compiler.is_dynamo_compiling() and not torch.compiler.is_exporting()
    if not compiled and is_traced():  # Such a graph must serve any routing, without this process.
        outputs = inputs.new_zeros(inputs.shape[0], stack.rows)
        for expert in range(len(stack.slabs)):
            outputs = stack.multiply(inputs, expert).where(experts[:, None] == expert, outputs)
        return outputs
    if compiled or (inputs.requires_grad and torch.is_grad_enabled()):
        return _operation(inputs, experts, number, False)
    return _multiply(stack, inputs, experts)


def by_expert(
    product: Callable[[Tensor, int], Tensor],
    inputs: Tensor,
    experts: Tensor,
    shape: tuple[int, int],
) -> Tensor:
    """Call `product` once for each expert in use. `shape` counts the experts and their outputs."""
    ordered, places = experts.sort(stable=True)
    chosen, counts = (each.tolist() for each in ordered.unique_consecutive(return_counts=True))
    if not chosen:
        return inputs.new_zeros(0, shape[1])
    if chosen[0] < 0 or chosen[-1] >= shape[0] or len(inputs) != len(experts):
        raise AnyprecError(f"Route each token to experts numbered from 0 to {shape[0] - 1}.")
    parts = [*map(product, inputs.index_select(0, places).split(counts), chosen)]
    return torch.cat(parts).index_select(0, places.argsort())


def gated_in_one_call(
    up: Assembly, down: Assembly, inputs: Tensor, experts: Tensor
) -> Tensor | None:
    """Both products of SiLU-gated experts, [tokens * k, rows], for `experts` of [tokens, k].

    None for a call that the kernels cannot take.
    """
    inner = down.columns
    if (
        inputs.dtype is not torch.bfloat16
        or is_traced()
        or (inputs.requires_grad and torch.is_grad_enabled())
        or experts.numel() > _MOST_ROWS
        or experts.shape[:1] != inputs.shape[:-1]
        or up.order is not None
        or up.rows != 2 * inner
        or inner % between.LANES
    ):
        return None
    chosen = experts.flatten().tolist()
    if not (_is_direct(up, inputs, chosen) and _is_direct(down, inputs, chosen)):
        return None
    check_features(inputs, up.columns)
    inputs = inputs.contiguous()
    middle, outputs = (inputs.new_empty(len(chosen), stack.slab_rows) for stack in (up, down))
    call, gates = _Call(up, down, count=len(chosen), dtype=inputs.dtype), _addresses(middle)
    call.multiply(up, chosen, [a for a in _addresses(inputs) for _ in experts[0].tolist()], gates)
    gate = between.step_kernel(call.target, "gate")
    call.steps += [(gate, between.pack_job(a, a, a + 2 * inner, 0, inner, 1, 0)) for a in gates]
    call.multiply(down, chosen, gates, _addresses(outputs))
    call.run()
    return down.pick(outputs, 1)


def _multiply(stack: Assembly, inputs: Tensor, experts: Tensor) -> Tensor:
    check_features(inputs, stack.columns)
    chosen = experts.tolist() if len(experts) <= _MOST_ROWS else []
    if inputs.shape[:-1] != (len(chosen),) or not _is_direct(stack, inputs, chosen):
        return by_expert(stack.multiply, inputs, experts, (len(stack.slabs), stack.rows))
    inputs, outputs = inputs.contiguous(), inputs.new_empty(len(chosen), stack.slab_rows)
    call = _Call(stack, count=len(chosen), dtype=inputs.dtype)
    call.multiply(stack, chosen, _addresses(inputs), _addresses(outputs))
    call.run()
    return stack.pick(outputs, 1)


def _is_direct(stack: Assembly, inputs: Tensor, chosen: list[int]) -> bool:
    return (
        0 < len(chosen) <= _MOST_ROWS_AN_EXPERT * len(set(chosen))
        and 0 <= min(chosen) <= max(chosen) < len(stack.slabs)
        and type(inputs) is Tensor  # A subclass may have no memory to read.
        and inputs.is_cpu
        and all(slab.can_bind(inputs.dtype) for n in chosen for slab in stack.slabs[n])
    )


def _addresses(rows: Tensor) -> list[int]:
    start, step = rows.data_ptr(), rows.shape[1] * rows.itemsize
    return [*range(start, start + rows.shape[0] * step, step)]


class _Call:
    """Collects the steps of `count` rows' products with each of the stacks, and runs them."""

    def __init__(self, *stacks: Assembly, count: int, dtype: torch.dtype) -> None:
        firsts = [stack.slabs[0] for stack in stacks]  # A stack's experts have the same shapes.
        self.target, self._dtype = firsts[0][0].matrix.target, dtype
        self._room = -(-max(slab.scratch_bytes() for own in firsts for slab in own) // 64) * 64
        _, self._scratch = workspace.reserve(self._room * count * max(map(len, firsts)))
        self.steps: list[Step] = []
        self._kept: list[object] = []

    def multiply(
        self, stack: Assembly, chosen: list[int], inputs: list[int], outputs: list[int]
    ) -> None:
        count, weights = len(chosen) * len(stack.slabs[0]), stack.slab_rows * stack.columns
        launcher, threads = team(len(chosen) * weights)
        # Threads that take whole steps meet only once, but must not be left waiting for the last.
        shared = count % threads == 0 or count >= 4 * threads
        each = _ALONE if shared else team(weights // len(stack.slabs[0]))
        steps, scratch, dtype = [], self._scratch, self._dtype
        for expert, source, place in zip(chosen, inputs, outputs, strict=True):
            for slab in stack.slabs[expert]:
                step, owner = slab.bind((source, scratch, place), dtype, each)
                steps.append(step)
                self._kept.append(owner)
                scratch, place = scratch + self._room, place + slab.rows * dtype.itemsize
        if shared:
            self._kept.append(program := Program(self.target, steps))
            steps = [program.step(launcher, threads)]
        self.steps += steps

    def run(self) -> None:
        program = Program(self.target, self.steps)
        kernel, job = program.step()
        kernel(job)


@torch.library.custom_op("anyprec::multiply_routed", mutates_args=())
def _operation(inputs: Tensor, experts: Tensor, number: int, backward: bool) -> Tensor:
    """The product as one operation, for autograd and torch.compile. `backward` transposes it."""
    stack = _stacks[number]

    def transposed(rows: Tensor, expert: int) -> Tensor:
        return rows @ stack.dequantize(rows.dtype, expert)

    with torch.autocast(inputs.device.type, enabled=False):  # Its dtype was promised.
        if backward:
            return by_expert(transposed, inputs, experts, (len(stack.slabs), stack.columns))
        return _multiply(stack, inputs, experts)


@_operation.register_fake
def _(inputs: Tensor, experts: Tensor, number: int, backward: bool) -> Tensor:
    stack = _stacks[int(number)]
    return inputs.new_empty(inputs.shape[0], stack.columns if backward else stack.rows)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    _, experts, ctx.number, ctx.is_backward = inputs
    ctx.save_for_backward(experts)
    ctx.stack = _stacks[int(ctx.number)]
    ctx.precision = ctx.stack.precision


def _differentiate(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
    if ctx.stack.precision != ctx.precision:
        raise width_changed()
    [experts] = ctx.saved_tensors
    return _operation(gradient, experts, ctx.number, not ctx.is_backward), None, None, None


_operation.register_autograd(_differentiate, setup_context=_remember)
