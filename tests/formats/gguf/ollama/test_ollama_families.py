"""Real Ollama runs each newer family's file as transformers runs the model.

For most of them it has an engine of its own, which reads other keys than llama.cpp does.
"""

import base64
import io

import numpy as np
import pytest
from chat_templates import MANNERS, SPLIT, each, then
from gguf_support import (
    GEMMA4_MIXTURE,
    TEXT,
    add_prediction_block,
    describe,
    save_sharp_model,
    transformers_logits,
    write_float32_gguf,
)
from llama_cpp_support import llama_server, needs_llama_cpp
from model_edits import edit_config
from modelfile_support import (
    assert_same_prompt,
    chat_of,
    prompt_tokens,
    quantize_quickly,
    save_chat_model,
)
from ollama_support import OllamaError, needs_ollama
from PIL import Image
from projector_support import picture, save_multimodal_model, write_projector
from tiny import byte_tokenizer
from trained_tokenizers import gemma4
from transformers import AutoTokenizer, PreTrainedTokenizerFast

from anyprec_quant.formats.gguf.ollama.modelfile import write_modelfile

pytestmark = [
    needs_ollama,
    pytest.mark.filterwarnings("ignore:llama.cpp|.* are copied unquantized"),
]

TOLERANCE = 0.02  # Ollama keeps the keys and the values in float16.
WINDOW = 8
FAMILIES = ["granitemoe", "smollm3", "ministral3", "lfm2", "lfm2_moe", "qwen3_5", "qwen3_5_moe"]
CASES = {
    **{family: (family, {}) for family in FAMILIES},
    "gpt_oss": ("gpt_oss", {"sliding_window": WINDOW}),
    "gemma4": ("gemma4_text", {"sliding_window": WINDOW}),
    "gemma4 experts": ("gemma4_text", GEMMA4_MIXTURE | {"sliding_window": WINDOW}),
}


def gemma4_template(unless_thinking=""):
    return (
        f"{SPLIT}{{{{ bos_token }}}}{{% if given or enable_thinking %}}<|turn>system\n"
        "{{ '<|think|>\n' if enable_thinking }}{{ system | trim }}<turn|>\n{% endif %}"
        + each(
            "<|turn>{{ m.role.replace('assistant', 'model') }}\n{{ m.content | trim }}<turn|>\n",
            "turns",
        )
        + then(f"<|turn>model\n{{{{ '{unless_thinking}' if not enable_thinking }}}}")
    )


def save_gemma4(folder, family="gemma4_text", template=None, **settings):
    tokens = {"bos_token": "<bos>", "eos_token": "<eos>", "chat_template": template}
    tokenizer = PreTrainedTokenizerFast(tokenizer_object=gemma4(), **tokens)
    sizes = dict.fromkeys(["vocab_size", "vocab_size_per_layer_input"], len(tokenizer))
    save_sharp_model(folder, family, **settings | sizes | {"bos_token_id": 2, "eos_token_id": 1})
    tokenizer.save_pretrained(folder)
    return tokenizer


@pytest.mark.parametrize("case", CASES)
def test_ollama_gives_the_probabilities_of_transformers(ollama, tmp_path, case):
    family, settings = CASES[case]
    save = save_gemma4 if family.startswith("gemma4") else save_sharp_model
    save(tmp_path, family, **settings)
    model = ollama.create(write_float32_gguf(tmp_path, describe(tmp_path), tmp_path / "x.gguf"))
    if "sliding_window" in settings:  # Ollama's own engine sees one token more, as the docs say.
        edit_config(tmp_path, sliding_window=WINDOW + 1)
    tokens = AutoTokenizer.from_pretrained(tmp_path).encode(TEXT)
    logits = transformers_logits(tmp_path, tokens)[-1]
    expected = np.sort(logits - np.logaddexp.reduce(logits))[::-1][:20]
    assert np.abs(ollama.top_logprobs(model, TEXT) - expected).max() < TOLERANCE


def test_a_prediction_block_is_warned_of_since_it_does_not_load(ollama, tmp_path):
    model = add_prediction_block(save_sharp_model(tmp_path / "model", "qwen3_5_text"))
    with pytest.warns(UserWarning, match="Ollama 0.24 cannot load"):
        modelfile = quantize_quickly(model, tmp_path / "x.gguf")
    with pytest.raises(OllamaError, match="failed to initialize"):
        ollama.count_tokens(ollama.create(modelfile), TEXT)


@needs_llama_cpp
@pytest.mark.parametrize("ending", ["", "<|channel>thought\n<channel|>"], ids=["small", "large"])
def test_gemma4_chats_in_its_own_format_with_one_start_token(ollama, tmp_path, ending):
    tokenizer = save_gemma4(tmp_path / "model", template=gemma4_template(ending))
    model = ollama.create(quantize_quickly(tmp_path / "model", tmp_path / "x.gguf"))
    assert set(ollama.show(model)["capabilities"]) == {"completion", "tools", "thinking"}
    for roles, think in [("U", True), ("SUAU", False)]:
        expected = prompt_tokens(tokenizer, chat := chat_of(roles), enable_thinking=think)
        assert_same_prompt(ollama, model, tokenizer, chat, expected, think=think)
    chat = [{"role": "user", "content": "Hello"}]
    expected = prompt_tokens(tokenizer, chat)
    with llama_server(tmp_path / "x.gguf", "--reasoning", "off") as post:
        prompt = post("/apply-template", messages=chat)["prompt"]
        assert post("/tokenize", content=prompt, add_special=True)["tokens"] == expected


def test_a_gemma4_with_another_format_makes_no_wrong_prompt(ollama, tmp_path):
    save_gemma4(
        tmp_path / "model", template=gemma4_template().replace("given or enable_thinking", "true")
    )
    with pytest.warns(UserWarning, match="only in the original's format"):
        modelfile = quantize_quickly(tmp_path / "model", tmp_path / "x.gguf")
    with pytest.raises(OllamaError, match="none-fits-this-chat-template"):
        ollama.render(ollama.create(modelfile), chat_of("U"))


def test_gpt_oss_thinks_as_hard_as_it_is_asked_to(ollama, tmp_path, tmp_path_factory):
    manner = MANNERS["gpt-oss"]._replace(family="gpt_oss")
    tokenizer = save_chat_model(tmp_path_factory.getbasetemp(), tmp_path / "model", manner)
    model = ollama.create(quantize_quickly(tmp_path / "model", tmp_path / "x.gguf"))
    assert ollama.show(model)["capabilities"] == ["completion", "thinking"]
    chat = chat_of("SUAU")
    for think, effort in [("high", "high"), (True, "medium"), (False, "medium")]:
        expected = prompt_tokens(tokenizer, chat, reasoning_effort=effort)
        assert_same_prompt(ollama, model, tokenizer, chat, expected, think=think)


@pytest.mark.parametrize(
    ("family", "text_family", "sees"),
    [
        ("idefics3", "llama", True),
        ("gemma3", "gemma3_text", True),
        ("mistral3", "ministral3", True),
        ("qwen3_5", "qwen3_5_text", False),
    ],
)
def test_a_projector_is_named_only_if_it_loads(ollama, tmp_path, family, text_family, sees):
    projector = write_projector(save_multimodal_model(tmp_path, family))
    tokenizer = byte_tokenizer()
    tokenizer.add_tokens(["\n\n", "<fake_token_around_image>", "<global-img>"])  # Idefics3's.
    text = save_sharp_model(tmp_path / "text", text_family, vocab_size=len(tokenizer))
    tokenizer.save_pretrained(text)
    gguf = write_float32_gguf(text, describe(text), tmp_path / "x.gguf")
    modelfile = write_modelfile(gguf, [], projector)
    model = ollama.create(modelfile)
    assert ("vision" in ollama.show(model)["capabilities"]) == sees
    question = {"role": "user", "content": "What is this?"}
    words = ollama.count_chat_tokens(model, [question])
    if sees:
        Image.fromarray(picture(32, 32)).save(png := io.BytesIO(), "PNG")
        shown = question | {"images": [base64.b64encode(png.getvalue()).decode()]}
        assert ollama.count_chat_tokens(model, [shown]) > words + len("[img-0]")
    else:
        modelfile.write_text(modelfile.read_text().replace("# FROM", "FROM"))
        with pytest.raises(OllamaError, match="unable to load"):
            ollama.count_chat_tokens(ollama.create(modelfile), [question])
