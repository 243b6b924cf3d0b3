"""Time calibration and measure its private memory, on a model or on a Llama-3-8B-shaped one.

    python scripts/benchmark_calibration.py MODEL [--method fisher] [--samples N]
    python scripts/benchmark_calibration.py MODEL --llama-8b-layers 32

With --llama-8b-layers, MODEL lends only its tokenizer to random weights, which take 2.1 GB of
temporary disk and 0.44 GB for each layer. To stand in for a CPU without native bfloat16, set
ONEDNN_MAX_CPU_ISA=AVX2. Private memory is sampled from /proc, so this needs Linux.
"""

import argparse
import re
import tempfile
import threading
import time
from pathlib import Path

import numpy as np
import torch
import transformers

from anyprec_quant import calibrate
from anyprec_quant.checkpoints.tensorfile import DTYPES, Spec, create_file
from anyprec_quant.model.lazy import has_fast_bfloat16


def save_llama_8b(folder: Path, layers: int, tokenizer: str) -> None:
    config = transformers.LlamaConfig(
        vocab_size=128_256,
        hidden_size=4096,
        intermediate_size=14_336,
        num_hidden_layers=layers,
        num_attention_heads=32,
        num_key_value_heads=8,
    )
    config.save_pretrained(folder)
    transformers.AutoTokenizer.from_pretrained(tokenizer).save_pretrained(folder)
    with torch.device("meta"):
        shapes = transformers.LlamaForCausalLM(config).state_dict()
    specs = {name: Spec("BF16", tuple(value.shape)) for name, value in shapes.items()}
    # Drawing 8 billion numbers would take longer than calibrating, so one draw is repeated.
    noise = np.random.default_rng(0).normal(0, 0.01, 4_000_037).astype(DTYPES["BF16"])
    for tensor in create_file(folder / "model.safetensors", specs).values():
        values = noise if len(tensor.shape) > 1 else np.ones(tensor.size)
        for start in range(0, tensor.size, values.size):
            tensor.write(values[: tensor.size - start], at=start)


def private_bytes() -> int:
    """Anonymous resident memory. Mapped file pages, which the system can drop, do not count."""
    return 1024 * int(re.findall(r"RssAnon:\s+(\d+)", Path("/proc/self/status").read_text())[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("model")
    parser.add_argument("--llama-8b-layers", type=int)
    parser.add_argument("--method", default="activation")
    parser.add_argument("--samples", type=int)
    arguments = parser.parse_args()

    with tempfile.TemporaryDirectory() as scratch:
        model = arguments.model
        if arguments.llama_8b_layers:
            model = Path(scratch, "model")
            save_llama_8b(model, arguments.llama_8b_layers, arguments.model)
        readings, finished = [private_bytes()], threading.Event()

        def watch() -> None:
            while not finished.wait(0.01):
                readings.append(private_bytes())

        threading.Thread(target=watch, daemon=True).start()
        started, cpu_started = time.perf_counter(), time.process_time()
        report = calibrate(
            model,
            Path(scratch, "importance.safetensors"),
            method=arguments.method,
            samples=arguments.samples,
            device="cpu",
        )
        seconds, cpu_seconds = time.perf_counter() - started, time.process_time() - cpu_started
        finished.set()

    products = "bfloat16" if has_fast_bfloat16(torch.device("cpu")) else "float32"
    print(f"{report.method}, {report.tokens:,} tokens, {report.tensors} tensors")
    print(f"{torch.get_num_threads()} threads, 16-bit weights multiplied in {products}")
    print(f"{seconds:.1f} s, {cpu_seconds:.1f} s of CPU time")
    print(
        f"private memory: {readings[0] / 1e9:.2f} GB before, {max(readings) / 1e9:.2f} GB at peak"
    )


if __name__ == "__main__":
    main()
