"""Fetch from the Hugging Face Hub only what a job needs, and say why a request failed.

huggingface_hub has by then done its own retries.
"""

import glob
import json
import logging
import os
import re
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import huggingface_hub as hub
from huggingface_hub import constants, errors
from huggingface_hub.utils import (
    build_hf_headers,
    hf_raise_for_status,
    http_backoff,
    parse_hf_uri,
    tqdm,
)

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.files.folder import CONFIG, INDEX, SINGLE_SHARD, read_index, shard_names
from anyprec_quant.files.tensorfile import MAX_HEADER_BYTES, Spec, StoredTensor, place_tensors
from anyprec_quant.progress import can_redraw, show_status

from . import auxiliary_files
from .access import HubAccess
from .adapter import ADAPTER_CONFIG, ADAPTER_WEIGHTS, adapter_files, is_adapter
from .gguf_inputs import is_gguf, only_gguf
from .origin import list_snapshot

_DENIED = (401, 403)
_ADDRESS = re.compile(r"[a-z]+://|(www\.)?(huggingface|hf)\.co/", re.IGNORECASE)
# A model's pages that parse_hf_uri does not know.
_OTHER_PAGES = re.compile(r"(\.co/[^/]+/[^/]+?)(\.git|/(discussions|settings)\b.*)$")
_USUAL_HEADER_BYTES = 2**17


class _NoBar(tqdm):
    """The small files would get three bars in every command, even when they are cached."""

    def __init__(self, *args: Any, **options: Any) -> None:
        options["disable"] = True
        super().__init__(*args, **options)


def parse_address(name: str, revision: str | None = None) -> tuple[str, str | None]:
    """Return the id and the revision, from an id or from the address of a model's page."""
    if not _ADDRESS.match(name := name.strip()):
        return name, revision
    address = _OTHER_PAGES.sub(r"\1", re.sub(r"^(\w+://)?www\.", r"\1", name))
    try:
        found = parse_hf_uri(re.sub("/commits?/", "/tree/", address), constants.ENDPOINT)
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


def fetch_auxiliary_files(name: str, revision: str | None, access: HubAccess) -> Path:
    """Download all but the weights, and return the snapshot's folder, named after its commit."""
    repo, revision = parse_address(name, revision)
    folder = open_snapshot(repo, revision, access)
    if list_snapshot(folder) is None:
        _fetch_unless_cached(repo, folder, [CONFIG], access)  # Any download lists the files.
    sizes = list_snapshot(folder)
    if not is_adapter(folder):
        _refuse_other_models(repo, sizes or [path.name for path in folder.glob("*")])
    if sizes is None:  # Offline, and cached file by file.
        if not _has_weights(folder):
            raise _not_cached(repo, "it did not list the model's files", access)
        if not (folder / "README.md").exists():
            _warn_missing(repo, "README.md and perhaps other files, such as a licence")
        return folder
    if missing := _missing(folder, [ADAPTER_CONFIG] if is_adapter(folder) else {*sizes} & {INDEX}):
        download_files(repo, folder.name, missing, access, _NoBar)
    _fetch_chosen(
        repo, folder, lambda: auxiliary_files.choose(folder, sizes, with_modules=False), access
    )
    return folder


def fetch_modules(repo: str, folder: Path, access: HubAccess) -> None:
    """Download into the snapshot `folder` an embedder's later steps, which may have weights."""
    sizes = list_snapshot(folder) or {}
    earlier = auxiliary_files.choose(folder, sizes, with_modules=False)
    _fetch_chosen(
        repo, folder, lambda: set(auxiliary_files.choose(folder, sizes)) - {*earlier}, access
    )


def fetch_shards(name: str, folder: Path, access: HubAccess) -> None:
    """Download into the snapshot `folder` the shards of the index, and its modules' files."""
    repo, _ = parse_address(name)
    fetch_modules(repo, folder, access)
    if missing := _missing(folder, _shards(folder)):
        download_files(repo, folder.name, missing, access)


def bytes_to_fetch(name: str, folder: Path, access: HubAccess) -> int:
    """Return what the shards would add to the cache, which may hold them for another revision."""
    repo, _ = parse_address(name)
    missing = _missing(folder, _shards(folder))
    with show_status("Asking the Hub"):
        files = _snapshot(repo, folder.name, missing, access, tqdm_class=_NoBar, dry_run=True)
    return sum(file.file_size for file in files if file.will_download)


def fetch_headers(name: str, folder: Path, access: HubAccess) -> dict[str, StoredTensor] | None:
    """Return the tensors' names and shapes without their data, or None if the shards are here."""
    if _has_weights(folder):
        return None
    repo, _ = parse_address(name)
    tensors: dict[str, StoredTensor] = {}
    for shard in _shards(folder):
        url = hub.hf_hub_url(repo, shard, revision=folder.name)
        with show_status(f"Fetching the header of {shard}"), explaining(repo, folder.name, access):
            specs = _fetch_specs(url, access)
        tensors |= place_tensors(folder / shard, specs, 0)
    return tensors


def first_bytes(url: str, count: int, access: HubAccess) -> bytes:
    """Return the start of a remote file. Call it within `explaining`."""
    headers = build_hf_headers(token=access.token) | {"Range": f"bytes=0-{count - 1}"}
    response = http_backoff("GET", url, headers=headers, timeout=constants.HF_HUB_DOWNLOAD_TIMEOUT)
    hf_raise_for_status(response)
    return response.content


def _fetch_specs(url: str, access: HubAccess) -> dict[str, Spec]:
    """Return the tensors in a remote file's header. huggingface_hub's reader never tries again."""
    data = first_bytes(url, _USUAL_HEADER_BYTES, access)
    end = 8 + min(int.from_bytes(data[:8], "little"), MAX_HEADER_BYTES)
    header = json.loads((data if end <= len(data) else first_bytes(url, end, access))[8:end])
    header.pop("__metadata__", None)
    return {key: Spec(entry["dtype"], tuple(entry["shape"])) for key, entry in header.items()}


def open_snapshot(repo: str, revision: str | None, access: HubAccess) -> Path:
    """Return the cache's folder for a revision, with config.json in it if the repository has one.

    Unlike `snapshot_download`, `hf_hub_download` gives up on a Hub that stalls. It then takes the
    cached revision, or else tries again. But it may contact the Hub despite `local_files_only`.
    """
    cache = Path(access.cache_dir) if access.cache_dir else None
    with explaining(repo, revision, access):
        cached = hub.try_to_load_from_cache(repo, ADAPTER_CONFIG, cache, revision)
    # An adapter has no config.json by which to find it offline.
    name = ADAPTER_CONFIG if isinstance(cached, str) and is_adapter(Path(cached).parent) else CONFIG
    if not access.local_files_only:
        options = {"revision": revision, "tqdm_class": _NoBar, **vars(access)}
        without_config = suppress(errors.RemoteEntryNotFoundError)
        with show_status("Asking the Hub"), explaining(repo, revision, access), without_config:
            return Path(hub.hf_hub_download(repo, name, **options)).parent
    return download_files(repo, revision, [name], access, _NoBar)


def _refuse_other_models(repo: str, names: Collection[str]) -> None:
    """Refuse GGUF files, and an adapter beside weights, before any weights are downloaded."""
    if INDEX not in names and SINGLE_SHARD not in names and any(map(is_gguf, names)):
        raise only_gguf(repo)
    if adapter_files(names):
        # For a Hub id, transformers puts the adapter on its base model, and not on these weights.
        raise AnyprecError(
            f"{repo} holds both weights and an adapter, which may already be merged into them. "
            f"Run `hf download {repo} --local-dir FOLDER`, remove {ADAPTER_CONFIG} there if it is, "
            "and give that folder."
        )


def _fetch_chosen(
    repo: str, folder: Path, choose: Callable[[], Iterable[str]], access: HubAccess
) -> None:
    """Download auxiliary files, and then those that they name, until `choose` asks for no more."""
    while wanted := _missing(folder, choose()):
        _fetch_unless_cached(repo, folder, wanted, access)
        if missing := _missing(folder, wanted):
            _warn_missing(repo, auxiliary_files.name_briefly(missing, missing))
            return


def _fetch_unless_cached(repo: str, folder: Path, names: list[str], access: HubAccess) -> None:
    """Download small files. A model whose weights are in the cache can go on without them."""
    if not _has_weights(folder):
        download_files(repo, folder.name, names, access, _NoBar)
    elif not access.local_files_only:
        with suppress(AnyprecError):
            _require_answer(repo, folder, access)
            download_files(repo, folder.name, names, access, _NoBar)


def _require_answer(repo: str, folder: Path, access: HubAccess) -> None:
    """Fail within seconds if the Hub is out of reach. A download would try for minutes."""
    url = hub.hf_hub_url(repo, CONFIG, revision=folder.name)
    timeout = constants.HF_HUB_ETAG_TIMEOUT
    with show_status("Asking the Hub"), explaining(repo, folder.name, access):
        http_backoff("HEAD", url, max_retries=1, timeout=timeout, follow_redirects=False)


def download_files(
    repo: str, revision: str | None, names: list[str], access: HubAccess, bar: Any = None
) -> Path:
    """Download those of the files that the repository has."""
    what = "Asking the Hub" if bar is _NoBar else f"Downloading {repo}"
    bar = bar if can_redraw() else _NoBar  # In a log, the Hub's bar is silent within a file.
    with show_status(what) if bar is _NoBar else nullcontext():
        return Path(_snapshot(repo, revision, names, access, tqdm_class=bar))


def _snapshot(
    repo: str, revision: str | None, names: list[str], access: HubAccess, **options: Any
) -> Any:
    """Return what `snapshot_download` returns for these files."""

    def is_news(record: logging.LogRecord) -> bool:
        return not record.getMessage().startswith("No files matched")  # We say what that means.

    options |= {"revision": revision, "allow_patterns": [glob.escape(name) for name in names]}
    logger = logging.getLogger(hub.snapshot_download.__module__)
    logger.addFilter(is_news)
    try:
        with explaining(repo, revision, access):
            return hub.snapshot_download(repo, **options, **vars(access))
    finally:
        logger.removeFilter(is_news)


def _has_weights(folder: Path) -> bool:
    return not _missing(folder, _shards(folder))


def _missing(folder: Path, names: Iterable[str]) -> list[str]:
    return [name for name in names if not (folder / name).exists()]


def _warn_missing(repo: str, names: str) -> None:
    warnings.warn(
        f"The cache of {repo} lacks {names}, and the Hub did not deliver them. "
        "Going on without them: to have them, run this again once it answers.",
        stacklevel=2,
    )


def _shards(folder: Path) -> Sequence[str]:
    return [ADAPTER_WEIGHTS] if is_adapter(folder) else shard_names(read_index(folder))


@contextmanager
def explaining(repo: str, revision: str | None, access: HubAccess) -> Iterator[None]:
    """Turn a failed call to huggingface_hub into an error that gives the cause and the fix."""
    try:
        yield
    except Exception as error:  # The HTTP client changes between versions, and its errors too.
        if isinstance(error, OSError) and error.errno and type(error) is not PermissionError:
            raise  # A full disk, say: the system's own reason is the best one.
        raise _explain(error, repo, revision, access) from None


def _not_cached(repo: str, reason: str, access: HubAccess) -> AnyprecError:
    """Return the error for a model that is neither in the cache nor to be had from the Hub."""
    if access.local_files_only:
        return AnyprecError(
            f"{repo} is not a folder or wholly in the cache, and local_files_only forbids a "
            "download. Check cache_dir, or leave local_files_only out."
        )
    return AnyprecError(
        f"{repo} is not a folder or wholly in the cache, and the Hub cannot be reached ({reason}). "
        "Check the network and run this again, or give a folder."
    )


def _causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__cause__


def _answer(error: Exception) -> errors.HfHubHTTPError | None:
    """Find the Hub's HTTP error, which huggingface_hub often reports as an uncached file."""
    return next((c for c in _causes(error) if isinstance(c, errors.HfHubHTTPError)), None)


def _explain(error: Exception, repo: str, revision: str | None, access: HubAccess) -> AnyprecError:
    match error:
        case errors.HFValidationError():
            return AnyprecError(
                f"{repo} is neither a folder nor a Hub id. Check the path. In place of an Ollama "
                "model, give its original, as OWNER/NAME on the Hugging Face Hub."
            )
        case errors.GatedRepoError():
            return AnyprecError(
                f"{repo} is gated. Accept its terms on huggingface.co, then run `hf auth login`."
            )
        case errors.RepositoryNotFoundError():
            return AnyprecError(
                f"{repo} is not a folder, and the Hub knows no such model. Check the spelling; "
                "for a private model, run `hf auth login`."
            )
        case errors.RevisionNotFoundError():
            return AnyprecError(f"{repo} has no revision {revision}. Check --revision.")
        case errors.RemoteEntryNotFoundError():
            return AnyprecError(
                f"{repo} lacks its safetensors weights. Load it in transformers and save it again "
                "with save_pretrained."
            )
        case PermissionError():
            return AnyprecError(
                f"Cannot keep {repo} in the Hub's cache ({error}). Set HF_HOME to a folder that "
                "you can write to."
            )
    if (answer := _answer(error)) is not None:
        return _refused(answer, repo, access)
    return _not_cached(repo, first_line(error.__cause__ or error), access)


def _refused(answer: errors.HfHubHTTPError, repo: str, access: HubAccess) -> AnyprecError:
    response = answer.response
    words = " ".join((answer.server_message or response.reason_phrase).split())[:200]
    reason = f"{response.status_code}: {words.removesuffix('.')}"
    is_final = isinstance(answer, errors.DisabledRepoError | errors.EgressLimitError)
    if response.status_code in _DENIED and not is_final:
        return AnyprecError(
            f"The Hub denies {repo} to {_name_token(access)} ({reason}). Use one that may read "
            "this model. A fine-grained token gets that right at huggingface.co/settings/tokens."
        )
    return AnyprecError(
        f"The Hub did not deliver {repo} ({reason}). Run this again later: what was downloaded is "
        "kept. With HF_HUB_OFFLINE=1, only the cache is used."
    )


def _name_token(access: HubAccess) -> str:
    if isinstance(access.token, str):
        return "the token that was passed"
    if access.token is not False and os.environ.get("HF_TOKEN"):
        return "the token in HF_TOKEN"
    return "the token of `hf auth login`, if you have one"
