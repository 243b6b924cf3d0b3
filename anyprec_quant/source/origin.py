"""Where a model came from: the Hub commit that outputs record, and the details that they must not.

transformers has at times saved the arguments of `from_pretrained` along with a model's settings,
access tokens and local paths among them. No loader needs those, and an output gets uploaded.
"""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

_REPO = re.compile(r"(\w[\w.-]{0,95}/)?\w[\w.-]{0,95}", re.ASCII)
_COMMIT = re.compile(r"[0-9a-f]{40}")
_CREDENTIAL_KEY = re.compile(r"(use_auth|auth|access|hf|hub|api)_token|token|(\w+_)?api_key")
_HUB_TOKEN = re.compile(r"hf_[A-Za-z0-9]{30,}")
# Loaders fill these in anew, from the folder that they are given.
_PLACE_KEY = re.compile(
    r"_?name_or_path|cache_dir|(vocab|merges|spm|tokenizer|tokenizer_config|added_tokens"
    r"|special_tokens_map|chat_template|gguf)_file|(source|target)_spm"
)


def is_hub_id(name: object) -> bool:
    return isinstance(name, str) and _REPO.fullmatch(name) is not None


class Origin(NamedTuple):
    """A model's repository on the Hub, and the hash of one commit of it."""

    repo: str
    commit: str

    @classmethod
    def of_snapshot(cls, folder: Path) -> "Origin | None":
        """Return the origin of a folder in the Hub's cache, or None for any other folder."""
        kind, _, name = folder.parent.parent.name.partition("--")
        if kind != "models" or folder.parent.name != "snapshots":
            return None
        return cls._checked(name.replace("--", "/"), folder.name)

    @classmethod
    def in_recipe(cls, recipe: Mapping[str, Any]) -> "Origin | None":
        return cls._checked(recipe.get("source"), recipe.get("source_revision"))

    @classmethod
    def _checked(cls, repo: object, commit: object) -> "Origin | None":
        """Return None unless both are well formed: a stranger's config may hold a path."""
        if is_hub_id(repo) and isinstance(commit, str) and _COMMIT.fullmatch(commit):
            return cls(str(repo), commit)
        return None

    def snapshot_in(self, cache: Path) -> Path:
        """Return the folder that this commit has in a cache, from which `of_snapshot` reads it."""
        return cache / f"models--{self.repo.replace('/', '--')}" / "snapshots" / self.commit

    def to_recipe(self) -> dict[str, str]:
        return {"source": self.repo, "source_revision": self.commit}


def list_snapshot(folder: Path) -> dict[str, int] | None:
    """Return the size of each file at a snapshot's commit, downloaded or not.

    That is None for a folder outside the Hub's cache, and where the cache has no list.
    """
    if (origin := Origin.of_snapshot(folder)) is None:
        return None
    import huggingface_hub as hub  # It takes a third of a second to import.

    cache = folder.parents[2]
    try:
        files = hub.get_cached_repo_tree(origin.repo, revision=origin.commit, cache_dir=cache)
    except (hub.errors.CachedRepoTreeNotFoundError, hub.errors.HFValidationError):
        return None
    return {file.path: file.size for file in files}


def without_private(config: dict[str, Any]) -> dict[str, Any]:
    """Return the config without its credentials and the paths that it was loaded from."""
    # Only top-level keys count: in a nested dict, "token" may be a label or a field of a schema.
    kept = {key: value for key, value in config.items() if not _is_credential(key, value)}
    return _without_places(kept)


def _is_credential(key: str, value: object) -> bool:
    return isinstance(value, str) and _CREDENTIAL_KEY.fullmatch(key) is not None


def _without_places(part: Any) -> Any:
    if isinstance(part, list):
        return [_without_places(item) for item in part]
    if not isinstance(part, dict):
        return part
    return {
        key: _without_places(value)
        for key, value in part.items()
        if not (isinstance(value, str) and _is_private(key, value))
    }


def _is_private(key: str, value: str) -> bool:
    # Hub ids are kept, since a submodel's custom code may load the model that one names.
    is_path = value and _PLACE_KEY.fullmatch(key) and not is_hub_id(value)
    return bool(is_path or _HUB_TOKEN.fullmatch(value))
