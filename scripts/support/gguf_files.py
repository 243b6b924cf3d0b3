"""llama.cpp's usual files of a Llama, made by its own programs and read back as weights."""

import json
import math
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import gguf
import numpy as np

IMATRIX_WINDOWS = 16
IMATRIX_SEQ_LEN = 512
_SAMPLE_CHARACTERS = (
    6 * IMATRIX_SEQ_LEN
)  # AutoRound cuts a sample to a window, and drops a shorter.
THREADS = int(os.environ.get("OMP_NUM_THREADS") or os.cpu_count())


class Seconds(NamedTuple):
    """The time that a command took: by the clock, and on all the cores together."""

    wall: float
    cpu: float = math.nan

    def __str__(self) -> str:
        return f"{self.wall:.0f}" + ("" if math.isnan(self.cpu) else f" ({self.cpu:.0f})")


@dataclass(frozen=True)
class GgufMaker:
    """Each file is made in `folder` when it is first asked for."""

    model: Path
    folder: Path
    converter: Path
    """llama.cpp's convert_hf_to_gguf.py."""
    programs: Path
    """The folder of llama-imatrix and llama-quantize."""
    imatrix_text: Path

    def quantized(self, kind: str) -> Path:
        if not (path := self.folder / f"{kind}.gguf").exists():
            inputs = "--imatrix", self.imatrix(), self.converted()
            program = self.programs / "llama-quantize"
            self.make(path, program, *inputs, self.unfinished(), kind, THREADS)
        return path

    def converted(self) -> Path:
        if not (path := self.folder / "BF16.gguf").exists():
            flags = "--outtype", "bf16", "--outfile", self.unfinished()
            self.make(path, sys.executable, self.converter, self.model, *flags)
        return path

    def imatrix(self) -> Path:
        if not (path := self.folder / "imatrix.gguf").exists():
            inputs = "-m", self.converted(), "-f", self.imatrix_text
            amount = "-c", IMATRIX_SEQ_LEN, "--chunks", IMATRIX_WINDOWS, "--no-ppl", "-t", THREADS
            program = self.programs / "llama-imatrix"
            self.make(path, program, *inputs, *amount, "-o", self.unfinished())
        return path

    def auto_rounded(self, program: Path, kind: str) -> Path:
        """Return AutoRound's file. It measures its own importances, on as much of the same text.

        It runs with no tuning, as it advises for GGUF. At 3 bits it would rather tune, and at
        any it offers --enable_alg_ext, but those take 200 steps a block, and so a GPU.
        """
        if not (path := self.folder / f"{kind}.gguf").exists():
            output = self.unfinished("")
            shutil.rmtree(output, ignore_errors=True)
            output.mkdir(parents=True)
            text = self.imatrix_text.read_text(encoding="utf-8")
            starts = range(0, IMATRIX_WINDOWS * _SAMPLE_CHARACTERS, _SAMPLE_CHARACTERS)
            samples = output / "samples.json"
            samples.write_text(json.dumps([text[at : at + _SAMPLE_CHARACTERS] for at in starts]))
            flags = ["--model", self.model, "--format", f"gguf:{kind.lower()}", "--iters", 0]
            flags += ["--dataset", samples, "--nsamples", IMATRIX_WINDOWS]
            flags += ["--seqlen", IMATRIX_SEQ_LEN, "--output_dir", output]
            flags += ["--device_map", "cpu", "--disable_trust_remote_code"]
            _run_timed(path, program, *flags)
            [written] = output.rglob("*.gguf")
            written.replace(path)
            shutil.rmtree(output)
        return path

    def unfinished(self, suffix: str = ".gguf") -> Path:
        return self.folder / f"unfinished{suffix}"

    def make(self, path: Path, *command: object) -> None:
        """Run a command that writes `unfinished`, and note how long it took."""
        self.folder.mkdir(parents=True, exist_ok=True)
        _run_timed(path, *command)
        self.unfinished(path.suffix).replace(path)


def _run_timed(path: Path, *command: object) -> None:
    """Run the command that makes `path`, and note its `Seconds` beside that."""
    print(f"Making {path}", file=sys.stderr)
    started = time.perf_counter()
    before = os.times()
    output_of(*command)
    after = os.times()
    cpu = after.children_user + after.children_system
    cpu -= before.children_user + before.children_system
    path.with_suffix(".seconds").write_text(f"{time.perf_counter() - started} {cpu}")


def output_of(*command: object) -> str:
    run = subprocess.run(list(map(str, command)), capture_output=True, check=False)
    if run.returncode:
        raise SystemExit(run.stderr.decode(errors="replace")[-2000:])
    return (run.stdout + run.stderr).decode(errors="replace")


def seconds_to_make(path: Path) -> Seconds:
    return Seconds(*map(float, path.with_suffix(".seconds").read_text().split()))


def tensor_bytes(path: Path) -> int:
    """The file's size without its header and its tokenizer."""
    return sum(int(tensor.n_bytes) for tensor in gguf.GGUFReader(path).tensors)


def decoding_speed(programs: Path, file: Path, tokens: int) -> float:
    """llama-bench's tokens a second."""
    return _bench(programs, file, "-p", 0, "-n", tokens)


def reading_speed(programs: Path, file: Path, tokens: int) -> float:
    """llama-bench's tokens a second, for a prompt."""
    return _bench(programs, file, "-p", tokens, "-n", 0)


def _bench(programs: Path, file: Path, *amount: object) -> float:
    flags = "-r", 1, "-t", THREADS, "-o", "jsonl"
    printed = output_of(programs / "llama-bench", "-m", file, *amount, *flags)
    return json.loads(printed.splitlines()[0])["avg_ts"]


def write_gguf(path: Path, config: dict[str, Any], tensors: dict[str, Any]) -> None:
    """Write a `RandomModel`'s stored tensors as GGUF, with no tokenizer: enough to time."""
    writer = gguf.GGUFWriter(path, config["model_type"])
    blocks = config["num_hidden_layers"]
    writer.add_block_count(blocks)
    writer.add_context_length(config["max_position_embeddings"])
    writer.add_embedding_length(config["hidden_size"])
    writer.add_feed_forward_length(config["intermediate_size"])
    writer.add_head_count(config["num_attention_heads"])
    writer.add_head_count_kv(config["num_key_value_heads"])
    width = config["head_dim"]
    writer.add_key_length(width)
    writer.add_value_length(width)
    writer.add_rope_dimension_count(width)
    writer.add_layer_norm_rms_eps(1e-6)
    writer.add_vocab_size(config["vocab_size"])
    writer.add_tokenizer_model("no_vocab")
    names = gguf.get_tensor_name_map(gguf.MODEL_ARCH[config["model_type"].upper()], blocks)
    for name, tensor in tensors.items():
        values = tensor.read()
        theirs = names.get_name(name, try_suffixes=(".weight",))
        if values.ndim == 1:
            writer.add_tensor(theirs, values.astype(np.float32))
        else:
            writer.add_tensor(
                theirs, values.view(np.uint8), raw_dtype=gguf.GGMLQuantizationType.BF16
            )
    writer.write_header_to_file()
    writer.write_kv_data_to_file()
    writer.write_tensors_to_file()
    writer.close()


def read_weights(path: Path, names: list[str], config: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The parameters `names`, dequantized and laid out as transformers has them."""
    tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(path).tensors}
    theirs = gguf.get_tensor_name_map(gguf.MODEL_ARCH.LLAMA, config.num_hidden_layers)
    for name in names:
        tensor = tensors[theirs.get_name(name, try_suffixes=(".weight", ".bias"))]
        values = np.array(gguf.dequantize(tensor.data, tensor.tensor_type), np.float32)
        if ".q_proj." in name or ".k_proj." in name:
            # llama.cpp rotates neighbouring rows together, and transformers a head's two halves.
            by_pairs = values.reshape(len(values) // config.head_dim, config.head_dim // 2, 2, -1)
            values = by_pairs.swapaxes(1, 2).reshape(values.shape)
        yield name, values
