"""Every command, run on a device and compared with the CPU, on small random models.

A check takes a `Trial`, and returns how far the device's result is from the CPU's.
"""

import _thread
import signal
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock
from urllib.parse import urlsplit

import gguf
import numpy as np
import psutil
import torch
import transformers

import anyprec_quant
from anyprec_quant.files.tensorfile import read_header
from anyprec_quant.formats.importance_file import DIRECTIONS
from anyprec_quant.source.model import devices

from .random_model import BYTE_TOKENS, LLAMA_3_8B, QWEN3_30B_A3B, RandomModel
from .servers import Server

_SMALL = {
    "hidden_size": 256,
    "intermediate_size": 512,
    "vocab_size": len(BYTE_TOKENS),
    "num_attention_heads": 4,
    "num_key_value_heads": 2,
    "head_dim": 64,
    "bos_token_id": BYTE_TOKENS.index("<s>"),
    "eos_token_id": BYTE_TOKENS.index("</s>"),
}
_FEW_EXPERTS = {"num_experts": 4, "num_experts_per_tok": 2, "moe_intermediate_size": 256}
MODELS = {"dense": LLAMA_3_8B | _SMALL, "experts": QWEN3_30B_A3B | _SMALL | _FEW_EXPERTS}
AMOUNT: dict[str, Any] = {"samples": 8, "seq_len": 128}
QUESTIONS = ["Why is the sky blue?", "Name a river.", "Hi", "What are the first ten primes?"]
NEW_TOKENS = 32
# A size to run at for each kind of checkpoint, then a smaller one.
SIZES: dict[str, list[dict[str, Any]]] = {
    "plain": [{"bits": 6}, {"bits": 3}],
    "compact": [{"bpw": 5.5}, {"bpw": 3.5}],
}


class Trial(NamedTuple):
    """One model's folder, which has it in `source`, and the device to compare with the CPU."""

    folder: Path
    device: str

    @property
    def source(self) -> Path:
        return self.folder / "source"

    def on_both(self, name: str, job: Callable[[Path, str], Any]) -> list[Any]:
        """Return the device's and the CPU's results of `job(output, device)`."""
        return [job(self.folder / name, self.device), job(self.folder / f"cpu-{name}", "cpu")]


class Check(NamedTuple):
    """A comparison, and the most difference that passes."""

    compare: Callable[[Trial], float]
    bound: float


def make_model(folder: Path, config: dict[str, Any]) -> None:
    """Write a model in which a fault shows: its columns are uneven, and its predictions are sharp.

    It writes only letters, so its answers can be tokenized again.
    """
    folder.mkdir(parents=True)
    model = RandomModel(folder / "source", config)
    model.grow(2)
    model.add_byte_tokenizer()
    is_letter = np.array([token.isascii() and token.isalpha() for token in BYTE_TOKENS])
    for name, tensor in model.tensors.items():
        if len(tensor.shape) == 1:
            values = model.random.lognormal(0, 0.8, tensor.shape)
            values /= np.sqrt(np.mean(values**2))
        else:
            values = model.random.standard_normal(tensor.shape)
            values /= 1 if "embed" in name else np.sqrt(tensor.shape[1])
        if name.endswith("mlp.gate.weight"):  # A tie for the second expert then matters little.
            values *= 3
        if "lm_head" in name:
            values *= np.where(is_letter, 3, 0.3)[:, None]
        tensor.write(values)


def strictly(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job, and raise where it would warn, or would leave the device for the CPU."""
    with warnings.catch_warnings(), mock.patch.object(devices, "_torch_error", return_value=None):
        warnings.filterwarnings("error", category=UserWarning, module="anyprec_quant|support")
        return job(*arguments)


def calibrate(name: str, trial: Trial, **options: Any) -> float:
    """Return the relative error of the worst tensor of importances."""

    def run(output: Path, device: str) -> dict[str, np.ndarray]:
        anyprec_quant.calibrate(trial.source, output, device=device, **AMOUNT, **options)
        if output.suffix == ".gguf":
            return {tensor.name: tensor.data for tensor in gguf.GGUFReader(output).tensors}
        tensors = {key: each.read().astype(float) for key, each in read_header(output).items()}
        for key in tensors:
            if key.endswith(DIRECTIONS):  # Their signs and their order mean nothing.
                directions = tensors[key].reshape(-1, tensors[key].shape[-1])
                tensors[key] = directions.T @ directions
        return tensors

    found, expected = trial.on_both(name, run)
    return _worst(_error(found[key], expected[key]) for key in expected)


def quantize(name: str, trial: Trial, **options: Any) -> float:
    """Return the relative difference in the KL divergence of a small size, scored on the CPU."""

    def run(output: Path, device: str) -> float:
        anyprec_quant.quantize(trial.source, output, device=device, workers=1, **AMOUNT, **options)
        is_checkpoint = output.is_dir() and "type" not in options
        if is_checkpoint:
            anyprec_quant.inspect(output, verify=True)
        return _divergences(trial, [output], "cpu", bits=3 if is_checkpoint else None)[0]

    return _error(*trial.on_both(name, run))


def closing_check(trial: Trial) -> float:
    """Return the worst relative difference in what `quantize` measures on the same output."""

    def run(output: Path, device: str) -> list[Any]:
        options = {"calibration": "none", "check": True, "workers": 2, "device": device}
        report: Any = anyprec_quant.quantize(trial.source, output, **options)
        return [size.kl for size in report.check.sizes]

    return _worst(map(_error, *trial.on_both("uncalibrated", run)))


def evaluate(names: list[str], trial: Trial) -> float:
    """Return the worst relative difference in KL divergence, over the sizes."""
    score = partial(_divergences, trial, [trial.folder / name for name in names])
    return _worst(map(_error, score(trial.device), score("cpu")))


def load(name: str, dtype: str, trial: Trial) -> float:
    """Return the worst error of the logits: for a prompt, one token, and batches of each."""
    model = anyprec_quant.load(trial.folder / name, dtype=dtype, device_map=trial.device)
    on_cpu = anyprec_quant.load(trial.folder / name, dtype="float32")
    errors = []
    for size in ({}, *SIZES[name]):
        for each in (model, on_cpu):
            anyprec_quant.set_precision(each, **size)
        errors.append(_logits_error(model, on_cpu))
    return _worst(errors)


def gradients(name: str, trial: Trial) -> float:
    """Return the relative error of the gradient that an adapter would get through the layers."""

    def run(device: str) -> torch.Tensor:
        model = anyprec_quant.load(trial.folder / name, dtype="float32", device_map=device)
        inputs = torch.randn(2, 9, model.config.hidden_size, generator=_seeded())
        model(inputs_embeds=inputs.requires_grad_().to(device)).logits.square().sum().backward()
        return inputs.grad

    return _error(run(trial.device), run("cpu"))


def export(name: str, trial: Trial) -> float:
    """Return the logits' error between a smaller copy, and dense floats in stock transformers."""
    cut, dense = (trial.folder / f"{name}-{kind}" for kind in ("cut", "dense"))
    size = SIZES[name][1]
    anyprec_quant.export(trial.folder / name, cut, **size)
    anyprec_quant.export(trial.folder / name, dense, format="dense", dtype="float32", **size)
    model = anyprec_quant.load(cut, dtype="float32", device_map=trial.device)
    return _logits_error(model, transformers.AutoModelForCausalLM.from_pretrained(dense))


def transformers_generate(name: str, trial: Trial) -> float:
    """Return the shortfall of an answer by transformers' own `generate`."""
    model = anyprec_quant.load(trial.folder / name, device_map=trial.device, **SIZES[name][0])
    tokenizer = transformers.AutoTokenizer.from_pretrained(trial.source)
    prompt = _prompt(tokenizer, QUESTIONS[:1])[None].to(trial.device)
    [tokens] = model.generate(prompt, max_new_tokens=NEW_TOKENS, do_sample=False).tolist()
    answer = tokenizer.decode(tokens[prompt.shape[1] :])
    return _shortfall(trial.folder / name, SIZES[name][0], [QUESTIONS[0], answer])


def generate(name: str, dtype: str | None, trial: Trial) -> float:
    """Return the worst shortfall of the answers at two sizes."""
    path = trial.folder / name
    sizes = SIZES[name]
    options = {key: [size[key] for size in sizes] for key in sizes[0]}
    answers = anyprec_quant.generate(
        path, QUESTIONS[0], max_new_tokens=NEW_TOKENS, device=trial.device, dtype=dtype, **options
    )
    turns = ([QUESTIONS[0], answer.text] for answer in answers)
    return _worst(map(partial(_shortfall, path), sizes, turns))


def chat(name: str, trial: Trial) -> float:
    """Return the worst shortfall of three answers. The second reuses the first one's cache."""
    path = trial.folder / name
    larger, smaller = SIZES[name]
    options = {"max_new_tokens": NEW_TOKENS, "temperature": 0, "device": trial.device}
    conversation = anyprec_quant.chat(path, **options, **smaller)
    turns: list[str] = []
    shortfalls = []
    for question, size in zip(QUESTIONS, (smaller, smaller, larger), strict=False):
        conversation.set_precision(**size)
        turns += [question, conversation.say(question).text]
        shortfalls.append(_shortfall(path, size, turns))
    return _worst(shortfalls)


def serve(name: str, trial: Trial) -> float:
    """Return the worst shortfall of the answers to several clients at once, at two sizes."""
    sizes = SIZES[name] * (len(QUESTIONS) // 2)
    asked = []

    def ask(port: int, size: dict[str, Any], question: str) -> list[str]:
        model = f"{name}@{size['bits']}" if "bits" in size else f"{name}@{size['bpw']}bpw"
        return [question, Server(psutil.Process(), port, model).chat([question], NEW_TOKENS).text]

    def ask_all(port: int) -> list[list[str]]:
        try:
            return list(clients.map(partial(ask, port), sizes, QUESTIONS))
        finally:
            _thread.interrupt_main(signal.SIGTERM)

    def on_ready(url: str, _names: list[str]) -> None:
        asked.append(clients.submit(ask_all, urlsplit(url).port))

    with ThreadPoolExecutor(len(QUESTIONS) + 1) as clients, suppress(KeyboardInterrupt):
        anyprec_quant.serve(trial.folder / name, port=0, device=trial.device, on_ready=on_ready)
    return _worst(map(partial(_shortfall, trial.folder / name), sizes, asked[0].result()))


def _divergences(trial: Trial, paths: list[Path], device: str, **size: Any) -> list[float]:
    found: Any = anyprec_quant.evaluate(
        paths, reference=trial.source, device=device, samples=16, seq_len=256, **size
    )
    return [width.kl.value for width in found.widths]


@torch.no_grad()
def _logits_error(model: Any, on_cpu: Any) -> float:
    """Return the mean, over some shapes of input, of the median token's relative error.

    It is the median because any rounding can tip one token's choice of expert.
    """
    errors = []
    for shape in ((1, 70), (3, 11), (1, 5), (8, 1), (3, 1), (1, 1)):
        tokens = torch.randint(len(BYTE_TOKENS), shape, generator=_seeded())
        found = model(tokens.to(model.device)).logits.cpu().float()
        expected = on_cpu(tokens).logits
        errors.append(((found - expected).norm(dim=2) / expected.norm(dim=2)).median())
    return float(np.mean(errors))


@torch.no_grad()
def _shortfall(path: Path, size: dict[str, Any], turns: list[str]) -> float:
    """Return how far, on average, the last turn's tokens are below the CPU's likeliest, in nats.

    Two right answers may part where two tokens nearly tie, so texts cannot just be compared.
    """
    tokenizer = transformers.AutoTokenizer.from_pretrained(path)
    answer = torch.tensor(tokenizer.encode(turns[-1], add_special_tokens=False))
    if len(answer) != NEW_TOKENS:
        raise ValueError(f"The answer {turns[-1]!r} does not have {NEW_TOKENS} tokens.")
    tokens = torch.cat([_prompt(tokenizer, turns[:-1]), answer[:-1]])
    logits = anyprec_quant.load(path, dtype="float32", **size)(tokens[None]).logits[0, -NEW_TOKENS:]
    return float((logits.amax(dim=1) - logits[torch.arange(NEW_TOKENS), answer]).mean())


def _prompt(tokenizer: Any, turns: list[str]) -> torch.Tensor:
    roles = ("user", "assistant")
    messages = [{"role": roles[n % 2], "content": text} for n, text in enumerate(turns)]
    return torch.tensor(
        tokenizer.apply_chat_template(messages, add_generation_prompt=True).input_ids
    )


def _seeded() -> torch.Generator:
    return torch.Generator().manual_seed(0)


def _error(found: Any, expected: Any) -> float:
    return float(np.linalg.norm(np.subtract(found, expected)) / np.linalg.norm(expected))


def _worst(errors: Iterable[float]) -> float:
    return float(np.max(list(errors)))  # Unlike `max`, it cannot pass over a NaN.


# K-means and error feedback magnify any rounding, so two sound runs of `quantize` differ by up to
# 0.14. To leave out calibration gives about 0.3, and to leave out --refine 1.8.
_IN_KL = 0.25
# These write the outputs that the checks in `READING` take.
WRITING = {
    "quantize": Check(partial(quantize, "plain"), _IN_KL),
    "quantize --compact": Check(partial(quantize, "compact", compact=True), _IN_KL),
    "quantize, GGUF": Check(partial(quantize, "model.gguf", bpw=3.5), _IN_KL),
}
ALONE = {
    "quantize --refine": Check(partial(quantize, "refined", refine=True, parent_bits=4), _IN_KL),
    "quantize --compact --refine": Check(
        partial(quantize, "compact-refined", compact=True, refine=True, parent_bits=4), _IN_KL
    ),
    "quantize --distill": Check(
        partial(quantize, "distilled", distill=True, parent_bits=3), _IN_KL
    ),
    "quantize --compact --distill": Check(
        partial(quantize, "compact-distilled", compact=True, distill=True, parent_bits=3), _IN_KL
    ),
    "quantize --refine, GGUF": Check(
        partial(quantize, "refined.gguf", bpw=3.5, refine=True), _IN_KL
    ),
    "quantize --type, a set": Check(partial(quantize, "set", type="Q3_K_M,Q8_0"), _IN_KL),
    "quantize --calibration none --check": Check(closing_check, 0.01),
    "calibrate": Check(partial(calibrate, "activation"), 0.1),
    "calibrate --method fisher": Check(partial(calibrate, "fisher", method="fisher"), 0.1),
    # A Hessian's lesser directions nearly tie, so bfloat16 alone gives up to 0.18.
    "calibrate --compact": Check(partial(calibrate, "sensitivities", compact=True), 0.35),
    "calibrate, imatrix": Check(partial(calibrate, "imatrix.gguf"), 0.1),
}
READING = {"evaluate, all three": Check(partial(evaluate, ["model.gguf", *SIZES]), 0.01)}
for _name in SIZES:
    READING |= {
        f"load in float32, {_name}": Check(partial(load, _name, "float32"), 0.002),
        f"load in bfloat16, {_name}": Check(partial(load, _name, "bfloat16"), 0.04),
        f"load and backward, {_name}": Check(partial(gradients, _name), 0.002),
        f"export, {_name}": Check(partial(export, _name), 0.002),
        f"transformers' generate, {_name}": Check(partial(transformers_generate, _name), 0.05),
        f"generate --dtype float32, {_name}": Check(partial(generate, _name, "float32"), 0.001),
        f"generate, {_name}": Check(partial(generate, _name, None), 0.05),
        f"chat, {_name}": Check(partial(chat, _name), 0.05),
        f"serve, {_name}": Check(partial(serve, _name), 0.05),
    }
