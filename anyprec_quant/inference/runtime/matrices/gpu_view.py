"""A packed matrix on a CUDA GPU: the Triton kernels where they can run, and torch elsewhere.

Triton is optional, and is imported at the first call on a GPU. If it is missing, or a kernel fails
its first trial, everything goes through torch, which gives the same results more slowly.
"""

import warnings
from collections.abc import Callable, Sequence
from functools import cache
from importlib.util import find_spec
from typing import TYPE_CHECKING
from weakref import WeakKeyDictionary

import torch
from torch import Tensor, nn

from anyprec_quant.errors import first_line

from .composite_matrix import CompositeMatrix
from .gpu_trials import KernelFailure, is_capturing
from .memory import bad_buffer_error, check_features
from .packed_matrix import MatrixView, PackedMatrix, PrecisionView, is_traced

if TYPE_CHECKING:
    from .gpu_plan import GpuPlan

KERNEL_DTYPES = (torch.bfloat16, torch.float16, torch.float32)

# A user's CUDA graph may outlive the precision that it was captured at, and still reads its tables.
_captured_tables = WeakKeyDictionary[nn.Module, dict[int, Tensor]]()
_stack_kernels = WeakKeyDictionary[PrecisionView, dict[int, list["GpuKernels"]]]()


def is_on_gpu(tensor: Tensor) -> bool:
    """Tell whether a tensor is on an NVIDIA GPU. torch calls AMD's CUDA too."""
    return tensor.is_cuda and torch.version.hip is None


def for_device(view: MatrixView) -> MatrixView:
    """Return the view itself or, if its matrix is on a GPU, one that runs the kernels there."""
    return (
        GpuView(view)
        if is_on_gpu(view.matrix.planes) and not torch.compiler.is_compiling()
        else view
    )


class GpuKernels:
    """The kernels for some views of one shape: one view, or one for each expert of a stack."""

    is_broken = False
    """Whether a kernel has failed. Then none is used again in this process."""

    def __init__(self, views: Sequence[MatrixView]) -> None:
        self._views = views
        self._plan: GpuPlan | None = None
        self._stamp: object = None

    def plan(self) -> "GpuPlan | None":
        """Return the plan for the views' memory as it is now, or None if no kernel may run."""
        if GpuKernels.is_broken or not _has_triton():
            return None
        stamp = PackedMatrix.moves, self._views[0].fingerprint()
        if stamp != self._stamp:
            from .gpu_plan import GpuPlan

            self._plan = GpuPlan.of(self._views, earlier=self._plan)
            self._stamp = stamp
        return self._plan

    def run(self, call: Callable[["GpuPlan"], Tensor | None], *tensors: Tensor) -> Tensor | None:
        """Return `call(plan)`, which reads `tensors`, or None if torch must do the work."""
        # A subclass of Tensor may have no memory to read.
        if is_traced() or any(type(tensor) is not Tensor for tensor in tensors):
            return None
        if (plan := self.plan()) is None:
            return None
        if any(tensor.device != plan.device for tensor in tensors):
            raise bad_buffer_error()
        if is_capturing(plan.device):
            tables = _captured_tables.setdefault(self._views[0].matrix, {})
            tables[plan.table.data_ptr()] = plan.table
        try:
            return call(plan)
        except KernelFailure as failure:
            GpuKernels.is_broken = True
            warnings.warn(
                f"The GPU kernels cannot be used here ({first_line(failure)}). torch unpacks the "
                "weights at every call instead, which is right but slow.",
                stacklevel=1,
            )
            return None


class GpuView(MatrixView):
    """A view on a GPU. `in_torch` is the same view without the kernels."""

    def __init__(self, in_torch: MatrixView) -> None:
        self.in_torch = in_torch
        self.matrix = in_torch.matrix
        self.rows = in_torch.rows
        self.columns = in_torch.columns
        self.kernels = GpuKernels([in_torch])

    def multiply(self, inputs: Tensor) -> Tensor:
        check_features(inputs, self.columns)
        outputs = None
        if inputs.dtype in KERNEL_DTYPES and inputs.numel():
            if torch.is_autocast_enabled(inputs.device.type):
                inputs = inputs.to(torch.get_autocast_dtype(inputs.device.type))
            outputs = self.kernels.run(lambda plan: plan.multiply(inputs), inputs)
        return self.in_torch.multiply(inputs) if outputs is None else outputs

    def dequantize(self, dtype: torch.dtype) -> Tensor:
        weights = None
        if dtype in KERNEL_DTYPES:
            weights = self.kernels.run(lambda plan: plan.dequantize(range(self.rows), dtype))
        return self.in_torch.dequantize(dtype) if weights is None else weights

    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        weights = None
        if dtype in KERNEL_DTYPES and tokens.numel() and not tokens.is_floating_point():
            weights = self.kernels.run(lambda plan: plan.look_up(tokens, dtype), tokens)
        return self.in_torch.look_up(tokens, dtype) if weights is None else weights

    def fingerprint(self) -> object:
        return self.in_torch.fingerprint()


def multiply_stack(
    stack: CompositeMatrix, precision: PrecisionView, inputs: Tensor, experts: Tensor
) -> Tensor | None:
    """Multiply each row of `inputs` [n, columns] by its entry in `experts`, with no host sync.

    Returns None unless the stack is on a GPU, and this is quicker than going expert by expert.
    """
    fits = inputs.dtype in KERNEL_DTYPES and inputs.numel() and inputs.shape[:-1] == experts.shape
    if not (is_on_gpu(inputs) and fits and is_on_gpu(stack.slices[0][0].matrix.planes)):
        return None
    by_stack = _stack_kernels.setdefault(precision, {})
    if stack.handle not in by_stack:
        by_expert = [stack.views(precision, expert) for expert in range(stack.groups)]
        by_stack[stack.handle] = [
            GpuKernels([view.in_torch if isinstance(view, GpuView) else view for view in views])
            for views in zip(*by_expert, strict=True)
        ]
    parts = []
    for kernels in by_stack[stack.handle]:
        part = kernels.run(lambda plan: plan.multiply_routed(inputs, experts), inputs, experts)
        if part is None:
            return None
        parts.append(part)
    return stack.join(parts, dim=1)


@cache
def _has_triton() -> bool:
    if find_spec("triton") is None:
        warnings.warn(
            "Triton is not installed, so the GPU unpacks the weights at every call, which is right "
            "but slow. On Linux it comes with torch's CUDA build.",
            stacklevel=1,
        )
        return False
    return True
