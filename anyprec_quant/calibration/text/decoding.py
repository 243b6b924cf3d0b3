"""A file's characters, in pieces: any Unicode encoding, gzipped or not."""

import codecs
import contextlib
import gzip
import io
import re
import zlib
from collections.abc import Generator
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError

PIECE_CHARACTERS = 1 << 16
MAX_RECORD_CHARACTERS = 1 << 26
# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
OTHER_FORMATS = {
    b"PAR1": "Parquet in a pipe or in gzip",
    b"ARROW1": "an Arrow file",
    b"\xff\xff\xff\xff": "an Arrow file",
    b"\xd0\xcf\x11\xe0": "an Office document",
    b"PK\x03\x04": "a zip archive or an Office document",
    b"%PDF-": "a PDF",
    b"\x28\xb5\x2f\xfd": "compressed with Zstandard",
    **{b"BZh%d1AY&SY" % level: "compressed with bzip2" for level in range(1, 10)},
    b"\xfd7zXZ": "compressed with xz",
    b"version https://git-lfs": "a Git LFS pointer",
}
# Control bytes that no text holds, and the stand-ins for bytes that did not decode.
NOT_TEXT = re.compile("[\x00\ud800-\udfff]")


def read_pieces(path: Path) -> Generator[str, None, None]:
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
        raise unreadable(path, error) from error


def unreadable(path: Path, error: OSError) -> AnyprecError:
    return AnyprecError(
        f"Cannot read {path}: {error.strerror}. Give the path of a text, JSON, CSV or Parquet file."
    )


def _detect_encoding(path: Path, start: bytes) -> str:
    for magic, kind in OTHER_FORMATS.items():
        if start.startswith(magic):
            raise AnyprecError(
                f"{path} is {kind}. Give plain text, JSON Lines, CSV or a plain Parquet file."
            )
    for mark, encoding in BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero high bytes of its spaces and Latin letters.
    even = start[0::2].count(0)
    odd = start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) == 0:
        return "utf-16-le" if odd else "utf-16-be"
    return "utf-8-sig"


def too_long(where: str) -> AnyprecError:
    return AnyprecError(
        f"{where}: a record is longer than the limit of {MAX_RECORD_CHARACTERS:,} characters. "
        "Write one sample per line."
    )
