"""Check anyprec on this machine's GPU, and time it. It needs no network.

    python scripts/check_gpu.py [commands] [benchmark] [calibration] [--device DEVICE]

commands     Runs every command on two small random models, and compares with the CPU's results.
             A warning, or a stage that leaves the GPU for the CPU, is a failure.
benchmark    Runs benchmark_gpu.py, which times each width and a whole model.
calibration  Times `calibrate --compact` for a random model of Llama-3-8B's shape. That takes 17 GB
             of disk and of memory. With less, the model gets fewer blocks.

It goes on after a failure, and ends with a table. The exit status is 1 if anything failed.
"""

import argparse
import importlib
import io
import os
import re
import shutil
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import redirect_stderr
from pathlib import Path
from queue import SimpleQueue
from traceback import format_exc
from typing import Any, NamedTuple

import loky
import psutil
import torch
from support import gpu_commands
from support.gpu_commands import ALONE, MODELS, READING, WRITING, Check, Trial, strictly
from support.random_model import LLAMA_3_8B, RandomModel

import anyprec_quant
from anyprec_quant.errors import first_line
from anyprec_quant.source.model.devices import CPU, free_memory, resolve_device

PARTS = ("commands", "benchmark", "calibration")
MOST_SECONDS = 300  # A job that takes longer is taken to hang.
PROCESS_BYTES = 3 * 10**9  # Of the host's memory. On the GPU, a process takes half of that.
BLOCKS = 32
# Llama-3-8B's files, with its importances and some room to spare.
BLOCK_BYTES = 55 * 10**7
OUTSIDE_BYTES = 5 * 10**9
LEAST_GPU_BYTES = 5 * 10**9  # To calibrate that shape.


class Outcome(NamedTuple):
    """One cell of the table."""

    text: str
    failed: bool = False


class Processes:
    """Processes that run jobs. One is replaced after an error, which may have ruined its CUDA."""

    def __init__(self, count: int, threads: int) -> None:
        self._environment = {"OMP_NUM_THREADS": str(threads), "TRANSFORMERS_VERBOSITY": "error"}
        self._idle: SimpleQueue[Any] = SimpleQueue()
        for _ in range(count):
            self._idle.put(self._start())

    def run(self, title: str, judge: Callable[[Any], Outcome], *call: Any) -> Outcome:
        """Return `judge` of a call's result, or else print the error and return a failure."""
        process = self._idle.get()
        start = time.perf_counter()
        try:
            outcome = judge(process.submit(*call).result(MOST_SECONDS))
        except (Exception, SystemExit) as error:
            print(f"\n{title}:\n{format_exc()}", flush=True)
            outcome = Outcome(f"{type(error).__name__}: {first_line(error)}"[:36], failed=True)
            process.shutdown(kill_workers=True)
            process = self._start()
        self._idle.put(process)
        print(f"{title}: {_cell(outcome)} ({time.perf_counter() - start:.0f} s)", flush=True)
        return outcome

    def __enter__(self) -> "Processes":
        return self

    def __exit__(self, *_: object) -> None:
        while not self._idle.empty():
            self._idle.get().shutdown()

    def _start(self) -> Any:
        return loky.ProcessPoolExecutor(1, env=self._environment)


def quietly(job: Callable[..., Any], *arguments: Any) -> Any:
    """Run a job strictly, and show what it printed only if it fails."""
    with redirect_stderr(io.StringIO()) as printed:
        try:
            return strictly(job, *arguments)
        except Exception as error:
            error.add_note(printed.getvalue()[-2000:])
            raise


def check_commands(work: Path, device: torch.device, pattern: str) -> dict[str, list[Outcome]]:
    """Return each check's outcome for each model."""
    for name, config in MODELS.items():
        gpu_commands.make_model(work / name, config)
    on_host = (free_memory(CPU) or 0) // PROCESS_BYTES
    on_device = 2 * (free_memory(device) or PROCESS_BYTES) // PROCESS_BYTES
    count = max(1, min(loky.cpu_count(), on_host, on_device, 16))
    futures: dict[str, list[Future[Outcome]]] = {}

    def run(name: str, check: Check, model: str) -> Outcome:
        def judge(difference: float) -> Outcome:
            return Outcome(f"{difference:.1e} of {check.bound}", not difference <= check.bound)

        trial = Trial(work / model, str(device))
        return processes.run(f"{name} [{model}]", judge, quietly, check.compare, trial)

    def submit(checks: dict[str, Check]) -> None:
        for name, check in checks.items():
            futures[name] = [threads.submit(run, name, check, model) for model in MODELS]

    def chosen(checks: dict[str, Check]) -> dict[str, Check]:
        return {name: check for name, check in checks.items() if re.search(pattern, name)}

    writing = WRITING if chosen(READING) else chosen(WRITING)
    with Processes(count, threads=1) as processes, ThreadPoolExecutor(count) as threads:
        submit(writing | chosen(ALONE))
        wait([future for name in writing for future in futures[name]])
        submit(chosen(READING))
    return {name: [future.result() for future in row] for name, row in futures.items()}


def run_benchmark() -> None:
    importlib.import_module("benchmark_gpu").main([])


def make_large_model(folder: Path) -> int:
    """Write as many of Llama-3-8B's blocks as fit on the disk and in memory, and count them."""
    room = min(shutil.disk_usage(folder.parent).free, psutil.virtual_memory().available)
    blocks = min(BLOCKS, max(0, (room - OUTSIDE_BYTES) // BLOCK_BYTES))
    if blocks:
        model = RandomModel(folder, LLAMA_3_8B)
        model.grow(blocks)
        model.add_byte_tokenizer()
    return blocks


def calibrate(model: Path, device: str) -> int:
    return anyprec_quant.calibrate(model, f"{model}.importance", compact=True, device=device).tokens


def time_calibration(model: Path, blocks: int, device: torch.device) -> Outcome:
    """Time it in a new process, so that the imports count as they do in the command."""
    if not blocks:
        return Outcome("skipped: too little disk or memory")
    if (free_memory(device) or LEAST_GPU_BYTES) < LEAST_GPU_BYTES:
        return Outcome("skipped: too little memory on the GPU")
    start = time.perf_counter()

    def judge(tokens: int) -> Outcome:
        seconds = time.perf_counter() - start
        return Outcome(f"{seconds:.0f} s for {tokens:,} tokens, with {blocks} of {BLOCKS} blocks")

    with Processes(1, torch.get_num_threads()) as process:
        return process.run("calibration", judge, quietly, calibrate, model, str(device))


def _cell(outcome: Outcome) -> str:
    return f"FAILED {outcome.text}" if outcome.failed else outcome.text


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("parts", nargs="*", help="By default, all three.")
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--only", default="", help="A regular expression that picks checks.")
    parser.add_argument("--scratch", help="Where to put temporary files.")
    options = parser.parse_args(arguments)
    parts = options.parts or PARTS
    if not set(parts) <= set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}")
    try:
        device = resolve_device(options.device)
    except anyprec_quant.AnyprecError as error:
        sys.exit(f"Error: {error}")
    os.environ["HF_HUB_OFFLINE"] = "1"
    start = time.perf_counter()
    table: dict[str, list[Outcome]] = {}
    with tempfile.TemporaryDirectory(dir=options.scratch) as work, ThreadPoolExecutor(1) as writer:
        large = Path(work, "large")
        # It is written meanwhile, but not while anything is timed.
        written = [writer.submit(make_large_model, large)] if "calibration" in parts else []
        if "commands" in parts:
            table["difference from the CPU, of its bound"] = [Outcome(name) for name in MODELS]
            table |= check_commands(Path(work), device, options.only)
        wait(written)
        if "benchmark" in parts:
            with Processes(1, torch.get_num_threads()) as process:
                above = Outcome("printed above")
                table["benchmark"] = [process.run("benchmark", lambda _: above, run_benchmark)]
        for blocks in written:
            table["calibrate --compact, 8B"] = [time_calibration(large, blocks.result(), device)]

    card = torch.cuda.get_device_name(device) if device.type == "cuda" else device
    print(f"\n{card}, torch {torch.__version__}, {time.perf_counter() - start:.0f} s")
    for name, row in table.items():
        print(f"{name:40}" + "".join(f"{_cell(outcome):26} " for outcome in row).rstrip())
    if failures := sum(outcome.failed for row in table.values() for outcome in row):
        sys.exit(f"{failures} failed.")
    print("Nothing failed.")


if __name__ == "__main__":
    main()
