"""Refinement: gather each layer's Hessian, under which its tensor is quantized again.

A token counts by the size of the loss's gradient at the layer's output, as in GuidedQuant (Kim et
al., 2025). That takes a backward pass through all blocks, so each layer's weighted inputs wait in
a file of their own, and only one Hessian is in memory at a time.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path

import numpy as np
import torch

from anyprec_quant.calibration.activation import refuse_non_finite
from anyprec_quant.calibration.backward import (
    Layer,
    backpropagate,
    matmul_dtype,
    probe_gradient,
    token_shares,
)
from anyprec_quant.model.conversions import Link
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import Structure

from .refine_rows import Curvature, factorize

LEAST_TOKENS = 16
TOKENS_AT_ONCE = 2048
HESSIAN_ROWS_AT_ONCE = 512
WEIGHTS_AT_ONCE = 1 << 21
LEAST_ROWS_AT_ONCE = 256


def input_bytes(structure: Structure, links: Iterable[Link], tokens: int) -> int:
    """The size of the `InputFiles`, counting a stack of experts as if each token went to one."""
    parameters = {link.parameter for link in links}
    return 2 * tokens * sum(structure.parameters[name].columns for name in parameters)


class InputFiles:
    """Each layer's weighted inputs, bfloat16 [tokens, columns], growing window by window."""

    def __init__(
        self, folder: Path, streamed: StreamedModel, structure: Structure, links: Sequence[Link]
    ) -> None:
        self.streamed = streamed
        self.structure = structure
        self.links = links
        layers = dict.fromkeys((link.parameter, link.parameter_group) for link in links)
        self.paths = {layer: folder / f"{number}.inputs" for number, layer in enumerate(layers)}
        folder.mkdir(exist_ok=True)

    def sizes(self) -> list[int]:
        return [path.stat().st_size if path.exists() else 0 for path in self.paths.values()]

    def rewind(self, sizes: Sequence[int]) -> None:
        """Drop what an unfinished window wrote."""
        for path, size in zip(self.paths.values(), sizes, strict=True):
            with path.open("ab") as file:
                file.truncate(size)

    def add(self, window: torch.Tensor, random: np.random.Generator) -> None:
        """Append one window's tokens, each scaled by the root of its share."""

        def append(layer: Layer, inputs: torch.Tensor, gradient: torch.Tensor) -> None:
            if layer not in self.paths:
                return
            sizes = inputs.float().square().sum(dim=1)
            shares = token_shares(sizes, gradient.square().sum(dim=1)).sqrt()[:, None]
            weighted = inputs * shares.to(inputs.dtype)
            if not weighted.sum().isfinite():
                refuse_non_finite(self.streamed, f"The gradient at {layer[0]}")
            # Some models show every token to every expert, and weight most of the outputs by zero.
            weighted = weighted[shares[:, 0] > 0].bfloat16().cpu().contiguous()
            with self.paths[layer].open("ab") as file:
                file.write(weighted.view(torch.uint8).numpy().data)

        seeded = window, lambda logits, _span: probe_gradient(logits, random)
        backpropagate(self.streamed, self.structure, [seeded], append)

    def curvature(
        self,
        layer: Layer,
        transform: Callable[[torch.Tensor, int], torch.Tensor] | None = None,
        together: int = 1,
    ) -> Curvature | None:
        """None for a layer that too few tokens reached.

        `transform` changes the Hessian's basis, given how many tokens it was summed over.
        `together` is as in `factorize`.
        """
        columns = self.structure.parameters[layer[0]].columns
        tokens = self.paths[layer].stat().st_size // (2 * columns)
        if tokens < LEAST_TOKENS:
            return None
        device = self.streamed.device
        dtype = matmul_dtype(self.streamed)
        hessian = torch.zeros(columns, columns, device=device)
        with self.paths[layer].open("rb") as file:
            for _ in range(0, tokens, TOKENS_AT_ONCE):
                patterns = torch.from_numpy(np.fromfile(file, np.int16, TOKENS_AT_ONCE * columns))
                inputs = patterns.view(torch.bfloat16).view(-1, columns).to(device, dtype)
                _add_lower_half(hessian, inputs)
        hessian.tril_().add_(hessian.tril(-1).T)
        hessian = transform(hessian, tokens) if transform else hessian
        return factorize(hessian, tokens, dtype, together)


def _add_lower_half(hessian: torch.Tensor, inputs: torch.Tensor) -> None:
    """Add ``inputs.T @ inputs`` up to the diagonal, which takes half the time of the whole."""
    for start in range(0, len(hessian), HESSIAN_ROWS_AT_ONCE):
        stop = start + HESSIAN_ROWS_AT_ONCE
        hessian[start:stop, :stop] += inputs[:, start:stop].T @ inputs[:, :stop]


def link_rows(link: Link, group_rows: int) -> np.ndarray:
    """The rows of a file tensor, counted through its experts, that a link covers."""
    rows = torch.arange(group_rows)[link.tensor_rows]
    return rows.numpy() + link.tensor_group * group_rows
