"""Open a checkpoint, which checks it, and write its config.json (docs/format.md)."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.documents import write_json
from anyprec_quant.checkpoints.folder import CONFIG, read_tensors
from anyprec_quant.checkpoints.sources.access import DEFAULT_ACCESS, HubAccess
from anyprec_quant.checkpoints.sources.source import locate, read_config
from anyprec_quant.errors import AnyprecError

from .checkpoint import Checkpoint
from .compact import CompactCheckpoint, UnscaledCheckpoint
from .plain import PlainCheckpoint
from .records import Record, common_widths, damaged

QUANT_METHOD = "anyprec"
FORMATS: dict[int, type[Checkpoint]] = {
    kind.version: kind for kind in (PlainCheckpoint, UnscaledCheckpoint, CompactCheckpoint)
}
FORMAT_VERSION = max(FORMATS)
# Stock transformers passes over a quant_method that it does not know, and then suggests an option
# that gives random weights. But it stops at a `transformers_weights` that is no file's name, and
# quotes it. The plug-in removes the key.
WEIGHTS_KEY = "transformers_weights"
NEEDS_PLUGIN = {
    WEIGHTS_KEY: "this model needs the Python package anyprec-quant. Install or upgrade it, and "
    "`import anyprec_quant.hf` before from_pretrained"
}


def open_checkpoint(
    path: str | os.PathLike[str], revision: str | None = None, access: HubAccess = DEFAULT_ACCESS
) -> Checkpoint:
    """Open a folder or a Hub id in any format. No planes are read."""
    folder, repo = locate(path, revision, access)
    config = read_config(folder)
    records = read_records(config.get("quantization_config"), path)
    if repo is not None:
        from anyprec_quant.checkpoints.sources import hub

        hub.fetch_shards(repo, folder, access)
    kind = FORMATS[config["quantization_config"]["format_version"]]
    checkpoint = kind(folder, config, records, read_tensors(folder))
    checkpoint.check_tensors()
    return checkpoint


def read_records(settings: Any, where: object) -> dict[str, Record]:
    """The records in a `quantization_config`."""
    if not isinstance(settings, dict) or settings.get("quant_method") != QUANT_METHOD:
        raise AnyprecError(f"{where} is not an anyprec checkpoint. `anyprec quantize` makes one.")
    version = settings.get("format_version")
    entries = settings.get("tensors")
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
    record_type = FORMATS[version].record_type
    records = {name: record_type.from_json(name, entry) for name, entry in entries.items()}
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
    record_type = type(next(iter(records.values())))
    [version] = (kind.version for kind in FORMATS.values() if kind.record_type is record_type)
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
    write_json(folder / CONFIG, {**config, **NEEDS_PLUGIN, "quantization_config": settings})
