"""Open and validate a checkpoint, and write its config.json (docs/format.md).

A command that runs a model may also open one that was never quantized, as a baseline.
"""

import os
import shutil
import uuid
import warnings
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from numbers import Integral, Real
from pathlib import Path
from typing import Any, TypeVar

from anyprec_quant.errors import AnyprecError, BadPrecision
from anyprec_quant.files.checksums import Checksums
from anyprec_quant.files.documents import read_json, write_json
from anyprec_quant.files.folder import CONFIG, read_tensors
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.compact.checkpoint import CompactCheckpoint, UnscaledCheckpoint
from anyprec_quant.formats.plain.checkpoint import PlainCheckpoint
from anyprec_quant.precision import Precision
from anyprec_quant.source.access import DEFAULT_ACCESS, HubAccess
from anyprec_quant.source.adapter import is_adapter, split_base
from anyprec_quant.source.source import Source, locate, open_source, read_config
from anyprec_quant.source.values import ScaledTensor

from .checkpoint import Checkpoint, Record, common_widths, damaged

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
_Bits = TypeVar("_Bits")


def open_checkpoint(
    path: str | os.PathLike[str], revision: str | None = None, access: HubAccess = DEFAULT_ACCESS
) -> Checkpoint:
    """Open a folder or a Hub id in any format. Checksums are verified later, by its readers."""
    folder, repo = locate(path, revision, access)
    config = read_config(folder)
    records = read_records(config.get("quantization_config"), path)
    if repo is not None:
        from anyprec_quant.source import hub

        hub.fetch_shards(repo, folder, access)
    kind = FORMATS[config["quantization_config"]["format_version"]]
    checkpoint = kind(folder, config, records, read_tensors(folder))
    checkpoint.check_tensors()
    if checkpoint.may_be_unsound:
        warnings.warn(
            "This checkpoint may be from release 0.2.0, which damaged some larger models, so no KL "
            "divergence is predicted for it. Run `anyprec evaluate` on it, with the original as "
            "--reference. If the KL divergence stops falling as the size grows, quantize again.",
            stacklevel=1,  # A command opens it several times; from one place, this is said once.
        )
    return checkpoint


def read_records(settings: Any, where: object) -> dict[str, Record]:
    """Validate a `quantization_config`, and return the record of each tensor in it."""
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
    for key in ("checksums", "span_checksums"):
        sums = settings.get(key, {})
        if not isinstance(sums, dict) or not all(isinstance(crc, str) for crc in sums.values()):
            raise damaged(f"{CONFIG} has bad {key}")
    record_type = FORMATS[version].record_type
    records = {name: record_type.from_json(name, entry) for name, entry in entries.items()}
    if not common_widths(records):
        narrowest = min(records, key=lambda name: records[name].parent_bits)
        raise damaged(f"{narrowest} shares no width with the other tensors")
    return records


def quantization_config(
    recipe: Mapping[str, Any],
    records: Mapping[str, Record],
    checksums: Checksums | None = None,
) -> dict[str, Any]:
    """Return the value of `quantization_config` in config.json."""
    record_type = type(next(iter(records.values())))
    [version] = (kind.version for kind in FORMATS.values() if kind.record_type is record_type)
    return {
        "quant_method": QUANT_METHOD,
        "format_version": version,
        "recipe": dict(recipe),
        "tensors": {name: record.to_json() for name, record in records.items()},
        **(checksum_settings(checksums, records) if checksums else {}),
    }


def checksum_settings(checksums: Checksums, planes: Container[str]) -> dict[str, dict[str, str]]:
    """Return the checksum entries of `quantization_config`. Only planes are read in part."""
    ordered = sorted(checksums.items())
    spans = {name: " ".join(sums[1:]) for name, sums in ordered if name in planes and sums[1:]}
    return {"checksums": {name: sums[0] for name, sums in ordered}, "span_checksums": spans}


def write_config(
    folder: Path,
    config: Mapping[str, Any],
    recipe: Mapping[str, Any],
    records: Mapping[str, Record],
    checksums: Checksums,
) -> None:
    """Write config.json: the source's, with our `quantization_config`. Do this last."""
    settings = quantization_config(recipe, records, checksums)
    write_json(folder / CONFIG, {**config, **NEEDS_PLUGIN, "quantization_config": settings})


class Unquantized(Source):
    """An original model or a dense export. It acts as a checkpoint with a single precision."""

    def covering(self, precisions: list[Precision]) -> Precision:
        if any(precision != Precision() for precision in precisions):
            raise BadPrecision(
                "This model is not quantized, so it has no $bits, $bpw or $size. "
                "Leave them out, or run `anyprec quantize` first."
            )
        return Precision()

    def label(self, precision: Precision) -> float:
        """Return the number of bits that most of its values are stored in."""
        self.covering([precision])
        sizes = Counter[int]()
        for tensor in self.tensors.values():
            sizes[8 * stored_bytes(tensor) // (tensor.size or 1)] += tensor.size
        return max(sizes, key=sizes.__getitem__, default=0)


Runnable = Checkpoint | Unquantized


def open_runnable(path: str | os.PathLike[str], revision: str | None) -> Runnable:
    """Open a checkpoint, or anything that `quantize` takes as a model."""
    if split_base(path)[0] is None:
        folder, _ = locate(path, revision)
        if not is_adapter(folder) and _is_quantized(read_config(folder)):
            return open_checkpoint(path, revision)
    return Unquantized(**vars(open_source(path, revision)))


def stored_bytes(tensor: StoredTensor) -> int:
    """Return the bytes that a tensor takes on disk: for FP8 and MXFP4, its codes and scales."""
    if isinstance(tensor, ScaledTensor):
        return tensor.codes.nbytes + tensor.scales.nbytes
    return tensor.nbytes


def _is_quantized(config: dict[str, object]) -> bool:
    """Tell whether a config.json is that of one of our checkpoints."""
    settings = config.get("quantization_config")
    return isinstance(settings, dict) and settings.get("quant_method") == QUANT_METHOD


def check_whole_bits(bits: _Bits) -> _Bits:
    """Return `bits`, one width or several. Refuse a fraction, which only a mix can have."""
    widths: Iterable[object] = bits if isinstance(bits, list | tuple) else [bits]
    for width in widths:
        if isinstance(width, Real) and not isinstance(width, Integral) and float(width) % 1 > 0:
            raise BadPrecision(
                f"$bits must be a whole number, not {width}. A compact checkpoint can run at that "
                f"average: use $bpw {width}."
            )
    return bits


@contextmanager
def finishing(folder: Path) -> Iterator[None]:
    """Fix the shards' permissions and config.json, if the `with` block writes them in `folder`."""
    before = _stamps(folder)
    yield
    written = [path for path, stamp in _stamps(folder).items() if stamp != before.get(path)]
    if shards := [path for path in written if path.suffix == ".safetensors"]:
        _follow_umask(shards, folder)
    if folder / CONFIG in written:  # An adapter is saved without it.
        write_json(folder / CONFIG, read_json(folder / CONFIG) | NEEDS_PLUGIN)


def _stamps(folder: Path) -> dict[Path, tuple[int, int, int]]:
    paths = [*folder.glob("*.safetensors"), folder / CONFIG]
    stats = {path: path.stat() for path in paths if path.is_file()}
    return {path: (s.st_ino, s.st_size, s.st_mtime_ns) for path, s in stats.items()}


def _follow_umask(paths: list[Path], folder: Path) -> None:
    """Give files the usual permissions: safetensors leaves them readable only by their owner."""
    # Asking for the umask means changing it, for every thread.
    sample = folder / f".{uuid.uuid4().hex}"
    sample.touch()
    try:
        for path in paths:
            with suppress(OSError):  # A file system that has no modes.
                shutil.copymode(sample, path)
    finally:
        sample.unlink()
