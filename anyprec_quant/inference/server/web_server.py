"""Run uvicorn on a thread of its own, beside the model's.

uvicorn times only the wait between two requests. `TimedProtocol` also closes a connection whose
client does not finish its request, or does not read the answer.
"""

import asyncio
import signal
import socket
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import h11
import uvicorn
from fastapi import FastAPI
from uvicorn.protocols.http.h11_impl import H11Protocol

from anyprec_quant.errors import AnyprecError

from .request_queue import RequestQueue

CLIENT_SECONDS = 30.0
# If more connections than this wait for their clients, the oldest time out after `GRACE_SECONDS`.
MAX_WAITING_CLIENTS = 64
GRACE_SECONDS = 1.0
# The connections allowed beyond the queue's capacity. Each may hold a body that is still arriving.
SPARE_CONNECTIONS = 128
_CLOSING_SECONDS = 2


class TimedProtocol(H11Protocol):
    """An HTTP connection with a timeout, which restarts whenever the client must send or read."""

    _since = 0.0
    _unsent = 0
    """The bytes that the client had yet to take when the timer started."""
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        transport.set_write_buffer_limits(0)  # So that any unsent byte calls `pause_writing`.
        self._start_timer()
        others = (each for each in self.connections if isinstance(each, TimedProtocol))
        waiting = sorted(filter(TimedProtocol._waits_for_client, others), key=lambda c: c._since)
        for other in waiting[:-MAX_WAITING_CLIENTS]:
            if self._since - other._since > GRACE_SECONDS:
                other._time_out()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    def pause_writing(self) -> None:
        self._start_timer()
        super().pause_writing()

    def on_response_complete(self) -> None:
        self._start_timer()
        super().on_response_complete()

    def _start_timer(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._since = self.loop.time()
        self._unsent = self.transport.get_write_buffer_size()
        self._timer = self.loop.call_later(CLIENT_SECONDS, self._time_out)

    def _waits_for_client(self) -> bool:
        is_unfinished = self.conn.their_state in (h11.IDLE, h11.SEND_BODY)
        return is_unfinished or self.transport.get_write_buffer_size() > 0

    def _time_out(self) -> None:
        if 0 < self.transport.get_write_buffer_size() < self._unsent:  # It reads, though slowly.
            self._start_timer()
        elif self._waits_for_client():
            self.transport.abort()  # `close` would wait for the unsent bytes to be taken.


@contextmanager
def running(
    app: FastAPI, listener: socket.socket, queue: RequestQueue
) -> Iterator[Callable[[], bool]]:
    """Run the web server during the block, and yield a function that tells whether it is alive.

    At the end, the requests that are still in the queue are refused.
    """
    config = uvicorn.Config(
        app,
        log_config=None,  # The caller's logging stays as it is.
        access_log=False,
        lifespan="off",
        http=TimedProtocol,
        ws="none",
        limit_concurrency=queue.capacity + SPARE_CONNECTIONS,
        timeout_graceful_shutdown=_CLOSING_SECONDS,
    )
    server = uvicorn.Server(config)
    thread = threading.Thread(target=server.run, args=([listener],), daemon=True)
    thread.start()
    try:
        with _sigterm_as_sigint():
            yield thread.is_alive
        if not thread.is_alive():
            raise AnyprecError("The web server stopped, for the reason above. Start it again.")
    finally:
        queue.close()
        server.should_exit = True
        thread.join()


@contextmanager
def _sigterm_as_sigint() -> Iterator[None]:
    """Treat SIGTERM as Ctrl-C, unless it has a handler already or this is not the main thread."""
    is_main = threading.current_thread() is threading.main_thread()
    if not is_main or signal.getsignal(signal.SIGTERM) != signal.SIG_DFL:
        yield
        return
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
