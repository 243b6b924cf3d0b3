"""Gather each layer's Hessians, under which its tensor is quantized again.

A token counts by the size of the loss's gradient at the layer's output, as in GuidedQuant (Kim et
al., 2025). That takes a backward pass through all blocks, so each layer's weighted inputs wait in
a file of their own, and only one layer's Hessians are in memory at a time.
"""

from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch

from anyprec_quant.calibration.activation import refuse_non_finite
from anyprec_quant.calibration.backward import (
    TEMPERING,
    Layer,
    backpropagate,
    matmul_dtype,
    probe_gradient,
    token_shares,
)
from anyprec_quant.source.model.conversions import Link
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure

from .refine_rows import FactoredHessian, factorize

LEAST_TOKENS = 16
TOKENS_AT_ONCE = 2048
HESSIAN_ROWS_AT_ONCE = 512
WEIGHTS_AT_ONCE = 1 << 21
LEAST_ROWS_AT_ONCE = 256
# A layer that widens its input more than this feeds an activation function, whose gradients are
# next to uncorrelated. Its output Hessian would be the largest of all, and gain nothing.
MOST_ROWS_A_COLUMN = 2


class Gathering(NamedTuple):
    """A refiner's options for gathering the Hessians."""

    tempering: float = TEMPERING
    """A token's share of a Hessian is its cost to this power."""
    outputs: bool = False
    """Whether to keep the outputs' gradients too."""

    def lengths(self, structure: Structure, parameter: str) -> tuple[int, int]:
        """Return how many values are stored for each token: of the input, and of the gradient."""
        matrix = structure.parameters[parameter]
        kept = self.outputs and matrix.group_rows <= MOST_ROWS_A_COLUMN * matrix.columns
        return matrix.columns, matrix.group_rows if kept else 0

    def scratch_bytes(self, structure: Structure, links: Iterable[Link], tokens: int) -> int:
        """Return the files' size in bytes, as if each token went to one expert of a stack."""
        parameters = {link.parameter for link in links}
        return 2 * tokens * sum(sum(self.lengths(structure, name)) for name in parameters)


class TokenFile(NamedTuple):
    """A scratch file of one vector for each token, bfloat16 [tokens, length], that can grow."""

    path: Path
    length: int

    @property
    def size(self) -> int:
        return self.path.stat().st_size if self.path.exists() else 0

    @property
    def tokens(self) -> int:
        return self.size // (2 * self.length)

    def append(self, vectors: torch.Tensor) -> None:
        with self.path.open("ab") as file:
            file.write(vectors.bfloat16().cpu().contiguous().view(torch.uint8).numpy().data)

    def outer_products(
        self, device: torch.device, dtype: torch.dtype, factors: torch.Tensor | None = None
    ) -> torch.Tensor:
        """Sum the vectors' outer products into float32 [length, length], by matmuls in `dtype`.

        `factors`, [tokens], first multiply the vectors.
        """
        total = torch.zeros(self.length, self.length, device=device)
        with self.path.open("rb") as file:
            for start in range(0, self.tokens, TOKENS_AT_ONCE):
                patterns = np.fromfile(file, np.int16, TOKENS_AT_ONCE * self.length)
                vectors = torch.from_numpy(patterns).view(torch.bfloat16).view(-1, self.length)
                vectors = vectors.to(device, dtype)
                if factors is not None:
                    vectors *= factors[start : start + len(vectors), None].to(vectors)
                _add_lower_half(total, vectors)
        return total.tril_().add_(total.tril(-1).T)


class Hessians:
    """Each layer's weighted inputs and gradients, on the disk, and the Hessians that they give."""

    def __init__(
        self,
        folder: Path,
        streamed: StreamedModel,
        structure: Structure,
        links: Sequence[Link],
        gathering: Gathering,
    ) -> None:
        self.streamed = streamed
        self.structure = structure
        self.links = links
        self.gathering = gathering
        self.dtype = matmul_dtype(streamed)
        self._inputs: dict[Layer, TokenFile] = {}
        self._gradients: dict[Layer, TokenFile] = {}
        for number, layer in enumerate(dict.fromkeys(map(_layer, links))):
            columns, rows = gathering.lengths(structure, layer[0])
            self._inputs[layer] = TokenFile(folder / f"{number}.inputs", columns)
            if rows:
                self._gradients[layer] = TokenFile(folder / f"{number}.gradients", rows)
        self.files = [*self._inputs.values(), *self._gradients.values()]
        folder.mkdir(exist_ok=True)

    def sizes(self) -> list[int]:
        return [file.size for file in self.files]

    def rewind(self, sizes: Sequence[int]) -> None:
        """Truncate the files to `sizes`, which drops what an unfinished window wrote."""
        for file, size in zip(self.files, sizes, strict=True):
            with file.path.open("ab") as opened:
                opened.truncate(size)

    def add(self, window: torch.Tensor, random: np.random.Generator) -> None:
        """Append one window's tokens, each scaled by the root of its share."""
        seeded = window, lambda logits, _span: probe_gradient(logits, random)
        backpropagate(self.streamed, self.structure, [seeded], self._append)

    def curvature(
        self,
        link: Link,
        transform: Callable[[torch.Tensor, int], torch.Tensor] | None = None,
        together: int = 1,
    ) -> FactoredHessian | None:
        """Return the factorized Hessian of a layer's inputs, or None if too few tokens reached it.

        `transform` takes the Hessian and its number of tokens, and changes its basis. `together` is
        passed to `factorize`.
        """
        file = self._inputs[_layer(link)]
        if file.tokens < LEAST_TOKENS:
            return None
        hessian = file.outer_products(self.streamed.device, self.dtype)
        hessian = transform(hessian, file.tokens) if transform else hessian
        return factorize(hessian, file.tokens, self.dtype, together)

    def of_outputs(self, link: Link) -> tuple[torch.Tensor, int] | None:
        """Return the outputs' Hessian [rows, rows] and its number of tokens, if it was gathered."""
        file = self._gradients.get(_layer(link))
        if file is None or file.tokens < LEAST_TOKENS:
            return None
        hessian = file.outer_products(self.streamed.device, self.dtype)
        return hessian[link.parameter_rows][:, link.parameter_rows], file.tokens

    def _append(self, layer: Layer, inputs: torch.Tensor, gradient: torch.Tensor) -> None:
        input_sizes = inputs.float().square().sum(dim=1)
        gradient_sizes = gradient.square().sum(dim=1)
        for files, vectors, sizes in (
            (self._inputs, inputs, (input_sizes, gradient_sizes)),
            (self._gradients, gradient, (gradient_sizes, input_sizes)),
        ):
            if layer not in files:
                continue
            shares = token_shares(*sizes, self.gathering.tempering).sqrt()
            weighted = vectors * shares[:, None].to(vectors.dtype)
            if not weighted.sum().isfinite():
                refuse_non_finite(self.streamed, f"The gradient at {layer[0]}")
            # Some models show every token to every expert, and weight most of the outputs by zero.
            files[layer].append(weighted[shares > 0])


def _layer(link: Link) -> Layer:
    return link.parameter, link.parameter_group


def _add_lower_half(total: torch.Tensor, vectors: torch.Tensor) -> None:
    """Add ``vectors.T @ vectors`` up to the diagonal, which takes half the time of the whole."""
    for start in range(0, len(total), HESSIAN_ROWS_AT_ONCE):
        stop = start + HESSIAN_ROWS_AT_ONCE
        total[start:stop, :stop] += vectors[:, start:stop].T @ vectors[:, :stop]


def link_rows(link: Link, group_rows: int) -> np.ndarray:
    """Return the indices of a link's rows in its file tensor, counted through all experts."""
    rows = torch.arange(group_rows)[link.tensor_rows]
    return rows.numpy() + link.tensor_group * group_rows
