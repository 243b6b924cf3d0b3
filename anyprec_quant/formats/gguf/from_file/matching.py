"""Find the rows of a 16-bit GGUF file in the model that it was converted from, by their contents.

A converter renames, splits, joins and stacks matrices and reorders their rows, but seldom changes a
value. So a hash of each row's bits finds it, with no code for any architecture. What is left is
looked for again by a hash that ignores the order of the columns.

Each model is read once. The index takes 17 bytes a row: 28 MB for Llama-3-8B.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.folder import natural_order
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import DTYPES
from anyprec_quant.formats.gguf.contents import EMBEDDINGS, HEAD, GgufMatrix, SourceRows
from anyprec_quant.progress import progress_bar
from anyprec_quant.source.source import Source

Runs = tuple[SourceRows, ...]
# Takes rows as unsigned integers, and gives each a uint64. That of a row of zeros is 0.
Hash = Callable[[np.ndarray], np.ndarray]

LEAST_FOUND = 0.5  # of the weights. With less, the original is taken for another model.
_WEIGHTS_AT_ONCE = 1 << 22
_SAMPLED_ROWS = 32
_RELATED_COSINE = 0.8  # Rows that are closer than this come from one training run.
_ROUNDING = 0.01  # More than 16-bit floats lose, relative to a row.
_NOT_FOUND = -1
_SAME_MODEL = "Give as --reference the very model that the file was converted from"


def measurable_matrices(original: Source, trust_remote_code: bool) -> dict[str, Matrix]:
    """Return the matrices that calibration can measure: the embeddings, the head, the blocks'."""
    from anyprec_quant.source.model.structure import find_structure, find_tables, stream_to_plan

    streamed = stream_to_plan(original, trust_remote_code)
    blocks = find_structure(streamed).matrices
    tables = {table.tensor: table.matrix for table in find_tables(streamed)}
    return tables | {name: blocks[name] for name in sorted(blocks, key=natural_order)}


def groups_of(original: Source, matrices: Mapping[str, Matrix]) -> list[SourceRows]:
    """Return the rows of each matrix, or of each expert of a stack."""
    readers = (original.values(name, matrix) for name, matrix in matrices.items())
    return [SourceRows(each, group) for each in readers for group in range(each.matrix.groups)]


def row_pieces(rows: SourceRows) -> Iterator[np.ndarray]:
    """Read the rows, a few megabytes at a time."""
    step = max(1, _WEIGHTS_AT_ONCE // rows.values.matrix.columns)
    return (rows.read(start, start + step) for start in range(0, len(rows), step))


def find_rows(matrices: Sequence[GgufMatrix], originals: list[SourceRows]) -> list[GgufMatrix]:
    """Return `matrices` with their rows' places among `originals`, or marked as not calibrated.

    Raises:
        AnyprecError: If the original is another model, or another version of this one.
    """
    # Both sides are taken in the same order, so that equal layers or experts pair up in turn.
    ordered = sorted(matrices, key=lambda m: (m.name != EMBEDDINGS, natural_order(m.name)))
    wanted = [rows for matrix in ordered for rows in matrix.groups]
    widths = {rows.values.matrix.columns for rows in wanted}
    originals = [rows for rows in originals if rows.values.matrix.columns in widths]
    dtype = _common_dtype(wanted, originals)
    total = sum(rows.size for rows in (*wanted, *originals))
    with progress_bar("Matching rows", total=total, unit=" weights", unit_scale=True) as bar:
        index = _RowIndex(originals, _hash_in_order, dtype, bar.update)
        places = {rows: index.claim(rows) for rows in wanted}
    found = {rows: index.runs(own) for rows, own in places.items() if _NOT_FOUND not in own}
    lost = [rows for rows in wanted if rows not in found]
    spare = index.unclaimed({rows.values.matrix.columns for rows in lost})

    def refuse_if_related(rows: SourceRows) -> None:
        _refuse_another_version(rows, np.flatnonzero(places[rows] == _NOT_FOUND), spare)

    # Either side may hold much that the other lacks, such as experts in MXFP4.
    weights = min(sum(rows.size for rows in side) for side in (wanted, originals))
    if (share := sum(rows.size for rows in found) / (weights or 1)) < LEAST_FOUND:
        refuse_if_related(lost[0])
        raise AnyprecError(
            f"The reference is another model: it shares {share:.0%} of the file's weights.",
            _SAME_MODEL,
        )
    found |= _find_permuted(lost, spare, dtype)

    def placed(matrix: GgufMatrix) -> GgufMatrix:
        if missing := [rows for rows in matrix.groups if rows not in found]:
            refuse_if_related(missing[0])
            if matrix.name == HEAD and not _could_hold(spare, missing[0]):
                raise AnyprecError(
                    "The file has a head of its own, and the reference has none.", _SAME_MODEL
                )
            return replace(matrix, is_calibrated=False)
        return replace(matrix, found=tuple(found[rows] for rows in matrix.groups))

    return list(map(placed, matrices))


def _could_hold(spare: list[SourceRows], rows: SourceRows) -> bool:
    """Tell whether a matrix is left of which `rows` could be a rescaled or padded copy."""
    columns = rows.values.matrix.columns
    return any(
        each.values.matrix.columns == columns and 2 * len(each) > len(rows) for each in spare
    )


def runs_at(places: np.ndarray, originals: Sequence[SourceRows], starts: np.ndarray) -> Runs:
    """Cut rows into runs that each lie in one of `originals`, whose rows `places` count through."""
    owners = np.searchsorted(starts, places, side="right") - 1
    cuts = [0, *(np.flatnonzero(np.diff(owners)) + 1), len(places)]
    runs = []
    for first, stop in pairwise(cuts):
        rows = originals[owners[first]]
        order = places[first:stop] - starts[owners[first]]
        order = order if rows.order is None else rows.order[order]
        is_whole = np.array_equal(order, np.arange(rows.values.matrix.group_rows))
        runs.append(replace(rows, order=None if is_whole else order.astype(np.int32)))
    return tuple(runs)


class _RowIndex:
    """The hashes of the original's rows, and which of those rows the file has claimed so far."""

    def __init__(
        self,
        originals: list[SourceRows],
        hash_rows: Hash,
        dtype: np.dtype,
        advance: Callable[[int], object] = int,
    ) -> None:
        self._originals = originals
        self._hash_rows = hash_rows
        self._dtype = dtype
        self._advance = advance
        self._starts = np.cumsum([0, *map(len, originals)])
        self._hashes = np.concatenate([np.empty(0, np.uint64), *map(self._hash, originals)])
        self._by_hash = np.argsort(self._hashes, kind="stable")
        self._is_claimed = np.zeros(len(self._hashes), bool)

    def claim(self, rows: SourceRows) -> np.ndarray:
        """Return each row's place among all the original's rows, or `_NOT_FOUND`.

        Many rows may be equal, so the rarest says which matrix to take, and that gives all it can.
        """
        hashes = self._hash(rows)
        first, stop = (
            np.searchsorted(self._hashes, hashes, side, self._by_hash) for side in ("left", "right")
        )
        places = np.full(len(rows), _NOT_FOUND)
        # Converters pad a vocabulary with zeros, which need not be in the original.
        waiting = np.flatnonzero((stop > first) & ((hashes != 0) | (not hashes.any())))
        while len(waiting):
            rarest = waiting[np.argmin((stop - first)[waiting])]
            equals = self._by_hash[first[rarest] : stop[rarest]]
            chosen = equals[np.argmin(self._is_claimed[equals])]
            owner = int(np.searchsorted(self._starts, chosen, side="right")) - 1
            self._claim_from(owner, hashes, places)
            waiting = waiting[places[waiting] == _NOT_FOUND]
        for row in np.flatnonzero((places == _NOT_FOUND) & (hashes == 0)).tolist():
            places[row] = places[max(row - 1, 0)]
        return places

    def runs(self, places: np.ndarray) -> Runs:
        return runs_at(places, self._originals, self._starts)

    def unclaimed(self, widths: set[int]) -> list[SourceRows]:
        """Return the rows of these lengths that the file has not been found to hold."""
        spare = []
        for rows, (start, stop) in zip(self._originals, pairwise(self._starts), strict=True):
            free = np.flatnonzero(~self._is_claimed[start:stop])
            if len(free) and rows.values.matrix.columns in widths:
                spare.append(replace(rows, order=free))
        return spare

    def _claim_from(self, owner: int, hashes: np.ndarray, places: np.ndarray) -> None:
        """Place all the waiting rows that one matrix has. Of equal ones, the nth takes the nth."""
        own = np.arange(self._starts[owner], self._starts[owner + 1])
        own = own[np.lexsort((self._is_claimed[own], self._hashes[own]))]
        waiting = np.flatnonzero(places == _NOT_FOUND)
        waiting = waiting[np.argsort(hashes[waiting], kind="stable")]
        sought = hashes[waiting]
        first, stop = (np.searchsorted(self._hashes[own], sought, s) for s in ("left", "right"))
        turns = np.arange(len(sought)) - np.searchsorted(sought, sought)
        is_here = stop > first
        taken = own[np.minimum(first + turns, stop - 1)[is_here]]
        places[waiting[is_here]] = taken
        self._is_claimed[taken] = True

    def _hash(self, rows: SourceRows) -> np.ndarray:
        pieces = row_pieces(rows)
        hashes = np.concatenate([self._hash_rows(_bits(piece, self._dtype)) for piece in pieces])
        self._advance(rows.size)
        return hashes


def _common_dtype(wanted: list[SourceRows], originals: list[SourceRows]) -> np.dtype:
    """Return the dtype in which both are equal: the file's, unless only the original is 16-bit."""
    for side in (wanted, originals):
        sizes: Counter[str] = Counter()
        for rows in side:
            sizes[rows.values.tensor.dtype] += rows.size
        if sizes and (commonest := sizes.most_common(1)[0][0]) != "F32":
            return DTYPES[commonest]
    return DTYPES["F32"]


def _bits(rows: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Round as a converter does, through float32, and return the values as unsigned integers."""
    if rows.dtype != dtype:
        with np.errstate(over="ignore"):
            rows = rows.astype(np.float32).astype(dtype)
    return rows.view(f"u{dtype.itemsize}")


def _hash_in_order(bits: np.ndarray) -> np.ndarray:
    words = bits.view(np.uint64)
    return words @ _multipliers(words.shape[1])


def _hash_in_any_order(bits: np.ndarray) -> np.ndarray:
    return _hash_in_order(np.sort(bits, axis=1))


@cache
def _multipliers(count: int) -> np.ndarray:
    return np.random.default_rng(count).integers(2**64, size=count, dtype=np.uint64) | np.uint64(1)


def _find_permuted(
    lost: list[SourceRows], spare: list[SourceRows], dtype: np.dtype
) -> dict[SourceRows, Runs]:
    """Find the matrices whose rows all have their columns in the same other order."""
    index = _RowIndex(spare, _hash_in_any_order, dtype)
    widths = {rows.values.matrix.columns for rows in spare}
    found: dict[SourceRows, Runs] = {}
    for rows in (rows for rows in lost if rows.values.matrix.columns in widths):
        places = index.claim(rows)
        if _NOT_FOUND in places or len(runs := index.runs(places)) > 1:
            continue
        ours, theirs = (_bits(each.read(), dtype) for each in (rows, runs[0]))
        columns = np.empty(ours.shape[1], np.int32)
        columns[_by_column_hash(ours)] = _by_column_hash(theirs)
        if np.array_equal(ours, theirs[:, columns]):
            found[rows] = (replace(runs[0], column_order=columns),)
    return found


def _by_column_hash(bits: np.ndarray) -> np.ndarray:
    return np.argsort(np.einsum("r,rc->c", _multipliers(len(bits)), bits), kind="stable")


def _refuse_another_version(rows: SourceRows, missing: np.ndarray, spare: list[SourceRows]) -> None:
    """Refuse if a missing row is nearly one of the original's, and not just a multiple of it."""
    sampled = missing[:: -(-len(missing) // _SAMPLED_ROWS)]
    ours = np.concatenate([rows.read(row, row + 1) for row in sampled]).astype(np.float32)
    lengths = np.linalg.norm(ours, axis=1)[:, None] + np.float32(1e-30)
    for other in (each for each in spare if each.values.matrix.columns == ours.shape[1]):
        for piece in row_pieces(other):
            theirs = piece.astype(np.float32)
            their_lengths = np.linalg.norm(theirs, axis=1) + np.float32(1e-30)
            cosines = (ours / lengths) @ theirs.T / their_lengths
            is_scaled = (cosines > 1 - _ROUNDING**2) & (
                abs(lengths / their_lengths - 1) > _ROUNDING
            )
            if is_scaled.any():
                return
            if (cosines.max(axis=1) > _RELATED_COSINE).any():
                raise AnyprecError(
                    "The reference is another version of this model, such as its base or a "
                    f"fine-tune: its {other.values.tensor.name} is close to the file's "
                    f"{rows.values.tensor.name}, but not equal.",
                    _SAME_MODEL,
                )
