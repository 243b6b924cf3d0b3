"""Put every architecture that llama.cpp's converter and transformers share through a 16-bit file.

    python scripts/sweep_gguf_sources.py LLAMA_CPP_SOURCE [MODEL_TYPE ...] [--programs FOLDERS]

A tiny random model is converted, and quantized with `--reference`. It works if llama.cpp finds the
result nearer to the 16-bit file than llama-quantize's Q4_0, which is a little smaller. `evaluate`
must then either refuse the file, or agree with the check. The exit status is 1 if any model fails.

The converter refuses tokenizers that it does not know, so a vocabulary of bytes replaces its own.
"""

import argparse
import gc
import io
import logging
import math
import re
import shutil
import subprocess
import sys
import tempfile
import traceback
import warnings
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, redirect_stderr
from importlib import import_module
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from safetensors.torch import load_file, save_file
from support.sweep_models import SETTINGS, save_tiny_model
from tokenizers import pre_tokenizers
from transformers.models.auto import modeling_auto

import anyprec_quant
from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.jobs.checking import check_text

BITS_A_WEIGHT = 5.5
TRIES = 30
STATUSES = ("works", "not-run", "refused", "FAILED", "unconverted", "unbuilt")
# The first class of a model type that the converter knows is the one that is built.
CLASSES = {
    "causal": modeling_auto.MODEL_FOR_CAUSAL_LM_MAPPING_NAMES,
    "image": modeling_auto.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING_NAMES,
    "seq2seq": modeling_auto.MODEL_FOR_SEQ_TO_SEQ_CAUSAL_LM_MAPPING_NAMES,
    "bare": modeling_auto.MODEL_MAPPING_NAMES,
}

# Keys that published configs have, and sizes that the converter or llama.cpp relies on.
_ALL_TOKENS = {"index_topk": 256}  # With two, any rounding changes which a random model attends to.
_SIGMOID = {"scoring_func": "sigmoid"}
_GEMMA = {"query_pre_attn_scalar": 16}
_MROPE = {"rope_type": "default", "rope_theta": 1e4, "mrope_section": [2, 1, 1]}
_QWEN = {"rope_parameters": _MROPE | {"partial_rotary_factor": 0.5}}
_BYTES = {"vocab_size": 256, "vocab_size_per_layer_input": 256}
_EXPERTS = {"moe_intermediate_size": 96}
AS_PUBLISHED: dict[str, dict[str, Any]] = {
    "cohere2": {"rotary_pct": 1.0},
    "deepseek_v32": _ALL_TOKENS,
    "dots1": _SIGMOID,
    "ernie4_5_moe": {"intermediate_size": 384},
    "eurobert": {"classifier_pooling": "mean"},
    "exaone_moe": _SIGMOID,
    "falcon": {"num_kv_heads": 1, "ffn_hidden_size": 256},
    "falcon_h1": {"head_dim": 16},
    "falcon_mamba": {"intermediate_size": 128},
    "gemma2": _GEMMA,
    "gemma3": _GEMMA,
    "gemma3_text": _GEMMA,
    "gemma3n_text": _BYTES | {"hidden_size_per_layer_input": 256},
    "gemma4": _BYTES,
    "gemma4_text": _BYTES,
    "gemma4_unified": _EXPERTS,
    "glm4_moe_lite": {"first_k_dense_replace": 1},
    "glm_moe_dsa": _ALL_TOKENS,
    "gpt-sw3": {"n_ctx": 1024},
    "gpt2": {"n_ctx": 1024},
    "hunyuan_v1_moe": {
        "moe_intermediate_size": [96] * 4,
        "moe_topk": [2] * 4,
        "num_shared_expert": [1] * 4,
    },
    "jamba": {"attn_layer_offset": 1, "attn_layer_period": 2},
    "lfm2": {"layer_types": ["conv", "full_attention"] * 2},
    "mamba": {"intermediate_size": 128},
    "mellum": {"layer_types": ["sliding_attention", "full_attention"] * 2},
    "modernbert": {"layer_norm_eps": 1e-5},
    "phi": {"intermediate_size": 256},
    "qwen3_moe": {"norm_topk_prob": True},
    "t5": {"decoder_start_token_id": 0},
}
AS_PUBLISHED |= dict.fromkeys(
    ["minicpmv4_6", "qwen3_5", "qwen3_5_moe", "qwen3_5_moe_text", "qwen3_5_text"], _QWEN
)
AS_PUBLISHED |= dict.fromkeys(["qwen4_exp", "qwen4_exp_text"], _QWEN)


class Stopped(Exception):
    """A model's turn ended early. The arguments are its status and the reason."""


@contextmanager
def stopping_as(status: str, errors: type[Exception] = Exception) -> Iterator[None]:
    try:
        yield
    except errors as error:
        place = traceback.extract_tb(error.__traceback__)[-1]
        raise Stopped(status, f"{first_line(error)[:200]} ({place.name})") from error


def shared_types(converter: Any) -> dict[str, str]:
    """Return each model type that both take, and its kind of class."""
    found: dict[str, str] = {}
    for kind, names in CLASSES.items():
        for model_type, name in names.items():
            if name in converter.TEXT_MODEL_MAP:
                found.setdefault(model_type, kind)
    return dict(sorted(found.items()))


def save_model(folder: Path, model_type: str, kind: str) -> Path:
    settings = AS_PUBLISHED.get(model_type, {})
    if "text_config" in transformers.CONFIG_MAPPING[model_type].sub_configs:
        settings = {"text_config": SETTINGS.get(model_type, {}).get("text_config", {}) | settings}
    save_tiny_model(folder, model_type, kind, **settings)
    if model_type == "qwen3_vl_moe":  # Its experts are published the other way round.
        path = folder / "model.safetensors"
        tensors = load_file(path)
        turned = {name: t.mT.contiguous() for name, t in tensors.items() if ".experts." in name}
        save_file(tensors | turned, path)
    return folder


def write_byte_vocabulary(model: Any) -> None:
    symbols = sorted(pre_tokenizers.ByteLevel.alphabet())
    writer = model.gguf_writer
    count = writer.tensors[0]["token_embd.weight"].shape[0]
    writer.add_tokenizer_model("gpt2")
    writer.add_tokenizer_pre("gpt-2")
    writer.add_token_list([*symbols, *(f"[PAD{n}]" for n in range(len(symbols), count))])
    writer.add_token_merges(["Ā Ā"])
    writer.add_token_type_count(model.hparams.get("type_vocab_size") or 1)


def convert(converter: Any, folder: Path, path: Path) -> None:
    settings = converter.ModelBase.load_hparams(folder, False)
    name = converter.get_model_architecture(settings, converter.ModelType.TEXT)
    family = converter.get_model_class(name)
    family.no_mtp |= family.supports_mtp_export  # transformers builds no block that drafts tokens.
    family.get_vocab_base_pre = lambda *_: "gpt-2"
    with torch.inference_mode():
        model = family(folder, converter.base.gguf.LlamaFileType.MOSTLY_BF16, path, eager=True)
        model.set_vocab = lambda: write_byte_vocabulary(model)
        model.write()


class LlamaCpp:
    """Measures how far files are from a 16-bit one: by KL divergence, or an embedder's vectors."""

    def __init__(self, programs: str | None, base: Path, is_embedder: bool) -> None:
        self._programs = programs
        self._is_embedder = is_embedder
        self._text = base.with_suffix(".txt")
        self._text.write_text(check_text()[:200])
        self._base = self._embed(base) if is_embedder else self._log_probabilities(base)

    def distance(self, path: Path) -> float:
        if self._is_embedder:
            return float(np.square(self._embed(path) - self._base).sum())
        differences = self._base - self._log_probabilities(path)
        return float((np.exp(self._base) * differences).sum(axis=1).mean())

    def run(self, program: str, *arguments: object) -> subprocess.CompletedProcess[str]:
        command = [shutil.which(program, path=self._programs) or program, *map(str, arguments)]
        done = subprocess.run(command, capture_output=True, text=True, errors="replace")
        if done.returncode:
            errors = re.findall(r"(?:error\b|GGML_ASSERT).*", done.stderr)
            raise RuntimeError(f"{program}: {errors[0] if errors else done.returncode}")
        return done

    def _log_probabilities(self, path: Path) -> np.ndarray:
        """Read them from the file that it saves: it may exit before all its log is printed."""
        saved = path.with_suffix(".logits")
        quick = ("-c", 64, "-b", 192, "-t", 1, "--no-warmup", "--fit", "off")
        self.run(
            "llama-perplexity", "-m", path, "-f", self._text, "--save-all-logits", saved, *quick
        )
        context, vocabulary, chunks = np.fromfile(saved, "i4", 3, offset=8)
        row = np.dtype(
            [("scale", "f4"), ("least", "f4"), ("steps", "u2", vocabulary + vocabulary % 2)]
        )
        rows = np.fromfile(saved, row, offset=20 + 4 * context * chunks)
        logs = rows["scale"][:, None] * rows["steps"][:, :vocabulary].astype(float)
        return logs - np.log(np.exp(logs).sum(axis=1, keepdims=True))

    def _embed(self, path: Path) -> np.ndarray:
        flags = ("--pooling", "mean", "--embd-output-format", "raw", "-c", 128, "-t", 1)
        for _ in range(TRIES):  # It too may exit before it has printed.
            done = self.run("llama-embedding", "-m", path, "-p", "Sphinx of black quartz", *flags)
            if done.stdout.endswith("\n") and done.stdout.strip():
                return np.array(done.stdout.split(), float)
        raise RuntimeError("llama-embedding printed nothing")


def score_again(path: Path, folder: Path, report: Any) -> str:
    """Hold `evaluate`, which finds the rows in another way, to the check's figure."""
    text = {"text": [check_text()], "seq_len": 256, "samples": 1}
    try:
        [scored] = anyprec_quant.evaluate(path, reference=folder, **text).widths
    except AnyprecError as error:
        return f"evaluate refuses: {error.problem.replace(str(path), 'it')}"
    checked = report.check.sizes[0].kl
    is_comparable = report.check.kind == "causal" and not report.not_calibrated
    if is_comparable and not math.isclose(scored.kl.value, checked, rel_tol=0.02):
        raise ValueError(f"evaluate gives {scored.kl.value:.3g}, and the check {checked:.3g}")
    return "evaluated"


def sweep(converter: Any, programs: str | None, model_type: str, kind: str, work: Path) -> str:
    """Return the details of a model that works."""
    base, ours, theirs = (work / f"{name}.gguf" for name in ("base", "ours", "theirs"))
    with stopping_as("unbuilt"):
        folder = save_model(work / "model", model_type, kind)
    with stopping_as("unconverted"):
        convert(converter, folder, base)
    with stopping_as("refused", AnyprecError), ThreadPoolExecutor(1) as pool:
        options = {"reference": folder, "bpw": BITS_A_WEIGHT, "samples": 1, "seq_len": 64}
        report = anyprec_quant.quantize(base, ours, executor=pool, **options)
    lost = dict.fromkeys(name.split(".")[-2] for name in report.not_calibrated)
    notes = f"not found: {', '.join(lost) or 'none'}; {score_again(ours, folder, report)}"
    try:
        if "enc.blk.0.attn_q.weight" in report.tensors:
            raise RuntimeError("llama-perplexity runs no encoder-decoder")
        llama_cpp = LlamaCpp(programs, base, is_embedder=kind == "bare")
        llama_cpp.run("llama-quantize", base, theirs, "Q4_0", 1)
        stock = llama_cpp.distance(theirs)
    except RuntimeError as error:
        raise Stopped("not-run", f"{first_line(error)[:150]}; {notes}") from error
    if not (ratio := llama_cpp.distance(ours) / stock) < 1:
        raise ValueError(f"it is {ratio:.2f} times as far as Q4_0; {notes}")
    return f"{ratio:.2f} of Q4_0's distance; {notes}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("source", type=Path, help="llama.cpp's source, with its converter")
    parser.add_argument("model_types", nargs="*")
    parser.add_argument("--programs", help="folders of llama.cpp's programs, written as PATH is")
    arguments = parser.parse_args()
    # The converter needs its own `gguf`, so that comes first on the path.
    sys.path[:0] = [str(arguments.source / "gguf-py"), str(arguments.source)]
    ours = {
        name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "gguf"
    }
    converter = import_module("conversion")
    converter.load_all_models()
    sys.modules.update(ours)
    logging.disable(logging.CRITICAL)
    transformers.logging.disable_progress_bar()
    warnings.simplefilter("ignore")
    gc.freeze()  # Each full collection would walk all of torch and transformers.
    kinds = shared_types(converter)
    counts: Counter[str] = Counter()
    for model_type in arguments.model_types or kinds:
        with tempfile.TemporaryDirectory() as work, redirect_stderr(io.StringIO()):
            try:
                turn = model_type, kinds[model_type], Path(work)
                status, detail = "works", sweep(converter, arguments.programs, *turn)
            except Stopped as stopped:
                status, detail = stopped.args
            except Exception as error:
                status, detail = "FAILED", f"{type(error).__name__}: {first_line(error)}"
        counts[status] += 1
        print(f"{model_type:26}{status:13}{detail}", flush=True)
    print(", ".join(f"{counts[status]} {status}" for status in STATUSES))
    sys.exit(bool(counts["FAILED"]))


if __name__ == "__main__":
    main()
