"""Importances against slow, obvious versions on a whole transformers model."""

import json
import sys
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
import transformers
from model_edits import edit_config, edit_tensors
from safetensors.torch import load_file
from tiny import byte_tokenizer, save_model
from transformers import AutoModelForCausalLM
from transformers.core_model_loading import revert_weight_conversion

from anyprec_quant import AnyprecError, calibrate, quantize
from anyprec_quant.calibration.activation import DAMPING, FLOOR
from anyprec_quant.calibration.windows import builtin_text
from anyprec_quant.source.model import devices

TEXTS = ["The quick brown fox jumps over the lazy dog.", "Pack my box, 12 jugs!"]
WINDOWS = [torch.tensor([byte_tokenizer().encode(text)]) for text in TEXTS]


def measure(tmp_path, texts=TEXTS, **options):
    (tmp_path / "text.json").write_text(json.dumps(texts))
    output = tmp_path / "importance.safetensors"
    options = {"text": tmp_path / "text.json", "device": "cpu", "overwrite": True} | options
    report = calibrate(tmp_path / "model", output, **options)
    return report, {name: value.clone() for name, value in load_file(output).items()}


def whole_model(tmp_path, model_type, **settings):
    folder = save_model(tmp_path / "model", model_type, torch.float32, **settings)
    return AutoModelForCausalLM.from_pretrained(folder, experts_implementation="eager")


def mean_square(inputs, firsts, values=False):
    """From the inputs of the later tokens and of the first ones, [tokens, columns] each."""
    mean = inputs.square().mean(dim=0)
    first = firsts.square().sum(dim=0) / len(WINDOWS)
    doubt = DAMPING * mean.median()
    if values:
        mean = mean + 3 * first * min(1, mean.sum() / first.sum())
    else:
        mean = mean + torch.minimum(first / 512, mean.sum())
    return (mean + doubt).clamp(min=FLOOR * (mean + doubt).mean())


def linear_inputs(model):
    inputs = defaultdict(list)
    for name, module in model.named_modules():
        if type(module).__name__ in ("Linear", "Conv1D") and name != "lm_head":
            kept = inputs[f"{name}.weight"]
            module.register_forward_pre_hook(
                lambda _, args, kept=kept: kept.append(args[0].flatten(0, -2))
            )
    with torch.no_grad():
        for window in WINDOWS:
            model(window)
    return inputs


@pytest.mark.parametrize("model_type", ["llama", "gpt2", "opt"])
def test_activation_importance_is_the_mean_square_with_the_first_token_apart(tmp_path, model_type):
    sizes = {"ffn_dim": 96} if model_type == "opt" else {}
    inputs = linear_inputs(whole_model(tmp_path, model_type, **sizes))
    report, importances = measure(tmp_path)
    expected = {}
    for name, windows in inputs.items():
        later = torch.cat([w[1:] for w in windows])
        firsts = torch.cat([w[:1] for w in windows])
        expected[name] = mean_square(later, firsts, values="v_proj" in name)
    torch.testing.assert_close(importances, expected, rtol=1e-3, atol=0)
    assert (report.tokens, report.windows, report.unreached) == (sum(map(len, TEXTS)), 2, 0)


def test_each_expert_is_measured_on_its_own_tokens(tmp_path):
    model = whole_model(tmp_path, "mixtral", num_local_experts=4)
    experts = model.model.layers[1].mlp.experts
    calls = []
    experts.register_forward_pre_hook(lambda _, args: calls.append(args[:2]))
    linear_inputs(model)
    _, importances = measure(tmp_path)
    for expert in range(4):
        routed = torch.cat([(chosen == expert).any(dim=1) for _, chosen in calls])
        inputs = torch.cat([states for states, _ in calls])[routed]
        is_first = torch.cat([torch.arange(len(text)) == 0 for text in TEXTS])[routed]
        gate, up = (inputs @ experts.gate_up_proj[expert].detach().T).chunk(2, dim=1)
        for name, rows in (("w1", inputs), ("w3", inputs), ("w2", experts.act_fn(gate) * up)):
            found = importances[f"model.layers.1.block_sparse_moe.experts.{expert}.{name}.weight"]
            expected = mean_square(rows[~is_first], rows[is_first])
            torch.testing.assert_close(found, expected, rtol=1e-3, atol=0)


def test_a_column_that_is_massive_only_on_the_first_token_counts_as_much_as_all(tmp_path):
    folder = save_model(tmp_path / "model", "gpt2", torch.float32)
    with edit_tensors(folder) as tensors:  # one neuron that fires only at position 0
        tensors["transformer.wpe.weight"][0, 0] = 100
        tensors["transformer.h.0.mlp.c_fc.weight"][0, 7] = 1000
        tensors["transformer.h.0.mlp.c_fc.bias"][7] = -6000
    importance = measure(tmp_path)[1]["transformer.h.0.mlp.c_proj.weight"]
    importance -= importance.median() * DAMPING / (1 + DAMPING)
    assert importance[7] / importance.sum() == pytest.approx(0.5, abs=1e-3)


@pytest.mark.parametrize("method", ["activation", "fisher"])
@pytest.mark.parametrize(("model_type", "per_expert"), [("mixtral", 3), ("granitemoe", 2)])
def test_unreached_experts_are_uniform_and_counted(tmp_path, model_type, per_expert, method):
    save_model(tmp_path / "model", model_type, num_hidden_layers=1, num_local_experts=8)
    # Only one of two tokens counts: the first alone reaches nothing, the last has no gradient.
    report, importances = measure(tmp_path, ["ab"], method=method)
    groups = [
        group
        for value in importances.values()
        for group in (value if value.ndim == 2 + (method == "fisher") else [value])
    ]
    uniform = [group for group in groups if group.min() == group.max()]
    assert report.unreached == len(uniform)
    # A lone token attends only to itself, so queries and keys get no gradient but for rounding.
    assert report.unreached - 6 * per_expert in ((0, 2) if method == "fisher" else (0,))
    assert all(group.min() > 0 for group in uniform)


@pytest.mark.parametrize("model_type", ["llama", "gpt2", "mixtral", "granitemoe"])
def test_fisher_is_the_sum_of_squared_gradients(tmp_path, model_type, capsys):
    model = whole_model(tmp_path, model_type, num_local_experts=3)
    sums = {name: torch.zeros_like(value) for name, value in model.named_parameters()}
    for window in WINDOWS:
        model.zero_grad()
        share = (window.numel() - 1) / (WINDOWS[0].numel() - 1)
        (share * model(window, labels=window).loss).backward()
        for name, value in model.named_parameters():
            sums[name] += value.grad.square()
    expected = revert_weight_conversion(model, sums)
    with torch.no_grad():  # a caller's mode must not matter
        _, importances = measure(tmp_path, method="fisher")
    assert len(importances) >= 8
    for name, found in importances.items():
        assert (found - expected[name]).norm() < 1e-4 * expected[name].norm(), name
    assert "GB of memory" in capsys.readouterr().err


def test_fisher_refuses_beforehand_what_will_not_fit(tmp_path, monkeypatch):
    limit = save_model(tmp_path / "model") / "memory.max"
    limit.write_text("1000\n")
    monkeypatch.setattr(devices, "CONTAINER_LIMIT", limit)
    with pytest.raises(AnyprecError, match=r"needs about .* GB of memory.*--seq-len"):
        measure(tmp_path, method="fisher")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["model", "text.json"]


def test_all_of_the_builtin_text_is_used_and_of_a_file_a_default_amount(tmp_path):
    save_model(tmp_path / "model", num_hidden_layers=1)
    assert measure(tmp_path, text=None)[0].tokens == len(builtin_text(brief=True).encode())
    assert measure(tmp_path, text=None, samples=99)[0].tokens == len(builtin_text().encode())
    assert measure(tmp_path, ["a" * 400] * 50)[0].windows == 41
    assert measure(tmp_path, ["a" * 400] * 50, samples=3, seq_len=300)[0].tokens == 700


def test_experts_get_the_longer_builtin_text(tmp_path):
    save_model(tmp_path / "model", "mixtral", num_hidden_layers=1, num_local_experts=3)
    assert measure(tmp_path, text=None)[0].tokens == len(builtin_text().encode())


def test_windows_fit_positions_that_start_after_the_padding_index(tmp_path):
    save_model(tmp_path / "model", "roberta", is_decoder=True, pad_token_id=1)
    assert measure(tmp_path, ["a" * 600])[0].tokens == 600


def test_saved_importances_give_the_bytes_of_calibrating_in_quantize(tmp_path):
    folder = save_model(tmp_path / "model")
    calibrate(folder, tmp_path / "saved")
    runs = {"saved": {"importance": tmp_path / "saved"}, "own": {}, "none": {"calibration": "none"}}
    written = {}
    for name, options in runs.items():
        quantize(folder, tmp_path / f"{name}.out", workers=1, **options)
        written[name] = [path.read_bytes() for path in tmp_path.glob(f"{name}.out/*.safetensors")]
    assert written["saved"] == written["own"] != written["none"]


@pytest.mark.parametrize("method", ["activation", "fisher"])
def test_a_nan_weight_is_named(tmp_path, method):
    name = "model.layers.0.mlp.up_proj.weight"
    with edit_tensors(save_model(tmp_path / "model")) as tensors:
        tensors[name][3, 4] = torch.nan
    with pytest.raises(AnyprecError, match=f"{name} holds NaN"):
        measure(tmp_path, method=method)


def test_a_notepad_config_is_read_and_the_callers_state_is_kept(tmp_path):
    config = save_model(tmp_path / "model") / "config.json"
    _, expected = measure(tmp_path)
    config.write_bytes(config.read_text().replace("\n", "\r\n").encode("utf-8-sig"))
    random_state = torch.get_rng_state()
    with torch.inference_mode():
        torch.testing.assert_close(measure(tmp_path)[1], expected, rtol=0, atol=0)
    assert torch.equal(torch.get_rng_state(), random_state)


def test_concurrent_calls_agree_and_leave_torch_as_it_was(tmp_path):
    folder = save_model(tmp_path / "model", "mixtral")
    outputs = [tmp_path / f"{n}.safetensors" for n in range(3)]
    normal = torch.nn.init.normal_
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda output: calibrate(folder, output, samples=1), outputs))
    assert len({output.read_bytes() for output in outputs}) == 1
    assert torch.nn.init.normal_ is normal


OWN_CODE = """
import pathlib
import torch
from torch import nn
from transformers import PretrainedConfig, PreTrainedModel
from transformers.modeling_outputs import CausalLMOutput

pathlib.Path({marker!r}).touch()

class OwnConfig(PretrainedConfig):
    model_type = "own"

class OwnModel(PreTrainedModel):
    config_class = OwnConfig

    def __init__(self, config):
        super().__init__(config)
        self.table = nn.Embedding(258, 4)
        self.stack = nn.ModuleList([nn.Sequential(nn.Linear(4, 8, bias=False))])
        self.register_buffer("scale", torch.arange(1.0, 5.0), persistent=False)
        self.post_init()

    def forward(self, input_ids, **_):
        return CausalLMOutput(logits=self.stack[0](self.table(input_ids) * self.scale))
"""


def test_a_checkpoints_own_code_runs_only_when_trusted(tmp_path, monkeypatch):
    monkeypatch.setattr(transformers.dynamic_module_utils, "HF_MODULES_CACHE", str(tmp_path / "c"))
    monkeypatch.setattr(sys, "path", sys.path.copy())
    folder = save_model(tmp_path / "model")
    marker = tmp_path / "ran"
    (folder / "own.py").write_text(OWN_CODE.format(marker=str(marker)))
    classes = {"AutoConfig": "own.OwnConfig", "AutoModelForCausalLM": "own.OwnModel"}
    edit_config(folder, auto_map=classes)
    assert measure(tmp_path)[0].tensors == 14  # transformers' own Llama serves

    edit_config(folder, model_type="own")
    with edit_tensors(folder) as tensors:
        tensors.clear()
        tensors |= {"table.weight": torch.ones(258, 4), "stack.0.0.weight": torch.ones(8, 4)}
    with pytest.raises(AnyprecError, match=r"--trust-remote-code.*--calibration none"):
        quantize(folder, tmp_path / "refused", workers=1)
    with pytest.warns(UserWarning, match="guessed"):
        quantize(folder, tmp_path / "uncalibrated", calibration="none", workers=1)
    assert not marker.exists()

    _, importances = measure(tmp_path, trust_remote_code=True)
    squares = importances["stack.0.0.weight"] - 4 * DAMPING
    assert squares.tolist() == pytest.approx([1, 4, 9, 16], rel=0.01)
    assert marker.exists()
