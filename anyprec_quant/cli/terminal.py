"""Text from stdin, and a model's text to stdout. Only that text goes there."""

from __future__ import annotations

import codecs
import io
import os
import re
import select
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO, TextIO, cast

from anyprec_quant.errors import AnyprecError

from . import reports

if TYPE_CHECKING:
    from anyprec_quant.engine.options import Generation

MAX_CHARACTERS = 2**22
_PASTE_SECONDS = 0.05
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def read_lines() -> Iterator[str]:
    """The lines of stdin as they come, with their ends: UTF-8, or UTF-16 with its mark."""
    if sys.stdin is None:
        return
    yield from _decoded_lines(cast(io.BufferedReader, sys.stdin.buffer), "stdin")


def read_file(name: str) -> str:
    """As `read_all` reads stdin."""
    try:
        with Path(name).expanduser().open("rb") as file:
            text = _joined(_decoded_lines(file, name), name)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise AnyprecError(f"Cannot read {name}: {reason}. Check its path.") from None
    if not text.strip():
        raise AnyprecError(f"There is no text in {name}. Name another file.")
    return text


def has_pending_input() -> bool:
    """Whether more has come from the keyboard already, as only a paste does."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.kbhit()
    return bool(select.select([sys.stdin], [], [], _PASTE_SECONDS)[0])


def _decoded_lines(raw: io.BufferedReader, name: str) -> Iterator[str]:
    is_wide = raw.peek(2).startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    encoding, errors = ("utf-16", "replace") if is_wide else ("utf-8-sig", "surrogateescape")
    stream = io.TextIOWrapper(cast(BinaryIO, raw), encoding, errors)
    try:
        for number, line in enumerate(iter(lambda: stream.readline(MAX_CHARACTERS + 1), ""), 1):
            _check_length(len(line), name)
            if re.search("[\0\udc80-\udcff]", line):
                raise AnyprecError(
                    f"Line {number:,} of {name} is not UTF-8 text. Give it as UTF-8."
                )
            yield line
    finally:
        if not raw.closed:
            stream.detach()


def read_all() -> str:
    """All of stdin, less the newline that ends its last line."""
    if sys.stdin is not None and sys.stdin.isatty():
        note("Type the prompt, and end it with Ctrl-D.")
    if not (prompt := _joined(read_lines(), "stdin")):
        raise AnyprecError("There is no text on stdin. Pipe a prompt in, or give it in place of -.")
    return prompt


def _joined(lines: Iterator[str], name: str) -> str:
    text = io.StringIO()
    for line in lines:
        text.write(line)
        _check_length(text.tell(), name)
    return text.getvalue().removesuffix("\n")


def _check_length(characters: int, name: str) -> None:
    if characters > MAX_CHARACTERS:
        raise AnyprecError(
            f"{name} is past the limit of {MAX_CHARACTERS:,} characters in a prompt."
        )


def show(text: str) -> None:
    print(_fit_for(sys.stdout, text), end="", flush=True)


def _fit_for(stream: TextIO, text: str) -> str:
    """A model's text must not steer a terminal. A file or a pipe gets it unchanged."""
    if stream.isatty():
        text = _CONTROLS.sub(lambda found: reports.printable(found[0]), text.replace("\r", ""))
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def note(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class AnswerPrinter:
    """An answer goes to stdout. The reasoning before it goes to stderr, dimmed in a terminal."""

    def __init__(self) -> None:
        self._is_reasoning = False

    def reasoning(self, text: str) -> None:
        if not self._is_reasoning:
            note("[reasoning]")
        self._is_reasoning = True
        text = _fit_for(sys.stderr, text)
        is_dimmed = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
        print(f"\x1b[2m{text}\x1b[0m" if is_dimmed else text, end="", file=sys.stderr, flush=True)

    def text(self, text: str) -> None:
        if self._is_reasoning:
            note("\n[answer]")
        self._is_reasoning = False
        show(text)


def streaming() -> dict[str, Callable[[Any], None]]:
    """The callbacks that make `generate` print as it goes."""
    printer = AnswerPrinter()

    def finish(generation: Generation) -> None:
        printer.text("\n")
        note(f"[{reports.written(generation)}]")

    return {
        "on_start": lambda bits: note(f"[{reports.precision(bits)}]"),
        "on_reasoning": printer.reasoning,
        "on_text": printer.text,
        "on_finish": finish,
    }
