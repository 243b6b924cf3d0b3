"""`--format anyprec`: the same format, with fewer planes."""

from collections.abc import Mapping
from dataclasses import replace

from anyprec_quant.checkpoints.formats import (
    CompactCheckpoint,
    Mix,
    PlainCheckpoint,
    Record,
    stored_specs,
    write_config,
)
from anyprec_quant.checkpoints.tensorfile import Spec
from anyprec_quant.pipeline.compact import Narrowed
from anyprec_quant.pipeline.parts import Copied, Part

from .request import Request


def write(request: Request) -> None:
    checkpoint = request.checkpoint
    if isinstance(checkpoint, CompactCheckpoint):
        records, parts = _cut_to_mix(checkpoint, checkpoint.choose(request.precision))
    else:
        records, parts = _cut_to_width(checkpoint, checkpoint.choose(request.precision))
    checksums = request.write_parts(parts)
    # A new checksum must not vouch for a tensor that failed its old one.
    checksums |= {n: checkpoint.checksums.get(n, "") for n in request.changed if n in checksums}
    write_config(request.staging.path, checkpoint.config, checkpoint.recipe, records, checksums)


def _cut_to_mix(checkpoint: CompactCheckpoint, mix: Mix) -> tuple[Mapping[str, Record], list[Part]]:
    parts: list[Part] = []
    for name in checkpoint.ladder.contents(mix):
        tensor = checkpoint.tensors[name]
        if record := checkpoint.records.get(name):
            parts.append(Narrowed(tensor, record, checkpoint.stored(name), mix[name]))
        else:
            parts.append(Copied(tensor, tensor.spec))
    return checkpoint.ladder.records(mix), parts


def _cut_to_width(
    checkpoint: PlainCheckpoint, bits: int
) -> tuple[Mapping[str, Record], list[Part]]:
    records = {
        name: replace(
            record, parent_bits=bits, errors={b: e for b, e in record.errors.items() if b <= bits}
        )
        for name, record in checkpoint.records.items()
    }
    shapes = {name: tensor.shape for name, tensor in checkpoint.copied.items()}
    shapes |= {name: spec.shape for name, spec in stored_specs(records).items()}
    # The planes come most significant first, so a narrower tensor is a prefix of the wider.
    parts: list[Part] = [
        Copied(tensor, Spec(tensor.dtype, shapes[name]))
        for name, tensor in checkpoint.tensors.items()
        if name in shapes
    ]
    return records, parts
