"""Put a tiny random model of every causal architecture through quantize, export and load.

    python scripts/sweep_architectures.py [MODEL_TYPE ...] [--keep FOLDER]

An architecture works, is refused with a reason, or fails. Those that transformers itself cannot
build from a config and run on token ids are listed apart. The exit status is 1 if any fails, or
if fewer than 90% of the full sweep work.
"""

import argparse
import io
import math
import re
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack, redirect_stderr
from pathlib import Path
from typing import Any, NamedTuple

import torch
import transformers
from sweep_architectures_models import auto_class_for, save_tiny_model
from tqdm import tqdm
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

import anyprec_quant
from anyprec_quant.checkpoints.format import open_checkpoint
from anyprec_quant.checkpoints.source import open_source
from anyprec_quant.errors import first_line
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import find_structure

TOKENS = torch.arange(5, 53)
# Errors are the median over tokens of |logits - original| / |original|. The median, because any
# rounding can tip one token's choice of expert.
MOST_ERROR_AT_8_BITS = 0.02
MOST_ROUNDING_ERROR = 1e-3
LEAST_QUANTIZED = 0.9
LEAST_WORKING = 0.9

# The checks go by names on purpose: the library does not, so the two cannot share a mistake.
IN_BLOCK = re.compile(r"\.\d+\.")
TOWER = re.compile(r"vision|visual|audio|vqmodel|image_|whisper|projector")
ROUTER = re.compile(r"\.(router|gate|shared_expert_gate|gate_kernel)(\.|$)")
NOT_LINEAR = re.compile(r"embed|conv_?\dd|conv_qk|sconv|conv\.conv|bias|A_log|_decay")


class Outcome(NamedTuple):
    status: str  # "works", "refused", "FAILED" or "unbuilt"
    detail: str
    error: float = 0.0
    quantized: float = 1.0


class Wrong(Exception):
    """The library gave a result, and it is not right."""


def load_dense(folder: Path) -> Any:
    auto_class = auto_class_for(transformers.AutoConfig.from_pretrained(folder))
    model, info = auto_class.from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    if info["missing_keys"]:
        raise Wrong(f"{min(info['missing_keys'])} is missing from {folder.name}")
    return model


@torch.no_grad()
def logits_of(model: Any) -> torch.Tensor:
    return model(input_ids=TOKENS[None], use_cache=False).logits[0].float()


def distance(logits: torch.Tensor, original: torch.Tensor) -> float:
    return float(((logits - original).norm(dim=-1) / original.norm(dim=-1)).quantile(0.5))


def require_close(what: str, logits: torch.Tensor, expected: torch.Tensor, most: float) -> float:
    error = distance(logits, expected)
    if not error <= most:
        raise Wrong(f"{what}: the logits are off by {error:.2g}")
    return error


def check_coverage(original: Path, quantized: Path) -> float:
    """The share of the language model's block matrices that was quantized."""
    records = open_checkpoint(quantized).records
    for name in records:
        if TOWER.search(name) or ROUTER.search(name):
            raise Wrong(f"{name} should have been copied")
    sizes = {
        name: math.prod(tensor.shape)
        for name, tensor in open_source(original).tensors.items()
        if len(tensor.shape) >= 2 and IN_BLOCK.search(f".{name}")
        if not (TOWER.search(name) or ROUTER.search(name) or NOT_LINEAR.search(name))
    }
    share = sum(size for name, size in sizes.items() if name in records) / sum(sizes.values())
    if share < LEAST_QUANTIZED:
        largest = max(sizes.keys() - records.keys(), key=sizes.__getitem__)
        raise Wrong(f"only {share:.0%} of the block weights are quantized, and not {largest}")
    return share


def check_quantized(folder: Path, expected: torch.Tensor) -> Outcome:
    original, quantized = folder / "original", folder / "quantized"
    streamed = StreamedModel(open_source(original), device="cpu", exact=True)
    find_structure(streamed)  # as calibration does first; it must leave no mark on the model
    require_close("calibration's model", logits_of(streamed.model), expected, MOST_ROUNDING_ERROR)
    share = check_coverage(original, quantized)

    model = anyprec_quant.load(quantized, dtype=torch.float32)
    dense, loaded = {}, {}
    for bits in (8, 3):
        output = folder / f"dense{bits}"
        anyprec_quant.export(quantized, output, format="dense", bits=bits, dtype="float32")
        anyprec_quant.set_precision(model, bits)
        dense[bits], loaded[bits] = logits_of(load_dense(output)), logits_of(model)
        require_close(f"load at {bits} bits", loaded[bits], dense[bits], MOST_ROUNDING_ERROR)
    error = require_close("export at 8 bits", dense[8], expected, MOST_ERROR_AT_8_BITS)
    if not distance(loaded[3], expected) > 4 * error:
        raise Wrong("3 bits is as good as 8, so the quantized weights are not in use")
    return Outcome("works", f"error {error:.1e}, {share:.1%} quantized", error, share)


def try_architecture(model_type: str, folder: Path) -> Outcome:
    """Run one architecture in the empty `folder`."""
    try:
        expected = logits_of(load_dense(save_tiny_model(folder / "original", model_type)))
    except Exception as error:
        return Outcome("unbuilt", f"{type(error).__name__}: {first_line(error)[:200]}")
    try:
        try:
            report = anyprec_quant.quantize(folder / "original", folder / "quantized", workers=1)
        except anyprec_quant.AnyprecError as error:
            return Outcome("refused", str(error))
        outcome = check_quantized(folder, expected)
        return outcome._replace(detail=f"{outcome.detail}, {report.unreached} unreached")
    except Exception as error:
        return Outcome("FAILED", f"{type(error).__name__}: {first_line(error)[:300]}")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model_types", nargs="*", help="by default, every causal one")
    parser.add_argument("--keep", type=Path, help="leave the checkpoints in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.model_types) - set(transformers.CONFIG_MAPPING):
        parser.error(f"transformers does not know {', '.join(sorted(unknown))}")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")

    outcomes = []
    for model_type in tqdm(
        arguments.model_types or MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, disable=None
    ):
        with ExitStack() as stack, redirect_stderr(io.StringIO()):  # the jobs' progress bars
            root = arguments.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            shutil.rmtree(root / model_type, ignore_errors=True)
            outcomes.append(try_architecture(model_type, root / model_type))
        tqdm.write(f"{outcomes[-1].status:8} {model_type:26} {outcomes[-1].detail}")
        sys.stdout.flush()

    counts = Counter(outcome.status for outcome in outcomes)
    print(f"\ntransformers {transformers.__version__}: {len(outcomes)} architectures")
    for status in ("works", "refused", "FAILED", "unbuilt"):
        print(f"{status:8} {counts[status]}")
    print(f"largest error at 8 bits {max(outcome.error for outcome in outcomes):.1e}")
    print(f"least share quantized {min(outcome.quantized for outcome in outcomes):.1%}")
    too_few = not arguments.model_types and counts["works"] < LEAST_WORKING * len(outcomes)
    return int(too_few or counts["FAILED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
