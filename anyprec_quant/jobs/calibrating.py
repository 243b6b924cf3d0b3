"""The second stage of `quantize`: measure the importances, where possible beside the clustering."""

import math
import warnings
from collections.abc import Generator, Iterator, Mapping
from concurrent.futures import Executor
from contextlib import closing, contextmanager
from importlib.metadata import version
from pathlib import Path
from types import ModuleType
from typing import Any

import loky

from anyprec_quant.calibration.settings import DEFAULT_TOKENS, CalibrationReport
from anyprec_quant.checkpoints.formats import FORMAT_VERSION
from anyprec_quant.checkpoints.importance import column_shape
from anyprec_quant.checkpoints.matrix import Matrix
from anyprec_quant.checkpoints.page_cache import PageLoans
from anyprec_quant.checkpoints.sources.source import Source
from anyprec_quant.checkpoints.staging import Staging, flush
from anyprec_quant.checkpoints.tensorfile import Spec, StoredTensor, create_file
from anyprec_quant.pipeline.handoff import Handoff, MeasuredHandoff
from anyprec_quant.pipeline.parts import TASK_VALUES
from anyprec_quant.pipeline.processes import without_collections
from anyprec_quant.progress import doing
from anyprec_quant.refinement.settings import READ_TOKENS

from .plan import Plan
from .recipe import Recipe

NOT_CALIBRATED: dict[str, Any] = {"calibration_tokens": 0, "unreached": 0}
_MEASURED = "importance.safetensors"
# The tasks that are kept ready for each local worker, while the next block is measured.
_LEAD_TASKS = 8


def importance_file(recipe: Recipe, staging: Staging) -> Path | None:
    return staging.scratch / _MEASURED if recipe.calibrates else recipe.importance


def check_calibration(source: Source, recipe: Recipe) -> None:
    """Refuse a device or a text that calibration would. The weights need not be here yet."""
    if not recipe.calibrates:
        return
    from anyprec_quant.model.devices import resolve_device

    resolve_device(recipe.device)
    if recipe.text is not None:
        with warnings.catch_warnings(action="ignore"):  # Calibration itself will give them.
            _import().calibration_windows(source, recipe.calibration_settings, backward=True)


def measure_first(
    source: Source, matrices: Mapping[str, Matrix], recipe: Recipe, staging: Staging
) -> None:
    """Write all of `importance_file`, unless it is there."""
    if recipe.calibrates and staging.recall("calibration") is None:
        arguments = source, matrices, staging.scratch / _MEASURED, recipe.calibration_settings
        _note(_import().write_importance(*arguments, staging.require_space), staging)


def job_identity(source: Source, recipe: Recipe) -> list[Any]:
    """What, beside its input files, tells this run's staged work from another's."""
    job = ["quantize", version("anyprec-quant"), FORMAT_VERSION, recipe.to_json(), recipe.device]
    if recipe.text is not None and not recipe.text.files:  # In memory, with no size or date.
        from anyprec_quant.calibration.importances import fingerprint_text

        tokens = READ_TOKENS if recipe.improves else DEFAULT_TOKENS
        job.append(fingerprint_text(source, recipe.calibration_settings, tokens))
    return job


@contextmanager
def calibrating(plan: Plan, staging: Staging, pool: Executor, is_local: bool) -> Iterator[Handoff]:
    """The way into the pool for the plan's tasks, which start once their importances are known.

    Activation importances are measured as the tasks' results are taken. Those that need a backward
    pass are all measured first.
    """
    recipe = plan.recipe
    path = staging.scratch / _MEASURED
    compiled = pool.submit(*plan.compilation())
    is_due = recipe.calibrates and staging.recall("calibration") is None
    if is_due and recipe.method == "activation" and not recipe.compact:
        specs = {name: Spec("F32", column_shape(m)) for name, m in plan.matrices.items()}
        outputs = create_file(path, specs)
        # Other machines have page caches of their own, and may be any number.
        lead = math.inf
        if is_local and recipe.scheduler is None:
            lead = _LEAD_TASKS * TASK_VALUES * (recipe.workers or loky.cpu_count())
        with PageLoans() as pages, closing(_by_block(plan, staging, outputs, pages)) as measuring:
            yield MeasuredHandoff(pool, outputs, measuring, lead, compiled, pages.give_back)
        return
    measure_first(plan.source, plan.matrices, recipe, staging)
    with doing("Starting the workers"):
        compiled.result()
    yield Handoff(pool)


def _by_block(
    plan: Plan, staging: Staging, outputs: Mapping[str, StoredTensor], pages: PageLoans
) -> Generator[list[str], None, None]:
    arguments = plan.source, plan.matrices, outputs, plan.recipe.calibration_settings
    _note((yield from _import().write_by_block(*arguments, pages)), staging)


def _import() -> ModuleType:
    with doing("Importing torch and transformers"), without_collections():
        from anyprec_quant.calibration import importances
    return importances


def _note(report: CalibrationReport, staging: Staging) -> None:
    flush(staging.scratch / _MEASURED)
    note = {"calibration_tokens": report.tokens, "unreached": report.unreached}
    staging.remember("calibration", note)
