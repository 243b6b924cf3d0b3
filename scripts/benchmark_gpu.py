"""Time the GPU's kernels on Llama-3-8B's shape, against bfloat16 and against unpacking in torch.

    python scripts/benchmark_gpu.py [--parts matvec tokens model]

`matvec` times one token by each matrix, at each width, and `tokens` more tokens by one matrix. Both
replay CUDA graphs that go round enough copies of the matrix to defeat the cache. `model` times a
whole random model: by transformers' `generate`, and as one CUDA graph with a static cache. On a
small card it has fewer blocks. Every figure is a median.
"""

import argparse
import copy
import statistics
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np
import torch
from support.quality_reports import print_table
from support.random_model import LLAMA_3_8B
from support.random_planes import SPREAD, random_compact, random_plain
from torch import Tensor, nn
from transformers import AutoModelForCausalLM, LlamaConfig, StaticCache

from anyprec_quant.inference.runtime.hf.fused_forward import fuse_blocks, without_cudnn_attention
from anyprec_quant.inference.runtime.hf.layers import pack_layer
from anyprec_quant.inference.runtime.matrices.gpu_view import GpuKernels
from anyprec_quant.inference.runtime.matrices.packed_matrix import (
    PackedMatrix,
    PrecisionSelector,
    PrecisionView,
)
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix

FORMATS = {"compact": random_compact, "plain": random_plain}
SHAPES = [(14336, 4096), (4096, 14336), (4096, 4096), (1024, 4096)]
WIDTHS = [3, 4, 5, 6, 7, 8]
MIX = 4.0  # A quarter of the rows at 3 bits, half at 4 and a quarter at 5.
TOKEN_COUNTS = [1, 2, 4, 8, 16, 32, 128, 512, 2048]
BLOCKS = 32
PROMPT_TOKENS = 64
NEW_TOKENS = 32
ROUNDS = 5
ON_GPU: dict[str, Any] = {"device": "cuda", "dtype": torch.bfloat16}

Call = Callable[[], object]


@cache
def random_matrix(kind: str, rows: int, columns: int) -> PackedMatrix:
    """Return a matrix on the GPU. Its name is its shape, so that its copies share their widths."""
    return FORMATS[kind](f"{rows}x{columns}", rows, columns, np.random.default_rng(0)).cuda()


def widths_of(matrix: PackedMatrix, bits: float) -> Any:
    if isinstance(matrix, PlainMatrix):
        return bits
    shares = [1, 1, 1, 0.75, 0.25, 0, 0, 0] if bits is MIX else [plane < bits for plane in range(8)]
    return [[int(share * matrix.rows) for share in shares]]


@contextmanager
def without_kernels() -> Iterator[None]:
    GpuKernels.is_broken = True
    yield
    GpuKernels.is_broken = False


def median_seconds(call: Call, rounds: int = ROUNDS) -> float:
    """Time a call after one that warms it up."""
    times = []
    for _ in range(rounds + 1):
        torch.cuda.synchronize()
        started = time.perf_counter()
        call()
        torch.cuda.synchronize()
        times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


def graph_seconds(calls: Sequence[Call], repeats: int = 4) -> float:
    """Return the mean time of the calls, replayed as one CUDA graph."""
    for call in calls:
        call()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        for call in calls:
            call()
    return median_seconds(lambda: [graph.replay() for _ in range(repeats)]) / repeats / len(calls)


def copies_for(rows: int, columns: int, bits: int) -> int:
    """Return how many copies of a matrix, read at this width, fill the cache four times."""
    cache_bytes = torch.cuda.get_device_properties().L2_cache_size
    return max(4, -(-4 * cache_bytes // (rows * columns * bits // 8)))


def dense_seconds(rows: int, inputs: Tensor) -> float:
    columns = inputs.shape[1]
    weights = [torch.randn(rows, columns, **ON_GPU) for _ in range(copies_for(rows, columns, 16))]
    return graph_seconds([partial(nn.functional.linear, inputs, each) for each in weights] * 4)


def packed_seconds(kind: str, rows: int, inputs: Tensor, widths: Sequence[float]) -> list[float]:
    matrix = random_matrix(kind, rows, inputs.shape[1])
    copies = [copy.deepcopy(matrix) for _ in range(copies_for(rows, matrix.columns, 3))]
    times = []
    for bits in widths:
        views = [each.view(widths_of(matrix, bits)) for each in copies]
        times.append(graph_seconds([partial(view.multiply, inputs) for view in views]))
    return times


def torch_seconds(kind: str, rows: int, inputs: Tensor) -> float:
    matrix = random_matrix(kind, rows, inputs.shape[1])
    with without_kernels():
        return median_seconds(partial(matrix.view(widths_of(matrix, 4)).multiply, inputs))


def beside(seconds: float, dense: float) -> str:
    return f"{seconds * 1e6:,.1f} ({dense / seconds:.2f})"


def time_matvec() -> None:
    print("Microseconds for one token, and the speed over bfloat16's:")
    lines = []
    for rows, columns in SHAPES:
        inputs = torch.randn(1, columns, **ON_GPU)
        dense = dense_seconds(rows, inputs)
        for kind in FORMATS:
            cells = [beside(each, dense) for each in packed_seconds(kind, rows, inputs, WIDTHS)]
            slow = f"{torch_seconds(kind, rows, inputs) * 1e6:,.0f}"
            lines.append([f"{rows:,} by {columns:,}, {kind}", f"{dense * 1e6:.1f}", *cells, slow])
    print_table(
        ["matrix", "bfloat16", *(f"{bits} bits" for bits in WIDTHS), "torch, 4 bits"], lines
    )


def time_tokens() -> None:
    rows, columns = SHAPES[0]
    print(f"Microseconds by the {rows:,} by {columns:,} matrix, at 4 bits:")
    lines = []
    for tokens in TOKEN_COUNTS:
        inputs = torch.randn(tokens, columns, **ON_GPU)
        dense = dense_seconds(rows, inputs)
        times = packed_seconds("compact", rows, inputs, [4, MIX])
        times += packed_seconds("plain", rows, inputs, [4])
        lines.append([f"{tokens:,}", f"{dense * 1e6:,.1f}", *(beside(t, dense) for t in times)])
    print_table(["tokens", "bfloat16", "compact", "compact, of 3 to 5 bits", "plain"], lines)


def random_model(blocks: int, kind: str | None) -> Any:
    """Return a model in bfloat16, or packed. As `quantize` does, plain leaves the tables dense."""
    with torch.device("meta"):
        config = LlamaConfig(**LLAMA_3_8B, num_hidden_layers=blocks)
        model = AutoModelForCausalLM.from_config(config, dtype=torch.bfloat16)
    model.selector = PrecisionSelector(PrecisionView({}))  # `select` gives it a view.
    for layer in list(model.modules()):
        if "weight" not in layer._parameters:
            continue
        shape = layer.weight.shape
        is_table = shape[0] == config.vocab_size
        if len(shape) == 1:
            layer.weight = nn.Parameter(torch.ones(shape, **ON_GPU))
        elif kind is None or (kind == "plain" and is_table):
            layer.weight = nn.Parameter(torch.empty(shape, **ON_GPU).normal_(std=SPREAD))
        else:
            matrix = copy.deepcopy(random_matrix(kind, *shape))
            pack_layer(layer, matrix, model.selector, torch.bfloat16)
    model.model.rotary_emb = type(model.model.rotary_emb)(config).cuda()
    if kind is not None:
        fuse_blocks(model)
    return model.eval()


def select(model: Any, bits: float) -> None:
    matrices = [module for module in model.modules() if isinstance(module, PackedMatrix)]
    model.selector.select(PrecisionView({each.name: widths_of(each, bits) for each in matrices}))


def generate_speed(model: Any, tokens: int = NEW_TOKENS, rounds: int = 3) -> float:
    """Return `generate`'s tokens a second after the first."""
    prompt = torch.arange(PROMPT_TOKENS, device="cuda")[None]

    def generate(count: int) -> None:
        model.generate(prompt, min_new_tokens=count, max_new_tokens=count, do_sample=False)

    first, every = (median_seconds(partial(generate, n), rounds) for n in (1, 1 + tokens))
    return tokens / (every - first)


def graph_speed(model: Any) -> float:
    """Return the tokens a second of one CUDA graph of the whole forward pass."""
    repeats = 4
    kv_cache = StaticCache(model.config, max_cache_len=PROMPT_TOKENS + 2 + repeats * (ROUNDS + 1))
    model(torch.arange(PROMPT_TOKENS, device="cuda")[None], past_key_values=kv_cache)
    token = torch.ones(1, 1, dtype=torch.long, device="cuda")
    return 1 / graph_seconds([partial(model, token, past_key_values=kv_cache)], repeats)


def time_model() -> None:
    # A block takes 0.44 GB in bfloat16, and the rest of a model 2.1 GB.
    blocks = min(BLOCKS, max(1, int((torch.cuda.mem_get_info()[0] / 1e9 - 5) / 0.5)))
    print(f"Tokens a second with {blocks} blocks, and the speed over bfloat16's:")
    sizes = {None: [16], "compact": [3, 4, MIX, 5, 6, 8], "plain": [3, 4, 8]}
    speeds: dict[str, list[float]] = {}
    for kind, widths in sizes.items():
        model = random_model(blocks, kind)
        for bits in widths:
            select(model, bits)
            size = "4 bits, of 3 to 5" if bits is MIX else f"{bits} bits"
            name = f"{kind}, {size}" if kind else "bfloat16"
            speeds[name] = [generate_speed(model), graph_speed(model)]
        if kind == "compact":
            select(model, 4)
            with without_kernels():
                speeds["compact, 4 bits, in torch"] = [generate_speed(model, tokens=2, rounds=1)]
        del model
    lines = []
    for name, own in speeds.items():
        pairs = zip(own, speeds["bfloat16"], strict=False)
        cells = [f"{speed:.1f} ({speed / dense:.2f})" for speed, dense in pairs]
        lines.append([name, *cells, ""][:3])
    print_table(["model", "`generate`", "one CUDA graph"], lines)


PARTS = {"matvec": time_matvec, "tokens": time_tokens, "model": time_model}


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS))
    options = parser.parse_args(arguments)
    if not torch.cuda.is_available():
        raise SystemExit("This needs a CUDA GPU, and torch finds none.")
    print(f"{torch.cuda.get_device_name()}, torch {torch.__version__}")
    # bfloat16 gets the same attention as ours.
    with torch.no_grad(), without_cudnn_attention(), warnings.catch_warnings():
        warnings.filterwarnings("error", module="anyprec_quant")  # Or a slower way would be timed.
        for part in options.parts:
            PARTS[part]()


if __name__ == "__main__":
    main()
