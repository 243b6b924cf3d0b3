"""Distillation: hold the codes, and train one width's codebooks on the KL from the original.

The student is the streamed original with its matrices read from the planes, so no dense copy of
either model is ever in memory.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from functools import cached_property, lru_cache, partial

import numpy as np
import torch

from anyprec_quant.arrays.planes import dequantize, unpack_codes
from anyprec_quant.arrays.rotation import rotate
from anyprec_quant.calibration.backward import Layer, backpropagate, product_dtype, replacing
from anyprec_quant.checkpoints.formats import (
    CompactCheckpoint,
    CompactTensor,
    Mix,
    PlainCheckpoint,
    codebook_name,
)
from anyprec_quant.checkpoints.tensorfile import DTYPES, StoredTensor
from anyprec_quant.kernels.feedback.sweep import sum_by_code
from anyprec_quant.kernels.matmul.integer_rows import MIRRORED_BITS
from anyprec_quant.model.conversions import Link, as_channels
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import Structure
from anyprec_quant.quality.metrics import Scores, log_probabilities

from .refine import link_rows

# Adam's first step, as a share of the gap between a row's centroids. It falls linearly to zero.
LEARNING_RATE = 0.003
SHARED_PACE = 2  # A shared centroid's gradient is far less noisy, and it gets fewer steps.
MOMENTUM, SQUARE_MOMENTUM = 0.9, 0.99
# Values kept for each centroid in training: itself, its gradient and Adam's two averages.
STATE_VALUES = 4


class Student:
    """The model at one width or mix, with codebooks that learn. A subclass knows the format.

    `state` holds, for each file tensor, float32 [3, *codebooks' shape]: the codebooks and Adam's
    averages. With the step's number, that is all there is to save.
    """

    def __init__(self, streamed: StreamedModel, structure: Structure, label: str) -> None:
        self.streamed, self.structure, self.label = streamed, structure, label
        self.state: dict[str, np.ndarray] = {}
        self.stored: dict[str, StoredTensor] = {}  # Where each tensor's codebooks are.
        self._gaps: dict[str, np.ndarray] = {}

    def _enrol(self, name: str, stored: StoredTensor, gaps: np.ndarray) -> None:
        """Learn one tensor's codebooks, in steps that are a share of `gaps`."""
        self.stored[name], self._gaps[name] = stored, gaps.astype(np.float32)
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
        """The link's rows, with these codebooks for its tensor."""
        raise NotImplementedError

    def _add_gradient(self, link: Link, gradient: np.ndarray, sums: np.ndarray) -> None:
        """The transpose of `_dequantize`: from the rows' gradient to the codebooks'."""
        raise NotImplementedError

    def codebooks(self) -> dict[str, np.ndarray]:
        """The codebooks as the checkpoint would store them."""
        with np.errstate(over="ignore"):
            return {n: s[0].astype(DTYPES[self.stored[n].dtype]) for n, s in self.state.items()}

    def gradients(self, window: torch.Tensor, expected: torch.Tensor) -> dict[str, np.ndarray]:
        """The gradient of a window's summed KL from `expected`, probabilities [tokens, vocab]."""
        sums = {name: np.zeros_like(state[0]) for name, state in self.state.items()}

        def accumulate(layer: Layer, inputs: torch.Tensor, outputs: torch.Tensor) -> None:
            if layer not in self._links:
                return
            gradient = (outputs.to(inputs.dtype).T @ inputs).cpu().float()
            for link in self._links[layer]:
                self._add_gradient(link, gradient[link.parameter_rows].numpy(), sums[link.tensor])

        def logit_gradient(logits: torch.Tensor) -> torch.Tensor:
            return logits.softmax(dim=1).sub_(expected)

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
        """The mean KL from the original on `windows`, with each candidate's codebooks."""
        scores = [Scores() for _ in candidates]
        for window in windows:
            expected = log_probabilities(self.streamed.logits(window))
            for codebooks, score in zip(candidates, scores, strict=True):
                with self._quantized(codebooks):
                    score.add(log_probabilities(self.streamed.logits(window)), window, expected)
        return [score.kl.mean for score in scores]

    def _quantized(self, codebooks: Mapping[str, np.ndarray]) -> AbstractContextManager[None]:
        # Each expert's product asks for its whole stack, and a block has up to three stacks.
        read: Callable[..., torch.Tensor] = lru_cache(3)(partial(self._assemble, codebooks))
        return replacing(self.streamed, {name: partial(read, name) for name, _ in self._links})

    def _assemble(self, codebooks: Mapping[str, np.ndarray], parameter: str) -> torch.Tensor:
        """A parameter with its quantized channels replaced; any others are the original's."""
        matrix = self.structure.parameters[parameter]
        links = [
            x for group in range(matrix.groups) for x in self._links.get((parameter, group), [])
        ]
        value = torch.empty(matrix.shape, dtype=product_dtype(self.streamed))
        if sum(len(self._rows(link)) for link in links) < matrix.rows:
            value.copy_(self.streamed.read(parameter))
        channels = as_channels(value, matrix)
        for link in links:
            weight = self._dequantize(link, codebooks[link.tensor])
            channels[link.parameter_group, link.parameter_rows] = torch.from_numpy(weight).to(value)
        return value

    def _rows(self, link: Link) -> np.ndarray:
        return link_rows(link, self.structure.matrices[link.tensor].group_rows)


class PlainStudent(Student):
    """One width, with a codebook for each row."""

    def __init__(
        self, streamed: StreamedModel, structure: Structure, checkpoint: PlainCheckpoint, bits: int
    ) -> None:
        super().__init__(streamed, structure, f"{bits} bits")
        self.checkpoint, self.bits = checkpoint, bits
        for name, record in checkpoint.records.items():
            weight = dequantize(
                checkpoint.planes(name, bits),
                checkpoint.codebook(name, bits),
                record.matrix.columns,
            )
            spread = weight.std(axis=1, keepdims=True, dtype=np.float64)
            self._enrol(
                name, checkpoint.tensors[codebook_name(name, bits)], spread * 4 / (1 << bits)
            )

    def _dequantize(self, link: Link, codebooks: np.ndarray) -> np.ndarray:
        columns = self.checkpoint.records[link.tensor].matrix.columns
        return dequantize(self._planes(link), codebooks[self._rows(link)], columns)

    def _add_gradient(self, link: Link, gradient: np.ndarray, sums: np.ndarray) -> None:
        part = np.zeros((len(gradient), 1 << self.bits), np.float32)
        sum_by_code(gradient, unpack_codes(self._planes(link), gradient.shape[1]), part)
        sums[self._rows(link)] += part

    def _planes(self, link: Link) -> np.ndarray:
        return self.checkpoint.planes(link.tensor, self.bits)[:, self._rows(link)]


class CompactStudent(Student):
    """One mix, with the blocks' shared codebooks up to the width `widest`."""

    def __init__(
        self,
        streamed: StreamedModel,
        structure: Structure,
        checkpoint: CompactCheckpoint,
        mix: Mix,
        widest: int,
    ) -> None:
        bpw = checkpoint.ladder.bits_per_weight(mix)
        super().__init__(streamed, structure, f"{bpw:.2f} bits a weight")
        self.checkpoint, self.mix = checkpoint, mix
        for name, record in checkpoint.records.items():
            if name in structure.matrices:
                gaps = [np.full(1 << b, (b <= widest) * 4 / (1 << b)) for b in record.widths]
                self._enrol(
                    name,
                    checkpoint.tensors[f"{name}_codebooks"],
                    SHARED_PACE * np.concatenate(gaps),
                )

    def _dequantize(self, link: Link, codebooks: np.ndarray) -> np.ndarray:
        tensor, rows = self._place(link)
        return tensor.dequantize(link.tensor_group, rows, self.mix[link.tensor], codebooks)

    def _add_gradient(self, link: Link, gradient: np.ndarray, sums: np.ndarray) -> None:
        (tensor, rows), group = self._place(link), link.tensor_group
        rotated = rotate(gradient, tensor.row_scales[group, rows], tensor.column_scales[group])
        entries = tensor.entries(group, rows, self.mix[link.tensor])
        found = np.zeros_like(sums[group])
        sum_by_code(rotated.reshape(1, -1), entries.reshape(1, -1), found[None])
        for bits in (bits for bits in tensor.record.widths if bits >= MIRRORED_BITS):
            span = tensor.record.codebook_span(bits)  # It must stay symmetric, for the kernels.
            found[span] = (found[span] - found[span][::-1]) / 2
        sums[group] += found

    def _place(self, link: Link) -> tuple[CompactTensor, np.ndarray]:
        tensor = self.checkpoint.tensor(link.tensor)
        return tensor, self._rows(link) % tensor.record.matrix.group_rows
