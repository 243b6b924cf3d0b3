"""What the server refuses, and what it takes."""

import json
import socket
import subprocess
import sys

import openai
import pytest
from chat_support import TOOLS
from server_support import (
    CONTEXT,
    HI,
    error_of,
    sent,
)

from anyprec_quant import AnyprecError, serve
from anyprec_quant.inference.server.app import MAX_BODY_BYTES

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")


TOO_LONG = 400, "context_length_exceeded"
INVALID = 400, "invalid_value"
UNSUPPORTED = 400, "unsupported_parameter"
NO_MODEL = 404, "model_not_found"


def says(content, role="user"):
    return {"messages": [{"role": role, "content": content}]}


def extra(**fields):
    return {"extra_body": fields}


@pytest.mark.parametrize(
    ("options", "error", "param"),
    [
        ({"model": "packed@8"}, NO_MODEL, "model"),
        ({"model": "packed@3.5bpw"}, NO_MODEL, "model"),
        ({"model": "distilbert/distilgpt2"}, NO_MODEL, "model"),
        ({"max_tokens": CONTEXT - 9, "stream": True}, TOO_LONG, "messages"),
        (says("x" * CONTEXT), TOO_LONG, "messages"),
        (says("x" * 2_000_000), TOO_LONG, "messages"),
        (says("x" * MAX_BODY_BYTES), (413, "request_too_large"), None),
        ({"messages": []}, INVALID, "messages"),
        (says("Hi", "user</s>"), INVALID, "messages.0.role"),
        (says("Hi", "tool"), INVALID, "messages.0"),
        (says(None), INVALID, "messages.0"),
        (says([{"type": "image_url"}]), INVALID, "messages.0.content"),
        ({"temperature": 3}, INVALID, "temperature"),
        ({"max_tokens": 0}, INVALID, "max_tokens"),
        ({"stop": ["a"] * 17}, INVALID, "stop"),
        ({"logit_bias": {"999": 1}}, INVALID, "logit_bias"),
        ({"tool_choice": "required"}, INVALID, "tool_choice"),
        ({"tools": TOOLS * 2}, INVALID, "tools"),
        (extra(chat_template_kwargs={"chat_template": "x"}), INVALID, "messages"),
        (extra(grammar='root ::= "a"'), UNSUPPORTED, "grammar"),
        ({"function_call": {"name": "get"}}, UNSUPPORTED, "function_call"),
        ({"web_search_options": {}}, UNSUPPORTED, "web_search_options"),
        ({"extra_headers": {"Authorization": "Bearer wrong"}}, (401, "invalid_api_key"), None),
    ],
)
def test_errors_are_openais_and_name_the_field(server, options, error, param):
    with pytest.raises(openai.APIStatusError) as caught:
        server.chat(**options)
    assert (caught.value.status_code, caught.value.code) == error
    assert caught.value.param == param
    assert not server.requests


def test_values_at_their_limits_or_with_no_effect_are_taken(server):
    server.say("ab</s>")
    used = server.chat().usage.prompt_tokens
    at_limits = {"max_tokens": CONTEXT - used, "temperature": 2, "stop": ["x"] * 16}
    neutral = extra(grammar="", function_call="none", best_of=1, suffix=None)
    assert server.chat(**at_limits, **neutral).choices[0].message.content == "ab"


def test_without_its_extra_serve_says_what_to_install():
    script = """
import sys
sys.modules.update(dict.fromkeys(["fastapi", "h11", "pydantic", "pydantic_core", "uvicorn"]))
from anyprec_quant import serve
serve("no/such/model", port=0)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "AnyprecError: serve needs FastAPI" in done.stderr


def test_odd_messages_are_taken_and_an_unknown_field_is_named_once(server, prompts, capsys):
    refusal = {"role": "assistant", "content": [{"type": "refusal", "refusal": "No."}]}
    messages = [*HI, {"role": "assistant", "content": None}, *HI, refusal, *HI]
    for _ in range(2):
        server.chat(messages=messages, max_tokens=1, user="me", extra_body={"flavour": 1})
    log = capsys.readouterr().err
    assert "assistant\nNo." in prompts[0] and log.count("Warning") == log.count("flavour") == 1


def test_requests_that_the_client_would_not_send(server):
    start = b'{"model": "packed", "prompt": '
    with sent(server.address, start + b'[99], "max_tokens": 1}', "/v1/completions") as connection:
        assert json.load(connection.getresponse())["usage"]["total_tokens"] == 2
    for body in (b"", b"{", b"[]", b"[" * 10_000, start + rb'"\ud800"}', start + b"[999]}"):
        assert error_of(server.address, body, "/v1/completions") == (400, "invalid_value")
    assert error_of(server.address, b"{}", "/v1/embeddings") == (404, "unknown_url")
    assert error_of(server.address, b"{", Authorization="") == (401, "invalid_api_key")
    unsized = iter([bytes(MAX_BODY_BYTES), b"x"])
    assert error_of(server.address, unsized) == (413, "request_too_large")
    folder = json.dumps({"model": str(server.checkpoint), "messages": HI})
    assert error_of(server.address, folder) == (404, "model_not_found")


def test_a_client_of_the_responses_api_is_told_what_to_set(server):
    with pytest.raises(openai.NotFoundError, match=r"set_default_openai_api.*openai-chat:"):
        server.client.responses.create(model="packed", input="Hi")


def test_bad_settings_are_refused_before_the_model_is_opened():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        for options, cause in [
            ({"port": taken.getsockname()[1]}, "Cannot listen.*another --port"),
            ({"port": 70_000}, "port must be"),
            ({"port": 0, "api_key": ""}, "api_key must be"),
            ({"port": 0, "max_batch": 0}, "max_batch must be"),
            ({"port": 0, "prompt_cache": "lots"}, "prompt_cache must be"),
            ({"port": 0, "allow_origin": ["example.org"]}, "allow_origin must be"),
        ]:
            with pytest.raises(AnyprecError, match=cause):
                serve("no/such/model", **options)
