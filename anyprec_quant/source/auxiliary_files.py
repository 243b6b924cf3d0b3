"""Choose and copy a model's auxiliary files, by one rule for a folder and for the Hub.

Outputs get uploaded, and a model's folder may also hold keys, logs and training data. So a file
is taken only if a loader would read it, or if it is the licence or the card. The model's own
Python files are found by reading them, and none is run.
"""

import posixpath
import re
import shutil
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import decode, read_json, read_json_list, write_json
from anyprec_quant.files.folder import CONFIG, INDEX, read_index, shard_names
from anyprec_quant.progress import notify

from .adapter import adapter_files
from .kinds import MODULES
from .origin import list_snapshot, without_private
from .readme import README

_CONFIGS = (
    CONFIG,
    "tokenizer_config.json",
    "preprocessor_config.json",
    "video_preprocessor_config.json",
    "processor_config.json",
)
# transformers looks for these by name.
_CUSTOM_GENERATE = ("custom_generate/generate.py", "custom_generate/requirements.txt")
_MOST_CODE_BYTES = 2**22
# Only relative imports reach a model's other files, as its folder is never on the import path.
_RELATIVE_IMPORT = re.compile(
    r"^[ \t]*from[ \t]+(\.+)([\w.]*)[ \t]+import[ \t]*(\([^()]*\)|.*)", re.MULTILINE
)
# A tokenizer's class lists its data files in this dictionary.
_VOCABULARY_FILES = re.compile(r"vocab_files_names[^={}\n]{0,80}=\s*\{([^{}]*)\}", re.IGNORECASE)
_QUOTED = re.compile(r"""["']([^"'\n]+)["']""")
# The names under which transformers' tokenizers, tiktoken and mistral-common keep their data.
_TOKENIZER = (
    "tokenizer.json tokenizer.[0-9]*.json tokenizer_config.json special_tokens_map.json "
    "added_tokens.json vocab.json vocab.txt vocab-src.json vocab-tgt.json target_vocab.json "
    "entity_vocab.json merges.txt bpe.codes dict.txt normalizer.json emoji.json byte_maps.json "
    "word_shape.json word_pronunciation.json tokenizer.model tokenizer.model.v[0-9]* spiece.model "
    "sentencepiece.model sentencepiece.bpe.model spm.model spm_char.model source.spm target.spm "
    "prophetnet.tokenizer tiktoken.model *.tiktoken tekken.json"
)
_SETTINGS = (
    "generation_config.json chat_template.jinja chat_template.json preprocessor_config.json "
    "video_preprocessor_config.json processor_config.json audio_tokenizer_config.json "
    "modules.json config_sentence_transformers.json sentence_*_config.json router_config.json"
)
_LOADED = (*_TOKENIZER.split(), *_SETTINGS.split())
# A sentence-transformers module keeps these too, in a folder of its own.
_OF_MODULE = (
    "config.json cnn_config.json lstm_config.json wordembedding_config.json *tokenizer_config.json "
    "model.safetensors model.safetensors.index.json model-*-of-*.safetensors pytorch_model.bin"
)
_TEMPLATES = "additional_chat_templates"
_TERMS = re.compile(r"(?<![a-z])(licen[cs]es?|copying|notices?|use_policy)(?![a-z])", re.IGNORECASE)
# A licence has no suffix, a document's, or one such as those of LICENSE.APACHE and LICENSE-2.0.
_TERMS_SUFFIX = re.compile(r"(\.(md|txt|rst|pdf|html|docx|[A-Z0-9].*))?")
_PRODUCT_KEY = re.compile(r"key|token|secret", re.IGNORECASE)
_NAMES_SHOWN = 8


class _Listing(NamedTuple):
    """What a folder holds, hidden files aside. Names are relative, with forward slashes."""

    files: list[str]
    outside: list[str]
    """Links that lead out of the folder."""
    unreadable: list[str]
    """Broken and circular links, folders that cannot be opened, pipes and devices."""


def _list_folder(folder: Path) -> _Listing:
    """List a folder, following only the links that stay in it or lead to its own Hub blobs."""
    root = folder.resolve()
    stores = [root, root / ".git/annex", *_blob_folders(root)]
    listing = _Listing([], [], [])

    def visit(path: Path, linked: bool) -> None:
        name = path.relative_to(root).as_posix()
        real = path.resolve()
        # A link to a hidden file counts as leading outside: .git/config may hold a token.
        within = (real.relative_to(store) for store in stores if real.is_relative_to(store))
        if all(_is_hidden(place.as_posix()) for place in within):
            listing.outside.append(name)
        elif real.is_file():
            listing.files.append(name)
        elif not real.is_dir() or (path.is_symlink() and (linked or real in path.parents)):
            listing.unreadable.append(name)
        else:
            visit_all(path, linked or path.is_symlink())

    def visit_all(parent: Path, linked: bool) -> None:
        for path in sorted(parent.iterdir()):
            try:
                if not _is_hidden(path.name):
                    visit(path, linked)
            except (OSError, RuntimeError):  # The second is a loop of links.
                listing.unreadable.append(path.relative_to(root).as_posix())

    visit_all(root, False)
    return listing


def _blob_folders(folder: Path) -> list[Path]:
    """Return the repository's and the cache's blob folders, if `folder` is in a Hub snapshot."""
    for parent in folder.parents:
        if parent.name == "snapshots":
            repo = parent.parent
            shared = [repo.parent / "blobs"] if repo.name.startswith("models--") else []
            return [repo / "blobs", *shared]
    return []


def _is_hidden(name: str) -> bool:
    """Tell whether a file belongs to a tool, such as git or Python, and not to the model."""
    parts = [part for part in name.split("/") if part != "."]
    return name.endswith(".pyc") or any(p.startswith(".") or p == "__pycache__" for p in parts)


def choose(folder: Path, names: Iterable[str], *, with_modules: bool = True) -> list[str]:
    """Return the names that go with the model, apart from its own weights and config.json.

    Configs and code name further files. Only those that are already in `folder` can be read for
    that, so a download must ask again until nothing is missing.
    """
    visible = {name for name in names if not _is_hidden(name)}
    chosen = {name for name in visible if name == README or _is_loaded(name) or is_licence(name)}
    if with_modules:
        folders = _module_folders(folder)
        chosen |= {name for name in visible if name.startswith(folders) and _is_of_module(name)}
    return sorted(chosen | _code_files(folder, visible))


def list_auxiliary_files(folder: Path) -> list[str]:
    """Return the auxiliary files that can be copied from a folder, and warn of the others."""
    here, outside, unreadable = _list_folder(folder)
    names = {*here, *outside, *unreadable}
    needed = set(choose(folder, names - _own_files(folder, names)))
    reasons = {
        "links that lead out of the model's folder": needed.intersection(outside),
        "not readable as files": needed.intersection(unreadable),
    }
    for reason, lost in reasons.items():
        if lost:
            warnings.warn(
                f"Left out of the output, as {reason}: {name_briefly(lost, lost)}. "
                "The model may need them: check what they hold, and copy them in.",
                stacklevel=1,
            )
    return sorted(needed.intersection(here))


def copy_auxiliary_files(source: Path, target: Path) -> None:
    """Copy the tokenizer, licence and the like, and name what is left out.

    They are copied byte for byte, unless a config holds a credential or a local path. Their modes
    follow the umask.
    """
    for name in list_auxiliary_files(source):
        _copy(source / name, target / name)
    never_downloaded = list_snapshot(source) or ()
    names = {*chain(*_list_folder(source)), *never_downloaded}
    names -= _own_files(source, names)
    needed = set(choose(source, names))
    if others := {name for name in names - needed if not _is_hidden(name)}:
        named = name_briefly(others, needed)
        notify(f"Left out of the output, as no part of the model: {named}.")


def _own_files(folder: Path, names: Collection[str]) -> set[str]:
    """Return the names of the config and the weights, which an output writes anew."""
    return {CONFIG, INDEX, *shard_names(read_index(folder)), *adapter_files(names)}


def _copy(source: Path, target: Path) -> None:
    target.parent.mkdir(parents=True, exist_ok=True)
    shutil.copyfile(source, target)
    if _is_settings(target.name):
        with suppress(AnyprecError):  # If it is not JSON, its loader will say so.
            settings = read_json(target)
            if (public := without_private(settings)) != settings:
                write_json(target, public)


def is_vocabulary(name: str) -> bool:
    """Tell whether a file holds a tokenizer's tokens, in any of its formats."""
    return _matches(name, *_TOKENIZER.split()) and not _is_settings(name)


def _is_settings(name: str) -> bool:
    """Tell whether a file is a JSON file of options, and not a vocabulary."""
    return _matches(posixpath.basename(name), "*config*.json", "special_tokens_map.json")


def _is_loaded(name: str) -> bool:
    folder, file = posixpath.split(name)
    if folder == _TEMPLATES:
        return file.endswith(".jinja")
    # A processor keeps its second tokenizer in a folder such as decoder_tokenizer.
    is_read = not folder or (folder.endswith("_tokenizer") and "/" not in folder)
    return is_read and _matches(file, *_LOADED)


def is_licence(name: str) -> bool:
    """Tell whether a file holds a licence, a notice or terms of use."""
    folder, file = posixpath.split(name)
    is_named = folder.lower() == "licenses" if folder else _TERMS.search(file)
    is_document = _TERMS_SUFFIX.fullmatch(posixpath.splitext(file)[1])
    return bool(is_named and is_document and not _PRODUCT_KEY.search(file))


def _is_of_module(name: str) -> bool:
    return _matches(posixpath.basename(name), *_LOADED, *_OF_MODULE.split())


def _module_folders(folder: Path) -> tuple[str, ...]:
    """Return the folders of a sentence-transformers model's modules, each ending in a slash."""
    paths = (module.get("path") for module in _modules_of(folder))
    texts = (path.replace("\\", "/") for path in paths if isinstance(path, str))
    return tuple(posixpath.normpath(path) + "/" for path in texts)


def name_briefly(names: Iterable[str], kept: Collection[str] = ()) -> str:
    """List a few names for a message. A folder with no file in `kept` is named as a whole."""
    partly = {_top(name) for name in kept}
    short = sorted({name if _top(name) in partly else _top(name) for name in names})
    more = f" and {len(short) - _NAMES_SHOWN} more" if len(short) > _NAMES_SHOWN else ""
    # A name must neither break the line nor steer the terminal.
    shown = (name if name.isprintable() else ascii(name) for name in short[:_NAMES_SHOWN])
    return ", ".join(shown) + more


def _top(name: str) -> str:
    return "".join(name.partition("/")[:2])


def _matches(name: str, *globs: str) -> bool:
    return any(fnmatchcase(name, glob) for glob in globs)


def _modules_of(folder: Path) -> list[dict[str, Any]]:
    """Return the steps that a sentence-transformers model lists. Any other model has none."""
    try:
        modules = read_json_list(folder / MODULES)
    except AnyprecError:
        return []  # Their folders are then left out, and named.
    return [module for module in modules if isinstance(module, dict)]


def _code_files(folder: Path, names: Collection[str]) -> set[str]:
    """Return those of `names` that the model's code is made of, or reads its vocabulary from."""
    found: set[str] = set()
    waiting = [*_CUSTOM_GENERATE, *map(_file_of, _class_references(folder))]
    while waiting:
        name = waiting.pop()
        if name in names and name not in found:
            found.add(name)
            waiting += _needed_by(name, folder / name)
    return found


def _class_references(folder: Path) -> Iterator[str]:
    """Yield each reference to a class, such as "x.XModel" or "owner/name--x.XModel"."""
    for name in _CONFIGS:
        try:
            config = read_json(folder / name)
        except AnyprecError:
            continue
        yield from _references_in(config, is_inside=False)
    for module in _modules_of(folder):
        yield from _references_in(module.get("type"), is_inside=True)


def _references_in(value: object, is_inside: bool) -> Iterator[str]:
    """Yield the strings under any `auto_map` or `custom_pipelines`, in nested configs too."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield from _references_in(item, is_inside or key in ("auto_map", "custom_pipelines"))
    elif isinstance(value, list):
        for item in value:
            yield from _references_in(item, is_inside)
    elif isinstance(value, str) and is_inside:
        yield value


def _file_of(reference: str) -> str:
    module = reference.rpartition("--")[2].rpartition(".")[0]
    return module.replace(".", "/") + ".py"


def _needed_by(name: str, path: Path) -> Iterator[str]:
    """Yield the names that a Python file may need. Not all of them exist."""
    if path.suffix != ".py" or not path.is_file():
        return
    with path.open("rb") as file:
        code = "".join(decode([file.read(_MOST_CODE_BYTES)], path, errors="replace"))
    package = posixpath.dirname(name)
    yield posixpath.join(package, "__init__.py")
    for dots, module, members in _RELATIVE_IMPORT.findall(code):
        parents = [".."] * (len(dots) - 1)
        base = posixpath.join(package, *parents, module.replace(".", "/"))
        # What is imported from a package may be a module itself.
        for member in ["", *re.findall(r"\w+", re.sub("#.*", "", members))]:
            imported = posixpath.normpath(posixpath.join(base, member))
            yield from (f"{imported}.py", f"{imported}/__init__.py")
    for entries in _VOCABULARY_FILES.findall(code):
        yield from _QUOTED.findall(entries)
