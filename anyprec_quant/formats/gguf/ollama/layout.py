"""A chat template as a table: what a prompt holds for a message at each place in a chat.

The prompts that Ollama should make: those of `apply_chat_template`, where it gives one.
"""

import re
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import Enum, auto
from typing import Any, NamedTuple

from anyprec_quant.chats.prompts import SWITCHES
from anyprec_quant.chats.turns import Turn, with_no_system_turn, with_one_system_turn

SYSTEM = "system"
USER = "user"
ASSISTANT = "assistant"
# These stand for a role before the first message and after the last.
START = "start"
END = "end"

THINK = "<think>"
END_THINK = "</think>"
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


DATE_DIRECTIVES = ("%Y", "%y", "%m", "%d", "%b", "%B")

Piece = str | Content | SystemPrompt | DatePart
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
        return piece

    return "".join(map(text_of, step))


OPEN_THOUGHT = re.compile(rf"{THINK}\s*\Z")

_MARK = re.compile(r"Anyprec\d+Turn")
# The words of a message that only fills a gap. Some templates refuse an empty one.
_BLANKS = [{USER: question, ASSISTANT: answer} for question in ("", " ") for answer in ("", " ")]
_DATE_FORMAT = re.compile(r"""strftime_now\(\s*["']([^"']*)""")
# Goes before a template, so that it tells the date that we choose. Jinja drops the newline.
_CLOCK = (
    "{% macro strftime_now(format) %}"
    "{{ anyprec_dates[format] if format in anyprec_dates else raise_exception(format) }}"
    "{% endmacro %}\n"
)


def mark(number: int) -> str:
    """A word for a made-up message, by which it is found in the prompt."""
    return f"Anyprec{number}Turn"


class Systems(Enum):
    """Where system messages go. The later ways are for templates that cannot take the earlier."""

    IN_PLACE = auto()
    JOINED = auto()
    IN_FIRST_QUESTION = auto()


class Reference:
    """A tokenizer's chat template, for all the chats that Ollama may pass on.

    Ollama lets a chat begin with an answer, as it does once a long chat has lost its start. If the
    template refuses that, or leaves a message out, blank messages make the roles take turns. With
    `always_alternates` they do so in any case, for a template that treats the first question apart.
    """

    def __init__(self, tokenizer: Any, systems: Systems, always_alternates: bool = False) -> None:
        self._tokenizer = tokenizer
        self.systems = systems
        self._always_alternates = always_alternates
        given = tokenizer.chat_template
        source = "".join(given.values()) if isinstance(given, dict) else given
        self.date_formats: list[str] = _DATE_FORMAT.findall(source)

    def render(self, chat: list[Turn], no_thinking: bool, now: datetime) -> str | None:
        """The prompt, or None if the template has none that shows every marked message."""
        switches = dict.fromkeys(SWITCHES, False) if no_thinking else {}
        chat = self._with_systems_placed(chat)
        repaired = [_alternating(chat, blanks) for blanks in _BLANKS]
        for turns in repaired if self._always_alternates else [chat, *repaired]:
            text = self.apply(turns, now, **switches)
            if text is None or not _shows(text, turns):
                continue
            if no_thinking and OPEN_THOUGHT.search(text):  # The template has no switch.
                text += f"\n{END_THINK}\n\n"
            return text
        return None

    def apply(self, chat: list[Turn], now: datetime, **variables: Any) -> str | None:
        """What the template makes of a chat as it is. A last answer is left open."""
        continues = chat[-1]["role"] == ASSISTANT
        with suppress(Exception):  # A template can raise anything.
            template = self._tokenizer.get_chat_template(tools=variables.get("tools"))
            return self._tokenizer.apply_chat_template(
                chat,
                chat_template=_CLOCK + template,
                tokenize=False,
                add_generation_prompt=not continues,
                continue_final_message=continues,
                anyprec_dates={each: now.strftime(each) for each in self.date_formats},
                **variables,
            )
        return None

    def _with_systems_placed(self, chat: list[Turn]) -> list[Turn]:
        if self.systems is Systems.IN_PLACE:
            return chat
        first, *others = chat = with_one_system_turn(chat)
        if self.systems is Systems.JOINED or first["role"] != SYSTEM:
            return chat
        if not first["content"]:
            return others
        return with_no_system_turn(chat[:2]) + chat[2:]


def _alternating(chat: list[Turn], blanks: dict[str, str]) -> list[Turn]:
    """The chat with a blank message wherever a question or an answer is missing."""
    turns = []
    due = USER
    for turn in chat:
        if turn["role"] == due:
            due = ASSISTANT if due == USER else USER
        elif turn["role"] != SYSTEM:
            turns.append({"role": due, "content": blanks[due]})
        turns.append(turn)
    if all(turn["role"] == SYSTEM for turn in chat):
        turns.append({"role": USER, "content": blanks[USER]})
    return turns


def _shows(text: str, chat: list[Turn]) -> bool:
    """Mistral's templates put the system prompt in a last question, so not before an answer."""
    continues = chat[-1]["role"] == ASSISTANT
    needed = [turn for turn in chat if turn["role"] != SYSTEM or not continues]
    return all(word in text for turn in needed for word in _MARK.findall(turn["content"]))
