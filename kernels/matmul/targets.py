"""The instruction sets that products are compiled for. `decoders` has the code for each."""

from typing import NamedTuple


class Target(NamedTuple):
    """An instruction set."""

    features: tuple[str, ...]  # LLVM's names
    step: int  # columns a step, and bytes in a vector
    float_entries: int  # the longest float32 table that one instruction looks up
    byte_entries: int  # the same for bytes


_AVX2 = ("avx2", "fma", "f16c")
_AVX512 = (*_AVX2, "avx512f", "avx512bw", "avx512dq", "avx512vl")

# Fastest first.
TARGETS = {
    "avx512bf16": Target((*_AVX512, "avx512vbmi", "avx512bf16"), 64, 32, 128),
    "avx512vbmi": Target((*_AVX512, "avx512vbmi"), 64, 32, 128),
    "avx512": Target(_AVX512, 64, 32, 16),
    "avx2": Target(_AVX2, 32, 8, 16),
    "portable": Target((), 32, 0, 0),
}
