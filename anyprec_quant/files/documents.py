"""Read a user's text, JSON and TOML files, within limits.

This is the one place where the bytes of a file or a pipe become text. webencodings follows the
Encoding Standard of the web: bytes are UTF-16 if a byte-order mark says so, and otherwise UTF-8.
No other encoding is guessed.
"""

import io
import itertools
import json
import os
import re
import tomllib
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path, PureWindowsPath
from typing import Any

import webencodings

from anyprec_quant.errors import AnyprecError

CHUNK_BYTES = 2**16
# Our own config.json takes up to 1.7 kB for a matrix, and a large mixture of experts has 75,000.
MAX_MATRICES = 100_000
MAX_JSON_BYTES = 192 * 2**20
MAX_TOML_BYTES = 16 * 2**10  # tomllib needs memory in the square of a dotted key's length.


def decode(chunks: Iterable[bytes], name: object, errors: str = "strict") -> Iterator[str]:
    """Yield the text of the chunks as they come, with every kind of line end as a newline.

    `name` is what a message calls the source. `errors` is as for `bytes.decode`.
    """
    characters = webencodings.IncrementalDecoder(webencodings.UTF8, errors)
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    line = 1
    for chunk in itertools.chain(chunks, [b""]):
        try:
            piece = decoder.decode(chunk, final=not chunk)
        except UnicodeDecodeError as error:
            before = error.object[: error.start]
            line += max(before.count(b"\n"), before.count(b"\r"))
            raise AnyprecError(
                f"Line {line:,} of {name} is not {error.encoding.upper()} text, at the byte "
                f"0x{error.object[error.start]:02X}. It is in another encoding, such as "
                "Windows-1252, or is damaged or binary. Save it as UTF-8."
            ) from None
        if errors == "strict" and "\0" in piece:
            line += piece.count("\n", 0, piece.index("\0"))
            raise AnyprecError(
                f"Line {line:,} of {name} holds a zero byte, so it is binary, UTF-32, or UTF-16 "
                "with no byte-order mark. Save it as UTF-8."
            )
        line += piece.count("\n")
        if piece:
            yield piece


def split_lines(pieces: Iterable[str], name: object, limit: int) -> Iterator[str]:
    """Yield the lines of decoded text with their ends, and refuse one past `limit` characters."""
    line = ""
    number = 1
    for piece in pieces:
        for part in io.StringIO(piece):
            line += part
            if len(line) > limit:
                raise AnyprecError(
                    f"Line {number:,} of {name} is past the limit of {limit:,} characters. "
                    "Shorten it."
                )
            if line.endswith("\n"):
                yield line
                line = ""
                number += 1
    if line:
        yield line


def user_path(path: str | os.PathLike[str]) -> Path:
    """Return a path as a user typed it, with `~` expanded."""
    return Path(os.path.expanduser(path))  # noqa: PTH111 - Path.expanduser raises on "~typo"


def read_json(path: Path) -> dict[str, Any]:
    """Return the object in a JSON file."""
    return _parse(path, MAX_JSON_BYTES, json.loads, "JSON", dict)


def read_json_list(path: Path) -> list[Any]:
    """Return the array in a JSON file."""
    return _parse(path, MAX_JSON_BYTES, json.loads, "JSON", list)


def read_toml(path: Path) -> dict[str, Any]:
    """Return the table in a TOML file."""
    return _parse(path, MAX_TOML_BYTES, tomllib.loads, "TOML", dict)


def write_json(path: Path, document: Any) -> None:
    """Write by rename, so that the file is never seen half written."""
    partial = path.with_name(f".{path.name}.partial")
    partial.write_bytes(json.dumps(document, indent=2).encode() + b"\n")
    partial.replace(path)


def diagnose(head: bytes) -> str | None:
    """Return what a failed download left in a file's place, if its first bytes tell."""
    if head.startswith(b"version https://git-lfs"):
        return "is a Git LFS pointer"
    if head.lstrip().lower().startswith((b"<!doctype", b"<html")):
        return "is a saved web page"
    return None


def _read_text(path: Path, limit: int) -> str:
    if not path.is_file():
        raise AnyprecError(f"{path} is missing, or is not a file.")
    if path.stat().st_size > limit:
        raise AnyprecError(f"{path} is past the limit of {limit:,} bytes.")
    data = path.read_bytes()
    if problem := diagnose(data[:64]):
        raise AnyprecError(f"{path} {problem}. Download it again.")
    return "".join(decode([data], path))


def _parse(path: Path, limit: int, loads: Callable[[str], Any], language: str, kind: type) -> Any:
    text = _read_text(path, limit)
    try:
        document = loads(text)
    except RecursionError:
        raise AnyprecError(f"{path} is nested past the limit of Python. Flatten it.") from None
    except ValueError as error:
        raise AnyprecError(
            f"{path} is not valid {language}: {error}.{_quote_line(text, error)}"
        ) from None
    if not isinstance(document, kind):
        form = "object" if kind is dict else "array"
        raise AnyprecError(f"{path} must hold a {language} {form}.")
    return document


def _quote_line(text: str, error: ValueError) -> str:
    """Return the line that tomllib names, escaped: a pasted no-break space looks like any other."""
    if not (place := re.search(r"\(at line (\d+), column \d+\)$", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1]
    hint = " Write a path with / or in single quotes." if "\\" in line else ""
    return f" That line is {line[:100]!a}.{hint}"


def stays_inside(name: str) -> bool:
    """Tell whether a relative path names something in its own folder."""
    # Judged by the name, not by where it leads: the Hub's cache is made of links that leave.
    path = PureWindowsPath(name)  # It knows both kinds of slash, and drives.
    return len(name) < 256 and name.isprintable() and not (path.anchor or ".." in path.parts)
