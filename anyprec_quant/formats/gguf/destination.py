"""Where a run's GGUF files go: to the one file that OUT names, or as a set into the folder OUT."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Self

from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.formats.output import OutputPath
from anyprec_quant.options import Options
from anyprec_quant.source.gguf_inputs import names_gguf
from anyprec_quant.source.origin import Origin
from anyprec_quant.workers.staging import Staging

from .reading import SPLIT_NAME, GgufFile
from .type_names import TYPE_IN_NAME, asked_mixes

# The Hub long took no larger file, and its client still fetches none over plain HTTP.
HUB_FILE_BYTES = 50 * 10**9
_LEAST_PART_BYTES = 10_000  # Any less is a number whose unit was forgotten.
_REPOSITORY_SUFFIX = re.compile(r"[-_.]gguf$", re.IGNORECASE)


@dataclass(frozen=True)
class Destination:
    """The output's path, the files that it is to hold, and what a set says of their model."""

    path: Path
    mixes: tuple[str | None, ...]
    """The name of each file's size. A single file need not have one."""
    part_bytes: int | None
    """The size above which a file of a set is split. None for a single file."""
    model_name: str = ""
    origin: Origin | None = None
    model_folder: Path | None = None
    """The folder with the original's card and licence, if it is known."""

    @classmethod
    def of(cls, output: OutputPath, options: Options) -> Self:
        """Refuse types and names that disagree. A dry run of a set needs no `output`."""
        path = user_path("OUT" if output is None else output)
        if options.split_max_size is not None and options.split_max_size < _LEAST_PART_BYTES:
            raise AnyprecError(
                f"--split-max-size is only {options.split_max_size} bytes. Give it a unit, as in "
                "20GB."
            )
        if not names_gguf(path):
            return cls(path, asked_mixes(path, options), options.split_max_size or HUB_FILE_BYTES)
        if options.split_max_size is not None:
            raise AnyprecError(
                "--split-max-size makes several files, and OUT names one. Give a folder as OUT, "
                "and the type with --type."
            )
        return cls(path, asked_mixes(path, options), None)

    def for_model(self, folder: Path) -> Self:
        """Return it for the model that has its config and its card in `folder`."""
        origin = Origin.of_snapshot(folder)
        name = origin.repo.rpartition("/")[2] if origin else folder.name
        return replace(self, model_name=_plain_name(name), origin=origin, model_folder=folder)

    def for_file(self, file: GgufFile, snapshot: Path | None) -> Self:
        """Return it for a 16-bit file. What lies beside that may be another model's."""
        part = SPLIT_NAME.fullmatch(file.path.name)
        name = _plain_name(part[1] if part else file.path.stem)
        name = name or _plain_name(file.text(Keys.General.NAME) or "")
        origin = file.origin or (Origin.of_snapshot(snapshot) if snapshot else None)
        return replace(self, model_name=name, origin=origin)

    @property
    def is_set(self) -> bool:
        return self.part_bytes is not None

    @property
    def name(self) -> str:
        """The start of the names of a set's files. A folder NAME-GGUF sets it."""
        is_named = _REPOSITORY_SUFFIX.search(self.path.name) is not None
        return (_plain_name(self.path.name) if is_named else "") or self.model_name or "model"

    def file(self, mix: str | None = None) -> Path:
        """Return the path of a file, unsplit. A projector is named after that of no `mix`."""
        if not self.is_set:
            return self.path
        return self.path / (f"{self.name}-{mix}.gguf" if mix else f"{self.name}.gguf")

    def staged(self, path: Path, staging: Staging) -> Path:
        """Return where a file is written. Those beside a single file go straight to their place."""
        if self.is_set:
            return staging.path / path.name
        return staging.path if path == self.path else path


def _plain_name(name: str) -> str:
    """Return a name without a type, and with only characters that links and shells take."""
    untyped = TYPE_IN_NAME.sub("", _REPOSITORY_SUFFIX.sub("", name))
    return re.sub(r"[^\w.]+", "-", untyped).strip("-._")[:100]
