"""The benchmark scripts run, and compare like with like. No speed is asserted."""

import argparse
import json

import benchmark_kernel
import figures_4
import numpy as np
import pytest
import table_4_1
from safetensors.numpy import save_file


def test_the_error_is_within_two_percent_of_the_peers():
    options = argparse.Namespace(rows=256, repeats=1, solver="lloyd")
    line = benchmark_kernel.measure("bfloat16", 4096, "normal", options)
    assert line["error_ratios"] == pytest.approx([1] * 6, abs=0.02)


def test_table_4_1(capsys):
    table_4_1.main(["--runs", "1", "--json"])
    results = json.loads(capsys.readouterr().out)
    assert results["channel"].startswith("synthetic")
    # About 0.0345 and 4e-5 for a normal variable, whoever does the clustering.
    for line in results["methods"].values():
        assert 0.03 < line["seed_error"] < 0.04 and 3e-5 < line["parent_error"] < 6e-5
    ours, theirs = results["exact"].values()
    assert ours["error"] == pytest.approx(theirs["error"])
    table_4_1.report(results)
    assert "Published" in capsys.readouterr().out


def test_the_channel_is_read_from_a_file_or_a_model(tmp_path):
    weight = np.random.default_rng(0).random((table_4_1.ROW + 1, 32), np.float32)
    np.save(tmp_path / "channel.npy", weight[-1])
    save_file({table_4_1.TENSOR: weight}, tmp_path / "model.safetensors")
    (tmp_path / "config.json").write_text('{"model_type": "llama"}')
    for channel, model in [(tmp_path / "channel.npy", None), (None, str(tmp_path))]:
        values, _ = table_4_1.read_channel(argparse.Namespace(channel=channel, model=model))
        np.testing.assert_array_equal(values, weight[-1])


def test_the_figures_are_drawn(tmp_path):
    figures_4.main([str(tmp_path), "--quick"])
    for line in json.loads((tmp_path / "kmeans.json").read_text())["errors"]:
        assert line["errors"]["anyprec-quant, exact"] <= min(line["errors"].values()) * (1 + 1e-9)
    for name in ("kmeans_error.png", "kmeans_time.png"):
        assert (tmp_path / name).read_bytes().startswith(b"\x89PNG")
