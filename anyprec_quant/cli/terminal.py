"""The terminal's side of `chat` and `generate`: turns and commands in, and answers out.

Only a model's answers go to stdout. Its reasoning, and all that we say, go to stderr.
"""

from __future__ import annotations

import codecs
import io
import json
import os
import re
import select
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import asdict
from itertools import chain
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO, cast

from anyprec_quant.errors import AnyprecError, BadPrecision, check_choice
from anyprec_quant.files.documents import CHUNK_BYTES, decode, split_lines

from . import reports
from .flags import number
from .formatting import printable

if TYPE_CHECKING:
    from anyprec_quant.inference.engine.conversation import Conversation
    from anyprec_quant.inference.engine.generation_options import Generation, Offer

MAX_CHARACTERS = 2**22
_PASTE_SECONDS = 0.05
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_OTHER_COMMANDS = {
    "/file PATH": "send a text file; a question may follow the path",
    "/reasoning off": "answer without thinking first; /reasoning on undoes it",
    "/clear": "forget the conversation, and start again",
    "/quit": "leave, as Ctrl-D does. Ctrl-C stops an answer.",
    "//text": "send a message that starts with /",
}
_FILE = re.compile(r"""(?:"([^"]+)"|'([^']+)'|(\S+))\s*(.*)""")
# Not /etc/hosts, which is more likely the start of a question.
_COMMAND = re.compile(r"/([A-Za-z]+|\?)(?:[\s=:]+(.*)|(\d.*))?")


def read_all() -> str:
    """Return all of stdin, less the newline that ends its last line."""
    if sys.stdin is not None and sys.stdin.isatty():
        _note("Type the prompt, and end it with Ctrl-D.")
    if not (prompt := _joined(_stdin_text(), "stdin")):
        raise AnyprecError("There is no text on stdin. Pipe a prompt in, or give it in place of -.")
    return prompt


def _read_file(name: str) -> str:
    """Return a text file's contents, less the newline that ends its last line."""
    try:
        with Path(name).expanduser().open("rb") as file:
            text = _joined(_text_of(file, name), name)
    except (OSError, RuntimeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise AnyprecError(f"Cannot read {name}: {reason}. Check its path.") from None
    if not text.strip():
        raise AnyprecError(f"There is no text in {name}. Name another file.")
    return text


def _stdin_text() -> Iterator[str]:
    if sys.stdin is not None:
        yield from _text_of(cast(io.BufferedReader, sys.stdin.buffer), "stdin")


def _text_of(file: io.BufferedReader, name: str) -> Iterator[str]:
    # Unlike read, read1 does not wait for a pipe to fill the chunk.
    chunks = iter(lambda: file.read1(CHUNK_BYTES), b"")
    first = next(chunks, b"")
    if first.isascii():  # The decoder would wait for three bytes, to rule out a byte-order mark.
        first = codecs.BOM_UTF8 + first
    return decode(chain([first], chunks), name)


def _joined(pieces: Iterator[str], name: str) -> str:
    text = io.StringIO()
    for piece in pieces:
        text.write(piece)
        if text.tell() > MAX_CHARACTERS:
            raise AnyprecError(
                f"{name} is past the limit of {MAX_CHARACTERS:,} characters in a prompt."
            )
    return text.getvalue().removesuffix("\n")


def show(text: str) -> None:
    print(_fit_for(sys.stdout, text), end="", flush=True)


def _fit_for(stream: TextIO, text: str) -> str:
    """Escape whatever in a model's text could steer a terminal. A pipe or a file gets it all."""
    if stream.isatty():
        text = _CONTROLS.sub(lambda found: printable(found[0]), text.replace("\r", ""))
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _note(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class _AnswerPrinter:
    """Prints an answer to stdout, and the reasoning before it to stderr, dimmed in a terminal."""

    def __init__(self) -> None:
        self._is_reasoning = False

    def reasoning(self, text: str) -> None:
        if not self._is_reasoning:
            _note("[reasoning]")
        self._is_reasoning = True
        text = _fit_for(sys.stderr, text)
        is_dimmed = sys.stderr.isatty() and not os.environ.get("NO_COLOR")
        print(f"\x1b[2m{text}\x1b[0m" if is_dimmed else text, end="", file=sys.stderr, flush=True)

    def text(self, text: str) -> None:
        if self._is_reasoning:
            _note("\n[answer]")
        self._is_reasoning = False
        show(text)


def streaming() -> dict[str, Callable[[Any], None]]:
    """Return the callbacks that make `generate` print as it goes."""
    printer = _AnswerPrinter()

    def finish(generation: Generation) -> None:
        printer.text("\n")
        _note(f"[{reports.written(generation)}]")

    return {
        "on_start": lambda bits: _note(f"[{reports.precision(bits)}]"),
        "on_reasoning": printer.reasoning,
        "on_text": printer.text,
        "on_finish": finish,
    }


def converse(conversation: Conversation, as_json: bool) -> None:
    """Run a chat. At the keyboard a mistake is named and passed over. In a pipe it ends the run."""
    is_typed = sys.stdin is not None and sys.stdin.isatty()
    if is_typed:
        _note(f"Answering at {reports.precision(conversation.bits)}. /help lists the commands.")
    for line in _typed_lines() if is_typed else _piped_lines():
        if not (text := line.rstrip()):  # Spaces that nobody sees would change the tokens.
            continue
        try:
            if not (command := _COMMAND.fullmatch(text.strip())):
                text = text[1:] if re.match("//[A-Za-z?]", text) else text
                _answer(conversation, text, as_json, is_typed)
            elif command[1].lower() in ("quit", "exit", "bye"):
                return
            elif command[1].lower() == "file":
                _answer(conversation, _file_turn(command[2] or ""), as_json, is_typed)
            else:
                _obey(conversation, command[1].lower(), command[2] or command[3])
        except AnyprecError as error:
            if isinstance(error, BadPrecision):
                error.problem = error.spelled("/")
            if not is_typed:
                raise
            _note(f"Error: {printable(error)}")
        except (KeyboardInterrupt, MemoryError) as error:  # As while more planes are loaded.
            if not is_typed:
                raise
            cause = "Error: Out of memory" if isinstance(error, MemoryError) else "\nStopped"
            _note(f"{cause}. The conversation is as it was.")


def _answer(conversation: Conversation, text: str, as_json: bool, is_typed: bool) -> None:
    printer = _AnswerPrinter()
    listeners = {} if as_json else {"on_text": printer.text, "on_reasoning": printer.reasoning}
    with _catching_ctrl_c() if is_typed else nullcontext() as cancelled:
        answer = conversation.say(text, cancelled=cancelled, **listeners)
    if as_json:
        show(f"{json.dumps(asdict(answer))}\n")
    else:
        printer.text("\n")
        _note(f"[{reports.precision(answer.bits)}: {reports.written(answer)}]")


def _file_turn(words: str) -> str:
    if not (found := _FILE.fullmatch(words)):
        raise AnyprecError("/file needs a path, as in: /file notes.txt What is this about?")
    text = _read_file(found[1] or found[2] or found[3])
    return f"{text}\n\n{found[4]}" if found[4] else text


def _help(offer: Offer) -> str:
    """List the commands, with only the sizes that the checkpoint has."""
    widths = offer.widths
    commands = {}
    if offer.mixes:
        middle = offer.mixes[len(offer.mixes) // 2]
        commands[f"/bpw {middle:g}"] = (
            f"switch to this many bits a weight on average, from {offer.mixes[0]:g} up"
        )
    if offer.allocator:
        commands["/size SIZE"] = "switch to a model of this size, in MB or GB"
    if widths:
        span = f", from {widths[0]} to {widths[-1]}" if widths[1:] else ""
        commands[f"/bits {widths[(len(widths) - 1) // 2]}"] = (
            f"switch to this many bits for every weight{span}"
        )
        commands["/bits"] = "switch to the largest size"
    return "\n".join(f"{key:16}{text}" for key, text in (commands | _OTHER_COMMANDS).items())


def _obey(conversation: Conversation, command: str, value: str | None) -> None:
    if command in ("bits", "bpw", "size"):
        asked: dict[str, Any] = {command: value if command == "size" else value and number(value)}
        conversation.set_precision(**asked)
        _note(f"Answering at {reports.precision(conversation.bits)}.")
    elif command == "reasoning":
        choice = check_choice("/reasoning", (value or "").lower(), ["on", "off"])
        conversation.reasoning = choice == "on"
        _note(f"Reasoning is {choice}.")
    elif command == "clear":
        conversation.clear()
        _note("The conversation starts again.")
    elif command in ("help", "?"):
        _note(_help(conversation.offer))
    else:
        raise AnyprecError(
            f"There is no command /{command}. /help lists them. To send this, start it with //."
        )


def _piped_lines() -> Iterator[str]:
    """Yield stdin's lines as they come. Refuse to have none, as under `docker run` without -i."""
    lines = split_lines(_stdin_text(), "stdin", MAX_CHARACTERS)
    if (first := next(lines, None)) is None:
        raise AnyprecError("There is no text on stdin. Chat in a terminal, or pipe the turns in.")
    yield first
    yield from lines


def _typed_lines() -> Iterator[str]:
    with suppress(ImportError):
        import readline  # noqa: F401 - It gives input() its editing and history.

    is_shown = sys.stdout.isatty()  # input() would write its prompt into a file of answers.
    while True:
        try:
            if not is_shown:
                print("> ", end="", file=sys.stderr, flush=True)
            yield _with_pasted(input("> " if is_shown else ""))
        except KeyboardInterrupt:
            _note("\nCtrl-D or /quit leaves.")
        except UnicodeDecodeError:
            _note("Error: That line is not UTF-8 text. Set the terminal to UTF-8.")
        except EOFError:
            _note("")
            return


def _with_pasted(first: str) -> str:
    """Join the lines that came with `first` into one turn, unless it is a command."""
    lines = [first]
    with suppress(EOFError):
        while not _COMMAND.fullmatch(first.strip()) and _has_pending_input():
            lines.append(input())
    return "\n".join(lines)


def _has_pending_input() -> bool:
    """Tell whether more has come from the keyboard already, as only a paste does."""
    if sys.platform == "win32":
        import msvcrt

        return msvcrt.kbhit()
    return bool(select.select([sys.stdin], [], [], _PASTE_SECONDS)[0])


@contextmanager
def _catching_ctrl_c() -> Iterator[Callable[[], bool]]:
    """Turn Ctrl-C into a flag. An exception within a token would lose the cache and the answer."""
    pressed = threading.Event()
    before = signal.signal(signal.SIGINT, lambda *_: pressed.set())
    try:
        yield pressed.is_set
    finally:
        signal.signal(signal.SIGINT, before)
