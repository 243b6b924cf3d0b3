"""Close the connections that never finish a request. uvicorn times only those between two."""

import asyncio
from typing import Any

import h11
from uvicorn.protocols.http.h11_impl import H11Protocol

REQUEST_SECONDS = 30.0
# With this many open, one that has had `GRACE_SECONDS` makes way for a new one.
CROWD = 64
GRACE_SECONDS = 1.0


class TimedProtocol(H11Protocol):
    _since = 0.0
    _timer: asyncio.TimerHandle | None = None

    def connection_made(self, transport: Any) -> None:
        super().connection_made(transport)
        self._await_request()
        others = (each for each in self.connections if isinstance(each, TimedProtocol))
        unfinished = sorted(filter(TimedProtocol._is_unfinished, others), key=lambda c: c._since)
        for other in unfinished[:-CROWD]:
            if self._since - other._since > GRACE_SECONDS:
                other._time_out()

    def connection_lost(self, exc: Exception | None) -> None:
        if self._timer:
            self._timer.cancel()
        super().connection_lost(exc)

    def on_response_complete(self) -> None:
        self._await_request()
        super().on_response_complete()

    def _await_request(self) -> None:
        if self._timer:
            self._timer.cancel()
        self._since = self.loop.time()
        self._timer = self.loop.call_later(REQUEST_SECONDS, self._time_out)

    def _is_unfinished(self) -> bool:
        return self.conn.their_state in (h11.IDLE, h11.SEND_BODY)

    def _time_out(self) -> None:
        if self._is_unfinished():
            self.transport.close()
