"""Text from stdin, and a model's text to stdout. Only that text goes there."""

from __future__ import annotations

import codecs
import io
import re
import sys
from collections.abc import Iterator
from typing import TYPE_CHECKING, BinaryIO, cast

from anyprec_quant.errors import AnyprecError

from . import reports

if TYPE_CHECKING:
    from anyprec_quant.engine.options import Generation

MAX_CHARACTERS = 2**22
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def read_lines() -> Iterator[str]:
    """The lines of stdin as they come, with their ends: UTF-8, or UTF-16 with its mark."""
    if sys.stdin is None:
        return
    raw = cast(io.BufferedReader, sys.stdin.buffer)
    is_wide = raw.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding, errors = ("utf-16", "replace") if is_wide else ("utf-8-sig", "surrogateescape")
    stream = io.TextIOWrapper(cast(BinaryIO, raw), encoding, errors)
    try:
        for number, line in enumerate(iter(lambda: stream.readline(MAX_CHARACTERS + 1), ""), 1):
            _check_length(len(line))
            if re.search("[\0\udc80-\udcff]", line):
                raise AnyprecError(f"Line {number:,} of stdin is not UTF-8 text. Give it as UTF-8.")
            yield line
    finally:
        stream.detach()


def read_all() -> str:
    """All of stdin, less the newline that ends its last line."""
    if sys.stdin is not None and sys.stdin.isatty():
        note("Type the prompt, and end it with Ctrl-D.")
    text = io.StringIO()
    for line in read_lines():
        text.write(line)
        _check_length(text.tell())
    if not (prompt := text.getvalue().removesuffix("\n")):
        raise AnyprecError("There is no text on stdin. Pipe a prompt in, or give it in place of -.")
    return prompt


def _check_length(characters: int) -> None:
    if characters > MAX_CHARACTERS:
        raise AnyprecError(f"stdin is past the limit of {MAX_CHARACTERS:,} characters in a prompt.")


def show(text: str) -> None:
    """Print a model's text. It must not steer a terminal; a file or a pipe gets it unchanged."""
    if sys.stdout.isatty():
        text = _CONTROLS.sub(lambda found: reports.printable(found[0]), text.replace("\r", ""))
    encoding = sys.stdout.encoding or "utf-8"
    print(text.encode(encoding, "backslashreplace").decode(encoding), end="", flush=True)


def note(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


def _finish(generation: Generation) -> None:
    show("\n")
    note(f"[{reports.written(generation)}]")


# The callbacks that make `generate` print as it goes.
STREAMING = {
    "on_start": lambda bits: note(f"[{reports.precision(bits)}]"),
    "on_text": show,
    "on_finish": _finish,
}
