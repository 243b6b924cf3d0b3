#!/usr/bin/env python3
"""Time `anyprec quantize` on a random checkpoint of Llama-3-8B's shape.

Beside it stands the peer's kernel on as many cores. The command starts with none of the model in
the page cache. With all 32 blocks it needs 27 GB of disk in --folder, and deletes what it wrote.
It runs on Linux. --extras adds one run of each kind that it names: with one worker, with all but
--free-gb of the memory taken, and a plain copy of the files, which needs 32 GB.

With --compact PROGRAMS it times `anyprec quantize --compact` instead, beside llama-quantize writing
one Q4_K_M from a GGUF file that is already converted, with no importance matrix. Ours runs twice:
as it is, and held to AVX2, which has no bfloat16 instructions. That needs 48 GB of disk.

With --gguf it times `anyprec quantize MODEL output.gguf`, with no peer. With --gguf-source it
times that from a 16-bit GGUF file, with the model as its --reference. That needs 38 GB of disk.

With --fp8 it times the command on the same model in FP8 and in bfloat16, by turns, with and without
calibration. That needs 36 GB of disk.
"""

import argparse
import json
import mmap
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path

import loky
import numpy as np
import psutil
from support.gguf_files import output_of, write_gguf
from support.peer import quantize_with_peer
from support.random_model import LLAMA_3_8B, RandomModel

from anyprec_quant.files.folder import read_tensors
from anyprec_quant.files.page_cache import release
from anyprec_quant.workers.staging import flush

COMMAND = [sys.executable, "-m", "anyprec_quant"]
EXTRAS = ("one-worker", "small-cache", "copy")
ONLY_AVX2 = {
    "ANYPREC_TARGET": "avx2",
    "ATEN_CPU_CAPABILITY": "avx2",
    "ONEDNN_MAX_CPU_ISA": "AVX2",
    "MKL_ENABLE_INSTRUCTIONS": "AVX2",
    "OPENBLAS_CORETYPE": "Haswell",
    "NUMBA_CPU_NAME": "haswell",
    "NUMBA_CPU_FEATURES": "",
}


def evict(model: Path) -> None:
    for path in model.glob("*.safetensors"):
        release(path)


def private_bytes(processes: list[psutil.Process]) -> int:
    """Resident memory that no file backs."""
    total = 0
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            memory = process.memory_info()
            total += memory.rss - memory.shared
    return total


@contextmanager
def memory_taken(left: float) -> Iterator[None]:
    """Hold all the available memory but `left` bytes, which then bound the page cache."""
    size = max(int(psutil.virtual_memory().available - left), mmap.PAGESIZE)
    with mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE) as ballast:
        ballast.madvise(mmap.MADV_HUGEPAGE)
        np.frombuffer(ballast, np.uint8)[:: mmap.PAGESIZE] = 1
        yield


def time_command(
    model: Path, *flags: str, name: str = "output", **environment: str
) -> dict[str, float]:
    output = model.with_name(name)
    evict(model)
    with tempfile.TemporaryFile("w+") as log:
        start = time.perf_counter()
        peak = 0
        polls = 0
        process = psutil.Popen(
            [*COMMAND, "quantize", model, output, *flags],
            env=os.environ | environment,
            stdout=log,
            stderr=log,
        )
        # It is not reaped yet when this loop ends, so its CPU times can still be read.
        while os.waitid(os.P_PID, process.pid, os.WEXITED | os.WNOWAIT | os.WNOHANG) is None:
            if polls % 10 == 0:  # It reads the whole process table, on the cores being timed.
                family = [process, *process.children(recursive=True)]
            peak = max(peak, private_bytes(family))
            polls = polls + 1
            time.sleep(0.1)
        seconds = time.perf_counter() - start
        cpu = process.cpu_times()
        read = process.io_counters().read_bytes  # Its workers' too, now that they have ended.
        if process.wait():
            log.seek(0)
            sys.exit(log.read())
    if output.is_dir():
        shutil.rmtree(output)
    else:
        output.unlink()
    own = cpu.user + cpu.system
    workers = cpu.children_user + cpu.children_system
    return {
        "seconds": seconds,
        "cpu_seconds": own + workers,
        "parent_share": own / (own + workers),
        "private_gb": peak / 1e9,
        "read_gb": read / 1e9,
    }


def time_copy(model: Path) -> float:
    """Copy the files and wait for the disk, as the command does."""
    evict(model)
    start = time.perf_counter()
    copy = shutil.copytree(model, model.with_name("copy"))
    for path in copy.glob("*.safetensors"):
        flush(path)
    seconds = time.perf_counter() - start
    shutil.rmtree(copy)
    return seconds


def time_peer_block(model: Path, cores: int) -> float:
    """The peer's kernel alone on the first block, already in memory as float32."""
    pieces = [
        piece
        for name, tensor in read_tensors(model).items()
        if name.startswith("model.layers.0.") and len(tensor.shape) == 2
        for piece in np.split(tensor.read().astype(np.float32), 32)
    ]
    quantize_with_peer(pieces[0][:1])
    start = time.perf_counter()
    with ThreadPoolExecutor(cores) as threads:
        for _ in threads.map(quantize_with_peer, pieces):
            pass
    return time.perf_counter() - start


def time_help() -> float:
    start = time.perf_counter()
    subprocess.run([*COMMAND, "--help"], check=True, capture_output=True)
    return time.perf_counter() - start


def measure(folder: Path, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    model = RandomModel(folder / "model", LLAMA_3_8B, options.tokenizer)
    cores = options.workers
    model.grow(1)
    plain = ["--calibration=none", f"--workers={cores}"]
    yield {"run": "--help", "seconds": float(np.median([time_help() for _ in range(5)]))}
    cache = {"NUMBA_CACHE_DIR": str(folder / "cache")}
    yield {"run": "first run, compiling", "blocks": 1} | time_command(model.folder, *plain, **cache)
    for blocks in sorted(options.blocks):
        model.grow(blocks)
        is_largest = blocks == max(options.blocks)
        for repeat in range(options.repeats if is_largest else 1):
            extras = options.extras if is_largest and repeat == 0 else ()
            runs = {f"no calibration, {cores} workers": (plain, nullcontext())}
            runs[f"default calibration, {cores} workers"] = plain[1:], nullcontext()
            if "one-worker" in extras:
                runs["no calibration, 1 worker"] = [plain[0], "--workers=1"], nullcontext()
            if "small-cache" in extras:
                small = memory_taken(options.free_gb * 1e9)
                runs[f"default, {options.free_gb:g} GB of memory"] = plain[1:], small
            # Blocks are alike, and the peer would take ten minutes over them all. It is timed
            # anew for each round, since a shared machine's speed drifts.
            peer = blocks * time_peer_block(model.folder, cores)
            yield {"run": "peer's kernel, from one block", "blocks": blocks, "seconds": peer}
            for name, (flags, conditions) in runs.items():
                with conditions:
                    row = time_command(model.folder, *flags, **cache)
                yield {"run": name, "blocks": blocks, **row, "times_peer": peer / row["seconds"]}
            if "copy" in extras:
                seconds = time_copy(model.folder)
                yield {"run": "copy of the files", "blocks": blocks, "seconds": seconds}


def measure_compact(folder: Path, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    model = RandomModel(folder / "model", LLAMA_3_8B, options.tokenizer)
    blocks = max(options.blocks)
    flags = "--compact", f"--workers={options.workers}"
    model.grow(1)
    environments = {"--compact": {}, "--compact with AVX2": ONLY_AVX2}
    for name, environment in environments.items():
        row = time_command(model.folder, *flags, **environment)
        yield {"run": f"{name}, first run", "blocks": 1} | row
    model.grow(blocks)
    source = folder / "model.gguf"
    target = folder / "quantized.gguf"
    write_gguf(source, model.config, model.tensors)
    flush(source)
    for _ in range(options.repeats):
        release(source)
        start = time.perf_counter()
        output_of(options.compact / "llama-quantize", source, target, "Q4_K_M", options.workers)
        flush(target)
        peer = time.perf_counter() - start
        target.unlink()
        yield {"run": "llama.cpp, Q4_K_M", "blocks": blocks, "seconds": peer}
        for name, environment in environments.items():
            row = time_command(model.folder, *flags, **environment)
            yield {"run": name, "blocks": blocks, **row, "times_peer": peer / row["seconds"]}


def measure_gguf(folder: Path, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    model = RandomModel(folder / "model", LLAMA_3_8B, options.tokenizer)
    for blocks in sorted(options.blocks):
        model.grow(blocks)
        row = time_command(model.folder, f"--workers={options.workers}", name="output.gguf")
        yield {"run": "GGUF", "blocks": blocks, **row}


def measure_gguf_source(folder: Path, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    model = RandomModel(folder / "model", LLAMA_3_8B, options.tokenizer)
    model.grow(blocks := max(options.blocks))
    source = folder / "model-BF16.gguf"
    write_gguf(source, model.config, model.tensors)
    flush(source)
    release(source)
    evict(model.folder)
    flags = f"--reference={model.folder}", f"--workers={options.workers}"
    row = time_command(source, *flags, name="output.gguf")
    yield {"run": "GGUF, from a 16-bit file", "blocks": blocks, **row}


def measure_fp8(folder: Path, options: argparse.Namespace) -> Iterator[dict[str, object]]:
    model = RandomModel(folder / "model", LLAMA_3_8B, options.tokenizer)
    workers = options.workers
    model.grow(1)
    first = model.save_fp8(folder / "fp8")
    yield {"run": "FP8, first run", "blocks": 1} | time_command(first, "--calibration=none")
    shutil.rmtree(first)
    model.grow(blocks := max(options.blocks))
    fp8 = model.save_fp8(folder / "fp8")
    for _ in range(options.repeats):
        for calibration in ("none", "builtin"):
            flags = f"--calibration={calibration}", f"--workers={workers}"
            plain, row = (time_command(source, *flags) for source in (model.folder, fp8))
            ratio = {"times_bfloat16": row["seconds"] / plain["seconds"]}
            yield {"run": f"bfloat16, calibration {calibration}", "blocks": blocks} | plain
            yield {"run": f"FP8, calibration {calibration}", "blocks": blocks} | row | ratio


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--blocks", type=int, nargs="+", default=[1, 10, 32], metavar="N")
    parser.add_argument("--repeats", type=int, default=3, help="rounds on the largest model")
    parser.add_argument("--extras", nargs="*", choices=EXTRAS, default=EXTRAS)
    parser.add_argument("--free-gb", type=float, default=4, help="for the run with a small cache")
    parser.add_argument("--workers", type=int, default=loky.cpu_count())
    parser.add_argument("--folder", type=Path, default=Path(), help="where to put the files")
    parser.add_argument(
        "--tokenizer", default="openai-community/gpt2", help="the model that lends its tokenizer"
    )
    modes = parser.add_mutually_exclusive_group()
    modes.add_argument("--compact", type=Path, metavar="PROGRAMS", help="llama-quantize's folder")
    modes.add_argument("--gguf", action="store_true", help="time a GGUF output")
    modes.add_argument("--gguf-source", action="store_true", help="time one from a 16-bit file")
    modes.add_argument("--fp8", action="store_true", help="time an FP8 source, beside bfloat16")
    parser.add_argument("--json", action="store_true", help="print a line of JSON for each run")
    options = parser.parse_args()
    others = {
        "compact": measure_compact,
        "gguf": measure_gguf,
        "gguf_source": measure_gguf_source,
        "fp8": measure_fp8,
    }
    mode = next((run for name, run in others.items() if getattr(options, name)), measure)
    with tempfile.TemporaryDirectory(dir=options.folder.resolve()) as folder:
        for row in mode(Path(folder), options):
            if options.json:
                print(json.dumps(row), flush=True)
            else:
                name = row.pop("run")
                print(
                    f"{name:32}", *(f" {key} {value:.4g}" for key, value in row.items()), flush=True
                )


if __name__ == "__main__":
    main()
