"""Measure how much each weight matters, and save that for `quantize` to use."""

import hashlib
import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from anyprec_quant.checkpoints.importance import column_shape
from anyprec_quant.checkpoints.plan import Matrix
from anyprec_quant.checkpoints.source import Source, open_source
from anyprec_quant.checkpoints.staging import staged_file
from anyprec_quant.checkpoints.tensorfile import Spec, create_file
from anyprec_quant.checkpoints.text import Text, TextInput, find_text
from anyprec_quant.errors import AnyprecError, check_choice

if TYPE_CHECKING:
    import torch

METHODS = ("activation", "fisher")
# How much of a file is used unless `samples` says: 32 full windows, or more short ones.
DEFAULT_TOKENS = 32 * 512


@dataclass(frozen=True)
class CalibrationReport:
    """What a calibration saw."""

    method: str
    tensors: int
    windows: int
    tokens: int
    unreached: int
    """The matrices or experts that no token reached, and which got equal importances."""


def calibrate(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    text: TextInput | None = None,
    method: str = "activation",
    samples: int | None = None,
    seq_len: int | None = None,
    revision: str | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
    overwrite: bool = False,
    text_column: str | None = None,
) -> CalibrationReport:
    """Save a model's importances as the safetensors file `output`.

    `text` is a file, a list or data set of strings, chats or records, or None for the built-in
    text. `text_column` names the column or field to read. `method` is "activation", for each input
    column's mean square, or "fisher", for each weight's squared gradient. At most `samples`
    windows of at most `seq_len` tokens are used.
    """
    check_choice("method", method, METHODS)
    if text is None and text_column is not None:
        raise AnyprecError("--text-column needs a text with columns. Give --text, or drop it.")
    found = None if text is None else find_text(text, text_column)
    source = open_source(model, revision)
    inputs = [source.folder, *(found.files if found else [])]
    with staged_file(output, inputs=inputs, job="calibrate", overwrite=overwrite) as staging:
        return write_importance(
            source,
            None,
            staging.path,
            text=found,
            method=method,
            samples=samples,
            seq_len=seq_len,
            device=device,
            trust_remote_code=trust_remote_code,
            require_space=staging.require_space,
        )


def write_importance(
    source: Source,
    matrices: Mapping[str, Matrix] | None,
    path: Path,
    *,
    text: TextInput | Text | None = None,
    method: str = "activation",
    samples: int | None = None,
    seq_len: int | None = None,
    device: str | None = None,
    trust_remote_code: bool = False,
    require_space: Callable[[int], None] | None = None,
) -> CalibrationReport:
    """Write the importances of `matrices`, or of all that can be quantized, straight to `path`."""
    # These import torch, which takes seconds that a refusal should not wait for.
    import torch

    from anyprec_quant.model.calibration import measure_activations
    from anyprec_quant.model.fisher import measure_fisher
    from anyprec_quant.model.streaming import StreamedModel
    from anyprec_quant.model.structure import find_structure

    # A caller's inference mode would hide products from the lazy weights, and stop autograd.
    with torch.inference_mode(False):
        streamed = StreamedModel(source, device=device, trust_remote_code=trust_remote_code)
        context = streamed.usable_positions()
        windows = calibration_windows(source, text, samples, seq_len, trust_remote_code, context)
        structure = find_structure(streamed)
        specs = {}
        for name, matrix in (structure.matrices if matrices is None else matrices).items():
            if structure.matrices.get(name) != matrix:
                raise AnyprecError(
                    f"The model does not use {name} as a matrix. Leave it out with --exclude."
                )
            specs[name] = Spec("F32", matrix.shape if method == "fisher" else column_shape(matrix))
        if require_space is not None:
            require_space(sum(spec.nbytes for spec in specs.values()))
        outputs = create_file(path, specs)
        measure = measure_fisher if method == "fisher" else measure_activations
        unreached = measure(streamed, structure, windows, outputs)
    return CalibrationReport(method, len(outputs), len(windows), sum(map(len, windows)), unreached)


def calibration_windows(
    source: Source,
    text: TextInput | Text | None,
    samples: int | None,
    seq_len: int | None,
    trust_remote_code: bool,
    context: int | None = None,
    tokens: int = DEFAULT_TOKENS,
) -> list["torch.Tensor"]:
    """All the windows to calibrate on, so that a fault in the text shows before any long work.

    Unless `samples` counts the windows, a file gives about `tokens`, and the built-in text all.
    """
    from anyprec_quant.model.windows import text_windows

    stream = text_windows(
        source.folder,
        text,
        seq_len=seq_len,
        samples=samples,
        trust_remote_code=trust_remote_code,
        restart=True,
        context=context,
    )
    windows, taken = [], 0
    with closing(stream):
        for window in stream:
            windows.append(window)
            taken += len(window)
            if samples is None and text is not None and taken >= tokens:
                break
    return windows


def fingerprint_text(
    source: Source,
    text: Text,
    samples: int | None,
    seq_len: int | None,
    trust_remote_code: bool,
    tokens: int,
) -> str:
    """A digest of all that a run can use of a text in memory, which has no size or date."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Windows of")  # The run itself will say so.
        # Shorter windows may drop a few more last tokens, and so read a little further.
        windows = calibration_windows(
            source, text, samples, seq_len, trust_remote_code, tokens=tokens + tokens // 8
        )
    return hashlib.sha256(str([window.tolist() for window in windows]).encode()).hexdigest()
