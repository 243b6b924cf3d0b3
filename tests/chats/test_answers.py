"""Reasoning, content and calls, in formats that are known only from their templates."""

import json
import re
from functools import cache
from itertools import pairwise

import numpy as np
import pytest
from chat_support import (
    ADDED,
    SPECIAL,
    TEMPLATES,
    TOOLS,
    VOCABULARY,
    WEATHER,
    chatml,
    fits_weather,
    tokenizer_with,
)
from hypothesis import given, settings
from hypothesis import strategies as st

from anyprec_quant.chats.answer_formats import AnswerConstraints
from anyprec_quant.chats.answer_parser import AnswerParser
from anyprec_quant.chats.answer_stream import AnswerStream
from anyprec_quant.chats.control_tokens import TOKEN
from anyprec_quant.chats.prompts import ChatOptions, encode_chat
from anyprec_quant.chats.templates import template_of
from anyprec_quant.errors import AnyprecError
from anyprec_quant.inference.engine.constraints import GrammarCompiler

FUNCTIONS = {"get": WEATHER, "get_more": WEATHER}
ROME = {"city": 'Ro"me}\n', "days": 2}
OSLO = {"city": "7", "days": 1, "unit": "C"}
ROME_JSON = json.dumps(ROME)
OSLO_JSON = json.dumps(OSLO)
ANALYSIS = "<|channel|>analysis<|message|>Easy.<|end|><|start|>assistant"
BOTH = [("get", ROME), ("get_more", OSLO)]
# A template, an answer, and its reasoning, content and calls.
ANSWERS = [
    ("plain", "a < b  \n", "", "a < b  \n", []),
    ("plain", "Use <think> and <tool_call>.", "", "Use <think> and <tool_call>.", []),
    ("plain", "<think>Easy.</think>Paris.", "Easy.", "Paris.", []),
    ("hermes", "<think>\nEasy.\n</think>\n\nParis.", "Easy.", "Paris.", []),
    ("hermes", "<think>Cut o", "Cut o", "", []),
    ("open", "Easy.\n</think>\n\nParis.", "Easy.", "Paris.", []),
    ("harmony", f"{ANALYSIS}<|channel|>final<|message|>Paris.", "Easy.", "Paris.", []),
    (
        "harmony",
        f"{ANALYSIS}<|channel|>commentary<|message|>Wait.<|end|><|start|>assistant"
        f"<|channel|>commentary to=functions.get <|constrain|>json<|message|>{ROME_JSON}",
        *("Easy.", "Wait.", BOTH[:1]),
    ),
    (
        "plain",
        f'<tool_call>[{{"name": "get", "arguments": {ROME_JSON}}},'
        f'{{"name":"get_more","arguments":{OSLO_JSON}}}]'
        "</tool_call>",
        *("", "", BOTH),
    ),
    (
        "hermes",
        f"<think>Easy.</think>Wait.\n<tool_call>\n"
        f'{{"name": "get", "arguments": {ROME_JSON}}}\n</tool_call>'
        f'\n<tool_call>{{"name": "get_more", "parameters": {OSLO_JSON}}}</tool_call>\n',
        *("Easy.", "Wait.", BOTH),
    ),
    ("hermes", '<tool_call>{"name": "other"}', "", '<tool_call>{"name": "other"}', []),
    ("bare", f'{{"type": "function", "name": "get", "parameters": {ROME_JSON}}}', "", "", BOTH[:1]),
    ("hermes", '<tool_call>{"name": "other", "arguments": {}}', "", "", [("other", {})]),
    ("bare", '{"name": "Ann", "parameters": {}}', "", '{"name": "Ann", "parameters": {}}', []),
    ("tokens", f"[CALLS]get[ARGS]{ROME_JSON}[CALLS]get_more[ARGS]{OSLO_JSON}", "", "", BOTH),
    (
        "xml",
        '<tool_call><function=get>\n<parameter=city>\nRo"me}\n\n</parameter>\n<parameter=days>\n2\n'
        "</parameter>\n</function></tool_call><tool_call><function=get_more><parameter=city>7"
        "</parameter><parameter=days>1</parameter><parameter=unit>C</parameter></function>",
        *("", "", BOTH),
    ),
    (
        "quoted",
        '[CALLS]get{city:<|q|>Ro"me}\n<|q|>,days:2}[ARGS][CALLS]get{a:[{b:<|q|>c<|q|>}]}[ARGS]',
        *("", "", [BOTH[0], ("get", {"a": [{"b": "c"}]})]),
    ),
]


def prompt_for(name, demands):
    options = ChatOptions(TOOLS if demands.tools else [], demands)
    return encode_chat(tokenizer_with(name), [{"role": "user", "content": "Hi"}], "", options)


def read(name, prompt, tokens):
    stream = AnswerStream(tokenizer_with(name), prompt)
    for token in tokens:
        stream.add(token)
    stream.close()
    calls = [(call.name, json.loads(call.arguments)) for call in stream.calls]
    return stream.reasoning, stream.content, calls


@pytest.mark.parametrize(("name", "answer", "reasoning", "content", "calls"), ANSWERS)
def test_an_answer_is_parted(name, answer, reasoning, content, calls):
    prompt = prompt_for(name, AnswerConstraints(FUNCTIONS))
    assert read(name, prompt, tokenizer_with(name).encode(answer)) == (reasoning, content, calls)


def test_json_between_tags_may_hold_the_closing_tag():
    demands = AnswerConstraints({"get": {"properties": {"a": {"type": "array"}}}}, must_call=True)
    answer = '<tool_call><function=get>\n<parameter=a>\n["</parameter>"]\n</parameter>\n</function>'
    parts = read("xml", prompt_for("xml", demands), tokenizer_with("xml").encode(answer))
    assert parts == ("", "", [("get", {"a": ["</parameter>"]})])


def test_a_delimiter_that_is_spelled_out_is_text():
    tokenizer = tokenizer_with("hermes")
    tokens = [token for part in ("<think>a<", "/think>b") for token in tokenizer.encode(part)]
    assert read("hermes", prompt_for("hermes", AnswerConstraints()), tokens) == (
        "a</think>b",
        "",
        [],
    )


@pytest.mark.parametrize("name", TEMPLATES)
def test_however_an_answer_is_cut_it_is_read_alike(name):
    controls = template_of(tokenizer_with(name)).controls
    prompt = prompt_for(name, AnswerConstraints(FUNCTIONS))
    answers = [answer for own, answer, *_ in ANSWERS if own == name]
    noise = st.lists(st.sampled_from([*SPECIAL, *ADDED, *' \n"\\{}[,<', "get", "</parameter>"]))

    def parse(pieces):
        deltas = []
        parser = AnswerParser(prompt.plan, controls, deltas.append, prompt.lstrip_chars)
        for piece in pieces:
            parser.add(piece)
        parser.close()
        return [(kind, letter) for kind, text in deltas for letter in text]

    @settings(max_examples=40)
    @given(st.sampled_from(answers), st.sampled_from(answers), noise, st.integers(0, 2**32))
    def check(first, second, between, seed):
        random = np.random.default_rng(seed)
        start, stop = random.integers(0, 3 * len(first), 2)
        symbolic = controls.symbolize(
            first[:start] + "".join(between) + second[stop % len(second) :]
        )
        letters = re.findall(f"(?s){TOKEN}|.", symbolic)
        cuts = [0, *sorted(random.integers(0, len(letters) + 1, len(letters) // 3)), len(letters)]
        pieces = ["".join(letters[a:b]) for a, b in pairwise(cuts)]
        assert parse(pieces) == parse(letters) == parse([symbolic])

    check()


@cache
def compiler(name):
    return GrammarCompiler(tokenizer_with(name), VOCABULARY, [257])


def wander(name, prompt, seed, start=""):
    """What a model that knows nothing writes under the grammar. It likes to close things."""
    tokenizer = tokenizer_with(name)
    random = np.random.default_rng(seed)
    constraint = compiler(name).compile(prompt)
    wishes = tokenizer.encode(start)
    tokens = []
    while len(tokens) < 3000:
        if not wishes and random.random() < 0.15:
            wishes = tokenizer.encode(random.choice([*'"}]', "</parameter>", *SPECIAL, "</think>"]))
        scores = random.random(VOCABULARY, np.float32)
        scores[256:] += 0.02
        if wishes:
            scores[wishes.pop(0)] = 2
        constraint.restrict(scores)
        token = int(scores.argmax())
        if token == 257 or token in prompt.end_tokens:
            return tokens
        constraint.accept(token)
        tokens.append(token)
    raise AssertionError(tokenizer.decode(tokens))


@pytest.mark.parametrize("name", TEMPLATES)
def test_a_required_call_and_json_always_fit_also_after_reasoning(name):
    start = {"hermes": "<think>", "open": "", "harmony": "<|channel|>analysis<|message|>"}
    for seed in range(4):
        thought = f"{start[name]}Hm" if name in start and seed % 2 else ""
        prompt = prompt_for(name, AnswerConstraints(FUNCTIONS, must_call=True))
        reasoning, content, calls = read(name, prompt, wander(name, prompt, seed, thought))
        assert calls and all(fits_weather(arguments) for _, arguments in calls) and not content
        assert reasoning.startswith("Hm") or not thought
        prompt = prompt_for(name, AnswerConstraints(schema=WEATHER))
        reasoning, content, _ = read(name, prompt, wander(name, prompt, seed, thought))
        assert fits_weather(json.loads(content)) and (reasoning.startswith("Hm") or not thought)


@pytest.mark.parametrize(
    ("name", "start"),
    [("hermes", "So <tool_call>"), ("bare", 'So {"name": "'), ("tokens", "So [CALLS]")],
)
def test_a_strict_tool_is_free_to_be_left_but_fits_once_begun(name, start):
    prompt = prompt_for(name, AnswerConstraints(FUNCTIONS, is_strict=True))
    assert read(name, prompt, wander(name, prompt, 0, "No.</s>")) == ("", "No.", [])
    _, content, calls = read(name, prompt, wander(name, prompt, 0, start))
    assert content == "So" and fits_weather(calls[0][1])


@pytest.mark.parametrize("name", ["hermes", "xml", "quoted"])
@pytest.mark.parametrize(
    ("odd", "cause", "kind"),
    [
        ({"type": "array", "uniqueItems": True, "maxItems": 0}, "uniqueItems", list),
        ({"type": "string", "pattern": "^(?!no)"}, r"\^\(\?!no\), look-around", str),
        ({"type": "boolean", "$ref": "#/nowhere"}, "nowhere", bool),
    ],
)
def test_only_a_strict_tool_is_refused_for_what_cannot_be_enforced(name, odd, cause, kind):
    parameters = {"properties": {"odd": odd}, "required": ["odd"], "additionalProperties": False}
    tools = {"get": WEATHER, "set": parameters}
    with pytest.raises(AnyprecError, match=cause):
        compiler(name).compile(prompt_for(name, AnswerConstraints(tools, must_call=True)))
    loosely = AnswerConstraints(
        tools, must_call=True, may_call_several=False, loose=frozenset(tools)
    )
    prompt = prompt_for(name, loosely)
    opening = {"hermes": '<tool_call>\n{"name": "', "xml": "<tool_call><function="}.get(name)
    calls = {}
    for function in tools:
        tokens = wander(name, prompt, 0, f"{opening or '[CALLS]'}{function}")
        calls |= read(name, prompt, tokens)[2]
    assert fits_weather(calls["get"]) and type(calls["set"]["odd"]) is kind


@pytest.mark.parametrize("name", ["hermes", "xml", "quoted"])
@pytest.mark.parametrize("odd", ["\0", "\1", "\2"])
def test_a_control_character_in_a_schema_stands_for_itself(name, odd):
    key, value = f"k{odd}", f"a{odd}b"
    properties = {key: {"type": "string", "enum": [value]}}
    parameters = {"properties": properties, "required": [key], "additionalProperties": False}
    demands = AnswerConstraints({"get": parameters}, must_call=True, may_call_several=False)
    prompt = prompt_for(name, demands)
    assert read(name, prompt, wander(name, prompt, 0))[2] == [("get", {key: value})]


def test_a_call_may_end_with_its_functions_name():
    template = chatml("<tool_call>{{ f.name }}\n{{ f.arguments | tojson }}</{{ f.name }}>")
    prompt = prompt_for(template, AnswerConstraints(FUNCTIONS, must_call=True))
    answer = f"<tool_call>get\n{ROME_JSON}</get>"
    tokens = wander(template, prompt, 0, f"{answer}</s>")
    assert tokenizer_with(template).decode(tokens) == answer
    assert read(template, prompt, tokens) == ("", "", BOTH[:1])


def test_long_schemas_are_enforced():
    """llguidance's usual limit stops at 500 properties, and a usual stack at 3,000 rules."""
    for name, count, answer in [
        ("hermes", 600, '<tool_call>\n{"name": "get", "arguments": {"7": 1}}\n</tool_call>'),
        ("xml", 3000, "<tool_call><function=get>\n<parameter=7>\n1\n</parameter>\n</function>"),
    ]:
        optional = {"properties": {str(number): {"const": 1} for number in range(count)}}
        demands = AnswerConstraints({"get": optional}, must_call=True, may_call_several=False)
        prompt = prompt_for(name, demands)
        assert read(name, prompt, wander(name, prompt, 0, answer))[2] == [("get", {"7": 1})]
    chain = {str(number): {"items": {"$ref": f"#/$defs/{number + 1}"}} for number in range(2000)}
    prompt = prompt_for(
        "plain", AnswerConstraints(schema={"$ref": "#/$defs/0", "$defs": chain | {"2000": {}}})
    )
    assert read("plain", prompt, wander("plain", prompt, 0, "[[]]"))[1] == "[[]]"
