"""A tokenizer's chat template, with all that can be found out about it."""

import inspect
import json
import re
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from typing import Any

from . import template_probing, turn_rewrites
from .answer_formats import (
    GENERAL_DELIMITERS,
    HARMONY_CHANNEL,
    AnswerConstraints,
    AnswerPlan,
    Phase,
    general_calls,
    harmony,
)
from .answer_parser import AnswerParser, Delta
from .control_tokens import ControlTokens, Fragments, any_of, tokens_in
from .turn_rewrites import Turn

# The template for a model that has none. Such a model would never stop, so its answer is one line.
_TRANSCRIPT = (
    "{% for turn in messages %}{% if turn.role == 'system' %}{{ turn.content + '\n\n' }}"
    "{% else %}{{ turn.role.title() + ': ' + turn.content + '\n' }}{% endif %}"
    "{% endfor %}{% if add_generation_prompt %}Assistant:{% endif %}"
)
_EXAMPLE = {"name": "function_name", "arguments": {"argument_name": "value"}}


def template_of(tokenizer: Any) -> "ChatTemplate":
    """Return a tokenizer's template. It is probed once, and again if its source changes."""
    return _probed(tokenizer, str(tokenizer.chat_template))


@lru_cache(maxsize=2)
def _probed(tokenizer: Any, _source: str) -> "ChatTemplate":
    return ChatTemplate(tokenizer)


class ChatTemplate:
    """A chat template and its probed format. It never changes, so any thread may use it."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        given = tokenizer.chat_template or ""
        self.source: str = "".join(given.values()) if isinstance(given, dict) else given
        self._samples = samples = template_probing.Samples.of(self.render)
        rendered = "".join(samples.texts.values())
        self.controls = controls = ControlTokens(
            tokenizer, self.source + rendered + GENERAL_DELIMITERS
        )
        self.fragments = Fragments(controls)
        added = " ".join(token.content for token in tokenizer.added_tokens_decoder.values())
        finder = template_probing.FormatFinder(samples, controls, self.source, added)
        self.end_tokens = frozenset(finder.end_tokens)
        self.ends = (finder.end_text,) if finder.end_text and self.source else ()
        self.format = harmony(controls.symbolize) if HARMONY_CHANNEL in rendered else finder.format
        hard_call = finder.without_frame(controls.symbolize(samples.hard_call))
        self.has_own_calls = self._round_trips(hard_call)
        if not self.has_own_calls:
            self.format = replace(self.format, calls=general_calls(controls.symbolize))
        self.after_question = samples.prompt.strip()
        self.own_delimiters = re.compile(f"({any_of(self._own_delimiters())})")
        """A pattern for the delimiters that an earlier answer may keep. None begins a turn."""

    def render(self, messages: list[Turn], **options: Any) -> str:
        template = None if self.source else _TRANSCRIPT
        return self._tokenizer.apply_chat_template(
            messages, chat_template=template, tokenize=False, **options
        )

    def is_reserved(self, variable: str) -> bool:
        """Tell whether a caller's variable of this name would do more than reach the template."""
        arguments = inspect.signature(self._tokenizer.apply_chat_template).parameters
        reserved = {*arguments, "messages", "conversations", "self"} - {"documents"}
        return variable in reserved or variable.endswith("_token")

    def with_tools(self, chat: list[Turn], tools: list[Any]) -> tuple[list[Turn], list[Any] | None]:
        """Return the turns and the tools in a form of which the template loses nothing."""
        samples = self._samples
        is_listed = self.has_own_calls and samples.lists_tools
        if tools and not is_listed:
            instruction = turn_rewrites.tools_instruction(tools, self._write_calls([_EXAMPLE]))
            chat = turn_rewrites.with_instruction(chat, instruction)
        if not self.has_own_calls:
            return turn_rewrites.with_tools_as_text(chat, self._write_calls), None
        if self.format.calls[0].between is None:
            chat = turn_rewrites.with_single_calls(chat)
        if template_probing.RESULT not in samples.result_of_long_id:
            chat = turn_rewrites.with_short_ids(chat)
        if samples.takes_text_arguments:
            chat = turn_rewrites.with_text_arguments(chat)
        return chat, tools if tools and is_listed else None

    def _write_calls(self, functions: list[Any]) -> str:
        return self.controls.spell(turn_rewrites.write_calls(self.format.calls[0], functions))

    def _round_trips(self, hard_call: str) -> bool:
        """Tell whether the template shows tool results, and its own call parses back unchanged."""
        samples = self._samples
        if not self.format.calls or template_probing.RESULT not in samples.result:
            return False
        if self.format.calls[0].tags and not samples.lists_tools:  # We could show no example.
            return False
        demands = AnswerConstraints({template_probing.NAME: template_probing.PARAMETERS})
        deltas: list[Delta] = []
        plan = AnswerPlan(self.format, Phase.AFTER_REASONING, demands)
        parser = AnswerParser(plan, self.controls, deltas.append)
        parser.add(hard_call)
        parser.close()
        others = [delta for delta in deltas if delta.kind != "arguments"]
        with suppress(ValueError):
            arguments = json.loads("".join(d.text for d in deltas if d.kind == "arguments"))
            return (
                others == [Delta("call", template_probing.NAME)]
                and arguments == template_probing.HARD_ARGUMENTS
            )
        return False

    def _own_delimiters(self) -> list[str]:
        format = self.format
        whole = [
            format.content.opening,
            *(vars(format.reasoning).values() if format.reasoning else ()),
        ]
        call = format.calls[0]
        inner = [
            call.opening,
            call.middle,
            call.between or "",
            call.closing,
            format.content.closing,
        ]
        if tags := call.tags:
            inner += [tags.first, *vars(tags.value).values(), *vars(tags.string).values()]
        between_turns = self._samples.earlier_reply.partition(template_probing.REPLY)[2]
        framing = tokens_in(self.controls.symbolize(between_turns))
        tokens = set(tokens_in("".join(inner))).difference(framing)
        delimiters = [self.controls.spell(delimiter) for delimiter in whole if delimiter]
        return delimiters + [self.controls.texts[token] for token in tokens]
