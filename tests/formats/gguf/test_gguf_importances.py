"""What calibration measures of each matrix of a GGUF file, and the types where it measured none."""

from dataclasses import replace

import numpy as np
import pytest
from gguf import GGUFReader
from gguf_support import GEMMA4_MIXTURE, add_prediction_block, describe, save_sharp_model
from model_edits import edit_tensors
from safetensors.torch import load_file, save_file

from anyprec_quant import AnyprecError, calibrate, quantize
from anyprec_quant.formats.gguf.importances import read_importances
from anyprec_quant.options import Options
from anyprec_quant.source.source import open_source

AMOUNT = {"samples": 1, "seq_len": 32}
QUICK = {"workers": 1, "check": False}


def read(path, source, matrices):
    by_name = {matrix.name: matrix for matrix in matrices}
    return read_importances(path, describe(source), by_name, open_source(source), Options())


def bits_of(path):
    return {t.name: 8 * int(t.n_bytes) / int(t.n_elements) for t in GGUFReader(path).tensors}


@pytest.fixture(scope="module")
def measured(saved, tmp_path_factory):
    """A Llama, and its importance file."""
    source = saved("llama", intermediate_size=96)
    path = tmp_path_factory.mktemp("measured") / "importance.safetensors"
    calibrate(source, path, compact=True, **AMOUNT)
    return source, path


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gemma4", {}),
        ("gemma4_text", GEMMA4_MIXTURE),
        ("gpt_oss", {}),
        ("lfm2_moe", {}),
        ("mistral3", {}),
        ("qwen3_5_moe", {}),
    ],
)
def test_every_matrix_of_the_blocks_is_measured_without_the_towers(tmp_path, family, settings):
    source = save_sharp_model(tmp_path / "source", family, **settings)
    with edit_tensors(source) as tensors:
        for name in [name for name in tensors if "visual" in name or "vision" in name]:
            del tensors[name]
    calibrate(source, tmp_path / "importance", compact=True, **AMOUNT)
    matrices = [m for m in describe(source).matrices if "per_layer_model_proj" not in m.name]
    found = read(tmp_path / "importance", source, matrices)
    for matrix in matrices:
        for read_expert in found[matrix.name]:
            importances = read_expert()
            assert importances.rows.shape == matrix.shape[-2:-1], matrix.name
            assert importances.columns.std() > 0 and importances.rows.min() > 0, matrix.name


def test_importances_follow_runs_of_rows_and_the_order_of_columns(measured):
    source, path = measured
    matrices = {matrix.name: matrix for matrix in describe(source).matrices}
    gate, up = matrices["blk.0.ffn_gate.weight"], matrices["blk.0.ffn_up.weight"]
    columns = np.random.default_rng(0).permutation(up.shape[1])
    runs = (
        replace(gate.groups[0], order=np.array([5, 5]), column_order=columns),
        replace(up.groups[0], order=np.arange(95, 1, -1), column_order=columns),
    )
    [read_joined] = read(path, source, [replace(up, found=(runs,))])[up.name]
    joined = read_joined()
    of_gate, of_up = (read(path, source, [m])[m.name][0]() for m in (gate, up))
    assert joined.rows.tolist() == [*of_gate.rows[[5, 5]], *of_up.rows[:1:-1]]
    for field in ("columns", "directions", "peaks", "rounding", "untempered"):
        np.testing.assert_array_equal(getattr(joined, field), getattr(of_up, field)[..., columns])


def test_a_file_serves_with_sixteen_directions_and_no_rounding(saved, tmp_path):
    source = saved("llama", intermediate_size=512)
    calibrate(source, tmp_path / "all", compact=True, **AMOUNT)
    fewer = {
        name: tensor[:16].clone() if name.endswith("_directions") else tensor
        for name, tensor in load_file(tmp_path / "all").items()
        if not name.endswith(("_rounding", "_untempered"))
    }
    save_file(fewer, tmp_path / "fewer")
    [down] = [m for m in describe(source).matrices if m.name == "blk.0.ffn_down.weight"]
    new, old = (read(tmp_path / name, source, [down])[down.name][0]() for name in ("all", "fewer"))
    assert (len(new.directions), len(old.directions)) == (32, 16)
    assert new.rounding.any() and old.rounding is None
    assert quantize(
        source, tmp_path / "out.gguf", importance=tmp_path / "fewer", **QUICK
    ).expected_kl


def test_a_file_may_lack_a_small_matrix_but_not_a_block(measured, tmp_path):
    source, path = measured

    def run(without):
        kept = {name: t.clone() for name, t in load_file(path).items() if without not in name}
        save_file(kept, tmp_path / "part")
        return quantize(source, tmp_path / "out.gguf", importance=tmp_path / "part", **QUICK)

    with pytest.raises(AnyprecError, match="another model's"):
        run("layers.1.")
    with pytest.warns(UserWarning, match=r"such as blk\.1\.attn_k\.weight"):
        assert run("layers.1.self_attn.k_proj").expected_kl


def test_a_block_that_never_runs_gets_wider_types_within_the_size(tmp_path):
    source = add_prediction_block(save_sharp_model(tmp_path / "source", "qwen3_5_text"))
    path = tmp_path / "out.gguf"
    quantize(source, path, bpw=5.5, **AMOUNT, **QUICK)
    bits = bits_of(path)
    matrices = [m for m in describe(source).matrices if m.shape[-1] % 32 == 0]

    def mean_bits(some):
        return np.average([bits[m.name] for m in some], weights=[np.prod(m.shape) for m in some])

    like_it, never_run = ([m for m in matrices if f"blk.{n}." in m.name] for n in (1, 2))
    assert mean_bits(matrices) <= 5.5 and mean_bits(never_run) > mean_bits(like_it) + 0.3


def test_with_no_sensitivities_attention_gets_more_bits_than_a_stack_of_experts(saved, tmp_path):
    source = saved("mixtral", num_local_experts=12, intermediate_size=96)
    quantize(source, tmp_path / "out.gguf", calibration="none", bpw=5.5, **QUICK)
    bits = bits_of(tmp_path / "out.gguf")
    narrowest = min(bits[f"blk.{n}.attn_{role}.weight"] for n in (0, 1) for role in "qkv")
    assert narrowest >= 6 > max(value for name, value in bits.items() if "up_exps" in name)


def test_a_tied_table_that_a_file_holds_twice_is_measured_only_as_the_head(measured):
    source, path = measured
    matrices = {matrix.name: matrix for matrix in describe(source).matrices}
    head = matrices["output.weight"]
    matrices["token_embd.weight"] = replace(matrices["token_embd.weight"], found=head.originals)
    found = read(path, source, matrices.values())
    assert found["output.weight"][0]().directions is not None
    assert found["token_embd.weight"][0]().columns is None
