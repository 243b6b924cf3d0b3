"""The bodies of requests, and the sequences that they ask for.

A `Body` validates the fields. `Preparer` then encodes its prompts and compiles its grammar, which
is slow, and so runs on neither the event loop nor the model's thread.
"""

import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, AliasChoices, BeforeValidator, Field, ValidationError

from anyprec_quant.chats.answer_formats import AnswerConstraints
from anyprec_quant.chats.control_tokens import PromptTooLong
from anyprec_quant.chats.prompts import ChatOptions, Prompt, encode_chat, encode_text
from anyprec_quant.chats.schemas import Schema, check_depth
from anyprec_quant.chats.templates import template_of
from anyprec_quant.errors import AnyprecError
from anyprec_quant.inference.engine.engine import Engine
from anyprec_quant.inference.engine.generation import Completion
from anyprec_quant.inference.engine.generation_options import RANDOM_STATES, Sampling
from anyprec_quant.inference.engine.sequence import Logprobs
from anyprec_quant.precision import Precision

from .protocol import CheckedSchema, Message, NamedChoice, ResponseFormat, StrictModel, Tool
from .validation import ApiError, ExtraFields

MAX_SEQUENCES = 256


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _as_prompts(value: object) -> object:
    """Wrap a single prompt, which is a text or a list of tokens, in a list."""
    is_one = isinstance(value, str) or (isinstance(value, list) and value and type(value[0]) is int)
    return [value] if is_one else value


def _check_variables(variables: dict[str, Any]) -> dict[str, Any]:
    check_depth(variables, "It")
    return variables


Count = Annotated[int, Field(ge=0, le=2**31)]
Share = Annotated[float, Field(ge=0, le=1)]
Penalty = Annotated[float, Field(ge=-2, le=2)]
TopCount = Annotated[int, Field(ge=0, le=20)]
Stops = Annotated[
    list[Annotated[str, Field(max_length=256)]], Field(max_length=16), BeforeValidator(_as_list)
]
Biases = dict[
    Annotated[str, Field(pattern="^[0-9]{1,9}$")], Annotated[float, Field(ge=-100, le=100)]
]
Tokens = Annotated[list[Count], Field(min_length=1, fail_fast=True)]
Effort = Literal["none", "minimal", "low", "medium", "high", "xhigh", "max"]


class StreamOptions(StrictModel):
    include_usage: bool | None = None


class Body(StrictModel):
    """The fields that chat completions and text completions share."""

    prompt_field: ClassVar[str]
    default_max_tokens: ClassVar[int]

    model: str
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    n: Annotated[int, Field(ge=1, le=128)] | None = None
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None
    top_p: Share | None = None
    top_k: Annotated[int, Field(ge=-1, le=2**31)] | None = None
    min_p: Share | None = None
    repetition_penalty: Annotated[float, Field(ge=0.01, le=100)] | None = Field(
        None, validation_alias=AliasChoices("repetition_penalty", "repeat_penalty")
    )
    presence_penalty: Penalty | None = None
    frequency_penalty: Penalty | None = None
    logit_bias: Biases | None = None
    seed: int | None = None
    stop: Stops | None = None
    stop_token_ids: Annotated[list[Count], Field(max_length=256)] | None = None
    response_format: ResponseFormat | None = None
    json_schema: CheckedSchema | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None

    @classmethod
    def parse(cls, data: bytes) -> Self:
        try:
            body = cls.model_validate_json(data)
        except ValidationError as error:
            first = error.errors(include_input=False)[0]
            param = ".".join(map(str, first["loc"]))[:200] or None
            problem = first["msg"].removeprefix("Value error, ").rstrip(".")
            raise _invalid(param, problem) from None
        body._check()
        return body

    @property
    def max_new_tokens(self) -> int | None:
        newer = self.max_completion_tokens
        return self.max_tokens if newer is None else newer

    @property
    def num_sequences(self) -> int:
        return self.n or 1

    @property
    def num_logprobs(self) -> int | None:
        """How many of the likeliest tokens go with each logprob. None for no logprobs."""
        raise NotImplementedError

    @property
    def echoes(self) -> bool:
        return False

    @property
    def grammar_field(self) -> str:
        """The field to blame for a schema that cannot be enforced."""
        return "tools" if self._schema() is None else "response_format"

    def prompts(self, tokenizer: Any, context: int) -> list[Prompt]:
        stops = tuple(filter(None, self.stop or ()))
        ends = frozenset(self.stop_token_ids or ())
        return [
            replace(prompt, stops=prompt.stops + stops, end_tokens=prompt.end_tokens | ends)
            for prompt in self._encode(tokenizer, context)
        ]

    def sampling(self, room: int, choice: int) -> Sampling:
        """Return the sampling options of one of the `n` choices, each with its own random state."""
        seed = secrets.randbelow(RANDOM_STATES) if self.seed is None else self.seed
        asked = self.max_new_tokens
        return Sampling(
            min(room, self.default_max_tokens) if asked is None else max(asked, 1),
            self.temperature,
            (seed + choice) % RANDOM_STATES,
            self.top_p,
            self.top_k and max(self.top_k, 0),  # Other servers take -1 for all.
            self.repetition_penalty,
            self.min_p,
            self.presence_penalty or 0.0,
            self.frequency_penalty or 0.0,
            {int(token): bias for token, bias in (self.logit_bias or {}).items()},
        )

    def _check(self) -> None:
        """Refuse combinations of fields that are each valid alone."""
        if self.max_new_tokens == 0 and not self.echoes:
            raise _invalid("max_tokens", "It must be 1 or more, unless a completion has echo")
        if self.num_sequences > MAX_SEQUENCES:
            raise _invalid("n", f"The prompts times n must be at most {MAX_SEQUENCES}")
        if self.json_schema is not None and self._schema() is not self.json_schema:
            raise _invalid("json_schema", "Give either it or response_format")

    def _schema(self) -> Schema | None:
        schema = self.response_format.to_schema() if self.response_format else None
        return self.json_schema if schema is None else schema

    def _encode(self, tokenizer: Any, context: int) -> list[Prompt]:
        raise NotImplementedError


class ChatBody(Body):
    """The body of a request to /v1/chat/completions."""

    prompt_field = "messages"
    default_max_tokens = 2**31

    messages: Annotated[list[Message], Field(min_length=1, max_length=4096, fail_fast=True)]
    tools: Annotated[list[Tool], Field(max_length=128, fail_fast=True)] | None = None
    tool_choice: Literal["auto", "none", "required"] | NamedChoice | None = None
    parallel_tool_calls: bool | None = None
    logprobs: bool | None = None
    top_logprobs: TopCount | None = None
    reasoning_effort: Effort | None = None
    chat_template_kwargs: Annotated[dict[str, Any], AfterValidator(_check_variables)] | None = None
    continue_final_message: bool | None = None
    add_generation_prompt: bool | None = None

    @property
    def num_logprobs(self) -> int | None:
        return self.top_logprobs or 0 if self.logprobs else None

    def _check(self) -> None:
        super()._check()
        names = [tool.function.name for tool in self.tools or ()]
        choice = self.tool_choice
        if len(set(names)) < len(names):
            raise _invalid("tools", "Two functions have the same name")
        if choice == "required" and not names:
            raise _invalid("tool_choice", "A call is required, and there are no tools")
        if isinstance(choice, NamedChoice) and choice.function.name not in names:
            raise _invalid("tool_choice", f"None of the tools is named {choice.function.name}")
        if self.top_logprobs and not self.logprobs:
            raise _invalid("top_logprobs", "It needs logprobs to be true")
        if self.add_generation_prompt == bool(self.continue_final_message):
            raise _invalid(
                "add_generation_prompt", "It must be the opposite of continue_final_message"
            )
        if self.continue_final_message:
            last = self.messages[-1]
            if last.role != "assistant" or last.tool_calls:
                raise _invalid(
                    "continue_final_message", "The last message must be an assistant's text"
                )
            if self._demands().needs_grammar:
                raise _invalid("continue_final_message", "No schema can hold half an answer")

    def _shown_tools(self) -> list[Tool]:
        return [] if self.tool_choice == "none" else self.tools or []

    def _demands(self) -> AnswerConstraints:
        choice = self.tool_choice
        name = choice.function.name if isinstance(choice, NamedChoice) else None
        tools = [tool for tool in self._shown_tools() if name in (None, tool.function.name)]
        return AnswerConstraints(
            tools={tool.function.name: tool.function.parameters or {} for tool in tools},
            must_call=choice == "required" or name is not None,
            may_call_several=name is None and self.parallel_tool_calls is not False,
            is_strict=any(tool.function.strict for tool in tools),
            schema=self._schema(),
            loose=frozenset(tool.function.name for tool in tools if not tool.function.strict),
        )

    def _encode(self, tokenizer: Any, context: int) -> list[Prompt]:
        called: dict[str, str] = {}
        turns = [message.to_turn(called) for message in self.messages]
        effort = self.reasoning_effort
        variables = {"reasoning_effort": effort} if effort not in (None, "none") else {}
        options = ChatOptions(
            tools=[tool.to_json() for tool in self._shown_tools()],
            demands=self._demands(),
            reasoning=None if effort is None else effort != "none",
            variables=variables | (self.chat_template_kwargs or {}),
            continues=bool(self.continue_final_message),
        )
        return [encode_chat(tokenizer, turns, "Change the messages", options, context)]


class TextBody(Body):
    """The body of a request to /v1/completions."""

    prompt_field = "prompt"
    default_max_tokens = 16

    prompt: Annotated[
        list[str | Tokens],
        Field(min_length=1, max_length=MAX_SEQUENCES, fail_fast=True),
        BeforeValidator(_as_prompts),
    ]
    logprobs: TopCount | Literal[False] | None = None
    echo: bool | None = None

    @property
    def num_sequences(self) -> int:
        return len(self.prompt) * (self.n or 1)

    @property
    def num_logprobs(self) -> int | None:
        return None if self.logprobs is False else self.logprobs

    @property
    def echoes(self) -> bool:
        return bool(self.echo)

    def _encode(self, tokenizer: Any, context: int) -> list[Prompt]:
        prompts = []
        for given in self.prompt:
            if isinstance(given, str):
                prompts.append(encode_text(tokenizer, given, context))
            elif max(given) < len(tokenizer):
                prompts.append(Prompt(given))
            else:
                raise _invalid("prompt", f"Its tokens must be from 0 to {len(tokenizer) - 1}")
        return [prompt.with_schema(self._schema()) for prompt in prompts]


def _invalid(param: str | None, problem: str) -> ApiError:
    return ApiError(400, f"{param or 'The body'}: {problem}.", "invalid_value", param)


class Preparer:
    """The maker of completions from the bytes of a request. Any thread may use it."""

    def __init__(self, engine: Engine, max_context: int) -> None:
        self.tokenizer = engine.tokenizer
        self._engine = engine
        self._context = min(max_context, engine.context or max_context)
        self._template = template_of(engine.tokenizer)
        self._extra_fields = ExtraFields()

    def parse(self, kind: type[Body], data: bytes) -> Body:
        body = kind.parse(data)
        self._extra_fields.check(body.model_extra or {})
        if isinstance(body, ChatBody):
            self._warn_of_unused(body)
        return body

    def completions(self, body: Body, precision: Precision) -> list[Completion]:
        """Make a request's completions: the `n` choices of its first prompt, then of the next."""
        engine = self._engine
        try:
            with _as_invalid_field(body.prompt_field):
                prompts = body.prompts(self.tokenizer, self._context)
        except PromptTooLong:
            raise self._too_long(body, "more") from None
        rooms = [self._room(body, prompt) for prompt in prompts]
        with _as_invalid_field(body.grammar_field):
            grammar = engine.grammars.compile(prompts[0])  # All prompts have the same grammar.
        completions = []
        for prompt, room in zip(prompts, rooms, strict=True):
            prompt_logprobs: list[Logprobs] = []
            for choice in range(body.n or 1):
                with _as_invalid_field("logit_bias" if body.logit_bias else body.prompt_field):
                    sequence = engine.sequence(
                        prompt,
                        body.sampling(room, choice),
                        precision,
                        grammar and grammar.copy(),
                        is_repeatable=body.seed is not None,
                        top_logprobs=body.num_logprobs,
                        scores_prompt=body.echoes and body.num_logprobs is not None,
                        prompt_logprobs=prompt_logprobs,
                    )
                completions.append(Completion(engine, prompt, sequence))
        return completions

    def _room(self, body: Body, prompt: Prompt) -> int:
        room = self._context - len(prompt.tokens)
        asked = body.max_new_tokens
        if room < (asked or 1):
            more = f", and {asked:,} more were asked for" if asked else ""
            raise self._too_long(body, f"{len(prompt.tokens):,}{more}")
        return room

    def _too_long(self, body: Body, length: str) -> ApiError:
        message = (
            f"This model's maximum context length is {self._context:,} tokens. The prompt has "
            f"{length}. Shorten the prompt, or lower max_tokens."
        )
        return ApiError(400, message, "context_length_exceeded", body.prompt_field)

    def _warn_of_unused(self, body: ChatBody) -> None:
        reason = "means nothing to this model's chat template"
        is_reasoner = self._template.format.is_reasoner
        if body.reasoning_effort not in (None, "none") and not is_reasoner:
            self._extra_fields.warn_once("reasoning_effort", reason)
        for name in body.chat_template_kwargs or ():
            if name not in self._template.source and not (is_reasoner and "thinking" in name):
                self._extra_fields.warn_once(f"chat_template_kwargs.{name[:60]}", reason)


@contextmanager
def _as_invalid_field(field: str) -> Iterator[None]:
    """Turn an `AnyprecError`, other than `PromptTooLong`, into a 400 that names `field`."""
    try:
        yield
    except PromptTooLong:
        raise
    except AnyprecError as error:
        raise ApiError(400, str(error), "invalid_value", field) from None
