"""A chat template as a table: what a prompt holds for a message at each place in a chat."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

from anyprec_quant.chats.turn_rewrites import Turn

SYSTEM = "system"
USER = "user"
ASSISTANT = "assistant"
# These stand for a role before the first message and after the last.
START = "start"
END = "end"

THINK = "<think>"
END_THINK = "</think>"
OPEN_THOUGHT = re.compile(rf"{THINK}\s*\Z")
# All that Jinja's `trim` removes.
WHITESPACE = "".join(filter(str.isspace, map(chr, range(0x3001))))


class Trim(NamedTuple):
    """The characters that a template removes from each end of a text."""

    left: str = ""
    right: str = ""

    def apply(self, text: str) -> str:
        return text.lstrip(self.left).rstrip(self.right)


@dataclass(frozen=True)
class Content:
    """The words of the message."""

    trim: Trim
    after_thought: Trim | None = None
    """If the template drops all up to the last </think>, how it trims the rest."""

    def apply(self, text: str) -> str:
        if self.after_thought is not None and END_THINK in text:
            return self.after_thought.apply(text.rpartition(END_THINK)[2])
        return self.trim.apply(text)


@dataclass(frozen=True)
class SystemPrompt:
    """The words of the chat's system prompt, which a template may put beside any message."""

    trim: Trim


@dataclass(frozen=True)
class DatePart:
    """A part of today's date or of yesterday's, by its directive for `strftime`."""

    directive: str
    days_ago: int


@dataclass(frozen=True)
class Effort:
    """How hard the model is asked to think, as gpt-oss's template says in a word."""

    default: str


Piece = str | Content | SystemPrompt | DatePart | Effort
Step = tuple[Piece, ...]
"""What follows the words of one message, up to the end of the next one's or of the prompt."""


class Place(NamedTuple):
    """All that a message's step may depend on."""

    role: str
    previous: str
    has_system: bool
    is_last: bool
    no_thinking: bool


@dataclass(frozen=True)
class Layout:
    """A chat template that Go can say. One with no ending after an answer leaves none open."""

    steps: dict[Place, Step]
    joins_systems: bool
    """Whether later system messages join the system prompt. Else they have steps of their own."""
    skips_empty_system: bool
    takes_thoughts: bool = True
    """Whether an earlier answer may have </think> in its words."""

    def render(self, chat: list[Turn], no_thinking: bool, now: datetime) -> str | None:
        """The prompt, as the Go template gives it, or None if a step is missing."""
        system, turns = self._split(chat)
        text = ""
        previous = START
        for number, turn in enumerate([*turns, {"role": END, "content": ""}], 1):
            is_last = number >= len(turns)
            place = Place(turn["role"], previous, system is not None, is_last, no_thinking)
            if place not in self.steps:
                return None
            text += fill(self.steps[place], turn["content"], system or "", now)
            previous = turn["role"]
        return text

    def _split(self, chat: list[Turn]) -> tuple[str | None, list[Turn]]:
        """The system prompt, if there is one, and the other messages."""
        systems = []
        turns = []
        for index, turn in enumerate(chat):
            if turn["role"] == SYSTEM and (self.joins_systems or index == 0):
                systems.append(turn["content"])
            else:
                turns.append(turn)
        system = "\n\n".join(systems)
        is_absent = not systems or (self.skips_empty_system and not system)
        return None if is_absent else system, turns


def fill(step: Step, content: str, system: str, now: datetime) -> str:
    """The text of a step."""

    def text_of(piece: Piece) -> str:
        match piece:
            case Content():
                return piece.apply(content)
            case SystemPrompt():
                return piece.trim.apply(system)
            case DatePart():
                return (now - timedelta(piece.days_ago)).strftime(piece.directive)
            case Effort():
                return piece.default
        return piece

    return "".join(map(text_of, step))
