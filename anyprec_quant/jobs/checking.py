"""The last stage of `quantize`: score the output against the original.

Both models are streamed from their files, so this needs less memory than calibration did.
"""

import warnings
from collections.abc import Sequence
from contextlib import closing
from importlib import resources
from typing import NamedTuple

import torch

from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.checkpoints.formats import Checkpoint, Precision
from anyprec_quant.checkpoints.restored import restore
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.model.classes import predicts_next_token, require_next_token
from anyprec_quant.model.devices import explain_out_of_memory
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.threads import without_spinning
from anyprec_quant.progress import progress_bar
from anyprec_quant.quality.blame import output_errors
from anyprec_quant.quality.metrics import Scores, log_probabilities
from anyprec_quant.quality.verdict import Check, CheckedSize, judge

from .recipe import Recipe

CHECKED_TOKENS = 256  # One window, so that each model is read once.
# So short a text can double a sound model's figure, and rounding adds a little to any.
ALARM_RATIO = 4
ALARM_MARGIN = 0.002
TENSORS_NAMED = 3
# From here on, matmuls are in bfloat16 where that is faster. That adds a little to the KL.
EXACT_BELOW_WEIGHTS = 1 << 31


class ToCheck(NamedTuple):
    """One size of the output."""

    bits: float
    restored: Source
    expected_kl: float | None


def check_text() -> str:
    return (resources.files("anyprec_quant.quality") / "check.txt").read_text(encoding="utf-8")


def check_checkpoint(source: Source, output: Checkpoint, recipe: Recipe) -> Check | None:
    """Score the largest mix or, with no mixes, each width."""
    allocator = output.allocator
    predicts = output.recipe.get("sensitivities")
    sizes = [
        ToCheck(
            output.label(size),
            restore(output, size, torch.get_num_threads()),
            allocator.expected_kl(allocator.choose(size)) if predicts else None,
        )
        for size in ([Precision()] if allocator.can_mix else map(Precision, allocator.widths))
    ]
    return check_quality(source, sizes, allocator.weights, recipe)


@torch.inference_mode(False)
def check_quality(
    source: Source, sizes: Sequence[ToCheck], weights: int, recipe: Recipe
) -> Check | None:
    """None if there is nothing to score. A check that fails does not cost the user the output."""
    try:
        with explain_out_of_memory(), without_spinning(), torch.no_grad():
            return _check(source, sizes, weights < EXACT_BELOW_WEIGHTS, recipe)
    except (AnyprecError, MemoryError) as error:
        cause = first_line(error).rsplit(". ", 1)[0].removesuffix(".")  # Without its cure.
        warnings.warn(
            f"The output is complete, but its quality was not measured: {cause}.", stacklevel=4
        )
        return None


def _check(source: Source, sizes: Sequence[ToCheck], exact: bool, recipe: Recipe) -> Check | None:
    trust = recipe.trust_remote_code

    def stream(model: Source) -> StreamedModel:
        streamed = StreamedModel(model, device=recipe.device, trust_remote_code=trust, exact=exact)
        if not exact:
            streamed.keep_logits_exact()
        return streamed

    original = stream(source)
    if not (recipe.check or predicts_next_token(original.model)):
        return None
    require_next_token(original.model, "--check", "Leave it out")
    window = _first_window(original, trust)
    checked = []
    worst = {}
    with progress_bar("Checking", total=1 + len(sizes), unit="pass") as bar:
        reference = log_probabilities(original.logits(window))
        bar.update()
        for label, restored, expected in sizes:
            quantized = stream(restored)
            scores = Scores()
            scores.add(log_probabilities(quantized.logits(window)), window, reference)
            kl = max(scores.kl.mean, 0.0)
            checked.append(CheckedSize(label, kl, scores.agreement.mean, judge(kl), expected))
            if expected is not None and not kl <= ALARM_RATIO * expected + ALARM_MARGIN:
                worst = _blame(original, quantized, window)
                _raise_alarm(kl, expected, worst)
            bar.update()
    return Check(len(window) - 1, checked, worst)


def _first_window(original: StreamedModel, trust_remote_code: bool) -> torch.Tensor:
    windows = text_windows(
        original.source.folder,
        [check_text()],
        default_seq_len=CHECKED_TOKENS,
        trust_remote_code=trust_remote_code,
        context=original.usable_positions(),
    )
    with warnings.catch_warnings(), closing(windows):
        warnings.filterwarnings("ignore", ".*too few to trust")
        return next(windows)


def _blame(
    original: StreamedModel, quantized: StreamedModel, window: torch.Tensor
) -> dict[str, float]:
    """The worst matrices, by their names in the files where those are simple."""
    worst = {}
    errors = output_errors(original, quantized, window)
    for parameter, error in list(errors.items())[:TENSORS_NAMED]:
        conversion = original.conversions[parameter]
        worst[parameter if conversion.converter else conversion.tensors[0][0].name] = error
    return worst


def _raise_alarm(kl: float, expected: float, worst: dict[str, float]) -> None:
    named = ", ".join(f"{name} ({error:.1%})" for name, error in worst.items())
    warnings.warn(
        f"The measured KL divergence, {kl:#.2g}, is far above the {expected:#.2g} that calibration "
        f"predicted. The largest errors are in the outputs of {named}. Calibrate this model on a "
        "longer text, or keep those tensors unquantized with --exclude.",
        stacklevel=1,
    )
