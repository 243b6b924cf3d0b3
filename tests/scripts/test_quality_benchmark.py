"""The benchmark measures what the product makes, as `evaluate` would."""

import argparse

import benchmark_quality
import pytest
import torch
from tiny import save_model

from anyprec_quant import evaluate, inspect, quantize
from anyprec_quant.calibration.windows import builtin_text


@pytest.fixture
def text(tmp_path):
    path = tmp_path / "text.txt"
    path.write_text(builtin_text()[:900], encoding="utf-8")
    return path


def test_distilling_the_refined_checkpoint_equals_one_run(tmp_path, text, monkeypatch):
    seconds = iter([3, 4])

    def timed(work):
        work()
        return {"wall": 1, "cpu": next(seconds)}

    monkeypatch.setattr(benchmark_quality, "timed", timed)
    model = save_model(tmp_path / "model", "gpt2", torch.float32)
    options = argparse.Namespace(
        work=tmp_path,
        calibration=text,
        text=text,
        seed_bits=3,
        bits=[3, 4, 5],
        windows=3,
        seq_len=32,
    )
    bench = benchmark_quality.Bench("tiny", model, options)
    assert bench.cost("distill") == {"wall": 2, "cpu": 7}  # With the refining that it starts from.
    assert bench.cost("refine") == {"wall": 1, "cpu": 3}
    whole = tmp_path / "whole"
    quantize(model, whole, solver="exact", calibration=text, refine=True, distill=True, workers=1)
    (shard,) = whole.glob("*.safetensors")
    assert shard.read_bytes() == (bench.folder("distill") / shard.name).read_bytes()
    for width in evaluate(whole, text=text, reference=model, samples=3, seq_len=32).widths[:3]:
        score = bench.score("distill", width.bits)
        # The two use different float32 matmuls, whose rounding shows in a KL of 1e-6.
        assert score["kl"] == pytest.approx(width.kl.value, rel=0.01, abs=3e-7)
        assert score["perplexity"] == pytest.approx(width.perplexity.value, rel=1e-4)


def test_the_script_prints_plots_and_measures_once(tiny_llama, tmp_path, text, capsys, monkeypatch):
    arguments = f"--windows 2 --seq-len 32 --methods none peer --model tiny={tiny_llama}".split()
    for flag, path in {"calibration": text, "text": text, "work": tmp_path / "work"}.items():
        arguments += [f"--{flag}", str(path)]
    benchmark_quality.main([*arguments, "--plot", str(tmp_path / "plot.png")])
    first = capsys.readouterr().out
    peer = next(line for line in first.splitlines() if line.startswith("| the peer"))
    kls = [float(cell) for cell in peer.split("|")[2:6]]
    assert kls == sorted(set(kls), reverse=True)
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")
    monkeypatch.delattr(benchmark_quality.Bench, "_predict")
    monkeypatch.delattr(benchmark_quality.Bench, "_make")
    benchmark_quality.main(arguments)
    assert capsys.readouterr().out == first


def test_compact_is_compared_at_the_rivals_true_size(wide_llama, tmp_path, text, capsys):
    arguments = (
        f"--windows 2 --seq-len 32 --rival plain --recipes compact --model m={wide_llama}".split()
    )
    paths = {"calibration": text, "text": text, "work": tmp_path, "plot": tmp_path / "plot.png"}
    benchmark_quality.main([*arguments, *(f"--{flag}={path}" for flag, path in paths.items())])
    row = next(line for line in capsys.readouterr().out.splitlines() if "--compact" in line)
    size = inspect(tmp_path / "m/default-3").widths[0].bits_per_weight
    options = {"text": text, "reference": wide_llama, "samples": 2, "seq_len": 32}
    [expected] = evaluate(tmp_path / "m/compact", bpw=size, **options).widths
    assert float(row.split("|")[2].split()[0]) == pytest.approx(expected.kl.value, rel=0.02)
    assert paths["plot"].exists()
