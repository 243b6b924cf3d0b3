"""A matrix of format 2 in torch. Its input is scaled and rotated, and its rows come in runs."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from anyprec_quant.checkpoints.formats import CompactTensor, plane_starts
from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels.encoding.rotation import BLOCK
from anyprec_quant.kernels.matmul.integer_rows import has_tables
from anyprec_quant.kernels.matmul.targets import TARGETS
from anyprec_quant.model.devices import default_target

from .integers import SPARE_ROWS, IntegerProduct
from .products import PackedRows, aligned, check_features, is_plain, is_traced, misplaced

_FLOAT_FIELDS = {"codebooks": torch.float16} | dict.fromkeys(
    ("row_scales", "column_scales", "mean"), torch.bfloat16
)
# Rounding to bytes is lost in these dtypes' own noise. float32 keeps its own precision.
_SHORT_DTYPES = (torch.bfloat16, torch.float16)
_LOOKED_UP_AT_ONCE = 1 << 20


class CompactMatrix(nn.Module):
    """A [rows, columns] matrix with the planes of one mix, and `counts` for the one in use."""

    planes: Tensor
    codebooks: Tensor
    row_scales: Tensor
    column_scales: Tensor
    mean: Tensor | None
    positions: Tensor

    def __init__(self, tensor: CompactTensor, counts: np.ndarray) -> None:
        super().__init__()
        self.record, self.loaded = tensor.record.holding(counts), np.array(counts)
        self.rows, self.columns = self.record.matrix.rows, self.record.matrix.columns
        self.padded, self.target = 8 * tensor.planes.shape[1], default_target()
        spare = np.zeros((SPARE_ROWS, self.padded // 8), np.uint8)
        self.starts = plane_starts(counts).tolist()
        pieces = [*tensor.plane_pieces(counts), spare]
        planes = aligned(sum(piece.size for piece in pieces)).reshape(-1, self.padded // 8)
        self.register_buffer("planes", torch.from_numpy(np.concatenate(pieces, out=planes)))
        beside = tensor.beside_planes(counts)
        self._unused = {key: np.array(beside[key]) for key in ("levels", "costs")}
        for key in _FLOAT_FIELDS:
            # Held as integers, so that casting the model to another dtype cannot round them.
            held = torch.from_numpy(beside[key].copy().view(np.int16)) if key in beside else None
            self.register_buffer(key, held)
        self.register_buffer("positions", torch.from_numpy(tensor.positions.astype(np.int32)))
        self.select(counts)
        self._check_codebooks()

    def select(self, counts: np.ndarray) -> None:
        """Use another mix, of the planes that are here."""
        if counts.shape != self.loaded.shape or (counts > self.loaded).any():
            raise AnyprecError("That mix needs planes that were not loaded. Load a larger size.")
        self.counts: list[list[int]] = counts.tolist()
        self._integers: IntegerProduct | None = None

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_integers": None}  # A copy has other addresses.

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        self._integers = None  # Its tables are made of the codebooks.
        super()._load_from_state_dict(*args, **kwargs)
        self._check_codebooks()

    def _check_codebooks(self) -> None:
        centroids = self.codebooks.cpu().view(torch.float16).numpy()
        books = (centroids[:, self.record.codebook_span(bits)] for bits in self.record.widths)
        self._has_tables = all(map(has_tables, books))

    @property
    def precision(self) -> object:
        return self.counts

    def extra_repr(self) -> str:
        return f"bits={sum(map(sum, self.counts)) / self.rows:.2f}"

    def stored(self, name: str) -> dict[str, Tensor]:
        """All that was loaded, under the names in a file."""
        small = {
            key: torch.from_numpy(a) for key, a in (self._unused | {"counts": self.loaded}).items()
        }
        held = {key: getattr(self, key) for key in _FLOAT_FIELDS}
        small |= {
            key: bits.view(_FLOAT_FIELDS[key]) for key, bits in held.items() if bits is not None
        }
        return {name: self.planes[:-SPARE_ROWS]} | {
            f"{name}_{key}": value for key, value in small.items()
        }

    def multiply(self, inputs: Tensor, group: int = 0) -> Tensor:
        """`inputs @ matrix.T`, from [..., columns] to one group's [..., rows], outside autograd."""
        check_features(inputs, self.columns)
        tokens = inputs.numel() // self.columns
        # A subclass of Tensor may have no memory to read.
        if (
            self.multiplies_in_integers(inputs.dtype)
            and not is_traced()
            and tokens
            and type(inputs) is Tensor
            and inputs.is_cpu
        ):
            return self.integer_product()(inputs.contiguous(), tokens, group)
        flat = inputs.reshape(-1, self.columns)
        flat = flat if flat.dtype == torch.float64 else flat.float()
        rotated = self._rotate(flat * self._floats("column_scales", group))
        if inputs.dtype == torch.bfloat16:  # Not float16, in which unscaled sums could overflow.
            rotated = rotated.bfloat16()
        sums = torch.cat([run.multiply(rotated) for run in self.runs(group)], dim=1)
        outputs = sums.index_select(1, self.positions[group]) * self._floats("row_scales", group)
        if self.mean is not None:
            outputs = outputs + (flat * self._floats("mean", group)).sum(dim=1, keepdim=True)
        return outputs.to(inputs.dtype).reshape(*inputs.shape[:-1], outputs.shape[1])

    def multiplies_in_integers(self, dtype: torch.dtype) -> bool:
        return dtype in _SHORT_DTYPES and self.takes_integers()

    def takes_integers(self) -> bool:
        return bool(TARGETS[self.target].dot) and self._has_tables

    def integer_product(self) -> IntegerProduct:
        product = self._integers
        if product is None or not product.serves(self):
            product = self._integers = IntegerProduct(self)
        return product

    def dequantize(self, dtype: torch.dtype) -> Tensor:
        """The matrix at the mix in use: [rows, columns]."""
        return torch.cat([self.dequantize_group(dtype, group) for group in range(len(self.counts))])

    def dequantize_group(self, dtype: torch.dtype, group: int) -> Tensor:
        standard = torch.cat([run.dequantize(torch.float32) for run in self.runs(group)])
        rows = standard.index_select(0, self.positions[group])
        return self._restore(rows, group, slice(None)).to(dtype)

    def look_up(self, tokens: Tensor, dtype: torch.dtype) -> Tensor:
        """The rows that `tokens` number, [..., columns], and no work on the others."""
        pieces = []
        for rows in tokens.reshape(-1).split(max(1, _LOOKED_UP_AT_ONCE // self.padded)):
            positions = self.positions[0].index_select(0, rows)
            if len(rows) == 1 and type(rows) is Tensor and rows.is_cpu and not is_traced():
                place = int(positions)  # One row costs a kernel far less than it costs torch.
                bits = sum(place < count for count in self.counts[0])
                standard = _Run(self, 0, bits, place, place + 1).dequantize(torch.float32)
            else:
                standard = self.standard_rows(0, positions)
            pieces.append(self._restore(standard, 0, rows).to(dtype))
        return torch.cat(pieces).reshape(*tokens.shape, self.columns)

    def standard_rows(self, group: int, positions: Tensor) -> Tensor:
        """float32 [len(positions), padded], in plain operations that any device has."""
        used = [count for count in self.counts[group] if count]
        starts, counts = positions.new_tensor([self.starts[group][: len(used)], used])[..., None]
        present = (positions < counts).to(positions.dtype)
        shifts = torch.arange(8, dtype=torch.uint8, device=positions.device)
        ones = (self.planes[starts + positions * present][..., None] >> shifts).flatten(2) & 1
        widths, places = present.sum(dim=0), present.flip(0).cumsum(dim=0).flip(0)
        codes = (ones * ((1 << places) >> 1).byte()[..., None]).sum(dim=0, dtype=torch.uint8)
        entries = codes + ((1 << widths) - (1 << self.record.seed_bits))[:, None]
        return self._floats("codebooks", group)[entries]

    def _restore(self, standard: Tensor, group: int, rows: Tensor | slice) -> Tensor:
        weights = self._rotate(standard)[:, : self.columns] * self._floats("column_scales", group)
        weights *= self.row_scales[group, rows, None].view(torch.bfloat16)
        return weights if self.mean is None else weights + self._floats("mean", group)

    def runs(self, group: int) -> Iterator["_Run"]:
        """Widest first, as the rows are stored."""
        counts = [*self.counts[group], 0]
        for bits in reversed(self.record.widths):
            if counts[bits - 1] > counts[bits]:
                yield _Run(self, group, bits, counts[bits], counts[bits - 1])

    def _floats(self, key: str, group: int) -> Tensor:
        return getattr(self, key)[group].view(_FLOAT_FIELDS[key]).float()

    def _rotate(self, rows: Tensor) -> Tensor:
        """[n, columns or padded] to [n, padded]."""
        if rows.shape[1] < self.padded:
            rows = nn.functional.pad(rows, (0, self.padded - rows.shape[1]))
        hadamard, blocks, start = _HADAMARD.to(rows), [], 0
        for size in (BLOCK, BLOCK // 2, BLOCK // 4):
            if count := (self.padded - start) // size:
                run = rows[:, start : start + count * size].unflatten(1, (count, size))
                blocks.append((run @ hadamard[:size, :size]).flatten(1) * size**-0.5)
                start += count * size
        return torch.cat(blocks, dim=1)


class _Run(PackedRows):
    """The rows of one width, at the positions `first:stop`, before their scales and rotation."""

    def __init__(self, matrix: CompactMatrix, group: int, bits: int, first: int, stop: int) -> None:
        self.matrix, self.group, self.bits, self.first = matrix, group, bits, first
        self.rows, self.columns, self.padded = stop - first, matrix.padded, matrix.padded
        self.planes, self.target = matrix.planes, matrix.target

    def dequantize_with_torch(self, dtype: torch.dtype, start: int, stop: int) -> Tensor:
        positions = torch.arange(start, stop, device=self.planes.device) + self.first
        return self.matrix.standard_rows(self.group, positions).to(dtype)

    def _locate(self, start: int) -> tuple[list[int], int, int, bool]:
        matrix, record, stride = self.matrix, self.matrix.record, self.padded // 8
        entries, codebooks = record.codebook_span(record.parent_bits).stop, matrix.codebooks
        if not (
            is_plain(self.planes, (record.plane_rows + SPARE_ROWS, stride))
            and is_plain(codebooks, (len(matrix.starts), entries))
            and codebooks.dtype == torch.int16
        ):
            raise misplaced()
        origin = self.planes.data_ptr() + (self.first + start) * stride
        entry = self.group * entries + record.codebook_span(self.bits).start
        planes = [origin + row * stride for row in matrix.starts[self.group]]
        return planes, codebooks.data_ptr() + 2 * entry, 0, True


def _hadamard() -> Tensor:
    """Sylvester's matrix, whose top left corners are the smaller ones."""
    indices = np.arange(BLOCK)
    odd = np.bitwise_count(indices[:, None] & indices) % 2
    with torch.inference_mode(False):
        return torch.from_numpy(np.where(odd, -1, 1).astype(np.float32))


_HADAMARD = _hadamard()
