"""A name such as Q4_K_M means the size of llama-quantize's file of that name."""

import re
from dataclasses import replace

import numpy as np
import pytest
from gguf import GGUFReader
from gguf_support import GEMMA4_MIXTURE, describe, save_sharp_model, write_float32_gguf
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from tiny import save_model

from anyprec_quant import AnyprecError, inspect, quantize
from anyprec_quant.formats.gguf.contents import float32, uint32
from anyprec_quant.formats.gguf.imatrix import write_imatrix
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.stock_sizes import STOCK_MIXES, mix_named_by, stock_bytes
from anyprec_quant.formats.importance_file import InputSums

SHORT_ROWS = {"hidden_size": 32, "intermediate_size": 32}
HYBRID = ["linear_attention", "linear_attention", "linear_attention", "full_attention"] * 2
CONVOLUTIONS = ["conv", "conv", "full_attention"] * 4


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("names"), hidden_size=256, intermediate_size=512)


@needs_llama_cpp
@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("llama", {"hidden_size": 256, "intermediate_size": 32, "num_key_value_heads": 1}),
        ("llama", SHORT_ROWS | {"num_hidden_layers": 17, "tie_word_embeddings": True}),
        ("phi3", SHORT_ROWS | {"num_hidden_layers": 5}),
        ("mixtral", SHORT_ROWS | {"num_local_experts": 8, "num_experts_per_tok": 8}),
        ("qwen3_5_moe_text", SHORT_ROWS | {"num_hidden_layers": 8, "layer_types": HYBRID}),
        ("lfm2", SHORT_ROWS | {"num_hidden_layers": 12, "layer_types": CONVOLUTIONS}),
        ("gemma4_text", SHORT_ROWS),
        ("gemma4_text", SHORT_ROWS | GEMMA4_MIXTURE),
        ("gpt_oss", {}),
    ],
)
def test_each_name_has_the_bytes_of_llama_quantizes_file(tmp_path, family, settings):
    source = save_sharp_model(tmp_path / "source", family, **settings)
    compare_with_llama_quantize(source, describe(source), tmp_path)


@needs_llama_cpp
@pytest.mark.parametrize(("architecture", "blocks"), [("falcon", 17), ("llama", 80)])
def test_so_it_has_for_the_models_that_have_rules_of_their_own(
    saved, tmp_path, architecture, blocks
):
    """llama-quantize goes by names and a few settings, so one block stands for all of them."""
    source = saved("llama", **SHORT_ROWS)
    contents = describe(source)
    settings = {
        key.replace("llama.", f"{architecture}."): v for key, v in contents.metadata.items()
    }
    settings[f"{architecture}.block_count"] = uint32(blocks)
    settings[f"{architecture}.attention.layer_norm_epsilon"] = float32(1e-5)
    roles = [m for m in contents.matrices if re.match(r"blk\.0\.(attn_[vo]|ffn_down)", m.name)]
    matrices = [replace(m, name=f"blk.{n}{m.name[5:]}") for n in range(blocks) for m in roles]
    matrices += [m for m in contents.matrices if not m.name.startswith("blk.")]
    renamed = replace(contents, architecture=architecture, metadata=settings, matrices=matrices)
    compare_with_llama_quantize(source, renamed, tmp_path)


def compare_with_llama_quantize(source, contents, tmp_path):
    whole = write_float32_gguf(source, contents, tmp_path / "whole.gguf")
    # Its rules ask only whether there is an imatrix.
    imatrix = tmp_path / "imatrix.gguf"
    first = next(matrix for matrix in contents.matrices if "attn_output" in matrix.name)
    sums = InputSums(np.ones((1, first.shape[-1])), np.ones(1))
    write_imatrix(imatrix, [first], {first.groups[0].values.tensor.name: sums}, 1, 1)
    for mix in STOCK_MIXES:
        path = tmp_path / f"{mix}.gguf"
        run_llama_cpp("llama-quantize", "--imatrix", imatrix, whole, path, mix, 1)
        infos = open_gguf(path).infos
        for matrix in contents.matrices:
            if matrix.shape[-1] % 32:
                continue
            theirs = infos[matrix.name].padded_bytes
            assert stock_bytes(mix, contents, [matrix]) == theirs, (mix, matrix.name)


@pytest.mark.parametrize(
    ("name", "mix"),
    [
        ("model-Q8_0.gguf", "Q8_0"),
        ("model.q4_k_m.gguf", "Q4_K_M"),
        ("model_bf16_IQ4_XS_new.gguf", "IQ4_XS"),
        ("Q5_K.gguf", "Q5_K_M"),
        ("Q8_0/sales-Q3.gguf", None),
        ("faq4_0.gguf", None),
    ],
)
def test_the_size_in_a_name(name, mix):
    assert mix_named_by(name) == mix


@pytest.mark.parametrize("mix", ["Q3_K_M", "Q6_K", "Q8_0"])
def test_a_file_has_the_size_and_the_label_of_its_name(source, tmp_path, mix):
    path = tmp_path / f"model-{mix}.gguf"
    quantize(source, path, calibration="none", workers=1)
    contents = describe(source)
    ours = sum(tensor.n_bytes for tensor in GGUFReader(path).tensors if len(tensor.shape) > 1)
    assert 0.97 <= ours / stock_bytes(mix, contents, contents.matrices) <= 1
    assert inspect(path).file_type == mix


def test_a_name_that_would_be_untrue_is_refused(source, tmp_path):
    with pytest.raises(AnyprecError, match="name says Q8_0, which takes"):
        quantize(source, tmp_path / "model-Q8_0.gguf", bpw=5)
    assert quantize(source, "model-Q8_0.gguf", bpw=8.4, dry_run=True).bits_per_weight > 8
    for kind in ("Q4_0", "IQ2_XXS", "Q4_K_XL", "BF16"):
        with pytest.raises(AnyprecError, match=f"says {kind}, which anyprec does not write"):
            quantize(source, tmp_path / f"model-{kind}.gguf")
    assert not list(tmp_path.iterdir())
