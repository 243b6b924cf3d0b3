"""Open the model to be quantized, and refuse early what cannot be."""

import os
from dataclasses import dataclass
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.files.folder import CONFIG, INDEX, SINGLE_SHARD, read_tensors
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import StoredTensor

from . import config as configs
from .access import DEFAULT_ACCESS, HubAccess
from .adapter import ADAPTER_CONFIG, merge_adapter, only_adapter
from .gguf_inputs import is_gguf, only_gguf
from .origin import Origin
from .pairing import original_tensors, warn_of_scheme
from .schemes import Scheme, already_quantized, find_scheme, without_scheme
from .values import ComputedTensor, ComputedValues, ScaledTensor, Values


@dataclass(frozen=True)
class Source:
    """A model whose headers have been read and checked.

    If it is stored quantized, `config` and `tensors` are as they were before that. An adapter
    beside the weights is merged into `tensors`.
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
    def is_mxfp4(self) -> bool:
        return any(isinstance(t, ScaledTensor) and t.is_mxfp4 for t in self.tensors.values())


def open_source(
    model: str | os.PathLike[str], revision: str | None = None, *, headers_only: bool = False
) -> Source:
    """Open a folder or a Hub id. With `headers_only`, no weights are downloaded or readable."""
    folder, repo = locate(model, revision)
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
    if repo is None:  # On the Hub, an adapter beside the weights has been refused.
        tensors = merge_adapter(folder, config, tensors)
    return Source(folder, without_scheme(config), tensors)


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
        raise AnyprecError(f"{name} is a file. Give the folder that holds {CONFIG}.")
    if not name or not isinstance(model, str):
        raise AnyprecError(f"The folder {name!r} does not exist. Check the path.")
    from . import hub  # It takes a third of a second to import.

    try:
        return hub.fetch_auxiliary_files(name, revision, access), name
    except AnyprecError as error:
        # A mistyped out/model has the form of a Hub id.
        if twins := get_close_matches(path.name, _folders_in(path.parent), 1):
            raise AnyprecError(
                f"There is no folder {name}. Did you mean {path.parent / twins[0]}? "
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
            raise only_adapter(folder)
        if any(is_gguf(path.name) for path in folder.glob("*")):
            raise only_gguf(folder)
        raise AnyprecError(f"{folder} has no {CONFIG}. Give the folder of one model.")
    return configs.read_config(folder)


def _require_safetensors(model: object, folder: Path) -> None:
    if (folder / INDEX).is_symlink() or (folder / INDEX).exists():
        return
    if (folder / SINGLE_SHARD).exists():
        return
    if (folder / ADAPTER_CONFIG).exists():
        raise only_adapter(model)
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
