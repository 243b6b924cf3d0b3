"""Chats and rendered text, down to their tokens."""

import json

import pytest
from tiny import byte_tokenizer
from tokenizers import processors
from transformers import AutoConfig

from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.chats.prompts import encode_chat
from anyprec_quant.errors import AnyprecError
from anyprec_quant.source.model.pretrained import load_tokenizer

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore:.*too few to trust")

STRINGS = "{% for m in messages %}<s>{{ m.role }}: {{ m.content }}</s>{% endfor %}"
PARTS = STRINGS.replace("{{ m.content }}", "{% for p in m.content %}{{ p.text }}{% endfor %}")
FIRST_PART = STRINGS.replace("m.content", "m['content'][0]['text']")
TOOLS = (
    "{% for t in tools or [] %}{{ t.function.name }};{% endfor %}"
    "{% for m in messages %}{{ m.role + ':' + m.content }}{% for c in m.tool_calls %}"
    "{{ c.function.name }}{{ c.function.arguments | tojson }}{% endfor %};{% endfor %}"
)
ASK = {"role": "user", "content": "Name a river."}
SAY = {"role": "assistant", "content": "Nile."}
RENDERED = "<s>user: Name a river.</s><s>assistant: Nile.</s>"
CALLS = {
    "tools": [{"type": "function", "function": {"name": "stock"}}],
    "messages": [
        {"role": "system", "content": "Count."},
        {
            "role": "assistant",
            "content": None,
            "tool_calls": [{"function": {"name": "stock", "arguments": '{"item": "hinge"}'}}],
        },
        {"role": "tool", "content": "14"},
    ],
}


def save(folder, template=None, frame=None):
    tokenizer = byte_tokenizer()
    tokenizer.chat_template = template
    if frame:
        tokenizer.backend_tokenizer.post_processor = processors.TemplateProcessing(
            single=frame, special_tokens=[("<s>", 256), ("</s>", 257)]
        )
    tokenizer.save_pretrained(folder)
    AutoConfig.for_model("llama", vocab_size=258).save_pretrained(folder)
    return folder


def rendered(folder, *records, **options):
    (folder / "a.jsonl").write_text("\n".join(map(json.dumps, records)))
    windows = text_windows(folder, folder / "a.jsonl", **options)
    return [byte_tokenizer().decode(window) for window in windows]


@pytest.mark.parametrize("template", [STRINGS, PARTS, FIRST_PART])
def test_every_form_gives_the_same_tokens_under_any_template(tmp_path, template):
    parts = [{"type": "text", "text": text} for text in ("Name a", " river.")]
    turns = [{"from": "human", "value": "Name a river."}, {"from": "gpt", "value": "Nile."}]
    records = [
        {"messages": [ASK, SAY]},
        {"messages": [ASK | {"content": parts}, SAY]},
        {"instruction": "Name a river.", "input": "", "output": "Nile."},
        {"prompt": "Name a river.", "completion": "Nile."},
        {"conversations": turns},
    ]
    assert rendered(save(tmp_path, template, "<s> $A"), *records) == [RENDERED] * 5


@pytest.mark.parametrize(
    "template", [TOOLS, TOOLS.replace("c.function.arguments | tojson", "'' + c.function.arguments")]
)
def test_tools_are_rendered_as_a_server_would(tmp_path, template):
    expected = 'stock;system:Count.;assistant:stock{"item": "hinge"};tool:14;'
    assert rendered(save(tmp_path, template), CALLS) == [expected]


def test_what_the_template_ignores_is_named(tmp_path):
    template = STRINGS.replace("in messages", "in messages if m.role != 'system'")
    with pytest.warns(UserWarning) as caught:
        rendered(save(tmp_path, template), {"messages": [ASK]}, CALLS)
    for lost in ("a system turn", "a tool call", "the tools"):
        assert any(f"out {lost} of 1 record" in str(warning.message) for warning in caught)


def test_a_template_that_wants_parts_only_for_its_system_prompt(tmp_path):
    either = "m.content if m.content is string and m.role != 'system' else m.content[0].text"
    chat = [{"role": "system", "content": "Count."}, ASK, SAY]
    folder = save(tmp_path, STRINGS.replace("m.content", either))
    assert rendered(folder, chat) == [f"<s>system: Count.</s>{RENDERED}"]


def test_a_rejected_chat_is_named_by_line(tmp_path):
    with pytest.raises(AnyprecError, match=r"line 2: .*No system"):
        rendered(save(tmp_path, "{{ raise_exception('No system') }}"), "Fine.", CALLS)


def test_no_special_token_is_doubled(tmp_path):
    folder = save(tmp_path, STRINGS, "<s> $A </s>")
    pair = {"prompt": "<s>user: Name a river.</s><s>assistant: ", "completion": "Nile."}
    assert rendered(folder, RENDERED, pair, "Bare.") == [RENDERED, RENDERED, "<s>Bare.</s>"]
    assert rendered(folder, f"\n{RENDERED}\n") == [f"\n{RENDERED}\n"]
    for length in range(3, 30):
        windows = rendered(folder, RENDERED, {"messages": [ASK, SAY]}, seq_len=length, restart=True)
        assert not any("<s><s>" in window for window in windows)
        assert "".join(windows).replace("<s>", "") == 2 * RENDERED.replace("<s>", "")


def test_with_no_template_a_prompt_and_its_answer_are_plain_text(tmp_path):
    records = [{"instruction": "Add.", "output": "3"}, {"prompt": "It is", "completion": " blue"}]
    with pytest.warns(UserWarning, match="no chat template, so 2 records became plain text"):
        assert rendered(save(tmp_path), *records) == ["Add.\n3", "It is blue"]


@pytest.mark.parametrize("name", ["chat_template.json", "processor_config.json"])
@pytest.mark.parametrize("template", [STRINGS, PARTS, [{"name": "default", "template": STRINGS}]])
def test_the_processors_template_is_used(tmp_path, name, template):
    (save(tmp_path) / name).write_text(json.dumps({"chat_template": template}))
    assert rendered(tmp_path, {"messages": [ASK, SAY]}) == [RENDERED]
    tokenizer = load_tokenizer(tmp_path, AutoConfig.from_pretrained(tmp_path))
    prompt = encode_chat(tokenizer, [{"role": "user", "content": "Hi"}], "")
    assert tokenizer.decode(prompt.tokens) == "<s>user: Hi</s>"


def test_the_tokenizers_own_template_wins(tmp_path):
    (save(tmp_path, STRINGS) / "chat_template.json").write_text('{"chat_template": "other"}')
    assert rendered(tmp_path, {"messages": [ASK, SAY]}) == [RENDERED]
