"""What `quantize` measured on its own output, and what that means in plain words."""

from dataclasses import dataclass

SMALL_LOSS = 0.06
# Each verdict holds below its KL divergence. docs/quality.md has llama.cpp's files on this scale.
_VERDICTS = {
    0.005: "practically the same as the original",
    0.02: "very close to the original",
    SMALL_LOSS: "close to the original, with a small loss",
    0.2: "noticeably worse than the original",
}
_WORST = "much worse than the original"
KL_MEANING = f"""\
KL divergence is how far the model's predictions of the next token have moved
from the original's. 0 is no change, and below {SMALL_LOSS} the loss is small. For
scale, Q4_K_M (Ollama's usual type) has about 0.04 on SmolLM2-1.7B."""


@dataclass(frozen=True)
class CheckedSize:
    """One width or mix of the output, scored against the original."""

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    kl: float
    """KL(original || this size), in nats a token."""
    top1_agreement: float
    """The share of tokens at which both models find the same next token likeliest."""
    verdict: str
    expected_kl: float | None
    """What a compact calibration predicted, before any `refine` or `distill`."""


@dataclass(frozen=True)
class Check:
    """The output's scores, on a short built-in text that calibration never sees."""

    tokens: int
    sizes: list[CheckedSize]
    worst_tensors: dict[str, float]
    """If the KL is far above its prediction: the relative errors of the worst tensors' outputs."""

    def describe(self) -> str:
        """A few lines, for the terminal and for the model card."""
        lines = [f"Measured against the original, on {self.tokens} tokens of a test text:"]
        for size in self.sizes:
            unit = "bits" if isinstance(size.bits, int) else "bits a weight"
            lines.append(
                f"- At {size.bits} {unit}, it is {size.verdict}:\n"
                f"  the KL divergence is {size.kl:#.2g}, and it picks the same token "
                f"{size.top1_agreement:.0%} of the time."
            )
        lines += [
            "",
            KL_MEANING,
            "A text this short gives a rough figure. `anyprec evaluate` uses a longer one.",
        ]
        return "\n".join(lines)


def judge(kl: float) -> str:
    return next((verdict for limit, verdict in _VERDICTS.items() if kl < limit), _WORST)
