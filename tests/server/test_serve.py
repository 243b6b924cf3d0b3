"""The real `openai` client against a real server on loopback."""

import http.client
import json
import queue
import signal
import socket
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from types import SimpleNamespace
from urllib.parse import urlsplit

import openai
import pytest
from talking_support import talker

from anyprec_quant import AnyprecError, generate, serve
from anyprec_quant.engine.runner import Runner
from anyprec_quant.server.app import MAX_BODY_BYTES
from anyprec_quant.server.request_queue import RequestQueue

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")

HI = [{"role": "user", "content": "Hi"}]
GREEDY = {"temperature": 0, "max_tokens": 12}
KEY = "made-up"
PATIENCE = 900  # Seconds, so that a fault fails and does not hang.


def connect(address, key=KEY):
    direct = openai.DefaultHttpxClient(trust_env=False)  # No proxy.
    return openai.OpenAI(
        base_url=address, api_key=key, max_retries=0, timeout=PATIENCE, http_client=direct
    )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """It runs on a thread. A test can hold the model before its next pass, and see who waits."""
    checkpoint = talker(tmp_path_factory.mktemp("served"))
    state = SimpleNamespace(checkpoint=checkpoint, before_pass=None, closing=False)
    ready = queue.Queue()
    answer_next = RequestQueue.answer_next

    def watched(line):
        if not hasattr(state, "line"):
            state.line = line
            model = line._engine.model
            model.register_forward_pre_hook(lambda *_: state.before_pass and state.before_pass())
        if state.closing and line is state.line:
            raise KeyboardInterrupt
        answer_next(line)

    def run():
        options = {"api_key": KEY, "bits": 6, "max_context": 200, "max_queue": 2}
        try:
            with suppress(KeyboardInterrupt):
                serve(checkpoint, port=0, on_ready=lambda url, _: ready.put(url), **options)
        finally:
            ready.put(None)

    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(1) as thread:
        patch.setattr(RequestQueue, "answer_next", watched)
        running = thread.submit(run)
        state.address = ready.get(timeout=PATIENCE) or running.result()
        try:
            with connect(state.address) as state.client:
                state.client.completions.create(model="packed", prompt="Hi", max_tokens=1)
                yield state
        finally:
            state.closing = True
        running.result()


@contextmanager
def held(server):
    """Stop the model at its next pass. Gives a list with an item for each pass."""
    passes = []
    free = threading.Event()

    def hold():
        passes.append(1)
        free.wait(PATIENCE)

    server.before_pass = hold
    try:
        yield passes
    finally:
        free.set()


def wait_until(condition):
    for _ in range(100 * PATIENCE):
        if condition():
            return
        threading.Event().wait(0.01)
    raise TimeoutError


@contextmanager
def sent(address, body, path="chat/completions", **headers):
    url = urlsplit(address)
    connection = http.client.HTTPConnection(url.hostname, url.port, timeout=PATIENCE)
    try:
        connection.request(
            "POST", f"/v1/{path}", body, {"Authorization": f"Bearer {KEY}"} | headers
        )
        yield connection
    finally:
        connection.close()


def error_of(address, body, path="chat/completions", **headers):
    with sent(address, body, path, **headers) as connection:
        response = connection.getresponse()
        return response.status, json.load(response)["error"]["code"]


def expected(server, bits, **options):
    return generate(server.checkpoint, "Hi", bits=bits, max_new_tokens=12, **options)


def test_the_models_are_the_folder_and_its_loaded_widths(server):
    names = ["packed", "packed@3", "packed@4", "packed@5", "packed@6"]
    assert [model.id for model in server.client.models.list()] == names
    assert server.client.models.retrieve("packed@4").id == "packed@4"
    assert urlsplit(server.address).hostname == "127.0.0.1"


def test_a_chat_whole_and_streamed(server):
    [result] = expected(server, 6)
    create = server.client.chat.completions.create
    whole = create(model="packed", messages=HI, **GREEDY)
    assert (whole.choices[0].message.content, whole.choices[0].finish_reason) == (
        result.text,
        "length",
    )
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens) == (result.prompt_tokens, 12)
    parts = [{"role": "user", "content": [{"type": "text", "text": letter} for letter in "Hi"]}]
    usage = {"stream_options": {"include_usage": True}}
    *chunks, last = create(model="packed", messages=parts, stream=True, **usage, **GREEDY)
    assert [chunk.choices[0].delta.content for chunk in chunks] == ["", *result.text, None]
    assert chunks[-1].choices[0].finish_reason == "length" and last.usage == whole.usage


def test_a_completion_ends_before_a_stop(server):
    [result] = expected(server, 4, chat=False)
    create = server.client.completions.create
    stop = result.text[5:8]
    options = {"model": "packed@4", "stop": ["unseen", stop], **GREEDY}
    whole = create(prompt=["Hi"], **options)
    wanted = result.text.partition(stop)[0]
    assert (whole.choices[0].text, whole.choices[0].finish_reason) == (wanted, "stop")
    assert whole.usage.completion_tokens == len(wanted + stop)
    assert "".join(c.choices[0].text for c in create(prompt="Hi", stream=True, **options)) == wanted


def test_sampling_repeats_only_with_a_seed(server):
    def sample(**options):
        reply = server.client.chat.completions.create(model="packed", messages=HI, **options)
        return reply.choices[0].message.content

    [result] = expected(server, 6, temperature=1, random_state=5, top_p=0.9, top_k=9)
    assert sample(seed=5, top_p=0.9, extra_body={"top_k": 9}, max_tokens=12) == result.text
    assert sample(temperature=2, max_tokens=40) != sample(temperature=2, max_completion_tokens=40)


def test_concurrent_requests_get_their_own_widths_and_the_queue_is_bounded(server):
    def ask(bits):
        create = server.client.chat.completions.create
        return create(model=f"packed@{bits}", messages=HI, **GREEDY).choices[0].message.content

    wanted = [result.text for result in expected(server, [3, 6, 4])]
    with ThreadPoolExecutor(3) as clients:
        with held(server) as passes:
            answers = clients.map(ask, [3, 6, 4])
            wait_until(lambda: passes and len(server.line._waiting) == 2)
            with pytest.raises(openai.RateLimitError):
                ask(5)
        assert list(answers) == wanted and len(set(wanted)) == 3


@pytest.mark.parametrize("stream", [False, True])
def test_work_stops_when_a_client_goes_away(server, stream):
    body = json.dumps({"model": "packed", "messages": HI, "max_tokens": 150, "stream": stream})
    with held(server) as passes:
        with sent(server.address, body):
            wait_until(lambda: passes)
            with sent(server.address, body):
                wait_until(lambda: server.line._waiting)
            wait_until(lambda: not server.line._waiting)
        wait_until(server.line._current.gone.is_set)
    server.client.completions.create(model="packed", prompt="Hi", max_tokens=1)
    assert len(passes) == 2


@pytest.mark.parametrize("stream", [False, True])
def test_a_failure_ends_only_its_own_request(server, stream):
    create = server.client.completions.create
    server.before_pass = lambda: 1 / 0
    with pytest.raises(openai.APIError, match="The model failed"):
        list(create(model="packed", prompt="Hi", stream=stream))
    server.before_pass = None
    assert create(model="packed", prompt="Hi").usage.completion_tokens == 16


@pytest.mark.parametrize(
    ("options", "status", "code"),
    [
        ({"model": "packed@8"}, 404, "model_not_found"),
        ({"model": "packed@3.5bpw"}, 404, "model_not_found"),
        ({"model": "distilbert/distilgpt2"}, 404, "model_not_found"),
        ({"max_tokens": 190, "stream": True}, 400, "context_length_exceeded"),
        ({"messages": [{"role": "user", "content": "x" * 200}]}, 400, "context_length_exceeded"),
        (
            {"messages": [{"role": "user", "content": "x" * MAX_BODY_BYTES}]},
            413,
            "request_too_large",
        ),
        ({"messages": []}, 400, "invalid_value"),
        ({"messages": [{"role": "user</s>", "content": "Hi"}]}, 400, "invalid_value"),
        (
            {"messages": [{"role": "user", "content": [{"type": "image_url"}]}]},
            400,
            "invalid_value",
        ),
        ({"temperature": 3}, 400, "invalid_value"),
        ({"stop": ["a"] * 17}, 400, "invalid_value"),
        ({"n": 2}, 400, "unsupported_parameter"),
        ({"response_format": {"type": "json_object"}}, 400, "unsupported_parameter"),
        ({"extra_headers": {"Authorization": "Bearer wrong"}}, 401, "invalid_api_key"),
    ],
)
def test_refusals_are_openais(server, options, status, code):
    with pytest.raises(openai.APIStatusError) as caught:
        server.client.chat.completions.create(**({"model": "packed", "messages": HI} | options))
    assert (caught.value.status_code, caught.value.code) == (status, code)


def test_requests_that_the_client_would_not_send(server):
    for body in (b"", b"{", b"[]", b"[" * 10_000, rb'{"model": "packed", "prompt": "\ud800"}'):
        assert error_of(server.address, body, "completions") == (400, "invalid_value")
    assert error_of(server.address, b"{}", "embeddings") == (404, "unknown_url")
    assert error_of(server.address, b"{", Authorization="") == (401, "invalid_api_key")
    unsized = iter([bytes(MAX_BODY_BYTES), b"x"])
    assert error_of(server.address, unsized) == (413, "request_too_large")
    folder = json.dumps({"model": str(server.checkpoint), "messages": HI})
    assert error_of(server.address, folder) == (404, "model_not_found")


def test_a_mix_with_no_key_until_ctrl_c(compact_checkpoint, monkeypatch, request):
    selected = []
    select = Runner.select
    monkeypatch.setattr(
        Runner, "select", lambda w, p: (selected.append(p.bpw), select(w, p))
    )

    def visit(address):
        try:
            with connect(address, "any") as client:
                assert "compact@3.5bpw" in [model.id for model in client.models.list()]
                reply = client.completions.create(model="compact@3.3bpw", prompt="Hi", **GREEDY)
                with pytest.raises(openai.NotFoundError, match="bpw must be from"):
                    client.models.retrieve("compact@7bpw")
                for name in ("compact@4", "compact@3.3"):
                    with pytest.raises(openai.NotFoundError, match=f"ask for {name}bpw"):
                        client.models.retrieve(name)
            for header in ({"Origin": "https://example.org"}, {"Host": "example.org"}):
                assert error_of(address, b"{}", **header) == (403, "host_not_allowed")
            return reply.choices[0].text
        finally:
            signal.raise_signal(signal.SIGINT)

    visits = []
    # A job in a shell's background ignores it.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with ThreadPoolExecutor(1) as thread, pytest.raises(KeyboardInterrupt):
        serve(
            compact_checkpoint,
            port=0,
            bpw=5,
            on_ready=lambda address, _: visits.append(thread.submit(visit, address)),
        )
    text = visits[0].result()
    mixes = [bpw for bpw in dict.fromkeys(selected) if bpw]
    [result] = generate(compact_checkpoint, "Hi", bpw=3.3, max_new_tokens=12)
    assert (text, mixes) == (result.text, [5, 3.3])


def test_bad_settings_are_refused_before_the_model_is_opened():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, cause in [
            ({"port": taken.getsockname()[1]}, "Cannot listen.*another --port"),
            ({"port": 70_000}, "port must be"),
            ({"port": 0, "api_key": ""}, "api_key must be"),
        ]:
            with pytest.raises(AnyprecError, match=cause):
                serve("no/such/model", **options)
