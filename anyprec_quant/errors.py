"""The errors that a user can cure. The command prints them as one line, with no traceback."""

from collections.abc import Iterable
from difflib import SequenceMatcher


class AnyprecError(ValueError):
    """Bad input or a failed run. The message names the cause and the cure."""


class UnknownArchitecture(AnyprecError):
    """transformers cannot build this model, or only by running the checkpoint's own code."""


class NonFiniteWeights(AnyprecError):
    """A source tensor holds NaN or infinity, so no rerun of the same command can finish."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """The choice that looks most like `word`, for "did you mean" hints."""
    return max(choices, key=lambda choice: SequenceMatcher(None, word[:200], choice).ratio())


def first_line(error: BaseException) -> str:
    """Another library's error, cut to fit in one of our one-line messages."""
    return str(error).strip().partition("\n")[0] or type(error).__name__
