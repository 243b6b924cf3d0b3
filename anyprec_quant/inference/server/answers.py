"""An answer in OpenAI's form: whole, or as server-sent events.

An `Answer` has a choice for each completion. Chats and text completions differ in the form of a
choice, and of its log probabilities.
"""

import asyncio
import json
import re
import secrets
import string
import time
import uuid
from collections.abc import AsyncIterator, Iterator, Sequence
from functools import cache, lru_cache
from typing import Any

from anyprec_quant.chats.control_tokens import encode_bare
from anyprec_quant.inference.engine.generation import Completion
from anyprec_quant.inference.engine.sequence import Logprobs

from .bodies import Body, TextBody
from .request_queue import QueuedRequest, Update
from .validation import ApiError

_MIN_LOGPROB = -9999.0  # OpenAI's lowest logprob, as JSON has no infinity.
_CACHED_TOKENS = 2**14

Json = dict[str, Any]


class TokenDecoder:
    """A decoder of single tokens to their bytes and text."""

    def __init__(self, tokenizer: Any) -> None:
        self._tokenizer = tokenizer
        self._anchor = encode_bare(tokenizer, "a")
        self.bytes_of = lru_cache(_CACHED_TOKENS)(self._bytes_of)

    def decode(self, tokens: list[int]) -> str:
        return self._tokenizer.decode(tokens, clean_up_tokenization_spaces=False)

    def text_of(self, token: int) -> str:
        """Return a token's text.

        Part of a character is spelled in bytes, as OpenAI does, which keeps such tokens apart.
        """
        data = self.bytes_of(token)
        try:
            return data.decode()
        except UnicodeDecodeError:
            return "bytes:" + "".join(f"\\x{byte:02x}" for byte in data)

    def _bytes_of(self, token: int) -> bytes:
        # Decode it after another token, since SentencePiece drops the space of a first one.
        text = self.decode([*self._anchor, token]).removeprefix(self.decode(self._anchor))
        if "\N{REPLACEMENT CHARACTER}" in text:
            piece = self._tokenizer.convert_ids_to_tokens(token)
            if re.fullmatch("<0x[0-9A-F]{2}>", piece):
                return bytes.fromhex(piece[3:5])
            if all(letter in _byte_alphabet() for letter in piece):
                return bytes(_byte_alphabet()[letter] for letter in piece)
        return text.encode()


class Answer:
    """The answer to a request that has been submitted."""

    def __init__(self, queued: QueuedRequest, decoder: TokenDecoder) -> None:
        self._queued = queued
        body = queued.body
        self._choices = [
            _TextChoice(index, completion, body, decoder)
            if isinstance(body, TextBody)
            else _ChatChoice(index, completion, body, decoder)
            for index, completion in enumerate(queued.completions)
        ]
        is_chat = not isinstance(body, TextBody)
        kind = "chat.completion.chunk" if body.stream else "chat.completion"
        self._head: Json = {
            "id": f"{'chatcmpl' if is_chat else 'cmpl'}-{uuid.uuid4().hex}",
            "object": kind if is_chat else "text_completion",
            "created": int(time.time()),
            "model": queued.model.name,
        }
        if body.stream_options and body.stream_options.include_usage:
            self._head["usage"] = None

    async def whole(self) -> Iterator[str]:
        """Wait until the answer is finished, and return its JSON in pieces."""
        await self._queued.get()
        return self._pieces()

    async def events(self) -> AsyncIterator[str]:
        """Yield the answer as server-sent events, while it is generated."""
        for choice in self._choices:
            for chunk in choice.opening():
                yield _event(self._head | {"choices": [chunk]})
        try:
            while update := await self._queued.get():
                if self._queued.body.echoes:  # A prompt's logprobs would hold up the event loop.
                    yield await asyncio.to_thread(self._events, update)
                else:
                    yield self._events(update)
        except ApiError as error:  # The HTTP status is already sent, so the error is an event.
            yield _event(error.to_json())
            return
        if "usage" in self._head:
            yield _event(self._head | {"choices": [], "usage": usage_of(self._queued)})
        yield "data: [DONE]\n\n"

    def _pieces(self) -> Iterator[str]:
        """Yield the JSON one choice at a time, since each can have megabytes of logprobs."""
        before = json.dumps(self._head | {"usage": usage_of(self._queued), "choices": []})[:-2]
        for choice in self._choices:
            yield before + json.dumps(choice.whole())
            before = ", "
        yield "]}"

    def _events(self, update: Update) -> str:
        chunks = self._choices[update.choice].chunks(update)
        return "".join(_event(self._head | {"choices": [chunk]}) for chunk in chunks)


def usage_of(queued: QueuedRequest) -> Json:
    """Return a request's token counts. A prompt counts once, however many choices it has."""
    sequences = [completion.sequence for completion in queued.completions]
    firsts = sequences[:: queued.body.n or 1]
    prompt_tokens = sum(len(sequence.prompt) for sequence in firsts)
    new_tokens = sum(len(each.new_tokens) for each in sequences if queued.body.max_new_tokens != 0)
    return {
        "prompt_tokens": prompt_tokens,
        "completion_tokens": new_tokens,
        "total_tokens": prompt_tokens + new_tokens,
        "prompt_tokens_details": {"cached_tokens": sum(each.cached_tokens for each in firsts)},
    }


class _ChatChoice:
    """One choice of a chat completion."""

    def __init__(
        self, index: int, completion: Completion, body: Body, decoder: TokenDecoder
    ) -> None:
        self._index = index
        self._completion = completion
        self._has_logprobs = body.num_logprobs is not None
        self._decoder = decoder
        self._sent_tokens = 0
        self._sent_calls = 0

    def whole(self) -> Json:
        answer = self._completion.answer
        message: Json = {"role": "assistant", "content": answer.content}
        if answer.reasoning:
            message["reasoning_content"] = answer.reasoning
        if answer.calls:
            message["content"] = answer.content or None
            message["tool_calls"] = [_new_call(call.name, call.arguments) for call in answer.calls]
        tokens = len(self._completion.sequence.new_tokens)
        return self._choice({"message": message}, tokens, self._completion.finish_reason)

    def opening(self) -> list[Json]:
        return [self._choice({"delta": {"role": "assistant", "content": ""}}, 0)]

    def chunks(self, update: Update) -> list[Json]:
        deltas: list[Json] = []
        for kind, text in update.deltas:
            if kind in ("reasoning", "content"):
                deltas.append({"reasoning_content" if kind == "reasoning" else kind: text})
                continue
            self._sent_calls += kind == "call"
            call = _new_call(text, "") if kind == "call" else {"function": {"arguments": text}}
            deltas.append({"tool_calls": [{"index": self._sent_calls - 1, **call}]})
        chunks = [self._choice({"delta": delta}, update.tokens) for delta in deltas]
        if update.finish_reason:
            chunks.append(self._choice({"delta": {}}, update.tokens, update.finish_reason))
        return chunks

    def _choice(self, words: Json, tokens: int, reason: str | None = None) -> Json:
        """Return a choice's JSON, with the logprobs not yet sent among its first `tokens`."""
        sequence = self._completion.sequence
        if tokens and sequence.new_tokens[tokens - 1] in sequence.end_tokens:
            tokens -= 1
        new = slice(self._sent_tokens, tokens)
        logprobs = None
        if self._has_logprobs and (tokens > self._sent_tokens or "message" in words):
            logprobs = _chat_logprobs(
                self._decoder, sequence.new_tokens[new], sequence.logprobs[new]
            )
        self._sent_tokens = tokens
        return {"index": self._index, **words, "logprobs": logprobs, "finish_reason": reason}


class _TextChoice:
    """One choice of a text completion."""

    def __init__(
        self, index: int, completion: Completion, body: TextBody, decoder: TokenDecoder
    ) -> None:
        self._index = index
        self._completion = completion
        self._body = body
        self._decoder = decoder
        self._owes_echo = body.echoes
        self._sent_tokens = 0
        self._offset = 0

    def whole(self) -> Json:
        completion = self._completion
        tokens = len(completion.sequence.new_tokens)
        return self._choice(completion.answer.content, tokens, completion.finish_reason)

    def opening(self) -> list[Json]:
        return []

    def chunks(self, update: Update) -> list[Json]:
        text = "".join(delta.text for delta in update.deltas)
        return [self._choice(text, update.tokens, update.finish_reason)]

    def _choice(self, text: str, count: int, reason: str | None) -> Json:
        sequence = self._completion.sequence
        if self._body.max_new_tokens == 0:  # The engine always generates a token, so hide it.
            text = ""
            count = 0
            reason = "length"
        tokens = sequence.new_tokens[self._sent_tokens : count]
        own: list[Logprobs | None] = [*sequence.logprobs[self._sent_tokens : count]]
        self._sent_tokens = count
        if self._owes_echo:
            self._owes_echo = False
            given = self._body.prompt[self._index // (self._body.n or 1)]
            text = (given if isinstance(given, str) else self._decoder.decode(given)) + text
            tokens = sequence.prompt + tokens
            own = [None, *sequence.prompt_logprobs, *own]
        logprobs = None
        if self._body.num_logprobs is not None:
            logprobs, self._offset = _text_logprobs(self._decoder, tokens, own, self._offset)
        return {"index": self._index, "text": text, "logprobs": logprobs, "finish_reason": reason}


def _chat_logprobs(
    decoder: TokenDecoder, tokens: Sequence[int], logprobs: Sequence[Logprobs]
) -> dict[str, Any]:
    def entry(token: int, logprob: float) -> dict[str, Any]:
        data = list(decoder.bytes_of(token))
        return {
            "token": decoder.text_of(token),
            "logprob": max(logprob, _MIN_LOGPROB),
            "bytes": data,
        }

    content = [
        entry(token, own.chosen) | {"top_logprobs": [entry(*other) for other in own.top]}
        for token, own in zip(tokens, logprobs, strict=True)
    ]
    return {"content": content, "refusal": None}


def _text_logprobs(
    decoder: TokenDecoder, tokens: Sequence[int], logprobs: Sequence[Logprobs | None], offset: int
) -> tuple[dict[str, Any], int]:
    """Return a text's logprobs (None for a prompt's first token), and the offset of its end."""
    offsets = []
    tops: list[dict[str, float] | None] = []
    for token, own in zip(tokens, logprobs, strict=True):
        offsets.append(offset)
        offset += sum(byte & 0xC0 != 0x80 for byte in decoder.bytes_of(token))  # Characters.
        top: dict[str, float] = {}
        for other, logprob in [*own.top, (token, own.chosen)] if own else ():
            top.setdefault(decoder.text_of(other), max(logprob, _MIN_LOGPROB))
        tops.append(top or None)
    described = {
        "tokens": [decoder.text_of(token) for token in tokens],
        "token_logprobs": [own and max(own.chosen, _MIN_LOGPROB) for own in logprobs],
        "top_logprobs": tops,
        "text_offset": offsets,
    }
    return described, offset


@cache
def _byte_alphabet() -> dict[str, int]:
    from transformers.convert_slow_tokenizer import bytes_to_unicode

    return {letter: byte for byte, letter in bytes_to_unicode().items()}


def _new_call(name: str, arguments: str) -> Json:
    # Nine letters or digits, which every chat template accepts.
    call_id = "".join(secrets.choice(string.ascii_letters + string.digits) for _ in range(9))
    return {"id": call_id, "type": "function", "function": {"name": name, "arguments": arguments}}


def _event(data: Json) -> str:
    return f"data: {json.dumps(data)}\n\n"
