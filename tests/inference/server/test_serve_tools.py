"""Tool calls and JSON, through OpenAI's client."""

import json
import socket
from typing import Literal

import openai
import pydantic
import pytest
from chat_support import TOOLS, fits_weather
from server_support import (
    HI,
    THOUGHT,
    TOKENIZER,
)

from anyprec_quant.inference.engine import constraints

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")


class Forecast(pydantic.BaseModel):
    unit: Literal["C", "F"]
    is_dry: bool


def call_of(name, **arguments):
    return f"<tool_call>\n{json.dumps({'name': name, 'arguments': arguments})}\n</tool_call>"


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
    monkeypatch.setattr(constraints, "_MAX_ROW_ITEMS", 1000)
    with pytest.raises(openai.BadRequestError, match="too complex"):
        server.complete(extra_body=schema)
