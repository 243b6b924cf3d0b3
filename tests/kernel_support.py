"""What the tests of products in integers share."""

import torch

from anyprec_quant.kernels.matmul.targets import TARGETS, supported_targets

NATIVE = [name for name in supported_targets() if TARGETS[name].dot]
# One of each kind of x86 code, for a CPU that has only AVX2.
SPELLED = ["avx512vbmi", "avx512", "avx2vnni"] if "avx2" in NATIVE else []
ARM = [name for name, target in TARGETS.items() if target.is_arm]


def normal(*shape, dtype=torch.float16):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)
