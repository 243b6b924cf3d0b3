"""`chat` and `generate`, on the server's scripted model."""

import io
import json
import os
import re
import sys

import pytest
from chat_support import WEATHER
from server_support import THOUGHT

from anyprec_quant import chat, export, generate
from anyprec_quant.cli.terminal import converse

pytestmark = pytest.mark.filterwarnings("ignore:deprecated$", "ignore:.*no chat template")


def test_help_offers_only_what_a_cut_file_has(compact_checkpoint, tmp_path, monkeypatch, capsys):
    export(compact_checkpoint, tmp_path / "cut", bpw=5)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(b"/help"))))
    conversation = chat(tmp_path / "cut")
    converse(conversation, as_json=False)
    offered = re.findall(r"^/(bits|bpw) ([\d.]+)", capsys.readouterr().err, re.MULTILINE)
    assert [key for key, _ in offered] == ["bpw", "bits"] and 4 not in conversation.offer.widths
    for key, value in offered:
        conversation.set_precision(**{key: json.loads(value)})


def test_generate_and_chat_keep_reasoning_apart(server, prompts, tmp_path):
    """They share the scripted model."""
    server.say(f"{THOUGHT}Paris.<|im_end|>")
    thoughts = []
    conversation = chat(server.checkpoint)
    answer = conversation.say("Hi", on_reasoning=thoughts.append)
    assert (answer.reasoning, "".join(thoughts), answer.text) == ("Easy.", "Easy.", "Paris.")
    assert conversation.messages[-1]["reasoning_content"] == "Easy."
    server.say(f'{THOUGHT}{{"city": "THE END", "days": 77')
    (tmp_path / "schema.json").write_text(json.dumps(WEATHER))
    [result] = generate(server.checkpoint, "Hi", system="Brief.", schema=tmp_path / "schema.json")
    assert result.reasoning == "Easy." and json.loads(result.text)["days"] == 7
    assert prompts[-1].startswith("<|im_start|>system\nBrief.")


@pytest.mark.skipif(sys.platform == "win32", reason="It needs a pseudo-terminal.")
def test_a_paste_and_a_file_are_each_one_turn(server, prompts, tmp_path, monkeypatch, capsys):
    (tmp_path / "my notes").write_text("A\nB\n")
    keyboard, terminal = os.openpty()
    later = [f'/reasoning off\n/help\n/file "{tmp_path}/my notes" Why?\n/quit\n']
    note = server.before_token

    def type_on(sequence, logits):
        note(sequence, logits)
        if later:
            os.write(keyboard, later.pop().encode())

    server.say(f"{THOUGHT}Paris.</s>")
    server.before_token = type_on
    with io.FileIO(keyboard, "w") as keys, io.TextIOWrapper(io.FileIO(terminal)) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        keys.write(b"one\n\n  three\n")
        converse(chat(server.checkpoint), as_json=False)
    first, second = prompts
    assert "user\none\n\n  three<" in first and "user\nA\nB\n\nWhy?<" in second
    assert second.endswith("</think>")
    printed = capsys.readouterr()
    assert printed.out == "Paris.\n" * 2 and "[reasoning]\nEasy.\n" in printed.err
    assert "from 3 to 8" in printed.err and "/bpw" not in printed.err
