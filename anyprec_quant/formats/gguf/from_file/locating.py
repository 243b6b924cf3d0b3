"""Find the 16-bit GGUF file that a user names: a file or a folder, here or on the Hub.

Of a file on the Hub, only the header is fetched at first. So a file that cannot be a source is
refused before its download.
"""

import os
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import stays_inside, user_path
from anyprec_quant.formats.gguf.reading import (
    SPLIT_NAME,
    GgufFile,
    HeaderCutShort,
    open_gguf,
    open_parts,
    parse_header,
)
from anyprec_quant.progress import show_status
from anyprec_quant.source.access import DEFAULT_ACCESS
from anyprec_quant.source.gguf_inputs import names_gguf
from anyprec_quant.source.origin import Origin, list_snapshot

_UNQUANTIZED_NAME = re.compile(r"(?<![a-z0-9])(b?fp?16|fp?32)(?![a-z0-9])")
_AUXILIARY_NAME = re.compile("mmproj|imatrix|^mtp-")  # Files that are published beside a model.
_USUAL_HEADER_BYTES = 2**23
_MOST_HEADER_BYTES = 2**28
_NO_FILE = ".no-file"
_NAMES_SHOWN = 5


@dataclass(frozen=True)
class LocatedGguf:
    """A GGUF file whose header has been read, and whose tensors may still be on the Hub."""

    file: GgufFile
    snapshot: Path | None = None
    """The folder in the Hub's cache that it belongs in, if it comes from there."""

    @property
    def missing(self) -> list[str]:
        """The parts that are still to be downloaded, by their names in the repository."""
        if (snapshot := self.snapshot) is None:
            return []
        absent = (part for part in self.file.parts if not part.exists())
        return [part.relative_to(snapshot).as_posix() for part in absent]

    def download_bytes(self) -> int:
        sizes = (self.snapshot and list_snapshot(self.snapshot)) or {}
        return sum(sizes[name] for name in self.missing)

    def download(self) -> "LocatedGguf":
        origin = self.snapshot and Origin.of_snapshot(self.snapshot)
        if not (origin and self.missing):
            return self
        from anyprec_quant.source import hub

        hub.download_files(origin.repo, origin.commit, self.missing, DEFAULT_ACCESS)
        return LocatedGguf(open_gguf(self.file.path, with_entries=True), self.snapshot)


def locate_gguf(model: str | os.PathLike[str], revision: str | None) -> LocatedGguf:
    """Open the file that `model` names, or the one 16-bit model of a folder or a repository."""
    path = user_path(model)
    if path.is_dir():
        names = [found.relative_to(path).as_posix() for found in path.rglob("*")]
        return LocatedGguf(open_gguf(path / _only_model(model, names), revision, with_entries=True))
    if not isinstance(model, str) or path.exists() or not _may_be_on_hub(model):
        return LocatedGguf(open_gguf(model, revision, with_entries=True))
    return _locate_on_hub(model.strip(), revision)


def _may_be_on_hub(name: str) -> bool:
    """Tell a Hub address, such as OWNER/NAME/FILE.gguf, from a mistyped path."""
    if not names_gguf(name.partition("?")[0]):
        return True
    is_relative = re.match(r"\w", name) is not None
    return is_relative and name.count("/") >= 2 and not Path(name).parent.is_dir()


def _locate_on_hub(address: str, revision: str | None) -> LocatedGguf:
    from huggingface_hub import hf_hub_url  # It takes a third of a second to import.

    from anyprec_quant.source import hub

    repo, revision, name = _parse_address(address, revision)
    # This lists the files, or offline finds the cached commit. There may be no config.json.
    snapshot = hub.download_files(repo, revision, [_NO_FILE], DEFAULT_ACCESS)
    cached = (path for path in snapshot.rglob("*") if path.is_file())
    sizes = {path.relative_to(snapshot).as_posix(): path.stat().st_size for path in cached}
    sizes |= list_snapshot(snapshot) or {}
    name = name or _only_model(repo, sizes)

    def read_part(path: Path) -> GgufFile:
        part = path.relative_to(snapshot).as_posix()
        if part not in sizes or not stays_inside(part):
            raise AnyprecError(f"{repo} has no file {part}. Check its name on the model's page.")
        if path.exists():
            return parse_header(path, with_entries=True)
        return fetch_part(part, _USUAL_HEADER_BYTES)

    def fetch_part(part: str, count: int) -> GgufFile:
        url = hf_hub_url(repo, part, revision=snapshot.name)
        with hub.explaining(repo, snapshot.name, DEFAULT_ACCESS):
            start = hub.first_bytes(url, count, DEFAULT_ACCESS)
        try:
            return parse_header(snapshot / part, start, sizes[part], with_entries=True)
        except HeaderCutShort:
            if count >= min(sizes[part], _MOST_HEADER_BYTES):
                raise
        return fetch_part(part, 4 * count)

    with show_status(f"Fetching the header of {name}"):
        return LocatedGguf(open_parts(snapshot / name, read_part), snapshot)


def _parse_address(address: str, revision: str | None) -> tuple[str, str | None, str]:
    """Return the repository, the revision, and the file's name, which may be empty."""
    from anyprec_quant.source import hub

    page = address.partition("?")[0]  # A download link ends in ?download=true.
    if not names_gguf(page):
        return *hub.parse_address(address, revision), ""
    if linked := re.fullmatch(r"((?:[^/]*/){2,}?[^/]+)/(?:blob|resolve)/([^/]+)/(.+)", page):
        return *hub.parse_address(f"{linked[1]}/tree/{linked[2]}", revision), linked[3]
    if not (direct := re.fullmatch(r"((?:\w+://)?[^/]+/[^/]+)/(.+)", page)):
        raise AnyprecError(f"{address} is no file on the Hub. Give one as OWNER/NAME/FILE.gguf.")
    return *hub.parse_address(direct[1], revision), direct[2]


def _only_model(place: object, names: Collection[str]) -> str:
    """Return the one file, or first part, whose name says that it is an unquantized model."""
    models = sorted(filter(starts_a_model, names))
    unquantized = [name for name in models if _UNQUANTIZED_NAME.search(name.lower())]
    if len(chosen := unquantized or models) == 1:
        return chosen[0]
    if unquantized:
        listed = ", ".join(unquantized[:_NAMES_SHOWN])
        raise AnyprecError(
            f"{place} holds several 16- or 32-bit models: {listed}. Name one, as in "
            f"{place}/{unquantized[0]}."
        )
    raise AnyprecError(
        f"{place} holds no GGUF file with BF16, F16 or F32 in its name. If one is unquantized, "
        f"name it, as {place}/FILE.gguf. Otherwise give the model that they were made from."
    )


def starts_a_model(name: str) -> bool:
    """Tell by its name whether a file is a model, or its first part, and not a projector."""
    last = PurePosixPath(name).name.lower()
    part = SPLIT_NAME.fullmatch(last)
    is_first = part is None or int(part[2]) == 1
    return names_gguf(last) and is_first and not _AUXILIARY_NAME.search(last)
