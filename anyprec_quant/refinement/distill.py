"""Distillation: fix the codes, and train the codebooks on the KL divergence from the original.

The student is the streamed original with its matrices read from the planes, so no dense copy of
either model is ever in memory.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, lru_cache, partial

import numpy as np
import torch

from anyprec_quant.calibration.backward import Layer, backpropagate, matmul_dtype, replaced_weights
from anyprec_quant.files.tensorfile import DTYPES, StoredTensor
from anyprec_quant.quality.metrics import Scores, score_window
from anyprec_quant.source.model.conversions import Link, as_channels
from anyprec_quant.source.model.harness import LanguageHead, SpanLogits
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure

from .hessians import link_rows

# Adam's first step, as a share of the gap between a row's centroids. It falls linearly to zero.
LEARNING_RATE = 0.003
MOMENTUM = 0.9
SQUARE_MOMENTUM = 0.99
# Values kept for each centroid in training: itself, its gradient and Adam's two averages.
STATE_VALUES = 4


class Student:
    """The model at one width or mix, with codebooks that learn. A subclass knows the format.

    `state` holds, for each file tensor, float32 [3, *codebooks' shape]: the codebooks and Adam's
    averages. With the step's number, that is all there is to save.
    """

    def __init__(self, streamed: StreamedModel, structure: Structure, label: str) -> None:
        self.streamed = streamed
        self.structure = structure
        self.label = label
        self.state: dict[str, np.ndarray] = {}
        self.stored: dict[str, StoredTensor] = {}  # Where each tensor's codebooks are.
        self._gaps: dict[str, np.ndarray] = {}

    def _enrol(self, name: str, stored: StoredTensor, gaps: np.ndarray) -> None:
        """Register one tensor's codebooks for training, in steps that are a share of `gaps`."""
        self.stored[name] = stored
        self._gaps[name] = gaps.astype(np.float32)
        self.state[name] = np.zeros((3, *stored.shape), np.float32)
        self.state[name][0] = stored.read()

    @cached_property
    def _links(self) -> dict[Layer, list[Link]]:
        links = defaultdict(list)
        for link in self.structure.links:
            if link.tensor in self.state:
                links[link.parameter, link.parameter_group].append(link)
        return dict(links)

    def _dequantize(self, link: Link, codebooks: np.ndarray) -> np.ndarray:
        """Return the link's rows, [rows, columns], decoded with these codebooks for its tensor."""
        raise NotImplementedError

    def _add_gradient(self, link: Link, gradient: np.ndarray, sums: np.ndarray) -> None:
        """Add to `sums` the codebooks' gradient, given the rows'. It transposes `_dequantize`."""
        raise NotImplementedError

    def codebooks(self) -> dict[str, np.ndarray]:
        """Return the codebooks in the dtype that the checkpoint stores."""
        with np.errstate(over="ignore"):
            return {n: s[0].astype(DTYPES[self.stored[n].dtype]) for n, s in self.state.items()}

    def gradients(self, window: torch.Tensor, expected: SpanLogits) -> dict[str, np.ndarray]:
        """Return each tensor's codebook gradient, for a window's summed KL from `expected`."""
        sums = {name: np.zeros_like(state[0]) for name, state in self.state.items()}

        def accumulate(layer: Layer, inputs: torch.Tensor, outputs: torch.Tensor) -> None:
            if layer not in self._links:
                return
            gradient = (outputs.to(inputs.dtype).T @ inputs).cpu().float()
            for link in self._links[layer]:
                self._add_gradient(link, gradient[link.parameter_rows].numpy(), sums[link.tensor])

        def logit_gradient(logits: torch.Tensor, span: slice) -> torch.Tensor:
            return logits.softmax(dim=1).sub_(expected(span).softmax(dim=1))

        with self._quantized({name: state[0] for name, state in self.state.items()}):
            backpropagate(self.streamed, self.structure, [(window, logit_gradient)], accumulate)
        return sums

    def learn(self, gradients: Mapping[str, np.ndarray], step: int, steps: int) -> None:
        """Take Adam's step number `step` of `steps`, in units of each row's own scale."""
        rate = LEARNING_RATE * (1 - step / steps)
        rate *= (1 - SQUARE_MOMENTUM ** (step + 1)) ** 0.5 / (1 - MOMENTUM ** (step + 1))
        for name, gradient in gradients.items():
            codebook, mean, square = torch.from_numpy(self.state[name])
            gaps = torch.from_numpy(self._gaps[name])
            scaled = torch.from_numpy(gradient) * gaps
            mean.lerp_(scaled, 1 - MOMENTUM)
            square.lerp_(scaled.square_(), 1 - SQUARE_MOMENTUM)
            codebook.addcdiv_(mean * gaps, square.sqrt().add_(1e-12), value=-rate)

    @torch.no_grad()
    def divergences(
        self, candidates: Sequence[Mapping[str, np.ndarray]], windows: Sequence[torch.Tensor]
    ) -> list[float]:
        """Return the mean KL from the original on `windows`, for each candidate's codebooks."""
        original = LanguageHead.of(self.streamed)
        heads = [LanguageHead.of(self.streamed, partial(self._logits, c)) for c in candidates]
        scores = {head: Scores() for head in (original, *heads)}
        for window in windows:
            score_window(window, scores, original)
        return [scores[head].kl.mean for head in heads]

    def _logits(self, codebooks: Mapping[str, np.ndarray], window: torch.Tensor) -> torch.Tensor:
        with self._quantized(codebooks):
            return self.streamed.logits(window)

    def _quantized(self, codebooks: Mapping[str, np.ndarray]) -> AbstractContextManager[None]:
        # Each expert's matmul asks for its whole stack, and a block has up to three stacks.
        read: Callable[..., torch.Tensor] = lru_cache(3)(partial(self._assemble, codebooks))
        return replaced_weights(
            self.streamed, {name: partial(read, name) for name, _ in self._links}
        )

    def _assemble(self, codebooks: Mapping[str, np.ndarray], parameter: str) -> torch.Tensor:
        """Return a parameter with its quantized channels decoded. Any others are the original's."""
        matrix = self.structure.parameters[parameter]
        links = [
            x for group in range(matrix.groups) for x in self._links.get((parameter, group), [])
        ]
        value = torch.empty(matrix.shape, dtype=matmul_dtype(self.streamed))
        if sum(len(self._rows(link)) for link in links) < matrix.rows:
            value.copy_(self.streamed.read(parameter))
        channels = as_channels(value, matrix)
        for link in links:
            weight = self._dequantize(link, codebooks[link.tensor])
            channels[link.parameter_group, link.parameter_rows] = torch.from_numpy(weight).to(value)
        return value

    def _rows(self, link: Link) -> np.ndarray:
        return link_rows(link, self.structure.matrices[link.tensor].group_rows)
