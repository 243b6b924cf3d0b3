"""Safetensors files as byte ranges, so that many processes can read and fill one file.

The safetensors library validates what is read. It can only write a file from tensors that are
all in memory, so `create_file` writes the header itself and leaves the data to be filled in.
"""

import json
import math
import mmap
import struct
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

import ml_dtypes
import numpy as np
from safetensors import SafetensorError, safe_open

from anyprec_quant.errors import AnyprecError, first_line

from .documents import diagnose
from .page_locks import locked_pages

MAX_HEADER_BYTES = 32 * 2**20
MAX_DIMENSIONS = 8
MAX_ELEMENTS = 2**40

DTYPES: dict[str, np.dtype] = {
    "BOOL": np.dtype(np.bool_),
    "BF16": np.dtype(ml_dtypes.bfloat16),
    "C64": np.dtype(np.complex64),
    "F8_E4M3": np.dtype(ml_dtypes.float8_e4m3fn),
    "F8_E5M2": np.dtype(ml_dtypes.float8_e5m2),
    "F8_E8M0": np.dtype(ml_dtypes.float8_e8m0fnu),
    **{f"F{8 * size}": np.dtype(f"<f{size}") for size in (2, 4, 8)},
    **{f"I{8 * size}": np.dtype(f"<i{size}") for size in (1, 2, 4, 8)},
    **{f"U{8 * size}": np.dtype(f"<u{size}") for size in (1, 2, 4, 8)},
}
# The dtypes that a weight may have, by the names that users and config.json give them.
WEIGHT_DTYPES = {"bfloat16": "BF16", "float16": "F16", "float32": "F32"}

# Every file that we write says so, which is how --overwrite knows what it may replace.
METADATA = {"format": "pt", "producer": "anyprec-quant"}
# llama.cpp's tools copy a GGUF file's metadata into what they make of it. So our files are marked
# with their own length, under this key: in a file derived from one, that length is wrong.
GGUF_LENGTH_KEY = "anyprec.file_bytes"
_GGUF_UINT64 = 10  # The number of that type of value.


class Spec(NamedTuple):
    """The dtype and shape of a tensor, which need not have been written yet."""

    dtype: str
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        return math.prod(self.shape) * DTYPES[self.dtype].itemsize


@dataclass(frozen=True)
class StoredTensor:
    """The location of a tensor's bytes in a file. It is cheap to send to another process."""

    path: Path
    name: str
    dtype: str
    shape: tuple[int, ...]
    offset: int

    @property
    def spec(self) -> Spec:
        return Spec(self.dtype, self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.spec.nbytes

    def span(self, start: int, stop: int) -> "StoredTensor":
        """Return the flat elements `start:stop` as a one-dimensional tensor, without reading."""
        offset = self.offset + start * DTYPES[self.dtype].itemsize
        return replace(self, shape=(stop - start,), offset=offset)

    def read(self) -> np.ndarray:
        """Return a read-only view of the file. Pages load when touched, and go with the view."""
        return self.map()[1] if self.size else np.empty(self.shape, DTYPES[self.dtype])

    def map(self) -> tuple[mmap.mmap, np.ndarray]:
        """Return a memory mapping of the tensor, and an array on it. It must not be empty."""
        lead = self.offset % mmap.ALLOCATIONGRANULARITY
        with self.path.open("rb") as file:
            try:
                view = mmap.mmap(
                    file.fileno(),
                    lead + self.nbytes,
                    access=mmap.ACCESS_READ,
                    offset=self.offset - lead,
                )
            except ValueError:
                raise AnyprecError(
                    f"{self.path} was cut short while in use. Run this again once no other "
                    "program is writing it."
                ) from None
        return view, np.frombuffer(view, DTYPES[self.dtype], self.size, lead).reshape(self.shape)

    def write(self, array: np.ndarray, at: int = 0) -> None:
        """Store `array`, cast to this tensor's dtype, from flat element `at` on.

        This is a plain write, not a mapping, so that a full disk is an error and not a crash.
        """
        data = np.ascontiguousarray(array, DTYPES[self.dtype]).reshape(-1)
        if not 0 <= at <= self.size - data.size:
            raise IndexError(f"{data.size} elements at {at} do not fit in {self.name}")
        offset = self.offset + at * data.itemsize
        with self.path.open("r+b") as file, locked_pages(file, offset, data.nbytes):
            file.seek(offset)
            file.write(data.view(np.uint8).data)


@dataclass(frozen=True)
class DecodedTensor(StoredTensor):
    """A tensor whose values are computed from the files whenever it is read."""

    def read_group(self, group: int) -> np.ndarray:
        """Return one matrix of a stack, in new memory. It may not be contiguous."""
        raise NotImplementedError

    def take_rows(self, rows: list[int]) -> np.ndarray:
        """Return some rows of a table. A subclass may decode no others."""
        return self.read()[rows]

    def map(self) -> tuple[mmap.mmap, np.ndarray]:
        raise TypeError(f"The values of {self.name} are in no file. Read them.")


def cast(values: np.ndarray, dtype: str) -> np.ndarray:
    """Convert `values` to `dtype`. Raise OverflowError if that is float16 and cannot hold them."""
    if values.dtype == DTYPES[dtype]:
        return values
    with np.errstate(over="ignore", invalid="ignore"):
        result = values.astype(DTYPES[dtype])
        if dtype == "F16" and (np.isinf(result) & np.isfinite(values)).any():
            raise OverflowError
    return result


def read_header(path: Path) -> dict[str, StoredTensor]:
    """Return a file's tensors, checked against its length. No tensor data is read."""
    if not path.is_file():
        raise AnyprecError(f"{path} is missing. Download it again.")
    with path.open("rb") as file:
        head = file.read(64)
    if problem := diagnose(head):
        raise AnyprecError(f"{path} {problem}, not a safetensors file. Download it again.")
    header_bytes = int.from_bytes(head[:8], "little")
    if MAX_HEADER_BYTES < header_bytes < path.stat().st_size:
        raise AnyprecError(f"{path} has a header past the limit of {MAX_HEADER_BYTES:,} bytes.")
    try:
        with safe_open(path, framework="numpy") as opened:
            slices = {name: opened.get_slice(name) for name in opened.offset_keys()}
            specs = {name: Spec(s.get_dtype(), tuple(s.get_shape())) for name, s in slices.items()}
    except (SafetensorError, OSError) as error:
        raise AnyprecError(
            f"{path} is cut short or damaged ({first_line(error)}). Download it again."
        ) from None
    # The library has checked that the tensors follow one another with no gaps.
    return place_tensors(path, specs, 8 + header_bytes)


def place_tensors(path: Path, specs: Mapping[str, Spec], offset: int) -> dict[str, StoredTensor]:
    """Lay tensors end to end from byte `offset`, in the order given."""
    tensors = {}
    for name, spec in specs.items():
        if spec.dtype not in DTYPES:
            raise AnyprecError(
                f"{name} in {path} is already quantized, to {spec.dtype}. "
                "Start from the full-precision model."
            )
        elements = math.prod(max(size, 1) for size in spec.shape[:MAX_DIMENSIONS])
        if len(spec.shape) > MAX_DIMENSIONS or elements > MAX_ELEMENTS:
            raise AnyprecError(
                f"{name} in {path} has a shape past the limit of {MAX_DIMENSIONS} dimensions "
                f"and {MAX_ELEMENTS:,} elements."
            )
        tensors[name] = StoredTensor(path, name, spec.dtype, spec.shape, offset)
        offset += spec.nbytes
    return tensors


def create_file(path: Path, specs: Mapping[str, Spec]) -> dict[str, StoredTensor]:
    """Start a file of its final length, all zeros, for `StoredTensor.write` to fill."""
    ordered, text = _lay_out(specs)
    path.unlink(missing_ok=True)  # A worker of a killed run may still hold the old file open.
    with path.open("wb") as file:
        file.write(len(text).to_bytes(8, "little") + text)
        file.truncate(8 + len(text) + sum(spec.nbytes for spec in specs.values()))
    return place_tensors(path, ordered, 8 + len(text))


def file_length(specs: Mapping[str, Spec]) -> int:
    """Return the length in bytes of the file that `create_file` would make."""
    return 8 + len(_lay_out(specs)[1]) + sum(spec.nbytes for spec in specs.values())


def _lay_out(specs: Mapping[str, Spec]) -> tuple[dict[str, Spec], bytes]:
    """Return the tensors in the file's order, and the file's header."""
    # Wider dtypes first keeps every tensor aligned, since the format allows no padding.
    ordered = dict(sorted(specs.items(), key=lambda item: -DTYPES[item[1].dtype].itemsize))
    header: dict[str, object] = {"__metadata__": METADATA}
    end = 0
    for name, spec in ordered.items():
        start = end
        end = end + spec.nbytes
        header[name] = {"dtype": spec.dtype, "shape": spec.shape, "data_offsets": (start, end)}
    text = json.dumps(header, separators=(",", ":")).encode()
    return ordered, text + b" " * (-(8 + len(text)) % 64)


def is_ours(path: Path) -> bool:
    """Tell whether this tool wrote a safetensors file, which need not be whole, or a GGUF file."""
    with path.open("rb") as file:
        head = file.read(256)
    producer = METADATA["producer"].encode()
    in_gguf = GGUF_LENGTH_KEY.encode() + struct.pack("<IQ", _GGUF_UINT64, path.stat().st_size)
    return b'"producer":"%s"' % producer in head or in_gguf in head
