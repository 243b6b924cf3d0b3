"""The results of `evaluate`, which its table, its plot and a set's model card show."""

from dataclasses import dataclass, field

from anyprec_quant.source.kinds import Kind


@dataclass(frozen=True)
class Estimate:
    """A measured value. Its standard error is over windows, and None if there was only one."""

    value: float
    standard_error: float | None


@dataclass(frozen=True)
class WidthQuality:
    """The results of one file, or of one width or mix of a checkpoint.

    A figure is None if it does not suit the kind of model, and all but `perplexity` are None
    without a reference.
    """

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    bits_per_weight: float
    perplexity: Estimate | None
    """Only a causal language model has one."""
    kl: Estimate | None
    """KL(reference || this width), in nats a token."""
    top1_agreement: Estimate | None
    """How often both models find the same next token, or the same label, likeliest."""
    model_bytes: int = 0
    """The size of the whole model."""
    cosine: Estimate | None = None
    """The mean cosine between an embedder's vectors and the reference's."""
    score_error: Estimate | None = None
    """The root mean square of the change in a classifier's scores, over that of the scores."""
    verdict: str | None = None
    name: str = ""
    """The file or the checkpoint, as it was given."""
    series: str = ""
    """The rows that a plot joins have the same: one checkpoint's sizes, or files of one maker."""


@dataclass(frozen=True)
class Evaluation:
    """What `evaluate` measured."""

    windows: int
    tokens: int
    """The tokens predicted: all but the first of each window. Or those read, if none are."""
    reference_perplexity: Estimate | None
    widths: list[WidthQuality]
    """The smallest comes first."""
    kind: Kind = field(default=Kind.CAUSAL, kw_only=True)

    @property
    def has_several_models(self) -> bool:
        return len({width.name for width in self.widths}) > 1
