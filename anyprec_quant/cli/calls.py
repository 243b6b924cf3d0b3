"""From what was typed to a job's arguments, with advice for the usual mistakes."""

import re
from typing import Any

from typer.core import TyperCommand

import anyprec_quant
from anyprec_quant.errors import AnyprecError
from anyprec_quant.jobs.mistakes import INSTEAD

_TAKE_SEVERAL = ("evaluate", "generate")
_FOR_SEVERAL = {"export": "Run it once for each", "chat": "Start with one, and switch in the chat"}


class Command(TyperCommand):
    """The nearest flag to `--seed` is `--seed-bits`, which is not the one that was meant."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        try:
            return super().parse_args(ctx, args)
        except Exception as error:  # Its class is click's, or that of typer's own copy of click.
            flag, known = getattr(error, "option_name", ""), {p.name for p in self.params}
            meant = {"--bits": "parent_bits", "--seed": "random_state"}.get(flag)
            if meant not in known:
                raise
            raise AnyprecError(f"{self.name} has no {flag}. {INSTEAD[flag[2:]]}") from None


def call(name: str, parameters: dict[str, Any]) -> Any:
    """Call a job with the flags that were given, so that defaults live in the job alone."""
    given = {key: value for key, value in parameters.items() if value is not None and key != "json"}
    try:
        if "bits" in given:
            given["bits"] = [width for text in given["bits"] for width in _widths(text)]
        if name not in _TAKE_SEVERAL:
            given |= {k: _one(name, k, given[k]) for k in ("bits", "bpw", "size") if k in given}
        return getattr(anyprec_quant, name)(**given)
    except AnyprecError as error:
        # A job names a bad argument as Python does. Here the user typed it as a flag.
        argument, _, problem = str(error).partition(" must ")
        if argument in given:
            error.args = (f"--{argument.replace('_', '-')} must {problem}",)
        else:
            from .swaps import explain_swap

            error.args = (explain_swap(name, given, str(error)),)
        raise


def number(text: str) -> int | float | str:
    """What the text spells. Anything else stays text, for the job to refuse with its range."""
    if not re.fullmatch(r"[-+]?(\d{1,9}\.?\d{0,20}|\.\d{1,20})", text := text.strip(), re.ASCII):
        return text
    return int(float(text)) if float(text).is_integer() else float(text)


def _widths(text: str) -> list[int | float | str]:
    widths = [number(part) for part in text.split(",")]
    if any(isinstance(width, str) for width in widths):
        raise AnyprecError(f"bits must be a width such as 4, or several such as 3,8, not {text!r}.")
    return widths


def _one(command: str, key: str, values: list[Any]) -> Any:
    if len(set(values)) > 1:
        cure = _FOR_SEVERAL.get(command, "Give the largest")
        given = " and ".join(map(str, values))
        raise AnyprecError(f"{command} takes one --{key}, and got {given}. {cure}.")
    return values[0]
