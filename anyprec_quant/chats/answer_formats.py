"""How a model lays out its reasoning, its text and its calls, and what one answer may hold.

A *mark* is a delimiter such as `<think>`. Each is marked text, as `ControlTokens.mark` returns it.

The two formats that no template shows: gpt-oss's, and ours for a model that has none.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from .control_tokens import TOKEN
from .schemas import Schema

# In a mark, these stand for what changes from call to call.
CALL_ID = "\0"
CALL_INDEX = "\1"
CALL_NAME = "\2"
TAG = rf"{TOKEN}|</?[^<>\s\0-\2]+>"
_UNIT = re.compile(rf"{TAG}|\w+|.", re.DOTALL)


@dataclass(frozen=True)
class Delimiters:
    """The delimiters before and after a part of an answer."""

    opening: str = ""
    closing: str = ""


@dataclass(frozen=True)
class ArgumentTags:
    """The layout of arguments that are not one JSON object, but keys and values between marks."""

    first: str
    """The mark before the first key."""
    separator: str
    """The mark before each later key."""
    value: Delimiters
    """The marks around a value. If there is no closing one, values are literals, as in Python."""
    string: Delimiters
    is_sorted: bool = False
    """Whether keys come in the order of the alphabet, and not of the schema."""


@dataclass(frozen=True)
class CallFormat:
    """The layout of calls: opening NAME middle ARGUMENTS between NAME middle ARGUMENTS closing."""

    opening: str
    middle: str
    between: str | None
    """The mark between two calls, or None for a model that makes one call in a turn."""
    closing: str
    tags: ArgumentTags | None = None


@dataclass(frozen=True)
class AnswerFormat:
    reasoning: Delimiters | None = None
    is_reasoner: bool = False
    """Whether the model's files have marks of reasoning. If not, only the parser looks for any."""
    content: Delimiters = Delimiters()
    calls: tuple[CallFormat, ...] = ()
    """The formats of tool calls. The parser reads them all, and a grammar enforces the first."""
    asides: tuple[str, ...] = ()
    """Other marks that open content."""


class Phase(Enum):
    """The part of the answer in which a prompt leaves off."""

    START = auto()
    REASONING = auto()
    AFTER_REASONING = auto()
    CONTENT = auto()


@dataclass(frozen=True)
class AnswerConstraints:
    """What a caller asks of an answer."""

    tools: dict[str, Schema] = field(default_factory=dict)
    """The parameters of each function that may be called."""
    must_call: bool = False
    may_call_several: bool = True
    is_strict: bool = False
    """Whether a call that the model chooses to make is held to its schema too."""
    schema: Schema | None = None
    """The JSON schema that the content must fit."""
    loose: frozenset[str] = frozenset()
    """The tools whose schemas are enforced only as far as they can be, and never refused."""

    @property
    def needs_grammar(self) -> bool:
        return self.schema is not None or bool(self.tools and (self.must_call or self.is_strict))


@dataclass(frozen=True)
class AnswerPlan:
    """All that a parser and a grammar need to know of one answer."""

    format: AnswerFormat = AnswerFormat()
    phase: Phase = Phase.CONTENT
    demands: AnswerConstraints = field(default_factory=AnswerConstraints)


def units(mark: str) -> list[str]:
    """Split a mark into its control tokens, tags, words and other single characters."""
    return _UNIT.findall(mark)


GENERAL_MARKS = "<tool_call></tool_call><tool_response></tool_response><think></think>"
HARMONY_CHANNEL = "<|channel|>final<|message|>"


def general_calls(mark: Callable[[str], str]) -> tuple[CallFormat, ...]:
    """Return the call formats for a model that has none of its own.

    The first is a list in tags, as SmolLM2 was taught. Most others know one call per pair of tags.
    """
    middle = '", "arguments": '
    start = mark('<tool_call>\n{"name": "')
    end = mark("}\n</tool_call>")
    return (
        CallFormat(mark('<tool_call>[{"name": "'), middle, '}, {"name": "', mark("}]</tool_call>")),
        CallFormat(start, middle, f"{end}\n{start}", end),
    )


def harmony(mark: Callable[[str], str]) -> AnswerFormat:
    """Return gpt-oss's format, Harmony.

    The model puts a call's recipient after the channel, and its template puts it before.
    """
    next_message = mark("<|end|><|start|>assistant")
    kinds = (" <|constrain|>json", " json", "")
    headers = [("<|channel|>commentary to=functions.", kind) for kind in kinds]
    headers += [("<|channel|>analysis to=functions.", kind) for kind in (*kinds, " code")]
    headers += [(" to=functions.", f"<|channel|>commentary{kind}") for kind in kinds]
    return AnswerFormat(
        reasoning=Delimiters(mark("<|channel|>analysis<|message|>"), next_message),
        is_reasoner=True,
        content=Delimiters(mark(HARMONY_CHANNEL)),
        calls=tuple(
            CallFormat(mark(opening), mark(f"{middle}<|message|>"), None, "")
            for opening, middle in headers
        ),
        asides=(
            next_message,
            mark("<|channel|>commentary<|message|>"),
            mark("<|channel|>final <|constrain|>json<|message|>"),
        ),
    )
