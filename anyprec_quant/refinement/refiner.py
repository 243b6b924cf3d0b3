"""What `--refine` and `--distill` need of a stored format."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from anyprec_quant.checkpoints.formats import Record, common_widths
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.model.conversions import Link
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import Structure

from .distill import Student
from .refine import InputFiles

WIDEST_DISTILLED = 4


class Refiner(ABC):
    """Improves the tensors of one staged checkpoint. It writes nothing itself."""

    @abstractmethod
    def refine(
        self, name: str, weight: np.ndarray, links: Sequence[Link], inputs: InputFiles
    ) -> tuple[dict[str, np.ndarray], int]:
        """The new stored tensors for a weight of [groups, channels, columns].

        Also how many of its layers were left as they were, for want of a Hessian.
        """

    @abstractmethod
    def students(self, streamed: StreamedModel, structure: Structure) -> list[Student]:
        """The sizes whose codebooks are to be distilled."""

    @abstractmethod
    def measure_errors(
        self, source: Source, importance: Path | None
    ) -> dict[str, dict[int, float]]:
        """For each tensor, the errors that its record should now give."""


def distilled_widths(records: Mapping[str, Record]) -> list[int]:
    widths = common_widths(records)
    return [bits for bits in widths if bits <= max(WIDEST_DISTILLED, widths[0])]
