"""Fetch from the Hugging Face Hub only what a job needs, and say why when that fails."""

import glob
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import huggingface_hub as hub
from huggingface_hub import errors
from huggingface_hub.utils import tqdm

from anyprec_quant.errors import AnyprecError, first_line

from .folder import OTHER_RUNTIMES, WEIGHT_GLOBS, read_index, shard_names
from .source import HubAccess
from .tensorfile import Spec, StoredTensor, place_tensors


class _NoBar(tqdm):
    """The small files would get three bars in every command, even when they are cached."""

    def __init__(self, *args: Any, **options: Any) -> None:
        options["disable"] = True
        super().__init__(*args, **options)


def fetch_companions(repo: str, revision: str | None, access: HubAccess) -> Path:
    """Download all but the weights, and return the snapshot's folder, named after its commit."""
    ignore = [*WEIGHT_GLOBS, *OTHER_RUNTIMES, ".*"]
    with _explained(repo, revision):
        folder = hub.snapshot_download(
            repo, revision=revision, ignore_patterns=ignore, tqdm_class=_NoBar, **_options(access)
        )
    return Path(str(folder))


def fetch_shards(repo: str, folder: Path, access: HubAccess) -> None:
    """Download the shards that the index lists into the snapshot `folder`."""
    missing = [glob.escape(shard) for shard in _shards(folder) if not (folder / shard).exists()]
    if missing:
        with _explained(repo, folder.name):
            hub.snapshot_download(
                repo, revision=folder.name, allow_patterns=missing, **_options(access)
            )


def fetch_headers(repo: str, folder: Path, access: HubAccess) -> dict[str, StoredTensor] | None:
    """The tensors' names and shapes without their data, or None if the shards are here."""
    if all((folder / shard).exists() for shard in _shards(folder)):
        return None
    tensors: dict[str, StoredTensor] = {}
    for shard in _shards(folder):
        with _explained(repo, folder.name):
            header = hub.parse_safetensors_file_metadata(
                repo, shard, revision=folder.name, token=access.token
            )
        specs = {name: Spec(t.dtype, tuple(t.shape)) for name, t in header.tensors.items()}
        tensors |= place_tensors(folder / shard, specs, 0)
    return tensors


def _options(access: HubAccess) -> dict[str, Any]:
    return vars(access)


def _shards(folder: Path) -> Sequence[str]:
    return shard_names(read_index(folder))


@contextmanager
def _explained(repo: str, revision: str | None) -> Iterator[None]:
    try:
        yield
    except errors.HFValidationError:
        raise AnyprecError(f"{repo} is neither a folder nor a Hub id. Check the path.") from None
    except errors.GatedRepoError:
        raise AnyprecError(
            f"{repo} is gated. Accept its terms on huggingface.co, then run `hf auth login`."
        ) from None
    except errors.RepositoryNotFoundError:
        raise AnyprecError(
            f"{repo} is not a folder, and the Hub knows no such model. Check the spelling; "
            "for a private model, run `hf auth login`."
        ) from None
    except errors.RevisionNotFoundError:
        raise AnyprecError(f"{repo} has no revision {revision}. Check --revision.") from None
    except errors.RemoteEntryNotFoundError:
        raise AnyprecError(
            f"{repo} lacks its safetensors weights. Load it in transformers and save it again "
            "with save_pretrained."
        ) from None
    except PermissionError as error:
        raise AnyprecError(
            f"Cannot keep {repo} in the Hub's cache ({error}). Set HF_HOME to a folder that you "
            "can write to."
        ) from None
    except Exception as error:
        if isinstance(error, OSError) and error.errno:
            raise  # A full disk, say: the system's own reason is the best one.
        # The HTTP client behind huggingface_hub changes between versions, and its errors with it.
        raise AnyprecError(
            f"{repo} is not a folder or in the cache, and the Hub cannot be reached "
            f"({first_line(error.__cause__ or error)}). Check the network, or give a folder."
        ) from None
