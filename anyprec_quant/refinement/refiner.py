"""What `--refine` and `--distill` need of a stored format."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from anyprec_quant.checkpoints.formats import Record, common_widths
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.model.conversions import Link
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import Structure

from .distill import Student
from .hessians import Gathering, Hessians
from .settings import Refinement

WIDEST_DISTILLED = 4
LEAST_REFINE_TOKENS = 2**13
MOST_REFINE_TOKENS = 2**14


class Refiner(ABC):
    """Improves the tensors of one staged checkpoint. It writes nothing itself.

    The class says what the stages will need, before there is a checkpoint. A recipe's `samples`
    overrides its amounts of text.
    """

    distill_tokens: ClassVar[int]

    @staticmethod
    @abstractmethod
    def refine_tokens(records: Mapping[str, Record], settings: Refinement) -> int:
        """How much text the Hessians need."""

    @staticmethod
    def gathering(settings: Refinement) -> Gathering:
        return Gathering()

    @staticmethod
    @abstractmethod
    def centroids_per_row(records: Mapping[str, Record]) -> int:
        """How many of a row's own centroids are distilled. Shared ones take too little to count."""

    @abstractmethod
    def __init__(self, checkpoint: Any, settings: Refinement) -> None:
        """`checkpoint` is of the subclass's own format."""

    @abstractmethod
    def refine(
        self, name: str, weight: np.ndarray, links: Sequence[Link], hessians: Hessians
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
