"""The interface through which `--refine` and `--distill` work on a checkpoint's format."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from anyprec_quant.formats.checkpoint import Record, common_widths
from anyprec_quant.source.model.conversions import Link
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure
from anyprec_quant.source.source import Source

from .distill import Student
from .hessians import Gathering, Hessians
from .refinement_options import Refinement

WIDEST_DISTILLED = 4
LEAST_REFINE_TOKENS = 2**13
MOST_REFINE_TOKENS = 2**14


class Refiner(ABC):
    """Improves the tensors of one staged checkpoint. It writes nothing itself.

    Its static members say what the stages will need, before there is a checkpoint. A recipe's
    `samples` overrides their amounts of text.
    """

    distill_tokens: ClassVar[int]

    @staticmethod
    @abstractmethod
    def refine_tokens(records: Mapping[str, Record], settings: Refinement) -> int:
        """Return how many tokens of text the Hessians need."""

    @staticmethod
    def gathering(settings: Refinement) -> Gathering:
        return Gathering()

    @staticmethod
    @abstractmethod
    def centroids_per_row(records: Mapping[str, Record]) -> int:
        """Count a row's own centroids that are distilled. Shared ones take negligible memory."""

    @abstractmethod
    def __init__(self, checkpoint: Any, settings: Refinement) -> None:
        """Prepare to improve `checkpoint`, which is in the subclass's own format."""

    @abstractmethod
    def refine(
        self, name: str, weight: np.ndarray, links: Sequence[Link], hessians: Hessians
    ) -> tuple[dict[str, np.ndarray], int]:
        """Quantize the original `weight`, [groups, channels, columns], again under its Hessians.

        Returns the new stored tensors by name, and how many layers were skipped for want of one.
        """

    @abstractmethod
    def students(self, streamed: StreamedModel, structure: Structure) -> list[Student]:
        """Return a student for each width or mix whose codebooks are to be distilled."""

    @abstractmethod
    def measure_errors(
        self, source: Source, importance: Path | None
    ) -> dict[str, dict[int, float]]:
        """Return each tensor's relative error at each width, to be stored in its record."""


def distilled_widths(records: Mapping[str, Record]) -> list[int]:
    """Return the widths to distill: those up to `WIDEST_DISTILLED`, and always the narrowest."""
    widths = common_widths(records)
    return [bits for bits in widths if bits <= max(WIDEST_DISTILLED, widths[0])]
