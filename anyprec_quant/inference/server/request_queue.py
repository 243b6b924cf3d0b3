"""The requests that run and those that wait. The event loop and the model's thread share them."""

import asyncio
import threading
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from anyprec_quant.chats.answer_parser import Delta
from anyprec_quant.inference.engine.generation import Completion

from .bodies import Body
from .validation import ApiError, ServedModel

_CLOSING = 503, "The server is shutting down."


class Update(NamedTuple):
    """What a step added to one choice."""

    choice: int
    deltas: list[Delta]
    tokens: int
    """How many tokens the choice has generated so far."""
    finish_reason: str | None


class QueuedRequest:
    """A request in the queue. The event loop makes and reads it; the model's thread answers it."""

    def __init__(self, body: Body, model: ServedModel) -> None:
        self.body = body
        self.model = model
        self.completions: list[Completion] = []
        self.unstarted = deque[int]()
        self.unfinished = body.num_sequences
        self.is_over = False
        self._loop = asyncio.get_running_loop()
        self._events = asyncio.Queue[Update | ApiError | None]()

    def put(self, event: Update | ApiError | None) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._events.put_nowait, event)

    async def get(self) -> Update | None:
        """Wait for a stream's next update. Return None once every choice is finished."""
        if isinstance(event := await self._events.get(), ApiError):
            raise event
        return event


class RequestQueue:
    """The accepted requests: at most `max_batch` that can run, and `max_queue` that wait."""

    def __init__(self, max_batch: int, max_queue: int) -> None:
        self.max_batch = max_batch
        self.capacity = max_batch + max_queue
        self.is_closed = False
        self._requests: list[QueuedRequest] = []
        self._changed = threading.Condition()

    def join(self, queued: QueuedRequest) -> None:
        """Reserve a place for a request before the work of preparing it, or refuse it."""
        with self._changed:
            if self.is_closed:
                raise ApiError(*_CLOSING)
            if len(self._requests) >= self.capacity:
                message = "The server's queue is full. Try again later, or raise --max-queue."
                raise ApiError(429, message, "rate_limit_exceeded")
            self._requests.append(queued)

    def submit(self, queued: QueuedRequest, completions: list[Completion]) -> None:
        with self._changed:
            queued.completions = completions
            queued.unstarted.extend(range(len(completions)))
            self._changed.notify()

    def end(self, queued: QueuedRequest, error: ApiError | None = None) -> None:
        """End a request, perhaps with an error. Its place is freed before its client is told."""
        with self._changed:
            if not queued.is_over:
                queued.is_over = True
                self._requests.remove(queued)
                queued.put(error)

    def close(self) -> None:
        with self._changed:
            self.is_closed = True
            for queued in list(self._requests):
                self.end(queued, ApiError(*_CLOSING))

    def wait(self, seconds: float) -> bool:
        """Wait up to `seconds` for a choice to start, and tell whether there is one."""
        with self._changed:
            return self._changed.wait_for(lambda: bool(self.with_unstarted()), seconds)

    def with_unstarted(self) -> list[QueuedRequest]:
        """Return the requests that have a choice to start, in the order of their turns."""
        with self._changed:
            return [queued for queued in self._requests if queued.unstarted]

    def start_choice(self, queued: QueuedRequest) -> int:
        """Return the number of a request's next choice, and move the request to the back."""
        with self._changed:
            if not queued.is_over:
                self._requests.remove(queued)
                self._requests.append(queued)
            return queued.unstarted.popleft()
