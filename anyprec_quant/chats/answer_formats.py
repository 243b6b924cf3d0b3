"""How a model lays out its reasoning, its text and its calls, and what one answer may hold.

Every delimiter, such as `<think>`, is symbolic text (see `control_tokens`). Most formats are found
from the chat template, in `probing`. Two that no template shows are written out here: gpt-oss's,
and ours for a model that has none.
"""

import re
from collections.abc import Callable
from dataclasses import dataclass, field
from enum import Enum, auto

from .control_tokens import TOKEN
from .schemas import Schema

# In a delimiter, these stand for what changes from call to call. They are surrogates that no
# token's symbol uses, so neither a symbol nor a user's text can be taken for one.
CALL_ID = "\udbfd"
CALL_INDEX = "\udbfe"
CALL_NAME = "\udbff"
TAG = rf"{TOKEN}|</?[^<>\s{CALL_ID}{CALL_INDEX}{CALL_NAME}]+>"
_LEXEME = re.compile(rf"{TAG}|\w+|.", re.DOTALL)

GENERAL_DELIMITERS = "<tool_call></tool_call><tool_response></tool_response><think></think>"
HARMONY_CHANNEL = "<|channel|>final<|message|>"


@dataclass(frozen=True)
class Delimiters:
    """The delimiters before and after a part of an answer."""

    opening: str = ""
    closing: str = ""


@dataclass(frozen=True)
class ArgumentTags:
    """The layout of arguments that are not one JSON object, but delimited keys and values."""

    first: str
    """The delimiter before the first key."""
    separator: str
    """The delimiter before each later key."""
    value: Delimiters
    """The delimiters of a value. With no closing one, values are literals, as in Python."""
    string: Delimiters
    """The delimiters of a value that is a string."""
    is_sorted: bool = False
    """Whether keys come in the order of the alphabet, and not of the schema."""


@dataclass(frozen=True)
class CallFormat:
    """The layout of calls: opening NAME middle ARGUMENTS between NAME middle ARGUMENTS closing."""

    opening: str
    middle: str
    between: str | None
    """The delimiter between two calls, or None for a model that makes one call in a turn."""
    closing: str
    tags: ArgumentTags | None = None


@dataclass(frozen=True)
class AnswerFormat:
    """The layout of one model's answers."""

    reasoning: Delimiters | None = None
    is_reasoner: bool = False
    """Whether the model's files delimit reasoning. If not, only the parser looks for any."""
    content: Delimiters = Delimiters()
    calls: tuple[CallFormat, ...] = ()
    """The formats of tool calls. The parser reads them all, and a grammar enforces the first."""
    other_openings: tuple[str, ...] = ()
    """Other delimiters that open content."""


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


def lexemes(delimiter: str) -> list[str]:
    """Split a delimiter into its control tokens, tags, words and other single characters."""
    return _LEXEME.findall(delimiter)


def general_calls(symbolize: Callable[[str], str]) -> tuple[CallFormat, ...]:
    """Return the call formats for a model that has none of its own.

    The first is a list in tags, as SmolLM2 was taught. Most others know one call per pair of tags.
    """
    middle = '", "arguments": '
    start = symbolize('<tool_call>\n{"name": "')
    end = symbolize("}\n</tool_call>")
    return (
        CallFormat(
            symbolize('<tool_call>[{"name": "'),
            middle,
            '}, {"name": "',
            symbolize("}]</tool_call>"),
        ),
        CallFormat(start, middle, f"{end}\n{start}", end),
    )


def harmony(symbolize: Callable[[str], str]) -> AnswerFormat:
    """Return gpt-oss's format, Harmony.

    The model puts a call's recipient after the channel, and its template puts it before.
    """
    next_message = symbolize("<|end|><|start|>assistant")
    kinds = (" <|constrain|>json", " json", "")
    headers = [("<|channel|>commentary to=functions.", kind) for kind in kinds]
    headers += [("<|channel|>analysis to=functions.", kind) for kind in (*kinds, " code")]
    headers += [(" to=functions.", f"<|channel|>commentary{kind}") for kind in kinds]
    return AnswerFormat(
        reasoning=Delimiters(symbolize("<|channel|>analysis<|message|>"), next_message),
        is_reasoner=True,
        content=Delimiters(symbolize(HARMONY_CHANNEL)),
        calls=tuple(
            CallFormat(symbolize(opening), symbolize(f"{middle}<|message|>"), None, "")
            for opening, middle in headers
        ),
        other_openings=(
            next_message,
            symbolize("<|channel|>commentary<|message|>"),
            symbolize("<|channel|>final <|constrain|>json<|message|>"),
        ),
    )
