"""The instruction sets that kernels are compiled for, and which of them this CPU has.

In `matmul`, `float_decoders` has each one's code for floats, and `codes` and `int8` for integers.
"""

import ctypes
import os
import platform
from contextlib import suppress
from functools import cache
from typing import NamedTuple

from llvmlite import binding

_AT_HWCAP = 16
_HWCAP_ASIMDDP = 1 << 20
_PF_ARM_V82_DP_INSTRUCTIONS_AVAILABLE = 43


class Target(NamedTuple):
    """An instruction set."""

    features: tuple[str, ...]  # LLVM's names
    step: int  # columns a step, in floats
    float_entries: int  # the longest float32 table that one instruction looks up
    byte_entries: int  # the same for bytes
    vector_bytes: int = 0
    dot: str | None = None  # the instruction that multiplies bytes, if integers pay

    @property
    def is_arm(self) -> bool:
        return "neon" in self.features


_AVX2 = ("avx2", "fma", "f16c")
_AVX512 = (*_AVX2, "avx512f", "avx512bw", "avx512dq", "avx512vl")
_VBMI = (*_AVX512, "avx512vbmi", "avx512vnni")

# Fastest first.
TARGETS = {
    "avx512bf16": Target((*_VBMI, "avx512bf16"), 64, 32, 128, 64, "vpdpbusd"),
    "avx512vbmi": Target(_VBMI, 64, 32, 128, 64, "vpdpbusd"),
    "avx512": Target(_AVX512, 64, 32, 16, 64, "pmaddubsw"),
    "avx2vnni": Target((*_AVX2, "avxvnni"), 32, 8, 16, 32, "vpdpbusd"),
    "avx2": Target(_AVX2, 32, 8, 16, 32, "pmaddubsw"),
    "neondot": Target(("neon", "dotprod"), 32, 0, 64, 16, "sdot"),
    "neon": Target(("neon",), 32, 0, 64, 16, "smull"),
    "portable": Target((), 32, 0, 0),
}


@cache
def supported_targets() -> tuple[str, ...]:
    """Return the targets that this CPU can run, fastest first."""
    present = host_features()
    return tuple(name for name, target in TARGETS.items() if present.issuperset(target.features))


def usual_target() -> str:
    """Return the target that ANYPREC_TARGET names, or else the fastest that this CPU can run."""
    return os.environ.get("ANYPREC_TARGET") or supported_targets()[0]


def features_of(target: str) -> tuple[str, ...]:
    """Return the features to compile a target with. Raise ValueError if this CPU lacks them."""
    if target not in supported_targets():
        raise ValueError(f"This CPU runs {', '.join(supported_targets())}, but not {target}.")
    return TARGETS[target].features


def host_features() -> set[str]:
    """Return the features that both the CPU and its operating system support, by LLVM's names."""
    if platform.machine().lower() in ("arm64", "aarch64") and _runs_arm_code():
        # LLVM reports nothing on macOS, and no dot product on Linux. Every arm64 has NEON.
        return {"neon", "dotprod"} if _has_arm_dot_product() else {"neon"}
    try:
        return {name for name, present in binding.get_host_cpu_features().items() if present}
    except RuntimeError:  # LLVM cannot tell on every platform.
        return set()


def _runs_arm_code() -> bool:
    """Tell whether this process is arm64. An emulated x86 or a 32-bit Python is not."""
    return binding.get_process_triple().startswith(("arm64", "aarch64"))


def _has_arm_dot_product() -> bool:
    system = platform.system()
    with suppress(OSError, AttributeError):
        if system == "Darwin":
            return True  # Every Apple chip that runs macOS has it, from the M1 on.
        if system == "Windows":
            ask = ctypes.CDLL("kernel32").IsProcessorFeaturePresent
            return bool(ask(_PF_ARM_V82_DP_INSTRUCTIONS_AVAILABLE))
        return bool(ctypes.CDLL(None).getauxval(_AT_HWCAP) & _HWCAP_ASIMDDP)
    return False
