"""Open the model to be quantized, and refuse early what cannot be."""

import os
import warnings
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.files.folder import CONFIG, INDEX, SINGLE_SHARD, read_tensors
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.progress import notify

from . import config as configs
from .access import DEFAULT_ACCESS, HubAccess
from .adapter import ADAPTER_CONFIG, Adapter, is_adapter, read_adapter, split_base
from .gguf_inputs import is_gguf, only_gguf
from .kinds import MODULES
from .lora.merged_folder import find_token_without_row, make_merged_folder
from .lora.merging import merge_adapter
from .origin import Origin
from .pairing import original_tensors, warn_of_scheme
from .schemes import Scheme, already_quantized, find_scheme, without_scheme
from .values import ComputedTensor, ComputedValues, ScaledTensor, Values


@dataclass(frozen=True)
class Source:
    """A model whose headers have been read and checked.

    If it is stored quantized, `config` and `tensors` are as they were before that. If an adapter
    is merged in, they are the fine-tune's, and `folder` is a temporary one without the weights.
    """

    folder: Path
    config: dict[str, Any]
    tensors: dict[str, StoredTensor]
    merged_from: tuple[Path, ...] = ()
    """If adapters are merged in, the folder of the base and then those of the adapters."""

    @property
    def inputs(self) -> list[Path]:
        """The folders that the model is read from, on which a job's progress depends."""
        return list(self.merged_from or [self.folder])

    def values(self, name: str, matrix: Matrix) -> Values:
        """Return the reader of one matrix."""
        if isinstance(tensor := self.tensors[name], ComputedTensor):
            return ComputedValues(tensor, matrix)
        return Values(tensor, matrix)

    @property
    def is_downloaded(self) -> bool:
        return all(tensor.path.exists() for tensor in self.tensors.values())

    @property
    def is_mxfp4(self) -> bool:
        return any(isinstance(t, ScaledTensor) and t.is_mxfp4 for t in self.tensors.values())


def open_source(
    model: str | os.PathLike[str], revision: str | None = None, *, headers_only: bool = False
) -> Source:
    """Open a model or a LoRA adapter, from a folder or a Hub id, or the two as "BASE+ADAPTER".

    With `headers_only`, a model's weights are not downloaded, and may not be readable.
    """
    base, model = split_base(model)
    folder, repo = locate(model, revision)
    if base is None and not is_adapter(folder):
        return _open_model(model, folder, repo, headers_only)
    adapter = read_adapter(os.fspath(model), folder)
    # The base's download is the long one, so the adapter must first fit its headers.
    original = _open_base(adapter, base, headers_only=True)
    if repo is not None:
        from . import hub

        hub.fetch_shards(repo, folder, DEFAULT_ACCESS)
    if not headers_only and not original.is_downloaded:
        merge_adapter(adapter, original.config, original.tensors)
        original = _open_base(adapter, base, headers_only=False)
    if base is not None:  # The adapter's own name would then stand for another model.
        return _merge(original, adapter, origin=None)
    named = Origin.of_snapshot(original.folder)
    notify(f"Merging {adapter.name} into its base, {named.repo if named else original.inputs[0]}.")
    return _merge(original, adapter, Origin.of_snapshot(folder))


def _open_base(adapter: Adapter, given: str | None, headers_only: bool) -> Source:
    """Open the base that the user gave, or else the one that the adapter names."""
    if given is not None:
        return open_source(given, headers_only=headers_only)
    place, revision = adapter.find_base()
    try:
        if isinstance(place, Path):
            folder, repo = place, None
        else:  # Not by `locate`, which would take a folder of that name.
            from . import hub

            folder, repo = hub.fetch_auxiliary_files(place, revision, DEFAULT_ACCESS), place
        if not is_adapter(folder):
            return _open_model(place, folder, repo, headers_only)
    except AnyprecError as error:
        raise adapter.needs_base(f"The base of {adapter.name} cannot be used. {error}") from None
    raise AnyprecError(
        f"The base of {adapter.name} is another adapter, {place}. If it was trained on top of "
        f"that one, give {place}+{adapter.name}. If it went on from it, give BASE+{adapter.name}."
    )


def _merge(base: Source, adapter: Adapter, origin: Origin | None) -> Source:
    config, tensors = merge_adapter(adapter, base.config, base.tensors)
    if (published := Origin.of_snapshot(base.folder)) and (base.folder / MODULES).exists():
        from . import hub

        hub.fetch_modules(published.repo, base.folder, DEFAULT_ACCESS)
    folder = make_merged_folder(base.folder, adapter.folder, config, origin)
    if (token := find_token_without_row(folder, config)) is not None:
        raise AnyprecError(
            f"The adapter {adapter.name} chats with the added token {token!a:.100}, and holds no "
            "embedding for it. Save it again with save_embedding_layers=True."
        )
    return Source(folder, config, tensors, (*base.inputs, adapter.folder))


def _open_model(
    model: str | os.PathLike[str], folder: Path, repo: str | None, headers_only: bool
) -> Source:
    config = read_config(folder)
    scheme = find_scheme(model, config)
    tensors = None
    # With a scheme, the headers tell whether to refuse, before a download that may be long.
    if repo is None or headers_only or scheme is not None:
        tensors = original_tensors(model, scheme, _read_headers(model, folder, repo, scheme))
    if tensors is None or (repo is not None and not headers_only):
        from . import hub

        hub.fetch_shards(os.fspath(model), folder, DEFAULT_ACCESS)
        tensors = original_tensors(model, scheme, _read_headers(model, folder, None, scheme))
    warn_of_scheme(model, scheme, tensors)
    source = Source(folder, without_scheme(config), tensors)
    if repo is not None or not (folder / ADAPTER_CONFIG).exists():
        return source  # On the Hub, an adapter beside the weights has been refused.
    merged = _merge(source, read_adapter(os.fspath(model), folder), Origin.of_snapshot(folder))
    warnings.warn(
        f"The LoRA adapter in {folder} is merged into the weights, since transformers applies it "
        f"too. If they already hold it, remove {ADAPTER_CONFIG}.",
        stacklevel=1,
    )
    return merged


def measure_download(source: Source) -> tuple[Path, int]:
    """Return the Hub's cache, and the bytes that it lacks of a source opened by `headers_only`."""
    from . import hub

    snapshot = source.inputs[0]
    origin = Origin.of_snapshot(snapshot)
    assert origin is not None
    return snapshot.parents[2], hub.bytes_to_fetch(origin.repo, snapshot, DEFAULT_ACCESS)


def _read_headers(
    model: object, folder: Path, repo: str | None, scheme: Scheme | None
) -> dict[str, StoredTensor]:
    try:
        if repo is not None:
            from . import hub

            if (tensors := hub.fetch_headers(repo, folder, DEFAULT_ACCESS)) is not None:
                return tensors
        _require_safetensors(model, folder)
    except AnyprecError:
        # Other quantizers name their files as they like, and fetching those would not help.
        if scheme is not None and not scheme.is_readable:
            raise already_quantized(model, scheme.name) from None
        raise
    return read_tensors(folder)


def locate(
    model: str | os.PathLike[str], revision: str | None, access: HubAccess = DEFAULT_ACCESS
) -> tuple[Path, str | None]:
    """Return the model's folder, and its Hub id if it has one. No weights are downloaded yet."""
    name = os.fspath(model)
    path = user_path(name)
    if name and path.is_dir():
        if revision is not None:
            raise AnyprecError(f"--revision is for Hub ids, and {name} is a folder. Leave it out.")
        return path.resolve(), None
    if path.is_file():
        if is_gguf(path.name):
            raise only_gguf(name)
        raise AnyprecError(f"{name} is a file. Give the folder of the model or the adapter.")
    if not name or not isinstance(model, str):
        raise AnyprecError(f"The folder {name!r} does not exist. Check the path.")
    from . import hub  # It takes a third of a second to import.

    try:
        return hub.fetch_auxiliary_files(name, revision, access), name
    except AnyprecError as error:
        # A mistyped out/model has the form of a Hub id.
        if similar := get_close_matches(path.name, _folders_in(path.parent), 1):
            raise AnyprecError(
                f"There is no folder {name}. Did you mean {path.parent / similar[0]}? "
                f"It was also tried as a Hub id: {error}"
            ) from None
        raise


def _folders_in(folder: Path) -> list[str]:
    try:
        return [path.name for path in folder.iterdir() if (path / CONFIG).is_file()]
    except OSError:
        return []


def read_config(folder: Path) -> dict[str, Any]:
    """Read a model folder's config.json, or explain why the folder has none."""
    if not (folder / CONFIG).exists():
        if (folder / ADAPTER_CONFIG).exists():
            raise AnyprecError(f"{folder} is a LoRA adapter. Run `anyprec quantize` on it first.")
        if any(is_gguf(path.name) for path in folder.glob("*")):
            raise only_gguf(folder)
        raise AnyprecError(f"{folder} has no {CONFIG}. Give the folder of one model.")
    return configs.read_config(folder)


def _require_safetensors(model: object, folder: Path) -> None:
    if (folder / INDEX).is_symlink() or (folder / INDEX).exists():
        return
    if (folder / SINGLE_SHARD).exists():
        return
    if any(folder.glob("model-*.safetensors")):
        raise AnyprecError(f"{folder / INDEX} is missing. Download it again.")
    if any(is_gguf(path.name) for path in folder.glob("*")):
        raise only_gguf(model)
    if early := next(folder.glob("gptq_model*.safetensors"), None):  # AutoGPTQ's own name for it
        raise AnyprecError(f"{model} has no {SINGLE_SHARD}. Give that name to {early.name}.")
    raise AnyprecError(
        f"{model} has no {SINGLE_SHARD} or {INDEX}. Pickled .bin weights are never opened: if "
        "you trust them, load the model in transformers and save it again with save_pretrained."
    )
