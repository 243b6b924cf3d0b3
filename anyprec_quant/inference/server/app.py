"""The server's HTTP routes."""

import asyncio
import json
import time
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import StreamingResponse
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect

from .answers import Answer, TokenDecoder
from .authorization import LOCAL_ORIGIN, Access
from .bodies import Body, ChatBody, Preparer, TextBody
from .request_queue import QueuedRequest, RequestQueue
from .validation import ApiError, ModelNames

MAX_BODY_BYTES = 2**21
_ROUTES = "/v1/models, /v1/chat/completions, /v1/completions and /health"
_USE_CHAT_COMPLETIONS = (
    " Set the client to use chat completions: in the OpenAI Agents SDK, call "
    'set_default_openai_api("chat_completions"); in pydantic-ai, name the model openai-chat:NAME.'
)


def make_app(
    model_names: ModelNames, preparer: Preparer, queue: RequestQueue, access: Access
) -> FastAPI:
    """Build the app. Routes read their own bodies, after the key is checked and within a limit."""
    started = int(time.time())
    watchers = set[asyncio.Task[None]]()
    decoder = TokenDecoder(preparer.tokenizer)

    async def check_access(request: Request) -> None:
        if request.scope["path"] != "/health":  # A supervisor's probe has no key.
            access.check(request.headers)

    app = FastAPI(openapi_url=None, dependencies=[Depends(check_access)])
    app.add_middleware(
        CORSMiddleware,
        allow_origins=access.origins,
        allow_origin_regex=LOCAL_ORIGIN,
        allow_methods=["GET", "POST"],
        allow_headers=["*"],
    )

    def describe(name: str) -> dict[str, Any]:
        return {"id": name, "object": "model", "created": started, "owned_by": "anyprec"}

    async def abort_on_disconnect(request: Request, queued: QueuedRequest) -> None:
        while (await request.receive())["type"] != "http.disconnect":  # Also sent after an answer.
            pass
        queue.end(queued, ApiError(499, "The client went away."))

    async def complete(request: Request, kind: type[Body]) -> Response:
        body = await asyncio.to_thread(preparer.parse, kind, await _read_body(request))
        model = await asyncio.to_thread(model_names.choose, body.model)
        queued = QueuedRequest(body, model)
        queue.join(queued)
        try:
            completions = await asyncio.to_thread(preparer.completions, body, model.precision)
        except BaseException:
            queue.end(queued)
            raise
        queue.submit(queued, completions)
        watchers.add(watcher := asyncio.create_task(abort_on_disconnect(request, queued)))
        watcher.add_done_callback(watchers.discard)
        answer = Answer(queued, decoder)
        if body.stream:
            headers = {"Cache-Control": "no-cache"}
            return StreamingResponse(answer.events(), 200, headers, "text/event-stream")
        return StreamingResponse(await answer.whole(), media_type="application/json")

    @app.get("/health")
    async def health() -> Response:
        return _json({"status": "closing"}, 503) if queue.is_closed else _json({"status": "ok"})

    @app.get("/v1/models")
    async def models() -> Response:
        return _json({"object": "list", "data": [describe(name) for name in model_names.names]})

    @app.get("/v1/models/{name:path}")
    async def model(name: str) -> Response:
        return _json(describe(model_names.choose(name).name))

    @app.post("/v1/chat/completions")
    async def chat_completions(request: Request) -> Response:
        return await complete(request, ChatBody)

    @app.post("/v1/completions")
    async def completions(request: Request) -> Response:
        return await complete(request, TextBody)

    @app.exception_handler(ApiError)
    async def refuse(_: Request, error: ApiError) -> Response:
        return _json(error.to_json(), error.status)

    @app.exception_handler(HTTPException)
    async def refuse_route(request: Request, error: HTTPException) -> Response:
        asked = f"{request.method} {request.scope['path'][:200]}"
        message = f"{error.detail}: {asked}. This server has {_ROUTES}."
        if "responses" in request.scope["path"].split("/"):
            message += _USE_CHAT_COMPLETIONS
        return await refuse(request, ApiError(error.status_code, message, "unknown_url"))

    return app


async def _read_body(request: Request) -> bytes:
    data = bytearray()
    try:
        async for piece in request.stream():
            data += piece
            if len(data) > MAX_BODY_BYTES:
                message = f"The body is past the limit of {MAX_BODY_BYTES:,} bytes. Shorten it."
                raise ApiError(413, message, "request_too_large")
    except ClientDisconnect:
        raise ApiError(499, "The client went away.") from None
    return bytes(data).removeprefix(b"\xef\xbb\xbf")  # Files saved on Windows may have a BOM.


def _json(data: dict[str, Any], status: int = 200) -> Response:
    """Return a JSON response in ASCII, which can hold even a folder's name that is not UTF-8."""
    return Response(json.dumps(data), status, media_type="application/json")
