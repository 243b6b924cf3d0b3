"""Start a GGUF file at its final length, so that many processes can fill it.

The `gguf` package writes the header. It can only append tensors in order, so their bytes are left
to `StoredTensor.write`.
"""

import math
import struct
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gguf import (
    GGML_QUANT_SIZES,
    GGUF_DEFAULT_ALIGNMENT,
    GGMLQuantizationType,
    GGUFValueType,
    GGUFWriter,
    Keys,
)

from anyprec_quant.files.tensorfile import GGUF_LENGTH_KEY, METADATA, StoredTensor

from .contents import Metadata

_LENGTH_TO_COME = 2**64 - 1  # It stands in the header until the header's own length is known.


class TensorInfo(NamedTuple):
    """A tensor's entry in the header."""

    type: str
    """ggml's name for it, such as F32 or Q4_K."""
    shape: tuple[int, ...]

    @property
    def nbytes(self) -> int:
        weights, nbytes = GGML_QUANT_SIZES[GGMLQuantizationType[self.type]]
        return math.prod(self.shape) // weights * nbytes

    @property
    def padded_bytes(self) -> int:
        return _aligned(self.nbytes)


def create_gguf(
    path: Path, architecture: str, metadata: Metadata, infos: Mapping[str, TensorInfo]
) -> dict[str, StoredTensor]:
    """Write the header, and zeros for the tensors. Returns each tensor's place, as flat bytes."""
    path.unlink(missing_ok=True)  # A worker of a killed run may still hold the old file open.
    start = _write_header(path, architecture, metadata, infos)
    length = start + sum(info.padded_bytes for info in infos.values())
    with path.open("r+b") as file:
        file.truncate(length)
        file.seek(file.read(start).index(_LENGTH_TO_COME.to_bytes(8, "little")))
        file.write(length.to_bytes(8, "little"))
    return place_tensors(path, infos)


def place_tensors(path: Path, infos: Mapping[str, TensorInfo]) -> dict[str, StoredTensor]:
    """Return each tensor's place in a file from `create_gguf`, counted back from its end."""
    offset = path.stat().st_size - sum(info.padded_bytes for info in infos.values())
    tensors = {}
    for name, info in infos.items():
        tensors[name] = StoredTensor(path, name, "U8", (info.nbytes,), offset)
        offset += info.padded_bytes
    return tensors


def header_bytes(architecture: str, metadata: Metadata, infos: Mapping[str, TensorInfo]) -> int:
    """Return the length of all that precedes the first tensor, whatever the tensors' types."""
    with tempfile.TemporaryDirectory() as folder:
        return _write_header(Path(folder) / "header.gguf", architecture, metadata, infos)


class _HeaderWriter(GGUFWriter):
    """The package's writer refuses an empty list, which llama.cpp reads and a source may hold."""

    def _pack_val(self, val: Any, vtype: Any, add_vtype: bool, sub_type: Any = None) -> bytes:
        if vtype == GGUFValueType.ARRAY and not len(val):
            return struct.pack("<IIQ", vtype, sub_type, 0)
        return super()._pack_val(val, vtype, add_vtype, sub_type)


def _write_header(
    path: Path, architecture: str, metadata: Metadata, infos: Mapping[str, TensorInfo]
) -> int:
    writer = _HeaderWriter(path, architecture)
    # This key comes first, since `is_ours` reads only the start of the file.
    writer.add_uint64(GGUF_LENGTH_KEY, _LENGTH_TO_COME)
    writer.add_string(Keys.General.QUANTIZED_BY, METADATA["producer"])
    for key, entry in metadata.items():
        writer.add_key_value(key, entry.value, entry.type, entry.sub_type)
    for name, info in infos.items():
        kind = GGMLQuantizationType[info.type]
        writer.add_tensor_info(name, info.shape, np.dtype(np.float32), info.nbytes, kind)
    try:
        writer.write_header_to_file()
        writer.write_kv_data_to_file()
        writer.write_ti_data_to_file()
    finally:
        writer.close()
    return _aligned(path.stat().st_size)


def _aligned(nbytes: int) -> int:
    return GGUFWriter.ggml_pad(nbytes, GGUF_DEFAULT_ALIGNMENT)
