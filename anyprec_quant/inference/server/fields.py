"""Refuse or warn of the request fields that the server does not support. None goes unnoticed.

OpenAI's form of an error.

The messages, tools and formats of a request, as OpenAI's API has them.

The names that a request may give as its model. None is ever taken for a path or a Hub id.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Annotated, Any, Literal, NamedTuple, Self

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator
from pydantic_core import from_json

from anyprec_quant.chats.schemas import Schema, check_depth, check_schema
from anyprec_quant.chats.turns import Turn
from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.opening import Runnable
from anyprec_quant.inference.engine.generation_options import offer_of
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify


@dataclass(eq=False)
class Refusal(Exception):
    """Why a request gets no answer. `param` is the field at fault."""

    status: int
    message: str
    code: str | None = None
    param: str | None = None

    def to_json(self) -> dict[str, Any]:
        kind = "server_error" if self.status >= 500 else "invalid_request_error"
        kind = "rate_limit_error" if self.status == 429 else kind
        error = {"message": self.message, "type": kind, "param": self.param, "code": self.code}
        return {"error": error}


# These would change the answer. Each has the values at which it does not, which clients often send.
_UNSUPPORTED: dict[str, list[object]] = {
    **{
        key: []
        for key in (
            "allowed_token_ids",
            "audio",
            "chat_template",
            "guided_choice",
            "guided_grammar",
            "guided_json",
            "guided_regex",
            "prompt_logprobs",
            "reasoning",
            "structured_outputs",
            "truncate_prompt_tokens",
            "web_search_options",
        )
    },
    "add_generation_prompt": [True],
    "bad_words": [[]],
    "best_of": [1],
    "documents": [[]],
    "dry_multiplier": [0],
    "echo": [False],
    "function_call": ["none"],
    "functions": [[]],
    "grammar": [""],
    "ignore_eos": [False],
    "include_stop_str_in_output": [False],
    "length_penalty": [1],
    "min_tokens": [0],
    "mirostat": [0],
    "modalities": [["text"]],
    "skip_special_tokens": [True],
    "suffix": [""],
    "tools": [[]],
    "top_a": [0],
    "top_logprobs": [0],
    "typical_p": [1],
    "use_beam_search": [False],
    "verbosity": ["medium"],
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
_MOST_NAMED = 256


class OtherFields:
    """The check of undeclared fields for one server, whose log names each unknown field once."""

    def __init__(self) -> None:
        self._named: set[str] = set()

    def check(self, fields: Mapping[str, object]) -> None:
        for key, value in fields.items():
            if key not in _UNSUPPORTED:
                if key not in _HARMLESS and value is not None:
                    self.name_once(key[:80], "is not known")
            elif value not in [None, *_UNSUPPORTED[key]]:
                cure = f"Use {_INSTEAD[key]}" if key in _INSTEAD else "Leave it out"
                message = f"{key} is not supported by this server, on this route. {cure}."
                raise Refusal(400, message, "unsupported_parameter", key)

    def name_once(self, key: str, reason: str) -> None:
        if key not in self._named and len(self._named) < _MOST_NAMED:
            self._named.add(key)
            notify(f"Warning: The field {key!a} of a request {reason}, and is ignored.")


def _join_parts(value: object) -> object:
    if not isinstance(value, list):
        return value
    kinds = ("text", "refusal")
    texts = [
        p.get(p["type"]) if isinstance(p, dict) and p.get("type") in kinds else 0 for p in value
    ]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("only parts of type text are supported")
    return "".join(map(str, texts))


def _as_object(arguments: object) -> object:
    """Return a call's arguments as an object, for templates. Other text is wrapped in one."""
    if not isinstance(arguments, str):
        check_depth(arguments, "It")
        return arguments or {}
    with suppress(ValueError, AnyprecError):
        if isinstance(value := from_json(arguments.strip() or "{}", allow_inf_nan=False), dict):
            check_depth(value, "It")
            return value
    return {"invalid_json": arguments}  # Such as a call that was cut off.


CheckedSchema = Annotated[Schema, AfterValidator(lambda value: check_schema(value, "The schema"))]
FunctionName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_.-]{1,128}$")]


class Checked(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="allow")


class CalledFunction(Checked):
    name: FunctionName
    arguments: Annotated[dict[str, Any], BeforeValidator(_as_object)] = {}


class EarlierCall(Checked):
    id: str
    function: CalledFunction


class Message(Checked):
    role: Literal["system", "developer", "user", "assistant", "tool"]
    content: Annotated[str | None, BeforeValidator(_join_parts)] = None
    name: str | None = None
    refusal: str | None = None
    reasoning_content: str | None = None
    reasoning: str | None = None
    tool_calls: list[EarlierCall] | None = None
    tool_call_id: str | None = None
    function_call: None = None

    @model_validator(mode="after")
    def _check_role(self) -> Self:
        if self.role != "assistant" and self.content is None:
            raise ValueError(f"a message of the role {self.role} needs content")
        if self.role != "assistant" and self.tool_calls:
            raise ValueError("only an assistant makes tool_calls")
        if self.role == "tool" and self.tool_call_id is None:
            raise ValueError("a tool's result needs a tool_call_id")
        return self

    def to_turn(self, called: dict[str, str]) -> Turn:
        """Return the message as a turn. `called` maps call ids to names, and gains its calls."""
        calls = []
        for call in self.tool_calls or ():
            called[call.id] = call.function.name
            function = {"name": call.function.name, "arguments": call.function.arguments}
            calls.append({"id": call.id, "type": "function", "function": function})
        others = {
            "name": self.name or called.get(self.tool_call_id or ""),
            "reasoning_content": self.reasoning_content or self.reasoning,
            "tool_calls": calls,
            "tool_call_id": self.tool_call_id,
        }
        return {
            "role": "system" if self.role == "developer" else self.role,
            "content": self.content or self.refusal or "",
            **{key: value for key, value in others.items() if value},
        }


class NamedFunction(Checked):
    name: FunctionName


class OfferedFunction(NamedFunction):
    description: str | None = None
    parameters: CheckedSchema | None = None
    strict: bool | None = None


class Tool(Checked):
    type: Literal["function"]
    function: OfferedFunction

    def to_json(self) -> dict[str, Any]:
        """Return the tool as JSON, always with the members without which many templates fail."""
        function = self.function
        parameters = function.parameters or {"type": "object", "properties": {}}
        described = {"name": function.name, "description": function.description or ""}
        return {"type": "function", "function": described | {"parameters": parameters}}


class NamedChoice(Checked):
    type: Literal["function"]
    function: NamedFunction


class NamedSchema(Checked):
    value: CheckedSchema | None = Field(None, alias="schema")


class ResponseFormat(Checked):
    type: Literal["text", "json_object", "json_schema"]
    json_schema: NamedSchema | None = None
    inline: CheckedSchema | None = Field(None, alias="schema")
    """The schema, where llama.cpp's clients put it."""

    def to_schema(self) -> Schema | None:
        """Return the answer's schema, or None for text. JSON with no schema means any object."""
        if self.type == "text":
            return None
        if self.json_schema is not None and self.json_schema.value is not None:
            return self.json_schema.value
        return {"type": "object"} if self.inline is None else self.inline


_MIX = re.compile(r"(\d{1,3}(?:\.\d{1,6})?)bpw", re.ASCII)


class ServedModel(NamedTuple):
    name: str
    precision: Precision
    bits: float
    """The width, or the bits per weight of a mix."""


class ModelNames:
    """The served names: NAME for all that is loaded, NAME@4 for a width, NAME@3.5bpw for a mix."""

    def __init__(self, name: str, opened: Runnable, loaded: Precision) -> None:
        self._whole = ServedModel(name, loaded, opened.label(loaded))
        self._widths, mixes, self._allocator = offer_of(opened, loaded)
        self.names = [name, *(f"{name}@{bits}" for bits in self._widths)]
        self.names += [f"{name}@{bpw:g}bpw" for bpw in mixes]

    def choose(self, asked: str) -> ServedModel:
        name = self._whole.name
        if asked == name:
            return self._whole
        for bits in self._widths:
            if asked == f"{name}@{bits}":
                return ServedModel(asked, Precision(bits), bits)
        reason = f"This server has {self._offer()}."
        try:
            if choice := self._mix(asked):
                return choice
        except AnyprecError as error:
            reason = f"Its {error}"
        with suppress(AnyprecError):
            if self._mix(f"{asked}bpw"):  # A fraction, or a width that only some rows have.
                reason = f"For that many bits a weight on average, ask for {asked}bpw."
        message = f"The model {asked[:200]!r} does not exist. {reason}"
        raise Refusal(404, message, "model_not_found", "model")

    def _mix(self, asked: str) -> ServedModel | None:
        """Parse the name of a mix. Return None for any other name, and raise if out of range."""
        name, _, suffix = asked.rpartition("@")
        if not (self._allocator and name == self._whole.name and (match := _MIX.fullmatch(suffix))):
            return None
        precision = Precision.of(bpw=float(match[1]))
        mix = self._allocator.choose(precision, "on this server")
        return ServedModel(asked, precision, round(self._allocator.bits_per_weight(mix), 2))

    def _offer(self) -> str:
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
