"""The requests in the order of their coming. The model answers one at a time, at its precision."""

import asyncio
import threading
from collections import deque
from contextlib import suppress

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.progress import notify
from anyprec_quant.writing.settings import Generation
from anyprec_quant.writing.writer import Writer

from .bodies import Body
from .menu import Choice
from .refusals import Refusal

# A wait with no end cannot be interrupted on Windows.
_WAIT_SECONDS = 0.2
_CLOSING = 503, "The server is shutting down."


class Ticket:
    """One request. It is made and read on the event loop, and answered from the model's thread."""

    def __init__(self, body: Body, choice: Choice) -> None:
        self.body, self.choice, self.gone = body, choice, threading.Event()
        self._loop = asyncio.get_running_loop()
        self._events = asyncio.Queue[str | Generation | Refusal]()

    def tell(self, event: str | Generation | Refusal) -> None:
        with suppress(RuntimeError):  # The loop has closed.
            self._loop.call_soon_threadsafe(self._events.put_nowait, event)

    async def hear(self) -> str | Generation:
        """The next piece of text, the first of which is empty, or at last the whole."""
        if isinstance(event := await self._events.get(), Refusal):
            raise event
        return event


class Line:
    """Only the thread that calls `answer_next` touches the model and its tokenizer."""

    def __init__(self, writer: Writer, max_queue: int, max_context: int) -> None:
        self.places = max_queue + 1
        self._writer, self._context = writer, min(max_context, writer.context or max_context)
        self._waiting = deque[Ticket]()
        self._current: Ticket | None = None
        self._changed, self._closed = threading.Condition(), False

    def join(self, ticket: Ticket) -> None:
        with self._changed:
            if self._closed:
                raise Refusal(*_CLOSING)
            if len(self._waiting) + (self._current is not None) >= self.places:
                message = "The server's queue is full. Try again later, or raise --max-queue."
                raise Refusal(429, message, "rate_limit_exceeded")
            self._waiting.append(ticket)
            self._changed.notify()

    def leave(self, ticket: Ticket) -> None:
        """Do no more for a client that has gone, and free its place."""
        ticket.gone.set()
        ticket.tell(Refusal(499, "The client went away."))
        with self._changed, suppress(ValueError):
            self._waiting.remove(ticket)

    def close(self) -> None:
        with self._changed:
            self._closed = True
            for ticket in filter(None, [self._current, *self._waiting]):
                ticket.tell(Refusal(*_CLOSING))

    def answer_next(self) -> None:
        """Answer one request, if there is one within a moment."""
        with self._changed:
            if not self._changed.wait_for(lambda: self._waiting, _WAIT_SECONDS):
                return
            ticket = self._current = self._waiting.popleft()
        result: Generation | Refusal
        try:
            result = self._answer(ticket)
            counts = f"{result.prompt_tokens:,} tokens read, {result.new_tokens:,} written"
            notify(f"{ticket.choice.name}: {counts} ({result.finish_reason}).")
        except Refusal as refusal:
            result = refusal
        except Exception as error:  # One request must not end the others.
            notify(f"{ticket.choice.name} failed: {type(error).__name__}, {first_line(error)!r}")
            result = Refusal(500, "The model failed. The server's log gives the reason.")
        with self._changed:  # First, so that a client which has its answer finds the place free.
            self._current = None
        ticket.tell(result)

    def _answer(self, ticket: Ticket) -> Generation:
        writer, body, choice = self._writer, ticket.body, ticket.choice
        try:
            prompt, sampling = body.prepare(writer.tokenizer, self._context)
        except AnyprecError as error:
            raise Refusal(400, str(error), "invalid_value", body.prompt_field) from None
        writer.select(choice.precision)
        ticket.tell("")
        return writer.write(prompt, sampling, choice.bits, ticket.tell, ticket.gone.is_set)
