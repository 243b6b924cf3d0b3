"""Read text for calibration and evaluation, lazily: plain, JSON Lines or JSON, and their gzip."""

import codecs
import contextlib
import gzip
import io
import itertools
import json
import os
import re
import zlib
from collections.abc import Generator, Iterator
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError

from .documents import user_path

# A chat, as a chat template takes it: [{"role": ..., "content": ...}, ...].
Messages = list[dict[str, Any]]
# A document comes in pieces, since one can be a whole huge file.
Sample = Iterator[str] | Messages

PIECE_CHARACTERS = 1 << 16
MAX_RECORD_CHARACTERS = 1 << 26
JSON_SUFFIXES = {".json", ".jsonl", ".ndjson"}
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
OTHER_FORMATS = {
    b"PAR1": "a Parquet file",
    b"ARROW1": "an Arrow file",
    b"PK\x03\x04": "a zip archive or an Office document",
    b"%PDF-": "a PDF",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    b"\xfd7zXZ": "compressed with xz",
    b"version https://git-lfs": "a Git LFS pointer",
}
# Control bytes that no text holds, and the stand-ins for bytes that did not decode.
NOT_TEXT = re.compile("[\x00\ud800-\udfff]")
BETWEEN_RECORDS = re.compile(r"[\s,\ufeff]*")
FORMS = 'Give each record a "text" string or a "messages" list of {"role", "content"} objects'


def find_text(path: str | os.PathLike[str]) -> Path:
    """A text file's path, if there is something there. It is not opened, as it may be a pipe."""
    path = user_path(path)
    try:
        path.stat()
    except OSError as error:
        raise _unreadable(path, error) from error
    return path


def read_samples(path: str | os.PathLike[str]) -> Iterator[Sample]:
    """The file's documents and chats, in order. A plain text file is one document.

    The file is read as far as the samples are, and closed with the iterator.
    """
    path = user_path(path)
    with contextlib.closing(_read_pieces(path)) as rest:
        first = next(rest, "")
        pieces = itertools.chain([first], rest)
        suffix = Path(path.name.lower().removesuffix(".gz")).suffix
        if suffix in JSON_SUFFIXES or _opens_with_record(first):
            for line, record in _read_records(path, pieces):
                yield _to_sample(record, f"{path}, line {line}")
        else:
            yield pieces


def _opens_with_record(start: str) -> bool:
    """Recognize JSON under another name, as from a pipe, without mistaking prose for it."""
    return bool(re.match(r'(?s)\s*(\[\s*)?\{\s*(?=").*?"(text|messages)"\s*:', start))


def _read_pieces(path: Path) -> Generator[str, None, None]:
    """Decoded text, with every kind of line end as a newline."""
    try:
        with contextlib.ExitStack() as stack:
            file: Any = stack.enter_context(path.open("rb"))
            if file.peek(2).startswith(b"\x1f\x8b"):
                file = stack.enter_context(gzip.open(file))
            encoding = _detect_encoding(path, file.peek(1024)[:1024])
            text = stack.enter_context(io.TextIOWrapper(file, encoding, errors="surrogateescape"))
            line = 1
            while piece := text.read(PIECE_CHARACTERS):
                if bad := NOT_TEXT.search(piece):
                    line += piece.count("\n", 0, bad.start())
                    raise AnyprecError(
                        f"{path}, line {line}: the byte 0x{ord(bad[0]) & 0xFF:02X} is not UTF-8 "
                        "text, so the file is binary or in a code page such as Windows-1252, "
                        "which cannot be told from the others. Save it as UTF-8."
                    )
                line += piece.count("\n")
                yield piece
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise AnyprecError(f"{path} is a damaged gzip file ({error}). Fetch it again.") from error
    except UnicodeError as error:
        raise AnyprecError(f"{path} is damaged text ({error}). Save it as UTF-8.") from error
    except OSError as error:
        raise _unreadable(path, error) from error


def _unreadable(path: Path, error: OSError) -> AnyprecError:
    return AnyprecError(
        f"Cannot read {path}: {error.strerror}. Give the path of a text or JSON file."
    )


def _detect_encoding(path: Path, start: bytes) -> str:
    for magic, kind in OTHER_FORMATS.items():
        if start.startswith(magic):
            raise AnyprecError(f"{path} is {kind}. Give plain text or JSON Lines, or their gzip.")
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero high bytes of its spaces and Latin letters.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8-sig"


def _read_records(path: Path, pieces: Iterator[str]) -> Iterator[tuple[int, Any]]:
    """JSON values with their line numbers: those of one array, or any number in a row."""
    decoder = json.JSONDecoder()
    buffer, at, line, in_array = "", 0, 1, False

    def read_more() -> bool:
        nonlocal buffer, at
        buffer, at = buffer[at:], 0
        if len(buffer) > MAX_RECORD_CHARACTERS:
            raise AnyprecError(
                f"{path}, line {line}: a record is longer than the limit of "
                f"{MAX_RECORD_CHARACTERS:,} characters. Write one sample per line."
            )
        # Doubling keeps the repeated parsing of a long record linear.
        more = "".join(itertools.islice(pieces, 1 + len(buffer) // PIECE_CHARACTERS))
        buffer += more
        return bool(more)

    while True:
        gap = BETWEEN_RECORDS.match(buffer, at)
        end = gap.end() if gap else at
        if end == at and at < len(buffer) and buffer[at] == "[]"[in_array]:
            in_array, end = not in_array, at + 1
        elif end == at and at < len(buffer):
            try:
                record, end = decoder.raw_decode(buffer, at)
            except json.JSONDecodeError as error:
                # A record that is merely cut off by the buffer's end fails on its last line.
                where = line + buffer.count("\n", at, error.pos)
                if buffer.find("\n", error.pos) < 0 and read_more():
                    continue
                raise AnyprecError(
                    f"{path}, line {where} is not valid JSON ({error.msg}). Correct it, or "
                    "name the file .txt if it is plain text."
                ) from error
            except (RecursionError, ValueError) as error:
                raise AnyprecError(
                    f"{path}, line {line} is nested too deeply or holds a huge number. {FORMS}."
                ) from error
            yield line, record
        line += buffer.count("\n", at, end)
        at = end
        if at == len(buffer) and not read_more():
            if in_array:
                raise AnyprecError(f"{path} ends inside a JSON array. Fetch the whole file again.")
            return


def _to_sample(record: Any, where: str) -> Sample:
    fields = record if isinstance(record, dict) else {"text": record}
    text, messages = fields.get("text"), fields.get("messages")
    if isinstance(text, str) and (text or not messages):
        _check_characters(text, where)
        return iter([text])
    if isinstance(messages, list) and all(isinstance(m, dict) and "role" in m for m in messages):
        _check_characters(json.dumps(messages, ensure_ascii=False), where)
        return messages
    found = f"has the fields {list(fields)[:8]}" if fields is record else "is not an object"
    raise AnyprecError(f"{where}: the record {found} and holds no text. {FORMS}.")


def _check_characters(text: str, where: str) -> None:
    if bad := re.search("[\ud800-\udfff]", text):
        raise AnyprecError(
            f"{where}: \\u{ord(bad[0]):04x} is half of a character. Remove it or its record."
        )
