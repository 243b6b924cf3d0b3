"""Format names, paths, sizes and tables for a terminal."""

import os
import shlex
from collections.abc import Mapping, Sequence


def printable(text: object) -> str:
    """Names come from users' files, and must neither break the line nor steer the terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in str(text))


def as_argument(path: str) -> str:
    """A path as it must be typed in a command."""
    path = os.path.expanduser(path)  # noqa: PTH111 - A shell leaves a quoted ~ as it is.
    return printable(shlex.quote(f"./{path}" if path.startswith("-") else path))


def format_count(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def format_bytes(count: int) -> str:
    if count < 1e6:
        return f"{count / 1e3:.1f} kB"
    return f"{count / 1e9:,.2f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"


def format_table(rows: Sequence[Sequence[str]], left: int = 0) -> str:
    """Columns aligned to the right, but for the first `left`."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join(
            cell.ljust(width) if position < left else cell.rjust(width)
            for position, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    )


def format_legend(header: Sequence[str], meanings: Mapping[str, str]) -> str:
    """A line for each column of a table that has a meaning here."""
    rows = [[f"{column}:", meanings[column]] for column in header if column in meanings]
    return format_table(rows, left=2)
