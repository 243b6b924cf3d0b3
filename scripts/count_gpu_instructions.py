"""Compile the GPU's kernels, with no GPU, and count the matvec's instructions for each weight.

    python scripts/count_gpu_instructions.py [--architectures 80 90] [--tokens 1 8] [--json]

It compiles what a bfloat16 model launches, and reads the machine code with Triton's own
cuobjdump. A count is for one thread's pass through the loop over a row, with the loads, the
transposition and the block scales. Spills are bytes of stack or local memory.
"""

import argparse
import json
import os
import re
import subprocess
import tempfile
from pathlib import Path
from typing import Any, NamedTuple

os.environ.pop("TRITON_INTERPRET", None)  # Triton reads it when it is imported.

import numpy as np
import torch
import triton
from support.quality_reports import print_table
from support.random_planes import random_compact
from triton.backends.compiler import GPUTarget

from anyprec_quant.inference.runtime.matrices.gpu_plan import MATVEC_ROWS, GpuPlan, Launch

WORD = 32
# The matvec has a loop for each of these. They differ in length, in this order.
LOOPS = ["2 to 4 bits", "5 bits", "6 to 8 bits"]


class Compiled(NamedTuple):
    kernel: str
    architecture: int
    registers: int
    spilled_bytes: int
    instructions: dict[str, float]
    """For each weight, by the name of the loop."""


def launches(token_counts: list[int]) -> dict[str, Launch]:
    matrix = random_compact("random", 16, 4096, np.random.default_rng(0))
    plan = GpuPlan.of([matrix.view([[16] * 8])], earlier=None)
    found = {"unpack": plan.unpack_launch(torch.arange(16), torch.bfloat16)}
    for tokens in token_counts:
        inputs = torch.zeros(tokens, matrix.columns, dtype=torch.bfloat16)
        preparing, multiplying = plan.matvec_launches(inputs, experts=None)
        found |= {f"prepare {tokens}": preparing, f"matvec {tokens}": multiplying}
    return found


class AbsentGpu(NamedTuple):
    """As much of a driver as Triton needs to compile a launch."""

    architecture: int

    def get_current_target(self) -> GPUTarget:
        return GPUTarget("cuda", self.architecture, WORD)

    def get_current_device(self) -> int:
        return self.architecture  # Triton keeps compiled code by device.

    def get_current_stream(self, device: int) -> None:
        return None


def cuobjdump(flag: str, binary: bytes) -> str:
    tool = Path(triton.knobs.nvidia.cuobjdump.path)
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        Path(file.name).write_bytes(binary)
        beside = {"PATH": str(tool.parent)}  # It runs nvdisasm.
        command = [tool, flag, file.name]
        return subprocess.run(
            command, env=beside, capture_output=True, text=True, check=True
        ).stdout


def count_loops(listing: str) -> list[float]:
    """Return the instructions for each weight of each outermost loop, fewest first."""
    code = {int(at, 16): text for at, text in re.findall(r"/\*(\w{4,5})\*/\s+(.*?);", listing)}
    jumps = ((re.search(r"BRA.*0x(\w+)", text), at) for at, text in code.items())
    loops = [range(int(jump[1], 16), at + 1) for jump, at in jumps if jump]
    loops = [loop for loop in loops if len(loop) > 1]

    def count(loop: range, pattern: str = "") -> int:
        return sum(at in loop and bool(re.search(pattern, text)) for at, text in code.items())

    weights = MATVEC_ROWS * WORD
    counts = []
    for outer in loops:
        if any(outer.start in other and other != outer for other in loops):
            continue
        executed = count(outer)
        for inner in loops:
            if inner.start in outer and inner != outer:  # It repeats until all are looked up.
                repeats = weights // count(inner, r"SHFL\.IDX|LDG\.E\.U16")
                executed += (repeats - 1) * count(inner)
        counts.append(executed / weights)
    return sorted(counts)


def examine(name: str, launch: Launch, architecture: int) -> Compiled:
    triton.runtime.driver.set_active(AbsentGpu(architecture))
    binary = launch.compile().asm["cubin"]
    usage: dict[str, Any] = dict(re.findall(r"(\w+):(\d+)", cuobjdump("-res-usage", binary)))
    instructions = {}
    if name.startswith("matvec"):
        instructions = dict(zip(LOOPS, count_loops(cuobjdump("-sass", binary)), strict=True))
    spilled = int(usage["STACK"]) + int(usage["LOCAL"])
    return Compiled(name, architecture, int(usage["REG"]), spilled, instructions)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--architectures", type=int, nargs="+", default=[80, 90])
    parser.add_argument("--tokens", type=int, nargs="+", default=[1, 2, 4, 8])
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args(arguments)
    results = [
        examine(name, launch, architecture)
        for architecture in options.architectures
        for name, launch in launches(options.tokens).items()
    ]
    if options.json:
        print(json.dumps([result._asdict() for result in results]))
        return
    lines = []
    for each in results:
        counts = [f"{each.instructions[loop]:.1f}" if each.instructions else "" for loop in LOOPS]
        usage = str(each.registers), str(each.spilled_bytes)
        lines.append([each.kernel, f"sm_{each.architecture}", *usage, *counts])
    print_table(["kernel and tokens", "for", "registers", "spills", *LOOPS], lines)


if __name__ == "__main__":
    main()
