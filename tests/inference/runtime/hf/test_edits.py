"""An edit of a loaded model is applied or refused, and LoRA adapters train and load."""

import copy
import io

import pytest
import torch
from peft import LoraConfig, PeftModel, get_peft_model
from runtime_support import TOKENS, assert_same_model, dense_model, logits, quantized
from transformers import Trainer, TrainingArguments

from anyprec_quant import AnyprecError, load, set_precision

UP = "model.layers.1.mlp.up_proj"
EXPERTS = "model.layers.0.mlp.experts.down_proj"
TARGETS = ["q_proj", "up_proj"]


@pytest.fixture(scope="module")
def checkpoint(tmp_path_factory):
    return quantized(tmp_path_factory.mktemp("edits"))


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    sizes = {"num_local_experts": 2, "num_hidden_layers": 1}
    return quantized(tmp_path_factory.mktemp("mixture"), "mixtral", **sizes)


@pytest.fixture
def model(checkpoint):
    return load(checkpoint, 4, "float32")


@pytest.fixture(scope="module")
def shared_layer(checkpoint):
    """No test may succeed in changing it."""
    return load(checkpoint, 4, "float32").get_submodule(UP)


@pytest.fixture(scope="module")
def shared_experts(mixture):
    return load(mixture).model.layers[0].mlp.experts


WRITES = [
    "layer.weight.data = new",
    "layer.weight.data += new",
    "layer.weight = new",
    "layer.weight = torch.nn.Parameter(new)",
    "layer.weight[0] = 1",
    "layer.weight.data[:, 3] *= 2",
    "layer.weight[new > 0] = 0",
    "layer.weight[0].data = new[0]",
    "layer.weight.T.add_(1)",
    "layer.weight.view(-1)[5:].zero_()",
    "layer.weight.reshape(-1).zero_()",
    "layer.weight.chunk(2)[1].detach().zero_()",
    "layer.weight.float().zero_()",
    "torch.add(new, 1, out=layer.weight)",
    "torch._foreach_add_([layer.weight], 1)",
    "torch.nn.init.normal_(layer.weight)",
    "layer.weight.requires_grad_(True)",
    "layer.weight.requires_grad = True",
    "layer.requires_grad_()",
    "layer.load_state_dict({'weight': new}, strict=False)",
]


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
@pytest.mark.parametrize("write", WRITES)
def test_a_write_to_a_packed_weight_is_refused(shared_layer, write, mode):
    before = shared_layer.weight.clone()
    with mode(), pytest.raises(AnyprecError, match="A packed weight cannot"):
        exec(write, {"layer": shared_layer, "new": torch.ones(112, 64), "torch": torch})
    assert torch.equal(shared_layer.weight, before)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.inference_mode])
def test_views_can_be_read_and_copies_written(shared_layer, mode):
    weight = shared_layer.weight
    expected = weight.clone()
    file = io.BytesIO()
    with mode():
        assert weight.T[2, 1:].tolist() == expected[1:, 2].tolist()
        assert not weight[0].numpy().flags.writeable
        torch.save(weight[1], file)
        assert torch.equal(torch.load(io.BytesIO(file.getvalue())), expected[1])
        for made in (weight.double(), weight.T.contiguous(), copy.deepcopy(weight.data[0])):
            assert not made.zero_().any()
        assert torch.equal(torch.zeros(64).add_(weight[3]), expected[3])
    assert torch.equal(weight.requires_grad_(False), expected)


def test_a_state_dict_carries_the_planes(checkpoint, model):
    expected = logits(model)
    model.get_submodule(UP).packed.planes.zero_()
    assert not torch.equal(logits(model), expected)
    model.load_state_dict(load(checkpoint, 4, "float32").state_dict())
    assert torch.equal(logits(model), expected)


def test_scaling_is_applied_but_not_saved(model, tmp_path):
    layer = model.get_submodule(UP)
    expected = layer.weight * 2
    layer.weight.data *= 2
    assert torch.equal(layer.weight, expected)
    with pytest.raises(AnyprecError, match=f"{UP}.weight was changed"):
        model.save_pretrained(tmp_path)


def test_a_model_that_scales_itself_is_saved(tmp_path):
    model = load(quantized(tmp_path, "rwkv", rescale_every=1), dtype="float32")
    expected = logits(model)
    model.save_pretrained(tmp_path / "saved")
    for each in (model, load(tmp_path / "saved")):
        torch.testing.assert_close(logits(each), expected)


def test_a_replaced_layer_is_not_saved_as_the_old_one(model, tmp_path):
    model.set_submodule(UP, torch.nn.Linear(64, 112, bias=False))
    with pytest.raises(AnyprecError, match=f"{UP} was replaced"):
        model.save_pretrained(tmp_path)


def test_an_edit_of_a_dequantized_tensor_is_never_undone(mixture, tmp_path):
    with pytest.warns(UserWarning, match="dequantized on loading.*experts_implementation"):
        model = load(mixture, dtype="float32", experts_implementation="eager")
    model.get_parameter(EXPERTS).data[1, 2, 3] += 1e-6
    edited = logits(model)
    for undo in (lambda: set_precision(model, 3), lambda: model.save_pretrained(tmp_path)):
        with pytest.raises(AnyprecError, match=f"{EXPERTS} was changed"):
            undo()
    assert torch.equal(logits(model), edited)


@pytest.mark.filterwarnings("ignore:.*dequantized on loading")
def test_a_cast_is_no_edit(mixture):
    model = load(mixture, experts_implementation="eager")
    for bits, dtypes in enumerate([["float32"], ["bfloat16", "float16"], ["float64"]], 3):
        for dtype in dtypes:
            model.to(getattr(torch, dtype))
        set_precision(model, bits)
        found = model.get_parameter(EXPERTS)
        assert torch.equal(found, dense_model(mixture, bits).get_parameter(EXPERTS).to(found.dtype))


@pytest.mark.parametrize("start", ["pissa", "olora"])
def test_adapters_that_rewrite_the_base_are_refused(model, start):
    with pytest.raises(AnyprecError, match="PiSSA"):
        get_peft_model(model, LoraConfig(target_modules=TARGETS, init_lora_weights=start))


@pytest.mark.parametrize("dora", [False, True])
def test_merging_is_refused_and_unloading_works(checkpoint, model, dora, tmp_path):
    config = LoraConfig(target_modules=TARGETS, init_lora_weights=False, use_dora=dora)
    adapted = get_peft_model(model, config)
    expected = logits(adapted)
    for safe in (False, True):
        with pytest.raises(AnyprecError, match="merging an adapter"):
            adapted.merge_and_unload(safe_merge=safe)
    assert torch.equal(logits(adapted), expected)
    adapted.unload().save_pretrained(tmp_path)
    assert_same_model(load(tmp_path), dense_model(checkpoint, 4))


def train(model, folder, **options):
    arguments = TrainingArguments(
        folder, max_steps=4, learning_rate=0.01, use_cpu=True, report_to=[], **options
    )
    trainer = Trainer(
        model, arguments, train_dataset=[{"input_ids": TOKENS[0], "labels": TOKENS[0]}]
    )
    trainer.train()
    trainer.save_model()


@pytest.mark.parametrize("way", ["get_peft_model", "add_adapter", "checkpointing"])
def test_lora_trains_and_loads_at_any_width(checkpoint, model, way, tmp_path):
    before = model(TOKENS, labels=TOKENS).loss
    config = LoraConfig(target_modules=TARGETS)
    if way == "add_adapter":
        model.add_adapter(config)
    else:
        model = get_peft_model(model, config)
    train(model, tmp_path, gradient_checkpointing=way == "checkpointing")
    assert model.eval()(TOKENS, labels=TOKENS).loss < before - 0.01
    for bits in (4, 3, 8):
        expected = PeftModel.from_pretrained(dense_model(checkpoint, bits), tmp_path)
        found = PeftModel.from_pretrained(load(checkpoint, bits, "float32"), tmp_path)
        assert_same_model(found, expected)
        if bits <= 4:
            set_precision(model, bits)
            assert_same_model(model, expected)
    direct = load(checkpoint, 8, "float32")
    direct.load_adapter(str(tmp_path))
    assert_same_model(direct, expected)


def test_trainer_wants_an_adapter(model, tmp_path):
    with pytest.raises(ValueError, match="adapters"):
        train(model, tmp_path)


def test_an_adapter_on_experts_follows_the_width(mixture, tmp_path):
    config = LoraConfig(
        target_modules=["q_proj"], target_parameters=["experts.down_proj"], init_lora_weights=False
    )
    with pytest.warns(UserWarning, match="adapter on experts dequantizes"):
        model = get_peft_model(load(mixture, dtype="float32"), config)
    model.save_pretrained(tmp_path)
    logits(model)
    set_precision(model, 3)
    assert_same_model(model, PeftModel.from_pretrained(dense_model(mixture, 3), tmp_path))
    model.unload().save_pretrained(tmp_path / "saved")
    assert_same_model(load(tmp_path / "saved", 3, "float32"), dense_model(mixture, 3))


@pytest.mark.parametrize(
    "write",
    [
        "experts.down_proj = torch.nn.Parameter(new)",
        "experts.down_proj.data = new",
        "experts.down_proj.data[1].t()[2, 3] += 1",
        "experts.down_proj.mul_(2)",
        "experts.requires_grad_()",
        "experts.load_state_dict({'down_proj': new}, strict=False)",
    ],
)
def test_a_write_to_packed_experts_is_refused(shared_experts, write):
    before = shared_experts.down_proj.clone()
    with pytest.raises(AnyprecError, match="A packed weight cannot"):
        exec(write, {"experts": shared_experts, "new": torch.ones(2, 64, 112), "torch": torch})
    assert torch.equal(shared_experts.down_proj, before)
