"""Run a calibration: choose its windows, measure by its method, and write the importance file."""

import hashlib
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from pathlib import Path

import torch

from anyprec_quant.checkpoints.importance import column_shape
from anyprec_quant.checkpoints.matrix import Matrix
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.checkpoints.tensorfile import Spec, create_file
from anyprec_quant.errors import AnyprecError
from anyprec_quant.model.devices import explain_out_of_memory
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import find_structure

from .activation import measure_activations
from .fisher import measure_fisher
from .settings import DEFAULT_TOKENS, Calibration, CalibrationReport
from .windows import text_windows


# A caller's inference mode would hide products from the lazy weights, and stop autograd.
@torch.inference_mode(False)
@explain_out_of_memory()
def write_importance(
    source: Source,
    matrices: Mapping[str, Matrix] | None,
    path: Path,
    settings: Calibration,
    require_space: Callable[[int], None],
) -> CalibrationReport:
    """Write the importances of `matrices`, or of all that can be quantized, straight to `path`."""
    streamed = stream_model(source, settings)
    windows = calibration_windows(source, settings, streamed.usable_positions())
    structure = find_structure(streamed)
    method, specs = settings.method, {}
    for name, matrix in (structure.matrices if matrices is None else matrices).items():
        if structure.matrices.get(name) != matrix:
            raise AnyprecError(
                f"The model does not use {name} as a matrix. Leave it out with --exclude."
            )
        specs[name] = Spec("F32", matrix.shape if method == "fisher" else column_shape(matrix))
    require_space(sum(spec.nbytes for spec in specs.values()))
    outputs = create_file(path, specs)
    measure = measure_fisher if method == "fisher" else measure_activations
    unreached = measure(streamed, structure, windows, outputs)
    return CalibrationReport(method, len(outputs), len(windows), sum(map(len, windows)), unreached)


def stream_model(source: Source, settings: Calibration) -> StreamedModel:
    trust = settings.trust_remote_code
    return StreamedModel(source, device=settings.device, trust_remote_code=trust)


def calibration_windows(
    source: Source, settings: Calibration, context: int | None = None, tokens: int = DEFAULT_TOKENS
) -> list[torch.Tensor]:
    """All the windows to calibrate on, so that a fault in the text shows before any long work.

    Unless `samples` counts the windows, a file gives about `tokens`, and the built-in text all.
    """
    stream = text_windows(
        source.folder,
        settings.text,
        seq_len=settings.seq_len,
        samples=settings.samples,
        trust_remote_code=settings.trust_remote_code,
        restart=True,
        context=context,
    )
    windows, taken = [], 0
    with closing(stream):
        for window in stream:
            windows.append(window)
            taken += len(window)
            if settings.samples is None and settings.text is not None and taken >= tokens:
                break
    return windows


def fingerprint_text(source: Source, settings: Calibration, tokens: int) -> str:
    """A digest of all that a run can use of a text in memory, which has no size or date."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Windows of")  # The run itself will say so.
        # Shorter windows may drop a few more last tokens, and so read a little further.
        windows = calibration_windows(source, settings, tokens=tokens + tokens // 8)
    return hashlib.sha256(str([window.tolist() for window in windows]).encode()).hexdigest()
