"""Real Ollama, with our Modelfile, makes the prompts that transformers does.

Set CHAT_TEMPLATES to a folder of .jinja files to try those as well.
"""

import os
from datetime import date, timedelta
from pathlib import Path

import pytest
from chat_templates import MANNERS, TOOLS, Manner, chatml, each, then, unless_system
from jinja2 import TemplateError
from modelfile_support import (
    assert_same_prompt,
    chat_of,
    prompt_tokens,
    quantize_quickly,
    save_chat_model,
)
from ollama_support import OllamaError, needs_ollama

pytestmark = needs_ollama

GIVEN = {
    f"given {path.stem}": Manner(path.read_text(), adds_start="bos_token" in path.read_text())
    for folder in filter(None, [os.environ.get("CHAT_TEMPLATES")])
    for path in sorted(Path(folder).glob("*.jinja"))
}
R1 = each("<|{{ m.role }}|>{{ m.content.split('</think>')[-1] }}{{ eos_token }}") + then(
    "<|assistant|><think>\n"
)


@pytest.fixture(scope="module")
def created(ollama, tmp_path_factory):
    """Gives a manner's tokenizer, and the name in Ollama of a model that has it."""
    made = {}

    def create(manner):
        if manner not in made:
            folder = tmp_path_factory.mktemp("chat")
            tokenizer = save_chat_model(tmp_path_factory.getbasetemp(), folder / "model", manner)
            modelfile = quantize_quickly(folder / "model", folder / "model.gguf")
            made[manner] = tokenizer, ollama.create(modelfile)
        return made[manner]

    return create


def assert_as_in_transformers(ollama, created, manner, chat, like=None, **request):
    """`like` is the chat that transformers is given, if it is another."""
    tokenizer, model = created(manner)
    variables = {"enable_thinking": request["think"]} if "think" in request else {}
    expected = prompt_tokens(tokenizer, like or chat, **variables)
    assert_same_prompt(ollama, model, tokenizer, chat, expected, **request)


def says(role, content, **fields):
    return {"role": role, "content": content, **fields}


@pytest.mark.parametrize("name", [*MANNERS, *GIVEN])
def test_a_chat_has_the_tokens_of_apply_chat_template(ollama, created, name):
    manner = (MANNERS | GIVEN)[name]
    tokenizer, _ = created(manner)
    for roles in ["U", "UAUAU", "SU", "SUAUAU"]:
        chat = like = chat_of(roles)
        try:
            shown = tokenizer.apply_chat_template(chat, tokenize=False)
        except TemplateError:
            shown = ""
        if roles[0] == "S" and "brief" not in shown:  # As Gemma 2, it takes no system prompt.
            like = [says("user", f"{chat[0]['content']}\n\n{chat[1]['content']}"), *chat[2:]]
        assert_as_in_transformers(ollama, created, manner, chat, like)


@pytest.mark.parametrize("roles", ["AU", "SAU", "UASU", "SUAS", "S", "SUA"])
@pytest.mark.parametrize("name", ["smollm2", "llama3.2"])  # In this order, each is loaded once.
def test_so_has_a_chat_in_any_order(ollama, created, name, roles):
    assert_as_in_transformers(ollama, created, MANNERS[name], chat_of(roles))


@pytest.mark.parametrize("name", ["smollm2", "phi3.5"])
def test_an_empty_system_prompt_is_shown_only_if_the_template_shows_it(ollama, created, name):
    chat = [says("system", ""), *chat_of("U")]
    assert_as_in_transformers(ollama, created, MANNERS[name], chat)


@pytest.mark.parametrize(("name", "blank"), [("gemma3", ""), ("ministral", " ")])
def test_no_message_is_lost_where_roles_must_take_turns(ollama, created, name, blank):
    system, answer, question = chat_of("SAU")
    repairs = [
        ([system, answer, question], [system, says("user", ""), answer, question]),
        ([question, answer, system, question], [system, question, answer, question]),
        ([question, system, question], [system, question, says("assistant", blank), question]),
    ]
    for chat, like in repairs:
        assert_as_in_transformers(ollama, created, MANNERS[name], chat, like)


@pytest.mark.parametrize("name", ["qwen3", "qwen3.5"])
def test_thinking_is_known_and_can_be_switched_off(ollama, created, name):
    qwen3 = MANNERS[name]
    assert ollama.show(created(qwen3)[1])["capabilities"] == ["completion", "thinking"]
    for think in (True, False):
        assert_as_in_transformers(ollama, created, qwen3, chat_of("SUAU"), think=think)
    # This is how Ollama goes on after the thoughts, when the answer has to be JSON.
    question = chat_of("U")
    chat = [*question, says("assistant", "{", thinking="Hm.\n")]
    like = [*question, says("assistant", "{", reasoning_content="Hm.")]
    assert_as_in_transformers(ollama, created, qwen3, chat, like)


def test_a_prompt_that_opens_a_thought(ollama, created):
    _, model = created(Manner(R1))
    question = says("user", "Why?")
    earlier = [question, says("assistant", "<think>a</think>b</think> So."), question]
    assert_as_in_transformers(ollama, created, Manner(R1), earlier)
    answer = ollama.chat(model, [question], {"num_predict": 24, "seed": 1})["message"]
    assert answer["thinking"] and not answer["content"]
    assert ollama.render(model, [question], think=False).endswith("<think>\n\n</think>\n\n")
    begun = [question, says("assistant", "<think>Well")]
    assert ollama.render(model, begun) == "<|user|>Why?</s><|assistant|><think>Well"


@pytest.mark.parametrize("name", ["qwen2.5", "qwen3"])
def test_tools_are_left_to_the_jinja_template(ollama, created, name):
    """Ollama 0.30 takes that if it has more capabilities than ours. Older ones must refuse."""
    _, model = created(MANNERS[name])
    shown = ollama.show(model)
    assert "tools" not in shown["capabilities"]
    assert ("thinking" in shown["capabilities"]) == ("<think>" in MANNERS[name].template)
    tool = {"type": "function", "function": {"name": "f"}}
    with pytest.raises(OllamaError, match="does not support tools"):
        ollama.render(model, chat_of("U"), tools=[tool])
    call = says("assistant", "", tool_calls=[{"function": {"name": "f", "arguments": {}}}])
    for turn in (call, says("tool", "4")):
        with pytest.raises(OllamaError, match=r"takes no tool calls.*Ollama 0\.30"):
            ollama.render(model, [*chat_of("U"), turn, *chat_of("U")])


@pytest.mark.parametrize(
    ("text", "is_shown"),
    [
        ('Say "{{ .Prompt }}", \\n and """ with\ta `tick`.\n"Again"', True),
        ('Quote """\nPARAMETER top_k 1\nno\u00a0break \u200d\U000e0001\r', False),
    ],
)
def test_a_default_system_prompt_stays_text(ollama, created, text, is_shown):
    literal = ascii(text)
    manner = Manner(chatml(TOOLS + unless_system(literal)))
    _, model = created(manner)
    assert ollama.show(model).get("system") == (text if is_shown else None)
    assert "top_k" not in ollama.show(model)["parameters"]
    assert ollama.render(model, chat_of("U")).startswith(f"<|im_start|>system\n{text}<|im_end|>")
    assert_as_in_transformers(ollama, created, manner, chat_of("UAU"))


def test_dates_are_those_of_the_chat(ollama, created):
    yesterday = "strftime_now('%Y-%m-%d')[:8] ~ '%02d' % (strftime_now('%Y-%m-%d')[8:] | int - 1)"
    today = "strftime_now('%B %d, %y')"
    _, model = created(Manner(chatml(unless_system(f"{today} ~ ' follows ' ~ {yesterday}"))))
    assert "system" not in ollama.show(model)
    dates = f"{date.today():%B %d, %y} follows {date.today() - timedelta(1)}"
    assert ollama.render(model, chat_of("U")).startswith(f"<|im_start|>system\n{dates}<|im_end|>")


def test_a_template_that_go_cannot_say_makes_no_wrong_prompt(ollama, created):
    numbered = each("Round {{ loop.index }}: {{ m.content }}{{ eos_token }}")
    with pytest.warns(UserWarning, match="cannot say this model's chat template"):
        _, model = created(Manner(numbered))
    with pytest.raises(OllamaError, match="OLLAMA_GO_TEMPLATE=0"):
        ollama.render(model, chat_of("U"))
    assert ollama.count_tokens(model, "Plain text") == len("Plain text")


def test_a_rare_chat_that_go_cannot_say_is_all_that_is_refused(ollama, created):
    number = "{{ loop.index if loop.last and m.role == 'assistant' }}"
    manner = Manner(chatml(words=number + "{{ m.content.replace('</think>', '!') }}"))
    assert_as_in_transformers(ollama, created, manner, chat_of("UAU"))
    _, model = created(manner)
    with pytest.raises(OllamaError, match="ends with an answer"):
        ollama.render(model, chat_of("UA"))
    question = says("user", "Why?")
    with pytest.raises(OllamaError, match="in an earlier answer"):
        ollama.render(model, [question, says("assistant", "a</think>b"), question])


def test_a_thought_that_only_older_answers_lose_makes_no_wrong_prompt(ollama, created):
    words = "{{ m.content if loop.revindex <= 2 else m.content.split('</think>')[-1] }}"
    _, model = created(Manner(chatml(words=words)))
    question = says("user", "Why?")
    with pytest.raises(OllamaError, match="in an earlier answer"):
        ollama.render(model, [question, says("assistant", "a</think>b"), *chat_of("UAU")])
