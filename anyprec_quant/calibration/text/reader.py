"""Tell a text's form, and read it as documents and chats."""

import contextlib
import itertools
import os
from collections.abc import Generator, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from anyprec_quant.chats.messages import Chat
from anyprec_quant.checkpoints.documents import user_path
from anyprec_quant.errors import AnyprecError

from . import csv_file, json_file
from .decoding import read_pieces, unreadable
from .memory import Records
from .omissions import MOST_SKIPPED_IN_A_ROW, Omissions
from .parquet_file import is_parquet, read_parquet
from .shapes import to_samples

# A document comes in pieces, since one can be a whole huge file.
Sample = Iterator[str] | Chat
# What users give: a file's path, or strings, chats or records.
TextInput = str | os.PathLike[str] | Iterable[Any]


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
    """A text, if there is something there. It is not opened, as it may be a pipe.

    `keep` is as for `Records`.
    """
    if isinstance(text, Text):
        return text
    if column is not None and not (isinstance(column, str) and column.strip()):
        raise AnyprecError(f"text_column must be the name of a column, not {column!r}.")
    if not isinstance(text, str | os.PathLike):
        return Text(Records("text", text, keep), column)
    path = user_path(text)
    try:
        path.stat()
    except OSError as error:
        raise unreadable(path, error) from error
    return Text(path, column)


def read_samples(
    text: TextInput | Text, omissions: Omissions | None = None
) -> Generator[Sample, None, None]:
    """The documents and chats, in order. A plain text file is one document.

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
        elif is_parquet(source):
            records = stack.enter_context(contextlib.closing(read_parquet(source, column)))
        else:
            rest = stack.enter_context(contextlib.closing(read_pieces(source)))
            first = next(rest, "")
            pieces = itertools.chain([first], rest)
            suffix = Path(source.name.lower().removesuffix(".gz")).suffix
            if suffix in json_file.SUFFIXES or json_file.opens_with_record(first, column):
                records = json_file.read_json(source, pieces, column)
            elif suffix in csv_file.SUFFIXES or column or csv_file.opens_with_header(first):
                records = csv_file.read_csv(source, pieces, column, tally)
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
