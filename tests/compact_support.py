"""What the tests of compact checkpoints share."""

import json
import math
import re
from pathlib import Path

from handmade import load_tensors

from anyprec_quant import quantize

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
    records, tensors = settings(folder)["tensors"], load_tensors(folder)
    ours = [t.nbytes for key, t in tensors.items() if key.startswith(tuple(records))]
    weights = sum(math.prod(record["shape"]) for record in records.values())
    return 8 * sum(ours) / weights


def documented_decoder():
    """The function that docs/format.md prints for format 2."""
    page = (Path(__file__).parents[1] / "docs/format.md").read_text(encoding="utf-8")
    [code] = [
        c for c in re.findall(r"```python\n(.*?)```", page, re.DOTALL) if "decode_compact" in c
    ]
    scope = {}
    exec(code, scope)
    return scope["decode_compact"]
