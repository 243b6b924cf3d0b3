"""The part of benchmark_decode.py that times whole models through `generate`, beside llama.cpp."""

import argparse
import statistics
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import loky
import numpy as np
import torch
from safetensors.numpy import save_file
from transformers import AutoModelForCausalLM
from transformers.generation import BaseStreamer

from anyprec_quant import inspect, load, quantize, set_precision
from anyprec_quant.checkpoints.importance import SENSITIVITY, compact_specs
from anyprec_quant.checkpoints.matrix import Matrix
from anyprec_quant.checkpoints.sources.source import Source, open_source
from anyprec_quant.checkpoints.tensorfile import DTYPES

from .quality_reports import print_table
from .random_model import LLAMA_3_8B, QWEN3_0_6B, RandomModel

# Each shape's config and blocks. The first is an eighth of its model, in blocks and in vocabulary.
SHAPES = {"llama": (LLAMA_3_8B | {"vocab_size": 16032}, 4), "small": (QWEN3_0_6B, 28)}
TYPES = ("Q3_K_M", "IQ4_XS", "Q4_K_S", "Q4_K_M", "Q6_K", "Q8_0")
SHORT_PROMPT = 8
# Random weights are all alike. This spread of the sensitivities' logarithm mixes the widths about
# as much as GPT-2's are mixed.
SENSITIVITY_SPREAD = 1.1

# Takes a prompt's length and a number of new tokens, and gives the seconds until each.
Contender = Callable[[int, int], list[float]]


class Stopwatch(BaseStreamer):
    def __init__(self) -> None:
        self.times: list[float] = []

    def put(self, value: torch.Tensor) -> None:
        self.times.append(time.perf_counter())

    def end(self) -> None:
        pass


@torch.inference_mode()
def generate(model: Any, precision: dict[str, Any] | None, prompt: int, tokens: int) -> list[float]:
    if precision is not None:
        set_precision(model, **precision)
        for length in {1, min(prompt, 2)}:  # The first call at a mix works out its tables.
            model(torch.arange(length)[None])
    watch = Stopwatch()
    inputs = torch.arange(prompt)[None]
    options = {"max_new_tokens": tokens, "eos_token_id": None, "do_sample": False}
    model.generate(inputs, attention_mask=torch.ones_like(inputs), streamer=watch, **options)
    return np.diff(watch.times).tolist()


def make_models(work: Path, config: dict[str, Any], blocks: int) -> tuple[Source, Path]:
    """A random model and its compact checkpoint, unless `work` has them."""
    source = work / "source"
    checkpoint = work / "compact"
    if not checkpoint.exists():
        work.mkdir(parents=True, exist_ok=True)
        model = RandomModel(source, config)
        random = np.random.default_rng(0)
        importances = {}
        model.grow(blocks)
        for name, tensor in model.tensors.items():
            for key, spec in (
                compact_specs(name, Matrix(tensor.shape)).items() if tensor.shape[1:] else ()
            ):
                importances[key] = np.zeros(spec.shape, DTYPES[spec.dtype])
                if key.endswith(SENSITIVITY):
                    importances[key] += random.lognormal(0, SENSITIVITY_SPREAD, spec.shape)
        save_file(importances, work / "importance.safetensors")
        quantize(source, checkpoint, compact=True, importance=work / "importance.safetensors")
    return open_source(source), checkpoint


def make_gguf(work: Path, source: Source, kind: str, threads: int) -> Path:
    from . import llama_cpp_peer as peer

    whole, path, unfinished = (work / f"{name}.gguf" for name in ("BF16", kind, "unfinished"))
    if not path.exists():
        if not whole.exists():
            peer.write_gguf(unfinished, source.config, source.tensors)
            unfinished.replace(whole)
        peer.quantize_gguf(whole, unfinished, kind, threads)
        unfinished.replace(path)
    return path


def bytes_a_token(model: Any) -> int:
    """The planes in use, but for those of embeddings that are not also the head."""
    linear = (m.packed for m in model.modules() if isinstance(m, torch.nn.Linear))
    precision = model.lm_head.selector.view
    return sum(sum(matrix.at(precision).counts) * matrix.padded // 8 for matrix in linear)


def memory_bandwidth() -> float:
    """Bytes a second, of torch's threads summing an array far larger than the caches."""
    values = torch.from_numpy(np.ones(2**28, np.float32))
    times = []
    for _ in range(7):
        start = time.perf_counter()
        values.sum()
        times.append(time.perf_counter() - start)
    return values.nbytes / min(times)


def take_turns(
    contenders: dict[Any, Contender], options: argparse.Namespace
) -> dict[Any, list[float]]:
    """Each one's median milliseconds for a token, and for each long prompt."""
    times = {name: [[] for _ in range(1 + len(options.prompt))] for name in contenders}
    for turn in range(1 + options.rounds):  # The first loads and compiles.
        for name, run in contenders.items():
            found = [
                run(SHORT_PROMPT, 1 + options.tokens)[1:],
                *(run(n, 1) for n in options.prompt),
            ]
            for kept, seconds in zip(times[name], found, strict=True):
                kept += seconds if turn else []
    return {name: [1000 * statistics.median(each) for each in row] for name, row in times.items()}


def compare_with_llama_cpp(options: argparse.Namespace) -> None:
    from . import llama_cpp_peer as peer

    work = options.work / options.shape
    source, checkpoint = make_models(work, *SHAPES[options.shape])
    files = {kind: make_gguf(work, source, kind, options.threads) for kind in options.types}
    model = load(checkpoint)
    largest = inspect(checkpoint).file_bytes
    sizes = {kind: min(path.stat().st_size, largest) for kind, path in files.items()}
    # llama.cpp gets a process of its own, away from torch's OpenMP.
    with loky.ProcessPoolExecutor(1) as process:

        def theirs(path: Path, prompt: int, tokens: int) -> list[float]:
            arguments = path, options.threads, prompt, tokens, source.config["vocab_size"]
            return process.submit(peer.generate, *arguments).result()

        contenders: dict[Any, Contender] = {}
        for kind, path in files.items():
            contenders[kind, "theirs"] = partial(theirs, path)
            contenders[kind, "ours"] = partial(generate, model, {"size": sizes[kind]})
        print(process.submit(peer.instruction_sets).result())
        times = take_turns(contenders, options)
    dense = AutoModelForCausalLM.from_pretrained(source.folder)
    plain = statistics.median(generate(dense, None, SHORT_PROMPT, 1 + options.tokens)[1:])
    bandwidth = memory_bandwidth()
    rows = []
    for kind, size in sizes.items():
        set_precision(model, size=size)
        pairs = zip(times[kind, "theirs"], times[kind, "ours"], strict=True)
        share = 1000 * bytes_a_token(model) / times[kind, "ours"][0] / bandwidth
        cells = [f"{one:.1f} / {other:.1f} = {one / other:.2f}" for one, other in pairs]
        rows.append(
            [
                kind,
                f"{files[kind].stat().st_size / 1e6:.0f}, {size / 1e6:.0f}",
                *cells,
                f"{share:.0%}",
            ]
        )
    print(
        f"Target {model.lm_head.packed.target}, {options.threads} threads. "
        f"Memory gives {bandwidth / 1e9:.0f} GB/s."
    )
    print(f"transformers in bfloat16 takes {1000 * plain:.1f} ms a token.\n")
    prompts = (f"a prompt of {length}" for length in options.prompt)
    print_table(
        ["beside", "MB: its, ours", "a token, ms: its / ours", *prompts, "bandwidth used"], rows
    )
