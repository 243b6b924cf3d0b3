"""A name such as Q4_K_M means the size of llama-quantize's file of that name."""

import re
from dataclasses import replace

import numpy as np
import pytest
import torch
from gguf import GGUFReader
from gguf_support import GEMMA4_MIXTURE, describe, float32_tensors, save_sharp_model
from llama_cpp_support import llama_cpp_log, needs_llama_cpp
from model_edits import edit_tensors
from tiny import save_model

from anyprec_quant import AnyprecError, inspect, quantize
from anyprec_quant.formats.gguf.contents import float32, uint32
from anyprec_quant.formats.gguf.imatrix import write_imatrix
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.stock_sizes import (
    FLOAT_MIXES,
    LITERAL_MIXES,
    STOCK_MIXES,
    stock_bytes,
    stock_types,
)
from anyprec_quant.formats.gguf.type_names import mix_named_by
from anyprec_quant.formats.gguf.writing import TensorInfo, create_gguf
from anyprec_quant.formats.importance_file import InputSums

BLIND = {"calibration": "none", "workers": 1}
PLANNED = re.compile(r"\] (\S+) +- \[.*type = +(\w+), size[^(\n]*(?:\((\w+)\))?")
SHORT_ROWS = {"hidden_size": 32, "intermediate_size": 32}
HYBRID = ["linear_attention", "linear_attention", "linear_attention", "full_attention"] * 2
CONVOLUTIONS = ["conv", "conv", "full_attention"] * 4


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("names"), hidden_size=256, intermediate_size=512)


@needs_llama_cpp
@pytest.mark.parametrize(
    ("family", "settings", "columns"),
    [
        ("llama", {"num_hidden_layers": 17, "num_key_value_heads": 1}, 256),
        ("llama", {"num_hidden_layers": 17, "tie_word_embeddings": True}, 96),
        ("phi3", {"num_hidden_layers": 5}, 256),
        ("mixtral", {"num_hidden_layers": 9, "num_local_experts": 8}, 256),
        ("qwen3_5_moe_text", {"num_hidden_layers": 8, "layer_types": HYBRID}, 256),
        ("lfm2", {"num_hidden_layers": 12, "layer_types": CONVOLUTIONS}, 256),
        ("gemma4_text", GEMMA4_MIXTURE, 256),
        ("gemma4_text", {}, 256),
        ("gpt_oss", {}, 96),
    ],
)
def test_each_name_has_the_types_of_llama_quantizes_file(tmp_path, family, settings, columns):
    sizes = {} if family == "gpt_oss" else SHORT_ROWS
    source = save_sharp_model(tmp_path / "source", family, **sizes | settings)
    compare_with_llama_quantize(describe(source), columns, tmp_path)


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
    compare_with_llama_quantize(renamed, 256, tmp_path)


def compare_with_llama_quantize(contents, columns, tmp_path):
    """A dry run reads only the header, so the rows are given `columns`, and left empty."""
    matrices = [replace(m, shape=(*m.shape[:-1], columns)) for m in contents.matrices]
    contents = replace(contents, matrices=matrices)
    infos = {each.name: TensorInfo("F32", each.shape) for each in (*contents.floats, *matrices)}
    infos |= {each.name: TensorInfo(each.type, each.shape) for each in contents.verbatim}
    create_gguf(whole := tmp_path / "whole.gguf", contents.architecture, contents.metadata, infos)
    # Its rules ask only whether there is an imatrix.
    imatrix = tmp_path / "imatrix.gguf"
    first = next(matrix for matrix in matrices if "attn_output" in matrix.name)
    sums = InputSums(np.ones((1, columns)), np.ones(1))
    write_imatrix(imatrix, [first], {first.groups[0].values.tensor.name: sums}, 1, 1)
    for mix in STOCK_MIXES.keys() - FLOAT_MIXES:
        log = llama_cpp_log("llama-quantize", "--dry-run", "--imatrix", imatrix, whole, mix, 1)
        theirs = {name: (new or old).upper() for name, old, new in PLANNED.findall(log)}
        ours = stock_types(mix, contents)
        assert ours == {name: theirs[name] for name in ours}, mix


@pytest.mark.parametrize(
    ("name", "mix"),
    [
        ("model-Q8_0.gguf", "Q8_0"),
        ("model.q4_k_m.gguf", "Q4_K_M"),
        ("model_bf16_IQ4_XS_new.gguf", "IQ4_XS"),
        ("Q5_K.gguf", "Q5_K_M"),
        ("model-fp16.gguf", "F16"),
        ("Q8_0/sales-Q3.gguf", None),
        ("faq4_0.gguf", None),
    ],
)
def test_the_size_in_a_name(name, mix):
    assert mix_named_by(name) == mix


def types_of(report):
    return {name: each["type"] for name, each in report.tensors.items() if len(each["shape"]) > 1}


def share_of_stock(report, source):
    """The size of a file over that of llama-quantize's, which has the same header and norms."""
    contents = describe(source)
    ours = sum(
        TensorInfo(types_of(report)[m.name], m.shape).padded_bytes for m in contents.matrices
    )
    theirs = stock_bytes(report.file_type, contents, contents.matrices)
    return report.file_bytes / (report.file_bytes - ours + theirs)


@pytest.mark.filterwarnings("ignore:.*from the others")
@pytest.mark.parametrize(
    ("name", "options", "mix"),
    [
        ("model-Q3_K_M.gguf", {}, "Q3_K_M"),
        ("model.gguf", {"type": "iq2_m"}, "IQ2_M"),
        ("model-q8_0.gguf", {"type": ["Q8_0"]}, "Q8_0"),
        ("model.gguf", {"type": "Q6_K", "exclude": "blk.0.attn_q"}, "Q6_K"),
    ],
)
def test_a_file_has_the_size_and_the_label_of_its_name(source, tmp_path, name, options, mix):
    quantize(source, tmp_path / name, **options, **BLIND)
    written = inspect(tmp_path / name)
    assert written.file_type == mix and 0.97 <= share_of_stock(written, source) <= 1


@pytest.mark.filterwarnings("ignore:.*are copied unquantized")
@pytest.mark.parametrize("rows", ["long", "short and ragged"])
def test_every_name_can_be_met(source, saved, rows):
    model = source if rows == "long" else saved("llama", intermediate_size=112)
    files = quantize(model, type=list(STOCK_MIXES), dry_run=True).files
    assert {file.file_type for file in files} == set(STOCK_MIXES)
    for file in files:
        assert 0.97 <= share_of_stock(file, model) <= 1, file.file_type
        if file.file_type in (*LITERAL_MIXES, *FLOAT_MIXES):
            assert types_of(file) == stock_types(file.file_type, describe(model))


def test_a_float_type_is_cast_and_needs_no_calibration(saved, model_of, tmp_path):
    source = saved("llama", intermediate_size=96)
    report = quantize(source, tmp_path / "model-bf16.gguf", workers=1)
    assert report.file_type == "BF16" and set(types_of(report).values()) == {"BF16"}
    assert not report.calibration_tokens
    written = open_gguf(tmp_path / "model-bf16.gguf").tensors
    for name, values in float32_tensors(describe(source)).items():
        rounded = torch.tensor(values).bfloat16().float() if values.ndim > 1 else values
        np.testing.assert_array_equal(written[name].read(), rounded)
    with edit_tensors(large := model_of("llama", intermediate_size=96)) as tensors:
        tensors["model.layers.0.mlp.up_proj.weight"][0, 0] = 1e6
    with pytest.raises(AnyprecError, match=r"ffn_up\.weight has values too large for F16"):
        quantize(large, tmp_path / "large.gguf", type="F16", workers=1)


def test_fixed_types_hold_and_the_rest_of_the_size_is_spent(source, anyprec):
    rules = [r"blk\.0\.ffn_down=Q5_0", "FFN_DOWN=q8_0", "blk.1.attn_k=f16"]
    flags = [f"--tensor-type={rule}" for rule in rules]
    anyprec(
        "quantize", source, "out.gguf", "--type=q5_k", "--calibration=none", "--workers=1", *flags
    )
    written = inspect("out.gguf")
    fixed = [types_of(written)[f"blk.{n}.weight"] for n in ("0.ffn_down", "1.ffn_down", "1.attn_k")]
    assert fixed == ["Q5_0", "Q8_0", "F16"]
    assert written.file_type == "Q5_K_M" and 0.97 <= share_of_stock(written, source) <= 1
    original = float32_tensors(describe(source))
    for tensor in GGUFReader("out.gguf").tensors:
        if tensor.tensor_type.name == "F16":
            np.testing.assert_array_equal(tensor.data, original[tensor.name].astype(np.float16))
    sized = quantize(
        source, "sized.gguf", size=900_000, tensor_type={"^output": "bf16"}, dry_run=True
    )
    assert types_of(sized)["output.weight"] == "BF16" and 882_000 <= sized.file_bytes <= 900_000


def test_short_rows_get_the_fixed_type_that_llama_quantize_gives_them(saved):
    source = saved("llama", intermediate_size=96)
    with pytest.warns(UserWarning, match="such as blk.0.ffn_down.weight, get Q5_0 instead"):
        report = quantize(source, "out.gguf", tensor_type="ffn_down=q4_k", dry_run=True)
    assert types_of(report)["blk.0.ffn_down.weight"] == "Q5_0"


@pytest.mark.filterwarnings("ignore:.*from the others")
def test_a_recipes_type_yields_to_a_size_that_is_typed(source, tmp_path):
    recipe = tmp_path / "recipe.toml"
    recipe.write_text('type = "q3_k_m, Q8_0"\ntensor-type = ["blk.0.attn_v=q8_0"]\n')
    files = quantize(source, config=recipe, dry_run=True).files
    assert [file.file_type for file in files] == ["Q3_K_M", "Q8_0"]
    assert types_of(files[0])["blk.0.attn_v.weight"] == "Q8_0"
    assert quantize(source, "out.gguf", config=recipe, bpw=6.6, dry_run=True).file_type == "Q6_K"


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("model-Q8_0.gguf", {"bpw": 8.4}, "must be 8.50 for .*name says Q8_0"),
        ("model-Q4_0.gguf", {"size": "1kB"}, r"must be [\d.]+kB for .*name says Q4_0"),
        ("model-Q6_K.gguf", {"bpw": 5}, "name says Q6_K, which takes"),
        ("set", {"type": "Q8_0", "split_max_size": "20"}, "only 20 bytes. Give it a unit"),
        ("model-BF16.gguf", {"bpw": 5}, "name says BF16, which is not quantized"),
        ("model-Q4_K_XL.gguf", {}, "name says Q4_K_XL, which anyprec does not write"),
        ("model-Q8_0.gguf", {"type": "Q4_K_M"}, "name says Q8_0, and --type says Q4_K_M"),
        ("model.gguf", {"type": "Q4_K_M,Q8_0"}, "--type names 2.*give a folder"),
        ("model.gguf", {"split_max_size": "1GB"}, "--split-max-size makes several files"),
        ("set", {"type": "Q4_K_M,IQ1_S"}, "--type says IQ1_S, which anyprec does not write"),
        ("set", {"type": " ,"}, "type must be a name such as Q4_K_M"),
        ("set", {"type": "Q4_K_M", "size": "1MB"}, "only one of --size and --type"),
        ("set", {"type": "Q4_K_M", "compact": True}, "--compact is for anyprec's own format"),
        ("set", {"tensor_type": "ffn_down=q8_0"}, "--tensor-type is for a GGUF file"),
        ("set", {"type": "IQ2_XS,Q8_0", "tensor_type": "ffn=q8_0"}, "IQ2_XS takes.*at least"),
        ("set", {"type": "Q8_0", "tensor_type": "ffn=q4_k"}, "Q8_0 takes.*at most"),
        ("model.gguf", {"tensor_type": "down_proj=q8_0"}, "down_proj matches no matrix"),
        ("model.gguf", {"tensor_type": "ffn_down=q4_k_m"}, "one PATTERN=TYPE.*Q4_K, "),
        ("model.gguf", {"tensor_type": "*.ffn_down=q8_0"}, "takes a regular expression"),
    ],
)
def test_what_would_make_a_name_untrue_is_refused(source, tmp_path, name, options, message):
    with pytest.raises(AnyprecError, match=message):
        quantize(source, tmp_path / name, **options)
    assert not list(tmp_path.iterdir())


def test_a_size_near_that_of_the_name_is_taken(source):
    assert quantize(source, "model-Q6_K.gguf", bpw=6.5, dry_run=True).bits_per_weight > 6


@pytest.mark.parametrize("wider", [{"tensor_type": "token_embd=bf16"}, {"exclude": "token_embd"}])
def test_q8_0_is_never_narrowed_and_the_advice_gives_what_was_meant(source, wider):
    with pytest.raises(AnyprecError, match=r"Q8_0 takes.*at least") as refusal:
        quantize(source, "out.gguf", type="Q8_0", dry_run=True, **wider)
    advised = re.search(r"--size (\S+),", str(refusal.value))[1]
    for size in ({"size": advised}, {"bpw": 8.5}):
        types = types_of(quantize(source, "out.gguf", dry_run=True, **size, **wider))
        assert types.pop("token_embd.weight") in FLOAT_MIXES and set(types.values()) == {"Q8_0"}


@pytest.mark.parametrize(
    ("options", "said"),
    [
        ({"type": "Q5_K_M", "tensor_type": "ffn_down=q8_0"}, "from the others"),
        ({"type": "Q6_K", "exclude": "blk.0.attn_q"}, "from the others"),
        ({"type": "BF16", "tensor_type": "ffn=q8_0", "refine": True}, "--tensor-type, --refine."),
        ({"type": "Q5_K_M"}, None),
        ({"exclude": "blk.0.attn_q"}, None),
    ],
)
def test_flags_that_narrow_the_rest_or_do_nothing_are_warned_of(source, recwarn, options, said):
    quantize(source, "out.gguf", dry_run=True, **options)
    assert [said in str(each.message) for each in recwarn] == ([True] if said else [])


def test_a_tied_head_is_pointed_to(saved):
    source = saved("llama", tie_word_embeddings=True, intermediate_size=96)
    with pytest.raises(AnyprecError, match="tied to the embeddings is token_embd"):
        quantize(source, "out.gguf", tensor_type="^output=bf16", dry_run=True)
