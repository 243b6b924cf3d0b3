"""Chats and text completions, through OpenAI's client and lm-eval."""

import json
from urllib.parse import urlsplit

import pytest
from server_support import (
    GREEDY,
    HI,
    KEY,
    THOUGHT,
    TOKENIZER,
    generated,
    sent,
    serving,
)

from anyprec_quant import load
from anyprec_quant.inference.engine.sequence import Sequence

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")


def test_the_models_are_the_folder_and_its_loaded_widths(server):
    names = ["packed", "packed@3", "packed@4", "packed@5", "packed@6"]
    assert [model.id for model in server.client.models.list()] == names
    assert server.client.models.retrieve("packed@4").id == "packed@4"
    assert urlsplit(server.address).hostname == "127.0.0.1"
    with sent(server.address, None, "/health", "GET", Authorization="") as connection:
        assert json.load(connection.getresponse()) == {"status": "ok"}


def test_a_chat_whole_and_streamed(server):
    [result] = generated(server, 6)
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


@pytest.fixture
def in_float32(served_checkpoint):
    with serving(served_checkpoint, api_key=KEY, dtype="float32") as served:
        yield served


def test_lm_eval_scores_as_through_load(in_float32):
    from lm_eval.api.instance import Instance
    from lm_eval.models.huggingface import HFLM
    from lm_eval.models.openai_completions import LocalCompletionsAPI

    pairs = [("The sky is", " blue"), ("Olé", " olé, olé"), ("x" * 90, "y")]
    asked = [Instance("loglikelihood", {}, pair, index) for index, pair in enumerate(pairs)]
    remote = LocalCompletionsAPI(
        base_url=f"{in_float32.address}/completions",
        model="packed@4",
        tokenizer=str(in_float32.checkpoint),
        tokenizer_backend="huggingface",
        batch_size=3,
        max_retries=1,
        header={"Authorization": f"Bearer {KEY}"},
    )
    local = HFLM(load(in_float32.checkpoint, bits=4), tokenizer=TOKENIZER, device="cpu")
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

    [result] = generated(server, 6, temperature=1, random_state=5, top_p=0.9, top_k=9)
    first, second = sample(temperature=1, seed=5, top_p=0.9, n=2, extra_body={"top_k": 9})
    assert result.text == first != second
    assert sample(temperature=2, n=2) != sample(temperature=2, n=2)
    assert sample(temperature=2, extra_body={"min_p": 1}) == sample()


@pytest.mark.parametrize("penalty", ["presence_penalty", "frequency_penalty", "repeat_penalty"])
def test_penalties(server, penalty):
    def near_tie(_, logits):
        logits[:] = 0
        logits[TOKENIZER.encode("ab")] = logits.new_tensor([9.0, 8.0])

    server.before_token = near_tie
    assert server.complete(max_tokens=2, extra_body={penalty: 0.1}).choices[0].text == "aa"
    assert server.complete(max_tokens=2, extra_body={penalty: 2}).choices[0].text == "ab"
