"""Read a user's text as documents and chats, from a file of any form or from Python.

A text is read only as far as it is needed, so it may be huge, endless or a pipe.
"""

import contextlib
import copy
import gzip
import io
import itertools
import os
import re
import zlib
from collections.abc import Generator, Iterable, Iterator, Mapping, Set, Sized
from dataclasses import dataclass, field
from io import BufferedReader
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError, BadArgument
from anyprec_quant.files.documents import CHUNK_BYTES, decode, user_path

from .chat_records import Chat, is_turn
from .record_files import (
    BATCH_ROWS,
    CSV_SUFFIXES,
    JSON_SUFFIXES,
    opens_with_header,
    opens_with_record,
    read_csv,
    read_json,
    read_parquet,
    without_padding,
)
from .records import MOST_SKIPPED_IN_A_ROW, Omissions, to_samples

_END = object()
_GZIP_START = b"\x1f\x8b"
_PARQUET_START = b"PAR1"
_OTHER_FORMATS = re.compile(r"\.(arrow|bz2|docx?|pdf|xlsx?|xz|zip|zst)")
_GIVE = "Give a text, JSON, CSV or Parquet file"
# A document comes in pieces, since one can be a whole huge file.
Sample = Iterator[str] | Chat
# What users give: a file's path, or strings, chats or records.
TextInput = str | os.PathLike[str] | Iterable[Any]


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
        _refuse_files(name, given)
        self.given = given
        self.keep = keep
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


@dataclass(frozen=True)
class Text:
    """A user's text, and the field of its records to read, if they chose one."""

    source: Path | Records
    column: str | None = None
    told: set[str] = field(default_factory=set, compare=False)
    """The kinds of warning that its readings have given."""

    def __str__(self) -> str:
        return str(self.source) if isinstance(self.source, Path) else "The text"

    @property
    def files(self) -> list[Path]:
        return [self.source] if isinstance(self.source, Path) else []

    @property
    def countable(self) -> bool:
        """Whether it is known to end, and can be read again."""
        return not self.source.is_fifo() if isinstance(self.source, Path) else self.source.sized


def find_text(text: TextInput | Text, column: str | None = None, keep: bool = True) -> Text:
    """Return the text, if it exists. It is not opened, as it may be a pipe.

    `keep` is as for `Records`.
    """
    if isinstance(text, Text):
        return text
    if column is not None and not (isinstance(column, str) and column.strip()):
        raise BadArgument("text_column", f"must be the name of a column, not {column!r}.")
    if not isinstance(text, str | os.PathLike):
        return Text(Records("text", text, keep), column)
    path = user_path(text)
    try:
        path.stat()
    except OSError as error:
        raise _unreadable(path, error) from error
    return Text(path, column)


def read_samples(
    text: TextInput | Text, omissions: Omissions | None = None
) -> Generator[Sample, None, None]:
    """Yield the documents and chats, in order. A plain text file is one document.

    The text is read as far as the samples are, and closed with the iterator. What is left out is
    counted in `omissions`, or else warned of at the end.
    """
    text = find_text(text)
    tally = omissions or Omissions(text.told)
    source = text.source
    column = text.column
    with contextlib.ExitStack() as stack:
        records: Iterable[tuple[str, Any]]
        if isinstance(source, Records):
            records = ((f"item {index} of the text", item) for index, item in enumerate(source))
        else:
            file = stack.enter_context(_open(source))
            if file.seekable() and file.peek().startswith(_PARQUET_START):
                records = read_parquet(source, file, column)
            else:
                start, pieces = _read_text(source, file)
                suffix = _suffix(source)
                if suffix in JSON_SUFFIXES or opens_with_record(start, column):
                    records = read_json(source, pieces, column)
                elif suffix in CSV_SUFFIXES or column or opens_with_header(start):
                    records = read_csv(source, pieces, column, tally)
                else:
                    yield pieces
                    return
        skipped = 0
        may_be_endless = not text.countable
        for where, record in records:
            skipped += 1
            for sample in to_samples(record, column, where, tally):
                skipped = 0
                yield sample if isinstance(sample, Chat) else iter([sample])
            if skipped >= MOST_SKIPPED_IN_A_ROW and may_be_endless:
                raise AnyprecError(f"{text} has {skipped:,} empty records in a row. Filter it.")
    if omissions is None:
        tally.warn()


def _open(path: Path) -> BufferedReader:
    try:
        return path.open("rb")
    except OSError as error:
        raise _unreadable(path, error) from error


def _suffix(path: Path) -> str:
    return Path(path.name.lower().removesuffix(".gz")).suffix


def _read_text(path: Path, file: BufferedReader) -> tuple[str, Iterator[str]]:
    """Return the first piece of a file's text, which shows its form, and all of its pieces."""
    if _suffix(path) in (".gguf", ".imatrix"):
        raise AnyprecError(f"{path} is no text. Give an importance matrix with --importance.")
    if _OTHER_FORMATS.fullmatch(_suffix(path)):
        raise AnyprecError(f"Cannot read {path}: {_suffix(path)} is not supported. {_GIVE}.")
    pieces = decode(_read_chunks(path, file), path)
    start = next(pieces, "")
    if start.startswith("version https://git-lfs"):
        raise AnyprecError(f"{path} is a Git LFS pointer. Fetch the file with `git lfs pull`.")
    return start, itertools.chain([start], pieces)


def _read_chunks(path: Path, file: BufferedReader) -> Iterator[bytes]:
    try:
        is_packed = file.peek().startswith(_GZIP_START)
        with gzip.open(file) if is_packed else file as unpacked:
            while chunk := unpacked.read(CHUNK_BYTES):
                yield chunk
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise AnyprecError(f"{path} is a damaged gzip file ({error}). Fetch it again.") from error
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: OSError) -> AnyprecError:
    return AnyprecError(f"Cannot read {path}: {error.strerror}. {_GIVE}.")


def _refuse_files(name: str, given: Any) -> None:
    """Their names, or their raw lines, would be taken for documents."""
    if isinstance(given, list | tuple) and given and all(map(_is_file, given)):
        raise AnyprecError(f"{name} is a list of files. Join them, and give that one's path.")
    if isinstance(given, io.IOBase):
        opened = str(getattr(given, "name", "")).lower().removesuffix(".gz")
        if opened.endswith(JSON_SUFFIXES + CSV_SUFFIXES):
            raise AnyprecError(f"{name} is an open file of records. Give its path.")


def _is_file(item: Any) -> bool:
    # Unlike Path.is_file, this takes a whole document for a name without raising.
    return isinstance(item, str | os.PathLike) and os.path.isfile(item)  # noqa: PTH113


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
        for row in given:
            if hasattr(row, "columns"):  # In the format of a data frame, a row is a table.
                yield from _rows(row)
            else:
                yield without_padding(row) if isinstance(row, dict) else row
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
