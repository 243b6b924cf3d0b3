"""Quantize an LLM once, on a CPU, and run it at every width from 3 to 8 bits.

Names are imported on first use, so importing the package loads neither Numba nor torch.
"""

# ruff: noqa: E402

from . import startup

startup.guard_main()  # Before any other import.
startup.mount_kernels()

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import AnyprecError

if TYPE_CHECKING:
    from .inference.runtime.hf.loading import load, set_precision, use_precision
    from .jobs.calibrate import calibrate
    from .jobs.chat import chat
    from .jobs.evaluate import evaluate
    from .jobs.export import export
    from .jobs.generate import generate
    from .jobs.inspect import inspect
    from .jobs.quantize import quantize
    from .jobs.serve import serve
    from .kmeans.clustering import kmeans_1d, two_means_1d
    from .kmeans.codebooks import seed, upscale
    from .kmeans.prepare import prepare
    from .kmeans.quantize_matrix import quantize_matrix

__all__ = [
    "AnyprecError",
    "calibrate",
    "chat",
    "evaluate",
    "export",
    "generate",
    "inspect",
    "kmeans_1d",
    "load",
    "prepare",
    "quantize",
    "quantize_matrix",
    "seed",
    "serve",
    "set_precision",
    "two_means_1d",
    "upscale",
    "use_precision",
]

_HOMES = {
    "prepare": "kmeans.prepare",
    "seed": "kmeans.codebooks",
    "upscale": "kmeans.codebooks",
    "kmeans_1d": "kmeans.clustering",
    "two_means_1d": "kmeans.clustering",
    "quantize_matrix": "kmeans.quantize_matrix",
    "calibrate": "jobs.calibrate",
    "chat": "jobs.chat",
    "evaluate": "jobs.evaluate",
    "export": "jobs.export",
    "generate": "jobs.generate",
    "inspect": "jobs.inspect",
    "quantize": "jobs.quantize",
    "serve": "jobs.serve",
    "load": "inference.runtime.hf.loading",
    "set_precision": "inference.runtime.hf.loading",
    "use_precision": "inference.runtime.hf.loading",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = getattr(import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return list(__all__)
