"""Real clients against one real server."""

import gc
import http.client
import json
import signal
import socket
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from typing import Literal
from urllib.parse import urlsplit

import openai
import pydantic
import pytest
import torch
from chat_support import TOOLS, fits_weather
from server_support import (
    CONTEXT,
    HI,
    KEY,
    PAGE,
    PATIENCE,
    THOUGHT,
    TOKENIZER,
    connect,
    error_of,
    sent,
    wait_until,
)

from anyprec_quant import AnyprecError, generate, load, serve
from anyprec_quant.inference.engine import constraints
from anyprec_quant.inference.engine.runner import Runner
from anyprec_quant.inference.engine.sequence import Sequence
from anyprec_quant.inference.server import running
from anyprec_quant.inference.server.app import MAX_BODY_BYTES

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")

GREEDY = {"temperature": 0, "max_tokens": 12}


class Forecast(pydantic.BaseModel):
    unit: Literal["C", "F"]
    is_dry: bool


def call_of(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


def expected(server, bits, **options):
    return generate(server.checkpoint, "Hi", bits=bits, max_new_tokens=12, **options)


def test_the_models_are_the_folder_and_its_loaded_widths(server):
    names = ["packed", "packed@3", "packed@4", "packed@5", "packed@6"]
    assert [model.id for model in server.client.models.list()] == names
    assert server.client.models.retrieve("packed@4").id == "packed@4"
    assert urlsplit(server.address).hostname == "127.0.0.1"
    with sent(server.address, None, "/health", "GET", Authorization="") as connection:
        assert json.load(connection.getresponse()) == {"status": "ok"}


def test_a_chat_whole_and_streamed(server):
    [result] = expected(server, 6)
    whole = server.chat(max_tokens=12)  # At the model's own temperature.
    [choice] = whole.choices
    assert (choice.message.content, choice.finish_reason) == (result.text, "length")
    assert (whole.usage.prompt_tokens, whole.usage.completion_tokens) == (result.prompt_tokens, 12)
    parts = [{"role": "user", "content": [{"type": "text", "text": letter} for letter in "Hi"]}]
    usage = {"stream_options": {"include_usage": True}}
    *chunks, last = server.chat(messages=parts, stream=True, **usage, **GREEDY)
    assert "".join(chunk.choices[0].delta.content or "" for chunk in chunks) == result.text
    assert all(chunk.to_dict()["usage"] is None for chunk in chunks)
    assert chunks[-1].choices[0].finish_reason == "length" and last.usage.completion_tokens == 12
    assert last.usage.prompt_tokens_details.cached_tokens == result.prompt_tokens - 1


@pytest.mark.parametrize(
    ("script", "options"),
    [
        ("Paris.<|im_end|>", {}),
        ("Paris.END", {}),
        ("Paris.<file_sep>", {"stop": ["<file_sep>"]}),
        ("Paris.\nAnd", {"stop": "\n"}),
        ("Paris.!", {"extra_body": {"stop_token_ids": TOKENIZER.encode("!")}}),
    ],
)
def test_reasoning_is_apart_and_each_kind_of_end_ends_it(server, script, options):
    server.say(f"{THOUGHT}{script}<|im_start|>user\nMore")
    [choice] = server.chat(max_tokens=40, **options).choices
    message = choice.message
    assert (message.reasoning_content, message.content) == ("Easy.", "Paris.")
    assert choice.finish_reason == "stop"
    deltas = [c.choices[0].delta.to_dict() for c in server.chat(stream=True, **options)]
    for key in ("reasoning_content", "content"):
        assert "".join(delta.get(key, "") for delta in deltas) == getattr(message, key)


def test_the_template_gets_its_variables_and_can_continue(server, prompts):
    server.say(" is.</s>")
    server.chat(extra_body={"chat_template_kwargs": {"enable_thinking": False}})
    server.chat(reasoning_effort="none")
    server.chat(reasoning_effort="high")
    begun = [*HI, {"role": "assistant", "content": "It"}]
    rest = server.chat(messages=begun, extra_body={"continue_final_message": True})
    assert rest.choices[0].message.content == " is."
    endings = [prompt.rpartition("assistant\n")[2] for prompt in prompts]
    assert endings == ["<think>\n\n</think>", "<think>\n\n</think>", "(high)", "It"]


def test_a_streamed_tool_loop(server, prompts):
    places = [{"city": "Rome", "days": 2}, {"city": "Oslo", "days": 1}]
    server.say(f"{THOUGHT}{call_of('get', **places[0])}\n{call_of('get_more', **places[1])}</s>")
    with server.client.chat.completions.stream(model="packed", messages=HI, tools=TOOLS) as stream:
        [choice] = stream.get_final_completion().choices
    calls = choice.message.tool_calls
    assert [call.function.name for call in calls] == ["get", "get_more"]
    assert [json.loads(call.function.arguments) for call in calls] == places
    assert choice.finish_reason == "tool_calls" and calls[0].id != calls[1].id
    [single] = server.chat(tools=TOOLS, parallel_tool_calls=False).choices
    assert (single.message.content, len(single.message.tool_calls)) == (None, 1)
    results = [{"role": "tool", "tool_call_id": c.id, "content": "Dry<|im_end|>"} for c in calls]
    server.say("Dry.</s>")
    reply = server.chat(messages=[*HI, choice.message, *results], tools=TOOLS)
    assert reply.choices[0].message.content == "Dry."
    assert call_of("get_more", **places[1]) in prompts[-1] and prompts[-1].count("tool\nDry") == 2


def test_a_call_that_was_cut_off_is_taken_back(server, prompts):
    server.say(call_of("get", city="Rome"))
    [choice] = server.chat(tools=TOOLS, max_tokens=len(server.script) - 6).choices
    [call] = choice.message.tool_calls
    assert (choice.finish_reason, call.function.arguments) == ("length", '{"city": "Rom')
    result = {"role": "tool", "tool_call_id": call.id, "content": "Bad JSON"}
    for arguments in (
        call.function.arguments,
        "[1]",
        r'{"a": "\ud800"}',
        '{"a": ' * 99 + "1" + "}" * 99,
    ):
        call.function.arguments = arguments
        server.chat(messages=[*HI, choice.message, result], max_tokens=1)
        assert json.dumps({"invalid_json": arguments}) in prompts[-1]


def test_a_loose_tool_beside_a_strict_one_may_have_any_schema(server):
    tags = {"type": "object", "properties": {"tags": {"type": "array", "uniqueItems": True}}}
    loose = {"type": "function", "function": {"name": "tag", "parameters": tags}}
    tools = [openai.pydantic_function_tool(Forecast), loose]
    server.say(f"{call_of('tag', tags=[1])}</s>")
    assert server.chat(tools=tools).choices[0].message.tool_calls[0].function.name == "tag"
    loose["function"]["strict"] = True
    with pytest.raises(openai.BadRequestError, match="uniqueItems"):
        server.chat(tools=tools)


def test_tool_choice(server, prompts):
    server.say(f"{call_of('get', city='Rome', days=2)}</s>")
    [refused] = server.chat(tools=TOOLS, tool_choice="none").choices
    assert refused.message.tool_calls is None and "minimum" not in prompts[0]
    server.say(f"{THOUGHT}I will not.</s>")
    closing = {str(token): 30 for token in TOKENIZER.encode('"}</s>')}
    named = {"type": "function", "function": {"name": "get_more"}}
    for tool_choice in ("required", named):
        [choice] = server.chat(tools=TOOLS, tool_choice=tool_choice, logit_bias=closing).choices
        function = choice.message.tool_calls[0].function
        assert fits_weather(json.loads(function.arguments)) and choice.finish_reason == "tool_calls"
    assert (function.name, choice.message.reasoning_content) == ("get_more", "Easy.")


def test_json_that_the_client_parses(server, prompts):
    server.say(f"{THOUGHT}No JSON from me.")
    parse = server.client.chat.completions.parse
    reply = parse(model="packed", messages=HI, response_format=Forecast, n=2, temperature=1)
    assert [type(choice.message.parsed) for choice in reply.choices] == [Forecast] * 2
    assert reply.choices[0].message.reasoning_content == "Easy." and "is_dry" in prompts[0]
    server.say('{"a": "<"} and more')
    for wanted in ({"type": "json_object"}, {"type": "json_schema", "json_schema": {"name": "s"}}):
        assert server.chat(response_format=wanted).choices[0].message.content == '{"a": "<"}'
    assert server.complete(extra_body={"json_schema": {"const": 7}}).choices[0].text == "7"
    server.say(f"{call_of('get', unit='C', is_dry=True)}</s>")
    tools = [openai.pydantic_function_tool(Forecast, name="get")]
    [choice] = parse(model="packed", messages=HI, tools=tools, response_format=Forecast).choices
    assert choice.message.tool_calls[0].function.parsed_arguments.unit == "C"


def test_a_bad_schema_is_refused_and_nothing_is_fetched(server):
    deep = {}
    for _ in range(70):
        deep = {"items": deep}
    with socket.create_server(("127.0.0.1", 0)) as trap:
        for schema, cause in [
            ({"type": "text"}, "Invalid type"),
            ({"type": "array", "uniqueItems": True}, "uniqueItems"),
            ({"type": "string", "pattern": "(?=a)"}, "look-ahead"),
            ({"type": "integer", "minimum": 2, "maximum": 1}, "cannot be enforced"),
            ({"$ref": f"http://127.0.0.1:{trap.getsockname()[1]}/s"}, "does not fetch"),
            ({"enum": list(range(30_000))}, "past the limit"),
            (deep, "more than 64 deep"),
        ]:
            wanted = {"type": "json_schema", "json_schema": {"name": "s", "schema": schema}}
            with pytest.raises(openai.BadRequestError, match=cause):
                server.chat(response_format=wanted)
        trap.setblocking(False)
        with pytest.raises(BlockingIOError):
            trap.accept()


def test_a_schema_that_proves_too_complex_is_the_requests_fault(server, monkeypatch):
    schema = {"json_schema": {"properties": {str(number): {} for number in range(510)}}}
    server.say('{"7": 1}</s>')
    assert server.complete(extra_body=schema).choices[0].text == '{"7": 1}'
    monkeypatch.setattr(constraints, "_MOST_ROW_ITEMS", 1000)
    with pytest.raises(openai.BadRequestError, match="too complex"):
        server.complete(extra_body=schema)


def test_logprobs_of_a_chat(server):
    server.say("é!</s>")
    options = {"logprobs": True, "top_logprobs": 3}
    entries = server.chat(**options).choices[0].logprobs.content
    assert bytes(byte for entry in entries for byte in entry.bytes) == "é!".encode()
    assert [(e.top_logprobs[0].token, len(e.top_logprobs)) for e in entries] == [
        (token, 3) for token in ("bytes:\\xc3", "bytes:\\xa9", "!")
    ]
    chunks = [chunk.choices[0].logprobs for chunk in server.chat(stream=True, **options)]
    assert [e.token for c in filter(None, chunks) for e in c.content] == [e.token for e in entries]


def test_lm_eval_scores_as_through_load(server):
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM
    from lm_eval.models.openai_completions import LocalCompletionsAPI

    pairs = [("The sky is", " blue"), ("Olé", " olé, olé"), ("x" * 90, "y")]
    asked = [Instance("loglikelihood", {}, pair, index) for index, pair in enumerate(pairs)]
    remote = LocalCompletionsAPI(
        base_url=f"{server.address}/completions",
        model="packed@4",
        tokenizer=str(server.checkpoint),
        tokenizer_backend="huggingface",
        batch_size=3,
        max_retries=1,
        header={"Authorization": f"Bearer {KEY}"},
    )
    local = HFLM(load(server.checkpoint, bits=4), tokenizer=TOKENIZER, device="cpu")
    scores, greedy = zip(*remote.loglikelihood(asked), strict=True)
    wanted, wanted_greedy = zip(*local.loglikelihood(asked), strict=True)
    assert scores == pytest.approx(wanted, abs=1e-3) and greedy == wanted_greedy


def test_several_prompts_with_several_choices_and_their_echo(server, monkeypatch):
    scored = []
    score = Sequence.score_prompt
    monkeypatch.setattr(Sequence, "score_prompt", lambda s, x: (scored.append(len(x)), score(s, x)))
    server.say("abc")
    options = {"prompt": ["Hi", "Yes"], "n": 2, "echo": True, "logprobs": 0, "max_tokens": 2}
    reply = server.complete(**options)
    assert [choice.text for choice in reply.choices] == ["Hiab", "Hiab", "Yesab", "Yesab"]
    assert (reply.usage.prompt_tokens, reply.usage.completion_tokens) == (5, 8)
    logprobs = reply.choices[0].logprobs
    assert (logprobs.tokens, logprobs.text_offset) == (list("Hiab"), [0, 1, 2, 3])
    assert sorted(scored) == [1, 2]  # Each prompt once.
    for first, second in (reply.choices[:2], reply.choices[2:]):
        assert first.logprobs.token_logprobs[:-2] == second.logprobs.token_logprobs[:-2]
    texts = [""] * 4
    for chunk in server.complete(stream=True, **options):
        texts[chunk.choices[0].index] += chunk.choices[0].text
    assert texts == [choice.text for choice in reply.choices]
    [alone] = server.complete(
        prompt=TOKENIZER.encode("Hi"), echo=True, logprobs=0, max_tokens=0
    ).choices
    assert (alone.text, alone.logprobs.token_logprobs) == ("Hi", logprobs.token_logprobs[:2])


def test_sampling_repeats_only_with_a_seed(server):
    def sample(**options):
        return [choice.message.content for choice in server.chat(max_tokens=12, **options).choices]

    [result] = expected(server, 6, temperature=1, random_state=5, top_p=0.9, top_k=9)
    first, second = sample(temperature=1, seed=5, top_p=0.9, n=2, extra_body={"top_k": 9})
    assert result.text == first != second
    assert sample(temperature=2, n=2) != sample(temperature=2, n=2)
    assert sample(temperature=2, extra_body={"min_p": 1}) == sample()


@pytest.mark.parametrize("penalty", ["presence_penalty", "frequency_penalty", "repeat_penalty"])
def test_penalties(server, penalty):
    def near_tie(_, logits):
        logits[:] = 0
        logits[TOKENIZER.encode("ab")] = torch.tensor([9.0, 8.0])

    server.before_token = near_tie
    assert server.complete(max_tokens=2, extra_body={penalty: 0.1}).choices[0].text == "aa"
    assert server.complete(max_tokens=2, extra_body={penalty: 2}).choices[0].text == "ab"


def test_requests_run_together_at_their_own_widths_and_the_queue_is_bounded(server):
    def ask(bits):
        return server.chat(model=f"packed@{bits}", **GREEDY).choices[0].message.content

    widths = [3, 6, 4, 3, 6]
    wanted = [result.text for result in expected(server, widths)]
    with ThreadPoolExecutor(5) as clients:
        with server.held() as order:
            answers = clients.map(ask, widths)
            server.wait_for_requests(5)
            with pytest.raises(openai.RateLimitError):
                ask(5)
        assert list(answers) == wanted and len(set(wanted)) == 3
    spans = [(order.index(each), len(order) - order[::-1].index(each)) for each in set(order)]
    assert max(sum(start <= now < stop for start, stop in spans) for now in range(len(order))) == 3


def test_many_choices_do_not_starve_a_later_request(server):
    server.say("abcd")
    with ThreadPoolExecutor(2) as clients, server.held() as order:
        many = clients.submit(server.complete, n=12, max_tokens=3)
        wait_until(lambda: order)
        one = clients.submit(server.complete, prompt="Late", max_tokens=3, seed=1)
        server.wait_for_requests(2)
    assert len(many.result().choices) == 12 and one.result().choices[0].text == "abc"
    started = list(dict.fromkeys(order))
    assert [each.is_repeatable for each in started].index(True) < 6


def test_a_request_takes_a_place_from_one_that_fills_the_batch(server):
    options = {"n": 3, "max_tokens": 12, "temperature": 1, "seed": 1, "logprobs": 0}
    alone = server.complete(**options).choices
    with ThreadPoolExecutor(2) as clients, server.held() as order:
        many = clients.submit(server.complete, **options)
        wait_until(lambda: order)
        clients.submit(server.complete, prompt="Late", max_tokens=1)
        server.wait_for_requests(2)
    assert many.result().choices == alone
    assert [each.is_repeatable for each in order].index(False) < 12


def test_more_large_requests_than_places_take_turns(server):
    server.say("ab")
    with ThreadPoolExecutor(4) as clients, server.held() as order:
        for count in range(1, 4):
            clients.submit(server.complete, n=9, max_tokens=1)
            server.wait_for_requests(count)
        clients.submit(server.complete, max_tokens=1, seed=1)
        server.wait_for_requests(4)
    assert len(order) == 28 and [each.is_repeatable for each in order].index(True) < 10


@pytest.mark.parametrize("stream", [False, True])
def test_work_stops_when_a_client_goes_away_and_nothing_of_it_is_kept(server, stream):
    body = json.dumps({"model": "packed", "messages": HI, "n": 9, "stream": stream})
    with server.held() as order:
        with sent(server.address, body):
            wait_until(lambda: order)
        wait_until(lambda: not server.requests)
    server.complete(max_tokens=1)
    assert len(order) <= 4
    kept = weakref.WeakSet(order[:-1])
    order.clear()
    server.complete(max_tokens=1)
    gc.collect()
    assert not kept


@pytest.mark.parametrize("stream", [False, True])
def test_a_failure_ends_only_its_own_request(server, stream):
    for fault, cause in [
        (lambda *_: 1 / 0, "The model failed"),
        (lambda _, logits: logits.fill_(torch.nan), "logits are NaN"),
    ]:
        server.before_token = fault
        with pytest.raises(openai.APIError, match=cause):
            list(server.complete(n=2, stream=stream))
    server.reset()
    server.say("x" * 20)
    assert server.complete().usage.completion_tokens == 16


def says(content, role="user"):
    return {"messages": [{"role": role, "content": content}]}


@pytest.mark.parametrize(
    ("options", "status", "code"),
    [
        ({"model": "packed@8"}, 404, "model_not_found"),
        ({"model": "packed@3.5bpw"}, 404, "model_not_found"),
        ({"model": "distilbert/distilgpt2"}, 404, "model_not_found"),
        ({"max_tokens": CONTEXT - 9, "stream": True}, 400, "context_length_exceeded"),
        (says("x" * CONTEXT), 400, "context_length_exceeded"),
        (says("x" * 2_000_000), 400, "context_length_exceeded"),
        (says("x" * MAX_BODY_BYTES), 413, "request_too_large"),
        ({"messages": []}, 400, "invalid_value"),
        (says("Hi", "user</s>"), 400, "invalid_value"),
        (says("Hi", "tool"), 400, "invalid_value"),
        (says(None), 400, "invalid_value"),
        (says([{"type": "image_url"}]), 400, "invalid_value"),
        ({"temperature": 3}, 400, "invalid_value"),
        ({"max_tokens": 0}, 400, "invalid_value"),
        ({"stop": ["a"] * 17}, 400, "invalid_value"),
        ({"logit_bias": {"999": 1}}, 400, "invalid_value"),
        ({"tool_choice": "required"}, 400, "invalid_value"),
        ({"tools": TOOLS * 2}, 400, "invalid_value"),
        ({"extra_body": {"chat_template_kwargs": {"chat_template": "x"}}}, 400, "invalid_value"),
        ({"extra_body": {"grammar": 'root ::= "a"'}}, 400, "unsupported_parameter"),
        ({"function_call": {"name": "get"}}, 400, "unsupported_parameter"),
        ({"web_search_options": {}}, 400, "unsupported_parameter"),
        ({"extra_headers": {"Authorization": "Bearer wrong"}}, 401, "invalid_api_key"),
    ],
)
def test_refusals_are_openais(server, options, status, code):
    with pytest.raises(openai.APIStatusError) as caught:
        server.chat(**options)
    assert (caught.value.status_code, caught.value.code) == (status, code)
    assert not server.requests


def test_odd_messages_are_taken_and_an_unknown_field_is_named_once(server, prompts, capsys):
    refusal = {"role": "assistant", "content": [{"type": "refusal", "refusal": "No."}]}
    messages = [*HI, {"role": "assistant", "content": None}, *HI, refusal, *HI]
    for _ in range(2):
        server.chat(messages=messages, max_tokens=1, user="me", extra_body={"flavour": 1})
    log = capsys.readouterr().err
    assert "assistant\nNo." in prompts[0] and log.count("Warning") == log.count("flavour") == 1


def test_requests_that_the_client_would_not_send(server):
    start = b'{"model": "packed", "prompt": '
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

    monkeypatch.setattr(running, "GRACE_SECONDS", 0)
    with ExitStack() as stack, connect(server.address) as client:
        idle(stack, 145)
        assert client.models.retrieve("packed").id == "packed"
    monkeypatch.setattr(running, "CLIENT_SECONDS", 0.3)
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
    connection_made = running.TimedProtocol.connection_made

    def with_a_small_buffer(protocol, transport):
        transport.get_extra_info("socket").setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 1024)
        made.append(protocol)
        connection_made(protocol, transport)

    monkeypatch.setattr(running.TimedProtocol, "connection_made", with_a_small_buffer)
    monkeypatch.setattr(running, "CLIENT_SECONDS", 2 * PATIENCE if is_crowded else 0.3)
    monkeypatch.setattr(running, "GRACE_SECONDS", 0)
    monkeypatch.setattr(running, "CROWD", 1)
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
