"""Multiply each row of the inputs by the expert that it is routed to, and touch no other."""

import itertools
import weakref
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels.matmul.programs import Program
from anyprec_quant.model.threads import team

from .assembly import Assembly
from .products import check_features, is_traced, width_changed, workspace
from .slabs import Bound, Crew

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


def is_direct(stack: Assembly, inputs: Tensor, experts: Tensor) -> bool:
    """Whether to give each row a step of its own, in one call."""
    # A subclass of Tensor may have no memory to read.
    if not (0 < experts.numel() <= _MOST_ROWS and type(inputs) is Tensor and inputs.is_cpu):
        return False
    chosen = set(experts.flatten().tolist())
    is_sparse = experts.numel() <= _MOST_ROWS_AN_EXPERT * len(chosen)
    return is_sparse and min(chosen) >= 0 and max(chosen) < len(stack.slabs)


def share_out(count: int, weights: int) -> tuple[Crew, Crew]:
    """Who divides `count` steps of so many weights among them, and who works within each."""
    launcher, threads = team(count * weights)
    # Threads that take whole steps meet only once, but must not be left waiting for the last.
    if count % threads == 0 or count >= 4 * threads:
        return (launcher, threads), _ALONE
    return _ALONE, team(weights)


def scratch_room(stack: Assembly) -> int:
    """Whole cache lines, enough for any one slab. A stack's experts have the same shapes."""
    return -(-max(slab.scratch_bytes() for slab in stack.slabs[0]) // 64) * 64


def bind_expert(
    stack: Assembly, expert: int, addresses: tuple[int, int, int], dtype: torch.dtype, crew: Crew
) -> Iterator[Bound]:
    """One row's steps, to run in order, given the addresses of its inputs, scratch and outputs."""
    inputs, scratch, outputs = addresses
    for slab in stack.slabs[expert]:
        yield slab.bind((inputs, scratch, outputs), dtype, crew)
        outputs += slab.rows * dtype.itemsize


def _multiply(stack: Assembly, inputs: Tensor, experts: Tensor) -> Tensor:
    check_features(inputs, stack.columns)
    direct = inputs.shape[:-1] == experts.shape and is_direct(stack, inputs, experts)
    chosen, dtype = experts.tolist() if direct else [], inputs.dtype
    if not (direct and all(slab.can_bind(dtype) for n in chosen for slab in stack.slabs[n])):
        return by_expert(stack.multiply, inputs, experts, (len(stack.slabs), stack.rows))
    inputs, outputs = inputs.contiguous(), inputs.new_empty(len(chosen), stack.slab_rows)
    room, target = scratch_room(stack), stack.slabs[0][0].matrix.target
    _, scratch = workspace.reserve(room * len(chosen))
    places = zip(_addresses(inputs), itertools.count(scratch, room), _addresses(outputs))
    outer, crew = share_out(len(chosen), stack.slab_rows * stack.columns)
    bound = [
        [*bind_expert(stack, n, at, dtype, crew)] for n, at in zip(chosen, places, strict=True)
    ]
    rows = [Program(target, [step for step, _ in own]) for own in bound]
    program = Program(target, [row.step() for row in rows])
    kernel, job = program.step(*outer)
    kernel(job)
    return stack.pick(outputs, 1)


def _addresses(rows: Tensor) -> range:
    start, step = rows.data_ptr(), rows.shape[1] * rows.itemsize
    return range(start, start + rows.shape[0] * step, step)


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
