"""The sentences and the layout that reports on checkpoints and on GGUF files share."""

from __future__ import annotations

import shlex
import shutil
import sys
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING

from anyprec_quant.files.documents import user_path
from anyprec_quant.files.matrix import in_any_block
from anyprec_quant.quality.verdict import Check

from .formatting import (
    as_argument,
    printable,
)

if TYPE_CHECKING:
    from anyprec_quant.formats.output import Report

_LINE_WIDTH = 80
DRY_RUN = "Dry run: nothing was written."
WITHOUT_DRY_RUN = "To write it, run this again without --dry-run"


def paragraphs(*texts: str) -> str:
    return "\n\n".join(text for text in texts if text)


def wrap(text: str) -> str:
    return textwrap.fill(text, _LINE_WIDTH, break_long_words=False, break_on_hyphens=False)


def wrote(report: Report, output: str) -> str:
    head = f"Wrote {printable(output)} in {report.seconds:.1f} s."
    if not report.calibration_tokens:
        return head
    return f"{head} {describe_calibration(report.calibration_tokens, report.unreached)}"


def describe_quality(check: Check | None, can_grow: bool) -> str:
    if check is None:
        return "Its quality was not measured."
    if can_grow and not any(size.has_small_loss for size in check.sizes):
        return f"{check.describe()}\nTo lose less, quantize again with a larger --bpw or --size."
    return check.describe()


def how_to_evaluate(model: str, output: str, original: str | None = None) -> str:
    """An output remembers its original only if that was its source, and came from the Hub."""
    original = original or (model if user_path(model).is_dir() else None)
    reference = f" --reference {as_argument(original)}" if original else ""
    return f"To measure its quality: {program()} evaluate {as_argument(output)}{reference}"


def program() -> str:
    """What to type: in an environment that is not activated, `anyprec` alone is not found."""
    is_hidden = Path(sys.argv[0]).stem == "anyprec" and not shutil.which("anyprec")
    return printable(shlex.quote(sys.argv[0])) if is_hidden else "anyprec"


def describe_calibration(tokens: int, unreached: int) -> str:
    what = "matrix or expert" if unreached == 1 else "matrices or experts"
    missed = (
        f"\nThe text never reached {unreached:,} {what}, which may lose more quality. "
        "A longer or more varied text may help."
    )
    return f"Calibration used {tokens:,} tokens.{missed if unreached else ''}"


def tensor_kind(name: str) -> str:
    return printable(in_any_block(name))
