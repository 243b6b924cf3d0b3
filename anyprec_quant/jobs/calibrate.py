"""Calibrate: as a command that saves the importances, and as a stage of `quantize`.

Where it can, that stage runs beside the clustering. This saves about 12% of the time, and a second
read of the model.
"""

import math
import os
import warnings
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from pathlib import Path
from types import ModuleType

import loky

from anyprec_quant.calibration.calibration_options import (
    DEFAULT_TOKENS,
    Calibration,
    CalibrationReport,
)
from anyprec_quant.calibration.text import Records, Text, TextInput, find_text
from anyprec_quant.errors import AnyprecError, check_choice
from anyprec_quant.files.tensorfile import Spec, StoredTensor, create_file
from anyprec_quant.formats.importance_file import column_shape
from anyprec_quant.formats.output import Draft, Output
from anyprec_quant.options import METHODS, Options
from anyprec_quant.progress import show_status
from anyprec_quant.refinement.refinement_options import READ_TOKENS
from anyprec_quant.source.gguf_inputs import names_gguf
from anyprec_quant.source.source import Source, open_source
from anyprec_quant.workers.pool import without_collections
from anyprec_quant.workers.staging import Staging, flush, staged_file
from anyprec_quant.workers.task_queue import CalibratingQueue, TaskQueue
from anyprec_quant.workers.tasks import TASK_VALUES

_MEASURED = "importance.safetensors"
# The tasks that are kept ready for each local worker, while the next block is measured.
_LEAD_TASKS = 8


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
    compact: bool = False,
    reference: str | os.PathLike[str] | None = None,
) -> CalibrationReport:
    """Save a model's importances as the safetensors file `output`, or as llama.cpp's imatrix.

    `text` is a file, a list or data set of strings, chats or records, or None for the built-in
    text. `text_column` names the column or field to read. `method` is "activation", for each input
    column's mean square, or "fisher", for each weight's squared gradient. At most `samples`
    windows of at most `seq_len` tokens are used. With `compact`, the file also holds what
    `quantize --compact` needs to mix widths, and a GGUF file to mix types.

    An `output` whose name ends in .gguf is an imatrix, for llama-quantize. For that, `model` is of
    a built-in family, or is a 16-bit GGUF file that was converted from the model `reference`.
    """
    check_choice("method", method, METHODS)
    _check_kind(output, method, compact)
    if text is None and text_column is not None:
        raise AnyprecError("--text-column needs a text with columns. Give --text, or drop it.")
    found = None if text is None else find_text(text, text_column)
    settings = Calibration(found, method, samples, seq_len, device, trust_remote_code, compact)
    if names_gguf(output):
        from .calibrate_imatrix import calibrate_imatrix

        return calibrate_imatrix(model, output, settings, revision, reference, overwrite)
    if reference is not None:
        raise AnyprecError("--reference is for an imatrix. End OUT in .gguf, or leave it out.")
    source = open_source(model, revision)
    inputs = [*source.inputs, *(found.files if found else [])]
    with staged_file(output, inputs=inputs, job="calibrate", overwrite=overwrite) as staging:
        arguments = source, None, staging.path, settings, staging.require_space
        return _import().write_importance(*arguments)


def _check_kind(output: str | os.PathLike[str], method: str, compact: bool) -> None:
    """Refuse an output whose name promises llama.cpp a file that it would not be."""
    if os.fspath(output).lower().endswith((".imatrix", ".dat")):
        raise AnyprecError(
            f"{output} would pass for llama.cpp's older imatrix format, which is not written. End "
            "the name in .gguf for an imatrix, or in .safetensors for `anyprec quantize`."
        )
    if names_gguf(output) and (compact or method != "activation"):
        flag = "--compact" if compact else f"--method {method}"
        raise AnyprecError(
            f"An imatrix has no room for what {flag} measures. Drop that, or end the output's "
            "name in .safetensors."
        )


def calibration_for(plan: Draft) -> Calibration:
    """Return what calibration is to read and to measure for an output."""
    options = plan.options
    given = options.calibration
    return Calibration(
        text=Text(given, options.text_column) if isinstance(given, Path | Records) else None,
        method=options.method,
        samples=options.samples,
        seq_len=options.seq_len,
        device=options.device,
        trust_remote_code=options.trust_remote_code,
        sensitivities=plan.needs_sensitivities,
        is_detailed=plan.needs_details,
    )


def importance_file(options: Options, staging: Staging) -> Path | None:
    return staging.scratch / _MEASURED if options.calibrates else options.importance


def check_calibration(source: Source, calibration: Calibration) -> None:
    """Refuse a device or a text that calibration would. The weights need not be here yet."""
    importances = _import()
    from anyprec_quant.source.model.devices import resolve_device

    resolve_device(calibration.device)
    if calibration.text is not None:
        with warnings.catch_warnings(action="ignore"):  # Calibration itself will give them.
            importances.calibration_windows(source, calibration, backward=calibration.sensitivities)


def fingerprint_text(plan: Draft, calibration: Calibration) -> str | None:
    """Return a digest of a text that is in memory, and so has no size or date to be known by."""
    if calibration.text is None or calibration.text.files:
        return None
    tokens = READ_TOKENS if plan.options.improves else DEFAULT_TOKENS
    return _import().fingerprint_text(plan.source, calibration, tokens)


@contextmanager
def calibrating(
    plan: Output, calibration: Calibration, staging: Staging, pool: Executor, is_local: bool
) -> Iterator[TaskQueue]:
    """Yield the queue for the plan's tasks, which start once their importances are known.

    Activation importances are measured as the tasks' results are taken. Those that need a backward
    pass are all measured first.
    """
    options = plan.options
    path = staging.scratch / _MEASURED
    compiled = pool.submit(*plan.compilation())
    is_due = options.calibrates and staging.result_of("calibration") is None
    if is_due and calibration.method == "activation" and not calibration.sensitivities:
        specs = {name: Spec("F32", column_shape(m)) for name, m in plan.matrices.items()}
        outputs = create_file(path, specs)
        # Other machines have page caches of their own, and may be any number.
        lead = math.inf
        if is_local and options.scheduler is None:
            lead = _LEAD_TASKS * TASK_VALUES * (options.workers or loky.cpu_count())
        with closing(_by_block(plan, calibration, staging, outputs)) as measuring:
            yield CalibratingQueue(pool, outputs, measuring, lead, compiled)
        return
    if is_due:
        arguments = plan.source, plan.matrices, path, calibration, staging.require_space
        _note(_import().write_importance(*arguments), staging)
    with show_status("Starting the workers"):
        compiled.result()
    yield TaskQueue(pool)


def _by_block(
    plan: Output,
    calibration: Calibration,
    staging: Staging,
    outputs: Mapping[str, StoredTensor],
) -> Generator[list[str], None, None]:
    arguments = plan.source, plan.matrices, outputs, calibration
    _note((yield from _import().write_by_block(*arguments)), staging)


def _import() -> ModuleType:
    with show_status("Importing torch and transformers"), without_collections():
        from anyprec_quant.calibration import importances
    return importances


def _note(report: CalibrationReport, staging: Staging) -> None:
    flush(staging.scratch / _MEASURED)
    note = {"calibration_tokens": report.tokens, "unreached": report.unreached}
    staging.complete("calibration", note)
