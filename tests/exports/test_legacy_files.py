"""The config and the tokenizer of an Any-Precision LLM export, in transformers 4.39's terms."""

import json

import pytest
from transformers import AutoConfig, AutoTokenizer, LlamaTokenizer

from anyprec_quant import AnyprecError
from anyprec_quant.exports.transformers_4_39 import FAMILIES, legacy_config, rewrite_tokenizer

pytestmark = pytest.mark.filterwarnings("ignore:.*sliding_window")
TEXTS = ["ab ab", " ab", "ab   b\n", "<s>ab</s>ab </s> ab", "</s>", "", "▁a<turn>b", "a<s"]


def saved(model_type, **settings):
    return AutoConfig.for_model(model_type, **settings).to_diff_dict()


def rope(kind="default", **settings):
    return {"rope_parameters": {"rope_type": kind, "rope_theta": 5e5, **settings}}


@pytest.mark.parametrize(
    ("config", "expected"),
    [
        (saved("llama", **rope()), {"rope_theta": 5e5, "rope_scaling": None}),
        (
            saved("llama", **rope("linear", factor=4)),
            {"rope_scaling": {"type": "linear", "factor": 4.0}},
        ),
        (
            {"model_type": "llama", "rope_scaling": {"rope_type": "dynamic", "factor": 2}},
            {"rope_theta": 1e4, "rope_scaling": {"type": "dynamic", "factor": 2.0}},
        ),
        (saved("phi", **rope(partial_rotary_factor=0.4)), {"partial_rotary_factor": 0.4}),
        (saved("gpt_neox", **rope()), {"rotary_emb_base": 5e5, "rotary_pct": 0.25}),
        (saved("gemma", hidden_act="silu"), {"hidden_activation": "silu"}),
        ({"model_type": "qwen2", "sliding_window": 8}, {"sliding_window": None}),
        (saved("llama", pretraining_tp=2), {"pretraining_tp": 1, "torch_dtype": "float16"}),
    ],
)
def test_settings_get_their_old_keys(config, expected):
    found = legacy_config(config)
    assert "rope_parameters" not in found
    assert json.dumps({key: found[key] for key in expected}) == json.dumps(expected)


@pytest.mark.parametrize("model_type", FAMILIES)
def test_the_defaults_are_those_of_transformers(model_type):
    bare = legacy_config({"model_type": model_type})
    whole = legacy_config(saved(model_type))
    assert {key: whole[key] for key in bare} == bare


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (rope("llama3", factor=8.0), "rope scaling of type 'llama3'"),
        ({"rope_scaling": {"type": "yarn", "factor": 4.0}}, "'yarn'"),
        ({"model_type": "mistral", **rope("linear", factor=2.0)}, "in a mistral model"),
        (rope(partial_rotary_factor=0.5), "partial_rotary_factor"),
        ({"head_dim": 64}, "head_dim = 64"),
        ({"mlp_bias": True}, "mlp_bias"),
        ({"model_type": "qwen2", "use_sliding_window": True}, "use_sliding_window"),
        ({"architectures": ["LlamaForSequenceClassification"]}, "causal language model"),
    ],
)
def test_what_it_would_misread_is_refused(change, message):
    with pytest.raises(AnyprecError, match=message):
        legacy_config(saved("llama") | change)


def test_what_holds_only_in_part_is_named():
    with pytest.warns(UserWarning, match="up to 4,096 tokens"):
        assert legacy_config(saved("mistral"))["max_position_embeddings"] == 4096
    with pytest.warns(UserWarning, match="own code"):
        legacy_config({"model_type": "own", "auto_map": {"AutoModelForCausalLM": "own.Model"}})


def test_the_generation_configs_end_tokens_move_to_the_config():
    assert legacy_config(saved("llama"), [2, 7])["eos_token_id"] == [2, 7]


def save_tokenizer(folder, template=None, **options):
    pieces = ["<unk>", "<s>", "</s>", "▁", "a", "b", "\n", "<", "s", "▁▁", "▁a", "▁ab"]
    tokenizer = LlamaTokenizer(
        vocab={piece: number for number, piece in enumerate(pieces)},
        merges=[("▁", "▁"), ("▁", "a"), ("▁a", "b")],
        extra_special_tokens=["<turn>"],
        chat_template=template,
        **options,
    )
    tokenizer.save_pretrained(folder)
    return tokenizer


def read(folder, name):
    return json.loads((folder / name).read_text())


@pytest.mark.parametrize(
    "options", [{}, {"add_bos_token": True}, {"legacy": True}, {"add_prefix_space": False}]
)
def test_the_tokenizer_is_respelled_and_gives_the_same_tokens(options, tmp_path):
    expected = save_tokenizer(tmp_path, **options)(TEXTS).input_ids
    rewrite_tokenizer(tmp_path)
    pipeline = read(tmp_path, "tokenizer.json")
    settings = read(tmp_path, "tokenizer_config.json")
    assert (pipeline["model"]["merges"][1], pipeline["pre_tokenizer"]) == ("▁ a", None)
    assert settings["tokenizer_class"] == "PreTrainedTokenizerFast"
    assert settings["additional_special_tokens"] == ["<turn>"]
    assert AutoTokenizer.from_pretrained(tmp_path)(TEXTS).input_ids == expected


def test_the_chat_template_moves_into_the_settings(tmp_path):
    from jinja2 import Environment

    marked = "{% if tools is not none %}T{% endif %}a {%- generation %}b{% endgeneration %}"
    save_tokenizer(tmp_path, marked)
    rewrite_tokenizer(tmp_path)
    template = read(tmp_path, "tokenizer_config.json")["chat_template"]
    assert Environment().from_string(template).render() == "ab"


@pytest.mark.parametrize("code", ["{% break %}", "{{ strftime_now('%Y') }}"])
def test_a_template_that_it_cannot_run_is_refused(code, tmp_path):
    save_tokenizer(tmp_path, code)
    with pytest.raises(AnyprecError, match="in a chat template"):
        rewrite_tokenizer(tmp_path)
