"""Fisher importances: each weight's squared gradient, summed over windows in float32.

This is the measure of SqueezeLLM (Kim et al., 2023), which Any-Precision LLM uses. The weights
stay in their files and the sums in theirs, so memory goes to one window's activations.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch

from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.progress import notify, progress_bar
from anyprec_quant.source.model.conversions import Link, as_channels
from anyprec_quant.source.model.devices import require_memory
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure

from .activation import refuse_non_finite, uniform_level
from .backward import Stash, WindowLoss, estimate_memory


def measure_fisher(
    streamed: StreamedModel,
    structure: Structure,
    windows: Sequence[torch.Tensor],
    outputs: Mapping[str, StoredTensor],
) -> int:
    """Add the squared gradients to `outputs`, which start as float32 zeros shaped as the weights.

    Returns the number of matrices and experts that no token reached.
    """
    streamed.require_causal("--method fisher", "Use --method activation")
    links = defaultdict(list)
    for link in structure.links:
        if link.tensor in outputs:
            links[link.parameter].append(link)

    def accumulate(name: str, parameter: torch.Tensor) -> None:
        gradient = parameter.grad
        parameter.grad = None
        if gradient is not None:
            squares = as_channels(gradient.square_().cpu(), structure.parameters[name])
            if not squares.sum().isfinite():
                refuse_non_finite(streamed, f"The gradient of {name}")
            for link in links[name]:
                _add(outputs[link.tensor], structure.matrices[link.tensor], link, squares)

    for name in links:
        parameter = streamed.model.get_parameter(name).requires_grad_()
        parameter.register_post_accumulate_grad_hook(partial(accumulate, name))
    longest = max(windows, key=len)
    with torch.enable_grad():
        needed = estimate_memory(streamed, structure, longest)
        require_memory("--method fisher", needed, streamed.device)
        disk = sum(output.nbytes for output in outputs.values())
        notify(f"Its importances take {disk / 1e9:.2f} GB of disk.")
        for window in progress_bar("Calibrating", windows, unit="window"):
            # The mean loss of a full window. A shorter one counts for less, token for token.
            gradient = partial(_cross_entropy_gradient, window, len(longest) - 1)
            WindowLoss(streamed, window, gradient).forward(Stash().put).backward()
    return sum(_fill_unreached(outputs[name], structure.matrices[name]) for name in outputs)


def _cross_entropy_gradient(
    window: torch.Tensor, divisor: int, logits: torch.Tensor, span: slice
) -> torch.Tensor:
    targets = window[1:][span].to(logits.device)
    gradient = logits.softmax(dim=1)
    gradient[torch.arange(len(targets), device=logits.device), targets] -= 1
    gradient[len(targets) :] = 0  # The last token predicts nothing in the window.
    return gradient.div_(divisor)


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
