"""The steps of a mixture of compact experts: the router, the routing, the experts and their sum."""

from typing import cast

import numpy as np
import torch
from torch import Tensor

from anyprec_quant.inference.runtime.experts import split_threads
from anyprec_quant.inference.runtime.matrices.compact_matrix import CompactView
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionView
from anyprec_quant.kernels.matmul.compact_experts import ExpertArguments, ExpertShape, run_experts
from anyprec_quant.kernels.matmul.compact_int8 import compact_kernel
from anyprec_quant.kernels.ops.routing import CombineArguments, RouteArguments, combine, route

from .binder import Binder, Step
from .parts import Experts


def expert_steps(
    binder: Binder, experts: Experts, precision: PrecisionView, work: Tensor, shared: Tensor | None
) -> list[Step]:
    """Return the steps that replace `work` by the mixture's output.

    `shared` already holds the output of the shared expert, if there is one.
    """
    width = work.shape[1]
    logits = binder.buffer("router", experts.up.groups)
    choices = binder.buffer("choices", experts.active, torch.int32)
    shares = binder.buffer("shares", experts.active, torch.float32)
    outputs = binder.buffer("slots", experts.active * width)
    shared_gates = binder.buffer("shared gate", 1)
    threads = binder.threads_by_token(outputs)
    routing = RouteArguments(
        logits=logits.data_ptr(),
        choices=choices.data_ptr(),
        shares=shares.data_ptr(),
        tokens=binder.tokens,
        experts=experts.up.groups,
        active=experts.active,
        normalizes=experts.normalizes,
        launcher=threads.launcher,
        threads=threads.number,
    )
    summing = CombineArguments(
        outputs=outputs.data_ptr(),
        shares=shares.data_ptr(),
        shared=0 if shared is None else shared.data_ptr(),
        shared_gates=shared_gates.data_ptr(),
        out=work.data_ptr(),
        tokens=binder.tokens,
        active=experts.active,
        width=width,
        launcher=threads.launcher,
        threads=threads.number,
    )
    steps = [binder.project_dense(experts.router, work, logits), route(binder.target, routing)]
    if experts.shared_gate is not None:
        steps.append(binder.project_dense(experts.shared_gate, work, shared_gates))
    steps.append(_multiply(binder, experts, precision, work, choices, outputs))
    return [*steps, combine(binder.target, summing)]


def _multiply(
    binder: Binder,
    experts: Experts,
    precision: PrecisionView,
    inputs: Tensor,
    choices: Tensor,
    outputs: Tensor,
) -> Step:
    up = experts.up
    shape = ExpertShape(up.columns, experts.down.columns, is_fused=len(up.slices[0]) == 1)
    in_use = min(binder.tokens * experts.active, up.groups)
    across, within = split_threads(in_use, up.rows * up.columns)
    matrices, memory = _matrix_table(experts, precision, binder.is_prefill, within.number)
    workspace_bytes = shape.workspace_bytes(binder.tokens)
    arguments = ExpertArguments(
        inputs=inputs.data_ptr(),
        choices=choices.data_ptr(),
        outputs=outputs.data_ptr(),
        matrices=matrices.ctypes.data,
        workspaces=binder.scratch(across.number * workspace_bytes),
        workspace_bytes=workspace_bytes,
        kernel=compact_kernel(binder.target, True).address,
        tiled=binder.is_prefill,
        tokens=binder.tokens,
        active=experts.active,
        experts=up.groups,
        launcher=across.launcher or within.launcher,
        threads=across.number,
        matmul_threads=within.number,
    )
    return run_experts(binder.target, shape, arguments, (matrices, memory))


def _matrix_table(
    experts: Experts, precision: PrecisionView, tiled: bool, threads: int
) -> tuple[np.ndarray, object]:
    """Return the address of each matrix's arguments, expert by expert, and what they point to.

    It is kept with the precision, as every chunk of a prompt asks for it.
    """
    key = experts.up, tiled, threads
    if key not in precision.matrix_views:
        views = [
            cast(CompactView, view)
            for expert in range(experts.up.groups)
            for stack in (experts.up, experts.down)
            for view in stack.views(precision, expert)
        ]
        packed = [view.int8_plan().pack(0 if tiled else 1, threads) for view in views]
        precision.matrix_views[key] = np.array([each[0] for each in packed], np.uint64), packed
    return precision.matrix_views[key]
