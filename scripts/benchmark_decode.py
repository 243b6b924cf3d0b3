"""Time decoding, one token at a time, through blocks of Llama-3-8B's shape.

The same transformers model runs with dense bfloat16 weights, with packed random planes, and with
torch's int4 CPU kernel. Each time covers whole blocks: attention, its cache and the norms too.
The embeddings and the head are left out, as in a plain checkpoint. The contenders take turns,
and each figure is a median. With --checkpoint, a real model is timed instead, head and all.

    python scripts/benchmark_decode.py [--threads 2] [--targets avx2 portable] [--json]
"""

import argparse
import copy
import json
import statistics
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from support.random_planes import random_plain
from torch import nn
from transformers import AutoModel, AutoModelForCausalLM, DynamicCache, LlamaConfig

from anyprec_quant import export, load
from anyprec_quant.inference.runtime.hf.layers import Packed, pack_layer
from anyprec_quant.inference.runtime.matrices.packed_matrix import PrecisionSelector, PrecisionView
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix
from anyprec_quant.kernels.codegen.targets import supported_targets

DENSE = "dense"
# Each gives a model that is ready to be timed.
Contenders = dict[str, Callable[[], nn.Module]]


class Int4Linear(nn.Module):
    """torch's weight-only int4 kernel, with a scale and a zero point for every 128 columns."""

    GROUP = 128

    def __init__(self, weight: torch.Tensor) -> None:
        super().__init__()
        groups = weight.float().unflatten(1, (-1, self.GROUP))
        low = groups.amin(-1, keepdim=True)
        high = groups.amax(-1, keepdim=True)
        scale = (high - low) / 15
        codes = groups.sub_(low).div_(scale).round_().int().flatten(1)
        self.codes = torch.ops.aten._convert_weight_to_int4pack_for_cpu(codes, 1)
        self.scales = (
            torch.cat([scale, low + 8 * scale], -1).transpose(0, 1).contiguous().bfloat16()
        )

    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        outputs = torch.ops.aten._weight_int4pack_mm_for_cpu(
            inputs.flatten(0, -2), self.codes, self.GROUP, self.scales
        )
        return outputs.unflatten(0, inputs.shape[:-1])


def select(model: nn.Module, target: str, bits: int) -> nn.Module:
    matrices = [module for module in model.modules() if isinstance(module, PlainMatrix)]
    for matrix in matrices:
        matrix.target = target
    layer = next(module for module in model.modules() if isinstance(module, Packed))
    layer.selector.select(PrecisionView({matrix.name: bits for matrix in matrices}))
    return model


def packed_contenders(model: nn.Module, targets: list[str], widths: list[int]) -> Contenders:
    return {
        f"{target}, {bits} bits": partial(select, model, target, bits)
        for target in targets
        for bits in widths
    }


def llama_contenders(config: LlamaConfig, targets: list[str], widths: list[int]) -> Contenders:
    """Dense, int4 and packed models of the same matrices: the packed ones, at 4 bits."""
    with torch.device("meta"):
        dense = AutoModel.from_config(config, dtype=torch.bfloat16).eval()
    packed = copy.deepcopy(dense)
    int4 = copy.deepcopy(dense)
    random = np.random.default_rng(0)
    selector = PrecisionSelector(PrecisionView({}))  # `select` gives it a view.
    for name, layer in dense.named_modules():
        if isinstance(layer, nn.Linear):
            matrix = random_plain(name, layer.out_features, layer.in_features, random)
            pack_layer(packed.get_submodule(name), matrix, selector, torch.bfloat16)
            layer.weight = nn.Parameter(matrix.view(4).dequantize(torch.bfloat16))
            int4.set_submodule(name, Int4Linear(layer.weight.detach()))
    rest = {
        name: torch.ones(value.shape, dtype=value.dtype)
        for name, value in dense.named_parameters()
        if value.is_meta
    }
    rest["embed_tokens.weight"].normal_(generator=torch.Generator().manual_seed(0))
    for model in (dense, packed, int4):
        model.load_state_dict(rest, strict=False, assign=True)
        model.rotary_emb = type(model.rotary_emb)(config)
    others: Contenders = {DENSE: lambda: dense, "torch int4": lambda: int4}
    return others | packed_contenders(packed, targets, widths)


def checkpoint_contenders(
    path: str, work: Path, targets: list[str], widths: list[int]
) -> Contenders:
    dense = AutoModelForCausalLM.from_pretrained(export(path, work / DENSE, format=DENSE))
    others: Contenders = {DENSE: lambda: dense}
    return others | packed_contenders(load(path, max(widths)), targets, widths)


@torch.inference_mode()
def seconds(model: nn.Module, length: int, steps: int) -> list[float]:
    """The time of each of `steps` calls with `length` new tokens, which share a cache."""
    cache = DynamicCache(config=model.config)
    times = []
    for step in range(steps):
        tokens = torch.arange(step, step + length)[None] % model.config.vocab_size
        start = time.perf_counter()
        model(tokens, cache=cache, use_cache=True)
        times.append(time.perf_counter() - start)
    return times


def compare(contenders: Contenders, length: int, steps: int, rounds: int) -> dict[str, float]:
    """Each contender's median milliseconds a call."""
    times: dict[str, list[float]] = {name: [] for name in contenders}
    for prepare in contenders.values():
        seconds(prepare(), length, 1)  # Compiles the kernels, ours and torch's.
    for _ in range(rounds):
        for name, prepare in contenders.items():
            times[name] += seconds(prepare(), length, steps)
    return {name: 1000 * statistics.median(values) for name, values in times.items()}


def main(arguments: list[str] | None = None) -> None:
    best = supported_targets()[0]
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    option = parser.add_argument
    option("--checkpoint", help="time this quantized model instead")
    option("--blocks", type=int, default=2, help="enough to overflow the CPU's cache at 3 bits")
    option("--hidden-size", type=int, default=4096, help="a multiple of 512")
    option("--bits", type=int, nargs="+", default=[3, 4, 5, 6, 7, 8], choices=range(3, 9))
    option("--targets", nargs="+", choices=supported_targets(), help="default: the best and avx2")
    option("--tokens", type=int, default=4, help="decoded in each round")
    option("--rounds", type=int, default=5)
    option(
        "--prompt", type=int, nargs="*", default=[512], help="lengths, timed at the first --bits"
    )
    option("--threads", type=int, default=torch.get_num_threads())
    option("--json", action="store_true")
    options = parser.parse_args(arguments)
    torch.set_num_threads(options.threads)
    targets = options.targets or [name for name in supported_targets() if name in (best, "avx2")]

    with tempfile.TemporaryDirectory() as work:
        if options.checkpoint:
            contenders = checkpoint_contenders(
                options.checkpoint, Path(work), targets, options.bits
            )
        else:
            config = LlamaConfig(
                vocab_size=512,
                num_hidden_layers=options.blocks,
                hidden_size=options.hidden_size,
                intermediate_size=options.hidden_size * 7 // 2,
                num_attention_heads=options.hidden_size // 128,
                num_key_value_heads=options.hidden_size // 512,
            )
            contenders = llama_contenders(config, targets, options.bits)
        results = {"one token": compare(contenders, 1, options.tokens, options.rounds)}
        pair = {name: contenders[name] for name in (DENSE, f"{targets[0]}, {options.bits[0]} bits")}
        for length in options.prompt:
            results[f"{length} tokens at once"] = compare(pair, length, 1, min(options.rounds, 3))

    if options.json:
        print(json.dumps({"threads": options.threads, "milliseconds": results}, indent=2))
        return
    for title, times in results.items():
        print(f"\n{f'{title}, {options.threads} threads':<32}{'ms':>9}{'speed':>8}")
        for name, milliseconds in times.items():
            print(f"{name:<32}{milliseconds:9.1f}{times[DENSE] / milliseconds:7.2f}x")


if __name__ == "__main__":
    main()
