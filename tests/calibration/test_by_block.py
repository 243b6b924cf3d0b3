"""Calibration block by block, and the tasks that it hands to the pool on its way."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial
from itertools import groupby

import pytest
import torch
from handmade import file_bytes
from safetensors.torch import load_file
from tiny import save_model

from anyprec_quant import calibrate, quantize
from anyprec_quant.calibration import activation
from anyprec_quant.calibration.lockstep import Pass, run_in_step
from anyprec_quant.files import folder as folders
from anyprec_quant.formats.plain.tasks import QuantizeTask
from anyprec_quant.source.model import lazy, streaming
from anyprec_quant.source.model.int8_matmul import int8_target
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import find_structure
from anyprec_quant.source.source import open_source

AMOUNT = {"samples": 3, "seq_len": 100, "device": "cpu"}


@pytest.fixture
def events(monkeypatch):
    """("read", weight) for each matmul that is computed, and ("task", weight) for each task."""
    log = []
    pieces = lazy.Weight.pieces
    run = QuantizeTask.run

    def read(weight, geometry):
        log.append(("read", weight.name))
        return pieces(weight, geometry)

    def work(task, write):
        log.append(("task", task.values.tensor.name))
        return run(task, write)

    monkeypatch.setattr(lazy.Weight, "pieces", read)
    monkeypatch.setattr(QuantizeTask, "run", work)
    return log


def blocks_of(events):
    return [key for key, _ in groupby((kind, int(name.split(".")[2])) for kind, name in events)]


@pytest.mark.parametrize("model_type", ["gemma2", "mixtral", "bloom", "mamba", "xlm", "hrm_text"])
def test_windows_in_step_see_what_they_see_alone(tmp_path, model_type):
    streamed = StreamedModel(open_source(save_model(tmp_path, model_type)), device="cpu")
    structure = find_structure(streamed)
    windows = [torch.arange(3, 3 + length) * 7 % 250 for length in (9, 20, 4)]
    alone, together = ([[] for _ in windows] for _ in range(2))

    def keeper(kept):
        return lambda use, inputs: kept.append((use.parameter, inputs.clone()))

    for window, kept in zip(windows, alone, strict=True):
        with torch.no_grad(), streamed.observed_by(keeper(kept)):
            streamed.forward(window)
    step = 0
    counts = [0] * len(windows)
    passes = [
        Pass(streamed, partial(streamed.forward, window), keeper(kept))
        for window, kept in zip(windows, together, strict=True)
    ]
    for number, step in enumerate(run_in_step(streamed, structure.steps, passes)):
        window = number % len(windows)
        for name, _ in together[window][counts[window] :]:
            assert structure.last_steps.get(name, step) >= step
        counts[window] = len(together[window])
    assert step >= 1 and torch.is_grad_enabled()
    for expected, found in zip(alone, together, strict=True):
        assert [name for name, _ in found] == [name for name, _ in expected]
        assert all(torch.equal(a, b) for (_, a), (_, b) in zip(found, expected, strict=True))


def test_each_block_is_read_for_all_windows_and_then_quantized(tmp_path, events, monkeypatch):
    monkeypatch.setattr("anyprec_quant.jobs.calibrate._LEAD_TASKS", 0)
    model = save_model(tmp_path / "model", num_hidden_layers=3)
    quantize(model, tmp_path / "out", workers=1, **AMOUNT)
    assert blocks_of(events) == [(kind, block) for block in range(3) for kind in ("read", "task")]
    assert events.count(("read", "model.layers.1.mlp.down_proj.weight")) == 3
    assert ("read", "model.layers.2.mlp.down_proj.weight") not in events


def test_blocks_after_the_last_one_wanted_are_not_run(tmp_path, events):
    model = save_model(tmp_path / "model", num_hidden_layers=3)
    quantize(model, tmp_path / "out", workers=1, include=["*.1.self_attn"], **AMOUNT)
    assert [name for kind, name in events if kind == "read"][-1].endswith(
        "1.self_attn.v_proj.weight"
    )


def test_a_long_text_goes_in_rounds_with_the_same_result(tmp_path, events, monkeypatch):
    model = save_model(tmp_path / "model")
    calibrate(model, tmp_path / "one", **AMOUNT)
    events.clear()
    monkeypatch.setattr(activation, "ROUND_TOKENS", 200)
    calibrate(model, tmp_path / "two", **AMOUNT)
    assert [block for _, block in blocks_of(events)] == [0, 1, 0, 1]
    assert (tmp_path / "one").read_bytes() == (tmp_path / "two").read_bytes()


def test_a_run_broken_while_it_calibrates_keeps_its_shards(tmp_path, events, monkeypatch):
    monkeypatch.setattr("anyprec_quant.jobs.calibrate._LEAD_TASKS", 0)
    monkeypatch.setattr(folders, "SHARD_BYTES", 2**19)
    model = save_model(tmp_path / "model", num_hidden_layers=4)
    add = activation.ActivationRun.add
    with ThreadPoolExecutor(3) as threads:
        whole = quantize(model, tmp_path / "unbroken", executor=threads, **AMOUNT)

    def interrupt(run, use, *arguments):
        if ".3." in use.parameter:
            raise KeyboardInterrupt
        add(run, use, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(activation.ActivationRun, "add", interrupt)
        quantize(model, tmp_path / "out", workers=1, **AMOUNT)
    assert torch.is_grad_enabled()
    events.clear()
    report = quantize(model, tmp_path / "out", workers=1, **AMOUNT)
    assert ("task", 0) not in blocks_of(events) and ("task", 3) in blocks_of(events)
    assert file_bytes(tmp_path / "out") == file_bytes(tmp_path / "unbroken")
    assert report.calibration_tokens == whole.calibration_tokens == 300


@pytest.mark.skipif(not int8_target(torch.device("cpu")), reason="no matmuls in int8 here")
@pytest.mark.parametrize("compact", [False, True])
def test_matmuls_in_int8_change_the_importances_little(tmp_path, monkeypatch, compact):
    model = save_model(tmp_path / "model", hidden_size=256, intermediate_size=512)
    monkeypatch.setattr(streaming, "has_fast_bfloat16", lambda _: False)
    calibrate(model, tmp_path / "floats", compact=compact, **AMOUNT)
    monkeypatch.setattr(streaming, "INT8_FROM_WEIGHTS", 0)
    calibrate(model, tmp_path / "bytes", compact=compact, **AMOUNT)
    expected = load_file(tmp_path / "floats")
    found = load_file(tmp_path / "bytes")
    columns = [name for name in expected if name.endswith("_proj.weight")]
    errors = [(found[name] - expected[name]).norm() / expected[name].norm() for name in columns]
    assert 0 < max(errors) < 0.12  # Squaring doubles a matmul's 3%, and there are two blocks.
