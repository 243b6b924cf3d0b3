"""Find the `Layout` of a chat template from made-up chats, and verify it on others."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from datetime import datetime, timedelta
from itertools import pairwise, product
from typing import Any

from anyprec_quant.chats.prompts import SWITCHES
from anyprec_quant.chats.template_probing import PARAMETERS
from anyprec_quant.chats.turn_rewrites import Turn

from .layout import (
    ASSISTANT,
    END,
    END_THINK,
    START,
    SYSTEM,
    THINK,
    USER,
    WHITESPACE,
    Content,
    DatePart,
    Effort,
    Layout,
    Piece,
    Place,
    Step,
    SystemPrompt,
    Trim,
    fill,
)
from .reference import Reference, Systems, mark

# Steps are read on one day and verified on another, which differs in every part.
_PROBED_ON = datetime(2071, 11, 23, 9, 41, 5)
_VERIFIED_ON = datetime(2048, 2, 7, 18, 2, 37)

# The roles of a chat that ends with the given one, and of what may follow it.
_LEADING_TO = {
    START: [],
    USER: [USER],
    ASSISTANT: [USER, ASSISTANT],
    SYSTEM: [USER, ASSISTANT, SYSTEM],
}
_FOLLOWING = {USER: [ASSISTANT, USER], ASSISTANT: [USER], SYSTEM: [USER]}
_DATE_DIRECTIVES = ("%Y", "%y", "%m", "%d", "%b", "%B")
_TRIMS = [Trim(*ends) for ends in product(("", "\n", WHITESPACE), repeat=2)]
_THOUGHT = f"{THINK}\nA thought.\n{END_THINK}"
_AWKWARD = "\n\n\t {} says \"<b>\" & '{{{{ ß }}}}',\n\n\\ 你好 \u3000\n"
# Ollama's renderers for Gemma 4 differ in how they end a prompt when thinking is off.
_GEMMA4_RENDERERS = {"gemma4-small": "", "gemma4-large": "<|channel>thought\n<channel|>"}
_TOOL = {
    "type": "function",
    "function": {"name": "f", "description": ".", "parameters": PARAMETERS},
}


def find_layout(tokenizer: Any) -> Layout | None:
    """The layout that gives the prompts of the tokenizer's chat template, if any does."""
    chats = list(_trial_chats())
    usual = [chat for chat in chats if chat[-1]["role"] != ASSISTANT]
    left_open = [chat for chat in chats if chat[-1]["role"] == ASSISTANT]
    with_thoughts = [
        _with_words(chat, index, _THOUGHT + chat[index]["content"])
        for chat in usual
        if [turn["role"] for turn in chat[-3:]] == [USER, ASSISTANT, USER]
        for index in {len(chat) - 2, [turn["role"] for turn in chat].index(ASSISTANT)}
    ]
    for systems, always_alternates in product(_ways_with_systems(tokenizer), (False, True)):
        reference = Reference(tokenizer, systems, always_alternates)
        layout = _read_layout(reference)
        if not _agrees(layout, reference, usual):
            continue
        # Where the layout is wrong for one of the rare kinds, only that kind is refused.
        if not _agrees(layout, reference, left_open):
            kept = (p for p in layout.steps if (p.previous, p.role) != (ASSISTANT, END))
            layout = replace(layout, steps={place: layout.steps[place] for place in kept})
        return replace(layout, takes_thoughts=_agrees(layout, reference, with_thoughts))
    return None


def find_default_system(tokenizer: Any, layout: Layout) -> str | None:
    """The system prompt that stands in for a missing one, if it is the same in every chat."""
    reference = Reference(tokenizer, Systems.IN_PLACE)
    given = _chat([SYSTEM, USER])
    before, _, after = (layout.render(given, False, _PROBED_ON) or "").partition(mark(0))
    without = layout.render(given[1:], False, _PROBED_ON) or ""
    default = without.removeprefix(before).removesuffix(after)
    for place, step in layout.steps.items():
        twin = layout.steps.get(place._replace(has_system=True), ())
        texts = {fill(each, mark(1), default, _VERIFIED_ON) for each in (step, twin)}
        if len(texts) > 1:
            return None
    # A newer Ollama passes the Modelfile's system prompt to the Jinja template, with the tools.
    chats = (given[1:], _with_words(given, 0, default))
    with_tools = {reference.apply(chat, _VERIFIED_ON, tools=[_TOOL]) for chat in chats}
    return default if default and len(with_tools) == 1 else None


def thinks_by_default(tokenizer: Any) -> bool:
    """Whether the template's prompt is the same when thinking is asked for as when it is not."""
    reference = Reference(tokenizer, Systems.IN_PLACE)
    question = _chat([USER])
    asked = reference.apply(question, _PROBED_ON, **dict.fromkeys(SWITCHES, True))
    return asked == reference.apply(question, _PROBED_ON)


def find_gemma4_renderer(tokenizer: Any) -> str | None:
    """Name Ollama's renderer for Gemma 4 that gives the template's prompts, if one does."""
    reference = Reference(tokenizer, Systems.IN_PLACE)
    chat = _chat([SYSTEM, USER, ASSISTANT, USER])
    roles = ("system", "user", "model", "user")
    turns = [f"<|turn>{role}\n{mark(i)}<turn|>\n" for i, role in enumerate(roles)]
    prompts = [reference.apply(chat[i:], _PROBED_ON, enable_thinking=False) for i in (0, 1)]
    for name, ending in _GEMMA4_RENDERERS.items():
        if prompts == [f"<bos>{''.join(turns[i:])}<|turn>model\n{ending}" for i in (0, 1)]:
            return name
    return None


def _ways_with_systems(tokenizer: Any) -> list[Systems]:
    """A system prompt becomes a user's words only if the template refuses it or drops it."""
    reference = Reference(tokenizer, Systems.IN_PLACE)
    if reference.render(_chat([SYSTEM, USER]), False, _PROBED_ON) is None:
        return [Systems.IN_FIRST_QUESTION]
    return [Systems.IN_PLACE, Systems.JOINED]


def _read_layout(reference: Reference) -> Layout:
    joins_systems = reference.systems is not Systems.IN_PLACE
    slots = _date_slots(reference.date_formats) | _effort_slots(reference)
    steps = {place: _read_step(reference, place, slots) for place in _places(joins_systems)}
    with_empty = _with_words(_chat([SYSTEM, USER]), 0, "")
    prompts = {reference.render(chat, False, _PROBED_ON) for chat in (with_empty, with_empty[1:])}
    found = {place: step for place, step in steps.items() if step is not None}
    return Layout(found, joins_systems, skips_empty_system=len(prompts) == 1)


def _places(joins_systems: bool) -> Iterator[Place]:
    """Ollama joins neighbours of one role, so they meet only where a system message has left."""
    roles = [USER, ASSISTANT] if joins_systems else [USER, ASSISTANT, SYSTEM]
    flags = [(False, True)] * 3
    for place in map(Place._make, product([*roles, END], [START, *roles], *flags)):
        is_joined = place.role == place.previous and not joins_systems
        is_system_prompt = (place.previous, place.role) == (START, SYSTEM)
        is_empty = (place.previous, place.role) == (START, END) and not place.has_system
        is_early_end = place.role == END and not place.is_last
        if not (is_joined or is_system_prompt or is_empty or is_early_end):
            yield place


def _read_step(reference: Reference, place: Place, slots: dict[str, Step]) -> Step | None:
    """Cut a place's step out of a prompt that has it. `slots` stand for the texts that vary."""
    roles = [SYSTEM] * place.has_system + _LEADING_TO[place.previous]
    index = len(roles)
    if place.role != END:
        roles += [place.role, *([] if place.is_last else _FOLLOWING[place.role])]
    chat = _chat(roles)
    text = reference.render(chat, place.no_thinking, _PROBED_ON)
    if text is None:
        return None

    def trim_of(number: int, before: str = "") -> Trim | None:
        padded = f"\n {mark(number)} \n"
        changed = _with_words(chat, number, before + padded)
        shown = reference.render(changed, place.no_thinking, _PROBED_ON)
        fitting = (t for t in _TRIMS if text.replace(mark(number), t.apply(padded)) == shown)
        return next(fitting, None)

    own = text if place.previous == START else text.partition(mark(index - 1))[2]
    own = own.partition(mark(index))[0]
    if place.has_system and mark(0) in own:
        slots = slots | {mark(0): (SystemPrompt(trim_of(0) or Trim()),)}
    step = _with_slots(own, slots)
    if place.role == END:
        return step
    is_earlier_answer = place.role == ASSISTANT and not place.is_last
    after_thought = trim_of(index, _THOUGHT) if is_earlier_answer else None
    return (*step, Content(trim_of(index) or Trim(), after_thought))


def _date_slots(date_formats: Iterable[str]) -> dict[str, Step]:
    """The pieces for each spelling of today and yesterday. A bare day could be any number."""
    slots = {}
    directives = re.compile(f"({'|'.join(_DATE_DIRECTIVES)})")
    for date_format, days_ago in product([*date_formats, "%Y-%m-%d"], (1, 0)):
        day = _PROBED_ON - timedelta(days_ago)
        pieces: list[Piece] = [
            DatePart(part, days_ago) if part in _DATE_DIRECTIVES else day.strftime(part)
            for part in filter(None, directives.split(date_format))
        ]
        if len(spelled := day.strftime(date_format)) > 2:
            slots[spelled] = tuple(pieces)
    return slots


def _effort_slots(reference: Reference) -> dict[str, Step]:
    """Return the pieces for the line that names the effort, if the template prints any as given."""
    question = _chat([USER])
    usual = reference.apply(question, _PROBED_ON) or ""
    asked = reference.apply(question, _PROBED_ON, reasoning_effort=mark(1)) or ""
    before, found, after = asked.partition(mark(1))
    if not (found and usual.startswith(before) and usual.endswith(after)):
        return {}
    label = before.rpartition("\n")[2]
    default = usual.removeprefix(before).removesuffix(after)
    return {label + default: (label, Effort(default))} if label and default else {}


def _with_slots(text: str, slots: dict[str, Step]) -> Step:
    longest_first = "|".join(map(re.escape, sorted(slots, key=len, reverse=True)))
    parts = filter(None, re.split(f"({longest_first})", text))
    return tuple(piece for part in parts for piece in slots.get(part, (part,)))


def _trial_chats() -> Iterator[list[Turn]]:
    """Every order of up to four roles, and longer chats with awkward words."""
    for length in range(1, 5):
        for roles in product([SYSTEM, USER, ASSISTANT], repeat=length):
            is_joined = any(one == other for one, other in pairwise(roles))
            if not is_joined and (USER in roles or length == 1):
                yield _chat(roles)
    for opening, rounds in product([[], [SYSTEM]], [0, 1, 5]):
        chat = _chat([*opening, *[USER, ASSISTANT] * rounds, USER], _AWKWARD.format)
        yield chat
        yield [*chat, {"role": ASSISTANT, "content": mark(len(chat))}]


def _agrees(layout: Layout, reference: Reference, chats: list[list[Turn]]) -> bool:
    for chat, no_thinking in product(chats, (False, True)):
        expected = reference.render(chat, no_thinking, _VERIFIED_ON)
        if expected is None or layout.render(chat, no_thinking, _VERIFIED_ON) != expected:
            return False
    return True


def _chat(roles: Iterable[str], around: Callable[[str], str] = str) -> list[Turn]:
    return [{"role": role, "content": around(mark(index))} for index, role in enumerate(roles)]


def _with_words(chat: list[Turn], index: int, content: str) -> list[Turn]:
    return [*chat[:index], chat[index] | {"content": content}, *chat[index + 1 :]]
