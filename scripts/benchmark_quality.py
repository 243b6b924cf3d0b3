"""Compare the quality of each recipe with that of Any-Precision LLM's method, the peer.

    python scripts/benchmark_quality.py --model GPT-2=openai-community/gpt2 \\
        --calibration c4.txt --text wikitext2_test.txt --work WORK --plot quality.png

With `--rival llama.cpp` or `--rival plain`, compare compact checkpoints with that at equal size.

Checkpoints and scores stay in WORK, so runs add up and the same weights are never scored twice.
`--bits` with no width prints what WORK holds, and makes nothing.
After a change to the package, remove the methods that it affects from WORK.
"""

import argparse
import hashlib
import json
import math
import os
import shutil
import time
from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import torch
from support.fast_matmuls import FastMatmuls
from support.peer import quantize_with_peer
from support.quality_by_size import RECIPES, RIVALS, compare, draw_sizes
from support.quality_reports import METHODS, draw, print_tables
from tqdm import tqdm
from transformers import AutoModelForCausalLM

from anyprec_quant import calibrate, quantize
from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.files.documents import write_json
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.formats.checkpoint import codebook_name
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.formats.plain.output import PlainOutput
from anyprec_quant.formats.summary import summarize_checkpoint
from anyprec_quant.jobs.calibrate import calibration_for
from anyprec_quant.kmeans.planes import pack_codes
from anyprec_quant.options import Options
from anyprec_quant.quality.metrics import Scores, log_probabilities
from anyprec_quant.refinement.refinement_options import Refinement
from anyprec_quant.source.source import open_source
from anyprec_quant.workers.staging import staged_folder

PEER_SAMPLES = 32
PEER_SEQ_LEN = 512


class Bench:
    """One model's checkpoints and scores, each made when first asked for."""

    def __init__(self, name: str, model: str, options: argparse.Namespace) -> None:
        self.source = open_source(model)
        self.options = options
        self.work = options.work / name
        self.work.mkdir(parents=True, exist_ok=True)

    def kept(self, name: str, measure: Callable[[], Any]) -> Any:
        path = self.work / f"{name}.json"
        if not path.exists():
            write_json(path, measure())
        return json.loads(path.read_bytes())

    def folder(self, method: str) -> Path:
        return self.work / f"{method}-{self.options.seed_bits}"

    def is_made(self, method: str) -> bool:
        return self.folder(method).with_suffix(".json").exists()

    def cost(self, method: str) -> dict[str, float]:
        """Make a method's checkpoint. Returns the seconds of all its stages, wall and CPU."""
        earlier = {"wall": 0.0, "cpu": 0.0}
        if method == "peer":
            self.cost("none")
            earlier = self.kept("fisher", lambda: timed(self._measure_fisher))
        elif method == "distill":
            earlier = self.cost("refine")
        own = self.kept(self.folder(method).name, lambda: timed(lambda: self._make(method)))
        return {clock: earlier[clock] + own[clock] for clock in own}

    def _make(self, method: str) -> None:
        if method == "peer":
            return self._make_peer()
        settings: dict[str, Any] = {"seed_bits": self.options.seed_bits, "device": "cpu"}
        if method == "none":
            settings["calibration"] = "none"
        elif method != "default":
            settings |= {"solver": "exact", "calibration": self.options.calibration}
        if method == "distill":
            return self._distill_refined(Options(distill=True, **settings))
        settings |= {"refine": method == "refine", "workers": 1, "overwrite": True}
        quantize(self.source.folder, self.folder(method), **settings)

    def _distill_refined(self, options: Options) -> None:
        """The weights of `--refine --distill`, without refining a second time."""
        from anyprec_quant.refinement.stages import improve

        refined = self.folder("refine")
        with staged_folder(self.folder("distill"), inputs=[refined], job=0, overwrite=True) as out:
            shutil.copytree(refined, out.path, dirs_exist_ok=True)
            calibration = calibration_for(PlainOutput.plan(self.source, options, None))
            improve(self.source, out, Refinement.of(options, calibration, "plain"), None)

    def _measure_fisher(self) -> None:
        calibrate(
            self.source.folder,
            self.work / "fisher.safetensors",
            text=self.options.calibration,
            method="fisher",
            samples=PEER_SAMPLES,
            seq_len=PEER_SEQ_LEN,
            overwrite=True,
        )

    def _make_peer(self) -> None:
        """Put the peer's codes and codebooks in a copy of a checkpoint, to be scored alike."""
        shutil.copytree(self.folder("none"), self.folder("peer"), dirs_exist_ok=True)
        checkpoint = open_checkpoint(self.folder("peer"))
        fisher = read_header(self.work / "fisher.safetensors")
        for name, record in tqdm(checkpoint.records.items(), "The peer", leave=False):
            codes, codebooks = quantize_with_peer(
                record.matrix.to_rows(self.source.tensors[name].read()),
                record.matrix.to_rows(fisher[name].read()),
                record.seed_bits,
                record.parent_bits,
            )
            checkpoint.tensors[name].write(pack_codes(codes, record.parent_bits))
            for bits, codebook in codebooks.items():
                checkpoint.tensors[codebook_name(name, bits)].write(codebook)

    def score(self, method: str, bits: int) -> dict[str, float] | None:
        """None for a width that is neither asked for nor scored already."""
        checkpoint = open_checkpoint(self.folder(method))
        digest = hashlib.sha256(torch.cat(self.windows).numpy().tobytes())
        digest.update(str(self.options.seq_len).encode())
        for name in checkpoint.records:
            digest.update(checkpoint.planes(name, bits).tobytes())
            digest.update(checkpoint.codebook(name, bits).tobytes())

        def measure() -> dict[str, float]:
            weights = {name: checkpoint.dequantize(name, bits) for name in checkpoint.records}
            return self.measure(weights, f"{self.work.name}, {method}, {bits} bits")

        key = f"score-{digest.hexdigest()[:16]}"
        if bits not in self.options.bits and not (self.work / f"{key}.json").exists():
            return None
        sizes = {w.bits: w.bits_per_weight for w in summarize_checkpoint(checkpoint).widths}
        return self.kept(key, measure) | {"size": sizes[bits]}

    def score_weights(self, weights: Mapping[str, np.ndarray], label: str) -> dict[str, float]:
        digest = hashlib.sha256(self.text_key.encode())
        for weight in weights.values():
            digest.update(weight.tobytes())
        return self.kept(f"score-{digest.hexdigest()[:16]}", lambda: self.measure(weights, label))

    @cached_property
    def text_key(self) -> str:
        return hashlib.sha256(
            str([window.tolist() for window in self.windows]).encode()
        ).hexdigest()[:16]

    @cached_property
    def windows(self) -> list[torch.Tensor]:
        amount = {"seq_len": self.options.seq_len, "samples": self.options.windows}
        return list(text_windows(self.source.folder, self.options.text, restart=True, **amount))

    @cached_property
    def model(self) -> Any:
        model = AutoModelForCausalLM.from_pretrained(self.source.folder, dtype=torch.float32)
        return model.requires_grad_(False)

    @cached_property
    def reference(self) -> list[np.ndarray]:
        """The original's log-probabilities, mapped from files. Read it before changing `model`."""
        expected = []
        for window in self.windows:
            path = self.work / f"reference-{hashlib.sha256(window.numpy()).hexdigest()[:16]}.npy"
            if not path.exists():
                np.save(path.with_name("unfinished.npy"), self._predict(window).numpy())
                path.with_name("unfinished.npy").replace(path)
            expected.append(np.load(path, mmap_mode="r"))
        return expected

    def reference_perplexity(self) -> float:
        scores = Scores()
        for window, expected in zip(self.windows, self.reference, strict=True):
            scores.add(torch.from_dlpack(expected), window)
        return math.exp(scores.loss.mean)

    def _predict(self, window: torch.Tensor) -> torch.Tensor:
        with torch.no_grad(), FastMatmuls():
            return log_probabilities(self.model(window[None], use_cache=False).logits[0])

    def measure(self, weights: Mapping[str, np.ndarray], label: str) -> dict[str, float]:
        pairs = list(zip(self.windows, self.reference, strict=True))
        parameters = dict(self.model.named_parameters())
        for name, weight in weights.items():
            key = name if name in parameters else f"{self.model.base_model_prefix}.{name}"
            parameters[key].data = torch.from_numpy(weight)
        scores = Scores()
        for window, expected in tqdm(pairs, label, leave=False):
            scores.add(self._predict(window), window, torch.from_dlpack(expected))
        return {
            "kl": scores.kl.mean,
            "error": scores.kl.standard_error or 0.0,
            "perplexity": math.exp(scores.loss.mean),
        }


def timed(work: Callable[[], object]) -> dict[str, float]:
    """Wall and CPU seconds. The second includes child processes that have ended."""
    wall = time.perf_counter()
    cpu = sum(os.times()[:4])
    work()
    return {"wall": time.perf_counter() - wall, "cpu": sum(os.times()[:4]) - cpu}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--model", action="append", required=True, metavar="NAME=MODEL")
    parser.add_argument("--calibration", type=Path, required=True, help="text to calibrate on")
    parser.add_argument("--text", type=Path, required=True, help="text to score on")
    parser.add_argument("--work", type=Path, required=True, help="keeps checkpoints and scores")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--rival", choices=RIVALS, help="compare --recipes with it, by size")
    parser.add_argument("--recipes", nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument("--seed-bits", type=int, default=3)
    parser.add_argument("--bits", type=int, nargs="*", default=range(9), help="widths to score")
    parser.add_argument("--windows", type=int, default=32)
    parser.add_argument("--seq-len", type=int, default=256)
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args(arguments)

    widths = range(options.seed_bits, 9)
    results = {}
    for entry in options.model:
        name, _, model = entry.partition("=")
        if not model:
            parser.error(f"--model {entry} must be NAME=MODEL")
        bench = Bench(name, model, options)
        if options.rival:
            print(f"{name}: {len(bench.windows)} windows of {options.seq_len} tokens\n")
            results[name] = compare(bench, options.rival, options.recipes)
            continue
        methods = [m for m in options.methods if options.bits or bench.is_made(m)]
        costs = {method: bench.cost(method) for method in methods}
        results[name] = {m: {b: r for b in widths if (r := bench.score(m, b))} for m in costs}
        amount = f"{len(bench.windows)} windows of {options.seq_len} tokens"
        print(f"{name}: {amount}, perplexity {bench.reference_perplexity():.2f} unquantized\n")
        print_tables(results[name], costs)
    if options.plot:
        (draw_sizes if options.rival else draw)(options.plot, results)


if __name__ == "__main__":
    main()
