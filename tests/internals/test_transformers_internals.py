"""What building, loading and saving a model assume of transformers, beyond its documentation."""

import json
import math
import shutil
import sys

import numpy as np
import pytest
import torch
from runtime_support import (
    TOKENS,
    assert_same_model,
    dense_model,
    edit_config,
    edit_tensors,
    quantized,
)
from streaming_support import find_matrices
from tiny import save_model
from tqdm import tqdm
from transformers import AutoConfig, AutoModelForCausalLM, LlamaForCausalLM
from transformers.models.llama.modeling_llama import LlamaMLP

import anyprec_quant.hf  # noqa: F401
from anyprec_quant import AnyprecError, calibrate, load
from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.refinement.training_text import continue_prompts
from anyprec_quant.source.model.pretrained import load_config
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

WINDOW = TOKENS[0, :8]
EXPERTS = {"num_hidden_layers": 1, "num_local_experts": 12}


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    """Its down projections are copied, so transformers stacks those and we stack the others."""
    folder = tmp_path_factory.mktemp("mixture")
    return quantized(folder, "mixtral", {"exclude": ["*.w2"], "parent_bits": 3}, **EXPERTS)


@pytest.fixture
def private_modules(tmp_path, monkeypatch):
    """Keep a checkpoint's own code out of the user's cache and of later tests."""
    monkeypatch.setattr("transformers.dynamic_module_utils.HF_MODULES_CACHE", str(tmp_path / "c"))
    monkeypatch.setattr(sys, "path", sys.path.copy())


@torch.no_grad()
def assert_streams_as_loaded(folder, **trust):
    streamed = StreamedModel(open_source(folder), device="cpu", exact=True, **trust)
    whole = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32, **trust)
    torch.testing.assert_close(streamed.logits(WINDOW), whole(WINDOW[None]).logits[0])


def test_an_infinity_in_a_config_is_decoded(tmp_path):
    AutoConfig.for_model("mamba2", time_step_limit=(0.5, math.inf)).save_pretrained(tmp_path)
    assert list(load_config(tmp_path).time_step_limit) == [0.5, math.inf]


def test_a_mistral_with_layer_types_is_a_ministral(tmp_path):
    save_model(tmp_path, "mistral", sliding_window=2, head_dim=16)
    edit_config(tmp_path, lambda c: c.update(layer_types=["full_attention", "sliding_attention"]))
    assert_streams_as_loaded(tmp_path)


@pytest.mark.parametrize(
    ("model_type", "key"),
    [
        ("gpt2", "n_positions"),
        ("mpt", "max_seq_len"),
        ("rwkv", "context_length"),
        ("whisper", "max_target_positions"),
    ],
)
def test_the_context_is_found_under_each_familys_name(tiny_llama, tmp_path, model_type, key):
    for path in tiny_llama.glob("tokenizer*"):
        shutil.copy(path, tmp_path)
    settings = AutoConfig.for_model(model_type).to_dict()
    assert key in settings
    (tmp_path / "config.json").write_text(json.dumps(settings | {key: 23}))
    assert [len(window) for window in text_windows(tmp_path, None, samples=1)] == [23]


def test_a_tokenizer_with_its_own_code_is_told_by_transformers_message(tiny_llama, tmp_path):
    folder = shutil.copytree(tiny_llama, tmp_path / "model")
    own = {"tokenizer_class": "Own", "auto_map": {"AutoTokenizer": ["own.Own", "own.Own"]}}
    (folder / "tokenizer_config.json").write_text(json.dumps(own))
    with pytest.raises(AnyprecError, match="Read its code and pass --trust-remote-code"):
        calibrate(folder, tmp_path / "importance.safetensors")


def test_a_constructor_may_read_a_linspace(tiny_llama, monkeypatch):
    """As vision towers do for their rates of dropping paths. A meta tensor has no values."""
    construct = LlamaMLP.__init__

    def with_rates(self, config):
        construct(self, config)
        self.rates = [rate.item() for rate in torch.linspace(0, 1, 3)]

    monkeypatch.setattr(LlamaMLP, "__init__", with_rates)
    assert StreamedModel(open_source(tiny_llama)).model.model.layers[0].mlp.rates == [0, 0.5, 1]


LATE_BUFFER = """
import torch
from transformers import LlamaConfig, LlamaForCausalLM

class Config(LlamaConfig):
    model_type = "late_buffer"

class Model(LlamaForCausalLM):
    config_class = Config

    def __init__(self, config):
        super().__init__(config)
        self.late = torch.nn.Identity()
        self.late.register_buffer("gain", torch.empty(1), persistent=False)
        self.post_init()

    def _init_weights(self, module):
        if isinstance(module, torch.nn.Identity):
            module.gain.fill_(3)

    def forward(self, *args, **kwargs):
        output = super().forward(*args, **kwargs)
        output.logits = output.logits * self.late.gain
        return output
"""


def test_a_buffer_that_own_code_fills_in_later_is_filled(tiny_llama, tmp_path, private_modules):
    """Building marks its module as initialized while the buffer has no storage yet."""
    folder = shutil.copytree(tiny_llama, tmp_path / "model")
    (folder / "late.py").write_text(LATE_BUFFER)
    classes = {"AutoConfig": "late.Config", "AutoModelForCausalLM": "late.Model"}
    edit_config(folder, lambda config: config.update(model_type="late_buffer", auto_map=classes))
    assert_streams_as_loaded(folder, trust_remote_code=True)


def test_a_tensor_that_the_model_calls_optional_may_be_missing(tmp_path):
    def drop_positions(tensors):
        del tensors["model.decoder.embed_positions.weight"]

    sizes = {"decoder_layers": 1, "decoder_attention_heads": 4, "decoder_ffn_dim": 64}
    save_model(tmp_path, "marian", torch.float32, decoder_start_token_id=256, **sizes)
    edit_tensors(tmp_path, drop_positions)
    with pytest.raises(AnyprecError, match=r"needs model\.decoder\.embed_positions"):
        find_matrices(open_source(tmp_path))
    with pytest.MonkeyPatch.context() as patch:
        excuse = "transformers.MarianForCausalLM._keys_to_ignore_on_load_missing"
        patch.setattr(excuse, [r"embed_pos\w+"])
        assert_streams_as_loaded(tmp_path)
        _, report = AutoModelForCausalLM.from_pretrained(tmp_path, output_loading_info=True)
    assert not report["missing_keys"]


def test_matrices_that_must_stay_in_float32_are_not_quantized(tiny_llama, monkeypatch):
    every = find_matrices(open_source(tiny_llama)).keys()
    patterns = ["k_proj", "mlp.up_proj.weight"]
    monkeypatch.setattr(LlamaForCausalLM, "_keep_in_fp32_modules_strict", patterns)
    whole = AutoModelForCausalLM.from_pretrained(tiny_llama, dtype=torch.bfloat16)
    wide = {name for name, value in whole.named_parameters() if value.dtype == torch.float32}
    assert len(wide) == 4
    assert find_matrices(open_source(tiny_llama)).keys() == every - wide


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_weights_get_the_dtypes_that_transformers_would_give_them(mixture, monkeypatch, dtype):
    """Packed or dequantized. The rule holds for float16 alone."""
    rule = "transformers.MixtralForCausalLM._keep_in_fp32_modules"
    monkeypatch.setattr(rule, ["self_*.q_proj", "gate_up_proj"])

    def dtypes(model):
        attention = model.model.layers[0].self_attn
        experts = model.model.layers[0].mlp.experts
        weights = (attention.q_proj.weight, attention.k_proj.weight, experts.gate_up_proj)
        return [weight.dtype for weight in weights]

    expected = dtypes(AutoModelForCausalLM.from_pretrained(mixture.parent / "source", dtype=dtype))
    assert (torch.float32 in expected) == (dtype == torch.float16)
    assert dtypes(load(mixture, dtype=dtype)) == expected


def test_the_tenth_expert_is_stacked_after_the_ninth(mixture):
    assert_same_model(load(mixture, 3, "float32"), dense_model(mixture, 3))


def test_what_transformers_stacked_is_unstacked_at_every_save(mixture, tmp_path):
    model = load(mixture)
    original = open_checkpoint(mixture).tensors
    for folder in (tmp_path / "once", tmp_path / "twice"):
        model.save_pretrained(folder)
        saved = open_checkpoint(folder).tensors
        assert saved.keys() == original.keys()
        assert all(saved[n].read().tobytes() == original[n].read().tobytes() for n in original)


def test_tensors_that_a_model_never_saves_are_left_out_by_the_models_name(
    mixture, tmp_path, monkeypatch
):
    """The file calls the router something else, so save_pretrained's own filter would miss it."""
    router = "model.layers.0.mlp.gate.weight"
    monkeypatch.setattr("transformers.MixtralForCausalLM._keys_to_ignore_on_save", [router])
    source = mixture.with_name("source")
    AutoModelForCausalLM.from_pretrained(source).save_pretrained(tmp_path / "whole")
    dropped = open_source(source).tensors.keys() - open_source(tmp_path / "whole").tensors.keys()
    load(mixture).save_pretrained(tmp_path / "packed")
    before, after = (open_checkpoint(path).tensors for path in (mixture, tmp_path / "packed"))
    assert before.keys() - after.keys() == dropped != set()


def test_an_automatic_device_map_is_checked_once_it_is_worked_out(mixture, tmp_path):
    with pytest.raises(AnyprecError, match="one device"):
        load(mixture, device_map="auto", max_memory={"cpu": 1000}, offload_folder=tmp_path)


def test_from_pretrained_does_not_quantize(mixture):
    config = load(mixture).config.quantization_config
    with pytest.raises(ValueError, match=r"pre.quantized"):
        AutoModelForCausalLM.from_pretrained(mixture.parent / "source", quantization_config=config)


def test_sampling_heeds_neither_the_end_token_nor_the_models_settings(tiny_llama, tmp_path):
    def sample(folder):
        streamed = StreamedModel(open_source(folder), device="cpu", exact=True)
        random = np.random.default_rng(0)
        bar = tqdm(disable=True)
        return continue_prompts(streamed, [WINDOW[:2]], 10, random, bar)[0].tolist()

    plain = sample(tiny_llama)
    folder = shutil.copytree(tiny_llama, tmp_path / "model")
    settings = {"eos_token_id": plain[3], "suppress_tokens": plain[2:3], "max_new_tokens": 4}
    edit_config(folder, lambda config: config.update(settings))
    (folder / "generation_config.json").write_text(json.dumps(settings))
    assert sample(folder) == plain
    assert len(plain) == 10


def test_transformers_bar_is_hidden_only_while_we_load(mixture, capsys):
    load(mixture)
    assert "Loading weights" not in capsys.readouterr().err
    AutoModelForCausalLM.from_pretrained(mixture.with_name("source"))
    assert "Loading weights" in capsys.readouterr().err
