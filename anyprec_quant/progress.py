"""Progress bars and notices. All go to stderr, and read well in a log file too."""

import sys
import threading
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

_LOG_SECONDS = 30
_TERMINAL_SECONDS = 1
_ERASE = "\r\x1b[K"


class _Log:
    """A stand-in for stderr that writes each redrawing of a bar as a line of its own."""

    last = ""

    def write(self, text: str) -> None:
        if text.strip() not in ("", self.last):
            self.last = text.strip()
            print(self.last, file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


def progress_bar(label: str, items: Iterable[Any] | None = None, **options: Any) -> tqdm:
    """Return a tqdm bar. In a log, it writes a line at each end and one every half minute."""
    if not can_redraw():
        options |= {
            "file": _Log(),
            "ncols": 0,
            "position": 0,
            "mininterval": _LOG_SECONDS,
            "maxinterval": 2 * _LOG_SECONDS,
        }
    return tqdm(items, label, **options)


@contextmanager
def show_status(what: str) -> Iterator[None]:
    """Show the name and elapsed seconds of a step that has no bar, unless it is quick."""
    done = threading.Event()
    started = time.monotonic()
    redraws = _is_terminal()

    def count() -> None:
        line = ""
        while not done.wait(_TERMINAL_SECONDS if redraws else _LOG_SECONDS):
            line = f"{what}: {time.monotonic() - started:.0f} s"
            print(_ERASE + line if redraws else f"{line}\n", end="", file=sys.stderr, flush=True)
        if line and redraws:
            print(_ERASE, end="", file=sys.stderr, flush=True)

    thread = threading.Thread(target=count, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()


def notify(message: str) -> None:
    """Write a line above any bar. From a worker it replaces the bar, which is soon redrawn."""
    erase = _ERASE if _is_terminal() else ""
    # tqdm's lock is a semaphore, which a worker would leave behind.
    tqdm.write(erase + message, file=sys.stderr, nolock=True)


def can_redraw() -> bool:
    """Tell whether stderr is a terminal or a notebook, and not a log."""
    return _is_terminal() or "ipykernel" in sys.modules


def _is_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()
