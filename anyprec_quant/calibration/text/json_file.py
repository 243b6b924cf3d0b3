"""The records of JSON Lines or a JSON array, without holding the file."""

import itertools
import json
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from anyprec_quant.chats.messages import is_turn
from anyprec_quant.errors import AnyprecError

from . import decoding
from .shapes import FORMS, OPENING_FIELDS

SUFFIXES = {".json", ".jsonl", ".ndjson", ".jsonlines", ".jl"}
BETWEEN_RECORDS = re.compile(r"[\s,\ufeff]*")
# A comment, or a line of a Markdown fence. Some exporters and all chatbots write them.
REMARK = re.compile(r"(?:#|//|```|~~~)[^\n]*|/\*.*?(?:\*/|\Z)", re.DOTALL)


def opens_with_record(start: str, column: str | None) -> bool:
    """Recognize JSON under another name, as from a pipe, without mistaking prose for it."""
    rest = start.lstrip()
    while remark := REMARK.match(rest):
        rest = rest[remark.end() :].lstrip()
    # Markdown that merely opens with an example has prose further down.
    if rest != start.lstrip() and re.search(r"(?m)^[^\W\d]", rest):
        return False
    keys = '[^"]*' if column else "|".join([*OPENING_FIELDS, "role", "from"])
    return bool(re.match(rf'(?s)(\[\s*){{0,2}}\{{\s*(?=").*?"({keys})"\s*:', rest))


def read_json(path: Path, pieces: Iterator[str], column: str | None) -> Iterator[tuple[str, Any]]:
    """Records with their places: those of arrays, or any number in a row.

    An array of turns is one chat, unless a `column` is to be taken from each.
    """
    chat: list[Any] = []
    opened = 0
    for line, value, in_array in _values(path, pieces):
        if value is _CLOSED:
            if chat:
                yield f"{path}, line {opened}", chat
            chat = []
        elif chat or (in_array and column is None and is_turn(value)):
            opened = opened if chat else line
            chat.append(value)
        else:
            yield f"{path}, line {line}", value


_CLOSED = object()


def _values(path: Path, pieces: Iterator[str]) -> Iterator[tuple[int, Any, bool]]:
    """Each value's line, the value, and whether an array holds it. `_CLOSED` ends an array."""
    decoder = json.JSONDecoder()
    buffer = ""
    at = 0
    line = 1
    in_array = False

    def read_more() -> bool:
        nonlocal buffer, at
        buffer = buffer[at:]
        at = 0
        if len(buffer) > decoding.MAX_RECORD_CHARACTERS:
            raise decoding.too_long(f"{path}, line {line}")
        # Doubling keeps the repeated parsing of a long record linear.
        more = "".join(itertools.islice(pieces, 1 + len(buffer) // decoding.PIECE_CHARACTERS))
        buffer += more
        return bool(more)

    while at < len(buffer) or read_more():
        if (gap := BETWEEN_RECORDS.match(buffer, at)) and gap[0]:
            end = gap.end()
        elif remark := REMARK.match(buffer, at):
            if remark.end() == len(buffer) and read_more():
                continue
            if remark[0].startswith("/*") and not remark[0].endswith("*/"):
                raise AnyprecError(f"{path}, line {line}: a comment never ends. Close it with */.")
            end = at + len(remark[0])
        elif buffer[at] == "[]"[in_array]:
            if in_array:
                yield line, _CLOSED, True
            in_array = not in_array
            end = at + 1
        else:
            try:
                value, end = decoder.raw_decode(buffer, at)
            except json.JSONDecodeError as error:
                # A record that is merely cut off by the buffer's end fails on its last line.
                where = line + buffer.count("\n", at, error.pos)
                if buffer.find("\n", error.pos) < 0 and read_more():
                    continue
                cure = "Correct or remove that line"
                if line == 1 and not re.search(r'(?m)^\s*[\[{"]', buffer):
                    cure = "Name the file .txt if it is plain text"
                raise AnyprecError(
                    f"{path}, line {where} is not valid JSON ({error.msg}). {cure}."
                ) from error
            except (RecursionError, ValueError) as error:
                raise AnyprecError(
                    f"{path}, line {line} is nested too deeply or holds a huge number. {FORMS}."
                ) from error
            yield line, value, in_array
        line += buffer.count("\n", at, end)
        at = end
    if in_array:
        raise AnyprecError(f"{path} ends inside a JSON array. Fetch the whole file again.")
