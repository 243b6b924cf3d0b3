"""Run a calibration: cut text into windows, run the model on them, and write the importances.

There are three methods. "activation" gives each input column its mean square, from forward passes.
"fisher" gives each weight its squared gradient. "compact" estimates each layer's Hessian from
backward passes, and falls back to "activation" for a model that autograd cannot follow.
"""

import hashlib
import warnings
from collections.abc import Callable, Generator, Mapping
from contextlib import closing
from dataclasses import replace
from itertools import chain
from pathlib import Path

import torch

from anyprec_quant.errors import AnyprecError, first_line
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import Spec, StoredTensor, create_file
from anyprec_quant.formats.importance_file import InputSums, column_shape, compact_specs
from anyprec_quant.source.kinds import Kind
from anyprec_quant.source.model.devices import (
    CPU,
    cpu_fallback,
    explain_out_of_memory,
    resolve_device,
    with_cpu_fallback,
    without_spinning,
)
from anyprec_quant.source.model.pretrained import context_length
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure, find_structure, find_tables
from anyprec_quant.source.source import Source

from .activation import ActivationRun, measure_activations
from .backward import NoBackwardPass
from .calibration_options import BACKWARD_SEQ_LEN, DEFAULT_TOKENS, Calibration, CalibrationReport
from .fisher import measure_fisher
from .lockstep import in_rounds
from .sensitivities import Reading, measure_sensitivities
from .text import find_text
from .windows import (
    DEFAULT_SEQ_LEN,
    LEAST_TOKENS,
    MOST_TOKENS,
    builtin_samples,
    text_windows,
)

# The built-in text is read about three windows at a time, until the estimates have settled.
_STEP_TOKENS = 700
# Each expert sees few of a window's tokens, too few for a fast matmul. More need too much memory.
_JOINED_TOKENS = 3 * BACKWARD_SEQ_LEN


def write_importance(
    source: Source,
    matrices: Mapping[str, Matrix] | None,
    path: Path,
    settings: Calibration,
    require_space: Callable[[int], None],
) -> CalibrationReport:
    """Measure the importances of `matrices`, and write them to the file `path`.

    If `matrices` is None, all that can be quantized are measured. `require_space` is called with
    the tensors' size in bytes before the file is made. If an accelerator fails, the CPU takes over.
    """

    def run(device: str) -> CalibrationReport:
        return _measure(source, matrices, path, replace(settings, device=device), require_space)

    return with_cpu_fallback(run, settings.device)


# A caller's inference mode would hide matmuls from the lazy weights, and stop autograd.
@torch.inference_mode(False)
@explain_out_of_memory()
def _measure(
    source: Source,
    matrices: Mapping[str, Matrix] | None,
    path: Path,
    settings: Calibration,
    require_space: Callable[[int], None],
) -> CalibrationReport:
    streamed, structure, windows = _set_up(source, settings)
    tables = find_tables(streamed) if settings.sensitivities else []
    known = {table.tensor: table.matrix for table in tables} | structure.matrices
    matrices = known if matrices is None else matrices
    if settings.sensitivities:  # A GGUF file has matrices outside the blocks, and does without.
        matrices = {name: m for name, m in matrices.items() if known.get(name) == m}
    _require_known(matrices, known)

    def create(specs: dict[str, Spec]) -> dict[str, StoredTensor]:
        require_space(sum(spec.nbytes for spec in specs.values()))
        return create_file(path, specs)

    def report(
        method: str, tensors: int, read: list[torch.Tensor], unreached: int
    ) -> CalibrationReport:
        return CalibrationReport(method, tensors, len(read), sum(map(len, read)), unreached)

    if settings.sensitivities:
        is_detailed = settings.is_detailed
        specs = (compact_specs(name, matrix, is_detailed) for name, matrix in matrices.items())
        outputs = create({key: spec for own in specs for key, spec in own.items()})
        reading = _plan_reading(streamed, structure, windows, settings)
        try:
            with explain_out_of_memory():  # So that this is not taken for `NoBackwardPass`.
                read, unreached = measure_sensitivities(
                    streamed, structure, tables, reading, outputs, path.parent, is_detailed
                )
            return report("compact", len(matrices), read, unreached)
        except NoBackwardPass as error:
            if streamed.device != CPU:
                raise  # The caller retries on the CPU, which may have the missing operation.
            warnings.warn(
                f"This model failed in a backward pass ({first_line(error.__cause__ or error)}), "
                "so only its activations are measured, and the result will be worse for its size.",
                stacklevel=1,
            )
    fisher = settings.method == "fisher" and not settings.sensitivities
    blocks = {name: matrix for name, matrix in matrices.items() if name in structure.matrices}
    outputs = create(
        {n: Spec("F32", m.shape if fisher else column_shape(m)) for n, m in blocks.items()}
    )
    measure = measure_fisher if fisher else measure_activations
    with without_spinning():
        unreached = measure(streamed, structure, windows, outputs)
    return report("fisher" if fisher else "activation", len(blocks), windows, unreached)


def _plan_reading(
    streamed: StreamedModel,
    structure: Structure,
    windows: list[torch.Tensor],
    settings: Calibration,
) -> Reading:
    """Decide how backward passes take the windows. Only the built-in text may be cut short."""
    may_stop = settings.text is None and settings.samples is None
    first = in_rounds(windows, LEAST_TOKENS)[0]
    others = in_rounds(windows[len(first) :], _STEP_TOKENS if may_stop else LEAST_TOKENS)
    joins = structure.has_experts and streamed.kind is Kind.CAUSAL and settings.seq_len is None
    context = streamed.usable_positions() or context_length(streamed.model.config)
    return Reading([first, *others], may_stop, min(_JOINED_TOKENS, context or 0) if joins else 0)


def measure_input_sums(
    source: Source, matrices: Mapping[str, Matrix], settings: Calibration
) -> tuple[dict[str, InputSums], CalibrationReport]:
    """Sum the squared inputs of those `matrices` that are in the model's blocks."""

    @torch.inference_mode(False)
    @explain_out_of_memory()
    def run(device: str) -> tuple[dict[str, InputSums], CalibrationReport]:
        streamed, structure, windows = _set_up(source, replace(settings, device=device), False)
        names = [name for name, m in matrices.items() if structure.matrices.get(name) == m]
        measuring = ActivationRun(streamed, structure, windows, names)
        finished = chain.from_iterable(measuring.by_block())
        sums = {name: measuring.input_sums(name) for name in finished}
        unreached = sum(int((each.counts == 0).sum()) for each in sums.values())
        tokens = sum(map(len, windows))
        return sums, CalibrationReport("activation", len(sums), len(windows), tokens, unreached)

    return with_cpu_fallback(run, settings.device)


def write_by_block(
    source: Source,
    matrices: Mapping[str, Matrix],
    outputs: Mapping[str, StoredTensor],
    settings: Calibration,
) -> Generator[list[str], None, CalibrationReport]:
    """Write activation importances into `outputs`, and yield the names finished after each block.

    So the caller can quantize one block while the next is measured. If an accelerator fails, the
    CPU measures those that are left.
    """
    waiting = dict(outputs)
    with cpu_fallback(resolve_device(settings.device)):
        return (yield from _measure_by_block(source, matrices, waiting, settings))
    on_cpu = replace(settings, device="cpu")
    return (yield from _measure_by_block(source, matrices, waiting, on_cpu))


@torch.inference_mode(False)
def _measure_by_block(
    source: Source,
    matrices: Mapping[str, Matrix],
    waiting: dict[str, StoredTensor],
    settings: Calibration,
) -> Generator[list[str], None, CalibrationReport]:
    """Run `write_by_block` on one device.

    Each name is removed from `waiting` before it is yielded. Workers may read its tensor from then
    on, so a retry on the CPU must not write it again.
    """
    with explain_out_of_memory(), without_spinning():  # The pool's workers need the cores.
        streamed, structure, windows = _set_up(source, settings)
        _require_known(matrices, structure.matrices)
        run = ActivationRun(streamed, structure, windows, waiting)
        for names in run.by_block():
            for name in names:
                waiting[name].write(run.importances(name))
                del waiting[name]
            yield names
    tokens = sum(map(len, windows))
    return CalibrationReport("activation", len(matrices), len(windows), tokens, run.unreached)


def _set_up(
    source: Source, settings: Calibration, may_be_brief: bool = True
) -> tuple[StreamedModel, Structure, list[torch.Tensor]]:
    """Open the model, find its matrices, and choose the windows of text to calibrate on."""
    streamed = stream_model(source, settings)
    structure = find_structure(streamed)
    context = streamed.usable_positions()
    settings = replace(settings, kind=streamed.kind)
    if settings.sensitivities and settings.text is None:
        # In a speech model, each token also costs many frames of sound.
        budget = MOST_TOKENS // 2 if streamed.kind is Kind.SPEECH_TO_TEXT else MOST_TOKENS
        return streamed, structure, builtin_windows(source, settings, context, budget)
    # A brief text is enough for the columns' mean squares. Gradients need more tokens, and so do
    # experts, each of which sees only some of them.
    is_plain = settings.method == "activation" and not settings.sensitivities
    brief = may_be_brief and is_plain and not structure.has_experts and settings.samples is None
    windows = calibration_windows(
        source, settings, context, backward=settings.sensitivities, brief=brief
    )
    return streamed, structure, windows + safeguard_windows(source, settings, context)


def _require_known(matrices: Mapping[str, Matrix], known: Mapping[str, Matrix]) -> None:
    for name, matrix in matrices.items():
        if known.get(name) != matrix:
            raise AnyprecError(
                f"The model does not use {name} as a matrix. Leave it out with --exclude."
            )


def stream_model(source: Source, settings: Calibration) -> StreamedModel:
    trust = settings.trust_remote_code
    return StreamedModel(source, device=settings.device, trust_remote_code=trust)


def calibration_windows(
    source: Source,
    settings: Calibration,
    context: int | None = None,
    tokens: int = DEFAULT_TOKENS,
    backward: bool = False,
    brief: bool = False,
) -> list[torch.Tensor]:
    """Return all the windows to calibrate on, each int64 [tokens].

    They are read at once, so that a fault in the text shows before any long work. If set,
    `settings.samples` is their number. Otherwise the user's text gives about `tokens` tokens, and
    the built-in one is used whole. `backward` picks the default length for backward passes.
    """
    stream = text_windows(
        source.folder,
        settings.text,
        seq_len=settings.seq_len,
        default_seq_len=BACKWARD_SEQ_LEN if backward else DEFAULT_SEQ_LEN,
        samples=settings.samples,
        trust_remote_code=settings.trust_remote_code,
        restart=True,
        context=context,
        brief=brief,
        kind=settings.kind,
    )
    windows = []
    taken = 0
    # Each window comes with a recording, and a short one costs an encoder as much as a long one.
    least = BACKWARD_SEQ_LEN if settings.kind is Kind.SPEECH_TO_TEXT else 0
    with closing(stream):
        for window in stream:
            windows.append(window)
            taken += max(len(window), least)
            if settings.samples is None and settings.text is not None and taken >= tokens:
                break
    return windows


def safeguard_windows(
    source: Source, settings: Calibration, context: int | None
) -> list[torch.Tensor]:
    """Return built-in windows to add to any other text, in a compact run without `samples`.

    Mixes and error feedback push the error onto inputs that the calibration text lacks. A little
    code, a chat and a few other languages keep those kinds of text from taking all of it.
    """
    if not settings.sensitivities or settings.samples is not None:
        return []
    return builtin_windows(
        source, settings, context, LEAST_TOKENS if settings.text else MOST_TOKENS
    )


def builtin_windows(
    source: Source, settings: Calibration, context: int | None, tokens: int
) -> list[torch.Tensor]:
    """Return about `tokens` tokens of the compact built-in text, or `samples` windows if set."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The model's chat template")  # Not the user's chats.
        text = find_text(builtin_samples(source.folder, settings.trust_remote_code))
        every = calibration_windows(
            source, replace(settings, text=text, samples=2**31), context, backward=True
        )
    # Drop short windows: a document's last few tokens would cost a whole pass over the model.
    shortest = min(max(map(len, every)), BACKWARD_SEQ_LEN) // 4
    windows = [window for window in every if len(window) >= shortest]
    return windows[: settings.samples] if settings.samples else in_rounds(windows, tokens)[0]


def fingerprint_text(source: Source, settings: Calibration, tokens: int) -> str:
    """Hash the tokens that a run can use of a text in memory, which has no file size or date."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Windows of")  # The run itself will say so.
        # Shorter windows may drop a few more last tokens, and so read a little further.
        windows = calibration_windows(source, settings, tokens=tokens + tokens // 8)
    return hashlib.sha256(str([window.tolist() for window in windows]).encode()).hexdigest()
