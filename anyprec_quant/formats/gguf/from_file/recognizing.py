"""Recognize the rows of anyone's quantized GGUF file in the original, for `evaluate`.

Rounded rows are not equal to their originals, only near them. So each is paired with the nearest
row of the same block, and every pair is then checked in full. The small tensors must be the
original's, as converters change them. Whatever cannot be accounted for is refused, since running
the original's values in its place would flatter the file.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.gguf.contents import Contents, GgufMatrix, SourceRows
from anyprec_quant.formats.gguf.reading import GgufFile, GgufTensor
from anyprec_quant.formats.gguf.restoring import MAX_DROPPED_ROWS, check_types
from anyprec_quant.source.source import Source

from .describing import FLOAT_TYPES, is_matrix
from .matching import Runs, groups_of, measurable_matrices, row_pieces, runs_at

ELSEWHERE = "measure the file with llama.cpp's llama-perplexity"
_SKETCH_COLUMNS = 128  # Rows are searched by their first columns.
_PROBES = 128  # rows of a matrix, which say where to look for the others
_EXPERT_PROBES = 8
_PAIRS_AT_ONCE = 1 << 24
_MOST_ERROR = 0.7  # of a row's length. An unrelated row is 1.4 away, and Q2_K's is about 0.3.
_NEGLIGIBLE = 0.02  # of the usual row's length. Shorter rows may be rounded to zeros.
_SCALE_TOLERANCE = 0.02
_ROUNDING = {"F16": 1e-3, "BF16": 8e-3}
# Rope's factors are settings, and the file is run with the reference's.
_FROM_CONFIG = re.compile(r"(^|\.)rope_(freqs|factors_\w+)\.weight$")
_VALUE_MAPS = (np.asarray, lambda values: values + 1, lambda values: -np.exp(values))


def recognize(file: GgufFile, original: Source, trust_remote_code: bool) -> Contents:
    """Return the file's matrices with the places of their rows in the original, or refuse."""
    check_types(file)
    measurable = measurable_matrices(original, trust_remote_code)
    others = {
        name: Matrix(tensor.shape)
        for name, tensor in original.tensors.items()
        if name not in measurable and len(tensor.shape) == 2 and tensor.dtype in FLOAT_TYPES
    }
    theirs = _by_block(original.tensors)
    candidates = measurable | others
    matrices = []
    ours = (name for name in file.without_drafting().tensors if not _FROM_CONFIG.search(name))
    for block, names in _by_block(ours).items():
        own = set(theirs[block])
        rows = groups_of(original, {name: m for name, m in candidates.items() if name in own})
        pools: dict[int, _Pool] = {}
        for name in names:
            tensor = file.tensors[name]
            shape = tensor.info.shape
            if not is_matrix(file, name):
                if not _is_unchanged(tensor, [original.tensors[each] for each in own]):
                    raise _unsure(file, f"its {name:.100} is not the reference's")
                continue
            if shape[-1] not in pools:
                pools[shape[-1]] = _Pool(rows, shape[-1])
            if (found := pools[shape[-1]].find(tensor)) is None:
                raise _unsure(file, f"its {name:.100} is no rounding of the reference's rows")
            matrices.append(GgufMatrix(name, shape, (), found=found))
    _check_coverage(file, matrices, measurable)
    return Contents(file.architecture, {}, matrices, [], [])


def _by_block(names: Iterable[str]) -> defaultdict[str, list[str]]:
    """Group names by the first number in them."""
    groups = defaultdict(list)
    for name in names:
        groups[next((part for part in name.split(".") if part.isdecimal()), "")].append(name)
    return groups


def _is_unchanged(tensor: GgufTensor, originals: list[StoredTensor]) -> bool:
    """Tell whether a small tensor has the values of one of `originals`, in any order."""
    kind = tensor.info.type
    if kind not in FLOAT_TYPES:
        return False
    ours = np.sort(tensor.read(), axis=None)
    for theirs in (each for each in originals if each.size == ours.size):
        rounding = max(_ROUNDING.get(kind, 1e-5), _ROUNDING["F16"] * (theirs.dtype == "F16"))
        with np.errstate(over="ignore"):
            mapped = (each(theirs.read().astype(np.float32)) for each in _VALUE_MAPS)
            if any(np.allclose(ours, np.sort(v, axis=None), rounding, 1e-7) for v in mapped):
                return True
    # The biases of matrices that were joined or split.
    biases = [each.read().astype(np.float32).ravel() for each in originals if "bias" in each.name]
    is_bias = tensor.blocks.name.endswith(".bias")
    return is_bias and bool(biases) and bool(np.isin(ours, np.concatenate(biases)).all())


class _Pool:
    """The original's rows of one length, in one block."""

    def __init__(self, rows: list[SourceRows], columns: int) -> None:
        self._originals = [each for each in rows if each.values.matrix.columns == columns]
        self._starts = np.cumsum([0, *map(len, self._originals)])
        pieces = (piece for each in self._originals for piece in row_pieces(each))
        sketches = [piece[:, :_SKETCH_COLUMNS].astype(np.float32) for piece in pieces]
        self._sketches = np.concatenate(sketches) if sketches else np.empty((0, 0), np.float32)

    def find(self, tensor: GgufTensor) -> tuple[Runs, ...] | None:
        """Return the runs of each expert, or None unless all its rows are here."""
        if not self._originals:
            return None
        shape = tensor.info.shape
        found = []
        stack = tensor.map_rows()
        for blocks in stack.reshape(-1, shape[-2], stack.shape[1]):
            for places in self._guesses(tensor, blocks):
                runs = runs_at(places, self._originals, self._starts)
                if _is_rounding(tensor, blocks, runs):
                    found.append(runs)
                    break
            else:
                return None
        return tuple(found)

    def _guesses(self, tensor: GgufTensor, blocks: np.ndarray) -> Iterator[np.ndarray]:
        """Yield places for the rows: first in the original's own order, and then the nearest."""
        count = _PROBES if len(tensor.info.shape) == 2 else _EXPERT_PROBES
        probed = np.unique(np.linspace(0, len(blocks) - 1, count).astype(int))
        nearest = _nearest(tensor.dequantize(blocks[probed]), self._sketches)
        owners = np.searchsorted(self._starts, nearest, side="right") - 1
        offsets, votes = np.unique(nearest - probed, return_counts=True)
        if (offset := offsets[votes.argmax()]) >= 0:
            end = self._starts[np.searchsorted(self._starts, offset, side="right")]
            yield np.minimum(offset + np.arange(len(blocks)), end - 1)  # Padding repeats the last.
        spans = [np.arange(*self._starts[owner : owner + 2]) for owner in np.unique(owners)]
        near = np.concatenate(spans)
        sketches = self._sketches[near]
        pieces = np.array_split(blocks, -(-len(blocks) // 1024))
        yield near[np.concatenate([_nearest(tensor.dequantize(p), sketches) for p in pieces])]


def _nearest(rows: np.ndarray, sketches: np.ndarray) -> np.ndarray:
    halves = np.einsum("rc,rc->r", sketches, sketches) / 2
    count = -(-len(rows) * len(halves) // _PAIRS_AT_ONCE)
    pieces = np.array_split(rows[:, :_SKETCH_COLUMNS], count)
    return np.concatenate([(piece @ sketches.T - halves).argmax(axis=1) for piece in pieces])


def _is_rounding(tensor: GgufTensor, blocks: np.ndarray, runs: Runs) -> bool:
    """Tell whether every row is near its original, and the whole is not rescaled."""
    sums = []
    at = 0
    for piece in (piece for rows in runs for piece in row_pieces(rows)):
        ours = tensor.dequantize(blocks[at : at + len(piece)])
        theirs = piece.astype(np.float32)
        pairs = ((ours, ours), (ours, theirs), (theirs, theirs))
        sums.append([np.einsum("rc,rc->r", *pair, dtype=np.float64) for pair in pairs])
        at += len(piece)
    own, shared, original = np.concatenate(sums, axis=1)
    if own.any():  # Zeros at the end pad a vocabulary.
        own, shared, original = (
            each[: np.flatnonzero(own)[-1] + 1] for each in (own, shared, original)
        )
    errors = own - 2 * shared + original
    if not (errors <= _MOST_ERROR**2 * original + _NEGLIGIBLE**2 * original.mean()).all():
        return False
    if not own.any():
        return True
    # Rounding shrinks a row by about its squared error, and rescaling by more.
    squared_sine = 1 - shared.sum() ** 2 / (own.sum() * original.sum())
    return abs(shared.sum() / original.sum() - 1) <= _SCALE_TOLERANCE + 1.5 * squared_sine


def _check_coverage(file: GgufFile, found: list[GgufMatrix], measurable: dict[str, Matrix]) -> None:
    """Refuse unless the file holds every row that the original multiplies by, but for padding."""
    is_held = {name: np.zeros((m.groups, m.group_rows), bool) for name, m in measurable.items()}
    for rows in (rows for matrix in found for runs in matrix.originals for rows in runs):
        if (held := is_held.get(rows.values.tensor.name)) is not None:
            held[rows.group, slice(None) if rows.order is None else rows.order] = True
    for name, held in is_held.items():
        is_table = "" in _by_block([name])
        if not (held[:, :-MAX_DROPPED_ROWS] if is_table else held).all() or not held.any():
            raise _unsure(file, f"it lacks rows of the reference's {name}")


def _unsure(file: GgufFile, problem: str) -> AnyprecError:
    return AnyprecError(
        f"{file.path} cannot be scored here: {problem}.",
        "Check that it was made from that very model",
        ELSEWHERE,
    )
