"""The hardware under torch: a device, its memory and dtypes, and the CPU's threads.

If an accelerator fails, the work goes on on the CPU. There our kernels run on torch's own OpenMP
threads. Those spin for a while after each of its operations, so a second pool would compete with
them for the cores 200 times a token.
"""

import ctypes
import gc
import os
import re
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

import psutil
import torch

from anyprec_quant.errors import AnyprecError, check_choice, first_line
from anyprec_quant.kernels.codegen.jit import Threads
from anyprec_quant.kernels.codegen.targets import supported_targets, usual_target
from anyprec_quant.progress import notify

T = TypeVar("T")

CPU = torch.device("cpu")
CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")
# Only some allocators raise torch.OutOfMemoryError. Apple's, the CPU's and cuBLAS's do not.
_DEVICE_IS_FULL = re.compile(r"out.of.(device.)?memory|ALLOC_FAILED|Invalid buffer size", re.I)
_HOST_IS_FULL = re.compile(r"DefaultCPUAllocator|std::bad_alloc")
_DEVICE_ERRORS = RuntimeError, AssertionError, ImportError  # as torch refuses a device
_Worker = ctypes.CFUNCTYPE(None, ctypes.c_void_p)
# A thread pays for itself from about this many weights: little for one that is already spinning,
# much for one that must be started.
_OPENMP_SHARE = 1 << 16
_PYTHON_SHARE = 1 << 22
# oneDNN compiles code for each new shape, which a smaller matmul cannot repay.
_ONEDNN_FROM_PRODUCTS = 1 << 25


def resolve_device(device: str | torch.device | None) -> torch.device:
    """Return the device that was asked for, checked. The default is CUDA, or else the CPU."""
    if device is None:
        return _default_device()
    try:
        return _try_device(device)
    except _DEVICE_ERRORS as error:
        raise AnyprecError(
            f"Cannot use the device {str(device)!r} ({first_line(error)}). Pass --device cpu."
        ) from error


@cache
def _default_device() -> torch.device:
    if torch.cuda.is_available():
        try:
            return _try_device("cuda")
        except _DEVICE_ERRORS as error:
            notify(f"torch cannot use the GPU ({first_line(error)}), so this runs on the CPU.")
    return CPU


def _try_device(device: str | torch.device) -> torch.device:
    """Run a matmul there. A GPU can be present and full, or too old for torch's kernels."""
    probe = torch.ones(2, 2, device=device)
    (probe @ probe).sum().item()
    return probe.device


def with_cpu_fallback(run: Callable[[str], T], device: str | None) -> T:
    """Return `run(device)` or, if that fails in torch on an accelerator, `run("cpu")`."""
    with cpu_fallback(resolve_device(device)) as first:
        return run(first)
    return run("cpu")


@contextmanager
def cpu_fallback(device: torch.device) -> Iterator[str]:
    """Suppress a torch error on an accelerator, such as a full one, and tell the user of it.

    The caller then continues on the CPU, where a fault that was not the device's will show again.
    """
    try:
        with releasing_memory():
            yield str(device)
    except (RuntimeError, AnyprecError) as caught:
        error = _torch_error(caught)
        if device == CPU or error is None:
            raise
        cause = first_line(error).partition(". ")[0]
        notify(f"The device {str(device)!r} failed ({cause}), so this goes on on the CPU.")


@contextmanager
def releasing_memory() -> Iterator[None]:
    """At the end, free the GPU memory of models no longer in use. Each is a cycle of references."""
    try:
        yield
    finally:
        if torch.cuda.is_initialized():
            gc.collect()
            torch.cuda.empty_cache()


def _torch_error(error: BaseException | None) -> RuntimeError | None:
    """Find torch's own error behind one of ours, which may have reworded it."""
    while isinstance(error, AnyprecError):
        error = error.__cause__
    return error if isinstance(error, RuntimeError) else None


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
    """Return the fastest kernel target that this CPU runs, unless ANYPREC_TARGET names another."""
    return check_choice("ANYPREC_TARGET", usual_target(), supported_targets())


def has_fast_bfloat16(device: torch.device) -> bool:
    """Tell whether bfloat16 matmuls beat float32 here. Emulated ones are several times slower."""
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    if device.type != "cpu" or not torch.backends.mkldnn.is_available():
        return False
    native = torch.cpu._is_avx512_bf16_supported() or torch.cpu._is_amx_tile_supported()
    enabled = bool(torch.backends.mkldnn.enabled)
    return native and enabled and torch.ops.mkldnn._is_mkldnn_bf16_supported()


def linear(inputs: torch.Tensor, weight: torch.Tensor) -> torch.Tensor:
    """Return `inputs @ weight.T`, outside autograd.

    In float32 on an x86 CPU, torch would use MKL, which on AMD's takes up to three times as long
    as oneDNN.
    """
    is_float = inputs.is_cpu and inputs.dtype == weight.dtype == torch.float32
    is_large = inputs.numel() * len(weight) >= _ONEDNN_FROM_PRODUCTS
    if (
        is_float
        and is_large
        and torch.backends.mkl.is_available()
        and torch.backends.mkldnn.enabled
    ):
        return torch.ops.mkldnn._linear_pointwise(inputs, weight, None, "none", [], "")
    return torch.nn.functional.linear(inputs, weight)


def free_memory(device: torch.device) -> int | None:
    """Return the bytes that can still be allocated on a device, or None if that is unknown."""
    if device.type == "cuda":
        unclaimed = torch.cuda.mem_get_info(device)[0]
        # torch holds on to what it has freed. `memory_reserved` would first sort all its counts.
        counts = torch.cuda.memory_stats_as_nested_dict(device)
        held, used = (counts[f"{n}_bytes"]["all"]["current"] for n in ("reserved", "allocated"))
        return unclaimed + held - used
    if device.type != "cpu":
        return None
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # no container, or "max"
        limit = int(CONTAINER_LIMIT.read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def require_memory(flag: str, nbytes: int, device: torch.device, knob: str = "--seq-len") -> None:
    """Say how much memory an option needs, or refuse it and name the `knob` that lowers that."""
    need = f"{flag} needs about {nbytes / 1e9:.2f} GB of memory on {device}"
    if (free := free_memory(device)) is not None and nbytes > free:
        raise AnyprecError(
            f"{need}, and {max(free, 0) / 1e9:.2f} GB is free. Lower {knob}, or leave out {flag}."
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
        if (error := _torch_error(caught)) is None:
            raise
        if _HOST_IS_FULL.search(str(error)):
            raise MemoryError(first_line(error)) from error
        if isinstance(error, torch.OutOfMemoryError) or _DEVICE_IS_FULL.search(str(error)):
            raise AnyprecError(
                f"The accelerator ran out of memory ({first_line(error).partition('. ')[0]}). "
                "Pass --device cpu."
            ) from error
        raise


@ctypes.CFUNCTYPE(None, _Worker, ctypes.c_void_p, ctypes.c_uint, ctypes.c_uint)
def _launch_python_threads(
    worker: Callable[[int], None], arguments: int, threads: int, _flags: int
) -> None:
    """Stand in for `GOMP_parallel`, with threads that end with the call and so never spin."""
    with ThreadPoolExecutor(threads - 1) as pool:
        try:
            for _ in range(threads - 1):
                pool.submit(worker, arguments)
        finally:
            worker(arguments)  # Takes whatever rows are left, even if no thread could start.


def _find_openmp() -> Any:
    """Return `GOMP_parallel` from torch's OpenMP, or None. LLVM's and Intel's have it too."""
    try:
        # A search from a library's handle covers its dependencies, and no other copy of OpenMP.
        return ctypes.CDLL(torch._C.__file__).GOMP_parallel
    except (OSError, AttributeError):
        return None


@cache
def _launcher() -> tuple[int, int]:
    openmp = _find_openmp()
    address = ctypes.cast(openmp or _launch_python_threads, ctypes.c_void_p).value or 0
    return address, _OPENMP_SHARE if openmp else _PYTHON_SHARE


def threads_for(weights: int) -> Threads:
    """Return the threads that are to share a matmul with this many weights."""
    address, share = _launcher()
    # All or one: libgomp ends and restarts threads whenever their number changes.
    return Threads(address, torch.get_num_threads() if weights >= 2 * share else 1)


@contextmanager
def without_spinning() -> Iterator[None]:
    """Within the context, make torch's idle threads sleep, leaving the cores to other processes.

    libgomp reads its settings only when it is loaded, but it hardly spins while it has more threads
    than there are cores. So a thread of ours keeps that many idle.
    """
    with ThreadPoolExecutor(1) as owner:
        if (openmp := _find_openmp()) is not None:
            owner.submit(
                openmp, _Worker(lambda _: None), None, (os.cpu_count() or 1) + 1, 0
            ).result()
        yield
