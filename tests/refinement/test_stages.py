"""`--refine` and `--distill` through `quantize`, on tiny models."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from tiny import save_model
from transformers import AutoModelForCausalLM

from anyprec_quant import AnyprecError, calibrate, evaluate, export, quantize
from anyprec_quant.calibration.backward import backpropagate
from anyprec_quant.calibration.windows import builtin_text
from anyprec_quant.files.tensorfile import StoredTensor, read_header
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.jobs.recipes import make_options
from anyprec_quant.kmeans.planes import unpack_codes
from anyprec_quant.options import Options
from anyprec_quant.refinement import distill, hessians, stages
from anyprec_quant.refinement import training_text as stage_text
from anyprec_quant.refinement.plain_refiner import PlainRefiner, PlainStudent
from anyprec_quant.refinement.training_text import draw_tokens
from anyprec_quant.source.model import devices
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import find_structure
from anyprec_quant.source.source import open_source
from anyprec_quant.workers.staging import Staging

MODELS = {
    "llama": {},
    "gpt2": {"dtype": torch.float32},
    # One matrix for each expert in the files, fused and stacked in the model.
    "mixtral": {"num_local_experts": 3, "num_experts_per_tok": 2},
    # Stacked and transposed in the files too.
    "gpt_oss": {"num_local_experts": 3, "num_experts_per_tok": 2, "head_dim": 16},
}
SMALL = {"samples": 6, "seq_len": 48, "parent_bits": 5}
BOTH = {"refine": True, "distill": True}


@pytest.fixture(scope="module")
def text(tmp_path_factory):
    path = tmp_path_factory.mktemp("text") / "text.txt"
    path.write_text(builtin_text(), encoding="utf-8")
    return path


@pytest.fixture(scope="module", params=MODELS)
def model(request, tmp_path_factory):
    return save_model(tmp_path_factory.mktemp("model"), request.param, **MODELS[request.param])


def run(model, output, **options):
    with ThreadPoolExecutor(1) as executor:
        quantize(model, output, executor=executor, device="cpu", **(SMALL | options))
    return output


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def kls(checkpoint, model, text):
    widths = evaluate(checkpoint, text=text, reference=model, seq_len=128, samples=6).widths
    return np.array([width.kl.value for width in widths])


def test_refining_brings_the_model_closer(model, text, tmp_path):
    options = {"calibration": text, "samples": 10, "seq_len": 128}
    plain = run(model, tmp_path / "plain", **options)
    refined = run(model, tmp_path / "refined", refine=True, **options)
    assert (kls(refined, model, text) < 0.8 * kls(plain, model, text))[:2].all()
    before = open_checkpoint(plain)
    after = open_checkpoint(refined)
    assert all((before.planes(n, 3) != after.planes(n, 3)).any() for n in before.records)


@pytest.mark.parametrize("exclude", [(), ("*.0.*.w1", "*.0.*.c_fc", "*.0.*.k_proj")])
def test_codebook_gradients_match_autograd(model, tmp_path, exclude):
    names = " ".join(open_source(model).tensors)
    exclude = [glob for glob in exclude if glob.rpartition(".")[2] in names]
    checkpoint = open_checkpoint(run(model, tmp_path / "q", calibration="none", exclude=exclude))
    streamed = StreamedModel(open_source(model), device="cpu", exact=True)
    student = PlainStudent(streamed, find_structure(streamed), checkpoint, 3)
    window = torch.arange(40) * 5
    with torch.no_grad():
        expected = streamed.logits(window).softmax(dim=1)
    gradients = student.gradients(window, lambda span: expected[span].log())

    # The same student, made the long way: a dense export, run by transformers alone.
    export(checkpoint.folder, tmp_path / "dense", format="dense", bits=3, dtype="float32")
    dense = AutoModelForCausalLM.from_pretrained(tmp_path / "dense", dtype=torch.float32)
    (-expected * dense(window[None]).logits[0].log_softmax(dim=1)).sum().backward()
    for parameter in dense.parameters():
        parameter.data = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
    dense.save_pretrained(tmp_path / "gradients")
    by_weight = open_source(tmp_path / "gradients").tensors
    for name, record in checkpoint.records.items():
        codes = unpack_codes(checkpoint.planes(name, 3), record.matrix.columns)
        rows = record.matrix.to_rows(by_weight[name].read())
        wanted = np.einsum("rc,rck->rk", rows, np.eye(8)[codes])
        np.testing.assert_allclose(gradients[name], wanted, atol=2e-3 * np.abs(wanted).max() + 1e-9)


def test_a_weight_used_twice_gets_its_own_gradients_each_time(tiny_llama):
    streamed = StreamedModel(open_source(tiny_llama), device="cpu", exact=True)
    structure = find_structure(streamed)
    found = {}
    dense = AutoModelForCausalLM.from_pretrained(tiny_llama, dtype=torch.float32)
    for network in (streamed.model, dense):
        network.model.layers[1].mlp = network.model.layers[0].mlp

    def consume(layer, inputs, gradient):
        found[layer[0]] = found.get(layer[0], 0) + gradient.T @ inputs

    window = torch.arange(20)
    backpropagate(streamed, structure, [(window, lambda logits, _: 2 * logits)], consume)
    dense(window[None]).logits.square().sum().backward()
    assert len(found) == 11
    for name, gradient in found.items():
        torch.testing.assert_close(gradient, dense.get_parameter(name).grad, atol=1e-4, rtol=1e-3)


def test_distilling_helps_the_narrow_widths_and_touches_nothing_else(tiny_llama, text, tmp_path):
    options = {"calibration": text, "samples": 24}
    plain = run(tiny_llama, tmp_path / "plain", **options)
    distilled = run(tiny_llama, tmp_path / "distilled", distill=True, **options)
    assert (kls(distilled, tiny_llama, text) < kls(plain, tiny_llama, text))[:2].all()
    before = open_checkpoint(plain).tensors
    after = open_checkpoint(distilled).tensors
    changed = {n for n in before if before[n].read().tobytes() != after[n].read().tobytes()}
    assert changed == {name for name in before if name.endswith(("_lut3", "_lut4"))}


@pytest.mark.parametrize("rate", [5.0, float("nan")])
def test_a_width_that_gets_worse_is_dropped(tiny_llama, text, tmp_path, monkeypatch, capsys, rate):
    monkeypatch.setattr(distill, "LEARNING_RATE", rate)
    plain = contents(run(tiny_llama, tmp_path / "plain", calibration=text))
    distilled = contents(run(tiny_llama, tmp_path / "distilled", calibration=text, distill=True))
    assert {name for name in plain if plain[name] != distilled[name]} == {"config.json"}
    assert capsys.readouterr().err.count(": dropped.") == 2


def test_recorded_errors_are_those_of_the_new_tensors(tiny_llama, text, tmp_path):
    calibrate(tiny_llama, tmp_path / "importance")
    options = {"calibration": text, "importance": tmp_path / "importance", **BOTH}
    checkpoint = open_checkpoint(run(tiny_llama, tmp_path / "q", **options))
    importances = read_header(tmp_path / "importance")
    source = open_source(tiny_llama)
    for name, record in checkpoint.records.items():
        weight = source.tensors[name].read().astype(float)
        importance = importances[name].read()
        for bits in record.widths:
            square = (importance * (weight - checkpoint.dequantize(name, bits)) ** 2).sum()
            wanted = (square / (importance * weight**2).sum()) ** 0.5
            assert record.errors[bits] == pytest.approx(wanted, rel=1e-4)


@pytest.fixture(scope="module")
def unbroken(tiny_llama, tmp_path_factory):
    """Both stages, on text that the model wrote."""
    return contents(run(tiny_llama, tmp_path_factory.mktemp("unbroken") / "q", **BOTH))


def test_random_state_decides_the_bytes_and_the_callers_is_left(tiny_llama, unbroken, tmp_path):
    torch.manual_seed(123)
    state = torch.get_rng_state()
    assert contents(run(tiny_llama, tmp_path / "same", **BOTH)) == unbroken
    assert torch.equal(torch.get_rng_state(), state)
    shards = [
        contents(run(tiny_llama, tmp_path / f"{n}", solver="exact", random_state=n, refine=True))
        for n in (0, 1)
    ]
    assert any(shards[0][n] != shards[1][n] for n in shards[0] if n.endswith(".safetensors"))


@pytest.mark.parametrize("seq_len", [2, 64, 65, 130])
def test_generated_windows_are_as_many_and_as_long_as_asked(
    tiny_llama, tmp_path, monkeypatch, seq_len
):
    calls = interrupt(monkeypatch, hessians.Hessians, "add", 3)
    with pytest.raises(KeyboardInterrupt):
        run(tiny_llama, tmp_path / "q", refine=True, samples=3, seq_len=seq_len)
    windows = {tuple(window.tolist()) for _, window, _ in calls}
    assert [len(window) for window in windows] == [seq_len] * 3


def interrupt(monkeypatch, owner, name, call, when=lambda *arguments: True):
    """Make one call of a function end in Ctrl-C, after doing its work. Returns the calls."""
    function = getattr(owner, name)
    calls = []

    def wrapper(*arguments):
        result = function(*arguments)
        if when(*arguments):
            calls.append(arguments)
            if len(calls) == call:
                raise KeyboardInterrupt
        return result

    monkeypatch.setattr(owner, name, wrapper)
    return calls


def test_every_kind_of_interruption_resumes_to_the_same_bytes(
    tiny_llama, unbroken, tmp_path, monkeypatch
):
    def rewriting(tensor, *_):
        return tensor.path.parent.name == "result" and windows

    monkeypatch.setattr(stages, "SAVE_SECONDS", 0)
    samplings = interrupt(monkeypatch, stage_text, "continue_prompts", 1)
    windows = interrupt(monkeypatch, hessians.Hessians, "add", 3)
    tensors = interrupt(monkeypatch, PlainRefiner, "refine", 4)
    interrupt(monkeypatch, StoredTensor, "write", 21, rewriting)  # New planes, old codebooks.
    steps = interrupt(monkeypatch, distill.Student, "learn", 5)  # One width is a step ahead.
    interrupt(monkeypatch, stages, "write_config", 1)
    for _ in range(6):
        with pytest.raises(KeyboardInterrupt):
            run(tiny_llama, tmp_path / "q", **BOTH)
        assert not (tmp_path / "q").exists()
    assert contents(run(tiny_llama, tmp_path / "q", **BOTH)) == unbroken
    # Only the piece of work that was cut short is done twice.
    assert [len(calls) for calls in (samplings, windows, tensors, steps)] == [2, 7, 15, 11]


def test_lost_inputs_are_gathered_again(tiny_llama, unbroken, tmp_path, monkeypatch):
    interrupt(monkeypatch, PlainRefiner, "refine", 2)
    with pytest.raises(KeyboardInterrupt):
        run(tiny_llama, tmp_path / "q", **BOTH)
    shutil.rmtree(next(tmp_path.glob(".q*/scratch/inputs")))
    assert contents(run(tiny_llama, tmp_path / "q", **BOTH)) == unbroken


def test_experts_that_few_tokens_reach_are_kept_and_counted(text, tmp_path):
    model = save_model(tmp_path / "m", "mixtral", num_local_experts=8, num_experts_per_tok=1)
    options = {"calibration": text, "samples": 2}
    plain = open_checkpoint(run(model, tmp_path / "plain", **options))
    with pytest.warns(UserWarning, match=r"left \d+ of 56 matrices or experts") as caught:
        refined = open_checkpoint(run(model, tmp_path / "refined", **options, refine=True))
    same = sum((plain.dequantize(n, 3) == refined.dequantize(n, 3)).all() for n in plain.records)
    assert any(f"left {same} of" in str(warning.message) for warning in caught)


def test_refusals_come_before_any_work(tiny_llama, text, tmp_path, monkeypatch):
    with pytest.raises(AnyprecError, match="two windows"):
        run(tiny_llama, tmp_path / "q", calibration=text, distill=True, samples=1)
    monkeypatch.setattr(devices, "free_memory", lambda device: 1000)
    for stage in BOTH:
        with pytest.raises(AnyprecError, match=rf"--{stage} needs about .* Lower --seq-len"):
            run(tiny_llama, tmp_path / "q", **{stage: True})
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("own_text", [False, True])
def test_the_scratch_disk_is_asked_for_with_the_shards(
    tiny_llama, text, tmp_path, monkeypatch, own_text
):
    options = {"calibration": text} if own_text else {}
    asked = interrupt(monkeypatch, Staging, "require_space", None)
    run(tiny_llama, tmp_path / "plain", **options)
    shards = asked[0][1]
    asked.clear()
    run(tiny_llama, tmp_path / "refined", refine=True, **options)
    assert asked[0][1] - shards == asked[-1][1] > 0


def test_tokens_are_drawn_by_their_probabilities():
    probabilities = torch.tensor([0, 0.7, 0, 0.3, 0]).expand(4000, -1)
    counts = draw_tokens(probabilities, np.random.default_rng(0))[:, 0].bincount(minlength=5)
    assert counts[::2].sum() == 0
    assert counts[1] / 4000 == pytest.approx(0.7, abs=0.03)


def test_the_best_recipe_is_the_three_flags():
    path = Path(__file__).parents[2] / "configs" / "best.toml"
    assert make_options(path, {}) == Options(solver="exact", **BOTH)
