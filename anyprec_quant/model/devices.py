"""Which device to use, and what it has to offer."""

import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil
import torch

from anyprec_quant.errors import AnyprecError, check_choice, first_line
from anyprec_quant.kernels.codegen.targets import supported_targets
from anyprec_quant.progress import notify

CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Only some allocators raise torch.OutOfMemoryError. Apple's, the CPU's and cuBLAS's do not.
_DEVICE_IS_FULL = re.compile(r"out.of.(device.)?memory|ALLOC_FAILED|Invalid buffer size", re.I)
_HOST_IS_FULL = re.compile(r"DefaultCPUAllocator|std::bad_alloc")


def resolve_device(device: str | torch.device | None) -> torch.device:
    """The device asked for, checked, or else the accelerator if there is one."""
    if device is None:
        device = torch.accelerator.current_accelerator(check_available=True) or "cpu"
    try:
        probe = torch.ones(1, device=device)
        probe.item()
    except (RuntimeError, AssertionError, ImportError) as error:
        raise AnyprecError(
            f"Cannot use the device {str(device)!r} ({first_line(error)}). Pass --device cpu."
        ) from error
    return probe.device


def check_dtype(dtype: torch.dtype, device: torch.device) -> None:
    """Refuse a dtype that the device lacks, as Apple's GPUs do float64."""
    try:
        torch.ones(1, dtype=dtype).to(device)
    except TypeError as error:
        raise AnyprecError(
            f"The device {str(device)!r} has no {str(dtype).removeprefix('torch.')}. "
            "Pass --dtype float32, or --device cpu."
        ) from error


def default_target() -> str:
    """The fastest that this CPU can run, unless ANYPREC_TARGET names another."""
    runnable = supported_targets()
    return check_choice("ANYPREC_TARGET", os.environ.get("ANYPREC_TARGET") or runnable[0], runnable)


def has_fast_bfloat16(device: torch.device) -> bool:
    """Whether bfloat16 matmuls beat float32 here. Emulated ones are several times slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    enabled = bool(torch.backends.mkldnn.enabled)
    return native and enabled and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def free_memory(device: torch.device) -> int | None:
    """The bytes that can still be allocated on a device, if that can be told."""
    if device.type != "cpu":
        return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # no container, or "max"
        limit = int(CONTAINER_LIMIT.read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def require_memory(flag: str, nbytes: int, device: torch.device) -> None:
    """Say how much memory an option needs, or refuse it if that much is not free."""
    need = f"{flag} needs about {nbytes / 1e9:.2f} GB of memory on {device}"
    if (free := free_memory(device)) is not None and nbytes > free:
        raise AnyprecError(
            f"{need}, and {max(free, 0) / 1e9:.2f} GB is free. "
            f"Lower --seq-len, or leave out {flag}."
        )
    notify(f"{need}.")


@contextmanager
def explain_out_of_memory() -> Iterator[None]:
    """Turn a full accelerator into advice that suits every command that has `--device`.

    A full host raises MemoryError, as it does in NumPy. Any other error passes unchanged.
    """
    try:
        yield
    except (RuntimeError, AnyprecError) as caught:
        # A model's failure may have been reworded on its way here, with the wrong advice.
        error = caught.__cause__ if isinstance(caught, AnyprecError) else caught
        if not isinstance(error, RuntimeError):
            raise
        if _HOST_IS_FULL.search(str(error)):
            raise MemoryError(first_line(error)) from error
        if isinstance(error, torch.OutOfMemoryError) or _DEVICE_IS_FULL.search(str(error)):
            raise AnyprecError(
                f"The accelerator ran out of memory ({first_line(error).partition('. ')[0]}). "
                "Pass --device cpu."
            ) from error
        raise
