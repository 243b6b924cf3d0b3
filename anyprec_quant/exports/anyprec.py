"""`--format anyprec`: the same format, with fewer planes."""

from dataclasses import replace

from anyprec_quant.checkpoints.formats import (
    stored_specs,
    write_config,
)
from anyprec_quant.checkpoints.tensorfile import Spec
from anyprec_quant.pipeline.parts import Copied, Part

from .request import Request


def write(request: Request) -> None:
    checkpoint, bits, changed = request.checkpoint, request.bits, request.changed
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
    checksums = request.write_parts(parts)
    # A new checksum must not vouch for a tensor that failed its old one.
    checksums |= {name: checkpoint.checksums.get(name, "") for name in changed if name in shapes}
    write_config(request.staging.path, checkpoint.config, checkpoint.recipe, records, checksums)
