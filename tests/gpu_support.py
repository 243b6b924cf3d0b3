"""What the tests of the GPU's kernels share. With no GPU, they run in Triton's interpreter."""

import pytest
import torch

from anyprec_quant.inference.runtime.matrices import gpu_view

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"
needs_gpu = pytest.mark.skipif(DEVICE == "cpu", reason="needs a CUDA GPU")


def use_kernels(monkeypatch):
    """Run the kernels on `DEVICE`, and list the names of those that are launched."""
    pytest.importorskip("triton")
    from anyprec_quant.inference.runtime.matrices import gpu_plan

    if DEVICE == "cpu":
        monkeypatch.setattr(gpu_view, "is_on_gpu", lambda tensor: True)
        # The interpreter's time goes by the number of programs, not by their size.
        monkeypatch.setattr(gpu_plan, "MATVEC_ROWS", 32)
    monkeypatch.setattr(gpu_view.GpuKernels, "is_broken", False)
    launched = []
    run = gpu_plan.Launch.run

    def listed(launch, variant):
        launched.append(launch.kernel.fn.__name__)
        run(launch, variant)

    monkeypatch.setattr(gpu_plan.Launch, "run", listed)
    return launched
