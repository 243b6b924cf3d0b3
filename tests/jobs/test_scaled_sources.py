"""Whole models in FP8 and MXFP4, laid out as they are published, against transformers' reading."""

import json
import re
import shutil
from functools import cache

import pytest
import torch
from handmade import file_bytes, quantize_plainly
from model_edits import edit_config, edit_tensors
from peft import LoraConfig, get_peft_model
from streaming_support import run_blocks
from support.sweep_inputs import TOKENS, answer_of, distance
from tiny import byte_tokenizer, save_model
from transformers import AutoConfig, AutoModelForCausalLM

from anyprec_quant import AnyprecError, calibrate, evaluate, export, generate, load, quantize
from anyprec_quant.files import folder as folders
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source
from anyprec_quant.source.values import ScaledTensor
from anyprec_quant.workers import shards as sharding

QUICK = {"samples": 2, "seq_len": 48, "workers": 1}
SMALL = {"num_hidden_layers": 1, "intermediate_size": 96, "head_dim": 16, "num_experts_per_tok": 2}
FAMILIES = {
    "llama": {},
    "qwen3_moe": {"num_experts": 3, "moe_intermediate_size": 32},
    "gpt_oss": {"num_local_experts": 3},
}
BLOCKS = {"quant_method": "fp8", "activation_scheme": "dynamic", "weight_block_size": [16, 32]}


def compressed(strategy, **more):
    weights = {"num_bits": 8, "type": "float", "symmetric": True, "strategy": strategy} | more
    return {
        "quant_method": "compressed-tensors",
        "format": "float-quantized",
        "quantization_status": "compressed",
        "config_groups": {"group_0": {"targets": ["Linear"], "weights": weights}},
        "ignore": ["lm_head"],
    }


# The family, its quantization_config, and the block that shares a scale (0 for a whole side).
SOURCES = {
    "experts": ("qwen3_moe", BLOCKS, (16, 32)),
    "stacks": ("qwen3_moe", BLOCKS, (16, 32)),
    "tensor": ("llama", compressed("tensor"), (0, 0)),
    "channel": ("llama", compressed("channel"), (1, 0)),
    "block": ("llama", compressed("block", block_structure=[16, 32]), (16, 32)),
    "unsized": ("llama", {"quant_method": "fp8"}, (16, 32)),
    "mxfp8": ("llama", {"quant_method": "mxfp8", "weight_block_size": [1, 32]}, (1, 32)),
    "spelled": ("llama", compressed("block", block_structure="16x32"), (16, 32)),
    "mxfp4": ("gpt_oss", {"quant_method": "mxfp4"}, None),
}


def to_fp8(weight, block):
    height, width = (side or whole for side, whole in zip(block, weight.shape[-2:], strict=True))
    tiles = weight.float().unflatten(-1, (-1, width)).unflatten(-3, (-1, height))
    scales = tiles.abs().amax(dim=(-3, -1), keepdim=True) / 448
    return (tiles / scales).reshape(weight.shape).to(torch.float8_e4m3fn), scales[..., 0, :, 0]


def save_quantized(folder, kind):
    family, scheme, block = SOURCES[kind]
    save_model(folder, family, **SMALL, **FAMILIES[family])
    if kind == "stacks":
        AutoModelForCausalLM.from_pretrained(folder).save_pretrained(
            folder, save_original_format=False
        )
    random = {"dtype": torch.uint8, "generator": torch.Generator().manual_seed(0)}
    with edit_tensors(folder) as tensors:
        for name, weight in list(tensors.items()):
            if kind == "mxfp4" and name.endswith("_proj"):
                experts, columns, rows = tensors.pop(name).shape
                shape = experts, rows, columns // 32
                tensors[f"{name}_blocks"] = torch.randint(256, (*shape, 16), **random)
                tensors[f"{name}_scales"] = torch.randint(119, 122, shape, **random)
            elif kind != "mxfp4" and re.search(r"_proj(\.weight)?$", name):
                tensors[name], scales = to_fp8(weight, block)
                if kind == "mxfp8":
                    tensors[f"{name}_scale_inv"] = (scales.log2().round() + 127).byte()
                elif scheme["quant_method"] == "fp8":
                    tensors[f"{name}_scale_inv"] = scales
                else:
                    tensors[f"{name}_scale"] = (
                        scales[0] if kind == "tensor" else scales
                    ).bfloat16()
                    tensors[name.replace(".weight", ".input_scale")] = torch.ones(1).bfloat16()
    edit_config(folder, quantization_config=scheme)
    return folder


def save_dequantized(source, folder, kind):
    """What transformers makes of the source, as a plain model."""
    config = AutoConfig.from_pretrained(source)
    config.quantization_config["dequantize"] = True
    state = AutoModelForCausalLM.from_pretrained(source, config=config).state_dict()
    del config.quantization_config
    model = AutoModelForCausalLM.from_config(config)
    model.load_state_dict({name: state[name] for name in model.state_dict()})
    model.save_pretrained(folder, save_original_format=kind != "stacks")
    byte_tokenizer().save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    """A quantized source of some kind, and the plain model that it decodes to."""

    @cache
    def make(kind):
        folder = tmp_path_factory.mktemp(kind)
        source = save_quantized(folder / "source", kind)
        # On a CPU transformers ignores the scales of a stack, so it reads the same experts apart.
        readable = make("experts")[0] if kind == "stacks" else source
        return source, save_dequantized(readable, folder / "decoded", kind)

    return make


def shards(folder):
    return {name: data for name, data in file_bytes(folder).items() if "safetensors" in name}


@pytest.mark.parametrize("kind", SOURCES)
def test_tensors_and_logits_are_transformers_own(pair, kind):
    source, decoded = map(open_source, pair(kind))
    assert list(source.tensors) == list(decoded.tensors)
    assert sum(isinstance(t, ScaledTensor) for t in source.tensors.values()) >= 2
    for name, tensor in source.tensors.items():
        assert tensor.spec == decoded.tensors[name].spec
        assert tensor.read().tobytes() == decoded.tensors[name].read().tobytes(), name
    expected = AutoModelForCausalLM.from_pretrained(decoded.folder, dtype=torch.float32)
    with torch.no_grad():
        logits = StreamedModel(source, device="cpu", exact=True).logits(TOKENS)
    assert distance(logits, answer_of(expected)) < 1e-5


@pytest.mark.parametrize(
    ("kind", "options"),
    [
        ("channel", {"calibration": "none", "compact": True}),
        ("experts", {"exclude": ["*.experts.1.*"]}),
        ("stacks", {"refine": True, "distill": True}),
        ("stacks", {"bpw": 4.5}),
        ("mxfp4", {"calibration": "none", "exclude": ["*.down_proj"]}),
    ],
)
def test_the_checkpoint_is_that_of_the_dequantized_model(pair, tmp_path, kind, options):
    for model in pair(kind):
        quantize(model, tmp_path / model.name, parent_bits=4, **QUICK, **options)
    assert shards(tmp_path / "source") == shards(tmp_path / "decoded")


@pytest.mark.parametrize("kind", ["experts", "stacks", "mxfp4"])
def test_an_adapter_is_merged_into_the_decoded_experts(pair, tmp_path, kind):
    source, decoded = pair(kind)
    targets = {"target_modules": ["q_proj"], "target_parameters": ["gate_up_proj", "down_proj"]}
    torch.manual_seed(0)
    model = AutoModelForCausalLM.from_pretrained(decoded)
    model = get_peft_model(model, LoraConfig(init_lora_weights=False, **targets))
    model.save_pretrained(tmp_path / "adapter")
    merged = StreamedModel(open_source(f"{source}+{tmp_path / 'adapter'}"))
    for name, expected in model.merge_and_unload().named_parameters():
        # PEFT rounds the experts' update to bfloat16 before it adds it.
        most = 2**-7 * expected.abs().max().item()
        torch.testing.assert_close(merged.read(name), expected.data, atol=most, rtol=0)


def test_an_interrupted_run_goes_on_to_the_same_bytes(pair, tmp_path, monkeypatch, capsys):
    def seal_only_the_first(name, *arguments, seal=sharding._seal):
        if not name.startswith("model-00001"):
            raise KeyboardInterrupt
        seal(name, *arguments)

    source = pair("experts")[0]
    monkeypatch.setattr(folders, "SHARD_BYTES", 100_000)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sharding, "_seal", seal_only_the_first)
        quantize_plainly(source, tmp_path / "out")
    resumed = quantize_plainly(source, tmp_path / "out")
    assert "resuming: 1 of" in capsys.readouterr().err
    assert file_bytes(resumed) == file_bytes(quantize_plainly(source, tmp_path / "unbroken"))


def test_experts_that_transformers_cannot_stack_are_refused(tmp_path):
    with edit_tensors(save_model(tmp_path / "m", "gpt_oss", **SMALL, num_local_experts=3)) as held:
        for name in [name for name in held if name.endswith("_proj")]:
            for expert, weight in enumerate(held.pop(name)):
                held[name.replace("experts", f"experts.{expert}") + ".weight"] = weight.T
    with pytest.raises(AnyprecError, match="experts one by one"):
        quantize(tmp_path / "m", tmp_path / "out", dry_run=True)


def test_mxfp4_from_calibration_to_a_dense_export(pair, tmp_path, capsys):
    source, decoded = pair("mxfp4")
    calibrate(source, tmp_path / "importance", samples=2, seq_len=48)
    report = quantize(source, tmp_path / "out", importance=tmp_path / "importance", workers=1)
    assert [width.bits for width in report.widths] == [3, 4, 5]
    assert "gain nothing over the source" in capsys.readouterr().err
    text = {"text": ["The quick brown fox jumps over the lazy dog."], "bits": [3, 5]}
    ours, expected = (evaluate(tmp_path / "out", reference=m, **text) for m in (source, decoded))
    kls = [width.kl.value for width in ours.widths]
    assert kls == pytest.approx([width.kl.value for width in expected.widths], rel=1e-2)
    assert 0 < 4 * kls[1] < kls[0]
    export(tmp_path / "out", tmp_path / "dense", format="dense", dtype="float32")
    assert "quantization_config" not in json.loads((tmp_path / "dense/config.json").read_text())
    dense = AutoModelForCausalLM.from_pretrained(tmp_path / "dense")
    assert distance(answer_of(load(tmp_path / "out", dtype="float32")), answer_of(dense)) < 1e-3


def test_the_range_of_an_mxfp4_source_is_still_the_users(pair, tmp_path):
    def widths(kind="mxfp4", **options):
        report = quantize(pair(kind)[0], tmp_path / "out", dry_run=True, **options)
        return report.recipe["seed_bits"], report.recipe["parent_bits"]

    (tmp_path / "recipe.toml").write_text("parent-bits = 8")
    for options in ({"parent_bits": 8}, {"config": tmp_path / "recipe.toml"}):
        with pytest.warns(UserWarning, match="gain nothing over the source"):
            assert widths(**options) == (3, 8)
    assert widths(compact=True) == (2, 5)
    assert widths(seed_bits=6) == (6, 6)
    assert widths(bpw=6) == (2, 8)
    assert widths("channel") == (3, 8)


def test_a_pass_decodes_one_expert_at_a_time(pair, monkeypatch):
    streamed = StreamedModel(open_source(pair("mxfp4")[0]))
    decoded = []
    read_group = ScaledTensor.read_group

    def counted(tensor, group):
        decoded.append((tensor.name, group))
        return read_group(tensor, group)

    monkeypatch.setattr(ScaledTensor, "read_group", counted)
    run_blocks(streamed, TOKENS)
    assert len(decoded) == len(set(decoded)) == 2 * 3


def test_a_source_is_sized_and_run_as_it_is_stored(pair):
    source, decoded = pair("channel")
    sizes = [quantize(folder, dry_run=True).source_bytes for folder in (source, decoded)]
    assert 0.5 * sizes[1] < sizes[0] < 0.9 * sizes[1]
    [ours] = generate(source, "Hi", max_new_tokens=8)
    [plain] = generate(decoded, "Hi", max_new_tokens=8)
    assert (ours.text, plain.bits) == (plain.text, 16)


@pytest.mark.parametrize("kind", ["block", "experts", "stacks"])
def test_a_gguf_file_holds_what_the_decoded_models_would(pair, tmp_path, kind):
    found = []
    for model in pair(kind):
        folder = shutil.copytree(model, tmp_path / "model")
        edit_config(folder, norm_topk_prob=True)
        quantize(folder, tmp_path / "out.gguf", check=False, overwrite=True, **QUICK)
        found.append((tmp_path / "out.gguf").read_bytes())
        shutil.rmtree(folder)
    assert found[0] == found[1]
