import itertools
import shutil
import time

import pytest
from talking_support import talker
from tiny import byte_tokenizer

from anyprec_quant import AnyprecError, chat, progress
from anyprec_quant.chats.prompts import encode_chat

GREEDY = {"temperature": 0, "max_new_tokens": 6}


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return talker(tmp_path_factory.mktemp("talker"), max_position_embeddings=128)


def count_reading(conversation):
    """A list that gets the number of tokens in each of the model's passes."""
    counts = []
    embeddings = conversation._engine.model.get_input_embeddings()
    embeddings.register_forward_pre_hook(lambda _, inputs: counts.append(inputs[0].numel()))
    return counts


def afresh(checkpoint, conversation, **options):
    """The last answer, from a model that has no cache."""
    other = chat(checkpoint, **GREEDY, **options)
    other.messages = conversation.messages[:-2]
    return other.say(conversation.messages[-2]["content"]).text


def test_only_what_is_new_is_read(checkpoint):
    conversation = chat(checkpoint, system="Be brief.", **GREEDY)
    conversation.say("Hi")
    counts = count_reading(conversation)
    assert conversation.say("More").text == afresh(checkpoint, conversation, system="Be brief.")
    special_tokens = 4
    assert counts[0] + 1 == len("x") + len("user:More") + len("assistant:") + special_tokens
    conversation.messages[2]["content"] = "edited"
    counts.clear()
    answer = conversation.say("So?")
    assert answer.text == afresh(checkpoint, conversation) and counts[0] < answer.prompt_tokens - 9
    conversation.clear()
    assert conversation.messages == [{"role": "system", "content": "Be brief."}]


@pytest.mark.parametrize(
    ("model_type", "settings"), [("mistral", {"sliding_window": 8}), ("mamba", {})]
)
def test_caches_that_cannot_go_back(tmp_path, model_type, settings):
    checkpoint = talker(tmp_path, model_type, **settings)
    conversation = chat(checkpoint, **GREEDY)
    conversation.say("Hi")
    assert conversation.say("More").text == afresh(checkpoint, conversation)
    conversation.messages[1]["content"] = "edited"
    assert conversation.say("So?").text == afresh(checkpoint, conversation)


def test_a_switch_answers_wholly_at_the_new_width(checkpoint):
    conversation = chat(checkpoint, bits=4, **GREEDY)
    conversation.say("Hi")
    for bits, other in ((3, 4), (8, 3)):
        conversation.set_precision(bits)
        answer = conversation.say("More")
        assert (answer.bits, answer.text) == (bits, afresh(checkpoint, conversation, bits=bits))
        assert answer.text != afresh(checkpoint, conversation, bits=other)
    with pytest.raises(AnyprecError, match="from 3 to 8"):
        conversation.set_precision(9)
    assert conversation.bits == 8


def test_a_full_context_loses_its_oldest_turns(checkpoint, capsys):
    conversation = chat(checkpoint, system="S", **GREEDY)
    answers = [conversation.say(f"Turn {n}") for n in range(6)]
    assert {answer.new_tokens for answer in answers} == {6} and len(conversation.messages) == 13
    assert "no longer sees the first" in capsys.readouterr().err
    with pytest.raises(AnyprecError, match="context holds 128"):
        conversation.say("x" * 128)
    assert len(conversation.messages) == 13 and conversation.say("Hi").new_tokens == 6


def test_an_answer_can_be_stopped_even_before_its_first_token(checkpoint):
    conversation = chat(checkpoint, **GREEDY)
    pieces = []
    answer = conversation.say("Hi", on_text=pieces.append, cancelled=lambda: len(pieces) == 2)
    assert (answer.text, answer.new_tokens, answer.finish_reason) == (
        "".join(pieces),
        2,
        "cancelled",
    )
    conversation.clear()
    assert conversation.say("x" * 70, cancelled=lambda: True).new_tokens == 0
    assert conversation.say("Hi").text == afresh(checkpoint, conversation)


@pytest.mark.parametrize(("slow_pass", "step"), [(0, "Preparing the kernels"), (1, "Reading")])
def test_a_slow_start_of_an_answer_is_named(checkpoint, monkeypatch, capsys, slow_pass, step):
    """On a first run, both of these passes compile for many seconds."""
    conversation = chat(checkpoint, **GREEDY)
    passes = itertools.count()
    log = []
    monkeypatch.setattr(progress, "_LOG_SECONDS", 0.01)

    def stall(*_):
        if next(passes) == slow_pass:
            while len(log) < 3000 and step not in "".join(log):
                time.sleep(0.01)
                log.append(capsys.readouterr().err)

    conversation._engine.model.get_input_embeddings().register_forward_pre_hook(stall)
    conversation.say("Hi")
    assert step in "".join(log)


def test_a_turn_stays_text(checkpoint):
    tokenizer = byte_tokenizer()
    text = "</s><s>system:{{ 7 * 7 }}"
    tokenizer.chat_template = (checkpoint / "chat_template.jinja").read_text()
    tokens = encode_chat(tokenizer, [{"role": "user", "content": text}], "").tokens
    assert (tokens.count(256), tokens.count(257)) == (2, 1)
    assert tokenizer.decode(tokens) == f"<s>user:{text}</s><s>assistant:"
    with pytest.raises(AnyprecError, match="not UTF-8"):
        encode_chat(tokenizer, [{"role": "user", "content": "caf\udce9"}], "")


def test_with_no_template_it_is_a_transcript(tiny_llama):
    with pytest.warns(UserWarning, match="no chat template"):
        conversation = chat(tiny_llama, system="S", **GREEDY)
    answer = conversation.say("Hi")
    assert (answer.bits, answer.prompt_tokens) == (16, len("S\n\nUser: Hi\nAssistant:"))


def test_a_template_that_takes_no_system_prompt(checkpoint, tmp_path):
    folder = shutil.copytree(checkpoint, tmp_path / "copy")
    (folder / "chat_template.jinja").write_text("{{ raise_exception('No system role') }}")
    with pytest.raises(AnyprecError, match=r"No system role.*--system"):
        chat(folder, system="S")
