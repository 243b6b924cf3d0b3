"""An answer in OpenAI's form: whole, or as server-sent events."""

import json
import time
import uuid
from collections.abc import AsyncIterator
from typing import Any

from anyprec_quant.writing.settings import Generation

from .bodies import ChatBody
from .line import Ticket
from .refusals import Refusal


class Answer:
    """The answer to a request whose turn has come."""

    def __init__(self, ticket: Ticket) -> None:
        self._ticket, self._is_chat = ticket, isinstance(ticket.body, ChatBody)
        kind = "chat.completion.chunk" if ticket.body.stream else "chat.completion"
        self._head = {
            "id": f"{'chatcmpl' if self._is_chat else 'cmpl'}-{uuid.uuid4().hex}",
            "object": kind if self._is_chat else "text_completion",
            "created": int(time.time()),
            "model": ticket.choice.name,
        }

    async def whole(self) -> dict[str, Any]:
        while isinstance(result := await self._ticket.hear(), str):
            pass
        message = {"message": {"role": "assistant", "content": result.text}}
        return self._chunk(message, result.text, result.finish_reason) | _usage(result)

    async def events(self) -> AsyncIterator[str]:
        if self._is_chat:
            yield _event(self._chunk({"delta": {"role": "assistant", "content": ""}}, ""))
        try:
            while isinstance(result := await self._ticket.hear(), str):
                yield _event(self._chunk({"delta": {"content": result}}, result))
        except Refusal as refusal:  # The status has been sent.
            yield _event(refusal.to_json())
            return
        yield _event(self._chunk({"delta": {}}, "", result.finish_reason))
        if (options := self._ticket.body.stream_options) and options.include_usage:
            yield _event(self._head | {"choices": []} | _usage(result))
        yield "data: [DONE]\n\n"

    def _chunk(self, turn: dict[str, Any], text: str, reason: str | None = None) -> dict[str, Any]:
        words = turn if self._is_chat else {"text": text}
        choice = {"index": 0, **words, "logprobs": None, "finish_reason": reason}
        return self._head | {"choices": [choice]}


def _usage(result: Generation) -> dict[str, Any]:
    read, written = result.prompt_tokens, result.new_tokens
    counts = {"prompt_tokens": read, "completion_tokens": written, "total_tokens": read + written}
    return {"usage": counts}


def _event(data: dict[str, Any]) -> str:
    return f"data: {json.dumps(data)}\n\n"
