"""Read a file of records one by one, without holding it: JSON, CSV, TSV or Parquet.

`json`, `csv` and `pyarrow` do the parsing. This module finds where the records and the header lie.
"""

import csv
import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.files.documents import CHUNK_BYTES, split_lines

from .chat_records import is_turn
from .records import (
    FIELDS,
    FORMS,
    MAX_RECORD_CHARACTERS,
    OPENING_FIELDS,
    Omissions,
    field_name,
    is_known,
)

JSON_SUFFIXES = (".json", ".jsonl", ".ndjson", ".jsonlines", ".jl")

# Between records may lie commas, comments, Markdown fences and the marks of files that were joined.
_GAP = re.compile(r"(?:[\s,\ufeff]+|(?:#|//|```|~~~)[^\n]*|/\*.*?\*/)*", re.DOTALL)
_DECODER = json.JSONDecoder()
CSV_SUFFIXES = (".csv", ".tsv", ".tab")
BATCH_ROWS = 64
_DELIMITERS = ",;\t|"
# A table of one column has no delimiter, and its commas may well be unquoted.
_NO_DELIMITER = "\x1f"
# Excel takes the delimiter from a first line such as "sep=;".
_SEP_LINE = re.compile(r'(?i)"?sep=(.)"?[,;\t]*\n')
_HEADER_WITHIN_LINES = 30
_LONGEST_HEADER = 2**16
_LONGEST_NAME = 256


def opens_with_record(start: str, column: str | None) -> bool:
    """Recognize JSON under another name, as from a pipe, without mistaking prose for it."""
    rest = start[_end_of_gap(start, 0) :]
    # Markdown that merely opens with an example has prose further down.
    if rest != start.lstrip() and re.search(r"(?m)^[^\W\d]", rest):
        return False
    keys = '[^"]*' if column else "|".join([*OPENING_FIELDS, "role", "from"])
    return bool(re.match(rf'(?s)(\[\s*){{0,2}}\{{\s*(?=").*?"({keys})"\s*:', rest))


def read_json(path: Path, pieces: Iterator[str], column: str | None) -> Iterator[tuple[str, Any]]:
    """Yield each record's place and value. The items of an array are records too.

    An array of turns is one chat, unless a `column` is to be taken from each.
    """
    stream = _Stream(path, pieces)
    while opening := stream.peek():
        if opening != "[":
            yield stream.read_value()
            continue
        items = stream.read_items()
        for where, item in items:
            if column is None and is_turn(item):
                yield where, [item, *(turn for _, turn in items)]
            else:
                yield where, item


def _end_of_gap(text: str, start: int) -> int:
    gap = _GAP.match(text, start)
    return gap.end() if gap else start


class _Stream:
    """A position in a JSON file, with as much of the text after it as one record needs."""

    def __init__(self, path: Path, pieces: Iterator[str]) -> None:
        self.path = path
        self.pieces = pieces
        self.text = ""
        self.position = 0
        self.line = 1

    def peek(self) -> str:
        """Move on to the next value or bracket. Return its first character, or "" at the end."""
        while True:
            end = _end_of_gap(self.text, self.position)
            may_be_cut = len(self.text) - end < len("```") or self.text.startswith("/*", end)
            if not (may_be_cut and self._read_more()):
                self._move_to(end)
                return self.text[end : end + 1]

    def read_items(self) -> Iterator[tuple[str, Any]]:
        """Yield the place and the value of each item of the array that opens here."""
        self._move_to(self.position + 1)
        while (opening := self.peek()) != "]":
            if not opening:
                raise AnyprecError(
                    f"{self.path} ends inside a JSON array. Fetch the whole file again."
                )
            yield self.read_value()
        self._move_to(self.position + 1)

    def read_value(self) -> tuple[str, Any]:
        """Return the place of the value that starts here, and the value."""
        where = f"{self.path}, line {self.line}"
        while True:
            try:
                value, end = _DECODER.raw_decode(self.text, self.position)
            except json.JSONDecodeError as error:
                # A record that is merely cut off by the end of the text fails on its last line.
                may_be_cut = self.text.find("\n", error.pos) < 0
                if not (may_be_cut and self._read_more()):
                    raise self._invalid(error) from error
            except (RecursionError, ValueError) as error:
                raise AnyprecError(
                    f"{where} is nested too deeply or holds a huge number. {FORMS}."
                ) from error
            else:
                self._move_to(end)
                return where, value

    def _move_to(self, position: int) -> None:
        self.line += self.text.count("\n", self.position, position)
        self.position = position

    def _read_more(self) -> bool:
        held = len(self.text) - self.position
        if held > MAX_RECORD_CHARACTERS:
            raise AnyprecError(
                f"{self.path}, line {self.line}: a record is past the limit of "
                f"{MAX_RECORD_CHARACTERS:,} characters. Write one sample per line."
            )
        # Doubling keeps the repeated parsing of a long record linear.
        if more := "".join(itertools.islice(self.pieces, 1 + held // CHUNK_BYTES)):
            self.text = self.text[self.position :] + more
            self.position = 0
        return bool(more)

    def _invalid(self, error: json.JSONDecodeError) -> AnyprecError:
        line = self.line + self.text.count("\n", self.position, error.pos)
        hint = "Correct or remove that line"
        if self.line == 1 and not re.search(r'(?m)^\s*[\[{"]', self.text):
            hint = "Name the file .txt if it is plain text"
        return AnyprecError(f"{self.path}, line {line} is not valid JSON ({error.msg}). {hint}.")


class _Header(NamedTuple):
    """A line near the top of a table, split by one delimiter, which may be the table's header."""

    lines_above: int
    delimiter: str
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]


def opens_with_header(start: str) -> bool:
    """Recognize a table under another name, such as Excel's tab-separated .txt."""
    first, _, rest = start.partition("\n")
    for delimiter in _DELIMITERS:
        cells = [cell.strip('"') for cell in first.split(delimiter)]
        are_names = all(re.fullmatch(r"(\w[\w .-]{0,30})?", cell) for cell in cells)
        if len(cells) > 1 and are_names and is_known(cells) and delimiter in rest:
            return True
    return bool(_SEP_LINE.match(start))


def read_csv(
    path: Path, pieces: Iterator[str], column: str | None, omissions: Omissions
) -> Iterator[tuple[str, dict[str, str]]]:
    """Yield each row's place, and its cells by their names. A lone column is called `text`."""
    lines = split_lines(pieces, path, MAX_RECORD_CHARACTERS)
    top = list(itertools.islice(lines, _HEADER_WITHIN_LINES))
    delimiters = _DELIMITERS
    if top and (declared := _SEP_LINE.match(top[0])):
        delimiters = declared[1]
        top[0] = "\n"
    if not any(map(str.strip, top)):
        return
    header = _find_header(path, top, delimiters, column)
    for number, title in enumerate(top[: header.lines_above], 1):
        if title.strip(f'{header.delimiter}" \n'):
            omissions.add("Skipped {} above the header", f"{path}, line {number}")
    keys = _column_names(path, header, column)
    names = list(map(field_name, header.cells))
    table = top[header.lines_above :]
    is_padded = f"{header.delimiter} " in table[0]
    for where, row in _rows(path, itertools.chain(table, lines), header, is_padded):
        if any(map(str.strip, row[len(keys) :])):
            raise AnyprecError(
                f"{where} has {len(row)} cells and the header {len(keys)}. "
                f"Put quotes around each cell that holds {header.delimiter!r}."
            )
        # Files that were joined repeat their header, and its byte-order mark.
        is_header = [field_name(cell.lstrip("\ufeff")) for cell in row] == names
        if any(map(str.strip, row)) and not is_header:
            yield where, dict(itertools.zip_longest(keys, row[: len(keys)], fillvalue=""))


def _find_header(path: Path, top: list[str], delimiters: str, column: str | None) -> _Header:
    """Find the line that names the column of text, and with it the delimiter.

    `csv.Sniffer` is of no use here: it counts characters, and prose is full of commas. A table of
    one column need have no header, and then the result has no cells.
    """
    splits = [
        _Header(lines_above, delimiter, _split(line, delimiter))
        for lines_above, line in enumerate(top)
        for delimiter in delimiters
        if line.strip()
    ]
    if headers := [split for split in splits if _names_the_text(split, splits, column)]:
        # A title may be the word "Text" too, but it fills only one cell.
        headers = [header for header in headers if len(header.filled) > 1] or headers
        highest = [header for header in headers if header.lines_above == headers[0].lines_above]
        header = max(highest, key=lambda header: len(header.cells))
        return header if len(header.cells) > 1 else header._replace(delimiter=_NO_DELIMITER)
    if column is None and all(len(split.cells) == 1 for split in splits):
        first = splits[0]
        is_name = re.fullmatch(r"[\w-]{1,64}", first.cells[0].strip())
        return _Header(first.lines_above, _NO_DELIMITER, first.cells if is_name else [])
    widest = max(splits[: 5 * len(delimiters)], key=lambda split: len(split.filled))
    found = f"{path} has the columns {[cell.strip()[:40] for cell in widest.cells[:12]]}"
    if column is not None:
        raise AnyprecError(f'{found}, and no "{column}". Give one of them as --text-column.')
    raise AnyprecError(
        f'{found}, and none is "text". Name one with --text-column, or add a header row.'
    )


def _split(line: str, delimiter: str) -> list[str]:
    start = line[:_LONGEST_HEADER]
    return next(csv.reader([start], delimiter=delimiter, skipinitialspace=delimiter != " "))


def _names_the_text(split: _Header, splits: list[_Header], column: str | None) -> bool:
    if any(len(cell) > _LONGEST_NAME for cell in split.cells):
        return False
    if column is not None:
        return field_name(column) in map(field_name, split.cells)
    # Under a full row of names, such as "id,kind,body", a cell that says "text" is only a value.
    is_under_names = any(
        above.lines_above < split.lines_above
        and above.delimiter == split.delimiter
        and len(above.filled) >= max(2, len(split.filled))
        and all(re.fullmatch(r"[^\W\d][\w -]*", cell) for cell in above.filled)
        for above in splits
    )
    return is_known(split.cells) and not is_under_names


def _column_names(path: Path, header: _Header, column: str | None) -> list[str]:
    names = list(map(field_name, header.cells))
    wanted = {field_name(column)} if column else FIELDS
    for name in names:
        if name in wanted and names.count(name) > 1:
            raise AnyprecError(f'{path} has two columns named "{name}". Rename one.')
    return [cell.strip() for cell in header.cells] if column or is_known(names) else ["text"]


def _rows(
    path: Path, lines: Iterator[str], header: _Header, is_padded: bool
) -> Iterator[tuple[str, list[str]]]:
    """Yield the place and the cells of each row in `lines`, which start with the header's."""
    delimiter = header.delimiter
    number = header.lines_above + 1
    while True:
        where = f"{path}, line {number}"
        lines, from_this_row = itertools.tee(lines)
        reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=is_padded)
        # The limit is the whole process's, so it is raised only for the moment.
        limit = csv.field_size_limit(MAX_RECORD_CHARACTERS)
        try:
            row = next(reader, None)
            number += reader.line_num
        except csv.Error as error:
            if delimiter not in ("\t", _NO_DELIMITER):
                raise AnyprecError(
                    f"{where} is not valid CSV ({error}). Close its quotes, and double each "
                    "quote inside a cell."
                ) from error
            # Programs write TSV with no quoting, where a quote is only a character.
            lines = from_this_row
            row = next(lines).removesuffix("\n").split(delimiter)
            number += 1
        finally:
            csv.field_size_limit(limit)
        if row is None:
            return
        yield where, row


def read_parquet(path: Path, file: BinaryIO, column: str | None) -> Iterator[tuple[str, Any]]:
    """Yield each row's place, and its cells by their names. A lone column needs no name."""
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise AnyprecError(
            f"{path} is a Parquet file, which needs pyarrow: pip install 'anyprec-quant[parquet]'."
        ) from None
    try:
        table = pyarrow.parquet.ParquetFile(file)
        names = table.schema_arrow.names
        is_lone = column is None and len(names) == 1 and not is_known(names)
        columns = _needed_columns(names, column or "text")
        batches = table.iter_batches(BATCH_ROWS, columns=columns, use_threads=False)
        rows = (without_padding(row) for batch in batches for row in batch.to_pylist())
        for number, row in enumerate(rows, 1):
            yield f"{path}, row {number}", row[names[0]] if is_lone else row
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise AnyprecError(
            f"{path} is a damaged Parquet file ({first_line(error)}). Fetch it again."
        ) from error


def _needed_columns(names: list[str], column: str) -> list[str]:
    """Return the columns to read. Beside the text's own, unknown ones are not needed."""
    own = {field_name(column), field_name(column.partition(".")[0])}
    if own.isdisjoint(map(field_name, names)):
        return names
    return [name for name in names if field_name(name) in FIELDS | own]


def without_padding(row: dict[str, Any]) -> dict[str, Any]:
    """Drop the nulls by which Arrow gives every object in a column the keys of all the others."""

    def strip(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: strip(inner) for key, inner in value.items() if inner is not None}
        return [strip(inner) for inner in value] if isinstance(value, list) else value

    return {key: strip(v) if isinstance(v, list) else v for key, v in row.items()}
