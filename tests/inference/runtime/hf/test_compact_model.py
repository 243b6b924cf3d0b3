"""A loaded compact model is its dense export, at every mix, with all its tables still packed."""

import copy

import pytest
import torch
from compact_support import compact, true_bpw
from model_edits import edit_config, edit_tensors
from peft import LoraConfig, PeftModel, get_peft_model
from runtime_support import TOKENS, assert_same_model, logits
from tiny import save_model
from transformers import AutoModelForCausalLM, AutoModelForSequenceClassification

import anyprec_quant.hf  # noqa: F401
from anyprec_quant import AnyprecError, export, inspect, load, set_precision
from anyprec_quant.inference.runtime.matrices.compact_matrix import CompactMatrix
from anyprec_quant.kernels.codegen.targets import supported_targets

ONE_WINDOW = {"samples": 1, "seq_len": 64}
EXPERTS = {"num_local_experts": 4, "num_experts_per_tok": 2}
CASES = {
    "untied": ("llama", {}),
    "tied": ("llama", {"tie_word_embeddings": True}),
    "scaled embeddings": ("gemma3_text", {"head_dim": 16}),
    "conv1d": ("gpt2", {}),
    "a head with a bias": ("phi", {}),
    "experts": ("mixtral", EXPERTS),
    "3d experts": ("gpt_oss", {**EXPERTS, "head_dim": 16}),
    "no other parameter": ("olmo", {}),
    "reads its weights": ("mamba", {}),
}


def dense(checkpoint, folder, **precision):
    exported = export(
        checkpoint, folder, format="dense", dtype="float32", overwrite=True, **precision
    )
    return AutoModelForCausalLM.from_pretrained(exported)


def matrices(model):
    return [module for module in model.modules() if isinstance(module, CompactMatrix)]


@pytest.mark.parametrize("case", CASES)
def test_loads_switches_and_saves(case, tmp_path):
    model_type, settings = CASES[case]
    source = save_model(tmp_path / "source", model_type, num_hidden_layers=1, **settings)
    checkpoint = compact(source, tmp_path / "compact", parent_bits=6, **ONE_WINDOW)
    model = load(checkpoint, bpw=6, dtype="float32")
    embeddings = model.get_input_embeddings().packed
    head = model.get_output_embeddings().packed
    assert (embeddings is head) == model.config.tie_word_embeddings
    model.tie_weights()
    assert_same_model(model, dense(checkpoint, tmp_path / "dense", bpw=6))
    widest = logits(model)
    for precision in ({"bpw": 4.2}, {"bits": 2}):
        set_precision(model, **precision)
        assert_same_model(model, dense(checkpoint, tmp_path / "dense", **precision))
    model.save_pretrained(tmp_path / "saved")
    assert inspect(tmp_path / "saved", verify=True).bits_per_weight == pytest.approx(6, rel=0.01)
    assert torch.equal(logits(load(tmp_path / "saved", dtype="float32")), widest)
    set_precision(model)
    assert torch.equal(logits(model), widest)


def test_a_head_that_differs_from_its_supposed_twin_stays_its_own(tmp_path):
    source = save_model(tmp_path / "source", num_hidden_layers=1)
    edit_config(source, tie_word_embeddings=True)
    checkpoint = compact(source, tmp_path / "compact", parent_bits=4, **ONE_WINDOW)
    model = load(checkpoint, dtype="float32")
    assert model.lm_head.packed is not model.model.embed_tokens.packed
    assert_same_model(model, dense(checkpoint, tmp_path / "dense"))


@pytest.mark.parametrize("calibration", ["none", "builtin"])
def test_a_tied_table_stored_as_the_head(tmp_path, calibration):
    source = save_model(tmp_path / "source", num_hidden_layers=1, tie_word_embeddings=True)
    with edit_tensors(source) as tensors:
        tensors["lm_head.weight"] = tensors.pop("model.embed_tokens.weight")
    options = {"calibration": calibration, "parent_bits": 4, **ONE_WINDOW}
    checkpoint = compact(source, tmp_path / "compact", **options)
    model = load(checkpoint, dtype="float32")
    assert model.lm_head.packed is model.model.embed_tokens.packed
    assert_same_model(model, dense(checkpoint, tmp_path / "dense"))


def test_only_the_mix_is_held_and_switching_copies_nothing(compact_checkpoint, tmp_path):
    model = load(compact_checkpoint, size="300kB")
    sized = export(compact_checkpoint, tmp_path / "sized", size="300kB")
    held = sum(tensor.nbytes for tensor in (*model.parameters(), *model.buffers()))
    assert held < 1.05 * 300_000
    assert torch.equal(logits(model), logits(load(sized)))
    before = [matrix.planes.data_ptr() for matrix in matrices(model)]
    set_precision(model, bpw=3)
    assert [matrix.planes.data_ptr() for matrix in matrices(model)] == before
    for wider in ({"bpw": true_bpw(sized) + 0.5}, {"size": "400kB"}, {"bits": 6}):
        with pytest.raises(AnyprecError, match="with the planes that were loaded"):
            set_precision(model, **wider)


@pytest.mark.parametrize("target", supported_targets())
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float16, torch.float64])
def test_matmuls_and_look_ups_are_those_of_the_dense_matrix(compact_checkpoint, target, dtype):
    model = load(compact_checkpoint, bpw=4.5)
    for matrix in (model.lm_head.packed, model.model.layers[0].mlp.down_proj.packed):
        matrix.target = target
        matrix = matrix.at(model.lm_head.selector.view)
        weight = matrix.dequantize(torch.float64)
        for tokens in (0, 1, 3, 11, 70):
            inputs = torch.randn(tokens, matrix.columns, generator=torch.Generator().manual_seed(0))
            expected = inputs.to(dtype).double() @ weight.T
            outputs = matrix.multiply(inputs.to(dtype))
            assert outputs.dtype == dtype
            assert (outputs - expected).norm() <= (
                0.015 if dtype.itemsize == 2 else 1e-5
            ) * expected.norm()
        rows = torch.tensor([[0, 191], [5, 5]])
        torch.testing.assert_close(matrix.look_up(rows, torch.float32), weight[rows].float())
    with pytest.raises((IndexError, RuntimeError)):
        model(torch.tensor([[300]]))


def test_copies_and_casts(compact_checkpoint):
    model = load(compact_checkpoint, bpw=4, dtype="float32")
    expected = logits(model)
    assert torch.equal(logits(copy.deepcopy(model)), expected)
    weight = model.lm_head.weight.clone()
    assert torch.equal(model.lm_head.bfloat16().float().weight, weight)
    with pytest.raises(AnyprecError, match="cannot be changed"):
        model.model.embed_tokens.weight[3] = 0


def test_from_pretrained_and_a_new_head(compact_checkpoint):
    assert torch.equal(
        logits(AutoModelForCausalLM.from_pretrained(compact_checkpoint)),
        logits(load(compact_checkpoint)),
    )
    classifier = AutoModelForSequenceClassification.from_pretrained(compact_checkpoint)
    assert classifier(TOKENS).logits.shape == (1, 2)


def test_lora_trains_as_on_the_dense_export_and_loads_at_any_size(compact_checkpoint, tmp_path):
    models = (
        load(compact_checkpoint, bpw=5, dtype="float32"),
        dense(compact_checkpoint, tmp_path / "d", bpw=5),
    )
    gradients = []
    for number, base in enumerate(models):
        torch.manual_seed(0)
        config = LoraConfig(r=2, target_modules=["q_proj", "down_proj"], init_lora_weights=False)
        model = get_peft_model(base, config)
        model(TOKENS, labels=TOKENS).loss.backward()
        gradients.append([p.grad for p in model.parameters() if p.requires_grad])
        model.save_pretrained(tmp_path / f"adapter{number}")
    torch.testing.assert_close(*gradients, rtol=1e-3, atol=1e-6)
    narrow = (
        load(compact_checkpoint, bpw=3, dtype="float32"),
        dense(compact_checkpoint, tmp_path / "d", bpw=3),
    )
    assert_same_model(*(PeftModel.from_pretrained(base, tmp_path / "adapter0") for base in narrow))


@pytest.mark.filterwarnings("ignore::UserWarning:peft")
@pytest.mark.parametrize(
    "options",
    [
        {"target_modules": ["embed_tokens", "lm_head"]},
        {"target_modules": ["q_proj"], "modules_to_save": ["embed_tokens", "lm_head"]},
    ],
)
def test_an_adapter_on_the_tables_trains_and_holds_no_planes(compact_checkpoint, tmp_path, options):
    config = LoraConfig(r=2, init_lora_weights=False, **options)
    model = get_peft_model(load(compact_checkpoint, bpw=5, dtype="float32"), config)
    model(TOKENS, labels=TOKENS).loss.backward()
    trained = " ".join(name for name, p in model.named_parameters() if p.grad is not None)
    assert "embed_tokens" in trained and "lm_head" in trained
    model.load_state_dict(model.state_dict())
    model.save_pretrained(tmp_path / "adapter")
    narrow = (
        load(compact_checkpoint, bpw=3, dtype="float32"),
        dense(compact_checkpoint, tmp_path / "d", bpw=3),
    )
    models = [PeftModel.from_pretrained(base, tmp_path / "adapter") for base in narrow]
    for each in models:
        each.load_adapter(tmp_path / "adapter", "second")
        each.set_adapter("second")
    set_precision(model, bpw=3)
    assert_same_model(*models)
    assert_same_model(model, models[1])


def test_trainable_tokens_that_would_miss_the_tied_head_are_refused(compact_checkpoint):
    config = LoraConfig(target_modules=["q_proj"], trainable_token_indices=[3])
    with pytest.raises(AnyprecError, match="--no-embeddings"):
        get_peft_model(load(compact_checkpoint), config)
