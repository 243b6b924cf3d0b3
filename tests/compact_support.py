"""What the tests of compact checkpoints share."""

import functools
import json
import math
import re
from pathlib import Path

import ml_dtypes
import numpy as np
import torch
from handmade import load_tensors

from anyprec_quant import quantize
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.checkpoint import row_bytes
from anyprec_quant.formats.compact.encoder import Importances, lay_out
from anyprec_quant.formats.compact.tensor import CompactRecord, CompactTensor, UnscaledRecord
from anyprec_quant.inference.runtime.matrices.compact_matrix import CompactMatrix

SIZES = {"hidden_size": 192, "intermediate_size": 328, "vocab_size": 300}


def compact(source, output, **options):
    quantize(source, output, **({"compact": True, "workers": 1} | options))
    return output


def settings(folder):
    return json.loads((folder / "config.json").read_text())["quantization_config"]


def weight_file_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("*.safetensors"))


def true_bpw(folder):
    """From the files alone: all that is stored under a quantized tensor's name."""
    records = settings(folder)["tensors"]
    tensors = load_tensors(folder)
    ours = [t.nbytes for key, t in tensors.items() if key.startswith(tuple(records))]
    weights = sum(math.prod(record["shape"]) for record in records.values())
    return 8 * sum(ours) / weights


def documented_decoder():
    """The function that docs/format.md prints for compact checkpoints."""
    page = (Path(__file__).parents[1] / "docs/format.md").read_text(encoding="utf-8")
    [code] = [
        c for c in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "decode_compact" in c
    ]
    scope = {}
    exec(code, scope)
    return scope["decode_compact"]


@functools.cache
def normal_codebooks():
    values = np.random.default_rng(0).standard_normal((64, 4096), np.float32)
    return lay_out(values, Importances(), range(2, 9), False, "lloyd", 0).codebooks.astype(
        np.float16
    )


def random_planes(random, rows, columns, typical):
    """Every code is as likely as the next, or else as likely as it is among normal values."""
    if not typical:
        return random.integers(0, 256, (8 * rows, row_bytes(columns)), np.uint8)
    centroids = np.float32(normal_codebooks()[-256:])
    values = random.standard_normal((rows, 8 * row_bytes(columns)))
    codes = np.searchsorted((centroids[1:] + centroids[:-1]) / 2, values)
    return np.vstack([np.packbits(codes >> shift & 1, axis=1) for shift in range(7, -1, -1)])


def random_compact(rows, columns, target, counts=None, centred=True, typical=False, scaled=True):
    """A view of random planes, and its weights by NumPy. Its widths are mixed, or `counts`."""
    random = np.random.default_rng([rows, columns])
    kind = CompactRecord if scaled else UnscaledRecord
    record = kind(Matrix((rows, columns)), "BF16", 2, 8, {}, 8 * rows, centred)
    scales = [
        random.uniform(0.5, 2, (1, n)) * random.choice([-1, 1], n) for n in (rows, columns, columns)
    ]
    row_scales, column_scales, mean = (values.astype(ml_dtypes.bfloat16) for values in scales)
    tensor = CompactTensor(
        record,
        random_planes(random, rows, columns, typical),
        normal_codebooks()[None],
        row_scales,
        column_scales,
        random.integers(0, 9, (1, rows), np.uint8),
        np.ones((1, 7), np.float32),
        record.uniform(8),
        mean if centred else None,
        random.integers(0, 256, (1, rows, row_bytes(columns) // 8), np.uint8) if scaled else None,
    )
    counts = np.array([counts or [rows, *(rows * n // 7 for n in range(7, 0, -1))]], np.int32)
    matrix = CompactMatrix("random", tensor, counts)
    matrix.target = target
    return matrix.view(counts.tolist()), torch.from_numpy(
        tensor.dequantize(0, np.arange(rows), counts)
    ).double()
