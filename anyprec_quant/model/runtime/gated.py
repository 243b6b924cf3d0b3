"""Take a token through all of its SiLU-gated experts in one call."""

import threading
import weakref
from typing import NamedTuple

import torch
from torch import Tensor

from anyprec_quant.kernels.matmul import between
from anyprec_quant.kernels.matmul.programs import Program, Step

from .assembly import Assembly
from .products import check_features, is_traced
from .routed import bind_expert, is_direct, scratch_room, share_out
from .slabs import Crew


def gated_in_one_call(
    up: Assembly, down: Assembly, inputs: Tensor, experts: Tensor
) -> Tensor | None:
    """Both products of each token's experts, [tokens * k, rows], for `experts` of [tokens, k].

    None for a call that the kernels cannot take.
    """
    if (
        inputs.dtype is not torch.bfloat16
        or is_traced()
        or (inputs.requires_grad and torch.is_grad_enabled())
        or experts.shape[:1] != inputs.shape[:-1]
        or up.order is not None
        or up.rows != 2 * down.columns
        or down.columns % between.LANES
        or not is_direct(up, inputs, experts)
    ):
        return None
    check_features(inputs, up.columns)
    layer = _layers.get(up) or _layers.setdefault(up, _Layer(up, down))
    if not layer.lock.acquire(blocking=False):  # Another thread has the buffers.
        return None
    try:
        return layer.run(up, down, inputs, experts)
    finally:
        layer.lock.release()


class _Plan(NamedTuple):
    """One expert's steps, which hold for as long as its slabs' states do."""

    states: list[object]
    crew: Crew
    step: Step
    kept: object


class _Layer:
    """Each expert has buffers of its own, so that its addresses are worked out only once."""

    def __init__(self, up: Assembly, down: Assembly) -> None:
        count, self.lock = len(up.slabs), threading.Lock()
        with torch.inference_mode(False):  # Calls outside that mode write to them too.
            self._inputs, self._middle, self._outputs = (
                torch.empty(shape, dtype=torch.bfloat16, device="cpu")
                for shape in ((1, up.columns), (count, up.rows), (count, down.slab_rows))
            )
            room = max(scratch_room(up), scratch_room(down))
            self._scratch = torch.empty(count, room, dtype=torch.uint8, device="cpu")
        self._plans: dict[int, _Plan] = {}

    def run(self, up: Assembly, down: Assembly, inputs: Tensor, experts: Tensor) -> Tensor | None:
        parts, target = [], up.slabs[0][0].matrix.target
        for token, chosen in enumerate(experts.tolist()):
            distinct = dict.fromkeys(chosen)  # Two threads must not write one buffer.
            outer, crew = share_out(len(distinct), up.rows * up.columns)
            steps = []
            for expert in distinct:
                slabs, plan = (*up.slabs[expert], *down.slabs[expert]), self._plans.get(expert)
                if not plan or plan.crew != crew or plan.states != [s.state() for s in slabs]:
                    if not all(slab.can_bind(torch.bfloat16) for slab in slabs):
                        return None
                    step, kept = self._bind(up, down, expert, crew)
                    plan = self._plans[expert] = _Plan([s.state() for s in slabs], crew, step, kept)
                steps.append(plan.step)
            self._inputs.copy_(inputs[token])
            program = Program(target, steps)
            kernel, job = program.step(*outer)
            kernel(job)
            parts.append(self._outputs.index_select(0, experts[token]))
        return down.pick(torch.cat(parts) if parts[1:] else parts[0], 1)

    def _bind(self, up: Assembly, down: Assembly, expert: int, crew: Crew) -> tuple[Step, object]:
        middle, scratch, outputs = (
            buffer[expert].data_ptr() for buffer in (self._middle, self._scratch, self._outputs)
        )
        inner, target = down.columns, up.slabs[expert][0].matrix.target
        gate = between.pack_job(middle, middle, middle + 2 * inner, 0, inner, 1, 0)
        bound = [
            *bind_expert(
                up, expert, (self._inputs.data_ptr(), scratch, middle), torch.bfloat16, crew
            ),
            ((between.step_kernel(target, "gate"), gate), None),
            *bind_expert(down, expert, (middle, scratch, outputs), torch.bfloat16, crew),
        ]
        program = Program(target, [step for step, _ in bound])
        return program.step(), (program, bound)


# Not on the module, whose copies have other addresses.
_layers: weakref.WeakKeyDictionary[Assembly, _Layer] = weakref.WeakKeyDictionary()
