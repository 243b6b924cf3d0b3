"""`--refine` for GGUF files."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
from from_file_support import BLIND, BRIEF, converted, stored_tensors, write_foreign
from gguf import GGMLQuantizationType, dequantize
from gguf_support import describe, save_sharp_model

from anyprec_quant import AnyprecError, quantize
from anyprec_quant.formats.gguf.reading import open_gguf
from anyprec_quant.formats.gguf.restoring import restore_gguf
from anyprec_quant.kernels.ggml.encoder import encode_rows
from anyprec_quant.kernels.ggml.feedback import LowRankHessian, plan_feedback
from anyprec_quant.kernels.ggml.types import BLOCK_TYPES
from anyprec_quant.quality.metrics import output_errors
from anyprec_quant.refinement import gguf_refiner
from anyprec_quant.refinement.gguf_rounding import round_rows, shrink
from anyprec_quant.refinement.training_text import StageText
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

SIZES = {"intermediate_size": 96}
REFINED = BRIEF | {"refine": True, "check": False}
# Its inputs lie in so few directions that feedback can cancel most of any matrix's error.
REPEATING = torch.tensor([40, 7, 201]).repeat(64)


@pytest.fixture(scope="module")
def llama(tmp_path_factory):
    folder = tmp_path_factory.mktemp("original") / "llama"
    return save_sharp_model(folder, "llama", torch.bfloat16, tie_word_embeddings=True, **SIZES)


@pytest.fixture(scope="module")
def refined(llama):
    quantize(llama, llama.with_name("refined.gguf"), type="Q4_K_M", **REFINED)
    return stored_tensors(llama.with_name("refined.gguf"))


@pytest.fixture
def repeating_text(monkeypatch):
    monkeypatch.setattr(StageText, "to_refine", lambda *_: [REPEATING] * 3)


def flat(columns):
    return LowRankHessian(np.ones(columns), np.zeros((columns, 0)))


@pytest.mark.parametrize("kind", BLOCK_TYPES.values(), ids=BLOCK_TYPES)
def test_every_type_cancels_errors_on_unseen_inputs_on_one_thread_or_two(kind, monkeypatch):
    random = np.random.default_rng(0)
    mixing = random.normal(size=(64, 512)) * np.exp(random.normal(size=512) / 2)
    seen, unseen = (random.normal(size=(n, 64)) @ mixing for n in (2048, 128))
    rows = random.normal(size=(37, 512)).astype(np.float32)
    curvature = shrink(torch.tensor(seen.T @ seen).float(), len(seen), flat(512))
    monkeypatch.setattr("anyprec_quant.refinement.gguf_rounding.LEAST_ROWS_A_THREAD", 16)
    results = []
    for count in (1, 2):
        monkeypatch.setattr(torch, "get_num_threads", lambda count=count: count)
        with ThreadPoolExecutor(count) as threads:
            results.append(round_rows(rows, kind, curvature, threads))
    _, alone = encode_rows(rows, kind, plan_feedback(flat(512), kind.sub_block))
    unaided = np.square(unseen @ (rows - alone).T).sum()
    for packed in results:
        errors = rows - dequantize(packed, GGMLQuantizationType[kind.name])
        assert np.square(unseen @ errors.T).sum() < 0.3 * unaided
        assert np.square(errors).sum() < 2.5 * np.square(rows - alone).sum()


@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
def test_a_useless_hessian_is_not_used(value):
    assert shrink(torch.full((32, 32), value), 100, flat(32)) is None


# Permuted rows and a head; permuted columns; fused and transposed; experts apart, and stacked.
@pytest.mark.parametrize("family", ["llama", "qwen3_5_text", "gpt2", "mixtral", "granitemoe"])
def test_each_matrix_is_refined_for_its_own_inputs(tmp_path, repeating_text, family):
    experts = {"num_experts_per_tok": 4} if family in ("mixtral", "granitemoe") else {}
    folder = save_sharp_model(tmp_path / "model", family, **SIZES, **experts)
    source = open_source(folder)
    original = StreamedModel(source, exact=True)
    errors = []
    for refine in (False, True):
        path = tmp_path / f"{refine}.gguf"
        quantize(folder, path, bpw=4.7, refine=refine, **BLIND)
        restored = StreamedModel(restore_gguf(path, source, describe(folder), 1), exact=True)
        with torch.no_grad():
            errors.append(output_errors(original, restored, REPEATING))
    before, after = errors
    is_tied = "output.weight" not in open_gguf(path).tensors
    tables = ("embed_tokens.weight", "wte.weight") * is_tied
    ratios = {n: after[n] / e for n, e in before.items() if e > 1e-3 and not n.endswith(tables)}
    assert len(ratios) >= 8 and max(ratios.values()) < 0.75, ratios


def test_only_the_blocks_matrices_change_so_the_basis_is_kept(llama, refined, tmp_path):
    quantize(llama, tmp_path / "out.gguf", type="Q4_K_M", **REFINED | {"refine": False})
    plain = stored_tensors(tmp_path / "out.gguf")
    changed = {name for name in plain if plain[name] != refined[name]}
    assert changed == {name for name in plain if name.startswith("blk.") and "norm" not in name}
    assert all(plain[name][0] == refined[name][0] for name in plain)


def test_a_16_bit_file_gives_the_same_tensors_and_needs_its_original(llama, refined, tmp_path):
    file = write_foreign(tmp_path / "model-BF16.gguf", *converted(llama))
    with pytest.raises(AnyprecError, match="--refine needs the original"):
        quantize(file, tmp_path / "out.gguf", refine=True, **BLIND)
    options = REFINED | {"reference": llama, "check": True}
    report = quantize(file, tmp_path / "out.gguf", type="Q4_K_M", **options)
    assert stored_tensors(tmp_path / "out.gguf") == refined
    assert 0 < report.check.sizes[0].kl < 4 * report.expected_kl


def test_a_set_that_is_stopped_goes_on_and_gives_the_same_tensors(
    llama, refined, tmp_path, monkeypatch
):
    calls = []

    def stop_in_second_block(rows, *arguments):
        calls.append(len(rows))
        if len(calls) == 2 * 7 + 3:
            raise KeyboardInterrupt
        return round_rows(rows, *arguments)

    monkeypatch.setattr(gguf_refiner, "round_rows", stop_in_second_block)
    options = REFINED | {"type": "Q4_K_M,Q8_0,BF16"}
    with pytest.raises(KeyboardInterrupt):
        quantize(llama, tmp_path / "set", **options)
    calls.clear()
    quantize(llama, tmp_path / "set", **options)
    assert len(calls) == 2 * 7
    [path] = (tmp_path / "set").glob("*Q4_K_M.gguf")
    assert stored_tensors(path) == refined


def test_an_expert_that_no_token_reaches_keeps_its_encoding(tmp_path, monkeypatch):
    monkeypatch.setattr(StageText, "to_refine", lambda *_: [torch.full((64,), 7)])
    settings = {"num_hidden_layers": 1, "num_experts_per_tok": 1}
    folder = save_sharp_model(tmp_path / "model", "mixtral", **SIZES, **settings)
    quantize(folder, tmp_path / "plain.gguf", bpw=5, **BLIND)
    with pytest.warns(UserWarning, match="left 9 of 17 matrices or experts"):
        quantize(folder, tmp_path / "refined.gguf", bpw=5, refine=True, **BLIND)
    plain, refined = (
        open_gguf(tmp_path / name).tensors["blk.0.ffn_down_exps.weight"].read()
        for name in ("plain.gguf", "refined.gguf")
    )
    assert sorted((plain == refined).all(axis=(1, 2))) == [False, True, True, True]


def test_a_massive_token_does_not_drown_the_others(llama, tmp_path, monkeypatch, repeating_text):
    observe = gguf_refiner.GgufRefiner._observe
    shares = []

    def with_massive_first(refiner, use, inputs):
        inputs = inputs.clone()
        inputs[0, 5] = 1e4
        observe(refiner, use, inputs)

    def note(hessian, *arguments):
        shares.append(float(hessian[5, 5] / hessian.trace()))
        return shrink(hessian, *arguments)

    monkeypatch.setattr(gguf_refiner.GgufRefiner, "_observe", with_massive_first)
    monkeypatch.setattr(gguf_refiner, "shrink", note)
    quantize(llama, tmp_path / "out.gguf", bpw=5, refine=True, **BLIND)
    assert shares and max(shares) < 0.5
