"""The interface between `quantize` and a format. `registry.py` lists those that implement it."""

import os
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

from anyprec_quant.files.matrix import Matrix
from anyprec_quant.options import Options
from anyprec_quant.quality.evaluation import Evaluation
from anyprec_quant.quality.verdict import Check
from anyprec_quant.source.gguf_inputs import refuse_gguf_file
from anyprec_quant.source.source import Source, measure_download, open_source
from anyprec_quant.workers.staging import Staging
from anyprec_quant.workers.task_queue import TaskQueue

from .restored import Restored

ModelName = str | os.PathLike[str]
OutputPath = str | os.PathLike[str] | None


@dataclass(frozen=True, kw_only=True)
class Report:
    """How an output was made. Each format's report adds what the output holds."""

    source_bytes: int
    """The size of the source's parameters, as it stores them."""
    seconds: float = 0.0
    calibration_tokens: int = 0
    unreached: int = 0
    """The matrices or experts that calibration never reached, and which got equal importances."""
    dry_run: bool = False
    check: Check | None = None
    """How the output scored against the original, if that was measured."""


def download_bytes(headers: Source) -> int:
    """Return what a model's weights would add to the Hub's cache."""
    return 0 if headers.is_downloaded else measure_download(headers)[1]


def open_headers(model: ModelName, options: Options) -> Source:
    """Open a Hugging Face model with no download of its weights, or raise `OnlyGguf`."""
    refuse_gguf_file(model)
    return open_source(model, options.revision, headers_only=True)


class Draft(ABC):
    """What is known of an output before anything is downloaded or written.

    The methods, here and in `Output`, stand in the order in which `quantize` calls them.
    """

    format: ClassVar[str]
    needs_sensitivities: ClassVar[bool]
    """Whether calibration is to measure each row's sensitivity, which takes a backward pass."""
    needs_details: ClassVar[bool] = True
    """Whether it can use more than 16 directions, and the inputs' peaks and rounding errors."""

    source: Source
    options: Options
    notices: tuple[str, ...] = ()
    """What the user should know of the choices that the plan made."""

    @property
    @abstractmethod
    def is_folder(self) -> bool: ...

    @property
    def original(self) -> Source | None:
        """`source`, unless that is only weights, which transformers cannot run."""
        return self.source

    @property
    def is_downloaded(self) -> bool:
        return self.source.is_downloaded

    @abstractmethod
    def check_importances(self, path: Path) -> None:
        """Refuse an importance file that `write` would."""

    @abstractmethod
    def preview(self) -> Report:
        """Return the report of a dry run."""

    @abstractmethod
    def missing_bytes(self, staging: Staging | None) -> int:
        """Return the most that is still to be written, or with None the most in all."""

    def download_bytes(self) -> int:
        return download_bytes(self.source)

    def download(self, model: ModelName) -> Self:
        return self.with_weights(open_source(model, self.options.revision))

    @abstractmethod
    def with_weights(self, source: Source) -> Self:
        """Plan again, for the same model once it is downloaded."""

    @property
    def inputs(self) -> list[Path]:
        """The files and folders that are read. They are never overwritten."""
        return [*self.source.inputs, *self.options.files]

    @property
    def side_files(self) -> list[Path]:
        """The files that are published beside the output, under the same rules of overwriting."""
        return []

    @abstractmethod
    def start(self, staging: Staging) -> "Output":
        """Do whatever must precede the plan of the tensors, and return that plan."""


class Output(Draft):
    """One output in one format, planned from the headers of its source."""

    @classmethod
    @abstractmethod
    def is_asked_for(cls, path: OutputPath, options: Options) -> bool:
        """Tell whether the output's name and the options choose this format."""

    @classmethod
    @abstractmethod
    def settle(cls, options: Options) -> Options:
        """Fill in this format's own defaults, and refuse options that it cannot follow."""

    @classmethod
    @abstractmethod
    def plan(cls, source: Source, options: Options, path: OutputPath) -> Self:
        """Decide what each tensor will become. The weights need not be downloaded yet."""

    def start(self, staging: Staging) -> Self:
        return self

    @property
    @abstractmethod
    def matrices(self) -> dict[str, Matrix]:
        """What is quantized, by its names in the source."""

    @abstractmethod
    def compilation(self) -> tuple[Any, ...]:
        """Return a function and its arguments, which compile the kernels that the tasks need."""

    @abstractmethod
    def write(self, staging: Staging, queue: TaskQueue, importances: Path | None) -> None:
        """Quantize every matrix on the workers, going on from those that are finished."""

    def cut_to_size(self, staging: Staging) -> None:
        """Drop whatever was written beyond the size that was asked for."""

    @abstractmethod
    def restore(self, staging: Staging, threads: int, exact: bool) -> Restored:
        """Open what was written as a model, for the check. Unless `exact`, it may be bfloat16."""

    def files_to_score(self, staging: Staging) -> list[Path]:
        """Return the GGUF files that a model card compares, by `evaluate`'s longer text."""
        return []

    @abstractmethod
    def finish(
        self, staging: Staging, check: Check | None, evaluation: Evaluation | None
    ) -> Report:
        """Write what goes with the weights, such as a model card, and describe the output."""
