"""Launch the Triton kernels of `kernels/gpu/` on a matrix, or on a stack of experts."""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple, Self

import torch
import triton.language as tl
from torch import Tensor, nn

from anyprec_quant.formats.checkpoint import row_bytes
from anyprec_quant.kernels.gpu.codes import WORD
from anyprec_quant.kernels.gpu.inputs import CHUNK, CHUNK_FLOATS, prepare_inputs
from anyprec_quant.kernels.gpu.matvec import IS_INTERPRETED, matvec
from anyprec_quant.kernels.gpu.rotation import BLOCK
from anyprec_quant.kernels.gpu.unpack import unpack

from .gpu_trials import products_agree, random_inputs, sample_rows, try_once, weights_agree
from .packed_matrix import Descriptor, MatrixView

BATCH_SIZES = (1, 2, 4, 8)  # The tokens that share each reading of the planes.
MATVEC_TOKENS = 24  # With more, it is quicker to unpack the matrix for torch's matmul.
MATVEC_ROWS = 4
MATVEC_WARPS = 2
UNPACKED_ROWS = 16
TILE_WEIGHTS = 1 << 26  # unpacked at a time, for a prompt
# Calling one expert from Python takes as long as a matvec with this many weights.
WEIGHTS_PER_CALL = 1 << 28
MOST_BATCHES = 65535  # CUDA's limit for a grid's second axis.
COMPILER_OPTIONS = {"num_stages": 1, "enable_fp_fusion": True}

_CENTROIDS = {2: tl.float16, 4: tl.float32}
_compiled: dict[object, Any] = {}


class Launch(NamedTuple):
    """A call of a kernel: its tensors, then its numbers, then its constants."""

    kernel: Any
    grid: tuple[int, int]
    warps: int
    tensors: tuple[Tensor, ...]
    numbers: tuple[int, ...]
    constants: tuple[Any, ...]

    def compile(self) -> Any:
        """Return the kernel, compiled for the current device and for arguments like these."""
        arguments = *self.tensors, *self.numbers, *self.constants
        return self.kernel.warmup(
            *arguments, grid=self.grid, num_warps=self.warps, **COMPILER_OPTIONS
        )

    def run(self, variant: object) -> None:
        """Run the kernel. Launches with an equal `variant` must need the same compiled code."""
        key = self.kernel, variant
        # Calling compiled code skips most of the work that Triton does in Python for a launch.
        if (code := _compiled.get(key)) is None:
            code = _compiled[key] = self.kernel if IS_INTERPRETED else self.compile()
        code[(*self.grid, 1)](*self.tensors, *self.numbers, *self.constants)


class GpuPlan:
    """The table of some views' descriptors, on their GPU. It is valid until a matrix moves."""

    def __init__(self, views: Sequence[MatrixView], descriptors: list[Descriptor]) -> None:
        first = descriptors[0]
        self.views = views
        self.descriptors = descriptors
        self.rows = views[0].rows
        self.columns = views[0].columns
        self.device = views[0].matrix.planes.device
        self._centroid = _CENTROIDS[first.centroid_bytes]
        self._is_rotated = bool(first.column_scales)
        fields = [[*each.planes, *each.counts, *each.codebooks, *each[3:]] for each in descriptors]
        # torch.compile's CUDA graphs claim all the memory that their own thread allocates.
        with ThreadPoolExecutor(1) as thread:
            make = partial(torch.tensor, fields, dtype=torch.int64, device=self.device)
            self.table = thread.submit(make).result()
        self._by_widths = {_widths(each): number for number, each in enumerate(descriptors)}
        self._spare_tiles = max(map(len, self._by_widths)) - 1
        parts = tuple(map(bool, first[3:]))
        shape = self.rows, self.columns, first.centroid_bytes
        self._kind = self.device, shape, parts, frozenset(self._by_widths)

    @classmethod
    def of(cls, views: Sequence[MatrixView], earlier: Self | None) -> Self | None:
        """Return the views' plan, which is `earlier` if nothing moved. None if no kernel fits."""
        device = views[0].matrix.planes.device
        descriptors = [view.describe(device) for view in views]
        if earlier is not None and earlier.descriptors == descriptors:
            return earlier
        if IS_INTERPRETED and device.type != "cpu":  # The interpreter cannot follow the addresses.
            return None
        if len({each.centroid_bytes for each in descriptors}) > 1:
            return None
        return cls(views, descriptors)

    def multiply(self, inputs: Tensor) -> Tensor:
        """Return `inputs @ matrix.T`, from [..., columns] to [..., rows]."""
        tokens = inputs.numel() // self.columns
        if tokens > MATVEC_TOKENS:
            return self._multiply_by_tiles(inputs)
        key = self._kind, inputs.dtype, _batch_size(tokens)
        try_once(key, lambda: self._try_matvec(inputs, _batch_size(tokens)), self.device)
        return self._matvec(inputs, None)

    def multiply_routed(self, inputs: Tensor, experts: Tensor) -> Tensor | None:
        """Multiply each row by its expert. None if there are enough to go expert by expert."""
        per_expert = max(2, WEIGHTS_PER_CALL // (self.rows * self.columns))
        if len(inputs) > min(MOST_BATCHES, per_expert * len(self.views)):
            return None
        key = self._kind, inputs.dtype, "routed"
        try_once(key, lambda: self._try_routed(inputs), self.device)
        return self._matvec(inputs, experts.long().contiguous())

    def dequantize(self, rows: range, dtype: torch.dtype) -> Tensor:
        return self._checked_unpack(torch.arange(rows.start, rows.stop, device=self.device), dtype)

    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        chosen = tokens.long().reshape(-1).contiguous()
        torch._assert_async(
            ((chosen >= 0) & (chosen < self.rows)).all(), "A token is out of range."
        )
        return self._checked_unpack(chosen, dtype).view(*tokens.shape, self.columns)

    def matvec_launches(self, inputs: Tensor, experts: Tensor | None) -> tuple[Launch, Launch]:
        """Return the launches that prepare contiguous `inputs`, and then multiply them."""
        tokens = inputs.numel() // self.columns
        is_routed = experts is not None
        batch_size = 1 if is_routed else _batch_size(tokens)
        batches = -(-tokens // batch_size)
        words = 8 * row_bytes(self.columns) // WORD.value
        chunks = -(-self.columns // (CHUNK.value * MATVEC_WARPS)) * MATVEC_WARPS
        floats = batches * chunks * batch_size * CHUNK_FLOATS.value
        prepared = inputs.new_empty(floats, dtype=torch.float32)
        outputs = inputs.new_empty((*inputs.shape[:-1], self.rows))
        routing = self.table, self.table if experts is None else experts
        preparing = Launch(
            kernel=prepare_inputs,
            grid=(batches * batch_size, chunks),
            warps=4,
            tensors=(*routing, inputs, prepared),
            numbers=(len(self.views), tokens, self.columns),
            constants=(is_routed, batch_size),
        )
        multiplying = Launch(
            kernel=matvec,
            grid=(-(-self.rows // MATVEC_ROWS) + self._spare_tiles, batches),
            warps=MATVEC_WARPS,
            tensors=(*routing, prepared, outputs),
            numbers=(len(self.views), tokens, self.rows, words),
            constants=(is_routed, batch_size, self._centroid, MATVEC_ROWS, MATVEC_WARPS),
        )
        return preparing, multiplying

    def unpack_launch(self, chosen: Tensor, dtype: torch.dtype) -> Launch:
        weights = chosen.new_empty((len(chosen), self.columns), dtype=dtype)
        return Launch(
            kernel=unpack,
            grid=(-(-len(chosen) // UNPACKED_ROWS), -(-self.columns // BLOCK.value)),
            warps=UNPACKED_ROWS * BLOCK.value // WORD.value**2,
            tensors=(self.table, chosen, weights),
            numbers=(len(chosen), self.rows, self.columns),
            constants=(self._centroid, self._is_rotated, UNPACKED_ROWS),
        )

    def _matvec(self, inputs: Tensor, experts: Tensor | None) -> Tensor:
        launches = self.matvec_launches(inputs.contiguous(), experts)
        self._run(launches, inputs.dtype)
        return launches[-1].tensors[-1]

    def _unpack(self, chosen: Tensor, dtype: torch.dtype) -> Tensor:
        launch = self.unpack_launch(chosen, dtype)
        self._run([launch], dtype)
        return launch.tensors[-1]

    def _run(self, launches: Sequence[Launch], dtype: torch.dtype) -> None:
        with torch.cuda.device_of(self.table):  # Triton launches on the current device.
            for launch in launches:
                launch.run((self.device, dtype, self.columns, launch.constants))

    def _checked_unpack(self, chosen: Tensor, dtype: torch.dtype) -> Tensor:
        try_once((self._kind, dtype, "unpack"), lambda: self._try_unpack(dtype), self.device)
        return self._unpack(chosen, dtype)

    def _multiply_by_tiles(self, inputs: Tensor) -> Tensor:
        step = max(TILE_WEIGHTS // self.columns // 64, 1) * 64
        tiles = (range(start, min(start + step, self.rows)) for start in range(0, self.rows, step))
        parts = [
            nn.functional.linear(inputs, self.dequantize(rows, inputs.dtype)) for rows in tiles
        ]
        return torch.cat(parts, dim=-1) if parts[1:] else parts[0]

    def _sample(self, number: int) -> tuple[MatrixView, Tensor]:
        view = self.views[number]
        return view, sample_rows(view, self.descriptors[number].counts)

    def _try_matvec(self, like: Tensor, tokens: int) -> bool:
        inputs = random_inputs(tokens, self.columns, like)
        return products_agree(self._matvec(inputs, None), inputs, *self._sample(0))

    def _try_routed(self, like: Tensor) -> bool:
        experts = sorted({0, *self._by_widths.values()})
        inputs = random_inputs(len(experts), self.columns, like)
        outputs = self._matvec(inputs, torch.tensor(experts, device=self.device))
        return all(
            products_agree(outputs[token, None], inputs[token, None], *self._sample(expert))
            for token, expert in enumerate(experts)
        )

    def _try_unpack(self, dtype: torch.dtype) -> bool:
        view, rows = self._sample(0)
        return weights_agree(self._unpack(rows, dtype), view, rows)


def _batch_size(tokens: int) -> int:
    return next((size for size in BATCH_SIZES if size >= tokens), BATCH_SIZES[-1])


def _widths(descriptor: Descriptor) -> tuple[int, ...]:
    """Return the widths that a view's rows have."""
    counts = [*descriptor.counts, 0]
    return tuple(bits for bits in range(1, len(counts)) if counts[bits - 1] > counts[bits])
