"""The kinds of model that `evaluate` scores: our checkpoints, originals and GGUF files.

torch is imported late, since it takes seconds that a refusal should not wait for.
"""

import math
import os
import warnings
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from gguf import GGUFType, Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.files.folder import CONFIG
from anyprec_quant.formats.checkpoint import Checkpoint
from anyprec_quant.formats.gguf.conversion.config_values import OWN_FORMAT
from anyprec_quant.formats.gguf.conversion.describe import describe_model
from anyprec_quant.formats.gguf.conversion.families import require_family
from anyprec_quant.formats.gguf.folding import FOLDED
from anyprec_quant.formats.gguf.from_file.recognizing import ELSEWHERE, recognize
from anyprec_quant.formats.gguf.reading import GgufFile, open_gguf, parse_header
from anyprec_quant.formats.gguf.restoring import (
    Mismatch,
    check_verbatim,
    restore_found,
    restore_gguf,
)
from anyprec_quant.formats.gguf.summary import summarize_gguf_file
from anyprec_quant.formats.opening import Unquantized, open_runnable
from anyprec_quant.formats.restored import restore
from anyprec_quant.formats.summary import (
    WidthSummary,
    source_bytes,
    source_parameters,
    summarize_size,
)
from anyprec_quant.precision import Precision
from anyprec_quant.progress import notify, show_status
from anyprec_quant.source.adapter import is_adapter
from anyprec_quant.source.gguf_inputs import means_gguf_file
from anyprec_quant.source.kinds import Kind, recorded_kind
from anyprec_quant.source.origin import Origin
from anyprec_quant.source.source import Source, open_source

from .same_original import has_matrices_of, has_vectors_of

if TYPE_CHECKING:
    import torch

    from anyprec_quant.source.model.harness import Harness

Location = str | os.PathLike[str]
Reference = Location | None

_ACCESSORIES = (GGUFType.ADAPTER, GGUFType.IMATRIX, GGUFType.MMPROJ)


@dataclass(frozen=True)
class EvaluatedModel(ABC):
    """What `evaluate` asks of a model, in the order in which it asks."""

    name: str

    @property
    def origin(self) -> Origin | None:
        """The model on the Hub that it is sure to have been made from."""
        return None

    @property
    def series(self) -> str:
        """The name of its line in a plot."""
        return self.name

    @abstractmethod
    def sizes(self, asked: list[Precision]) -> dict[Precision, WidthSummary]:
        """What to score, smallest first."""

    def open_reference(self, reference: Reference) -> Source | None:
        return None if reference in (None, "none") else open_source(reference)

    @abstractmethod
    def as_source(self, reference: Source | None, trust_remote_code: bool) -> Source:
        """The model as transformers would store it. Its folder has the config and the tokenizer."""

    def is_made_from(self, reference: Source, source: Source) -> bool:
        """Whether it may stand beside the reference's quantizations. Any baseline may."""
        return True

    def check_values(self) -> None:  # noqa: B027
        """Refuse damage that neither loading nor the text is sure to show."""

    def load(
        self, source: Source, sizes: list[Precision], device: "torch.device", trust: bool
    ) -> list["Harness"]:
        """The model at each size. `source` is from `as_source`."""
        from anyprec_quant.source.model.streaming import StreamedModel

        # In memory, float32 would take several times the size of the files.
        return [StreamedModel(source, device=device, exact=True, trust_remote_code=trust)]


def open_evaluated(given: Sequence[Location], revision: str | None) -> list[EvaluatedModel]:
    """Open each model once, however often it is named. A folder of GGUF files stands for them."""
    paths = [path for each in given for path in _gguf_files_in(each) or [each]]
    is_all_local = all(user_path(path).exists() for path in paths)
    models: dict[object, EvaluatedModel] = {}
    for path in paths:
        name = os.fspath(path)
        # With nothing from the Hub, a revision is a mistake, which opening reports.
        wanted = revision if is_all_local or not user_path(path).exists() else None
        if not means_gguf_file(path):
            opened = open_runnable(path, wanted)
            if isinstance(opened, Unquantized):
                models.setdefault(tuple(opened.inputs), EvaluatedOriginal(name, opened))
            else:
                models.setdefault(opened.folder, EvaluatedCheckpoint(name, opened))
        elif paths[1:] and _is_accessory(user_path(path)):
            notify(f"Leaving out {name!a}, which is no model of its own.")
        else:
            file = open_gguf(path, wanted)
            models.setdefault(file.parts[0].resolve(), EvaluatedGguf(name, file))
    if not models:
        raise AnyprecError("There is no model to score. Give a model's GGUF file or its folder.")
    return list(models.values())


def _gguf_files_in(given: Location) -> Sequence[Location]:
    """List a set's files. Publishers keep the parts of a split file in a folder of their own."""
    folder = user_path(given)
    if not os.fspath(given) or not folder.is_dir():
        return []
    if any(folder.glob("*.safetensors")) and ((folder / CONFIG).exists() or is_adapter(folder)):
        return []
    found = (path.relative_to(folder) for depth in ("", "*/") for path in folder.glob(f"{depth}*"))
    visible = (path for path in found if not any(part.startswith(".") for part in path.parts))
    return sorted(str(Path(given, path)) for path in visible if path.suffix.lower() == ".gguf")


def _is_accessory(path: Path) -> bool:
    """Tell whether a file is a projector, an importance matrix or an adapter."""
    if not path.is_file():
        return False
    header = parse_header(path)
    return header.architecture == "clip" or header.text(Keys.General.TYPE) in _ACCESSORIES


@dataclass(frozen=True)
class EvaluatedOriginal(EvaluatedModel):
    """A model that was never quantized, as a baseline."""

    source: Unquantized

    def sizes(self, asked: list[Precision]) -> dict[Precision, WidthSummary]:
        whole = self.source.covering(asked)
        nbytes = source_bytes(self.source)
        count = sum(math.prod(spec.shape) for spec in source_parameters(self.source).values())
        return {whole: WidthSummary(self.source.label(whole), 0, 8 * nbytes / (count or 1), nbytes)}

    def as_source(self, reference: Source | None, trust_remote_code: bool) -> Source:
        return self.source


@dataclass(frozen=True)
class EvaluatedCheckpoint(EvaluatedModel):
    """One of ours, which runs from its planes at each width or mix."""

    checkpoint: Checkpoint

    @property
    def origin(self) -> Origin | None:
        return Origin.in_recipe(self.checkpoint.recipe)

    def sizes(self, asked: list[Precision]) -> dict[Precision, WidthSummary]:
        allocator = self.checkpoint.allocator
        sizes = asked or allocator.sample_mixes(1.0) or map(Precision, allocator.widths)
        found = {
            size: summarize_size(self.checkpoint.recipe, allocator, size, self.checkpoint.config)
            for size in sizes
        }
        return dict(sorted(found.items(), key=lambda item: item[1].bits_per_weight))

    def open_reference(self, reference: Reference) -> Source | None:
        origin = self.origin
        if reference is not None or origin is None:
            return super().open_reference(reference)
        comparing = f"Comparing with the original, {origin.repo}."
        if recorded_kind(self.checkpoint.recipe, self.checkpoint.config) is not Kind.CAUSAL:
            notify(comparing)
            return _open_origin(origin)  # It has no perplexity, and so no measure without that.
        notify(f"{comparing} `--reference none` skips that.")
        try:
            return _open_origin(origin)
        except AnyprecError as error:
            warnings.warn(f"Going on with no reference. {error}", stacklevel=3)
            return None

    def as_source(self, reference: Source | None, trust_remote_code: bool) -> Source:
        from anyprec_quant.inference.runtime.hf.placement import source_tensors

        checkpoint = self.checkpoint
        return Source(checkpoint.folder, checkpoint.config, source_tensors(checkpoint))

    def is_made_from(self, reference: Source, source: Source) -> bool:
        restored = restore(self.checkpoint, Precision(), threads=1)
        return has_matrices_of(reference, restored) and has_vectors_of(reference, restored)

    def load(
        self, source: Source, sizes: list[Precision], device: "torch.device", trust: bool
    ) -> list["Harness"]:
        from anyprec_quant.inference.runtime.hf.loading import load_sizes

        return load_sizes(self.checkpoint, sizes, device, trust)


@dataclass(frozen=True)
class EvaluatedGguf(EvaluatedModel):
    """A GGUF file's weights, with the reference's config and tokenizer.

    transformers can make those from the file, but loses rope scaling and some rules for splitting
    text, so the figures could be wrong with no sign of it.
    """

    file: GgufFile

    @property
    def origin(self) -> Origin | None:
        return self.file.origin

    @property
    def series(self) -> str:
        maker = self.file.text(Keys.General.QUANTIZED_BY)
        folder = Path(self.name).parent.name
        return "GGUF" + (f" by {maker:.30}" if maker else "") + (folder and f" in {folder:.30}")

    def sizes(self, asked: list[Precision]) -> dict[Precision, WidthSummary]:
        if asked:
            raise AnyprecError(
                "A GGUF file holds just one size, so it has no --bits, --bpw or --size. Leave them "
                "out. For another size, run `anyprec quantize` on the original."
            )
        summary = summarize_gguf_file(self.file)
        bits = summary.bits_per_weight
        matrix_types = {info.type for info in self.file.infos.values() if len(info.shape) > 1}
        is_unquantized = matrix_types in ({"F16"}, {"BF16"}, {"F32"})
        label = round(bits) if is_unquantized else round(bits, 2)
        return {Precision(): WidthSummary(label, None, bits, summary.file_bytes)}

    def open_reference(self, reference: Reference) -> Source:
        if given := super().open_reference(reference):
            return given
        origin = self.origin
        if reference is not None or origin is None:
            raise self._needs_reference()
        notify(f"Comparing with the original, {origin.repo}.")
        try:
            return _open_origin(origin)
        except AnyprecError as error:
            raise AnyprecError(f"{error} Or give a copy of it with --reference.") from None

    def as_source(self, reference: Source | None, trust_remote_code: bool) -> Source:
        import torch

        from anyprec_quant.source.model.pretrained import load_config

        if reference is None:
            raise self._needs_reference()
        threads = torch.get_num_threads()
        if not _is_built_in(reference):
            return self._by_contents(reference, trust_remote_code, threads)
        config = load_config(reference.folder, trust_remote_code)
        try:
            contents = describe_model(reference, config.to_dict())
        except AnyprecError as error:
            problem = f"The reference does not convert to GGUF. {error.problem}"
            hints = ["Check --reference", ELSEWHERE] if OWN_FORMAT in error.hints else error.hints
            raise AnyprecError(problem, *hints) from None
        try:
            restored = restore_gguf(self.file.path, reference, contents, threads)
        except Mismatch:
            # Other converters may join tensors, keep unused ones, or name another architecture.
            with suppress(AnyprecError):
                return self._by_contents(reference, trust_remote_code, threads)
            raise
        check_verbatim(self.file, contents)
        return restored

    def is_made_from(self, reference: Source, source: Source) -> bool:
        changes_vectors = bool(self.file.metadata.get(FOLDED))
        return has_matrices_of(reference, source) and (
            changes_vectors or has_vectors_of(reference, source)
        )

    def check_values(self) -> None:
        # GGUF has no checksums, and the text may never reach the token or the expert at fault.
        if name := self.file.first_non_finite():
            raise AnyprecError(
                f"{self.file.path} is damaged: it holds NaN or infinity in {name}. "
                "Download or quantize it again."
            )

    def _by_contents(self, reference: Source, trust_remote_code: bool, threads: int) -> Source:
        with show_status("Finding the file's rows in the reference"):
            found = recognize(self.file, reference, trust_remote_code)
        return restore_found(self.file, reference, found, threads)

    def _needs_reference(self) -> AnyprecError:
        named = self.file.base_model
        hint = f" The file names {named}: give that, unless this is a fine-tune of it."
        return AnyprecError(
            "A GGUF file is run with the config and the tokenizer of the model that it was made "
            f"from. Give that model with --reference.{hint if named else ''}"
        )


def _is_built_in(model: Source) -> bool:
    try:
        require_family(model.config)
    except AnyprecError:
        return False
    return True


def _open_origin(origin: Origin) -> Source:
    return open_source(f"hf://{origin.repo}" if "/" in origin.repo else origin.repo, origin.commit)
