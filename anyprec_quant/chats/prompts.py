"""Turn a text or a chat into the prompt that a model continues.

A chat is escaped, rendered by the model's template so that no message is lost, and encoded. The
`Prompt` also says in which part of the answer it leaves off, and how that answer ends.
"""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from anyprec_quant.errors import AnyprecError, first_line

from . import turn_rewrites
from .answer_formats import AnswerConstraints, AnswerPlan, Delimiters, Phase
from .control_tokens import Escaper, check_length, check_texts, encode_bare
from .schemas import Schema
from .templates import ChatTemplate, template_of
from .turn_rewrites import Turn, schema_instruction, with_instruction

# Templates give the switch for reasoning these names.
SWITCHES = ("enable_thinking", "thinking")
# Tried in this order, until the template takes the chat and shows every message.
_REPAIRS: list[Callable[[list[Turn]], list[Turn]]] = [
    lambda chat: chat,
    turn_rewrites.without_reasoning,
    lambda chat: turn_rewrites.merged(turn_rewrites.with_one_system_turn(chat)),
    turn_rewrites.with_no_system_turn,
]
# A prompt may be this many times as short as its chat: a template can drop earlier reasoning.
_MAX_SHRINKAGE = 8


@dataclass(frozen=True)
class Prompt:
    """The tokens that a model continues, and the rules for ending and parsing its answer."""

    tokens: list[int]
    continues: bool = True
    """Whether the new text is the rest of the last sentence, and not a turn of its own."""
    stops: tuple[str, ...] = ()
    """Strings that end the answer in its content, or anywhere if they hold a control token.

    The string itself is left out of the answer.
    """
    ends: tuple[str, ...] = ()
    """Strings that end the answer anywhere, even in reasoning and calls. They are left out too."""
    end_tokens: frozenset[int] = frozenset()
    """Tokens that end the answer, beside the model's own."""
    lstrip_chars: str = ""
    """Characters that only separate an answer from its heading, and are dropped from its start."""
    plan: AnswerPlan = field(default_factory=AnswerPlan)

    def with_schema(self, schema: Schema | None) -> "Prompt":
        """Return a copy whose answer must fit `schema`. It is for a text prompt, not for a chat."""
        return replace(self, plan=AnswerPlan(demands=AnswerConstraints(schema=schema)))


@dataclass(frozen=True)
class ChatOptions:
    """What a caller asks of a chat, beside its messages."""

    tools: list[Any] = field(default_factory=list)
    """The tools that the model is shown, in OpenAI's form."""
    demands: AnswerConstraints = field(default_factory=AnswerConstraints)
    reasoning: bool | None = None
    """Whether the model reasons before it answers. None leaves it to the template."""
    variables: Mapping[str, Any] = field(default_factory=dict)
    """Extra variables for the chat template."""
    continues: bool = False
    """Whether the answer is the rest of the last turn."""


def encode_text(tokenizer: Any, text: str, limit: int | None = None) -> Prompt:
    """Encode a text to continue as it stands. Special tokens spelled in it become those tokens."""
    check_texts([text])
    check_length(tokenizer, text, limit)
    tokens = encode_bare(tokenizer, text)
    start = _start_tokens(tokenizer)
    if not text and not start and tokenizer.bos_token_id is not None:
        return Prompt([tokenizer.bos_token_id])
    if not tokens and (text or not start):
        raise AnyprecError("The prompt gives no tokens. Give some text.")
    # A prompt that a template has rendered brings its own start token.
    return Prompt(tokens if tokens[: len(start)] == start else start + tokens)


def encode_chat(
    tokenizer: Any,
    messages: Sequence[Mapping[str, Any]],
    hint: str,
    options: ChatOptions | None = None,
    limit: int | None = None,
) -> Prompt:
    """Encode a chat up to the start of the next answer. Only the template can delimit a turn.

    `hint` says what the user can do if the template refuses the chat. A chat that is far past
    `limit` tokens raises `PromptTooLong`.
    """
    options = options or ChatOptions()
    check_texts(message["content"] for message in messages)
    if limit is not None:
        given = json.dumps([messages, options.tools, options.variables], ensure_ascii=False)
        check_texts([given])
        check_length(tokenizer, given, _MAX_SHRINKAGE * limit + 32 * len(messages))
    template = template_of(tokenizer)
    escaper = Escaper(template.fragments)
    chat = [_escape_turn(escaper, template, message) for message in messages]
    if (schema := options.demands.schema) is not None:
        chat = with_instruction(chat, schema_instruction(escaper.escape(schema)))
    tools = escaper.escape(options.tools)
    variables = escaper.escape(_variables(template, options))
    text, phase = _render_chat(template, chat, tools, variables, options.continues, hint)
    if not (tokens := escaper.encode(tokenizer, text, limit)):
        raise AnyprecError(f"The model's chat template rejects the prompt (no tokens). {hint}.")
    prompt = Prompt(
        tokens,
        continues=options.continues,
        ends=template.ends,
        end_tokens=template.end_tokens,
        lstrip_chars="" if options.continues else " ",
        plan=AnswerPlan(template.format, phase, options.demands),
    )
    if tokenizer.chat_template:
        return prompt
    lstrip_chars = "" if options.continues else " \n"
    return replace(
        prompt, tokens=_start_tokens(tokenizer) + tokens, stops=("\n",), lstrip_chars=lstrip_chars
    )


def warn_if_no_template(tokenizer: Any) -> None:
    if not tokenizer.chat_template:
        warnings.warn(
            "This model has no chat template, so it continues a transcript of the turns. "
            "A model that was tuned to chat answers far better.",
            stacklevel=3,
        )


def _render_chat(
    template: ChatTemplate,
    chat: list[Turn],
    tools: list[Any],
    variables: dict[str, Any],
    continues: bool,
    hint: str,
) -> tuple[str, Phase]:
    """Return the prompt's text and its phase. With `continues`, it ends inside the last turn."""
    chat, listed = template.with_tools(chat, tools)
    options = {"tools": listed, "add_generation_prompt": not continues, **variables}
    with_ending = options | {"continue_final_message": continues}
    chat, text = _render_whole(template, chat, with_ending, hint)
    delimiters = template.format.reasoning or Delimiters()
    opening = template.controls.spell(delimiters.opening)
    closing = template.controls.spell(delimiters.closing)
    if continues:
        begun = chat[-1]["content"]
        is_open = opening in begun and closing not in begun.rpartition(opening)[2]
        return text, Phase.REASONING if is_open else Phase.CONTENT
    # gpt-oss's reasoning ends as a question does, with the heading of the next message.
    if text.rstrip().endswith(closing) and template.after_question != closing:
        return text, Phase.AFTER_REASONING
    is_open = text.rstrip().endswith(opening)
    if variables.get(SWITCHES[0]) is not False or not template.format.is_reasoner:
        return text, Phase.REASONING if is_open else Phase.START
    if not is_open and text != template.render(chat, **options | dict.fromkeys(SWITCHES, True)):
        return text, Phase.START
    # The template cannot switch reasoning off, so end the prompt with empty reasoning.
    gap = "\n\n" if closing.startswith("</") else ""
    return f"{text}{'' if is_open else opening + gap}{closing}{gap}", Phase.AFTER_REASONING


def _render_whole(
    template: ChatTemplate, chat: list[Turn], options: dict[str, Any], hint: str
) -> tuple[list[Turn], str]:
    """Return the chat and its text, after the first repair with which no message is lost."""
    problems = []
    tried = []
    for repair in _REPAIRS:
        if (repaired := repair(chat)) in tried:
            continue
        tried.append(repaired)
        try:
            text = template.render(repaired, **options)
        except Exception as error:  # A template can raise anything.
            problems.append(f"rejects the prompt ({first_line(error)[:300]})")
            continue
        if not (role := _skipped_role(template, repaired, options)):
            return repaired, text
        problems.append(f"leaves out a message of the role {role}")
    raise AnyprecError(f"The model's chat template {problems[0]}. {hint}.")


def _skipped_role(template: ChatTemplate, chat: list[Turn], options: dict[str, Any]) -> str | None:
    """Return the role of the first message that the template leaves out, or None.

    Templates trim and escape, so numbers stand in for the words. Text beside a call may be lost.
    """
    labels = {
        index: f"Anyprec{index}Turn"
        for index, turn in enumerate(chat)
        if turn["content"].strip() and not turn.get("tool_calls")
    }
    labelled = [t | {"content": labels[i]} if i in labels else t for i, t in enumerate(chat)]
    try:
        text = template.render(labelled, **options)
    except Exception:  # The template inspects the content, so placeholders cannot tell.
        return None
    shown = {part.partition("Turn")[0] for part in text.split("Anyprec")}
    return next((chat[index]["role"] for index in labels if str(index) not in shown), None)


def _start_tokens(tokenizer: Any) -> list[int]:
    """Return the tokens that are added before a text. Those added after would signal its end."""
    whole = tokenizer("a", verbose=False)["input_ids"]
    bare = encode_bare(tokenizer, "a")
    return whole[: whole.index(bare[0])] if bare and bare[0] in whole else []


def _escape_turn(escaper: Escaper, template: ChatTemplate, message: Mapping[str, Any]) -> Turn:
    turn = {key: escaper.escape(value) for key, value in message.items()}
    if message["role"] == "assistant":
        turn["content"] = escaper.escape_around(template.own_delimiters, message["content"])
    return turn


def _variables(template: ChatTemplate, options: ChatOptions) -> dict[str, Any]:
    variables = dict(options.variables)
    for name in variables:
        if template.is_reserved(name):
            raise AnyprecError(f"chat_template_kwargs cannot set {name}. Leave it out.")
    switches = (variables[name] for name in SWITCHES if isinstance(variables.get(name), bool))
    if (reasoning := next(switches, options.reasoning)) is not None:
        variables = dict.fromkeys(SWITCHES, reasoning) | variables
    return variables
