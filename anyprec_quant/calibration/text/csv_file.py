"""The rows of CSV and TSV, as spreadsheets save them."""

import csv
import itertools
import re
from collections import deque
from collections.abc import Iterable, Iterator
from pathlib import Path

from anyprec_quant.errors import AnyprecError

from . import decoding
from .omissions import Omissions
from .shapes import FIELDS, field_name, is_known

SUFFIXES = {".csv", ".tsv", ".tab"}
DELIMITERS = ",;\t|"
# A table of one column has no delimiter, and its commas may well be unquoted.
NO_DELIMITER = "\x1f"
MOST_TITLE_LINES = 30
LONGEST_HEADER = 64
DECLARATION = re.compile(r'(?i)"?sep=(.)"?[,;\t]*\n')


def opens_with_header(start: str) -> bool:
    """Recognize a table under another name, such as Excel's tab-separated .txt."""
    first, _, rest = start.partition("\n")
    for delimiter in DELIMITERS:
        cells = [cell.strip('"') for cell in first.split(delimiter)]
        names = len(cells) > 1 and all(re.fullmatch(r"(\w[\w .-]{0,30})?", c) for c in cells)
        if names and is_known(cells) and delimiter in rest:
            return True
    return bool(DECLARATION.match(start))


def read_csv(
    path: Path, pieces: Iterator[str], column: str | None, omissions: Omissions
) -> Iterator[tuple[str, dict[str, str]]]:
    """Each row by its header, with its place. A lone column is called `text`."""
    lines = enumerate(_lines(path, pieces), 1)
    start = list(itertools.islice(lines, MOST_TITLE_LINES))
    delimiters = DELIMITERS
    if start and (declared := DECLARATION.match(start[0][1])):
        delimiters = declared[1]
        start = start[1:]
    if not any(line.strip() for _, line in start):
        return
    delimiter, at, header = _find_header(path, start, delimiters, column)
    for number, line in start[:at]:
        if line.strip(f'{delimiter}" \n'):
            omissions.add("Skipped {} above the header", f"{path}, line {number}")
    names = list(map(field_name, header))
    for name in names:
        if names.count(name) > 1 and (name == field_name(column) if column else name in FIELDS):
            raise AnyprecError(f'{path} has two columns named "{name}". Rename one.')
    keys = [cell.strip() for cell in header] if column or is_known(header) else ["text"]
    padded = bool(header) and f"{delimiter} " in start[at][1]
    for number, row in _rows(path, itertools.chain(start[at:], lines), delimiter, padded):
        where = f"{path}, line {number}"
        if any(cell.strip() for cell in row[len(keys) :]):
            raise AnyprecError(
                f"{where} has {len(row)} cells and the header {len(keys)}. "
                f"Put quotes around each cell that holds {delimiter!r}."
            )
        # Files that were joined repeat their header.
        is_header = [field_name(cell.lstrip("\ufeff")) for cell in row] == names
        if any(cell.strip() for cell in row) and not is_header:
            yield where, dict(zip(keys, itertools.chain(row, itertools.repeat("")), strict=False))


def _find_header(
    path: Path, start: list[tuple[int, str]], delimiters: str, column: str | None
) -> tuple[str, int, list[str]]:
    """The delimiter, and the header's index in `start` and cells; no cells if there is none."""
    splits = [
        (delimiter, at, _split(line, delimiter))
        for at, (_, line) in enumerate(start)
        for delimiter in delimiters
        if line.strip()
    ]
    named = [
        (delimiter, at, cells)
        for delimiter, at, cells in splits
        if max(map(len, cells), default=0) <= 4 * LONGEST_HEADER
        and (field_name(column) in map(field_name, cells) if column else is_known(cells))
        and (
            column
            or not any(_outranks(c, cells) for d, i, c in splits if d == delimiter and i < at)
        )
    ]
    if named:
        # A title has one cell, so a line with several is the better header.
        delimiter, at, cells = max(
            named, key=lambda split: (sum(map(bool, split[2])) > 1, -split[1], len(split[2]))
        )
        return delimiter if len(cells) > 1 else NO_DELIMITER, at, cells
    _, first, cells = splits[0]
    if column is None and all(len(cells) == 1 for *_, cells in splits):
        is_name = re.fullmatch(rf"[\w-]{{1,{LONGEST_HEADER}}}", cells[0].strip())
        return NO_DELIMITER, first, cells if is_name else []
    widest = max(splits[: 5 * len(delimiters)], key=lambda split: sum(map(bool, split[2])))[2]
    found = f"{path} has the columns {[cell.strip()[:40] for cell in widest[:12]]}"
    if column is not None:
        raise AnyprecError(f'{found}, and no "{column}". Give one of them as --text-column.')
    raise AnyprecError(
        f'{found}, and none is "text". Name one with --text-column, or add a header row.'
    )


def _outranks(above: list[str], cells: list[str]) -> bool:
    """Whether a line is the header of a later one, which then only has "text" as a value."""
    names = [cell for cell in above if re.fullmatch(r"[^\W\d][\w -]*", cell)]
    return len(names) == sum(map(bool, above)) >= max(2, sum(map(bool, cells)))


def _split(line: str, delimiter: str) -> list[str]:
    line = line[: decoding.PIECE_CHARACTERS]
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=delimiter != " "))


def _rows(
    path: Path, lines: Iterator[tuple[int, str]], delimiter: str, padded: bool
) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line and its cells."""
    again: deque[tuple[int, str]] = deque()
    taken: list[tuple[int, str]] = []

    def feed() -> Iterator[str]:
        while line := (again.popleft() if again else next(lines, None)):
            taken.append(line)
            yield line[1]

    while True:
        taken.clear()
        # The limit is the whole process's, so it is raised only for the moment.
        limit = csv.field_size_limit(decoding.MAX_RECORD_CHARACTERS)
        try:
            reader = csv.reader(feed(), delimiter=delimiter, strict=True, skipinitialspace=padded)
            row = next(reader, None)
        except csv.Error as error:
            number, line = taken[0]
            if "field limit" in str(error):
                raise decoding.too_long(f"{path}, line {number}") from error
            if delimiter not in ("\t", NO_DELIMITER):
                raise AnyprecError(
                    f"{path}, line {number} is not valid CSV ({error}). Close its quotes, and "
                    "double each quote inside a cell."
                ) from error
            # Programs write TSV with no quoting, where a quote is only a character.
            row = line.removesuffix("\n").split(delimiter)
            again.extendleft(reversed(taken[1:]))
        finally:
            csv.field_size_limit(limit)
        if row is None:
            return
        yield taken[0][0], row


def _lines(path: Path, pieces: Iterable[str]) -> Iterator[str]:
    held = ""
    number = 1
    for piece in pieces:
        *whole, rest = piece.split("\n")
        for line in whole:
            yield f"{held}{line}\n"
            held = ""
            number = number + 1
        held += rest
        if len(held) > decoding.MAX_RECORD_CHARACTERS:
            raise decoding.too_long(f"{path}, line {number}")
    if held:
        yield held
