"""Fisher importances: each weight's squared gradient, summed over windows in float32.

This is the measure of SqueezeLLM (Kim et al., 2023), which Any-Precision LLM uses. The weights
stay in their files and the sums in theirs, so memory goes to one window's activations.
"""

import sys
import weakref
from collections import defaultdict
from collections.abc import Iterable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np
import psutil
import torch
from tqdm import tqdm

from anyprec_quant.checkpoints.plan import Matrix
from anyprec_quant.checkpoints.tensorfile import StoredTensor
from anyprec_quant.errors import AnyprecError

from .calibration import refuse_non_finite, uniform_level
from .conversions import Link, as_channels
from .lazy import LazyTensor
from .streaming import StreamedModel
from .structure import Structure

CONTAINER_LIMIT = Path("/sys/fs/cgroup/memory.max")


def measure_fisher(
    streamed: StreamedModel,
    structure: Structure,
    windows: Iterable[torch.Tensor],
    longest: torch.Tensor,
    outputs: Mapping[str, StoredTensor],
) -> int:
    """Add to each tensor in `outputs`, which starts as float32 zeros of the weight's shape.

    Returns the number of matrices and experts that no token reached.
    """
    links = defaultdict(list)
    for link in structure.links:
        if link.tensor in outputs:
            links[link.parameter].append(link)

    def accumulate(name: str, parameter: torch.Tensor) -> None:
        gradient, parameter.grad = parameter.grad, None
        if gradient is not None:
            squares = as_channels(gradient.square_().cpu(), structure.parameters[name])
            if not squares.sum().isfinite():
                refuse_non_finite(streamed, f"The gradient of {name}")
            for link in links[name]:
                _add(outputs[link.tensor], structure.matrices[link.tensor], link, squares)

    for name in links:
        parameter = streamed.model.get_parameter(name).requires_grad_()
        parameter.register_post_accumulate_grad_hook(partial(accumulate, name))
    with torch.enable_grad():
        _announce_memory(estimate_memory(streamed, structure, longest), streamed.device, outputs)
        for window in windows:
            # The mean loss of a full window. A shorter one counts for less, token for token.
            (_summed_loss(streamed, window) / (len(longest) - 1)).backward()
    return sum(_fill_unreached(outputs[name], structure.matrices[name]) for name in outputs)


def _summed_loss(streamed: StreamedModel, window: torch.Tensor) -> torch.Tensor:
    logits = streamed.logits(window)[:-1]
    return torch.nn.functional.cross_entropy(logits, window[1:].to(logits.device), reduction="sum")


def _add(output: StoredTensor, matrix: Matrix, link: Link, squares: torch.Tensor) -> None:
    # Read and written back, because a write through a mapping crashes when the disk is full.
    group = output.read().reshape(matrix.groups, *matrix.shape[-2:])[link.tensor_group].copy()
    channels = as_channels(torch.from_numpy(group), matrix)[0]
    channels[link.tensor_rows] += squares[link.parameter_group, link.parameter_rows]
    output.write(group, at=link.tensor_group * group.size)


def _fill_unreached(output: StoredTensor, matrix: Matrix) -> int:
    levels = output.read().reshape(matrix.groups, -1).mean(axis=1, dtype=np.float64)
    size = matrix.size // matrix.groups
    unreached = np.flatnonzero(levels == 0).tolist()
    for group in unreached:
        output.write(np.full(size, uniform_level(torch.from_numpy(levels))), at=group * size)
    return len(unreached)


def estimate_memory(streamed: StreamedModel, structure: Structure, window: torch.Tensor) -> int:
    """The bytes that a backward pass over `window` needs, from a rehearsal that keeps nothing."""
    seen: weakref.WeakSet[torch.UntypedStorage] = weakref.WeakSet()
    sizes = []

    def count(tensor: torch.Tensor) -> None:
        if not isinstance(tensor, LazyTensor) and (storage := tensor.untyped_storage()) not in seen:
            seen.add(storage)
            sizes.append(storage.nbytes())

    with streamed.skipping(), torch.autograd.graph.saved_tensors_hooks(count, lambda _: window):
        _summed_loss(streamed, window)
    # On top of the saved activations come the gradients of the largest, usually the logits; then
    # a weight's gradient, its sum, and for a stack of experts one more being added to it.
    largest_weight = max(4 * matrix.size for matrix in structure.parameters.values())
    return sum(sizes) + 2 * max(sizes) + 3 * largest_weight


def free_memory(device: torch.device) -> int | None:
    """The bytes that can still be allocated on a device, if that can be told."""
    if device.type != "cpu":
        return torch.cuda.mem_get_info(device)[0] if device.type == "cuda" else None
    free = psutil.virtual_memory().available
    with suppress(OSError, ValueError):  # no container, or "max"
        limit = int(CONTAINER_LIMIT.read_text())
        free = min(free, limit - psutil.Process().memory_info().rss)
    return free


def _announce_memory(
    needed: int, device: torch.device, outputs: Mapping[str, StoredTensor]
) -> None:
    free = free_memory(device)
    need = f"Fisher importances need about {needed / 1e9:.2f} GB of memory on {device}"
    if free is not None and needed > free:
        raise AnyprecError(
            f"{need}, and {max(free, 0) / 1e9:.2f} GB is free. "
            "Lower --seq-len, or use --method activation."
        )
    disk = sum(output.nbytes for output in outputs.values())
    tqdm.write(f"{need}, and {disk / 1e9:.2f} GB of disk.", file=sys.stderr)
