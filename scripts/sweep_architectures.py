"""Put a tiny random model of every class with a decoder through quantize, export and load.

    python scripts/sweep_architectures.py [MODEL_TYPE ...] [--kind KIND] [--option NAME=VALUE]

A class works, is refused with a reason, or fails. Those that transformers itself cannot build
from a config and run on their kind of input are listed apart, and so are image-text classes that
could be checked on text alone (no-image), and those with which transformers cannot generate, so
that the engine is not checked (no-engine). The exit status is 1 if any fails, or if fewer than 90%
of the full sweep's others work.
"""

import argparse
import io
import json
import math
import re
import shutil
import sys
import tempfile
import warnings
from collections import Counter
from contextlib import ExitStack, redirect_stderr, suppress
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import transformers
from support.sweep_generation import engine_tokens, transformers_tokens
from support.sweep_inputs import (
    TEXT,
    Inputs,
    NoImage,
    answer_of,
    distance,
    encoder_decoder_inputs,
    image_inputs,
)
from support.sweep_models import (
    ENCODER_DECODERS,
    KINDS,
    auto_class_for,
    save_tiny_model,
    tiny_config,
)
from tqdm import tqdm

import anyprec_quant
from anyprec_quant.errors import FailedCheck, first_line
from anyprec_quant.formats.compact.checkpoint import CompactCheckpoint
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.source.model.skeleton import predicts_next_token
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import find_structure
from anyprec_quant.source.source import open_source

# Errors are the median over tokens of |answer - original| / |original|. The median, because any
# rounding can tip one token's choice of expert.
MOST_ERROR_AT_8_BITS = 0.02
GROWTH_A_BIT = 2.5  # for a sweep with a narrower parent
MOST_ROUNDING_ERROR = 1e-3
LEAST_QUANTIZED = 0.9
LEAST_WORKING = 0.9
STATUSES = ("works", "no-image", "no-engine", "refused", "FAILED", "unbuilt")

# The checks go by names on purpose: the library does not, so the two cannot share a mistake.
IN_BLOCK = re.compile(r"\.\d+\.")
TOWER = re.compile(
    r"vision|visual|audio|vqmodel|image_|video_|whisper|projector|merger|connector|qformer"
    r"|resampler|sam_model|qwen2_model|\bvit\.|^mlp1\."
    r"|^blocks\.\d+\.(attn\.(qkv|proj)\.|mlp\.linear_fc)"
)
ROUTER = re.compile(r"\.(router|gate|shared_expert_gate|gate_kernel)(\.|$)")
NOT_LINEAR = re.compile(
    r"embed|conv_?\dd|conv_qk|sconv|conv\.conv|bias|A_log|_decay"
    r"|subsampling\.layers|pre_encode\.conv|conv_layers|(wise|residual|self_attn)_conv"  # for sound
)


class Outcome(NamedTuple):
    status: str  # one of STATUSES
    detail: str
    error: float = 0.0
    quantized: float = 1.0


class Wrong(Exception):
    """The library gave a result, and it is not right."""


def load_dense(folder: Path) -> Any:
    """Stock transformers' model, of the class that was saved."""
    [name] = transformers.AutoConfig.from_pretrained(folder).architectures
    model, info = getattr(transformers, name).from_pretrained(
        folder, dtype=torch.float32, output_loading_info=True
    )
    if info["missing_keys"]:
        raise Wrong(f"{min(info['missing_keys'])} is missing from {folder.name}")
    return model


def require_close(what: str, answer: torch.Tensor, expected: torch.Tensor, most: float) -> float:
    error = distance(answer, expected)
    if not error <= most:
        raise Wrong(f"{what}: the answer is off by {error:.2g}")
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


def check_weights(source: Path, dense: Path, checkpoint: CompactCheckpoint, most: float) -> float:
    """Hold each exported tensor to its original, and return the median relative error."""
    originals = open_source(source).tensors
    exported = open_source(dense).tensors
    errors = {}
    for name in checkpoint.records:
        original = originals[name].read().astype(np.float32)
        errors[name] = np.linalg.norm(exported[name].read() - original) / (
            np.linalg.norm(original) or 1
        )
    worst = max(errors, key=errors.__getitem__)
    if not errors[worst] <= most:
        raise Wrong(f"{worst} is off by {errors[worst]:.2g}")
    return float(np.median(list(errors.values())))


@torch.no_grad()
def noisy_answer(source: Path, inputs: Inputs, noise: float, random_state: int) -> torch.Tensor:
    model = load_dense(source)
    generator = torch.Generator().manual_seed(random_state)
    for value in model.parameters():
        if value.ndim > 1:
            value += (
                noise * value.square().mean().sqrt() * torch.randn(value.shape, generator=generator)
            )
    return answer_of(model, inputs)


def check_packed(model: Any, checkpoint: Any) -> float:
    """The share of the quantized weights that was dequantized on load. No expert may be."""
    for name, module in model.named_modules():
        # Only transformers' interface for experts gives a module this attribute.
        if hasattr(module, "has_gate") and not TOWER.search(name):
            for key, value in module._parameters.items():
                if value is not None and value.ndim == 3:
                    raise Wrong(f"{name}.{key} is not packed")
    sizes = {name: record.matrix.size for name, record in checkpoint.records.items()}
    dense = model.hf_quantizer.placement.dense
    return sum(sizes.get(t.name, 0) for each in dense for t, _ in each.tensors) / sum(
        sizes.values()
    )


def check_generation(model: Any, original: Any, quantized: Path) -> str:
    """Compare the engine with transformers. Return why not, if the original cannot generate."""
    try:
        expected = transformers_tokens(model)
    except Exception as ours:  # a model class can raise anything
        try:
            transformers_tokens(original)
        except Exception as error:
            return f"{type(error).__name__}: {first_line(error)[:100]}"
        raise Wrong(f"only the original can generate: {first_line(ours)}") from ours
    if (found := engine_tokens(quantized, len(expected))) != expected:
        raise Wrong(f"the engine generates {found}, and transformers {expected}")
    return ""


def check_quantized(folder: Path, original: Any, inputs: Inputs) -> Outcome:
    source = folder / "original"
    quantized = folder / "quantized"
    expected = answer_of(original, inputs)
    streamed = StreamedModel(open_source(source), device="cpu", exact=True)
    find_structure(streamed)  # as calibration does first; it must leave no mark on the model
    streamed_answer = answer_of(streamed.model, inputs)
    require_close("calibration's model", streamed_answer, expected, MOST_ROUNDING_ERROR)
    share = check_coverage(source, quantized)

    model = anyprec_quant.load(quantized, dtype=torch.float32)
    if type(model) is not type(original):
        raise Wrong(f"load gave a {type(model).__name__}, not a {type(original).__name__}")
    is_generator = predicts_next_token(model)  # The engine runs no other kind.
    no_engine = check_generation(model, original, quantized) if is_generator else ""
    checkpoint = open_checkpoint(quantized)
    unpacked = check_packed(model, checkpoint)
    narrowest = checkpoint.widths[0]
    widest = checkpoint.widths[-1]
    errors = {}
    for bits in dict.fromkeys([widest, narrowest]):
        output = folder / f"dense{bits}"
        anyprec_quant.export(quantized, output, format="dense", bits=bits, dtype="float32")
        anyprec_quant.set_precision(model, bits)
        dense = answer_of(load_dense(output), inputs)
        require_close(f"load at {bits} bits", answer_of(model, inputs), dense, MOST_ROUNDING_ERROR)
        errors[bits] = distance(dense, expected)
    error = errors[widest]
    most = MOST_ERROR_AT_8_BITS * GROWTH_A_BIT ** (8 - widest)
    gap = 4
    if isinstance(checkpoint, CompactCheckpoint):
        # A row of 64 weights with its own 256 centroids is exact. With shared ones it is not, and a
        # random model may amplify that many times over. So noise of that size sets the bound.
        noise = check_weights(source, folder / f"dense{widest}", checkpoint, most)
        controls = (distance(noisy_answer(source, inputs, noise, n), expected) for n in range(16))
        control = max(islice(controls, 3))
        if error > 2 * control:  # About one draw in eight flips a router early, and triples it.
            control = max(control, *controls)
        most = max(most, 2 * control)
        gap = 4 if control < 0.1 else 1
    if not error <= most:
        raise Wrong(f"export at {widest} bits: the answer is off by {error:.2g}")
    if widest - narrowest >= 4 and not errors[narrowest] > gap * error:
        raise Wrong(f"{narrowest} bits is as good as {widest}, so the weights are not in use")

    model.save_pretrained(folder / "saved")
    if lost := checkpoint.tensors.keys() - open_checkpoint(folder / "saved").tensors.keys():
        raise Wrong(f"save_pretrained lost {min(lost)}")
    detail = f"error {error:.1e}, {share:.1%} quantized, {1 - unpacked:.1%} of that packed"
    if no_engine:
        return Outcome("no-engine", f"{detail}, no generate ({no_engine})", error, share)
    return Outcome("works", detail, error, share)


def try_architecture(
    model_type: str, folder: Path, kind: str | None = None, **options: Any
) -> Outcome:
    """Run one class in the empty `folder`. `options` are for `quantize`."""
    try:
        original = load_dense(save_tiny_model(folder / "original", model_type, kind))
        inputs = TEXT
        if kind == "image":
            with suppress(NoImage):
                inputs = image_inputs(original)
        elif original.config.is_encoder_decoder:
            inputs = encoder_decoder_inputs(original, folder / "original")
        if not answer_of(original, inputs).isfinite().all():
            raise ValueError("its answer is not finite")
    except Exception as error:
        return Outcome("unbuilt", f"{type(error).__name__}: {first_line(error)[:200]}")
    try:
        try:
            options = {"workers": 1} | options
            report = anyprec_quant.quantize(folder / "original", folder / "quantized", **options)
        except FailedCheck:
            raise
        except anyprec_quant.AnyprecError as error:
            return Outcome("refused", str(error))
        outcome = check_quantized(folder, original, inputs)
        status = "no-image" if kind == "image" and inputs is TEXT else outcome.status
        return outcome._replace(
            status=status, detail=f"{outcome.detail}, {report.unreached} unreached"
        )
    except Exception as error:
        return Outcome("FAILED", f"{type(error).__name__}: {first_line(error)[:300]}")


def cases(kinds: list[str], model_types: list[str]) -> list[tuple[str, str]]:
    """Each kind's model types: those given, or all that have a class that writes text."""
    known = {kind: auto._model_mapping._model_mapping for kind, auto in KINDS.items()}
    for kind in ENCODER_DECODERS:  # These lists also hold causal models with a tower for sound.
        known[kind] = list(filter(is_encoder_decoder, known[kind])) if kind in kinds else []
    writers = ("causal", "image", *ENCODER_DECODERS)
    model_types = model_types or sorted({name for kind in writers for name in known[kind]})
    return [(kind, name) for kind in kinds for name in model_types if name in known[kind]]


def is_encoder_decoder(model_type: str) -> bool:
    with suppress(Exception):
        return transformers.CONFIG_MAPPING[model_type]().is_encoder_decoder
    return True  # Its config has no defaults, so it will be listed as unbuilt.


def has_experts(model_type: str) -> bool:
    """Whether a tiny model of this type has experts that use transformers' interface."""
    with suppress(Exception), torch.device("meta"):
        config = tiny_config(model_type)
        model = auto_class_for(config).from_config(config)
        return any(hasattr(module, "has_gate") for module in model.modules())
    return False


def parse_option(text: str) -> tuple[str, Any]:
    name, _, value = text.partition("=")
    try:
        return name, json.loads(value)
    except ValueError:
        return name, value


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model_types", nargs="*", help="by default, every one with a decoder")
    parser.add_argument("--kind", action="append", choices=KINDS, help="by default, all")
    parser.add_argument(
        "--option",
        action="append",
        default=[],
        type=parse_option,
        metavar="NAME=VALUE",
        help="for quantize, such as refine=true or solver=exact",
    )
    parser.add_argument(
        "--mixtures", action="store_true", help="only those with transformers' kind of experts"
    )
    parser.add_argument("--keep", type=Path, help="leave the checkpoints in this folder")
    arguments = parser.parse_args()
    if unknown := set(arguments.model_types) - set(transformers.CONFIG_MAPPING):
        parser.error(f"transformers does not know {', '.join(sorted(unknown))}")
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")

    kinds = arguments.kind or list(KINDS)
    outcomes = {}
    chosen = cases(kinds, arguments.model_types)
    if arguments.mixtures:
        mixtures = set(filter(has_experts, {model_type for _, model_type in chosen}))
        chosen = [case for case in chosen if case[1] in mixtures]
    for kind, model_type in tqdm(chosen, disable=None):
        with ExitStack() as stack, redirect_stderr(io.StringIO()):  # the jobs' progress bars
            root = arguments.keep or Path(stack.enter_context(tempfile.TemporaryDirectory()))
            shutil.rmtree(folder := root / f"{model_type}-{kind}", ignore_errors=True)
            outcome = try_architecture(model_type, folder, kind, **dict(arguments.option))
        outcomes[kind, model_type] = outcome
        tqdm.write(f"{outcome.status:8} {kind:14} {model_type:26} {outcome.detail}")
        sys.stdout.flush()
    if not outcomes:
        parser.error("these model types have no class of these kinds")

    print(f"\ntransformers {transformers.__version__}: {len(outcomes)} classes")
    for kind in kinds:
        counts = Counter(outcome.status for case, outcome in outcomes.items() if case[0] == kind)
        print(f"{kind:14}", *(f"{counts[status]:4} {status}" for status in STATUSES))
    print(f"largest error at the widest {max(o.error for o in outcomes.values()):.1e}")
    print(f"least share quantized {min(o.quantized for o in outcomes.values()):.1%}")
    counts = Counter(outcome.status for outcome in outcomes.values())
    tried = len(outcomes) - counts["unbuilt"] - counts["no-image"] - counts["no-engine"]
    too_few = not arguments.model_types and counts["works"] < LEAST_WORKING * tried
    return int(too_few or counts["FAILED"] > 0)


if __name__ == "__main__":
    sys.exit(main())
