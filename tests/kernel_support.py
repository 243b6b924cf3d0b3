"""What the tests of products in integers share."""

import torch

from anyprec_quant.kernels.matmul.targets import TARGETS, supported_targets

NATIVE = [name for name in supported_targets() if TARGETS[name].dot]
ARM = [name for name, target in TARGETS.items() if target.is_arm]


def normal(*shape, dtype=torch.float16):
    return torch.randn(shape, generator=torch.Generator().manual_seed(0)).to(dtype)
