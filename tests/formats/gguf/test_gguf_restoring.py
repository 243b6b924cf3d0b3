import shutil

import gguf
import numpy as np
import pytest
import torch
from gguf import GGMLQuantizationType, GGUFValue, GGUFValueType
from gguf_reading_support import convert, save_blocky_model, write_gguf
from gguf_support import add_prediction_block, describe, float32_tensors, pack_experts
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from safetensors.torch import load_file, save_file
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, evaluate, quantize
from anyprec_quant.formats import restored
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.restoring import check_verbatim, restore_gguf
from anyprec_quant.formats.gguf.writing import TensorInfo, create_gguf
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

WINDOW = torch.arange(5, 250, 20)
LLAMA3_ROPE = {
    "rope_type": "llama3",
    "rope_theta": 1e4,
    "factor": 8.0,
    "low_freq_factor": 1.0,
    "high_freq_factor": 4.0,
    "original_max_position_embeddings": 64,
}


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    return save_blocky_model(tmp_path_factory.mktemp("untied"), rope_parameters=LLAMA3_ROPE)


@pytest.fixture(scope="module")
def tied(tmp_path_factory):
    return save_blocky_model(tmp_path_factory.mktemp("tied"), tie_word_embeddings=True)


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    """So that pieces end inside heads and experts."""
    monkeypatch.setattr(restored, "_WEIGHTS_AT_ONCE", 64 * 27)


def restore(path, folder):
    return restore_gguf(path, open_source(folder), describe(folder), threads=2)


def rounded(values, kind):
    kind = GGMLQuantizationType[kind]
    return gguf.dequantize(gguf.quantize(values, kind), kind)


def randomize(folder, seed):
    """Give every tensor values of its own, the norms and biases too."""
    generator = torch.Generator().manual_seed(seed)
    tensors = load_file(folder / "model.safetensors")
    tensors = {name: torch.randn(t.shape, generator=generator) for name, t in tensors.items()}
    save_file(tensors, folder / "model.safetensors")
    return tensors


def stack_experts(folder):
    """Store the experts as transformers holds them, with gate and up in one tensor."""
    tensors = AutoModelForCausalLM.from_pretrained(folder).state_dict()
    assert any(name.endswith("experts.gate_up_proj") for name in tensors)
    save_file(tensors, folder / "model.safetensors")


@pytest.mark.parametrize(
    ("model_type", "settings", "edit"),
    [
        ("llama", {"attention_bias": True}, None),
        ("gemma2", {"head_dim": 16, "query_pre_attn_scalar": 16}, None),
        ("gpt2", {}, None),
        ("mixtral", {"num_local_experts": 3}, None),
        ("mixtral", {"num_local_experts": 3}, stack_experts),
    ],
)
def test_every_value_comes_from_the_file(tmp_path, model_type, settings, edit):
    original = save_blocky_model(tmp_path / "original", model_type, **settings)
    if edit:
        edit(original)
    other = shutil.copytree(original, tmp_path / "other")
    expected = randomize(other, seed=1)
    tensors = restore(convert(other, tmp_path / "m.gguf"), original).tensors
    assert tensors.keys() == expected.keys()
    for name, tensor in tensors.items():
        assert (tensor.dtype, tensor.shape) == ("F32", expected[name].shape)
        np.testing.assert_allclose(tensor.read(), expected[name], atol=3e-7, err_msg=name)


@pytest.mark.parametrize("kind", ["Q8_0", "Q4_0", "F16", "BF16"])
def test_each_type_is_dequantized(llama, tmp_path, kind):
    source = open_source(llama)
    for name, tensor in restore(convert(llama, tmp_path / "m.gguf", kind), llama).tensors.items():
        values = source.tensors[name].read().astype(np.float32)
        expected = rounded(values, kind) if values.ndim > 1 else values
        np.testing.assert_array_equal(tensor.read(), expected, err_msg=name)


@torch.no_grad()
@pytest.mark.parametrize("has_head", [False, True])
@pytest.mark.parametrize("stored", ["untied", "tied", "tied, with a copy"])
def test_the_file_decides_what_the_head_is(llama, tied, tmp_path, stored, has_head):
    folder = shutil.copytree(llama if stored == "untied" else tied, tmp_path / "original")
    if stored == "tied, with a copy":
        tensors = load_file(folder / "model.safetensors")
        tensors["lm_head.weight"] = tensors["model.embed_tokens.weight"].clone()
        save_file(tensors, folder / "model.safetensors")
    arrays = float32_tensors(describe(folder))
    arrays.pop("output.weight", None)
    head = embeddings = arrays["token_embd.weight"] = 2 * arrays["token_embd.weight"]
    if has_head:
        head = arrays["output.weight"] = embeddings[::-1].copy()
    model = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
    model.model.embed_tokens.weight = torch.nn.Parameter(torch.from_numpy(embeddings))
    model.lm_head.weight = torch.nn.Parameter(torch.from_numpy(head))
    streamed = StreamedModel(restore(write_gguf(tmp_path / "m.gguf", arrays), folder), device="cpu")
    torch.testing.assert_close(streamed.logits(WINDOW), model(WINDOW[None]).logits[0])


def test_tied_tables_that_are_stored_as_the_head(tied, tmp_path):
    folder = shutil.copytree(tied, tmp_path / "original")
    tensors = load_file(folder / "model.safetensors")
    tensors["lm_head.weight"] = tensors.pop("model.embed_tokens.weight")
    save_file(tensors, folder / "model.safetensors")
    arrays = float32_tensors(describe(folder))
    arrays["token_embd.weight"] += 1
    head = restore(write_gguf(tmp_path / "m.gguf", arrays), folder).tensors["lm_head.weight"]
    np.testing.assert_array_equal(head.read(), arrays["token_embd.weight"])
    write_gguf(tmp_path / "m.gguf", arrays | {"output.weight": arrays["token_embd.weight"]})
    with pytest.raises(AnyprecError, match=r"head of its own.*save it again"):
        restore(tmp_path / "m.gguf", folder)


def test_padding_that_the_file_drops_stays_the_originals(tied, tmp_path):
    arrays = float32_tensors(describe(tied))
    table = arrays["token_embd.weight"]
    arrays["token_embd.weight"] = -table[:-40]
    with pytest.warns(UserWarning, match="lacks the last 40 of the reference's 258 tokens"):
        tensors = restore(write_gguf(tmp_path / "m.gguf", arrays), tied).tensors
    expected = np.vstack([-table[:-40], table[-40:]])
    np.testing.assert_array_equal(tensors["model.embed_tokens.weight"].read(), expected)


@pytest.mark.parametrize(
    ("name", "shape", "problem"),
    [
        ("blk.1.ffn_up.weight", None, "lacks blk.1.ffn_up.weight"),
        ("blk.2.ffn_up.weight", (96, 64), "extra tensor blk.2.ffn_up.weight"),
        ("blk.1.ffn_up.weight", (95, 64), r"has shape \[95, 64\], not \[96, 64\]"),
        ("output_norm.weight", (32,), r"has shape \[32\], not \[64\]"),
        ("token_embd.weight", (259, 64), "has shape"),
        ("token_embd.weight", (193, 64), "has shape"),
        ("output.weight", (258, 32), "has shape"),
    ],
)
def test_a_file_of_another_model(llama, tmp_path, name, shape, problem):
    arrays = float32_tensors(describe(llama))
    arrays.pop(name, None)
    if shape:
        arrays[name] = np.ones(shape, np.float32)
    with pytest.raises(AnyprecError, match=f"does not match.*{problem}.*made from"):
        restore(write_gguf(tmp_path / "m.gguf", arrays), llama)


def test_another_architecture_with_the_same_tensors(llama, tmp_path):
    path = write_gguf(tmp_path / "m.gguf", float32_tensors(describe(llama)), architecture="qwen2")
    with pytest.raises(AnyprecError, match="architecture is qwen2, not llama"):
        restore(path, llama)


def test_a_type_that_cannot_be_dequantized(llama, tmp_path):
    arrays = float32_tensors(describe(llama))
    infos = {name: TensorInfo("F32", values.shape) for name, values in arrays.items()}
    infos["output.weight"] = TensorInfo("Q8_1", (258, 64))
    create_gguf(tmp_path / "m.gguf", "llama", {}, infos)
    with pytest.raises(AnyprecError, match=r"output.weight in .* has type Q8_1.*llama-perplexity"):
        restore(tmp_path / "m.gguf", llama)


@pytest.mark.filterwarnings("error")
def test_other_settings_are_named(llama, tmp_path):
    contents = describe(llama)
    arrays = float32_tensors(contents)
    metadata = contents.metadata | {"llama.context_length": GGUFValue(99, GGUFValueType.UINT32)}
    restore(write_gguf(tmp_path / "m.gguf", arrays, metadata=metadata), llama)
    arrays["rope_freqs.weight"] *= 2
    metadata["llama.rope.freq_base"] = GGUFValue(500.0, GGUFValueType.FLOAT32)
    metadata["llama.rope.scaling.factor"] = GGUFValue(4.0, GGUFValueType.FLOAT32)
    named = r"factor \(4, not 1\), llama.rope.freq_base \(500, not 10000\), rope_freqs.weight\."
    with pytest.warns(UserWarning, match=named):
        restore(write_gguf(tmp_path / "m.gguf", arrays, metadata=metadata), llama)


@needs_llama_cpp
def test_a_file_that_llama_cpp_quantized_and_split(tmp_path):
    folder = save_blocky_model(tmp_path / "original", hidden_size=256, num_hidden_layers=1)
    whole = tmp_path / "whole.gguf"
    run_llama_cpp("llama-quantize", convert(folder, tmp_path / "m.gguf"), whole, "Q4_K_M", 1)
    run_llama_cpp("llama-gguf-split", "--split-max-tensors", 5, whole, tmp_path / "part")
    assert {"Q4_K", "Q6_K"} <= {t.tensor_type.name for t in gguf.GGUFReader(whole).tensors}
    source = open_source(folder)
    for name, tensor in restore(tmp_path / "part-00002-of-00003.gguf", folder).tensors.items():
        values = source.tensors[name].read().astype(np.float32)
        error = np.linalg.norm(tensor.read() - values) / np.linalg.norm(values)
        assert 0.002 < error < 0.09 if values.ndim > 1 else error == 0, name


def test_a_file_may_lack_the_block_that_drafts_tokens(model_of, tmp_path):
    folder = model_of("qwen3_5_text", mtp_num_hidden_layers=1)
    path = convert(folder, tmp_path / "m.gguf")
    add_prediction_block(folder)
    assert not all(matrix.is_calibrated for matrix in describe(folder).matrices)
    tensors = restore(path, folder).tensors
    assert {t.path for name, t in tensors.items() if not name.startswith("mtp.")} == {path}


def test_experts_that_are_run_from_the_original_must_be_the_files(model_of, tmp_path):
    folder = model_of("gpt_oss")
    pack_experts(folder)
    path = tmp_path / "m.gguf"
    quantize(folder, path, calibration="none", workers=1)
    check_verbatim(open_gguf(path), describe(folder))
    experts = open_gguf(path).tensors["blk.1.ffn_up_exps.weight"].blocks
    experts.write(experts.read()[-1:] ^ 1, experts.size - 1)
    with pytest.raises(AnyprecError, match=r"ffn_up_exps\.weight is not the reference's MXFP4"):
        evaluate(path, reference=folder)
