"""The errors that a user can cure. The command prints them as one line, with no traceback."""

from collections.abc import Collection, Iterable
from difflib import SequenceMatcher
from numbers import Integral
from string import Template


class AnyprecError(ValueError):
    """The input is bad, or a run has failed. The message names the cause and what to do.

    `AnyprecError("No tokenizer.", "Add one", "skip calibration")` reads "No tokenizer. Add one, or
    skip calibration." Advice that is the same for every caller may simply be part of the problem.

    Attributes:
        problem: What is wrong, in whole sentences.
        hints: The ways out, of which any one will do. A caller that knows better may change them.
    """

    def __init__(self, problem: str = "", *hints: str) -> None:
        super().__init__(problem, *hints)
        self.problem = problem
        self.hints = list(hints)

    def __str__(self) -> str:
        return f"{self.problem} {', or '.join(self.hints)}." if self.hints else self.problem


class BadArgument(AnyprecError):
    """An argument has a value that it cannot take. The command names it by its flag instead.

    `BadArgument("seed_bits", "must be 2 or more.")` reads "seed_bits must be 2 or more."
    """

    def __init__(self, argument: str, requirement: str) -> None:
        super().__init__(f"{argument} {requirement}")
        self.args = (argument, requirement)  # To come back from a worker, it is built from these.
        self.argument = argument
        self.requirement = requirement


class BadPrecision(AnyprecError):
    """A model cannot run at the size asked for, and the advice is to ask in another way.

    The template has `$bits`, `$bpw` and `$size` for those ways. They read as flags, such as --bpw.
    """

    def __init__(self, template: str) -> None:
        self.template = template
        super().__init__(self.spelled("--"))

    def spelled(self, prefix: str) -> str:
        """Return the message with `prefix` before those names. A chat's commands start with /."""
        names = {name: prefix + name for name in ("bits", "bpw", "size")}
        return Template(self.template).substitute(names)


class UnknownArchitecture(AnyprecError):
    """transformers cannot build this model, or only by running the checkpoint's own code."""


class NonFiniteWeights(AnyprecError):
    """A source tensor holds NaN or infinity, so no rerun of the same command can finish."""


class FailedCheck(AnyprecError):
    """The finished output is damaged or could not be scored, so it was not published."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """Return the choice that looks most like `word`, for "did you mean" hints."""
    return max(choices, key=lambda choice: SequenceMatcher(None, word[:200], choice).ratio())


def first_line(error: BaseException) -> str:
    """Return another library's error, cut to fit in one of our one-line messages."""
    return str(error).strip().partition("\n")[0] or type(error).__name__


def check_integer(name: str, value: object, lowest: int, highest: int = 2**31) -> int:
    """Return `value` as an int, if it is a whole number in the range."""
    if type(value) is int and lowest <= value <= highest:  # Asking `Integral` is far slower.
        return value
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise BadArgument(name, f"must be a whole number, not {value!r}.")
    if not lowest <= int(value) <= highest:
        raise BadArgument(name, f"must be from {lowest} to {highest}, not {value}.")
    return int(value)


def check_choice(name: str, value: object, choices: Collection[str]) -> str:
    """Return `value`, if it is one of the choices."""
    if not isinstance(value, str) or value not in choices:
        raise BadArgument(name, f"must be one of {', '.join(choices)}, not {value!r}.")
    return value
