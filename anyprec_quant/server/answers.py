"""An answer in OpenAI's form: whole, or as server-sent events."""

import json
import time
import uuid
from collections.abc import AsyncIterator
from typing import Any

from anyprec_quant.engine.options import Generation

from .bodies import ChatBody
from .refusals import Refusal
from .request_queue import QueuedRequest


class Answer:
    """The answer to a request whose turn has come."""

    def __init__(self, queued: QueuedRequest) -> None:
        self._queued = queued
        self._is_chat = isinstance(queued.body, ChatBody)
        kind = "chat.completion.chunk" if queued.body.stream else "chat.completion"
        self._head = {
            "id": f"{'chatcmpl' if self._is_chat else 'cmpl'}-{uuid.uuid4().hex}",
            "object": kind if self._is_chat else "text_completion",
            "created": int(time.time()),
            "model": queued.model.name,
        }

    async def whole(self) -> dict[str, Any]:
        while isinstance(result := await self._queued.get(), str):
            pass
        message = {"message": {"role": "assistant", "content": result.text}}
        return self._chunk(message, result.text, result.finish_reason) | _usage(result)

    async def events(self) -> AsyncIterator[str]:
        if self._is_chat:
            yield _event(self._chunk({"delta": {"role": "assistant", "content": ""}}, ""))
        try:
            while isinstance(result := await self._queued.get(), str):
                yield _event(self._chunk({"delta": {"content": result}}, result))
        except Refusal as refusal:  # The status has been sent.
            yield _event(refusal.to_json())
            return
        yield _event(self._chunk({"delta": {}}, "", result.finish_reason))
        if (options := self._queued.body.stream_options) and options.include_usage:
            yield _event(self._head | {"choices": []} | _usage(result))
        yield "data: [DONE]\n\n"

    def _chunk(self, turn: dict[str, Any], text: str, reason: str | None = None) -> dict[str, Any]:
        words = turn if self._is_chat else {"text": text}
        choice = {"index": 0, **words, "logprobs": None, "finish_reason": reason}
        return self._head | {"choices": [choice]}


def _usage(result: Generation) -> dict[str, Any]:
    read = result.prompt_tokens
    written = result.new_tokens
    counts = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    return {"usage": counts}


def _event(data: dict[str, Any]) -> str:
    return f"data: {json.dumps(data)}\n\n"
