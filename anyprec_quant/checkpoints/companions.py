"""Which files go with a model: one rule for a folder and for a repository on the Hub."""

import posixpath
from collections.abc import Collection, Iterable, Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import NamedTuple

from anyprec_quant.errors import AnyprecError

from .documents import read_json_list

MODULES = "modules.json"
# Past this, a file that is not a tokenizer's is taken for weights or data under another name.
MAX_COMPANION_BYTES = 16 * 2**20

_WEIGHT_ENDINGS = (
    "safetensors bin pt pth ckpt gguf gguf?* ggml llamafile llamafile?* h5 keras msgpack onnx "
    "onnx_data onnx.data ort ot tflite litertlm task pte nemo mlmodel engine pdparams index.json"
)
_WEIGHTS = tuple(f"*.{ending}" for ending in _WEIGHT_ENDINGS.split())
# Folders in which repositories keep the same model for other runtimes.
_OTHER_RUNTIMES = ("original/*", "onnx/*", "coreml/*", "openvino/*", "metal/*")
_TOKENIZERS = ("*tokenizer*", "*vocab*", "*merges*", "*tekken*", "*.model", "*.tiktoken", "*.spm")
_NAMES_SHOWN = 8


class Listing(NamedTuple):
    """What a folder holds, hidden files aside. Names are relative, with forward slashes."""

    sizes: dict[str, int]
    outside: list[str]
    """Links that lead out of the folder."""
    unreadable: list[str]
    """Broken and circular links, closed folders, pipes and devices."""


def list_folder(folder: Path) -> Listing:
    """List a folder, following only the links that stay in it or lead to its own Hub blobs."""
    root = folder.resolve()
    stores = [root, root / ".git/annex", *_blob_folders(root)]
    listing = Listing({}, [], [])

    def visit(path: Path, linked: bool) -> None:
        name = path.relative_to(root).as_posix()
        real = path.resolve()
        # A hidden file is no more the model's than one outside: .git/config may hold a token.
        within = (real.relative_to(store) for store in stores if real.is_relative_to(store))
        if all(is_hidden(place.as_posix()) for place in within):
            listing.outside.append(name)
        elif real.is_file():
            listing.sizes[name] = real.stat().st_size
        elif not real.is_dir() or (path.is_symlink() and (linked or real in path.parents)):
            listing.unreadable.append(name)
        else:
            visit_all(path, linked or path.is_symlink())

    def visit_all(parent: Path, linked: bool) -> None:
        for path in sorted(parent.iterdir()):
            try:
                if not is_hidden(path.name):
                    visit(path, linked)
            except (OSError, RuntimeError):  # The second is a loop of links.
                listing.unreadable.append(path.relative_to(root).as_posix())

    visit_all(root, False)
    return listing


def _blob_folders(folder: Path) -> list[Path]:
    """For a folder in a snapshot of the Hub's cache: its repository's blobs, and the cache's."""
    for parent in folder.parents:
        if parent.name == "snapshots":
            repo = parent.parent
            shared = [repo.parent / "blobs"] if repo.name.startswith("models--") else []
            return [repo / "blobs", *shared]
    return []


def is_hidden(name: str) -> bool:
    """Whether a file belongs to a tool, such as git or Python, and not to the model."""
    parts = [part for part in name.split("/") if part != "."]
    return name.endswith(".pyc") or any(p.startswith(".") or p == "__pycache__" for p in parts)


def module_folders(folder: Path) -> list[str]:
    """The folders of a sentence-transformers model's later steps, each ending in a slash."""
    try:
        modules = read_json_list(folder / MODULES)
    except AnyprecError:
        return []  # Folders of weights are then left out, and named.
    paths = (module.get("path") for module in modules if isinstance(module, dict))
    return [posixpath.normpath(p.replace("\\", "/")) + "/" for p in paths if isinstance(p, str)]


def choose(sizes: Mapping[str, int], modules: Iterable[str] = ()) -> list[str]:
    """The companions: no weights, nor the folders that hold them, other than those of `modules`."""
    prefixes = tuple(modules)
    names = [name for name in sorted(sizes) if not is_hidden(name)]
    weights = {_top(name) for name in names if _matches(name, *_WEIGHTS, *_OTHER_RUNTIMES)}

    def is_small(name: str) -> bool:
        return sizes[name] <= MAX_COMPANION_BYTES or _matches(name.split("/")[-1], *_TOKENIZERS)

    return [n for n in names if n.startswith(prefixes) or (_top(n) not in weights and is_small(n))]


def name_briefly(names: Iterable[str], kept: Collection[str] = ()) -> str:
    """A few of the names, with one for a whole folder of which nothing is `kept`."""
    partly = {_top(name) for name in kept}
    short = sorted({name if _top(name) in partly else _top(name) for name in names})
    more = f" and {len(short) - _NAMES_SHOWN} more" if len(short) > _NAMES_SHOWN else ""
    return ", ".join(short[:_NAMES_SHOWN]) + more


def _top(name: str) -> str:
    return "".join(name.partition("/")[:2])


def _matches(name: str, *globs: str) -> bool:
    return any(fnmatchcase(name.lower(), glob) for glob in globs)
