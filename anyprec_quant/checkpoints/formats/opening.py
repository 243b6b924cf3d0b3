"""Open a checkpoint, which checks it, and write its config.json (docs/format.md)."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.documents import write_json
from anyprec_quant.checkpoints.folder import CONFIG, read_tensors
from anyprec_quant.checkpoints.sources.source import DEFAULT_ACCESS, HubAccess, locate, read_config
from anyprec_quant.errors import AnyprecError

from .compact import CompactCheckpoint
from .compact_tensor import CompactRecord
from .plain import PlainCheckpoint
from .records import Record, common_widths, damaged

QUANT_METHOD = "anyprec"
FORMAT_VERSION = 2
# Each format version's checkpoint and record.
_FORMATS: dict[int, tuple[Any, type[Record]]] = {
    1: (PlainCheckpoint, Record),
    2: (CompactCheckpoint, CompactRecord),
}

AnyCheckpoint = PlainCheckpoint | CompactCheckpoint


def open_checkpoint(
    path: str | os.PathLike[str], revision: str | None = None, access: HubAccess = DEFAULT_ACCESS
) -> AnyCheckpoint:
    """Open a folder or a Hub id in any format. No planes are read."""
    folder, repo = locate(path, revision, access)
    config = read_config(folder)
    records = read_records(config.get("quantization_config"), path)
    if repo is not None:
        from anyprec_quant.checkpoints.sources import hub

        hub.fetch_shards(repo, folder, access)
    kind, _ = _FORMATS[config["quantization_config"]["format_version"]]
    checkpoint = kind(folder, config, records, read_tensors(folder))
    checkpoint.check_tensors()
    return checkpoint


def read_records(settings: Any, where: object) -> dict[str, Record]:
    """The records in a `quantization_config`."""
    if not isinstance(settings, dict) or settings.get("quant_method") != QUANT_METHOD:
        raise AnyprecError(f"{where} is not an anyprec checkpoint. `anyprec quantize` makes one.")
    version, entries = settings.get("format_version"), settings.get("tensors")
    if type(version) is not int or version < 1:
        raise damaged(f"{CONFIG} has a bad format_version")
    if version > FORMAT_VERSION:
        raise AnyprecError(
            f"{where} has format version {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade anyprec-quant."
        )
    if not isinstance(entries, dict) or not entries or not isinstance(settings.get("recipe"), dict):
        raise damaged(f"{CONFIG} lacks the recipe or the records of the tensors")
    if not isinstance(settings.get("checksums", {}), dict):
        raise damaged(f"{CONFIG} has bad checksums")
    records = {name: _FORMATS[version][1].from_json(name, entry) for name, entry in entries.items()}
    if not common_widths(records):
        narrowest = min(records, key=lambda name: records[name].parent_bits)
        raise damaged(f"{narrowest} shares no width with the other tensors")
    return records


def quantization_config(
    recipe: Mapping[str, Any],
    records: Mapping[str, Record],
    checksums: Mapping[str, str] | None = None,
) -> dict[str, Any]:
    """The value of `quantization_config` in config.json."""
    [version] = (
        v for v, (_, kind) in _FORMATS.items() if kind is type(next(iter(records.values())))
    )
    return {
        "quant_method": QUANT_METHOD,
        "format_version": version,
        "recipe": dict(recipe),
        "tensors": {name: record.to_json() for name, record in records.items()},
        **({"checksums": dict(sorted(checksums.items()))} if checksums else {}),
    }


def write_config(
    folder: Path,
    config: Mapping[str, Any],
    recipe: Mapping[str, Any],
    records: Mapping[str, Record],
    checksums: Mapping[str, str],
) -> None:
    """Write config.json: the source's, with our `quantization_config`. Do this last."""
    settings = quantization_config(recipe, records, checksums)
    write_json(folder / CONFIG, {**config, "quantization_config": settings})
