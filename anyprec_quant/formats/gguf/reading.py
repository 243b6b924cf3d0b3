"""Open a GGUF file, ours or anyone's: check its header, and find its tensors.

`gguf.GGUFReader` makes arrays for each token. In gguf 0.19, on a vocabulary of 152,000 tokens, it
takes 70 times as long as this parser (9 seconds), and over 300 MB. This one steps over the lists
unless they are asked for, and checks every length against the file's size.
"""

import math
import mmap
import os
import re
import struct
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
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
    dequantize,
)

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import diagnose, user_path
from anyprec_quant.files.tensorfile import METADATA, StoredTensor
from anyprec_quant.source.gguf_inputs import MAGIC
from anyprec_quant.source.origin import Origin

from .contents import BLOCK_KEYS, Metadata, is_drafting
from .writing import TensorInfo

Scalar = str | int | float | bool

VERSIONS = (2, 3)
MAX_GGML_DIMENSIONS = 4
SPLIT_NAME = re.compile(r"(.+)-(\d{5})-of-\d{5}\.gguf")
FROM_FILE = "anyprec.from_gguf"  # The key that marks our file as having someone else's metadata.

_NUMBERS: dict[int, struct.Struct] = {
    GGUFValueType.UINT8: struct.Struct("<B"),
    GGUFValueType.INT8: struct.Struct("<b"),
    GGUFValueType.UINT16: struct.Struct("<H"),
    GGUFValueType.INT16: struct.Struct("<h"),
    GGUFValueType.UINT32: struct.Struct("<I"),
    GGUFValueType.INT32: struct.Struct("<i"),
    GGUFValueType.UINT64: struct.Struct("<Q"),
    GGUFValueType.INT64: struct.Struct("<q"),
    GGUFValueType.FLOAT32: struct.Struct("<f"),
    GGUFValueType.FLOAT64: struct.Struct("<d"),
    GGUFValueType.BOOL: struct.Struct("<?"),
}
_WEIGHTS_AT_ONCE = 1 << 22
_HUB_URL = re.compile(r"https://huggingface\.co/((?:\w[\w.-]{0,95}/)?\w[\w.-]{0,95})/?", re.ASCII)


class HeaderCutShort(AnyprecError):
    """The header runs past the bytes that there are."""


class GgufTensor(NamedTuple):
    """A tensor in a file."""

    info: TensorInfo
    blocks: StoredTensor
    """Its bytes, flat."""

    def map_rows(self) -> np.ndarray:
        """A read-only view of the file, uint8 [rows, bytes]. Experts' rows follow one another."""
        return self.blocks.read().reshape(math.prod(self.info.shape[:-1]), -1)

    def dequantize(self, rows: np.ndarray) -> np.ndarray:
        """float32 [rows, columns] from some rows of `map_rows`."""
        columns = self.info.shape[-1]
        if not len(rows):
            return np.empty((0, columns), np.float32)
        # As one long row: the package would take them 16 at a time, in too many small steps.
        values = dequantize(rows.reshape(1, -1), GGMLQuantizationType[self.info.type])
        return values.reshape(-1, columns)

    def read(self) -> np.ndarray:
        """All of it at once, in float32."""
        return self.dequantize(self.map_rows()).reshape(self.info.shape)


@dataclass(frozen=True)
class GgufFile:
    """A file whose header has been read and checked, or all the parts of a split one."""

    path: Path
    metadata: dict[str, Scalar]
    """Without the lists, such as the vocabulary."""
    tensors: dict[str, GgufTensor]
    nbytes: int
    parts: list[Path]
    entries: Metadata
    """If asked for, all the metadata with its types. A string that is not UTF-8 is bytes."""

    @property
    def architecture(self) -> str:
        return self.text(Keys.General.ARCHITECTURE) or ""

    @property
    def infos(self) -> dict[str, TensorInfo]:
        return {name: tensor.info for name, tensor in self.tensors.items()}

    @property
    def pooling(self) -> Scalar | None:
        """How an embedder or a reranker pools its tokens, as a number of `gguf.PoolingType`."""
        return self.metadata.get(Keys.LLM.POOLING_TYPE.format(arch=self.architecture))

    @property
    def base_model(self) -> str | None:
        """The Hub id that the file names. In others' files, it may be the base of a fine-tune."""
        url = self.text(Keys.General.BASE_MODEL_REPO_URL.format(id=0))
        return found[1] if (found := _HUB_URL.fullmatch(url or "")) else None

    @property
    def origin(self) -> Origin | None:
        """The model that it was made from. Only metadata that we made is sure to name that."""
        is_ours = self.text(Keys.General.QUANTIZED_BY) == METADATA["producer"]
        if not is_ours or FROM_FILE in self.metadata:
            return None
        commit = self.text(Keys.General.BASE_MODEL_VERSION.format(id=0))
        return Origin.in_recipe({"source": self.base_model, "source_revision": commit})

    def without_drafting(self) -> "GgufFile":
        """Return it without the last blocks that only draft tokens, and so change no logit."""
        counts = (self.metadata.get(key.format(arch=self.architecture)) for key in BLOCK_KEYS)
        blocks, drafting = (count if isinstance(count, int) else 0 for count in counts)
        tensors = {n: t for n, t in self.tensors.items() if not is_drafting(n, blocks, drafting)}
        return replace(self, tensors=tensors)

    def first_non_finite(self) -> str | None:
        """Return the name of a tensor that holds NaN or infinity, if there is one."""
        for name, tensor in self.tensors.items():
            rows = tensor.map_rows()
            step = max(1, _WEIGHTS_AT_ONCE // tensor.info.shape[-1])
            for start in range(0, len(rows), step):
                if not np.isfinite(tensor.dequantize(rows[start : start + step])).all():
                    return name
        return None

    def text(self, key: str) -> str | None:
        value = self.metadata.get(key)
        return value if isinstance(value, str) else None


def open_gguf(
    path: str | os.PathLike[str], revision: str | None = None, *, with_entries: bool = False
) -> GgufFile:
    """Open a file or, given any part of a split one, all its parts. No tensor data is read."""
    given = user_path(path)
    if not given.is_file():
        raise AnyprecError(
            f"The file {os.fspath(path)} does not exist. Check the path. If it is on the Hub, "
            "fetch it first, with `hf download OWNER/NAME FILE`."
        )
    if revision is not None:
        raise AnyprecError(f"--revision is for Hub ids, and {given} is a file. Leave it out.")
    return open_parts(given, partial(parse_header, with_entries=with_entries))


def open_parts(given: Path, read_part: Callable[[Path], GgufFile]) -> GgufFile:
    """Read the header of a model's file and, if that is one part, those of all the others."""
    file = read_part(given)
    count = file.metadata.get(Keys.Split.LLM_KV_SPLIT_COUNT)
    if isinstance(count, int) and count > 1:
        file = _join(given, [read_part(part) for part in _name_parts(given, count)])
    if not file.architecture or not file.tensors:
        raise AnyprecError(
            f"{given} is GGUF, but holds no model: it may be an importance matrix or a "
            "vocabulary. Give the model's file."
        )
    return file


def parse_header(
    path: Path, start: bytes | None = None, nbytes: int = 0, *, with_entries: bool = False
) -> GgufFile:
    """Read one part's header: from the disk, or from the `start` of a remote file of `nbytes`."""
    if start is not None:
        _check_start(path, start[:64])
        return _HeaderParser(path, start, nbytes, with_entries).parse()
    if not path.is_file():
        raise AnyprecError(f"{path} is missing. Download all the parts into one folder.")
    with path.open("rb") as file:
        _check_start(path, file.read(64))
        with mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            return _HeaderParser(path, data, len(data), with_entries).parse()


def _name_parts(given: Path, count: int) -> Iterator[Path]:
    if not (named := SPLIT_NAME.fullmatch(given.name)):
        raise AnyprecError(
            f"{given} is one of {count} parts, which are found by their names. Give them back "
            f"names like model-00001-of-{count:05}.gguf."
        )
    for number in range(1, count + 1):
        yield given.with_name(f"{named[1]}-{number:05}-of-{count:05}.gguf")


def _join(given: Path, parts: list[GgufFile]) -> GgufFile:
    first = parts[0]
    tensors = {name: tensor for part in parts for name, tensor in part.tensors.items()}
    if len(tensors) != first.metadata.get(Keys.Split.LLM_KV_SPLIT_TENSORS_COUNT):
        raise AnyprecError(f"The parts of {given} do not belong together. Download them again.")
    nbytes = sum(part.nbytes for part in parts)
    return replace(first, path=given, tensors=tensors, nbytes=nbytes, parts=[p.path for p in parts])


def _check_start(path: Path, head: bytes) -> None:
    if problem := diagnose(head):
        raise AnyprecError(f"{path} {problem}, not a GGUF file. Download it again.")
    if not MAGIC.startswith(head[:4]):
        raise AnyprecError(f"{path} is not a GGUF file. Check the path, or download it again.")
    if len(head) < 8:
        raise AnyprecError(f"{path} is cut short. Download it again.")
    if int.from_bytes(head[4:8], "big") in VERSIONS:
        raise AnyprecError(
            f"{path} is big-endian, for machines such as IBM Z. Use the little-endian file."
        )
    if (version := int.from_bytes(head[4:8], "little")) not in VERSIONS:
        cure = "Use a newer file" if version < min(VERSIONS) else "Upgrade anyprec-quant"
        raise AnyprecError(f"{path} has GGUF version {version}, and only 2 and 3 are read. {cure}.")


class _HeaderParser:
    """Reads on from the version, and trusts no length or count that it finds."""

    def __init__(
        self, path: Path, data: mmap.mmap | bytes, nbytes: int, with_entries: bool
    ) -> None:
        self.path = path
        self.data = data
        self.nbytes = nbytes
        self.with_entries = with_entries
        self.position = 8

    def parse(self) -> GgufFile:
        tensor_count = self._count()
        metadata, typed = self._metadata(self._count())
        entries = [self._entry() for _ in range(tensor_count)]
        alignment = metadata.get(Keys.General.ALIGNMENT, GGUF_DEFAULT_ALIGNMENT)
        if not isinstance(alignment, int) or alignment < 1 or alignment.bit_count() != 1:
            raise self._damaged("its alignment is no power of two")
        start = GGUFWriter.ggml_pad(self.position, alignment)
        end = 0
        tensors = {}
        for name, info, offset in sorted(entries, key=lambda entry: entry[2]):
            if name in tensors or offset < end or offset % alignment:
                raise self._damaged(f"{name} is listed twice, or in the wrong place")
            blocks = StoredTensor(self.path, name, "U8", (info.nbytes,), start + offset)
            tensors[name] = GgufTensor(info, blocks)
            end = offset + info.nbytes
        if tensors and start + end > self.nbytes:
            raise AnyprecError(
                f"{self.path} is cut short: it has {self.nbytes:,} of {start + end:,} bytes. "
                "Download it again."
            )
        return GgufFile(self.path, metadata, tensors, self.nbytes, [self.path], typed)

    def _metadata(self, count: int) -> tuple[dict[str, Scalar], Metadata]:
        scalars: dict[str, Scalar] = {}
        entries = {}
        for _ in range(count):
            key = self._string()
            kind = self._number(GGUFValueType.UINT32)
            if not key:
                raise self._damaged("a key has no name")
            if kind != GGUFValueType.ARRAY:
                value = self._value(kind)
                scalars[key] = value.decode(errors="replace") if type(value) is bytes else value
                entries[key] = GGUFValue(value, GGUFValueType(kind))
            elif self.with_entries:
                entries[key] = self._list()
            else:
                self._skip_list()
        return scalars, entries if self.with_entries else {}

    def _entry(self) -> tuple[str, TensorInfo, int]:
        """A tensor's name, its type and shape, and its offset from the end of the header."""
        name = self._string()
        shown = name[:100]
        dimensions = self._number(GGUFValueType.UINT32)
        if not 1 <= dimensions <= MAX_GGML_DIMENSIONS:
            raise self._damaged(f"a tensor has {dimensions:,} dimensions")
        sizes = [self._number(GGUFValueType.UINT64) for _ in range(dimensions)]
        number = self._number(GGUFValueType.UINT32)
        if number not in GGML_QUANT_SIZES:
            raise AnyprecError(
                f"{shown} in {self.path} has type {number}, which the gguf package does not know. "
                "Run `pip install -U gguf`. If the type is a fork's, or was withdrawn from "
                "llama.cpp, use another file."
            )
        kind = GGMLQuantizationType(number)
        block_weights, _ = GGML_QUANT_SIZES[kind]
        if 0 in sizes or sizes[0] % block_weights:
            raise self._damaged(f"{shown} has a shape that {kind.name} cannot have")
        offset = self._number(GGUFValueType.UINT64)
        return name, TensorInfo(kind.name, tuple(reversed(sizes))), offset

    def _list(self) -> GGUFValue:
        kind = self._number(GGUFValueType.UINT32)
        if kind != GGUFValueType.STRING:
            self._layout(kind)  # An empty list must have a known type too.
        values = [self._value(kind) for _ in range(self._count())]
        return GGUFValue(values, GGUFValueType.ARRAY, GGUFValueType(kind))

    def _value(self, kind: int) -> Any:
        if kind != GGUFValueType.STRING:
            return self._number(kind)
        start = self._advance(self._count())
        stored = self.data[start : self.position]
        try:
            return stored.decode()
        except UnicodeDecodeError:
            return stored

    def _skip_list(self) -> None:
        kind = self._number(GGUFValueType.UINT32)
        count = self._count()
        if kind != GGUFValueType.STRING:
            self._advance(count * self._layout(kind).size)
            return
        length = _NUMBERS[GGUFValueType.UINT64]
        for _ in range(count):  # Half a million times, so with few calls.
            self._advance(*length.unpack_from(self.data, self._advance(length.size)))

    def _string(self) -> str:
        start = self._advance(self._count())
        return self.data[start : self.position].decode(errors="replace")

    def _count(self) -> int:
        return self._number(GGUFValueType.UINT64)

    def _number(self, kind: int) -> Any:
        layout = self._layout(kind)
        return layout.unpack_from(self.data, self._advance(layout.size))[0]

    def _layout(self, kind: int) -> struct.Struct:
        if kind not in _NUMBERS:
            raise self._damaged(f"a value has type {kind}")
        return _NUMBERS[kind]

    def _advance(self, nbytes: int) -> int:
        """Step over some bytes, and return where they start."""
        start = self.position
        self.position += nbytes
        if self.position > len(self.data):
            raise HeaderCutShort(
                f"{self.path} is cut short or damaged: its header runs past its end. "
                "Download it again."
            )
        return start

    def _damaged(self, problem: str) -> AnyprecError:
        return AnyprecError(f"{self.path} is damaged: {problem}. Download it again.")
