"""Read and write llama.cpp's importance matrix, the imatrix.

For each matrix, it holds every input column's sum of squares, and the number of tokens summed. A
stack has both for each expert. The file is GGUF, with the tensors NAME.in_sum2 and NAME.counts.

The older format is only read. It is a count of entries, and then for each: the length of its name,
the name, a count of calls, a count of values, and the values. Counts are int32, and values float32.
"""

import io
import math
import re
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.importance_file import (
    ANOTHER_MODEL,
    SHARED_TOKENS,
    Importances,
    InputSums,
)
from anyprec_quant.source.gguf_inputs import MAGIC

from .contents import EMBEDDINGS, HEAD, Contents, GgufMatrix, string, strings, uint32
from .reading import parse_header
from .writing import TensorInfo, create_gguf

SQUARES = ".in_sum2"
COUNTS = ".counts"
_ASSUMED_TOKENS = 1024  # of an expert in the older format, which does not say

# One file may fuse matrices that another keeps apart. They have the same inputs.
_SAME_INPUTS = [
    ("attn_qkv", "attn_q", "attn_k", "attn_v"),
    ("ffn_gate_up_exps", "ffn_gate_exps", "ffn_up_exps"),
]
_IN_BLOCK = re.compile(r"blk\.(\d{1,9})\.")


class _Entry(NamedTuple):
    """The place of one matrix's sums in the file."""

    squares: StoredTensor
    counts: StoredTensor | None
    """None in the older format."""


def read_imatrix(path: Path, contents: Contents) -> dict[str, list[Callable[[], Importances]]]:
    """Check an imatrix against a model, and return a reader for each expert that it covers."""
    with path.open("rb") as file:
        is_gguf = file.read(len(MAGIC)) == MAGIC
    entries = _entries(path) if is_gguf else _older_entries(path)
    if contents.looked_up is None and HEAD in entries:  # The embeddings are the head.
        entries[EMBEDDINGS] = entries[HEAD]
    _check_depth(path, entries, contents)
    found = {}
    for matrix in contents.matrices:
        entry = next((entries[n] for n in _same_inputs(matrix.name) if n in entries), None)
        if entry and (readers := _readers(entry, matrix)):
            found[matrix.name] = readers
    if not found:
        raise AnyprecError(f"{path} has data for none of this model's matrices. {ANOTHER_MODEL}")
    return found


def write_imatrix(
    path: Path,
    matrices: Iterable[GgufMatrix],
    sums: Mapping[str, InputSums],
    windows: int,
    tokens: int,
) -> int:
    """Write the imatrix of `matrices`, from `sums` by the original's names. Return its entries."""
    tensors = {}
    for matrix in matrices:
        experts = [runs[0] for runs in matrix.originals]  # An expert's runs have the same inputs.
        if not experts or any(rows.values.tensor.name not in sums for rows in experts):
            continue
        squares = np.empty((len(experts), matrix.shape[-1]), np.float32)
        counts = np.empty((len(experts), 1), np.float32)
        for number, rows in enumerate(experts):
            own = sums[rows.values.tensor.name]
            order = slice(None) if rows.column_order is None else rows.column_order
            squares[number] = own.squares[rows.group][order]
            counts[number] = own.counts[rows.group]
        tensors[matrix.name + SQUARES] = squares
        tensors[matrix.name + COUNTS] = counts
    metadata = {
        Keys.General.TYPE: string("imatrix"),
        Keys.IMatrix.DATASETS: strings(["anyprec calibrate"]),
        Keys.IMatrix.CHUNK_COUNT: uint32(windows),
        Keys.IMatrix.CHUNK_SIZE: uint32(tokens // windows),
    }
    infos = {name: TensorInfo("F32", values.shape) for name, values in tensors.items()}
    for name, place in create_gguf(path, "", metadata, infos).items():
        place.write(tensors[name].view(np.uint8))
    return len(tensors) // 2


def _entries(path: Path) -> dict[str, _Entry]:
    floats = {
        name: StoredTensor(path, name, "F32", (math.prod(each.info.shape),), each.blocks.offset)
        for name, each in parse_header(path).tensors.items()
        if each.info.type == "F32"
    }
    names = [name.removesuffix(SQUARES) for name in floats if name.endswith(SQUARES)]
    if not names:
        raise AnyprecError(
            f"{path} is GGUF, but no imatrix. Give a file that llama-imatrix or "
            "`anyprec calibrate` wrote."
        )
    if not all(name + COUNTS in floats for name in names):
        raise _damaged(path, "an entry has no counts")
    return {name: _Entry(floats[name + SQUARES], floats[name + COUNTS]) for name in names}


def _older_entries(path: Path) -> dict[str, _Entry]:
    entries = {}
    length = path.stat().st_size
    with path.open("rb") as file:

        def count(bytes_each: int = 0) -> int:
            """Read a count of things that follow, and check that the file can hold them."""
            start = file.tell()
            number = int.from_bytes(file.read(4), "little")
            if start + 4 + number * bytes_each > length:
                raise _damaged(path, "an entry runs past its end")
            return number

        for _ in range(count()):
            name = file.read(count(1)).decode(errors="replace")
            count()  # The calls multiply all of the entry's values alike.
            values = count(4)
            entries[name] = _Entry(StoredTensor(path, name, "F32", (values,), file.tell()), None)
            file.seek(4 * values, io.SEEK_CUR)
    return entries


def _check_depth(path: Path, names: Iterable[str], contents: Contents) -> None:
    """Refuse an imatrix of a model with another number of blocks."""
    theirs = max((int(m[1]) + 1 for name in names if (m := _IN_BLOCK.match(name))), default=0)
    blocks = contents.setting(Keys.LLM.BLOCK_COUNT)
    never_run = contents.setting(Keys.LLM.NEXTN_PREDICT_LAYERS)
    if not blocks - never_run <= theirs <= blocks:
        raise AnyprecError(
            f"{path} is of {theirs} blocks, and this model has {blocks}. {ANOTHER_MODEL}"
        )


def _same_inputs(name: str) -> list[str]:
    """Return a matrix's name, and then those of the others that would read the same inputs."""
    block, _, role = name.removesuffix(".weight").rpartition(".")
    others = next((roles for roles in _SAME_INPUTS if role in roles), ())
    return [name, *(f"{block}.{other}.weight" for other in others)]


def _readers(entry: _Entry, matrix: GgufMatrix) -> list[Callable[[], Importances]]:
    """Check an entry, and return a reader for each expert. If it is empty, there are none."""
    path = entry.squares.path
    experts = len(matrix.groups)
    columns = matrix.shape[-1]
    has_other_counts = entry.counts is not None and entry.counts.size not in (1, experts)
    if entry.squares.size != experts * columns or has_other_counts:
        raise AnyprecError(
            f"{path} has {entry.squares.size:,} values for {matrix.name}, which needs "
            f"{experts * columns:,}. {ANOTHER_MODEL}"
        )
    squares = entry.squares.read().reshape(experts, columns)
    if entry.counts is None:  # An expert that was not reached has one value in all its columns.
        counts = _ASSUMED_TOKENS * (squares != squares[:, :1]).any(axis=1)
    else:
        counts = np.broadcast_to(entry.counts.read(), experts)
    if not all(np.isfinite(values).all() and values.min() >= 0 for values in (squares, counts)):
        raise AnyprecError(
            f"{path} holds NaN, infinity or a negative number for {matrix.name}. Make it again, "
            "from a BF16 or F32 file: activations can overflow in F16."
        )
    counts = counts * squares.any(axis=1).astype(np.float64)
    if not counts.any():
        return []
    shared = counts @ _with_mean_one(squares) / counts.sum()
    return [
        partial(_read_expert, entry.squares.span(start, start + columns), count, shared)
        for start, count in zip(range(0, squares.size, columns), counts.tolist(), strict=True)
    ]


def _read_expert(squares: StoredTensor, tokens: float, shared: np.ndarray) -> Importances:
    """Read an expert's importances, shrunk toward its stack's by how few tokens reached it."""
    own_share = tokens / (tokens + SHARED_TOKENS)
    return Importances(own_share * _with_mean_one(squares.read()) + (1 - own_share) * shared)


def _with_mean_one(squares: np.ndarray) -> np.ndarray:
    means = squares.mean(axis=-1, keepdims=True, dtype=np.float64)
    return squares / np.where(means > 0, means, 1)


def _damaged(path: Path, problem: str) -> AnyprecError:
    return AnyprecError(f"{path} is cut short or damaged: {problem}. Download it again.")
