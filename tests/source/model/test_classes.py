"""Calibration and `load` use the class that the checkpoint names, or else the one that fits."""

import warnings

import pytest
import torch
import transformers
from model_edits import edit_config, edit_tensors
from support.sweep_inputs import TEXT, answer_of, distance
from support.sweep_models import save_tiny_model
from sweep_architectures import try_architecture
from tiny import SIZES, byte_tokenizer

from anyprec_quant import AnyprecError, calibrate, load, quantize
from anyprec_quant.source.model.skeleton import build_skeleton
from anyprec_quant.source.source import open_source

QUICK = {"workers": 1, "samples": 2, "seq_len": 32}
TIED = {"tie_word_embeddings": True}


def save_class(folder, name, options=None, **settings):
    model_class = getattr(transformers, name)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = model_class(model_class.config_class(**SIZES, **settings), **options or {})
    model.save_pretrained(folder)
    byte_tokenizer().save_pretrained(folder)
    return model.eval()


def chosen(folder):
    return type(build_skeleton(open_source(folder)).model).__name__


@pytest.mark.parametrize(
    ("kind", "model_type"),
    [
        ("image", "qwen3_5"),
        ("image", "llava"),
        ("image", "gemma3"),
        ("image", "blip-2"),  # which cannot run without an image
        ("image", "ernie4_5_vl_moe"),  # whose experts for images text never reaches
        ("sequence", "llama"),
        ("sequence", "gpt2"),
        ("token", "qwen3"),
        ("answer", "qwen3"),
        ("bare", "llama"),
        ("bare", "mixtral"),
        ("bare", "bert"),
    ],
)
def test_each_kind_through_quantize_export_and_load(tmp_path, kind, model_type, request):
    if model_type != "qwen3_5":  # Only its fourth block has full attention.
        request.getfixturevalue("two_blocks")
    outcome = try_architecture(model_type, tmp_path, kind, **QUICK)
    assert outcome.status == ("no-engine" if model_type == "blip-2" else "works"), outcome.detail


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("Qwen3ForSequenceClassification", TIED | {"num_labels": 1}),
        ("Qwen3ForTokenClassification", TIED),
        ("Qwen3ForQuestionAnswering", TIED),
        ("Qwen3Model", TIED),
        ("LlamaModel", {"return_dict": False}),
        ("BertForMaskedLM", {}),
        ("BertForNextSentencePrediction", {}),
        ("BertModel", {"options": {"add_pooling_layer": False}}),
        ("ModernBertModel", {}),
        ("T5EncoderModel", {"num_layers": 1, "d_ff": 96}),
    ],
)
def test_the_named_class_comes_back_in_silence(tmp_path, name, settings):
    original = save_class(tmp_path / "model", name, **settings)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "config.json")
        quantize(tmp_path / "model", tmp_path / "out", **QUICK)
        model = load(tmp_path / "out")
    assert type(model) is type(original)
    model.config.return_dict = original.config.return_dict = True
    assert distance(answer_of(model), answer_of(original)) < 0.02


@pytest.mark.filterwarnings("ignore:config.json's architectures")
@pytest.mark.parametrize(
    "names", [None, [], "LlamaModel", [3], ["LLaMAForCausalLM"], ["pipeline"], ["BertModel"]]
)
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("LlamaForCausalLM", TIED),
        ("LlamaForSequenceClassification", TIED),
        ("LlamaForTokenClassification", {}),
        ("LlamaModel", {}),
    ],
)
def test_without_a_usable_name_the_tensors_decide(tmp_path, name, settings, names):
    save_class(tmp_path, name, **settings)
    edit_config(tmp_path, architectures=names)
    assert chosen(tmp_path) == name


@pytest.mark.parametrize(
    ("name", "claimed"),
    [
        ("Qwen3Model", "Qwen3ForCausalLM"),  # as Qwen3-Embedding-8B has it
        ("Qwen3ForSequenceClassification", "Qwen3ForCausalLM"),
        ("Qwen3ForCausalLM", "Qwen3ForSequenceClassification"),
        ("Qwen3ForCausalLM", "Qwen3PreTrainedModel"),
    ],
)
def test_a_stale_name_is_overruled_aloud(tmp_path, name, claimed):
    save_class(tmp_path, name)
    edit_config(tmp_path, architectures=[claimed])
    with pytest.warns(UserWarning, match=f"names {claimed}.*be a {name}"):
        assert chosen(tmp_path) == name


def test_a_tower_is_kept_without_a_name_and_is_not_dropped_for_a_gap(tmp_path):
    folder = save_tiny_model(tmp_path / "model", "qwen3_5")
    edit_config(folder, architectures=None)
    with edit_tensors(folder) as tensors:
        assert chosen(folder) == "Qwen3_5ForConditionalGeneration"
        del tensors["model.visual.merger.norm.weight"]
    quantize(folder, tmp_path / "out", **QUICK)
    with pytest.raises(AnyprecError, match=r"merger\.norm\.weight is missing"):
        load(tmp_path / "out")


def test_a_lost_classifier_head_is_not_made_up(tmp_path):
    save_class(tmp_path / "model", "LlamaForSequenceClassification")
    with edit_tensors(tmp_path / "model") as tensors:
        del tensors["score.weight"]
    quantize(tmp_path / "model", tmp_path / "out", calibration="none", workers=1)
    with pytest.raises(AnyprecError, match=r"score\.weight is missing"):
        load(tmp_path / "out")


def test_a_head_in_untrusted_code_is_not_dropped(tmp_path):
    save_class(tmp_path, "Qwen2ForCausalLM")
    with edit_tensors(tmp_path) as tensors:
        tensors["reward.0.weight"] = torch.ones(1, 64)
    edit_config(tmp_path, architectures=["Reward"], auto_map={"AutoModel": "own.Reward"})
    with pytest.raises(AnyprecError, match="--trust-remote-code"):
        chosen(tmp_path)


@pytest.mark.parametrize("name", ["LlamaModel", "LlamaForTokenClassification", "BertForMaskedLM"])
def test_what_needs_next_token_logits_is_refused(tmp_path, name):
    save_class(model := tmp_path / "model", name)
    refusal = f"needs a causal language model, and this {name} is an? (embedding model|classifier)"
    with pytest.raises(AnyprecError, match=f"--method fisher {refusal}"):
        calibrate(model, tmp_path / "importance.safetensors", method="fisher")
    for stage in ("refine", "distill"):
        with pytest.raises(AnyprecError, match=f"--{stage} {refusal}"):
            quantize(model, tmp_path / "out", workers=1, **{stage: True})
    assert list(tmp_path.iterdir()) == [model]


@pytest.mark.parametrize(
    ("stray", "settings"),
    [
        ("score.weight", {}),
        ("v_head.summary.weight", {}),
        ("model.layers.0.self_attn.q_proj.bias", {}),
        ("model.layers.1.input_layernorm.weight", {"num_hidden_layers": 1}),
    ],
)
def test_weights_that_the_named_class_leaves_over_are_named(tmp_path, stray, settings):
    save_class(tmp_path, "LlamaForCausalLM", **TIED)
    edit_config(tmp_path, **settings)
    with edit_tensors(tmp_path) as tensors:
        tensors[stray] = torch.ones(64)
    with pytest.warns(UserWarning, match=f"LlamaForCausalLM has no place for .*{stray}"):
        assert chosen(tmp_path) == "LlamaForCausalLM"


@pytest.mark.filterwarnings("error::UserWarning")
def test_buffers_and_multi_token_heads_are_left_over_in_silence(tmp_path):
    save_class(tmp_path, "LlamaForCausalLM", num_nextn_predict_layers=1)
    with edit_tensors(tmp_path) as tensors:
        tensors["model.layers.0.self_attn.rotary_emb.inv_freq"] = torch.ones(8)
        tensors["model.layers.0.self_attn.bias"] = torch.ones(1, 1, 8, 8)
        tensors["model.layers.2.eh_proj.weight"] = torch.ones(64, 128)
        tensors["mtp.fc.weight"] = torch.ones(64, 128)
    assert chosen(tmp_path) == "LlamaForCausalLM"


def test_a_bert_without_a_pooler_loads_through_the_plug_in(tmp_path):
    import anyprec_quant.hf  # noqa: F401

    original = save_class(tmp_path / "model", "BertModel", {"add_pooling_layer": False})
    quantize(tmp_path / "model", tmp_path / "out", **QUICK)
    model = transformers.AutoModel.from_pretrained(tmp_path / "out")
    with torch.no_grad():
        assert distance(model(**TEXT).last_hidden_state, original(**TEXT).last_hidden_state) < 0.02


def test_a_config_that_names_another_weights_file(tmp_path):
    save_class(model := tmp_path / "model", "LlamaForCausalLM")
    edit_config(model, transformers_weights="tuned.safetensors")
    with pytest.raises(AnyprecError, match=r"transformers_weights .*tuned\.safetensors"):
        open_source(model)
    edit_config(model, transformers_weights="model.safetensors")
    assert "transformers_weights" not in open_source(model).config  # An output may be sharded.
