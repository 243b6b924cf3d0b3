"""Fetch from the Hugging Face Hub only what a job needs."""

import glob
import logging
import re
import warnings
from collections.abc import Iterable, Sequence
from contextlib import nullcontext, suppress
from functools import partial
from pathlib import Path
from typing import Any

import huggingface_hub as hub
from huggingface_hub import errors
from huggingface_hub.utils import parse_hf_uri, tqdm

from anyprec_quant.checkpoints import companions
from anyprec_quant.checkpoints.folder import CONFIG, INDEX, SINGLE_SHARD, read_index, shard_names
from anyprec_quant.checkpoints.tensorfile import Spec, StoredTensor, place_tensors
from anyprec_quant.errors import AnyprecError
from anyprec_quant.progress import can_redraw, doing

from .access import DEFAULT_ACCESS, HubAccess
from .gguf import is_gguf, only_gguf
from .hub_requests import HubUnreachable, ask

_ADDRESS = re.compile(r"[a-z]+://|(www\.)?(huggingface|hf)\.co/", re.IGNORECASE)
# A model's pages that parse_hf_uri does not know.
_OTHER_PAGES = re.compile(r"(\.co/[^/]+/[^/]+?)(\.git|/(discussions|settings)\b.*)$")


class _NoBar(tqdm):
    """The small files would get three bars in every command, even when they are cached."""

    def __init__(self, *args: Any, **options: Any) -> None:
        options["disable"] = True
        super().__init__(*args, **options)


def parse_address(name: str, revision: str | None = None) -> tuple[str, str | None]:
    """The id and the revision, from an id or from the address of one of the model's pages."""
    if not _ADDRESS.match(name := name.strip()):
        return name, revision
    address = _OTHER_PAGES.sub(r"\1", re.sub(r"^(\w+://)?www\.", r"\1", name))
    try:
        found = parse_hf_uri(re.sub("/commits?/", "/tree/", address), hub.constants.ENDPOINT)
    except errors.HfUriError:
        found = None
    if found is None or found.type != "model":
        raise AnyprecError(
            f"{name} is not the address of a model on the Hub. Give its id, as OWNER/NAME."
        )
    if found.path_in_repo and ("/" in found.path_in_repo or "/tree/" in address):
        raise AnyprecError(
            f"{name} is inside a model's repository. Give {found.id} for the model at its top, or "
            "download that folder."
        )
    if revision and found.revision not in (None, "main", revision):
        raise AnyprecError(f"{name} names another revision than --revision {revision}. Drop one.")
    return found.id, revision or (None if found.revision == "main" else found.revision)


def fetch_config(name: str) -> Path | None:
    """The config.json of an id or an address, if it is to be had."""
    try:
        repo, revision = parse_address(name)
        return _download(repo, revision, [CONFIG], DEFAULT_ACCESS, _NoBar) / CONFIG
    except (AnyprecError, OSError):
        return None


def fetch_companions(name: str, revision: str | None, access: HubAccess) -> Path:
    """Download all but the weights, and return the snapshot's folder, named after its commit."""
    repo, revision = parse_address(name, revision)
    folder = _download(repo, revision, [CONFIG], access, _NoBar)  # It lists the files, too.
    sizes = list_snapshot(folder)
    if sizes is None:  # Offline, and cached file by file.
        if not (folder / "README.md").exists():
            _warn_missing(repo, "README.md and perhaps other files, such as a licence")
        return folder
    if not sizes.keys() & {INDEX, SINGLE_SHARD} and any(map(is_gguf, sizes)):
        raise only_gguf(repo)
    if index := _missing(folder, sizes.keys() & {INDEX}):
        _download(repo, revision, index, access, _NoBar)
    _fetch_if_online(repo, revision, folder, companions.choose(sizes), access)
    return folder


def fetch_shards(name: str, folder: Path, access: HubAccess) -> None:
    """Download into the snapshot `folder` the shards of the index, and its modules' weights."""
    repo, _ = parse_address(name)
    if missing := _missing(folder, _shards(folder)):
        _download(repo, folder.name, missing, access)
    if modules := companions.module_folders(folder):
        sizes = list_snapshot(folder) or {}
        names = set(companions.choose(sizes, modules)) - set(companions.choose(sizes))
        _fetch_if_online(repo, folder.name, folder, names, access)


def bytes_to_fetch(name: str, folder: Path, access: HubAccess) -> int:
    """What the shards would add to the cache, which may hold them for another revision."""
    repo, _ = parse_address(name)
    missing = _missing(folder, _shards(folder))
    with doing("Asking the Hub"):
        files = _snapshot(repo, folder.name, missing, access, tqdm_class=_NoBar, dry_run=True)
    return sum(file.file_size for file in files if file.will_download)


def list_snapshot(folder: Path) -> dict[str, int] | None:
    """The size of each file at a snapshot's commit, downloaded or not, if the cache has a list."""
    repo = folder.parent.parent
    name = repo.name.removeprefix("models--").replace("--", "/")
    try:
        files = hub.get_cached_repo_tree(name, revision=folder.name, cache_dir=repo.parent)
    except (errors.CachedRepoTreeNotFoundError, errors.HFValidationError):
        return None
    return {file.path: file.size for file in files}


def fetch_headers(name: str, folder: Path, access: HubAccess) -> dict[str, StoredTensor] | None:
    """The tensors' names and shapes without their data, or None if the shards are here."""
    if all((folder / shard).exists() for shard in _shards(folder)):
        return None
    repo, _ = parse_address(name)
    tensors: dict[str, StoredTensor] = {}
    for shard in _shards(folder):
        request = partial(
            hub.parse_safetensors_file_metadata,
            repo,
            shard,
            revision=folder.name,
            token=access.token,
        )
        with doing(f"Fetching the header of {shard}"):
            header = ask(request, repo, folder.name, access)
        specs = {key: Spec(t.dtype, tuple(t.shape)) for key, t in header.tensors.items()}
        tensors |= place_tensors(folder / shard, specs, 0)
    return tensors


def _fetch_if_online(
    repo: str, revision: str | None, folder: Path, names: Iterable[str], access: HubAccess
) -> None:
    """Download files that a job does without only if there is no connection to the Hub."""
    if missing := _missing(folder, names):
        with suppress(HubUnreachable):
            _download(repo, revision, missing, access, _NoBar)
    if missing := _missing(folder, missing):
        _warn_missing(repo, companions.name_briefly(missing, missing))


def _download(
    repo: str, revision: str | None, names: list[str], access: HubAccess, bar: Any = None
) -> Path:
    """Download those of the files that the repository has."""
    what = "Asking the Hub" if bar is _NoBar else f"Downloading {repo}"
    bar = bar if can_redraw() else _NoBar  # In a log, the Hub's bar is silent within a file.
    with doing(what) if bar is _NoBar else nullcontext():
        return Path(_snapshot(repo, revision, names, access, tqdm_class=bar))


def _snapshot(
    repo: str, revision: str | None, names: list[str], access: HubAccess, **options: Any
) -> Any:
    """What `snapshot_download` returns for these files."""

    def is_news(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("No files matched")  # We say what that means.

    options |= {"revision": revision, "allow_patterns": [glob.escape(name) for name in names]}
    request = partial(hub.snapshot_download, repo, **options, **vars(access))
    logger = logging.getLogger(hub.snapshot_download.__module__)
    logger.addFilter(is_news)
    try:
        return ask(request, repo, revision, access)
    finally:
        logger.removeFilter(is_news)


def _missing(folder: Path, names: Iterable[str]) -> list[str]:
    return [name for name in names if not (folder / name).exists()]


def _warn_missing(repo: str, names: str) -> None:
    warnings.warn(
        f"The cache of {repo} lacks {names}, and the Hub is out of reach. "
        "Going on without them: to have them, run this again online.",
        stacklevel=2,
    )


def _shards(folder: Path) -> Sequence[str]:
    return shard_names(read_index(folder))
