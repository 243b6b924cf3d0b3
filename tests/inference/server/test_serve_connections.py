"""Who may connect, how long a client may take, and how the server stops."""

import http.client
import json
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from urllib.parse import urlsplit

import openai
import pytest
from server_support import (
    GREEDY,
    KEY,
    PAGE,
    PATIENCE,
    connect,
    error_of,
    sent,
    wait_until,
)

from anyprec_quant import serve
from anyprec_quant.inference.engine.runner import Runner
from anyprec_quant.inference.server import web_server

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")


@pytest.mark.parametrize("origin", ["http://localhost:3000", PAGE, "http://localhost.example"])
def test_a_preflight(server, origin):
    asked = {"Access-Control-Request-Method": "POST", "Access-Control-Request-Headers": "x-any"}
    with sent(server.address, None, method="OPTIONS", Origin=origin, **asked) as connection:
        allowed = connection.getresponse().getheader("Access-Control-Allow-Origin")
    assert allowed == (None if origin.endswith("localhost.example") else origin)


def test_idle_connections_make_way_and_time_out(server, monkeypatch):
    url = urlsplit(server.address)
    half = f"POST /v1/completions HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer {KEY}\r\n"
    half += "Content-Length: 9\r\n\r\n{"

    def idle(stack, count):
        opened = [
            socket.create_connection((url.hostname, url.port), PATIENCE) for _ in range(count)
        ]
        for connection in opened[::2]:
            connection.sendall(half.encode())
        return list(map(stack.enter_context, opened))

    monkeypatch.setattr(web_server, "GRACE_SECONDS", 0)
    with ExitStack() as stack, connect(server.address) as client:
        idle(stack, 145)
        assert client.models.retrieve("packed").id == "packed"
    monkeypatch.setattr(web_server, "CLIENT_SECONDS", 0.3)
    with ExitStack() as stack, connect(server.address) as client, ThreadPoolExecutor(1) as thread:
        with server.held() as order:
            slow = thread.submit(
                client.completions.create, model="packed", prompt="Hi", max_tokens=1
            )
            wait_until(lambda: order)
            assert [connection.recv(1) for connection in idle(stack, 2)] == [b"", b""]
        assert slow.result().usage.completion_tokens == 1


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("is_crowded", [False, True])
def test_an_answer_that_nobody_reads_is_dropped(server, monkeypatch, stream, is_crowded):
    """After its time, or sooner to make way."""
    made = []
    connection_made = web_server.TimedProtocol.connection_made

    def with_a_small_buffer(protocol, transport):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1024)
        made.append(protocol)
        connection_made(protocol, transport)

    monkeypatch.setattr(web_server.TimedProtocol, "connection_made", with_a_small_buffer)
    monkeypatch.setattr(web_server, "CLIENT_SECONDS", 2 * PATIENCE if is_crowded else 0.3)
    monkeypatch.setattr(web_server, "GRACE_SECONDS", 0)
    monkeypatch.setattr(web_server, "MAX_WAITING_CLIENTS", 1)
    asked = {"model": "packed", "prompt": "x" * 200, "echo": True, "logprobs": 20, "n": 4}
    body = json.dumps(asked | {"max_tokens": 1, "stream": stream})
    with sent(server.address, body, "/v1/completions") as unread:
        wait_until(lambda: made and (made[0].flow.write_paused or made[0].transport.is_closing()))
        while is_crowded and not made[0].transport.is_closing() and len(made) < 50:
            assert error_of(server.address, b"{}", "/v1/none") == (404, "unknown_url")
        wait_until(lambda: made[0] not in made[0].connections and not server.requests)
        with pytest.raises((http.client.IncompleteRead, ConnectionError)):
            unread.getresponse().read()


@pytest.mark.parametrize("ending", [signal.SIGINT, signal.SIGTERM], ids=["int", "term"])
def test_a_mix_with_no_key_until_a_signal(server, compact_checkpoint, monkeypatch, request, ending):
    selected = []
    select = Runner.select
    monkeypatch.setattr(Runner, "select", lambda r, p: (selected.append(p.bpw), select(r, p)))
    server.say("x" * 12)

    def interrupt(*_):
        assert signal.getsignal(ending) != signal.SIG_DFL
        signal.raise_signal(ending)

    def visit(address):
        with connect(address, "any") as client:
            try:
                names = [model.id for model in client.models.list()]
                assert "compact@3.5bpw" in names and "compact@4" not in names
                for _ in range(2):
                    reply = client.completions.create(model="compact@3.3bpw", prompt="Hi", **GREEDY)
                assert reply.usage.prompt_tokens_details.cached_tokens == 0
                with pytest.raises(openai.NotFoundError, match="bpw must be from"):
                    client.models.retrieve("compact@7bpw")
                for name in ("compact@4", "compact@3.3"):
                    with pytest.raises(openai.NotFoundError, match=f"ask for {name}bpw"):
                        client.models.retrieve(name)
                for header in ({"Origin": "https://example.org"}, {"Host": "example.org"}):
                    assert error_of(address, b"{}", **header) == (403, "host_not_allowed")
                assert error_of(address, b"{}", Origin=PAGE) == (400, "invalid_value")
                server.before_token = interrupt
                with pytest.raises(openai.APIError, match="shutting down"):
                    list(client.completions.create(model="compact", prompt="Hi", stream=True))
            except BaseException:
                signal.raise_signal(signal.SIGINT)
                raise

    visits = []
    # A job in a shell's background ignores it.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    with ThreadPoolExecutor(1) as thread, pytest.raises(KeyboardInterrupt):
        serve(
            compact_checkpoint,
            port=0,
            bpw=5,
            prompt_cache="off",
            allow_origin=PAGE,
            on_ready=lambda address, _: visits.append(thread.submit(visit, address)),
        )
    visits[0].result()
    assert [bpw for bpw in dict.fromkeys(selected) if bpw] == [5, 3.3]
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
