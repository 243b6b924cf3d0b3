"""The checkpoint format, version 1 (docs/format.md). Every checkpoint is checked on opening."""

import math
import os
from collections.abc import Container, Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from anyprec_quant.arrays.inputs import MAX_BITS, MIN_BITS
from anyprec_quant.errors import AnyprecError

from .checksums import read_checksums
from .documents import write_json
from .folder import CONFIG, read_tensors
from .plan import MAX_COLUMNS, Matrix
from .source import DEFAULT_ACCESS, HubAccess, locate, read_config
from .tensorfile import DTYPES, WEIGHT_DTYPES, Spec, StoredTensor

QUANT_METHOD = "anyprec"
FORMAT_VERSION = 1
CODEBOOK_DTYPES = ("F16", "F32")


def codebook_name(name: str, bits: int) -> str:
    return f"{name}_lut{bits}"


def stray_codebook(names: Iterable[str], tensors: Container[str]) -> str | None:
    """The first of `names` that would pass for a codebook of one of the `tensors`."""
    for name in names:
        owner, _, bits = name.rpartition("_lut")
        if bits.isdigit() and owner in tensors:
            return name
    return None


def row_bytes(columns: int) -> int:
    """The length of one row of one plane: the columns, padded to a multiple of 64."""
    return -(-columns // 64) * 8


@dataclass(frozen=True)
class Record:
    """What config.json says of one quantized tensor."""

    matrix: Matrix
    dtype: str
    """The source tensor's dtype, as safetensors names it."""
    seed_bits: int
    parent_bits: int
    errors: dict[int, float] = field(default_factory=dict)
    """By width: sqrt(sum(importance * error**2) / sum(importance * weight**2))."""

    @property
    def widths(self) -> range:
        return range(self.seed_bits, self.parent_bits + 1)

    def specs(self, name: str, codebook_dtype: str = "F16") -> dict[str, Spec]:
        """The stored tensors that stand for the source tensor `name`."""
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
                raise _damaged(f"the record of {name} has a bad {key}")

        require(isinstance(entry, dict), "form")
        shape, dtype, errors = entry.get("shape"), entry.get("dtype"), entry.get("errors")
        require(isinstance(shape, list) and len(shape) in (2, 3), "shape")
        require(all(type(size) is int and size > 0 for size in shape), "shape")
        require(isinstance(dtype, str) and dtype in WEIGHT_DTYPES, "dtype")
        require(isinstance(entry.get("transposed"), bool), "transposed")
        matrix = Matrix(tuple(shape), entry["transposed"])
        require(matrix.columns <= MAX_COLUMNS, f"shape, past the limit of {MAX_COLUMNS:,} columns")
        seed, parent = entry.get("seed_bits"), entry.get("parent_bits")
        require(type(seed) is int and MIN_BITS <= seed <= MAX_BITS, "seed_bits")
        require(type(parent) is int and seed <= parent <= MAX_BITS, "parent_bits")
        widths = range(seed, parent + 1)
        require(isinstance(errors, dict) and set(errors) == set(map(str, widths)), "errors")
        require(all(type(e) in (int, float) and 0 <= e < 1e100 for e in errors.values()), "errors")
        return cls(matrix, WEIGHT_DTYPES[dtype], seed, parent, {b: errors[str(b)] for b in widths})


@dataclass(frozen=True)
class Checkpoint:
    """A checkpoint whose records and tensors agree, so that kernels may trust its shapes."""

    folder: Path
    config: dict[str, Any]
    records: dict[str, Record]
    tensors: dict[str, StoredTensor]

    @property
    def widths(self) -> range:
        """The widths that every quantized tensor has."""
        return common_widths(self.records)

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

    @property
    def checksums(self) -> dict[str, str]:
        """Each stored tensor's CRC-32, as config.json gives it. Older checkpoints have none."""
        checksums = self.config["quantization_config"].get("checksums", {})
        if not isinstance(checksums, dict):
            raise _damaged(f"{CONFIG} has bad checksums")
        return checksums

    def mismatches(self) -> list[str]:
        """Read every tensor, and name those that are not as they were written."""
        expected = self.checksums
        found = read_checksums(self.tensors) if expected else {}
        return [name for name in found | expected if found.get(name) != expected.get(name)]

    def verify(self) -> int:
        """Refuse tensors that do not match their checksums. Returns how many were checked."""
        if names := self.mismatches():
            raise _damaged(describe_mismatches(names))
        return len(self.checksums)

    def check_bits(self, bits: object) -> int:
        """`bits` if the checkpoint has that width; its widest for None."""
        if bits is None:
            return self.widths[-1]
        if not isinstance(bits, int | np.integer) or bits not in self.widths:
            raise AnyprecError(
                f"bits must be from {self.widths[0]} to {self.widths[-1]} for this checkpoint, "
                f"not {bits!r}."
            )
        return int(bits)

    def check_widths(self, bits: int | Iterable[int] | None) -> list[int]:
        """One width or several, each checked. None gives none."""
        if not isinstance(bits, Iterable) or isinstance(bits, str):
            return [] if bits is None else [self.check_bits(bits)]
        return [self.check_bits(width) for width in bits]

    def planes(self, name: str, bits: int) -> np.ndarray:
        """A read-only view of the first planes: uint8 `[bits, rows, bytes]`."""
        return self.tensors[name].read()[:bits]

    def codebook(self, name: str, bits: int) -> np.ndarray:
        """A read-only view of one width's codebooks: float16 or float32 `[rows, 2**bits]`."""
        codebook = self.tensors[codebook_name(name, bits)].read()
        if not np.isfinite(codebook).all():
            raise _damaged(f"{codebook_name(name, bits)} holds NaN or infinity")
        return codebook

    def check_codebooks(self, widths: Container[int] = range(MAX_BITS + 1)) -> None:
        """Read the codebooks of these widths, to refuse one that is not finite."""
        for name, record in self.records.items():
            for bits in record.widths:
                if bits in widths:
                    self.codebook(name, bits)

    def dequantize(self, name: str, bits: int) -> np.ndarray:
        """The tensor at one width, float32, in its original shape."""
        # Numba is slow to import, and `inspect` needs none.
        from anyprec_quant.arrays.planes import dequantize

        matrix = self.records[name].matrix
        rows = dequantize(self.planes(name, bits), self.codebook(name, bits), matrix.columns)
        return matrix.from_rows(rows)


def describe_mismatches(names: list[str]) -> str:
    more = f" and {len(names) - 5:,} more" if names[5:] else ""
    return f"the checksum does not match for {', '.join(names[:5])}{more}"


def stored_specs(records: Mapping[str, Record]) -> dict[str, Spec]:
    """All the planes and codebooks that the records call for."""
    return {
        part: spec for name, record in records.items() for part, spec in record.specs(name).items()
    }


def common_widths(records: Mapping[str, Record]) -> range:
    seed = max(record.seed_bits for record in records.values())
    return range(seed, min(record.parent_bits for record in records.values()) + 1)


def open_checkpoint(
    path: str | os.PathLike[str], revision: str | None = None, access: HubAccess = DEFAULT_ACCESS
) -> Checkpoint:
    """Open a folder or a Hub id in this format. Only headers are read."""
    folder, repo = locate(path, revision, access)
    config = read_config(folder)
    records = read_records(config.get("quantization_config"), path)
    if repo is not None:
        from . import hub

        hub.fetch_shards(repo, folder, access)
    tensors = read_tensors(folder)
    check_tensors(records, tensors)
    return Checkpoint(folder, config, records, tensors)


def read_records(settings: Any, where: object) -> dict[str, Record]:
    """The records in a `quantization_config`."""
    if not isinstance(settings, dict) or settings.get("quant_method") != QUANT_METHOD:
        raise AnyprecError(f"{where} is not an anyprec checkpoint. `anyprec quantize` makes one.")
    version, entries = settings.get("format_version"), settings.get("tensors")
    if type(version) is not int or version < 1:
        raise _damaged(f"{CONFIG} has a bad format_version")
    if version > FORMAT_VERSION:
        raise AnyprecError(
            f"{where} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade anyprec-quant."
        )
    if not isinstance(entries, dict) or not entries or not isinstance(settings.get("recipe"), dict):
        raise _damaged(f"{CONFIG} lacks the recipe or the records of the tensors")
    records = {name: Record.from_json(name, entry) for name, entry in entries.items()}
    if not common_widths(records):
        narrowest = min(records, key=lambda name: records[name].parent_bits)
        raise _damaged(f"{narrowest} shares no width with the other tensors")
    return records


def check_tensors(records: Mapping[str, Record], tensors: Mapping[str, StoredTensor]) -> None:
    """Refuse stored tensors that are not exactly what the records call for."""
    expected = stored_specs(records)
    for name, spec in expected.items():
        if name not in tensors:
            raise _damaged(f"{name} is missing")
        found = tensors[name]
        dtypes = (spec.dtype,) if name in records else CODEBOOK_DTYPES
        if found.shape != spec.shape or found.dtype not in dtypes:
            raise _damaged(
                f"{name} is {found.dtype} {list(found.shape)}, "
                f"and its record calls for {spec.dtype} {list(spec.shape)}"
            )
    if stray := stray_codebook(tensors.keys() - expected.keys(), tensors):
        raise _damaged(f"{stray} has no record")


def quantization_config(
    recipe: Mapping[str, Any],
    records: Mapping[str, Record],
    checksums: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The value of `quantization_config` in config.json."""
    return {
        "quant_method": QUANT_METHOD,
        "format_version": FORMAT_VERSION,
        "recipe": dict(recipe),
        "tensors": {name: record.to_json() for name, record in records.items()},
        **({"checksums": dict(sorted(checksums.items()))} if checksums else {}),
    }


def write_config(
    folder: Path,
    config: Mapping[str, Any],
    recipe: Mapping[str, Any],
    records: Mapping[str, Record],
    checksums: Mapping[str, str],
) -> None:
    """Write config.json: the source's, with our `quantization_config`. Do this last."""
    settings = quantization_config(recipe, records, checksums)
    write_json(folder / CONFIG, {**config, "quantization_config": settings})


def relative_error(squared_error: float, energy: float) -> float:
    """The error that a record holds. An all-zero tensor has none."""
    return math.sqrt(max(squared_error, 0.0) / energy) if energy > 0 else 0.0


def _damaged(problem: str) -> AnyprecError:
    return AnyprecError(f"The checkpoint is damaged: {problem}. Download or quantize it again.")
