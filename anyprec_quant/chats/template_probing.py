"""Find a model's format of answers, by probing its chat template.

`Samples` renders made-up chats, in which every text is a word that no template has. `FormatFinder`
then reads the delimiters off what surrounds those words.
"""

import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from .answer_formats import (
    CALL_ID,
    CALL_INDEX,
    CALL_NAME,
    TAG,
    AnswerFormat,
    ArgumentTags,
    CallFormat,
    Delimiters,
    lexemes,
)
from .control_tokens import ControlTokens, split_symbolic, symbol_of, tokens_in
from .turn_rewrites import Turn, with_text_arguments

Render = Callable[..., str]

_QUESTION = "AnyprecQuestion"
_THOUGHT = "AnyprecThought"
REPLY = "AnyprecReply"
RESULT = "AnyprecResult"
_NEXT = "AnyprecNext"
_ABOUT = "AnyprecAbout"
NAME = "anyprec_first"
_OTHER_NAME = "anyprec_second"
_IDS = ("anyprecAA", "anyprecBB")  # Mistral's templates take only nine letters or digits.
# In the order of their keys, since some templates sort them.
ARGUMENTS = {"anyprec_a": "AnyprecValue", "anyprec_b": 7391, "anyprec_c": 7392}
HARD_ARGUMENTS = {"anyprec_e": True, "anyprec_a": "two\nlines", "anyprec_d": [{"x": "y"}]}
_TYPES = {"a": "string", "b": "integer", "c": "integer", "d": "array", "e": "boolean"}
PARAMETERS = {
    "type": "object",
    "properties": {f"anyprec_{k}": {"type": v, "description": "."} for k, v in _TYPES.items()},
    "required": [],
}
_TOOLS = [
    {
        "type": "function",
        "function": {"name": name, "description": _ABOUT, "parameters": PARAMETERS},
    }
    for name in (NAME, _OTHER_NAME)
]
_ASK = {"role": "user", "content": _QUESTION}
_SAY = {"role": "assistant", "content": REPLY}
_THINKING = dict.fromkeys(["reasoning_content", "reasoning", "thinking"], _THOUGHT)
_CLOSING_TAG = re.compile(
    r"(?i)[<\[◁]\|?(/|END_)[\w:]{0,20}(?:think|thought|reasoning)[\w:]{0,20}\|?[>\]▷]"
)
_JSON_ARGUMENTS = re.compile(r'\{\s*"anyprec_a"\s*:[^{}]*7392\s*\}')


@dataclass(frozen=True)
class Samples:
    """The template's renderings of made-up chats, after the question. A refused one is empty."""

    prompt: str
    last_reply: str
    earlier_reply: str
    reasoned_reply: str
    call: str
    reasoned_call: str
    two_calls: str
    bare_call: str
    hard_call: str
    result: str
    result_of_long_id: str
    lists_tools: bool
    takes_text_arguments: bool

    @classmethod
    def of(cls, render: Render) -> "Samples":
        def whole(turns: list[Turn], **options: Any) -> str:
            with suppress(Exception):  # A template can raise anything.
                return render([_ASK, *turns], enable_thinking=True, thinking=True, **options)
            return ""

        def after(turns: list[Turn], **options: Any) -> str:
            return whole(turns, **options).rpartition(_QUESTION)[2]

        as_text = not _shows_object(after([_turn_with_calls(ARGUMENTS)], tools=_TOOLS))

        def called(*turns: Turn) -> str:
            return after(with_text_arguments(turns) if as_text else list(turns), tools=_TOOLS)

        def answered(call_id: str) -> str:
            result = {"role": "tool", "content": RESULT, "tool_call_id": call_id, "name": NAME}
            return called(_turn_with_calls(ARGUMENTS, ids=[call_id]), result)

        return cls(
            prompt=after([], add_generation_prompt=True),
            last_reply=after([_SAY]),
            earlier_reply=after([_SAY, {"role": "user", "content": _NEXT}]),
            reasoned_reply=after([_SAY | _THINKING]),
            call=called(_turn_with_calls(ARGUMENTS)),
            reasoned_call=called(_turn_with_calls(ARGUMENTS) | _THINKING),
            two_calls=called(_turn_with_calls(ARGUMENTS, ARGUMENTS)),
            bare_call=called(_turn_with_calls({})),
            hard_call=called(_turn_with_calls(HARD_ARGUMENTS)),
            result=answered(_IDS[0]),
            result_of_long_id=answered("call_of_another_server"),
            lists_tools=_ABOUT in whole([], tools=_TOOLS, add_generation_prompt=True),
            takes_text_arguments=as_text,
        )

    @property
    def texts(self) -> dict[str, str]:
        return {key: value for key, value in vars(self).items() if isinstance(value, str)}


class FormatFinder:
    """An answer format inferred from samples. Its call format, if any, is yet to be verified."""

    def __init__(self, samples: Samples, controls: ControlTokens, source: str, added: str) -> None:
        """Infer the format. `source` is the template's text, and `added` the added tokens'."""
        self._controls = controls
        symbolic: dict[str, Any] = {
            key: controls.symbolize(text) for key, text in samples.texts.items()
        }
        self._samples = samples = replace(samples, **symbolic)
        replies = samples.last_reply, samples.earlier_reply, samples.reasoned_reply
        self._heading = _common_prefix(filter(None, [samples.prompt, *replies]))
        shown = controls.spell(samples.reasoned_reply + samples.reasoned_call + samples.prompt)
        reasoning = (
            self._reasoning_by_name(shown)
            or self._reasoning_by_position()
            or self._reasoning_by_name(source)
            or self._reasoning_by_name(added)
        )
        self._reasoning = reasoning or Delimiters(
            controls.symbolize("<think>"), controls.symbolize("</think>")
        )
        self.end_tokens: set[int] = set()
        """The tokens with which the template ends an answer."""
        self.end_text = ""
        """The text with which it ends an answer, if that is no token."""
        opening = self._opening(samples.last_reply.partition(REPLY)[0]).strip()
        content = Delimiters(opening if REPLY in samples.last_reply else "")
        content = replace(content, closing=self._find_end(content.opening))
        calls = self._calls()
        self.format = AnswerFormat(self._reasoning, bool(reasoning), content, calls)

    def without_frame(self, sample: str) -> str:
        """Return a sample's answer alone, as a model would write it after any reasoning."""
        return self._before_end(self._opening(sample))

    def _reasoning_by_name(self, text: str) -> Delimiters | None:
        """Find the delimiters of reasoning by their names, such as <think> and </think>."""
        if not (found := _CLOSING_TAG.search(text)):
            return None
        opening = found[0].replace(found[1], "" if found[1] == "/" else "START_", 1)
        return Delimiters(self._controls.symbolize(opening), self._controls.symbolize(found[0]))

    def _reasoning_by_position(self) -> Delimiters | None:
        """Find delimiters of any name, from what surrounds the reasoning in the samples."""
        samples = self._samples
        for reasoned, plain, word in [
            (samples.reasoned_reply, samples.earlier_reply, REPLY),
            (samples.reasoned_call, samples.call, NAME),
        ]:
            before, _, after = reasoned.partition(_THOUGHT)
            if word not in after:
                continue
            between = after.partition(word)[0].strip()
            own_opening = self._without_heading(plain.partition(word)[0]).strip()
            opening = (
                self._without_heading(before).strip()
                or self._without_heading(samples.prompt).strip()
            )
            opening = opening or "".join(lexemes(before.strip())[-3:])  # Every answer has it.
            if closing := between.removesuffix(own_opening).strip() or between:
                return Delimiters(opening, closing)
        return None

    def _without_heading(self, sample: str) -> str:
        return sample[len(_common_prefix([self._heading, sample])) :]

    def _opening(self, sample: str) -> str:
        """Return a sample without the heading of the turn, and without any empty reasoning."""
        _, closing, after = sample.partition(self._reasoning.closing)
        return (
            after if closing else self._without_heading(sample).replace(self._reasoning.opening, "")
        )

    def _find_end(self, content_opening: str) -> str:
        """Set `end_tokens` or `end_text`, and return what comes between a reply and that end."""
        last = self._samples.last_reply.partition(REPLY)[2]
        earlier = self._samples.earlier_reply.partition(REPLY)[2].partition(_NEXT)[0]
        endings = (_common_prefix([last, earlier]), last, earlier)
        ending = next((each.rstrip() for each in endings if each.strip()), "")
        inner = tokens_in(self._reasoning.opening + self._reasoning.closing + content_opening)
        if end := [token for token in tokens_in(ending) if token not in inner][:1]:
            self.end_tokens.update(end)
            return self._before_end(ending).strip()
        if not tokens_in(ending):
            tag = re.match(rf"\s*({TAG})", ending)
            self.end_text = tag[1] if tag else ending
        return ""

    def _before_end(self, text: str) -> str:
        for end in filter(None, [*map(symbol_of, self.end_tokens), self.end_text]):
            text = text.partition(end)[0]
        return text

    def _calls(self) -> tuple[CallFormat, ...]:
        samples = self._samples
        before, _, rest = samples.call.partition(NAME)
        opening = _with_variables(self._opening(before)).lstrip()
        if not (opening and (parts := _around_arguments(rest))):
            return ()
        middle, after = parts
        self._find_end_of_calls(after)
        closing = self._before_end(after)
        _, has_second, _ = samples.two_calls.partition(_OTHER_NAME)
        first = _around_arguments(samples.two_calls.partition(NAME)[2].partition(_OTHER_NAME)[0])
        between = first[1] if has_second and first else None
        tags = None
        if not _JSON_ARGUMENTS.search(rest):
            bare = self._before_end(samples.bare_call.partition(NAME)[2])
            if not (tagged := _find_tags(rest, middle, closing, bare)):
                return ()
            middle, tags = tagged
            is_sorted = samples.hard_call.find("anyprec_a") < samples.hard_call.find("anyprec_e")
            tags = replace(tags, is_sorted=is_sorted)
            closing = closing.removeprefix(tags.value.closing)
            between = between and between.removeprefix(tags.value.closing)
        if between is not None:
            between = _with_variables(between)
        closing = _with_variables(closing)
        return (CallFormat(opening, _with_variables(middle), between, closing, tags),)

    def _find_end_of_calls(self, after: str) -> None:
        """Add the token that ends a turn of calls, such as <|eom_id|>, if replies have another."""
        after_reply = tokens_in(self._samples.last_reply.partition(REPLY)[2])
        if self._before_end(after) != after or not self.end_tokens.intersection(after_reply):
            return
        shared = [token for token in tokens_in(after) if token in after_reply]
        last = [part for part in split_symbolic(after.rstrip())[-1:] if isinstance(part, int)]
        self.end_tokens.update(shared[:1] or last)


def _turn_with_calls(*arguments: dict[str, Any], ids: Iterable[str] = _IDS) -> Turn:
    calls = [
        {"id": call_id, "type": "function", "function": {"name": name, "arguments": own}}
        for own, name, call_id in zip(arguments, (NAME, _OTHER_NAME), ids, strict=False)
    ]
    return {"role": "assistant", "content": "", "tool_calls": calls}


def _shows_object(sample: str) -> bool:
    """Tell whether the template took arguments as an object, and did not print Python's repr."""
    return "7392" in sample and "{'anyprec_a'" not in sample


def _common_prefix(texts: Iterable[str]) -> str:
    shared = []
    for column in zip(*map(lexemes, texts), strict=False):
        if len(set(column)) > 1:
            break
        shared.append(column[0])
    return "".join(shared)


def _around_arguments(text: str) -> tuple[str, str] | None:
    found = _JSON_ARGUMENTS.search(text) or re.search("anyprec_a.*?7392", text, re.DOTALL)
    return (text[: found.start()], text[found.end() :]) if found else None


def _find_tags(text: str, start: str, closing: str, bare: str) -> tuple[str, ArgumentTags] | None:
    """Return what follows a name, and the tags. `bare` follows the name in an empty call."""
    layout = "anyprec_a(.+?)AnyprecValue(.+?)anyprec_b(.+?)7391(.+?)anyprec_c"
    if not (found := re.search(layout, text, re.DOTALL)):
        return None
    string_opening, after_string, value_opening, after_value = found.groups()
    tag = re.match(rf"\s*(?:{TAG})", after_value)
    value = Delimiters(value_opening, tag[0] if tag else "")
    separator = after_value.removeprefix(value.closing)
    string = Delimiters(string_opening, after_string.removesuffix(separator))
    middle = bare.rstrip().removesuffix(closing.removeprefix(value.closing).strip()).rstrip()
    if not (start.startswith(middle) and value_opening.strip()):
        return None
    return middle, ArgumentTags(start.removeprefix(middle), separator, value, string)


def _with_variables(delimiter: str) -> str:
    """Put placeholders in a delimiter for the sample's own id, name and index."""
    delimiter = re.sub(
        rf',\s*"id":\s*"(?:{"|".join(_IDS)})"', "", delimiter
    )  # Models need not write it.
    delimiter = re.sub("|".join(_IDS), CALL_ID, delimiter).replace(NAME, CALL_NAME)
    return re.sub(r"\b\d\b", CALL_INDEX, delimiter)
