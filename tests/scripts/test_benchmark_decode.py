import itertools
import json
import re
from types import SimpleNamespace

import benchmark_decode
import benchmark_engine
import benchmark_rounding
import torch
from runtime_support import quantized
from transformers import LlamaConfig

from anyprec_quant.calibration.windows import builtin_text


@torch.inference_mode()
def test_the_contenders_hold_the_same_matrices():
    config = LlamaConfig(
        vocab_size=8, num_hidden_layers=1, hidden_size=128, intermediate_size=256, head_dim=4
    )
    contenders = benchmark_decode.llama_contenders(config, ["portable"], [3, 4])
    tokens = torch.arange(1)[None]
    outputs = {name: make()(tokens).last_hidden_state.float() for name, make in contenders.items()}
    errors = {name: (value - outputs["dense"]).abs().mean() for name, value in outputs.items()}
    assert errors["portable, 4 bits"] < errors["torch int4"] < errors["portable, 3 bits"] / 4


def test_it_reports_every_contenders_median(tmp_path, capsys, monkeypatch):
    # Whatever is timed takes 1, 2 or 9 seconds, in turn.
    ticks = itertools.cycle([0, 1, 0, 2, 0, 9])
    monkeypatch.setattr(benchmark_decode, "time", SimpleNamespace(perf_counter=ticks.__next__))
    quick = ["--json", "--bits", "4", "--targets", "portable", "--rounds", "1", "--prompt", "40"]
    quick += ["--tokens", "3"]
    for model in (["--hidden-size", "512"], ["--checkpoint", str(quantized(tmp_path))]):
        capsys.readouterr()
        benchmark_decode.main([*quick, *model])
        results = json.loads(capsys.readouterr().out)["milliseconds"]
        assert list(results) == ["one token", "40 tokens at once"]
        int4 = [] if "--checkpoint" in model else ["torch int4"]
        assert results["one token"] == dict.fromkeys(["dense", *int4, "portable, 4 bits"], 2000)
        assert list(results["40 tokens at once"]) == ["dense", "portable, 4 bits"]


def test_the_engine_and_llama_cpp_are_compared_round_by_round(capsys):
    theirs = iter([1.0, 2.0, 10.0])
    ours = iter([3.0, 1.0, 20.0])
    benchmark_engine.race([(lambda: {"x": next(theirs)}, lambda: {"x": next(ours)})], 3)
    assert "| x | 2 | 3 | 2.00 | 0.50 to 3.00 |" in capsys.readouterr().out


def test_token_by_token_is_as_good_as_the_dense_export(
    wide_llama, compact_checkpoint, tmp_path, capsys
):
    (tmp_path / "text.txt").write_text(builtin_text(), encoding="utf-8")
    paths = [
        str(compact_checkpoint),
        f"--reference={wide_llama}",
        f"--text={tmp_path / 'text.txt'}",
    ]
    benchmark_rounding.main([*paths, "--bpw", "3.5", "5.5", "--seq-len=64"])
    ratios = [float(ratio) for ratio in re.findall(r"\((.*?)\)", capsys.readouterr().out)]
    by_token = ratios[::2]
    at_once = ratios[1::2]
    assert len(by_token) == 2 and all(0.9 < ratio < 1.05 for ratio in by_token)
    # A prompt's inputs keep one byte, which AVX2 multiplies by weights of seven bits.
    assert len(at_once) == 2 and all(0.9 < ratio < 1.2 for ratio in at_once)
