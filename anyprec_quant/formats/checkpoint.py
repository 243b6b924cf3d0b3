"""The interface of a stored format.

A `Record` is one quantized tensor's entry in config.json. A `BitAllocator` turns the size that a
user asks for into a width for every row. A `Checkpoint` has both, and the stored tensors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from anyprec_quant.errors import AnyprecError, BadArgument
from anyprec_quant.files.checksums import Checksums, is_intact, read_checksums
from anyprec_quant.files.folder import CONFIG
from anyprec_quant.files.matrix import MAX_COLUMNS, Matrix
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, Spec, StoredTensor
from anyprec_quant.precision import MAX_BITS, MIN_BITS, Precision

CODEBOOK_DTYPES = ("F16", "F32")
RowWidths = Any
"""The widths of one tensor's rows, in a form that only its own format reads."""
Allocation = dict[str, RowWidths]
"""The `RowWidths` of every quantized tensor, by name."""
WHOLE_CHECKPOINT = "for this checkpoint"
# Gives the rows `start:stop` of one group of a tensor, dequantized: float32 [rows, columns].
RowReader = Callable[[int, int, int], np.ndarray]
EVERY_WIDTH = range(MAX_BITS + 1)


def codebook_name(name: str, bits: int) -> str:
    return f"{name}_lut{bits}"


def stray_codebook(names: Iterable[str], tensors: Container[str]) -> str | None:
    """Return the first of `names` that looks like a codebook of one of the `tensors`, if any."""
    for name in names:
        owner, _, bits = name.rpartition("_lut")
        if bits.isdigit() and owner in tensors:
            return name
    return None


def row_bytes(columns: int) -> int:
    """Return the bytes in one row of one plane, whose columns are padded to a multiple of 64."""
    return -(-columns // 64) * 8


@dataclass(frozen=True)
class Record:
    """The entry in config.json that describes one quantized tensor."""

    matrix: Matrix
    dtype: str
    """The source tensor's dtype, as safetensors names it."""
    seed_bits: int
    parent_bits: int
    errors: dict[int, float] = field(default_factory=dict)
    """Relative errors by width: sqrt(sum(importance * error**2) / sum(importance * weight**2))."""

    @property
    def widths(self) -> range:
        return range(self.seed_bits, self.parent_bits + 1)

    @property
    def is_table(self) -> bool:
        """Whether it has a row for each token, as embeddings and heads do."""
        return False

    def narrowed(self, bits: Any) -> Self:
        """Return the record of a copy that keeps only the widths up to `bits`."""
        errors = {width: error for width, error in self.errors.items() if width <= bits}
        return replace(self, parent_bits=bits, errors=errors)

    def specs(self, name: str, codebook_dtype: str = "F16") -> dict[str, Spec]:
        """Return the planes and codebooks that are stored for the source tensor `name`."""
        rows = self.matrix.rows
        planes = Spec("U8", (self.parent_bits, rows, row_bytes(self.matrix.columns)))
        codebooks = {
            codebook_name(name, bits): Spec(codebook_dtype, (rows, 2**bits)) for bits in self.widths
        }
        return {name: planes, **codebooks}

    def to_json(self) -> dict[str, Any]:
        return {
            "shape": list(self.matrix.shape),
            "dtype": DTYPES[self.dtype].name,
            "transposed": self.matrix.transposed,
            "seed_bits": self.seed_bits,
            "parent_bits": self.parent_bits,
            "errors": {str(bits): float(f"{error:.6g}") for bits, error in self.errors.items()},
        }

    @classmethod
    def from_json(cls, name: str, entry: Any) -> "Record":
        def require(condition: object, key: str) -> None:
            if not condition:
                raise damaged(f"the record of {name} has a bad {key}")

        require(isinstance(entry, dict), "form")
        shape = entry.get("shape")
        dtype = entry.get("dtype")
        errors = entry.get("errors")
        require(isinstance(shape, list) and len(shape) in (2, 3), "shape")
        require(all(type(size) is int and size > 0 for size in shape), "shape")
        require(isinstance(dtype, str) and dtype in WEIGHT_DTYPES, "dtype")
        require(isinstance(entry.get("transposed"), bool), "transposed")
        matrix = Matrix(tuple(shape), entry["transposed"])
        require(matrix.columns <= MAX_COLUMNS, f"shape, past the limit of {MAX_COLUMNS:,} columns")
        seed = entry.get("seed_bits")
        parent = entry.get("parent_bits")
        require(type(seed) is int and MIN_BITS <= seed <= MAX_BITS, "seed_bits")
        require(type(parent) is int and seed <= parent <= MAX_BITS, "parent_bits")
        widths = range(seed, parent + 1)
        require(isinstance(errors, dict) and set(errors) == set(map(str, widths)), "errors")
        require(all(type(e) in (int, float) and 0 <= e < 1e100 for e in errors.values()), "errors")
        return cls(matrix, WEIGHT_DTYPES[dtype], seed, parent, {b: errors[str(b)] for b in widths})


def stored_specs(records: Mapping[str, Record]) -> dict[str, Spec]:
    """Return all the planes and codebooks that the records call for."""
    return {
        part: spec for name, record in records.items() for part, spec in record.specs(name).items()
    }


def common_widths(records: Mapping[str, Record]) -> range:
    seed = max(record.seed_bits for record in records.values())
    return range(seed, min(record.parent_bits for record in records.values()) + 1)


def relative_error(squared_error: float, energy: float) -> float:
    """Return the relative error that a record holds. It is zero for an all-zero tensor."""
    return math.sqrt(max(squared_error, 0.0) / energy) if energy > 0 else 0.0


def damaged(problem: str) -> AnyprecError:
    return AnyprecError(f"The checkpoint is damaged: {problem}. Download or quantize it again.")


class BitAllocator(ABC):
    """The sizes that a checkpoint can run at, and what each costs. It needs no planes.

    So it also describes a checkpoint that is only planned, or the part of one that is loaded.
    """

    can_mix: ClassVar[bool]
    """Whether rows can differ in width, and so whether it takes `bpw` and `size`."""
    records: Mapping[str, Record]
    copied: Mapping[str, Spec]
    """The tensors that are not quantized."""

    @property
    @abstractmethod
    def widths(self) -> range:
        """The widths that every row has."""

    @abstractmethod
    def choose(self, precision: Precision, scope: str = WHOLE_CHECKPOINT) -> Allocation:
        """Return the allocation for a request, or raise an error with the range for `scope`."""

    @abstractmethod
    def up_to(self, allocation: Allocation) -> Self:
        """Return the allocator of a copy that holds this allocation, and so every smaller one."""

    @abstractmethod
    def specs(self, name: str) -> dict[str, Spec]:
        """Return the stored tensors that stand for one quantized tensor."""

    @abstractmethod
    def label(self, precision: Precision) -> float:
        """Return the number that names a size: an int width, or a mix's bits per weight."""

    @abstractmethod
    def describe(self, precision: Precision, with_smaller: bool) -> str:
        """Put a size in words, such as "at 4 bits", alone or with the smaller ones it holds."""

    @abstractmethod
    def quantized_bytes(self, allocation: Allocation) -> int:
        """Return the bytes that the quantized tensors need, to run at this allocation."""

    @abstractmethod
    def model_bytes(self, allocation: Allocation) -> int:
        """Return the bytes that the whole model needs, to run at this allocation."""

    @abstractmethod
    def stored_bytes(self) -> int:
        """Return the bytes of the checkpoint, with all the sizes that it holds."""

    @abstractmethod
    def error(self, allocation: Allocation) -> float | None:
        """Return the root mean square of the weights' relative errors, or None if unmeasured."""

    def expected_kl(self, allocation: Allocation) -> float | None:
        """Predict the KL divergence from the original, or return None if the format cannot."""
        return None

    def sample_mixes(self, step: float) -> list[Precision]:
        """Return mixes about `step` bits per weight apart, up to the whole; [] unless `can_mix`."""
        return []

    def choose_loaded(self, precision: Precision) -> Allocation:
        """Choose an allocation within the part of a checkpoint that a model has loaded."""
        return self.choose(precision, "with the planes that were loaded")

    @cached_property
    def weights(self) -> int:
        return sum(record.matrix.size for record in self.records.values())

    def bits_per_weight(self, allocation: Allocation) -> float:
        return 8 * self.quantized_bytes(allocation) / self.weights

    def stored_bits_per_weight(self) -> float:
        specs = (spec for name in self.records for spec in self.specs(name).values())
        return 8 * sum(spec.nbytes for spec in specs) / self.weights

    def covering(self, precisions: list[Precision]) -> Precision:
        """Return the precision to load, so that the model can run at each of these."""
        allocations = [self.choose(precision) for precision in precisions]
        for precision, own in zip(precisions, allocations, strict=True):
            if all(np.all(own[name] >= other[name]) for other in allocations for name in own):
                return precision
        return Precision()


def check_width(bits: object, widths: range, scope: str = WHOLE_CHECKPOINT) -> int:
    if not isinstance(bits, int | np.integer) or bits not in widths:
        span = f"from {widths[0]} to {widths[-1]}" if len(widths) > 1 else widths[0]
        raise BadArgument("bits", f"must be {span} {scope}, not {bits!r}.")
    return int(bits)


@dataclass(frozen=True)
class Checkpoint(ABC):
    """A checkpoint whose records and tensors agree, so that kernels may trust its shapes."""

    version: ClassVar[int]
    """The `format_version` in config.json."""
    record_type: ClassVar[type[Record]]
    narrows_copies: ClassVar[bool] = False
    """Whether a float32 model's other tensors are stored in 16 bits, where those hold them."""

    folder: Path
    config: dict[str, Any]
    records: Mapping[str, Record]
    tensors: dict[str, StoredTensor]

    @property
    @abstractmethod
    def allocator(self) -> BitAllocator:
        """The allocator, which knows the sizes that this checkpoint can run at."""

    @abstractmethod
    def row_reader(self, name: str, row_widths: RowWidths) -> RowReader:
        """Return a function that dequantizes rows of one tensor at these widths."""

    @abstractmethod
    def read_narrowed(self, name: str, row_widths: RowWidths) -> dict[str, Iterable[np.ndarray]]:
        """Return what a smaller copy stores for one tensor: each array's values, in pieces."""

    @abstractmethod
    def ranges_read(self, name: str, row_widths: RowWidths) -> dict[str, list[range] | None]:
        """Return the flat ranges that these widths need of each stored tensor; None means all."""

    @abstractmethod
    def check_codebooks(self, widths: Container[int] = EVERY_WIDTH) -> None:
        """Raise an error if what these widths need beside the planes holds NaN or infinity."""

    @property
    def may_be_unsound(self) -> bool:
        """Whether it may come from a release whose method could damage a model unseen."""
        return False

    @property
    def widths(self) -> range:
        return self.allocator.widths

    def choose(self, precision: Precision) -> Allocation:
        return self.allocator.choose(precision)

    def covering(self, precisions: list[Precision]) -> Precision:
        return self.allocator.covering(precisions)

    def label(self, precision: Precision) -> float:
        return self.allocator.label(precision)

    def dequantize(self, name: str, row_widths: RowWidths) -> np.ndarray:
        """Dequantize one whole tensor to float32, in its original shape."""
        matrix = self.records[name].matrix
        read = self.row_reader(name, row_widths)
        groups = [read(group, 0, matrix.group_rows) for group in range(matrix.groups)]
        return matrix.from_rows(np.concatenate(groups))

    @property
    def recipe(self) -> dict[str, Any]:
        return dict(self.config["quantization_config"]["recipe"])

    @property
    def source_config(self) -> dict[str, Any]:
        """config.json as it was before quantizing."""
        return {key: item for key, item in self.config.items() if key != "quantization_config"}

    @property
    def copied(self) -> dict[str, StoredTensor]:
        """The tensors that were not quantized."""
        ours = stored_specs(self.records)
        return {name: tensor for name, tensor in self.tensors.items() if name not in ours}

    @cached_property
    def checksums(self) -> Checksums:
        """Each stored tensor's checksums, as config.json gives them. Release 0.1 wrote none."""
        settings = self.config["quantization_config"]
        spans = settings.get("span_checksums", {})
        wholes = settings.get("checksums", {})
        return {name: [crc, *spans.get(name, "").split()] for name, crc in wholes.items()}

    def verify(self) -> int:
        """Verify every tensor against its checksums, and return how many were checked."""
        expected = self.checksums
        listed = {name: tensor for name, tensor in self.tensors.items() if name in expected}
        found = read_checksums(listed) if listed else {}
        _refuse([n for n, sums in expected.items() if found.get(n, [])[: len(sums)] != sums])
        return len(expected)

    def verify_read(self, ranges: Mapping[str, list[range] | None]) -> None:
        """Verify the checksums of these parts of stored tensors, as `ranges_read` gives them."""
        listed = [name for name in ranges if name in self.checksums]
        _refuse([n for n in listed if not is_intact(self.tensors[n], self.checksums[n], ranges[n])])

    def _dtypes_for(self, spec: Spec) -> tuple[str, ...]:
        return (spec.dtype,)

    def check_tensors(self) -> None:
        """Refuse stored tensors that are not exactly what the records call for."""
        expected = stored_specs(self.records)
        for name, spec in expected.items():
            if name not in self.tensors:
                raise damaged(f"{name} is missing")
            found = self.tensors[name]
            dtypes = self._dtypes_for(spec)
            if found.shape != spec.shape or found.dtype not in dtypes:
                raise damaged(
                    f"{name} is {found.dtype} {list(found.shape)}, "
                    f"and its record calls for {spec.dtype} {list(spec.shape)}"
                )
        if stray := stray_codebook(self.tensors.keys() - expected.keys(), self.tensors):
            raise damaged(f"{stray} has no record")


def _refuse(mismatched: list[str]) -> None:
    if mismatched:
        more = f" and {len(mismatched) - 5:,} more" if mismatched[5:] else ""
        error = damaged(f"the checksum does not match for {', '.join(mismatched[:5])}{more}")
        raise AnyprecError(
            f"{error} If you changed a tensor yourself, remove it from the checksums in {CONFIG}."
        )
