"""Bring a block's weights into the page cache while the one before it is at work."""

import torch

from anyprec_quant.files.page_cache import Prefetcher
from anyprec_quant.source.model.devices import free_memory
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure
from anyprec_quant.source.values import ScaledTensor


class ReadAhead:
    """A prefetcher. `tensors[step]` names the stored matrices that are last used in that step."""

    def __init__(self, streamed: StreamedModel, structure: Structure, pages: Prefetcher) -> None:
        self._stored = streamed.source.tensors
        self._pages = pages
        self._steps = structure.last_steps
        self._latest: int | None = None
        last = dict.fromkeys(structure.matrices, 0)
        for link in structure.links:
            last[link.tensor] = max(last[link.tensor], self._steps[link.parameter])
        self.tensors: list[list[str]] = [[] for _ in range(max(len(structure.steps), 1) + 1)]
        for name, step in last.items():
            self.tensors[step].append(name)

    def fetch(self, step: int) -> None:
        names = self.tensors[step] if 0 <= step < len(self.tensors) else []
        stored = (self._stored[name] for name in names)
        tensors = [t.codes if isinstance(t, ScaledTensor) else t for t in stored]
        # A block that is a large part of the memory would push out the one in use.
        if 4 * sum(tensor.nbytes for tensor in tensors) <= (free_memory(torch.device("cpu")) or 0):
            self._pages.fetch(dict(zip(names, tensors, strict=True)))

    def fetch_beyond(self, parameter: str, direction: int) -> None:
        """Prefetch the step after `parameter`'s, in a pass going forward (1) or backward (-1)."""
        if (
            parameter in self._steps
            and (step := self._steps[parameter] + direction) != self._latest
        ):
            self._latest = step
            self.fetch(step)
