"""The main job: plan, calibrate, quantize shard by shard, improve, publish."""

import os
import time
import warnings
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from anyprec_quant.checkpoints.documents import user_path
from anyprec_quant.checkpoints.folder import copy_companions
from anyprec_quant.checkpoints.format import Record, open_checkpoint, stray_codebook, write_config
from anyprec_quant.checkpoints.importance import read_importance
from anyprec_quant.checkpoints.plan import Matrix, guess_matrices, plain_matrices, select_matrices
from anyprec_quant.checkpoints.source import Source, open_source
from anyprec_quant.checkpoints.staging import Staging, check_output, flush, staged_folder
from anyprec_quant.checkpoints.tensorfile import StoredTensor
from anyprec_quant.errors import AnyprecError, UnknownArchitecture

from .calibrate import DEFAULT_TOKENS, fingerprint_text, write_importance
from .inspect import Summary, summarize, summarize_checkpoint
from .parts import Copied, Part, Quantized
from .pool import open_executor
from .recipe import Recipe, make_recipe
from .shards import missing_bytes, write_shards
from .tasks import compile_kernels


@dataclass(frozen=True)
class QuantizeReport(Summary):
    """The new checkpoint's summary, and how it was made."""

    seconds: float
    calibration_tokens: int
    unreached: int
    """The matrices or experts that calibration never reached, and which got equal importances."""


def quantize(
    model: str | os.PathLike[str],
    output: str | os.PathLike[str],
    *,
    config: str | os.PathLike[str] | None = None,
    executor: Executor | None = None,
    **options: Any,
) -> QuantizeReport:
    """Quantize a Hugging Face checkpoint into one that runs at every width.

    Args:
        model: A folder or a Hub id, with safetensors weights.
        output: The folder to write. It appears only when complete; after a failure or an
            interruption, the same call goes on from the last finished shard.
        config: A TOML recipe that holds options. Those given here win.
        executor: Runs the tasks in place of a local pool. Its workers need this package, and
            must see the model and the output at the same paths.
        **options: The flags of `anyprec quantize`, with their defaults: seed_bits=3,
            parent_bits=8, solver="lloyd", calibration="builtin", method="activation",
            samples=None, seq_len=None, importance=None, refine=False, distill=False, include=(),
            exclude=(), random_state=0, revision=None, workers=None, scheduler=None, device=None,
            trust_remote_code=False, dry_run=False, overwrite=False, text_column=None.
            `calibration` may also be a list or a data set of strings, chats or records.

    Raises:
        AnyprecError: For bad input or a failed run, with the cause and the cure.
    """
    started = time.perf_counter()
    recipe = make_recipe(config, options)
    if not recipe.dry_run:
        # Before any download. Staging checks again, against the model's real folder.
        check_output(output, [user_path(model), *recipe.files], recipe.overwrite)
    source = open_source(model, recipe.revision, headers_only=recipe.dry_run)
    found = _find_matrices(source, recipe)
    matrices = select_matrices(source, found, recipe.include, recipe.exclude)
    records = {
        name: Record(matrix, source.tensors[name].dtype, recipe.seed_bits, recipe.parent_bits)
        for name, matrix in matrices.items()
    }
    if clash := stray_codebook(source.tensors, source.tensors):
        raise AnyprecError(f"{clash} has a name that the format keeps for codebooks. Rename it.")
    calibration: dict[str, Any] = {"calibration_tokens": 0, "unreached": 0}
    if recipe.dry_run:
        parts = _parts(source, records, {}, recipe)
        specs = {name: spec for part in parts for name, spec in part.specs.items()}
        summary = summarize(recipe.to_json(), records, specs)
    else:
        scratch_bytes = 0
        if recipe.improves:
            from .improve import check

            scratch_bytes = check(source, records, recipe)
        inputs = [source.folder, *recipe.files]
        job = ["quantize", version("anyprec-quant"), recipe.to_json(), recipe.device]
        job += _text_in_memory(source, recipe)
        with staged_folder(output, inputs=inputs, job=job, overwrite=recipe.overwrite) as staging:
            _write(source, records, recipe, staging, executor, scratch_bytes)
            calibration = staging.recall("calibration") or calibration
            summary = summarize_checkpoint(open_checkpoint(staging.path))
    return QuantizeReport(**vars(summary), seconds=time.perf_counter() - started, **calibration)


def _text_in_memory(source: Source, recipe: Recipe) -> list[str]:
    """What tells this run's text from another's, where no file's size and date do."""
    if recipe.text is None or recipe.text.files:
        return []
    from .improve_text import READ_TOKENS

    tokens = READ_TOKENS if recipe.improves else DEFAULT_TOKENS
    amount = recipe.samples, recipe.seq_len
    return [fingerprint_text(source, recipe.text, *amount, recipe.trust_remote_code, tokens)]


def _find_matrices(source: Source, recipe: Recipe) -> dict[str, Matrix]:
    if not recipe.trust_remote_code and (plain := plain_matrices(source)):
        return plain
    from anyprec_quant.model.structure import find_matrices

    try:
        return find_matrices(source, trust_remote_code=recipe.trust_remote_code)
    except UnknownArchitecture:
        if recipe.calibrates or recipe.improves:
            raise
    warnings.warn(
        "transformers cannot build this model, so its linear weights were guessed from their "
        "names, and taken to be stored [out, in]; 3D tensors are copied. Check with --dry-run.",
        stacklevel=3,
    )
    return guess_matrices(source)


def _parts(
    source: Source,
    records: Mapping[str, Record],
    importances: Mapping[str, StoredTensor],
    recipe: Recipe,
) -> list[Part]:
    return [
        Quantized(tensor, records[name], importances.get(name), recipe.solver, recipe.random_state)
        if name in records
        else Copied(tensor, tensor.spec)
        for name, tensor in source.tensors.items()
    ]


def _write(
    source: Source,
    records: Mapping[str, Record],
    recipe: Recipe,
    staging: Staging,
    executor: Executor | None,
    scratch_bytes: int,
) -> None:
    matrices = {name: record.matrix for name, record in records.items()}
    importance = recipe.importance
    if recipe.calibrates:
        importance = staging.scratch / "importance.safetensors"
    if staging.recall("quantized") is None:
        shard_bytes = missing_bytes(_parts(source, records, {}, recipe), staging)
        staging.require_space(shard_bytes + scratch_bytes)
        with open_executor(recipe.workers, recipe.scheduler, executor) as pool:
            dtypes = sorted({record.dtype for record in records.values()})
            compiled = pool.submit(compile_kernels, dtypes, recipe.solver)
            if importance and recipe.calibrates and staging.recall("calibration") is None:
                _calibrate(source, matrices, importance, recipe, staging)
            importances = (
                read_importance(importance, matrices, source.tensors) if importance else {}
            )
            compiled.result()
            parts = _parts(source, records, importances, recipe)
            notes, checksums = write_shards(parts, staging, pool, "Quantizing")
        copy_companions(source.folder, staging.path)
        measured = {
            name: replace(record, errors=dict(zip(record.widths, notes[name], strict=True)))
            for name, record in records.items()
        }
        write_config(staging.path, source.config, recipe.to_json(), measured, checksums)
        staging.remember("quantized", True)
    if recipe.improves:
        from .improve import improve

        improve(source, staging, recipe, importance)


def _calibrate(
    source: Source, matrices: dict[str, Matrix], path: Path, recipe: Recipe, staging: Staging
) -> None:
    report = write_importance(
        source,
        matrices,
        path,
        text=recipe.text,
        method=recipe.method,
        samples=recipe.samples,
        seq_len=recipe.seq_len,
        device=recipe.device,
        trust_remote_code=recipe.trust_remote_code,
        require_space=staging.require_space,
    )
    flush(path)
    note = {"calibration_tokens": report.tokens, "unreached": report.unreached}
    staging.remember("calibration", note)
