"""The prompts that Ollama should make: those of `apply_chat_template`, where it gives one."""

import re
from contextlib import suppress
from datetime import datetime
from enum import Enum, auto
from itertools import pairwise
from typing import Any

from anyprec_quant.chats.prompts import SWITCHES
from anyprec_quant.chats.turn_rewrites import Turn, with_no_system_turn, with_one_system_turn

from .layout import ASSISTANT, END_THINK, OPEN_THOUGHT, SYSTEM, USER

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
        for turns in repaired if self._always_alternates else [_answers_parted(chat), *repaired]:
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


def _answers_parted(chat: list[Turn]) -> list[Turn]:
    """Return the chat with a blank question where a system message has left two answers."""
    turns = chat[:1]
    for previous, turn in pairwise(chat):
        if previous["role"] == turn["role"] == ASSISTANT:
            turns.append({"role": USER, "content": ""})
        turns.append(turn)
    return turns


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
