"""The one driver of every format: plan, download, calibrate, write, improve, check, publish.

A stage notes in the staging folder that it is done, and a rerun passes over it. Stages import
torch only when they need it.
"""

import os
import time
import warnings
from concurrent.futures import Executor
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from anyprec_quant.calibration.calibration_options import Calibration
from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path
from anyprec_quant.formats.folder_output import FolderOutput
from anyprec_quant.formats.gguf.output import GgufOutput
from anyprec_quant.formats.opening import FORMAT_VERSION
from anyprec_quant.formats.output import Draft, Output, Report
from anyprec_quant.formats.registry import draft_output
from anyprec_quant.progress import notify, show_status
from anyprec_quant.quality.evaluation import Evaluation
from anyprec_quant.quality.verdict import Check
from anyprec_quant.refinement.refinement_options import Refinement
from anyprec_quant.workers.pool import open_executor
from anyprec_quant.workers.staging import (
    Staging,
    check_output,
    require_space_to_download,
    staged_file,
    staged_folder,
)

from .calibrate import (
    calibrating,
    calibration_for,
    check_calibration,
    fingerprint_text,
    importance_file,
)
from .recipes import make_options


def quantize(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str] | None = None,
    *,
    config: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> Report:
    """Quantize a Hugging Face checkpoint into one that runs at every width, or into GGUF files.

    Args:
        model: A folder or a Hub id, with safetensors weights. For a GGUF output, also a 16-bit
            GGUF file, as a path or as OWNER/NAME/FILE.gguf.
        output: The folder to write, or a file whose name ends in .gguf. With `type`, a folder gets
            a set of GGUF files. It appears only when complete; after a failure or an interruption,
            the same call goes on from the last finished shard. A dry run for a folder needs none.
        config: A TOML recipe that holds options, or a built-in one's name. Those given here win.
        executor: Runs the tasks in place of a local pool. Its workers need this package, and
            must see the model and the output at the same paths.
        **options: The flags of `anyprec quantize`, such as `bpw=5` or `exclude=["*.0.*"]`.
            `anyprec_quant.options.Options` lists them with their defaults. `calibration` may also
            be a list or a data set of strings, chats or records.

    Returns:
        A `QuantizeReport` for a checkpoint, a `GgufReport`, or a `GgufSetReport`.

    Raises:
        AnyprecError: For bad input or a failed run, with the cause and the cure.
    """
    started = time.perf_counter()
    chosen = make_options(config, options, output)
    if not chosen.dry_run:
        if output is None:
            raise AnyprecError("There is no OUT. Name the folder to write, or pass --dry-run.")
        # Before any download. Staging checks again, against the model's real folder.
        check_output(output, [user_path(model), *chosen.files], chosen.overwrite)

    draft = draft_output(model, output, chosen)
    for notice in draft.notices:
        notify(notice)
    calibration = calibration_for(draft)
    if chosen.importance and (chosen.dry_run or not draft.is_downloaded):
        draft.check_importances(chosen.importance)

    if chosen.dry_run or output is None:
        report = replace(draft.preview(), dry_run=True)
    else:
        for path in draft.side_files:
            check_output(path, draft.inputs, chosen.overwrite)
        if not draft.is_downloaded:
            _check_before_download(draft, calibration, user_path(output))
            draft = draft.download(model)
        report = _run(draft, calibration, output, executor)
    return replace(report, seconds=time.perf_counter() - started)


def _check_before_download(draft: Draft, calibration: Calibration, output: Path) -> None:
    """Refuse now the disk, the device or the text that a later stage would."""
    from huggingface_hub.constants import HF_HUB_CACHE

    download = draft.download_bytes()
    written = draft.missing_bytes(None)
    require_space_to_download(Path(HF_HUB_CACHE), download, output.resolve(), written)
    if draft.options.calibrates:
        check_calibration(draft.source, calibration)


def _run(
    draft: Draft,
    calibration: Calibration,
    output: str | os.PathLike[str],
    executor: Executor | None,
) -> Report:
    options = draft.options
    refinement = Refinement.of(options, calibration, draft.format)
    scratch_bytes = _check_improvement(draft, refinement)
    staged = staged_folder if draft.is_folder else staged_file
    job = _identify(draft, calibration)
    types = list(options.type)  # A set's rerun may ask for others, and keeps the files that it has.
    with staged(output, inputs=draft.inputs, job=job, overwrite=options.overwrite) as staging:
        plan = draft.start(staging)
        if staging.result_of("quantized") != types:
            staging.require_space(plan.missing_bytes(staging) + scratch_bytes)
            with (
                open_executor(options.workers, options.scheduler, executor) as pool,
                calibrating(plan, calibration, staging, pool, is_local=executor is None) as queue,
            ):
                plan.write(staging, queue, importance_file(options, staging))
            staging.complete("quantized", types)
        if plan.options.improves and staging.result_of("improved") != types:
            _improve(plan, refinement, staging)
            staging.complete("improved", types)
        plan.cut_to_size(staging)
        check = _check(plan, staging)
        report = plan.finish(staging, check, _score(plan, staging) if check else None)
        # Leaving this block publishes the output.
        return replace(report, check=check, **staging.result_of("calibration") or {})


def _identify(draft: Draft, calibration: Calibration) -> list[Any]:
    """Return what, beside its input files, tells this run's staged work from another's."""
    release = version("anyprec-quant"), FORMAT_VERSION
    text = fingerprint_text(draft, calibration)
    options = replace(draft.options, type=()) if draft.is_folder else draft.options
    return ["quantize", draft.format, *release, options.resume_key(), text]


def _check_improvement(plan: Draft, refinement: Refinement) -> int:
    """Refuse now what `_improve` would fail on, and return the scratch disk that it needs."""
    if not plan.options.improves:
        return 0
    with show_status("Checking the text and the memory"):
        from anyprec_quant.refinement import stages

        if isinstance(plan, FolderOutput):
            return stages.check(plan.source, plan.records, refinement)
        return stages.check_gguf(plan.source, refinement)


def _improve(plan: Output, refinement: Refinement, staging: Staging) -> None:
    """Refine, and distill a checkpoint. Both go on from the last window or tensor."""
    from anyprec_quant.refinement import stages

    importances = importance_file(plan.options, staging)
    if isinstance(plan, FolderOutput):
        stages.improve(plan.source, plan.workspace(staging), refinement, importances)
    elif isinstance(plan, GgufOutput):
        stages.improve_gguf(plan.source, plan.to_refine(staging, importances), staging, refinement)


def _check(plan: Output, staging: Staging) -> Check | None:
    """Score the output. By default that is done wherever sensitivities can predict the score."""
    options = plan.options
    by_default = plan.needs_sensitivities and options.has_importances and plan.original is not None
    if not (by_default if options.check is None else options.check):
        return None
    with show_status("Importing torch and transformers"):
        from .checking import check_output_quality

    return check_output_quality(plan, staging)


def _score(plan: Output, staging: Staging) -> Evaluation | None:
    """Measure the files for a model card. They have passed the check, so they do without it too."""
    if not (paths := plan.files_to_score(staging)):
        return None
    from .evaluate import score_files

    options = plan.options
    try:
        return score_files(
            paths, plan.source, device=options.device, trust_remote_code=options.trust_remote_code
        )
    except AnyprecError as error:
        warnings.warn(f"The model card will have no figures of quality. {error}", stacklevel=1)
        return None
