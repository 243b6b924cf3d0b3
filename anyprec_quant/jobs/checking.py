"""The last stage of `quantize`: score the output against the original, and stop a damaged one.

A checkpoint is scored as `load` builds it. The original is streamed from its files, and so is a
GGUF file, or a checkpoint that is too large to load.
"""

import warnings
from collections.abc import Callable, Sequence
from contextlib import closing
from functools import partial
from importlib import resources

import torch

from anyprec_quant.calibration.lockstep import in_rounds
from anyprec_quant.calibration.windows import text_windows
from anyprec_quant.errors import AnyprecError, FailedCheck, first_line
from anyprec_quant.formats.checkpoint import Checkpoint
from anyprec_quant.formats.output import Output
from anyprec_quant.formats.restored import Restored, RestoredSize, checked_precisions
from anyprec_quant.inference.runtime.hf.loading import load_sizes
from anyprec_quant.options import Options
from anyprec_quant.progress import show_status
from anyprec_quant.quality.metrics import Scores, compare_in_turn, output_errors
from anyprec_quant.quality.verdict import Check, CheckedSize, judge, scale_of
from anyprec_quant.source.model.devices import (
    CPU,
    explain_out_of_memory,
    free_memory,
    with_cpu_fallback,
    without_spinning,
)
from anyprec_quant.source.model.harness import Harness
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import Source
from anyprec_quant.workers.staging import Staging

CHECKED_TOKENS = 256  # For a causal model that is one window, so each model is read once.
# So short a text can double a sound model's figure, and rounding adds a little to any.
ALARM_RATIO = 4
ALARM_MARGIN = 0.002
TENSORS_NAMED = 3
# From here on, matmuls are in bfloat16 where that is faster. That adds a little to the KL.
EXACT_BELOW_WEIGHTS = 1 << 31
# A larger checkpoint is streamed, so that quantizing never needs the memory of a whole model.
MOST_LOADED_BYTES = 25 * 10**8
_TO_GO_ON = "run the same command with --no-check, which goes on from the finished work"

# Builds the output at each of its sizes, on a device.
Loader = Callable[[torch.device], list[Harness]]


def check_text() -> str:
    return (resources.files("anyprec_quant.quality") / "check.txt").read_text(encoding="utf-8")


def check_output_quality(plan: Output, staging: Staging) -> Check:
    """Score what `plan` has written to `staging`."""
    exact = sum(matrix.size for matrix in plan.matrices.values()) < EXACT_BELOW_WEIGHTS
    restored = plan.restore(staging, torch.get_num_threads(), exact)
    return check_quality(plan.source, restored, plan.options, exact)


@torch.inference_mode(False)
def check_quality(source: Source, restored: Restored, options: Options, exact: bool) -> Check:
    """Score each size: as `load` builds it, or else streamed from its restored tensors.

    Raises:
        FailedCheck: If the output is damaged, or cannot be scored. Staging then keeps the work.
    """
    trust = options.trust_remote_code
    sizes, checkpoint = restored
    loader = None
    if checkpoint is not None and _fits(checkpoint):
        precisions = checked_precisions(checkpoint)
        loader = partial(load_sizes, checkpoint, precisions, trust_remote_code=trust)

    def run(device: str) -> tuple[Check, str | None]:
        stream = partial(_stream, device, trust, exact)
        with explain_out_of_memory(), without_spinning(), torch.no_grad():
            return _check(stream(source), sizes, stream, loader, trust)

    try:
        with show_status("Checking the result against the original"):
            check, damage = with_cpu_fallback(run, options.device)
    except (AnyprecError, MemoryError) as error:
        problem = error.problem if isinstance(error, AnyprecError) else f"{first_line(error)}."
        raise FailedCheck(
            f"The output could not be checked, so it was not published: {problem}",
            f"To have it unchecked, {_TO_GO_ON}",
        ) from error
    if damage:
        raise FailedCheck(
            f"The output is damaged, so it was not published. {damage} Calibrate on a longer text, "
            "take a larger size, or keep those tensors unquantized with --exclude. To have it as "
            f"it is, {_TO_GO_ON}."
        )
    return check


def _fits(output: Checkpoint) -> bool:
    """Whether there is memory to load it, with the copied tensors widened to float32."""
    copied = sum(4 * tensor.size for tensor in output.copied.values())
    nbytes = output.allocator.stored_bytes() + copied
    return nbytes <= MOST_LOADED_BYTES and 2 * nbytes <= (free_memory(CPU) or float("inf"))


def _stream(device: str, trust_remote_code: bool, exact: bool, source: Source) -> StreamedModel:
    streamed = StreamedModel(
        source, device=device, trust_remote_code=trust_remote_code, exact=exact
    )
    if not exact:
        streamed.keep_logits_exact()
    return streamed


def _check(
    original: StreamedModel,
    sizes: Sequence[RestoredSize],
    stream: Callable[[Source], StreamedModel],
    loader: Loader | None,
    trust_remote_code: bool,
) -> tuple[Check, str | None]:
    """Return the scores, and a sentence or two on the damage if there is any."""
    kind = original.kind
    windows = _test_windows(original, trust_remote_code)

    def load(size: RestoredSize) -> list[Harness]:
        models: list[Harness] = loader(original.device) if loader else [stream(size.model)]
        if (found := models[0].kind) is not kind:
            raise AnyprecError(f"It loads as {found.noun}, and the original is {kind.noun}.")
        return models

    # A loader gives all the sizes at once. Streamed ones take turns in memory.
    turns = [partial(load, size) for size in (sizes[:1] if loader else sizes)]
    comparison = compare_in_turn(turns, original, windows)
    if not comparison.reference.is_finite:
        raise AnyprecError("The original itself gives NaN or infinity on the test text.")
    checked = []
    worst = {}
    damage = None
    for size, scores in zip(sizes, comparison.models, strict=True):
        checked.append(_figures(size, scores, original))
        expected = size.expected_kl or 4 ** (scale_of(kind).bits_at_one - size.bits)
        if scores.is_finite and scores.distance <= ALARM_RATIO * expected + ALARM_MARGIN:
            continue
        worst = _blame(original, stream(size.model), windows[0])
        if not (scores.is_finite and scores.distance < scale_of(kind).harmless):
            damage = _describe_damage(checked[-1], scores.is_finite, worst)
            damage = f"That is its {size.name} file. {damage}" if size.name else damage
    return Check(comparison.tokens, checked, worst, kind=kind), damage


def _figures(size: RestoredSize, scores: Scores, original: Harness) -> CheckedSize:
    return CheckedSize(
        size.bits,
        kl=scores.distance if scores.kl.windows else None,
        top1_agreement=scores.agreement.mean if scores.agreement.windows else None,
        verdict=judge(scores.distance, original.kind),
        expected_kl=size.expected_kl if original.kind.predicts_tokens else None,
        cosine=scores.cosine.mean if scores.cosine.windows else None,
        score_error=scores.squared_error.mean**0.5 if scores.squared_error.windows else None,
    )


def _test_windows(original: Harness, trust_remote_code: bool) -> list[torch.Tensor]:
    windows = text_windows(
        original.source.folder,
        [check_text()],
        default_seq_len=original.kind.test_window or CHECKED_TOKENS,
        trust_remote_code=trust_remote_code,
        restart=True,
        context=original.usable_positions(),
        kind=original.kind,
    )
    with warnings.catch_warnings(), closing(windows):
        warnings.filterwarnings("ignore", ".*too few to trust")
        return in_rounds(list(windows), CHECKED_TOKENS)[0]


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


def _describe_damage(size: CheckedSize, is_finite: bool, worst: dict[str, float]) -> str:
    if not is_finite:
        found = "it gives NaN or infinity"
    elif size.expected_kl is None:
        found = f"{size.describe()}, which is far worse than that size explains"
    else:
        found = f"{size.describe()}, where calibration predicted {size.expected_kl:#.2g}"
    named = ", ".join(f"{name} ({error:.1%})" for name, error in worst.items())
    return f"At {size.bits} bits, {found}. The largest errors are in the outputs of {named}."
