"""Serve a checkpoint over OpenAI's API, at the precision that each request names."""

import os
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path

from anyprec_quant.chats.prompts import warn_if_no_template
from anyprec_quant.errors import AnyprecError, BadArgument, check_integer
from anyprec_quant.files.documents import user_path
from anyprec_quant.formats.opening import Runnable, check_whole_bits, open_runnable
from anyprec_quant.inference.engine.generation_options import LoadOptions
from anyprec_quant.inference.server.authorization import Access, address_of, listen
from anyprec_quant.inference.server.validation import ModelNames
from anyprec_quant.precision import Precision, check_size
from anyprec_quant.progress import show_status
from anyprec_quant.source.origin import Origin
from anyprec_quant.workers.pool import without_collections


def serve(
    checkpoint: str | os.PathLike[str],
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    api_key: str | None = None,
    allow_origin: str | Sequence[str] = (),
    bpw: float | None = None,
    size: int | str | None = None,
    bits: int | None = None,
    max_context: int = 8192,
    max_batch: int = 8,
    max_queue: int = 16,
    prompt_cache: int | str = "1GB",
    revision: str | None = None,
    trust_remote_code: bool = False,
    device: str | None = None,
    threads: int | None = None,
    dtype: str | None = None,
    on_ready: Callable[[str, list[str]], object] | None = None,
) -> None:
    """Answer `/v1/models`, `/v1/chat/completions` and `/v1/completions`, until interrupted.

    Args:
        checkpoint: A folder or a Hub id. Its last part is the model's name: a request for
            `NAME@4` gets 4 bits, and one for `NAME@3.5bpw` a mix.
        host, port: Where to listen. Port 0 takes any that is free.
        api_key: What clients must send as their bearer token.
        allow_origin: Web pages that may call the server beside local ones, or "*" for all.
        bpw, size, bits: The most to load, which is what `NAME` alone gets. By default, all.
        max_context: The most tokens of a prompt and its answer together, within the model's own.
        max_batch: How many sequences run at once.
        max_queue: How many requests may wait while the batch is full.
        prompt_cache: The most memory for what earlier prompts have left, in bytes or as a size
            such as "2GB". 0 or "off" keeps nothing.
        on_ready: Gets the base URL and some of the models' names, once requests are answered.

    The other arguments are those of `generate`.
    """
    how = LoadOptions(dtype, device, threads, trust_remote_code)
    max_context = check_integer("max_context", max_context, 2)
    max_queue = check_integer("max_queue", max_queue, 0, 1024)
    max_batch = check_integer("max_batch", max_batch, 1, 256)
    cache_bytes = _cache_bytes(prompt_cache)
    loaded = Precision.of(check_whole_bits(bits), bpw, size)
    if not all(map(find_spec, ("fastapi", "uvicorn"))):
        raise AnyprecError("serve needs FastAPI and uvicorn. Run `pip install fastapi uvicorn`.")
    with listen(host, port) as listener:  # A taken port is known before the long work.
        access = Access.of(listener, api_key, allow_origin)
        opened = open_runnable(checkpoint, revision)
        opened.label(loaded)  # A size that it lacks is refused before the long work.
        with show_status("Loading the model"), without_collections():
            from anyprec_quant.inference.engine.engine import Engine
            from anyprec_quant.inference.engine.model_loading import fit_to_memory
            from anyprec_quant.inference.server.app import make_app
            from anyprec_quant.inference.server.batching import Batch
            from anyprec_quant.inference.server.bodies import Preparer
            from anyprec_quant.inference.server.request_queue import RequestQueue
            from anyprec_quant.inference.server.web_server import running

            loaded = fit_to_memory(opened, loaded, how, max_context)
            engine = Engine(opened, loaded, how, cache_bytes)
        model_names = ModelNames(_name(checkpoint, opened), opened, loaded)
        engine.warm_up(loaded)
        warn_if_no_template(engine.tokenizer)
        queue = RequestQueue(max_batch, max_queue)
        batch = Batch(engine, queue)
        app = make_app(model_names, Preparer(engine, max_context), queue, access)
        with running(app, listener, queue) as is_up:
            if on_ready:
                on_ready(address_of(listener), model_names.names)
            # On this thread, since a second set of OpenMP's threads would slow the first.
            while is_up():
                batch.run()


def _cache_bytes(size: int | str) -> int:
    if size == 0 or str(size).lower() == "off":
        return 0
    try:
        return check_size(size)
    except AnyprecError:
        raise BadArgument(
            "prompt_cache", f"must be a size such as 2GB, or off, not {size!r}."
        ) from None


def _name(checkpoint: str | os.PathLike[str], opened: Runnable) -> str:
    if origin := Origin.of_snapshot(opened.folder):
        return origin.repo.rpartition("/")[2]
    # Not resolved, so that a link's name counts.
    return Path(os.path.abspath(user_path(checkpoint))).name  # noqa: PTH100
