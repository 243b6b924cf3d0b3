"""Records that Python hands over: lists, generators, data sets and data frames."""

import copy
import itertools
from collections.abc import Iterable, Iterator, Mapping, Set, Sized
from typing import Any

from anyprec_quant.errors import AnyprecError

from .chats import is_turn
from .parquet_file import BATCH_ROWS, without_padding

_END = object()


class Records:
    """An iterable of records, which may be endless, or readable only once.

    With `keep`, what was read is kept, so that every reading gives the same records.
    """

    def __init__(self, name: str, given: Any, keep: bool = True) -> None:
        if isinstance(given, bytes | bytearray | Set) or not _is_iterable(given):
            raise AnyprecError(
                f"{name} must be a path, or a list or data set of texts, chats or records, "
                f"not {type(given).__name__}."
            )
        if isinstance(given, Mapping) and any(hasattr(v, "features") for v in given.values()):
            raise AnyprecError(
                f"{name} has the splits {list(given)}. Give one, as in data[{next(iter(given))!r}]."
            )
        self.given, self.keep = given, keep
        self.sized = _is_indexed(given)
        self._kept: list[Any] = []
        self._rest = _rows(given)

    def __iter__(self) -> Iterator[Any]:
        if not self.keep:
            yield from _rows(self.given)
            return
        for number in itertools.count():
            if number == len(self._kept):
                if (record := next(self._rest, _END)) is _END:
                    return
                self._kept.append(copy.deepcopy(record))  # A generator may refill one object.
            yield self._kept[number]


def _is_iterable(given: Any) -> bool:
    if getattr(given, "ndim", None) == 0:
        return False
    return isinstance(given, Iterable) or _is_indexed(given)


def _is_indexed(given: Any) -> bool:
    """A length alone does not show that it can be read twice: a progress bar has one too."""
    return isinstance(given, Sized) and hasattr(given, "__getitem__")


def _rows(given: Any) -> Iterator[Any]:
    """Tables are taken by row: iterating over most of them gives their columns."""
    if isinstance(given, Mapping):
        columns = list(given.values())
        is_table = all(isinstance(c, list) and len(c) == len(columns[0]) for c in columns)
        if is_table and columns and not any(is_turn(c[0]) for c in columns if c):
            yield from (dict(zip(given, row, strict=True)) for row in zip(*columns, strict=True))
        else:
            yield given
    elif isinstance(given, list | tuple) and given and is_turn(given[0]):
        yield given
    elif hasattr(given, "features"):  # datasets
        yield from (without_padding(row) if isinstance(row, dict) else row for row in given)
    elif hasattr(given, "to_batches"):  # pyarrow
        for batch in given.to_batches(BATCH_ROWS):
            yield from map(without_padding, batch.to_pylist())
    elif hasattr(given, "itertuples"):  # pandas
        for start in range(0, len(given), BATCH_ROWS):
            yield from given.iloc[start : start + BATCH_ROWS].to_dict("records")
    elif hasattr(given, "iter_rows"):  # polars
        yield from given.iter_rows(named=True)
    else:
        yield from given
