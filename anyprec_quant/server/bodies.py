"""What a request may hold. Whatever would change the answer, and is not built, is refused."""

import secrets
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError

from anyprec_quant.chats.prompts import Prompt, encode_chat, encode_text
from anyprec_quant.engine.options import RANDOM_STATES, Sampling

from .refusals import Refusal

# With the values at which each changes nothing, and which many clients always send.
_UNSUPPORTED: dict[str, list[object]] = {
    "n": [1],
    "best_of": [1],
    "echo": [False],
    "suffix": [""],
    "frequency_penalty": [0],
    "presence_penalty": [0],
    "logit_bias": [{}],
    "logprobs": [False],
    "top_logprobs": [0],
    "tools": [[]],
    "functions": [[]],
    "tool_choice": ["none", "auto"],
    "response_format": [{"type": "text"}],
    "modalities": [["text"]],
}


def _as_list(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _only_prompt(value: object) -> object:
    return value[0] if isinstance(value, list) and len(value) == 1 else value


def _join_parts(value: object) -> object:
    if not isinstance(value, list):
        return value
    texts = [p.get("text") if isinstance(p, dict) and p.get("type") == "text" else 0 for p in value]
    if not all(isinstance(text, str) for text in texts):
        raise ValueError("only parts of type text are supported")
    return "".join(map(str, texts))


Count = Annotated[int, Field(ge=1, le=2**31)]
Stops = Annotated[
    list[Annotated[str, Field(max_length=256)]], Field(max_length=16), BeforeValidator(_as_list)
]


class _Checked(BaseModel):
    model_config = ConfigDict(strict=True, allow_inf_nan=False, extra="allow")


class StreamOptions(_Checked):
    include_usage: bool | None = None


class Message(_Checked):
    role: Literal["system", "developer", "user", "assistant"]
    content: Annotated[str, BeforeValidator(_join_parts)]


class Body(_Checked):
    """What both kinds of completion take."""

    prompt_field: ClassVar[str]
    default_tokens: ClassVar[int]

    model: str
    max_tokens: Count | None = None
    max_completion_tokens: Count | None = None
    temperature: Annotated[float, Field(ge=0, le=2)] | None = None
    top_p: Annotated[float, Field(ge=0, le=1)] | None = None
    top_k: Annotated[int, Field(ge=-1, le=2**31)] | None = None
    repetition_penalty: Annotated[float, Field(ge=0.01, le=100)] | None = None
    seed: int | None = None
    stop: Stops | None = None
    stream: bool | None = None
    stream_options: StreamOptions | None = None

    @classmethod
    def parse(cls, data: bytes) -> Self:
        try:
            body = cls.model_validate_json(data)
        except ValidationError as error:
            first = error.errors()[0]
            param = ".".join(map(str, first["loc"])) or None
            problem = first["msg"].removeprefix("Value error, ")
            raise Refusal(
                400, f"{param or 'The body'}: {problem}.", "invalid_value", param
            ) from None
        for key, value in (body.model_extra or {}).items():
            # logprobs=0 asks for some, though Python takes it for False.
            asks = key == "logprobs" and type(value) is int
            if key in _UNSUPPORTED and (asks or value not in [None, *_UNSUPPORTED[key]]):
                message = f"{key} is not supported by this server. Leave it out."
                raise Refusal(400, message, "unsupported_parameter", key)
        return body

    def prepare(self, tokenizer: Any, context: int) -> tuple[Prompt, Sampling]:
        """The prompt and the sampling, if the prompt and its answer fit in `context` tokens."""
        prompt = self._encode(tokenizer)
        asked = self.max_completion_tokens or self.max_tokens
        room = context - len(prompt.tokens)
        if room < (asked or 1):
            more = f", and {asked:,} more were asked for" if asked else ""
            raise Refusal(
                400,
                f"This model's maximum context length is {context:,} tokens. The prompt has "
                f"{len(prompt.tokens):,}{more}. Shorten the prompt, or lower max_tokens.",
                "context_length_exceeded",
                self.prompt_field,
            )
        sampling = Sampling(
            asked or min(room, self.default_tokens),
            1.0 if self.temperature is None else self.temperature,
            secrets.randbelow(RANDOM_STATES) if self.seed is None else self.seed % RANDOM_STATES,
            self.top_p,
            self.top_k and max(self.top_k, 0),  # Other servers take -1 for all.
            self.repetition_penalty,
        )
        return replace(prompt, stops=(*prompt.stops, *filter(None, self.stop or ()))), sampling

    def _encode(self, tokenizer: Any) -> Prompt:
        raise NotImplementedError


class ChatBody(Body):
    prompt_field = "messages"
    default_tokens = 2**31

    messages: Annotated[list[Message], Field(min_length=1, max_length=4096)]

    def _encode(self, tokenizer: Any) -> Prompt:
        turns = [
            {"role": "system" if turn.role == "developer" else turn.role, "content": turn.content}
            for turn in self.messages
        ]
        return encode_chat(tokenizer, turns, "Change the messages")


class TextBody(Body):
    prompt_field = "prompt"
    default_tokens = 16

    prompt: Annotated[str, BeforeValidator(_only_prompt)]

    def _encode(self, tokenizer: Any) -> Prompt:
        return encode_text(tokenizer, self.prompt)
