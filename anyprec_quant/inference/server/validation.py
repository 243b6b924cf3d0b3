"""Refuse what a request asks for and this server lacks: a field, or a model.

No unsupported field goes unnoticed, and no model's name is ever taken for a path or a Hub id.
This imports nothing of the extra `serve`, since it is imported before `serve` checks for that.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.opening import Runnable
from anyprec_quant.inference.engine.generation_options import offer_of
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify

# These would change the answer. Each has the values at which it does not, which clients often send.
_UNSUPPORTED: dict[str, list[object]] = {
    "add_generation_prompt": [True],
    "allowed_token_ids": [],
    "audio": [],
    "bad_words": [[]],
    "best_of": [1],
    "chat_template": [],
    "documents": [[]],
    "dry_multiplier": [0],
    "echo": [False],
    "function_call": ["none"],
    "functions": [[]],
    "grammar": [""],
    "guided_choice": [],
    "guided_grammar": [],
    "guided_json": [],
    "guided_regex": [],
    "ignore_eos": [False],
    "include_stop_str_in_output": [False],
    "length_penalty": [1],
    "min_tokens": [0],
    "mirostat": [0],
    "modalities": [["text"]],
    "prompt_logprobs": [],
    "reasoning": [],
    "skip_special_tokens": [True],
    "structured_outputs": [],
    "suffix": [""],
    "tools": [[]],
    "top_a": [0],
    "top_logprobs": [0],
    "truncate_prompt_tokens": [],
    "typical_p": [1],
    "use_beam_search": [False],
    "verbosity": ["medium"],
    "web_search_options": [],
    "xtc_probability": [0],
}
_INSTEAD = {
    "add_generation_prompt": "continue_final_message",
    "function_call": "tool_choice",
    "functions": "tools",
    "grammar": "response_format",
    "guided_json": "response_format",
    "reasoning": "reasoning_effort",
    "structured_outputs": "response_format",
}
# Fields of OpenAI's API that never change an answer.
_HARMLESS = frozenset(
    [
        "metadata",
        "prediction",
        "prompt_cache_key",
        "safety_identifier",
        "service_tier",
        "store",
        "user",
    ]
)
_MAX_WARNINGS = 256
_MIX = re.compile(r"(\d{1,3}(?:\.\d{1,6})?)bpw", re.ASCII)


@dataclass(eq=False)
class ApiError(Exception):
    """An error in OpenAI's form: why a request gets no answer. `param` is the field at fault."""

    status: int
    message: str
    code: str | None = None
    param: str | None = None

    def to_json(self) -> dict[str, Any]:
        kind = "server_error" if self.status >= 500 else "invalid_request_error"
        kind = "rate_limit_error" if self.status == 429 else kind
        error = {"message": self.message, "type": kind, "param": self.param, "code": self.code}
        return {"error": error}


class ExtraFields:
    """The check of undeclared fields for one server, whose log names each unknown one once."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def check(self, fields: Mapping[str, object]) -> None:
        for key, value in fields.items():
            if key not in _UNSUPPORTED:
                if key not in _HARMLESS and value is not None:
                    self.warn_once(key[:80], "is not known")
            elif value not in [None, *_UNSUPPORTED[key]]:
                hint = f"Use {_INSTEAD[key]}" if key in _INSTEAD else "Leave it out"
                message = f"{key} is not supported by this server, on this route. {hint}."
                raise ApiError(400, message, "unsupported_parameter", key)

    def warn_once(self, key: str, reason: str) -> None:
        if key not in self._warned and len(self._warned) < _MAX_WARNINGS:
            self._warned.add(key)
            notify(f"Warning: The field {key!a} of a request {reason}, and is ignored.")


class ServedModel(NamedTuple):
    """A model's name in a request, and the precision that it stands for."""

    name: str
    precision: Precision


class ModelNames:
    """The served names: NAME for all that is loaded, NAME@4 for a width, NAME@3.5bpw for a mix."""

    def __init__(self, name: str, opened: Runnable, loaded: Precision) -> None:
        self._whole = ServedModel(name, loaded)
        self._widths, mixes, self._allocator = offer_of(opened, loaded)
        self.names = [name, *(f"{name}@{bits}" for bits in self._widths)]
        self.names += [f"{name}@{bpw:g}bpw" for bpw in mixes]

    def choose(self, asked: str) -> ServedModel:
        """Return the model of this name, or raise a 404 that says which there are."""
        name = self._whole.name
        if asked == name:
            return self._whole
        for bits in self._widths:
            if asked == f"{name}@{bits}":
                return ServedModel(asked, Precision(bits))
        reason = f"This server has {self._describe_names()}."
        try:
            if choice := self._mix(asked):
                return choice
        except AnyprecError as error:
            reason = f"Its {error}"
        with suppress(AnyprecError):
            if self._mix(f"{asked}bpw"):  # A fraction, or a width that only some rows have.
                reason = f"For that many bits a weight on average, ask for {asked}bpw."
        message = f"The model {asked[:200]!r} does not exist. {reason}"
        raise ApiError(404, message, "model_not_found", "model")

    def _mix(self, asked: str) -> ServedModel | None:
        """Parse the name of a mix. Return None for any other name, and raise if out of range."""
        name, _, suffix = asked.rpartition("@")
        if not (self._allocator and name == self._whole.name and (match := _MIX.fullmatch(suffix))):
            return None
        precision = Precision.of(bpw=float(match[1]))
        self._allocator.choose(precision, "on this server")
        return ServedModel(asked, precision)

    def _describe_names(self) -> str:
        name = self._whole.name
        widths = self._widths
        offers = [name]
        if len(widths) > 1:
            offers.append(f"{name}@BITS with BITS from {widths[0]} to {widths[-1]}")
        elif widths:
            offers.append(f"{name}@{widths[0]}")
        if mixes := self.names[1 + len(widths) :]:
            offers.append(f"mixes such as {mixes[len(mixes) // 2]}")
        return "; ".join(offers)
