"""llama.cpp's importance matrix, read and written, against llama-imatrix and llama-quantize."""

import shutil
import struct

import numpy as np
import pytest
from gguf import GGUFReader, GGUFWriter, dequantize
from gguf_support import EXACT, describe, float32_tensors, save_sharp_model, write_float32_gguf
from llama_cpp_support import needs_llama_cpp, run_llama_cpp
from model_edits import edit_tensors
from tiny import save_model

from anyprec_quant import AnyprecError, calibrate, quantize
from anyprec_quant.formats.gguf.imatrix import COUNTS, SQUARES, read_imatrix

# One window: the tokenizer has a token for each byte, and adds none.
TEXT = "Sphinx of black quartz, judge my vow! Five boxing wizards jump 7"
STACK = "blk.1.ffn_up_exps.weight"
QUICK = {"workers": 1, "check": False, "bpw": 5.5}


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A mixture of experts, in whose inputs a few columns are far larger than the rest."""
    folder = save_sharp_model(tmp_path_factory.mktemp("imatrix"), "mixtral", intermediate_size=96)
    with edit_tensors(folder) as tensors:
        for name, tensor in tensors.items():
            if name.endswith("post_attention_layernorm.weight"):
                tensor *= 0.2
                tensor[::16] *= 20
    return folder


@pytest.fixture(scope="module")
def whole(source, tmp_path_factory):
    path = tmp_path_factory.mktemp("whole") / "whole.gguf"
    return write_float32_gguf(source, describe(source), path)


@pytest.fixture(scope="module")
def ours(source, tmp_path_factory):
    path = tmp_path_factory.mktemp("ours") / "imatrix.gguf"
    calibrate(source, path, text=[TEXT], samples=1, seq_len=len(TEXT))
    return path


@pytest.fixture(scope="module")
def theirs(whole):
    return {form: run_llama_imatrix(whole, form) for form in ("gguf", "dat")}


def run_llama_imatrix(whole, form):
    """It wants text for two windows, and reads the first."""
    text = whole.with_name("text.txt")
    text.write_text(TEXT * 3)
    flags = "-f", text, "-c", len(TEXT), "--chunks", 1, "--threads", 1, "--fit", "off", *EXACT
    path = whole.with_name(f"theirs.{form}")
    run_llama_cpp("llama-imatrix", "-m", whole, "-o", path, "--output-format", form, *flags)
    return path


def tensors_of(path):
    return {t.name: np.array(dequantize(t.data, t.tensor_type)) for t in GGUFReader(path).tensors}


def save(path, tensors):
    writer = GGUFWriter(path, "")
    for name, values in tensors.items():
        writer.add_tensor(name, values)
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()
    return path


def older_format(tensors):
    names = [name.removesuffix(SQUARES) for name in tensors if name.endswith(SQUARES)]
    data = struct.pack("<i", len(names))
    for name in names:
        values = tensors[name + SQUARES]
        data += struct.pack(f"<i{len(name)}sii", len(name), name.encode(), 1, values.size)
        data += values.tobytes()
    return data


def weighted_error(path, source, imatrix):
    """The squared error of the experts that read the uneven inputs, weighted by those inputs."""
    errors = tensors_of(path)[STACK] - float32_tensors(describe(source))[STACK]
    return np.einsum("erc,ec->", errors**2, tensors_of(imatrix)[STACK + SQUARES])


@needs_llama_cpp
@pytest.mark.parametrize("family", ["granitemoe", "qwen3_5_moe_text"])
def test_ours_holds_what_llama_imatrix_measures(saved, tmp_path, family):
    source = saved(family)
    whole = write_float32_gguf(source, describe(source), tmp_path / "whole.gguf")
    calibrate(source, tmp_path / "ours.gguf", text=[TEXT], samples=1, seq_len=len(TEXT))
    found = tensors_of(tmp_path / "ours.gguf")
    expected = tensors_of(run_llama_imatrix(whole, "gguf"))
    # It also measures the routers, which are never quantized.
    assert found.keys() == {name for name in expected if "ffn_gate_inp" not in name}
    for name, values in found.items():
        tolerance = 0.02 if name.endswith(SQUARES) else 0
        np.testing.assert_allclose(values.ravel(), expected[name].ravel(), tolerance, err_msg=name)


def test_a_gguf_file_with_its_original_gives_the_same(source, whole, ours, tmp_path):
    path = tmp_path / "imatrix.gguf"
    with pytest.raises(AnyprecError, match="converted from with --reference"):
        calibrate(whole, path)
    with pytest.raises(AnyprecError, match="--reference is for"):
        calibrate(source, path, reference=source)
    calibrate(whole, path, reference=source, text=[TEXT], samples=1, seq_len=len(TEXT))
    np.testing.assert_equal(tensors_of(path), tensors_of(ours))


@needs_llama_cpp
def test_llama_quantize_gains_from_ours(source, whole, ours, theirs, tmp_path):
    run_llama_cpp("llama-quantize", whole, tmp_path / "without", "Q4_0", 1)
    run_llama_cpp("llama-quantize", "--imatrix", ours, whole, tmp_path / "with", "Q4_0", 1)
    errors = [weighted_error(tmp_path / n, source, theirs["gguf"]) for n in ("with", "without")]
    assert errors[0] < 0.7 * errors[1]


@needs_llama_cpp
@pytest.mark.parametrize("form", ["gguf", "dat"])
def test_we_gain_from_theirs_in_either_format(source, theirs, tmp_path, form):
    paths = tmp_path / "with.gguf", tmp_path / "without.gguf"
    options = QUICK | {"include": STACK, "bpw": 4.5}
    report = quantize(source, paths[0], importance=theirs[form], **options)
    quantize(source, paths[1], calibration="none", **options)
    errors = [weighted_error(path, source, theirs["gguf"]) for path in paths]
    assert errors[0] < 0.7 * errors[1] and report.expected_kl is None


@pytest.mark.parametrize("form", ["gguf", "dat"])
def test_an_expert_that_no_token_reached_gets_what_the_others_share(source, ours, tmp_path, form):
    tensors = tensors_of(ours)
    tensors[STACK + COUNTS][0] = 0
    tensors[STACK + SQUARES][0] = form == "dat"  # As llama-imatrix fills it.
    path = save(tmp_path / "imatrix", tensors)
    if form == "dat":
        path.write_bytes(older_format(tensors))
    columns = read_imatrix(path, describe(source))[STACK][0]().columns
    assert columns[::16].min() > 20 * np.median(columns)


def test_an_expert_counts_for_itself_by_its_tokens(source, ours, tmp_path):
    tensors = tensors_of(ours)
    tensors[STACK + COUNTS][:, 0] = 1, 1e4, 1e4, 1e4
    tensors[STACK + SQUARES][:] = 1
    tensors[STACK + SQUARES][[0, 1], [0, 1]] = 20
    readers = read_imatrix(save(tmp_path / "imatrix", tensors), describe(source))[STACK]
    rare, common = (read().columns for read in readers[:2])
    assert rare[0] < 2 * rare[2] and common[1] > 18 * common[2]


def test_a_matrix_with_no_entry_is_named_and_gets_a_wider_type(source, ours, tmp_path):
    missing = "blk.0.ffn_down_exps.weight"
    kept = {name: values for name, values in tensors_of(ours).items() if missing not in name}
    quantize(source, tmp_path / "all.gguf", importance=ours, **QUICK)
    with pytest.warns(UserWarning, match=f"no importances for 1 of the .* such as {missing}"):
        partial = save(tmp_path / "imatrix", kept)
        report = quantize(source, tmp_path / "part.gguf", importance=partial, **QUICK)
    sizes = [
        next(t.n_bytes for t in GGUFReader(tmp_path / name).tensors if t.name == missing)
        for name in ("all.gguf", "part.gguf")
    ]
    assert sizes[0] < sizes[1] and report.bits_per_weight < 6


def test_a_massive_input_does_not_win_its_matrix_the_narrowest_type(saved, tmp_path):
    """A super weight meets it, as in SmolLM2, and is then nearly all of the matrix's output."""
    source = shutil.copytree(saved("llama", intermediate_size=2048), tmp_path / "source")
    with edit_tensors(source) as tensors:
        tensors["model.layers.0.mlp.down_proj.weight"][3, 5] = 0.3
    calibrate(source, tmp_path / "measured.gguf", samples=1, seq_len=64)
    tensors = tensors_of(tmp_path / "measured.gguf")
    name = "blk.0.ffn_down.weight"
    tensors[name + SQUARES][0, 5] *= 1e7
    path = save(tmp_path / "imatrix", tensors)
    options = QUICK | {"bpw": 4.5, "include": "*.down_proj"}
    quantize(source, tmp_path / "out.gguf", importance=path, **options)
    [down] = (t for t in GGUFReader(tmp_path / "out.gguf").tensors if t.name == name)
    assert 8 * down.n_bytes / down.n_elements > 4


def test_a_matrix_takes_the_entry_of_one_that_it_is_fused_in(source, ours, tmp_path):
    tensors = {
        name.replace("ffn_up_exps", "ffn_gate_up_exps"): values
        for name, values in tensors_of(ours).items()
        if "ffn_gate_exps" not in name
    }
    found = read_imatrix(save(tmp_path / "imatrix", tensors), describe(source))
    assert found.keys() == read_imatrix(ours, describe(source)).keys()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: {n: v for n, v in t.items() if "blk.1." not in n}, "is of 1 blocks"),
        (lambda t: {n.replace("blk.1", "blk.2"): v for n, v in t.items()}, "is of 3 blocks"),
        (lambda t: t | {STACK + SQUARES: t[STACK + SQUARES][:2]}, "another model's"),
        (lambda t: t | {STACK + SQUARES: t[STACK + SQUARES] * np.nan}, "holds NaN"),
        (lambda t: t | {STACK + COUNTS: -t[STACK + COUNTS]}, "negative"),
        (lambda t: {n: v for n, v in t.items() if n != STACK + COUNTS}, "has no counts"),
        (lambda t: {n: 0 * v for n, v in t.items()}, "data for none"),
        (lambda t: {"weight": t[STACK + SQUARES]}, "is GGUF, but no imatrix"),
    ],
)
def test_a_file_that_does_not_fit_is_refused(source, ours, tmp_path, change, message):
    with pytest.raises(AnyprecError, match=message):
        read_imatrix(save(tmp_path / "imatrix", change(tensors_of(ours))), describe(source))


@pytest.mark.parametrize("form", ["gguf", "dat"])
def test_a_file_that_is_cut_short_is_refused(source, ours, tmp_path, form):
    data = ours.read_bytes() if form == "gguf" else older_format(tensors_of(ours))
    contents = describe(source)
    for length in (14, 30, 33, len(data) // 2, len(data) - 40):
        (tmp_path / "imatrix").write_bytes(data[:length])
        with pytest.raises(AnyprecError, match="cut short"):
            read_imatrix(tmp_path / "imatrix", contents)


def test_what_an_imatrix_cannot_serve_is_refused(source, ours, tmp_path):
    with pytest.raises(AnyprecError, match=r"serves only for a \.gguf output"):
        quantize(source, tmp_path / "folder", importance=ours, dry_run=True)
    with pytest.raises(AnyprecError, match="--fold needs the largest input"):
        quantize(source, tmp_path / "out.gguf", importance=ours, fold=True, dry_run=True)
    with pytest.raises(AnyprecError, match="no room for what --compact measures"):
        calibrate(source, tmp_path / "imatrix.gguf", compact=True)
    with pytest.raises(AnyprecError, match="older imatrix format"):
        calibrate(source, tmp_path / "imatrix.dat")
    assert not list(tmp_path.iterdir())


def test_ours_is_replaced_only_when_asked(source, ours, tmp_path):
    path = shutil.copy(ours, tmp_path)
    with pytest.raises(AnyprecError, match="pass --overwrite"):
        calibrate(source, path)
    assert calibrate(source, path, samples=1, seq_len=16, overwrite=True).tokens == 16


def test_an_unknown_family_is_told_to_go_through_a_gguf_file(tmp_path):
    with pytest.raises(AnyprecError, match=r"calibrate model-BF16\.gguf imatrix\.gguf --reference"):
        calibrate(save_model(tmp_path / "model", "bloom"), tmp_path / "imatrix.gguf")
