"""The routes."""

import asyncio
import json
import time
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.responses import StreamingResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from .access import Access
from .answers import Answer
from .bodies import Body, ChatBody, TextBody
from .line import Line, Ticket
from .menu import Menu
from .refusals import Refusal

MAX_BODY_BYTES = 2**21
_ROUTES = "/v1/models, /v1/chat/completions and /v1/completions"


def make_app(menu: Menu, line: Line, access: Access) -> FastAPI:
    """The routes read their bodies themselves: after the key is checked, and within a limit."""
    started, watchers = int(time.time()), set[asyncio.Task[None]]()

    async def check_access(request: Request) -> None:
        access.check(request.headers)

    app = FastAPI(openapi_url=None, dependencies=[Depends(check_access)])

    def describe(name: str) -> dict[str, Any]:
        return {"id": name, "object": "model", "created": started, "owned_by": "anyprec"}

    async def watch(request: Request, ticket: Ticket) -> None:
        while (await request.receive())["type"] != "http.disconnect":  # It follows an answer, too.
            pass
        line.leave(ticket)

    async def complete(request: Request, kind: type[Body]) -> Response:
        body = kind.parse(await _read_body(request))
        ticket = Ticket(body, menu.choose(body.model))
        line.join(ticket)
        watchers.add(watcher := asyncio.create_task(watch(request, ticket)))
        watcher.add_done_callback(watchers.discard)
        await ticket.hear()  # Until its turn, when a refusal can still have its status.
        if body.stream:
            headers = {"Cache-Control": "no-cache"}
            return StreamingResponse(Answer(ticket).events(), 200, headers, "text/event-stream")
        return _json(await Answer(ticket).whole())

    @app.get("/v1/models")
    async def models() -> Response:
        return _json({"object": "list", "data": [describe(name) for name in menu.names]})

    @app.get("/v1/models/{name:path}")
    async def model(name: str) -> Response:
        return _json(describe(menu.choose(name).name))

    @app.post("/v1/chat/completions")
    async def chat_completions(request: Request) -> Response:
        return await complete(request, ChatBody)

    @app.post("/v1/completions")
    async def completions(request: Request) -> Response:
        return await complete(request, TextBody)

    @app.exception_handler(Refusal)
    async def refuse(_: Request, refusal: Refusal) -> Response:
        return _json(refusal.to_json(), refusal.status)

    @app.exception_handler(HTTPException)
    async def refuse_route(request: Request, error: HTTPException) -> Response:
        asked = f"{request.method} {request.scope['path'][:200]}"
        message = f"{error.detail}: {asked}. This server has {_ROUTES}."
        return await refuse(request, Refusal(error.status_code, message, "unknown_url"))

    return app


async def _read_body(request: Request) -> bytes:
    data = bytearray()
    try:
        async for piece in request.stream():
            data += piece
            if len(data) > MAX_BODY_BYTES:
                message = f"The body is past the limit of {MAX_BODY_BYTES:,} bytes. Shorten it."
                raise Refusal(413, message, "request_too_large")
    except ClientDisconnect:
        raise Refusal(499, "The client went away.") from None
    return bytes(data).removeprefix(b"\xef\xbb\xbf")  # Windows marks the files that it saves.


def _json(data: dict[str, Any], status: int = 200) -> Response:
    """In ASCII, which holds even a folder's name that is not UTF-8."""
    return Response(json.dumps(data), status, media_type="application/json")
