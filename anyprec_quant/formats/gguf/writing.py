"""Start a GGUF file, or the parts of a split one, at its final length, for many processes to fill.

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
    GGUFValue,
    GGUFValueType,
    GGUFWriter,
    Keys,
)

from anyprec_quant.files.tensorfile import GGUF_LENGTH_KEY, METADATA, StoredTensor

from .contents import Metadata

_LENGTH_TO_COME = 2**64 - 1  # It stands in the header until the header's own length is known.
_SPLIT_KEYS_BYTES = 128  # The most that the keys of a part add to its header.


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
    tensors = {}
    for name, info in infos.items():
        tensors[name] = StoredTensor(path, name, "U8", (info.nbytes,), start)
        start += info.padded_bytes
    return tensors


def split_gguf(
    path: Path, infos: Mapping[str, TensorInfo], header: int, part_bytes: int | None
) -> dict[Path, dict[str, TensorInfo]]:
    """Return the path and the tensors of each part of a file, which is one if it fits.

    `header` is the length of the whole file's. A tensor that is larger than a part stays whole.
    """
    if part_bytes is None or header + sum(i.padded_bytes for i in infos.values()) <= part_bytes:
        return {path: dict(infos)}
    parts: list[dict[str, TensorInfo]] = []
    room = 0
    for name, info in infos.items():
        if info.padded_bytes > room:
            parts.append({})
            room = part_bytes - header - _SPLIT_KEYS_BYTES
        parts[-1][name] = info
        room -= info.padded_bytes
    return {
        path.with_stem(f"{path.stem}-{number:05}-of-{len(parts):05}"): part
        for number, part in enumerate(parts, 1)
    }


def create_parts(
    parts: Mapping[Path, Mapping[str, TensorInfo]], architecture: str, metadata: Metadata
) -> None:
    """Start the files from `split_gguf`, as llama-gguf-split would. The first has the metadata."""
    tensors = sum(map(len, parts.values()))
    for number, (path, infos) in enumerate(parts.items()):
        keys = {
            Keys.Split.LLM_KV_SPLIT_NO: GGUFValue(number, GGUFValueType.UINT16),
            Keys.Split.LLM_KV_SPLIT_COUNT: GGUFValue(len(parts), GGUFValueType.UINT16),
            Keys.Split.LLM_KV_SPLIT_TENSORS_COUNT: GGUFValue(tensors, GGUFValueType.INT32),
        }
        own = (metadata if number == 0 else {}) | (keys if len(parts) > 1 else {})
        create_gguf(path, architecture, own, infos)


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
