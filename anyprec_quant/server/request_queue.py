"""The requests in the order of their coming. The model answers one at a time, at its precision."""

import asyncio
import threading
from collections import deque
from contextlib import suppress

from anyprec_quant.engine.engine import Engine
from anyprec_quant.engine.options import Generation
from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.progress import notify

from .bodies import Body
from .model_names import ServedModel
from .refusals import Refusal

# A wait with no end cannot be interrupted on Windows.
_WAIT_SECONDS = 0.2
_CLOSING = 503, "The server is shutting down."


class QueuedRequest:
    """One request. It is made and read on the event loop, and answered from the model's thread."""

    def __init__(self, body: Body, model: ServedModel) -> None:
        self.body = body
        self.model = model
        self.gone = threading.Event()
        self._loop = asyncio.get_running_loop()
        self._events = asyncio.Queue[str | Generation | Refusal]()

    def put(self, event: str | Generation | Refusal) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._events.put_nowait, event)

    async def get(self) -> str | Generation:
        """The next piece of text, the first of which is empty, or at last the whole."""
        if isinstance(event := await self._events.get(), Refusal):
            raise event
        return event


class RequestQueue:
    """Only the thread that calls `answer_next` touches the model and its tokenizer."""

    def __init__(self, engine: Engine, max_queue: int, max_context: int) -> None:
        self.places = max_queue + 1
        self._engine = engine
        self._context = min(max_context, engine.context or max_context)
        self._waiting = deque[QueuedRequest]()
        self._current: QueuedRequest | None = None
        self._changed = threading.Condition()
        self._closed = False

    def join(self, queued: QueuedRequest) -> None:
        with self._changed:
            if self._closed:
                raise Refusal(*_CLOSING)
            if len(self._waiting) + (self._current is not None) >= self.places:
                message = "The server's queue is full. Try again later, or raise --max-queue."
                raise Refusal(429, message, "rate_limit_exceeded")
            self._waiting.append(queued)
            self._changed.notify()

    def leave(self, queued: QueuedRequest) -> None:
        """Do no more for a client that has gone, and free its place."""
        queued.gone.set()
        queued.put(Refusal(499, "The client went away."))
        with self._changed, suppress(ValueError):
            self._waiting.remove(queued)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for queued in filter(None, [self._current, *self._waiting]):
                queued.put(Refusal(*_CLOSING))

    def answer_next(self) -> None:
        """Answer one request, if there is one within a moment."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting, _WAIT_SECONDS):
                return
            queued = self._waiting.popleft()
            self._current = queued
        result: Generation | Refusal
        try:
            result = self._answer(queued)
            counts = f"{result.prompt_tokens:,} tokens read, {result.new_tokens:,} written"
            notify(f"{queued.model.name}: {counts} ({result.finish_reason}).")
        except Refusal as refusal:
            result = refusal
        except Exception as error:  # One request must not end the others.
            notify(f"{queued.model.name} failed: {type(error).__name__}, {first_line(error)!r}")
            result = Refusal(500, "The model failed. The server's log gives the reason.")
        with self._changed:  # First, so that a client which has its answer finds the place free.
            self._current = None
        queued.put(result)

    def _answer(self, queued: QueuedRequest) -> Generation:
        engine = self._engine
        body = queued.body
        model = queued.model
        try:
            prompt, sampling = body.prepare(engine.tokenizer, self._context)
        except AnyprecError as error:
            raise Refusal(400, str(error), "invalid_value", body.prompt_field) from None
        queued.put("")
        return engine.generate(
            prompt, sampling, model.precision, model.bits, queued.put, queued.gone.is_set
        )
