"""A GGUF file as a source: the original's tensors, dequantized from the file when they are read.

`Contents` says where each of the original's rows goes, and this reads it backwards. A file that
cannot have been made from the original, or cannot be decoded, is refused first.
"""

import math
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np
from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.tensorfile import DecodedTensor
from anyprec_quant.formats.checkpoint import RowReader
from anyprec_quant.formats.restored import RestoredTensor
from anyprec_quant.source.selection import same_values
from anyprec_quant.source.source import Source
from anyprec_quant.source.values import Values

from .contents import BLOCK_KEYS, EMBEDDINGS, HEAD, Contents, GgufMatrix, SourceFloats, SourceRows
from .reading import GgufFile, GgufTensor, open_gguf

# llama.cpp's converter drops the 64 rows that pad Gemma 3's tables.
MAX_DROPPED_ROWS = 64
# Converters differ in how they round what they compute from a config.
SETTINGS_TOLERANCE = 1e-4
_SOURCE_HEAD = "lm_head.weight"


class Mismatch(AnyprecError):
    """A file's tensors are not those that we would write for the reference."""


def check_match(file: GgufFile, contents: Contents) -> None:
    """Refuse a file whose tensors or shapes differ from `contents`, and warn if settings do."""
    if file.architecture != contents.architecture:
        raise _mismatch(
            file, f"its architecture is {file.architecture:.100}, not {contents.architecture}"
        )
    _check_shapes(file, contents)
    check_types(file)
    if differences := [*_other_settings(file, contents), *_other_factors(file, contents)]:
        warnings.warn(
            f"{file.path} differs from the reference in {', '.join(differences)}. Its weights are "
            "run with the reference's settings, so llama.cpp would score it otherwise. Check that "
            "it was made from that model.",
            stacklevel=1,
        )


def check_verbatim(file: GgufFile, contents: Contents) -> None:
    """Refuse a file that has changed what is run from the original, such as MXFP4 experts."""
    for verbatim in contents.verbatim:
        tensor = file.tensors[verbatim.name]
        stored = tensor.blocks.read()
        at = 0
        for piece in verbatim.pieces():
            if tensor.info.type != verbatim.type or (stored[at : at + piece.size] != piece).any():
                raise AnyprecError(
                    f"{file.path} cannot be scored here: its {verbatim.name} is not the "
                    f"reference's {verbatim.type}. Measure it with llama.cpp's llama-perplexity."
                )
            at += piece.size


def _check_shapes(file: GgufFile, contents: Contents) -> None:
    shapes = {matrix.name: matrix.shape for matrix in contents.matrices}
    shapes |= {each.name: each.shape for each in contents.floats}
    shapes |= {each.name: each.shape for each in contents.verbatim}
    shapes.setdefault(HEAD, shapes[EMBEDDINGS])
    for name in shapes:
        if name not in file.tensors and name != HEAD:
            raise _mismatch(file, f"it lacks {name}")
    for name, info in file.infos.items():
        if name not in shapes:
            raise _mismatch(file, f"it has the extra tensor {name:.100}")
        expected = shapes[name]
        if info.shape == (1, *expected):  # The converter's way to write a gate with one output.
            continue
        dropped = expected[0] - info.shape[0]
        may_drop = MAX_DROPPED_ROWS if name in (EMBEDDINGS, HEAD) else 0
        if info.shape[1:] != expected[1:] or not 0 <= dropped <= may_drop:
            raise _mismatch(file, f"its {name} has shape {list(info.shape)}, not {list(expected)}")
        if dropped and name == EMBEDDINGS:
            warnings.warn(
                f"{file.path} lacks the last {dropped} of the reference's {expected[0]:,} tokens, "
                "which keep the reference's weights. Unless they are only padding, check that it "
                "was made from that model.",
                stacklevel=1,
            )


def check_types(file: GgufFile) -> None:
    examples = {tensor.info.type: tensor for tensor in file.tensors.values()}
    for kind, tensor in examples.items():
        try:
            tensor.dequantize(tensor.map_rows()[:1])
        except NotImplementedError:
            raise AnyprecError(
                f"{tensor.blocks.name} in {file.path} has type {kind}, which the gguf package "
                "cannot dequantize. Run `pip install -U gguf`, or use llama.cpp's llama-perplexity."
            ) from None


def _other_settings(file: GgufFile, contents: Contents) -> list[str]:
    """List the differing numbers among those that both state: converters omit some defaults."""
    architecture = contents.architecture
    unscaled = {Keys.Rope.SCALING_FACTOR.format(arch=architecture): 1.0}
    stated = unscaled | file.metadata
    expected = unscaled | {key: entry.value for key, entry in contents.metadata.items()}
    # The first changes no logit, and the tensors say how many blocks there are.
    for key in (Keys.LLM.CONTEXT_LENGTH, *BLOCK_KEYS):
        expected.pop(key.format(arch=architecture), None)
    differences = []
    for key, theirs in expected.items():
        ours = stated.get(key)
        if (
            key.startswith(f"{architecture}.")
            and isinstance(ours, int | float)
            and isinstance(theirs, int | float)
            and not math.isclose(ours, theirs, rel_tol=SETTINGS_TOLERANCE)
        ):
            differences.append(f"{key} ({ours:g}, not {theirs:g})")
    return differences


def _other_factors(file: GgufFile, contents: Contents) -> list[str]:
    """List the rope factors that differ. They are tensors in GGUF, but settings in a config."""
    return [
        floats.name
        for floats in contents.floats
        if floats.source is None
        and not np.allclose(file.tensors[floats.name].read(), floats.read(), SETTINGS_TOLERANCE)
    ]


def _mismatch(file: GgufFile, problem: str) -> Mismatch:
    return Mismatch(
        f"{file.path} does not match the reference: {problem}. "
        "Give the model that it was made from."
    )


class _HeldRows(NamedTuple):
    """Some of the original's rows, and the matrix of the file that holds them."""

    source: SourceRows
    tensor: GgufTensor
    expert: int = 0
    first: int = 0
    """The row of that matrix, or of its expert, at which they begin."""

    @property
    def name(self) -> str:
        return self.source.values.tensor.name

    def locate(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return which of the original's rows `start:stop` are here, and their rows in GGUF."""
        height = self.tensor.info.shape[-2]
        first = self.expert * height + self.first
        order = self.source.order
        if order is None:
            theirs = np.arange(start, min(stop, height))
            return theirs, first + theirs
        # Backwards, so that a vocabulary's last row wins over the padding that stands for it too.
        ours = np.flatnonzero((start <= order) & (order < stop))[::-1]
        return order[ours], first + ours


@dataclass(frozen=True)
class _MatrixRows:
    """All the rows of one of the original's matrices, or of a stack of them."""

    original: Values
    groups: dict[int, list[_HeldRows]]

    def open(self) -> RowReader:
        """Return a reader of the rows. The file stays mapped for as long as the reader is kept."""
        tensors = {held.tensor for group in self.groups.values() for held in group}
        blocks = {tensor: tensor.map_rows() for tensor in tensors}

        def read_rows(group: int, start: int, stop: int) -> np.ndarray:
            rows = np.empty((stop - start, self.original.matrix.columns), np.float32)
            is_missing = np.ones(len(rows), bool)
            for held in self.groups[group]:
                theirs, ours = held.locate(start, stop)
                values = held.tensor.dequantize(blocks[held.tensor][ours])
                if (columns := held.source.column_order) is not None:
                    values = values[:, np.argsort(columns)]
                rows[theirs - start] = values
                is_missing[theirs - start] = False
            if is_missing.any():  # A vocabulary's padding, which some converters drop.
                with self.original.rows(group, start, stop) as kept:
                    rows[is_missing] = kept[is_missing]
            return rows

        return read_rows


@dataclass(frozen=True)
class _RestoredFloats(DecodedTensor):
    """A norm, a bias or another small tensor, read from the file in the original's form."""

    pieces: list[tuple[SourceFloats, GgufTensor]] = field(compare=False)
    """The file's tensors that it was split into, each with its place in the original."""

    def read(self) -> np.ndarray:
        values = np.empty(self.size, np.float32)
        for source, held in self.pieces:
            places = slice(None) if source.order is None else source.order.reshape(-1)
            values[places] = source.value_map.backward(held.read()).reshape(-1)
        return values.reshape(self.shape)


def restore_gguf(
    path: Path, original: Source, contents: Contents, threads: int, dtype: str = "F32"
) -> Source:
    """Return a source with the original's config and tensor names, but the GGUF file's values.

    Matrices are read in `dtype`. `contents` describes `original`. What it leaves out, such as a
    vision tower, keeps the original's values.
    """
    file = open_gguf(path).without_drafting()
    contents = contents.without_drafting()
    check_match(file, contents)
    tensors = dict(original.tensors)
    small = defaultdict(list)
    for floats in contents.floats:
        if (source := floats.source) is not None:
            small[source.tensor.name].append((source, file.tensors[floats.name]))
    for name, held in small.items():
        blocks = held[0][1].blocks
        shape = original.tensors[name].shape
        tensors[name] = _RestoredFloats(blocks.path, name, "F32", shape, blocks.offset, held)
    pieces = (*_matrices(file, contents), *_heads(file, original, contents))
    return _with_matrices(replace(original, tensors=tensors), pieces, threads, dtype)


def restore_found(
    file: GgufFile, original: Source, contents: Contents, threads: int, dtype: str = "F32"
) -> Source:
    """Return the original, with the file's values in the rows that `contents` found there."""
    held = {matrix.name: list(_found_rows(file, matrix)) for matrix in contents.matrices}
    table = held.get(EMBEDDINGS, [])
    head = held.get(HEAD, [])
    is_tied = bool(table and head) and head[0].name == table[0].name  # The file holds both.
    pieces = [
        (each.name, each)
        for name, own in held.items()
        for each in own
        if not (is_tied and name == HEAD)
    ]
    if table:
        # transformers reads a spare copy of a tied table, if there is one, in place of the table.
        stored = table[0].source.values.tensor
        others = original.tensors.keys() - {name for name, _ in pieces}
        copies = {name for name in others if same_values(original.tensors[name], stored)}
        heads = {name for name in copies if name.endswith(_SOURCE_HEAD)}
        if is_tied and not heads and stored.name != _SOURCE_HEAD:
            heads = {_SOURCE_HEAD}
        pieces += [(name, each) for name in copies - heads for each in table]
        pieces += [(name, each) for name in heads for each in (head if is_tied else table)]
    return _with_matrices(original, pieces, threads, dtype)


def _found_rows(file: GgufFile, matrix: GgufMatrix) -> Iterator[_HeldRows]:
    for expert, runs in enumerate(matrix.found or ()):
        for rows, first in zip(runs, accumulate(map(len, runs), initial=0), strict=False):
            yield _HeldRows(rows, file.tensors[matrix.name], expert, first)


def _with_matrices(
    original: Source, pieces: Iterable[tuple[str, _HeldRows]], threads: int, dtype: str
) -> Source:
    by_name = defaultdict(list)
    for name, rows in pieces:
        by_name[name].append(rows)
    restored = {name: _restore_matrix(name, own, threads, dtype) for name, own in by_name.items()}
    return replace(original, tensors=original.tensors | restored)


def _matrices(file: GgufFile, contents: Contents) -> Iterator[tuple[str, _HeldRows]]:
    """Yield the rows of every matrix but the head, each with its name in the original."""
    for matrix in contents.matrices:
        if matrix.name != HEAD:
            for expert, rows in enumerate(matrix.groups):
                yield rows.values.tensor.name, _HeldRows(rows, file.tensors[matrix.name], expert)


def _heads(file: GgufFile, original: Source, contents: Contents) -> Iterator[tuple[str, _HeldRows]]:
    """Yield the head's rows: as in llama.cpp, the file's own head, or else its embeddings.

    Whether the original ties the two makes no difference, nor whether it stores a spare copy.
    """
    if not contents.writes_text:
        return
    tables = {matrix.name: matrix.groups[0] for matrix in contents.matrices}
    embeddings = tables[EMBEDDINGS].values.tensor.name
    name = next((name for name in original.tensors if name.endswith(_SOURCE_HEAD)), None)
    rows = tables.get(HEAD, tables[EMBEDDINGS])
    if HEAD not in file.tensors:
        if name is not None and name != embeddings:
            yield name, _HeldRows(rows, file.tensors[EMBEDDINGS])
    elif name == embeddings:
        raise AnyprecError(
            f"{file.path} has a head of its own, and the original stores its embeddings under the "
            "head's name. Load the original in transformers, and save it again."
        )
    else:
        yield name or _SOURCE_HEAD, _HeldRows(rows, file.tensors[HEAD])


def _restore_matrix(name: str, pieces: list[_HeldRows], threads: int, dtype: str) -> RestoredTensor:
    groups = defaultdict(list)
    for piece in pieces:
        groups[piece.source.group].append(piece)
    values = pieces[0].source.values
    blocks = pieces[0].tensor.blocks
    matrix = values.matrix
    open_rows = _MatrixRows(values, groups).open
    return RestoredTensor(
        blocks.path, name, dtype, matrix.shape, blocks.offset, matrix, open_rows, threads
    )
