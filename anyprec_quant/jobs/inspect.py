"""What a checkpoint holds and what each width costs."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from anyprec_quant.checkpoints.formats import (
    Checkpoint,
    CompactCheckpoint,
    Ladder,
    Mix,
    Precision,
    Record,
    codebook_name,
    common_widths,
    open_checkpoint,
    stored_specs,
)
from anyprec_quant.checkpoints.tensorfile import Spec

from .sizes import parameters_of


@dataclass(frozen=True)
class WidthSummary:
    """One width or one mix, taken alone."""

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    error: float | None
    """The root mean square of the tensors' relative errors, by size. None in a dry run."""
    bits_per_weight: float
    """Of the quantized tensors, with this width's codebooks and the rows' padding."""
    model_bytes: int
    """All that this width needs, the copied tensors too."""
    expected_kl: float | None = None
    """The KL divergence from the original that a compact calibration predicts."""


@dataclass(frozen=True)
class Summary:
    """A checkpoint's contents. Sizes count tensor data and, if it is compact, the headers."""

    recipe: dict[str, Any]
    tensors: dict[str, dict[str, Any]]
    """Each quantized tensor's record, as in config.json."""
    parameters: int
    """Without stored masks, or a second copy of a tied table."""
    quantized_parameters: int
    bits_per_weight: float
    """Of the quantized tensors, with the codebooks of all widths."""
    file_bytes: int
    widths: list[WidthSummary]
    mixes: list[WidthSummary] = field(default_factory=list, kw_only=True)
    """What `bpw` gives at a few sizes, in a compact checkpoint. The last is all that it holds."""
    verified_tensors: int = field(default=0, kw_only=True)
    """How many stored tensors `verify` found to match their checksums."""


def inspect(
    checkpoint: str | os.PathLike[str], *, revision: str | None = None, verify: bool = False
) -> Summary:
    """Check a quantized checkpoint, a folder or a Hub id, and describe it.

    With `verify`, every tensor is read, and one that does not match its checksum is refused.
    """
    opened = open_checkpoint(checkpoint, revision)
    verified = opened.verify() if verify else 0
    if verify and not verified:
        warnings.warn(
            f"{checkpoint} has no checksums, as an earlier release wrote it, so its tensors were "
            "not verified. `anyprec export` writes a copy that has them.",
            stacklevel=2,
        )
    opened.check_codebooks()
    return replace(summarize_checkpoint(opened), verified_tensors=verified)


def summarize_checkpoint(checkpoint: Checkpoint) -> Summary:
    if isinstance(checkpoint, CompactCheckpoint):
        return summarize_ladder(checkpoint.recipe, checkpoint.ladder)
    specs = {name: tensor.spec for name, tensor in checkpoint.tensors.items()}
    return summarize(checkpoint.recipe, checkpoint.records, specs, checkpoint.config)


def summarize(
    recipe: dict[str, Any],
    records: Mapping[str, Record],
    specs: Mapping[str, Spec],
    config: dict[str, Any],
) -> Summary:
    """Describe a checkpoint, written or planned, whose stored tensors are `specs`."""
    ours = stored_specs(records)
    copied = {name: spec for name, spec in specs.items() if name not in ours}
    copied_bytes = sum(spec.nbytes for spec in copied.values())
    our_bytes = sum(specs[name].nbytes for name in ours)
    weights = sum(record.matrix.size for record in records.values())

    def width(bits: int) -> WidthSummary:
        nbytes = sum(
            bits * math.prod(specs[name].shape[1:]) + specs[codebook_name(name, bits)].nbytes
            for name in records
        )
        error = None
        if all(record.errors for record in records.values()):
            squares = sum(r.matrix.size * r.errors[bits] ** 2 for r in records.values())
            error = math.sqrt(squares / weights)
        return WidthSummary(bits, error, 8 * nbytes / weights, nbytes + copied_bytes)

    return Summary(
        recipe=recipe,
        tensors={name: record.to_json() for name, record in records.items()},
        parameters=weights
        + sum(math.prod(s.shape) for s in parameters_of(config, copied).values()),
        quantized_parameters=weights,
        bits_per_weight=8 * our_bytes / weights,
        file_bytes=our_bytes + copied_bytes,
        widths=[width(bits) for bits in common_widths(records)],
    )


def sample_mixes(ladder: Ladder, step: float) -> list[Precision]:
    """Sizes at every `step` of bits a weight, and then all that the ladder holds."""
    low, high = map(ladder.bits_per_weight, (ladder.uniform(ladder.widths[0]), ladder.whole))
    step *= max(1, round((high - low) / 6))  # On very short rows, padding stretches the range.
    low, high = low / step, high / step
    return [
        *(Precision(bpw=step * n) for n in range(int(low) + 1, math.ceil(high - 0.2))),
        Precision(),
    ]


def summarize_mix(recipe: dict[str, Any], ladder: Ladder, precision: Precision) -> WidthSummary:
    mix = ladder.choose(precision)
    bpw = ladder.bits_per_weight(mix)
    # Refinement lowers the KL by an amount that it does not record.
    predicts = recipe.get("sensitivities") and not recipe.get("refine")
    return WidthSummary(
        round(bpw, 2) if precision.bits is None else int(precision.bits),
        _mix_error(ladder, mix),
        bpw,
        ladder.file_bytes(mix),
        ladder.expected_kl(mix) if predicts else None,
    )


def summarize_ladder(recipe: dict[str, Any], ladder: Ladder) -> Summary:
    """Describe a compact checkpoint, written or planned."""
    mixes = [summarize_mix(recipe, ladder, precision) for precision in sample_mixes(ladder, 0.5)]
    return Summary(
        recipe=recipe,
        tensors={name: ranking.record.to_json() for name, ranking in ladder.rankings.items()},
        parameters=ladder.weights + sum(math.prod(spec.shape) for spec in ladder.copied.values()),
        quantized_parameters=ladder.weights,
        bits_per_weight=mixes[-1].bits_per_weight,
        file_bytes=mixes[-1].model_bytes,
        widths=[summarize_mix(recipe, ladder, Precision(bits)) for bits in ladder.widths],
        mixes=mixes,
    )


def _mix_error(ladder: Ladder, mix: Mix) -> float | None:
    """Each row is taken to have its tensor's relative error at its width."""
    squares = 0.0
    for name, (record, *_) in ladder.rankings.items():
        if not record.errors:
            return None
        ending = -np.diff(mix[name].sum(axis=0), append=0)
        squares += record.matrix.columns * sum(
            ending[b - 1] * e**2 for b, e in record.errors.items()
        )
    return math.sqrt(squares / ladder.weights)
