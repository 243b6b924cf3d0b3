"""A compact matrix in torch. Its input is scaled and rotated, and its rows are sorted by width."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor, nn

from anyprec_quant.formats.compact.checkpoint import CompactCheckpoint
from anyprec_quant.formats.compact.rotation import SCALES, UNSCALED
from anyprec_quant.formats.compact.tensor import CompactTensor, plane_starts
from anyprec_quant.kernels.codegen.jit import KernelCall, Threads
from anyprec_quant.kernels.codegen.targets import TARGETS
from anyprec_quant.kernels.encoding.hadamard import BLOCK, SCALE_BLOCK
from anyprec_quant.kernels.matmul.compact_int8 import MatrixArguments, scratch_bytes
from anyprec_quant.kernels.matmul.compact_matvec import has_tables
from anyprec_quant.precision import MAX_BITS
from anyprec_quant.source.model.devices import CPU

from .gpu_view import for_device
from .int8_plan import Int8Plan, Int8Run
from .memory import aligned, bad_buffer_error, check_features, extents, is_array
from .packed_matrix import Addresses, Descriptor, MatrixView, PackedMatrix, kernels_can_read
from .uniform_rows import RowLocation, UniformRows

SPARE_ROWS = 8  # Padding after the planes and the block scales, as a kernel reads whole vectors.
_FLOAT_FIELDS = {"codebooks": torch.float16} | dict.fromkeys(
    ("row_scales", "column_scales", "mean"), torch.bfloat16
)
_BY_GROUP = "row_scales", "column_scales", "mean", "positions", "order"
# Rounding to int8 is lost in these dtypes' own noise. float32 keeps its own precision.
_INT8_DTYPES = (torch.bfloat16, torch.float16)
_LOOKED_UP_AT_ONCE = 1 << 20


class CompactMatrix(PackedMatrix):
    """A compact matrix loaded at one mix, whose planes serve every smaller mix too.

    The first axis of each buffer is the group, except for the planes and the block scales.
    """

    codebooks: Tensor
    row_scales: Tensor
    column_scales: Tensor
    mean: Tensor | None
    positions: Tensor
    order: Tensor
    block_scales: Tensor | None
    """uint8 [rows + SPARE_ROWS, bytes], with rows in the planes' order. None in format 2."""

    def __init__(self, name: str, tensor: CompactTensor, counts: np.ndarray) -> None:
        super().__init__(name, tensor.record.matrix.rows, tensor.record.matrix.columns)
        self.record = tensor.record.narrowed(counts)
        self.group_rows = self.record.matrix.group_rows
        self.padded = 8 * tensor.planes.shape[1]
        self.starts = plane_starts(counts).tolist()
        pieces = [*tensor.plane_pieces(counts), np.zeros((SPARE_ROWS, self.padded // 8), np.uint8)]
        planes = aligned(sum(piece.size for piece in pieces)).reshape(-1, self.padded // 8)
        self.register_buffer("planes", torch.from_numpy(np.concatenate(pieces, out=planes)))
        beside = tensor.beside_planes(counts)
        self._only_saved = {key: np.array(beside[key]) for key in ("levels", "costs", "counts")}
        for key in _FLOAT_FIELDS:
            # Held as integers, so that casting the model to another dtype cannot round them.
            held = torch.from_numpy(beside[key].copy().view(np.int16)) if key in beside else None
            self.register_buffer(key, held)
        self.register_buffer("positions", torch.from_numpy(tensor.positions.astype(np.int32)))
        self.register_buffer("order", torch.from_numpy(tensor.order.astype(np.int32)))
        self.register_buffer("block_scales", _with_spare_rows(tensor.block_scales))
        # Without block scales, the kernels read this same row for every row.
        self.unit_scales = np.full((SPARE_ROWS, self.padded // 64), UNSCALED * 0x11, np.uint8)
        self.revision = 0
        self._note_codebooks()

    @classmethod
    def read(cls, checkpoint: CompactCheckpoint, name: str, counts: np.ndarray) -> Self:
        return cls(name, checkpoint.tensor(name), counts)

    @property
    def takes_int8(self) -> bool:
        """Whether the int8 kernels can multiply by it, on this CPU."""
        return self.has_tables and bool(TARGETS[self.target].dot)

    def view(self, counts: Sequence[Sequence[int]], rows: range | None = None) -> MatrixView:
        """Return a view of one group. For a stack of experts, `rows` says which."""
        group = 0 if rows is None else rows.start // self.group_rows
        return for_device(CompactView(self, group, counts[group]))

    def covering_slice(self, rows: range) -> range:
        start = rows.start - rows.start % self.group_rows  # A group's rows are stored shuffled.
        return range(start, start + self.group_rows)

    def file_tensors(self) -> dict[str, Tensor]:
        small = {key: torch.from_numpy(array) for key, array in self._only_saved.items()}
        for key, dtype in _FLOAT_FIELDS.items():
            if (held := getattr(self, key)) is not None:
                small[key] = held.view(dtype)
        if self.block_scales is not None:
            unpadded = self.block_scales[: self.rows]
            small["block_scales"] = unpadded.unflatten(0, (-1, self.group_rows))
        named = {f"{self.name}_{key}": value for key, value in small.items()}
        return {self.name: self.planes[:-SPARE_ROWS], **named}

    def extra_repr(self) -> str:
        return f"bits={self.record.plane_rows / self.rows:.2f}"

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        super()._load_from_state_dict(*args, **kwargs)
        self._note_codebooks()

    def _note_codebooks(self) -> None:
        """Record whether the codebooks fit the int8 kernels' tables, which are made from them."""
        centroids = self.codebooks.cpu().view(torch.float16).numpy()
        books = (centroids[:, self.record.codebook_span(bits)] for bits in self.record.widths)
        self.has_tables = all(map(has_tables, books))
        self.revision += 1

    def check_buffers(self, device: torch.device = CPU) -> None:
        """Check every buffer's shape and dtype: kernels trust them, and anyone can replace one."""
        groups = len(self.starts)
        entries = self.record.codebook_span(self.record.parent_bits).stop
        expected = {
            "planes": ((self.record.plane_rows + SPARE_ROWS, self.padded // 8), torch.uint8),
            "codebooks": ((groups, entries), torch.int16),
            "row_scales": ((groups, self.group_rows), torch.int16),
            "column_scales": ((groups, self.columns), torch.int16),
            "positions": ((groups, self.group_rows), torch.int32),
            "order": ((groups, self.group_rows), torch.int32),
        }
        if self._buffers["mean"] is not None:
            expected["mean"] = expected["column_scales"]
        if self.record.has_block_scales:
            expected["block_scales"] = (self.rows + SPARE_ROWS, self.padded // 64), torch.uint8
        for key, (shape, dtype) in expected.items():
            held = self._buffers[key]
            if not (is_array(held, shape, device) and held.dtype == dtype):
                raise bad_buffer_error()


class CompactView(MatrixView):
    """A view of one group of a compact matrix. `counts` says how many rows have each plane."""

    matrix: CompactMatrix
    can_bind_prefill = True

    def __init__(self, matrix: CompactMatrix, group: int, counts: Sequence[int]) -> None:
        self.matrix = matrix
        self.group = group
        self.counts = counts
        self.rows = matrix.group_rows
        self.columns = matrix.columns
        self._plan: Int8Plan | None = None

    def multiply(self, inputs: Tensor) -> Tensor:
        check_features(inputs, self.columns)
        tokens = inputs.numel() // self.columns
        if tokens and self._takes_int8(inputs.dtype) and kernels_can_read(inputs):
            return self.int8_plan().multiply(inputs.contiguous(), tokens)
        flat = inputs.reshape(-1, self.columns)
        flat = flat if flat.dtype == torch.float64 else flat.float()
        rotated = _rotate(flat * self.floats("column_scales"), self.matrix.padded)
        if inputs.dtype == torch.bfloat16:  # Not float16, in which unscaled sums could overflow.
            rotated = rotated.bfloat16()
        sums = torch.cat([run.multiply(rotated) for run in self._runs()], dim=1)
        in_order = sums.index_select(1, self.matrix.positions[self.group])
        outputs = in_order * self.floats("row_scales")
        if self.matrix.mean is not None:
            outputs = outputs + (flat * self.floats("mean")).sum(dim=1, keepdim=True)
        return outputs.to(inputs.dtype).reshape(*inputs.shape[:-1], outputs.shape[1])

    def dequantize(self, dtype: torch.dtype) -> Tensor:
        standard = torch.cat([run.dequantize(torch.float32) for run in self._runs()])
        rows = standard.index_select(0, self.matrix.positions[self.group])
        return self._restore(_rotate(rows, self.matrix.padded), slice(None)).to(dtype)

    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        pieces = []
        for rows in tokens.reshape(-1).split(max(1, _LOOKED_UP_AT_ONCE // self.matrix.padded)):
            positions = self.matrix.positions[self.group].index_select(0, rows)
            if len(rows) == 1 and kernels_can_read(rows):
                place = int(positions)  # One row costs a kernel far less than it costs torch.
                bits = sum(place < count for count in self.counts)
                standard = _WidthRun(self, bits, range(place, place + 1)).dequantize(torch.float32)
            else:
                standard = self.standard_rows(positions)
            pieces.append(self._restore(_rotate_exactly(standard), rows).to(dtype))
        return torch.cat(pieces).reshape(*tokens.shape, self.columns)

    def can_bind(self, dtype: torch.dtype) -> bool:
        return self._takes_int8(dtype) and self.matrix.planes.is_cpu

    def scratch_bytes(self, tokens: int = 1) -> int:
        return scratch_bytes(self.rows, self.columns, tokens)

    def bind(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int = 1
    ) -> KernelCall:
        return self.int8_plan().bind(addresses, dtype, threads, tokens, tiled=False)

    def bind_prefill(
        self, addresses: Addresses, dtype: torch.dtype, threads: Threads, tokens: int
    ) -> KernelCall:
        return self.int8_plan().bind(addresses, dtype, threads, tokens, tiled=True)

    def rows_at(self, positions: Tensor) -> Tensor:
        return self.matrix.order[self.group, positions].long()

    def describe(self, device: torch.device) -> Descriptor:
        matrix = self.matrix
        matrix.check_buffers(device)
        codebooks = self._address_of("codebooks")
        widths = (max(bits, matrix.record.seed_bits) for bits in range(1, MAX_BITS + 1))
        return Descriptor(
            planes=self.plane_addresses(0),
            counts=list(self.counts),
            codebooks=[codebooks + 2 * matrix.record.codebook_span(bits).start for bits in widths],
            codebook_stride=0,
            centroid_bytes=2,
            block_scales=0 if matrix.block_scales is None else self.locate_block_scales(0)[0],
            **{key: self._address_of(key) for key in _BY_GROUP},
        )

    def fingerprint(self) -> object:
        matrix = self.matrix
        return matrix.target, matrix.revision, extents(matrix._buffers.values())

    def floats(self, key: str) -> Tensor:
        return getattr(self.matrix, key)[self.group].view(_FLOAT_FIELDS[key]).float()

    def standard_rows(self, positions: Tensor) -> Tensor:
        """Decode the rows at `positions`, without row scales or rotation, on any device.

        Returns float32 [len(positions), padded].
        """
        matrix = self.matrix
        used = [count for count in self.counts if count]
        table = positions.new_tensor([matrix.starts[self.group][: len(used)], used])
        starts, counts = table[..., None]
        present = (positions < counts).to(positions.dtype)
        shifts = torch.arange(8, dtype=torch.uint8, device=positions.device)
        ones = (matrix.planes[starts + positions * present][..., None] >> shifts).flatten(2) & 1
        widths = present.sum(dim=0)
        places = present.flip(0).cumsum(dim=0).flip(0)
        codes = (ones * ((1 << places) >> 1).byte()[..., None]).sum(dim=0, dtype=torch.uint8)
        entries = codes + ((1 << widths) - (1 << matrix.record.seed_bits))[:, None]
        centroids = self.floats("codebooks")[entries]
        if matrix.block_scales is None:
            return centroids
        packed = matrix.block_scales[self.group * self.rows + positions].long()
        choices = torch.stack([packed & 15, packed >> 4], dim=2).flatten(1)
        scales = _BLOCK_SCALES.to(choices.device)[choices]
        return centroids * scales.repeat_interleave(SCALE_BLOCK, dim=1)

    def locate_block_scales(self, position: int) -> tuple[int, int]:
        """Return the address of one row's block scales, and the stride between rows in bytes."""
        scales = self.matrix.block_scales
        if scales is None:
            return self.matrix.unit_scales.ctypes.data, 0
        stride = scales.shape[1]
        return scales.data_ptr() + (self.group * self.rows + position) * stride, stride

    def plane_addresses(self, position: int) -> list[int]:
        row_bytes = self.matrix.padded // 8
        origin = self.matrix.planes.data_ptr() + position * row_bytes
        return [origin + start * row_bytes for start in self.matrix.starts[self.group]]

    def _address_of(self, key: str) -> int:
        """Return the address of this group's part of a buffer, or 0 if there is no such buffer."""
        held = self.matrix._buffers[key]
        return 0 if held is None else held.data_ptr() + self.group * held.shape[1] * held.itemsize

    def _restore(self, rotated: Tensor, rows: Tensor | slice) -> Tensor:
        weights = rotated[:, : self.columns] * self.floats("column_scales")
        weights *= self.matrix.row_scales[self.group, rows, None].view(torch.bfloat16)
        return weights if self.matrix.mean is None else weights + self.floats("mean")

    def _runs(self) -> list["_WidthRun"]:
        """Return the runs of rows of one width, widest first, as the rows are stored."""
        counts = [*self.counts, 0]
        return [
            _WidthRun(self, bits, range(counts[bits], counts[bits - 1]))
            for bits in reversed(self.matrix.record.widths)
            if counts[bits - 1] > counts[bits]
        ]

    def _takes_int8(self, dtype: torch.dtype) -> bool:
        return dtype in _INT8_DTYPES and self.matrix.takes_int8

    def int8_plan(self) -> Int8Plan:
        plan = self._plan
        if plan is None or plan.fingerprint != self.fingerprint():
            plan = self._new_int8_plan()
            self._plan = plan
        return plan

    def _new_int8_plan(self) -> Int8Plan:
        matrix = self.matrix
        matrix.check_buffers()
        block_scales, block_scale_stride = self.locate_block_scales(0)
        arguments = MatrixArguments(
            column_scales=self._address_of("column_scales"),
            mean=self._address_of("mean"),
            row_scales=self._address_of("row_scales"),
            positions=self._address_of("positions"),
            block_scales=block_scales,
            block_scale_stride=block_scale_stride,
            tasks=0,
            task_count=0,
            rows=self.rows,
            columns=self.columns,
            planes=self.plane_addresses(0),
        )
        centroids = matrix.codebooks[self.group].view(torch.float16).numpy().copy()
        runs = [
            Int8Run(run.bits, run.positions, centroids[matrix.record.codebook_span(run.bits)])
            for run in self._runs()
        ]
        return Int8Plan(matrix.target, arguments, runs, self.fingerprint())


class _WidthRun(UniformRows):
    """A view's rows of one width, by their positions, before their row scales and rotation."""

    matrix: CompactMatrix

    def __init__(self, view: CompactView, bits: int, positions: range) -> None:
        super().__init__(view.matrix, bits, positions.stop - positions.start, view.matrix.padded)
        self.view = view
        self.positions = positions

    def locate(self, row: int) -> RowLocation:
        self.matrix.check_buffers()
        codebooks = self.matrix.codebooks
        first = self.matrix.record.codebook_span(self.bits).start
        position = self.positions.start + row
        block_scales, block_scale_stride = self.view.locate_block_scales(position)
        return RowLocation(
            planes=self.view.plane_addresses(position),
            codebook=codebooks.data_ptr() + 2 * (self.view.group * codebooks.shape[1] + first),
            codebook_stride=0,
            is_float16=True,
            block_scales=block_scales,
            block_scale_stride=block_scale_stride,
        )

    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        return self.view.standard_rows(tokens + self.positions.start).to(dtype)

    def fingerprint(self) -> object:
        return self.view.fingerprint()


def _with_spare_rows(block_scales: np.ndarray | None) -> Tensor | None:
    if block_scales is None:
        return None
    rows = block_scales.reshape(-1, block_scales.shape[2])
    return torch.from_numpy(np.pad(rows, ((0, SPARE_ROWS), (0, 0))))


def _rotate_exactly(standard: Tensor) -> Tensor:
    """Rotate standard rows so that each gets the same bits, whatever rows come with it.

    torch's matmul adds in an order that depends on the number of rows. But float64 holds the sum of
    256 float32 values exactly if their sizes are within 2**21 of each other, as centroids' are.
    Only the CPU runs requests in a batch, and not every other device has float64.
    """
    return _rotate(standard.double() if standard.is_cpu else standard, standard.shape[1]).float()


def _rotate(rows: Tensor, padded: int) -> Tensor:
    """Pad rows [n, padded or fewer] with zeros, and apply the Hadamard rotation: [n, padded]."""
    if rows.shape[1] < padded:
        rows = nn.functional.pad(rows, (0, padded - rows.shape[1]))
    hadamard = (_HADAMARD_64 if rows.dtype == torch.float64 else _HADAMARD).to(rows)
    blocks = []
    start = 0
    for size in (BLOCK, BLOCK // 2, BLOCK // 4):
        if count := (padded - start) // size:
            run = rows[:, start : start + count * size].unflatten(1, (count, size))
            blocks.append((run @ hadamard[:size, :size]).flatten(1) * size**-0.5)
            start += count * size
    return torch.cat(blocks, dim=1)


def _hadamard() -> Tensor:
    """Return Sylvester's Hadamard matrix, whose top left corners are the smaller ones."""
    indices = np.arange(BLOCK)
    odd = np.bitwise_count(indices[:, None] & indices) % 2
    return torch.from_numpy(np.where(odd, -1, 1).astype(np.float32))


with torch.inference_mode(False):
    _HADAMARD = _hadamard()
    _HADAMARD_64 = _HADAMARD.double()
    _BLOCK_SCALES = torch.from_numpy(SCALES)
