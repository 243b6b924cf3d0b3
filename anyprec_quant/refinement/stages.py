"""Run `--refine` and `--distill` on a staged output, in place and resumably.

A checkpoint's tensors go to a journal first, so that an interruption leaves none of them half new.
"""

from __future__ import annotations

import shutil
import time
import warnings
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

from anyprec_quant.calibration.backward import estimate_memory, fast_matmuls, int8_matmuls
from anyprec_quant.calibration.importances import stream_model
from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.checksums import read_checksums
from anyprec_quant.files.tensorfile import DTYPES, Spec, create_file, read_header
from anyprec_quant.formats.checkpoint import Record, stored_specs
from anyprec_quant.formats.gguf.tasks import StagedGguf
from anyprec_quant.formats.opening import open_checkpoint, write_config
from anyprec_quant.progress import notify, progress_bar
from anyprec_quant.source.model.conversions import Link
from anyprec_quant.source.model.devices import (
    explain_out_of_memory,
    require_memory,
    with_cpu_fallback,
    without_spinning,
)
from anyprec_quant.source.model.harness import LanguageHead
from anyprec_quant.source.model.structure import find_structure
from anyprec_quant.source.source import Source
from anyprec_quant.workers.staging import Staging, flush

from .compact_refiner import CompactRefiner
from .distill import STATE_VALUES, Student
from .gguf_refiner import GgufRefiner, memory_bytes, scratch_bytes
from .hessians import Hessians
from .plain_refiner import PlainRefiner
from .refinement_options import Refinement
from .refiner import Refiner
from .training_text import LABELLING, StageText

_DTYPE_NAMES = {dtype: name for name, dtype in DTYPES.items()}
HOLD_OUT_ONE_IN = 16
SAVE_SECONDS = 60
GGUF_TOKENS = 2**15
_REFINERS: dict[str, type[Refiner]] = {"plain": PlainRefiner, "compact": CompactRefiner}


# A caller's inference mode would hide matmuls from the lazy weights, and stop autograd.
@torch.inference_mode(False)
@explain_out_of_memory()
def check(source: Source, records: Mapping[str, Record], settings: Refinement) -> int:
    """Refuse a text, a device or an amount of memory that will not do, before any long work.

    Returns the bytes of scratch disk that refinement will need.
    """
    stages = _Stages(source, settings)
    options = settings.calibration
    refiner = _REFINERS[settings.format]
    if records.keys().isdisjoint(stages.structure.matrices):
        raise AnyprecError(
            "--refine and --distill improve only the blocks, and none of those is quantized. "
            "Drop them, or loosen --include and --exclude."
        )
    if settings.distill and (len(stages.text.given) if options.text else options.samples) == 1:
        raise AnyprecError(
            "--distill needs at least two windows of text, one of them to hold out. "
            "Give more text, raise --samples or lower --seq-len."
        )
    for name in stages.structure.parameters:  # So that the estimate counts matmuls' inputs.
        stages.streamed.model.get_parameter(name).requires_grad_()
    window = max(stages.text.given, key=len)
    with torch.enable_grad():
        backward = estimate_memory(
            stages.streamed,
            stages.structure,
            window[torch.arange(stages.text.length) % len(window)],
        )
    matrices = [r.matrix for name, r in records.items() if name in stages.structure.matrices]
    links = [link for link in stages.structure.links if link.tensor in records]
    gathering = refiner.gathering(settings)
    needs = {}
    if settings.refine:  # A Hessian, its factor and their working copies come after the passes.
        sides = (max(gathering.lengths(stages.structure, link.parameter)) for link in links)
        needs["--refine"] = max(backward, 5 * 4 * max(sides, default=0) ** 2)
    if settings.distill:
        centroids = refiner.centroids_per_row(records)
        needs["--distill"] = backward + STATE_VALUES * 4 * centroids * sum(m.rows for m in matrices)
    require_memory(" ".join(needs), max(needs.values()), stages.streamed.device)
    wanted = refiner.refine_tokens(records, settings)
    tokens = stages.text.count_to_refine(wanted) if settings.refine else 0
    return gathering.scratch_bytes(stages.structure, links, tokens)


def improve(
    source: Source, staging: Staging, settings: Refinement, importance: Path | None
) -> None:
    """Apply the chosen stages to the complete checkpoint in `staging`, and record its errors."""
    _run(partial(_improve, staging, importance), source, settings)


@torch.inference_mode(False)
@explain_out_of_memory()
def check_gguf(source: Source, settings: Refinement) -> int:
    """Do for GGUF files what `check` does for a checkpoint."""
    stages = _Stages(source, settings)
    tokens = stages.text.count_to_refine(GGUF_TOKENS)
    needed = memory_bytes(stages.structure, tokens)
    require_memory("--refine", needed, stages.streamed.device, knob="--samples")
    return scratch_bytes(stages.structure, tokens)


def improve_gguf(
    source: Source, files: Sequence[StagedGguf], staging: Staging, settings: Refinement
) -> None:
    """Refine some complete files that were made from the original `source`."""
    if files:
        _run(partial(_improve_gguf, staging, files), source, settings)


def _run(work: Callable[[_Stages], None], source: Source, settings: Refinement) -> None:
    """Do `work` on the chosen device or, if that fails, go on with it on the CPU."""

    @torch.inference_mode(False)
    @explain_out_of_memory()
    @without_spinning()
    def run(device: str) -> None:
        calibration = replace(settings.calibration, device=device)
        work(_Stages(source, replace(settings, calibration=calibration)))

    with_cpu_fallback(run, settings.calibration.device)


def _improve_gguf(staging: Staging, files: Sequence[StagedGguf], stages: _Stages) -> None:
    refiner = GgufRefiner(stages.streamed, stages.structure, files, staging)
    with torch.no_grad(), int8_matmuls(stages.streamed, stages.structure):
        skipped = refiner.run(stages.text.to_refine(GGUF_TOKENS, staging))
    _warn_of_skipped(skipped, sum(map(len, refiner.rows.values())))


def _warn_of_skipped(skipped: int, total: int) -> None:
    if skipped:
        warnings.warn(
            f"--refine left {skipped} of {total} matrices or experts as they were: "
            "too few tokens reached them, or the model never multiplies by them whole. "
            "More text (--samples) may help.",
            stacklevel=2,
        )


def _improve(staging: Staging, importance: Path | None, stages: _Stages) -> None:
    settings = stages.settings
    target = _Rewriter(staging)
    refiner = _REFINERS[settings.format](target.checkpoint, settings)
    if settings.refine and not target.finished("refined"):
        with torch.no_grad(), int8_matmuls(stages.streamed, stages.structure):
            stages.refine(target, refiner)
    if settings.distill and not target.finished("distilled"):
        # Not in int8, whose noise would drown the small divergence that is to be lowered.
        with torch.no_grad(), fast_matmuls(stages.streamed, stages.structure):
            stages.distill(target, refiner)
    target.record_errors(refiner.measure_errors(stages.source, importance))


class _Stages:
    """The two stages, with the model and the text that they share."""

    def __init__(self, source: Source, settings: Refinement) -> None:
        self.source = source
        self.settings = settings
        self.streamed = stream_model(source, settings.calibration)
        flag = "--refine" if settings.refine else "--distill"
        self.streamed.require_causal(flag, "Leave out --refine and --distill")
        self.structure = find_structure(self.streamed)
        self.text = StageText(self.streamed, settings)

    def refine(self, target: _Rewriter, refiner: Refiner) -> None:
        staging = target.staging
        records = target.checkpoint.records
        links: dict[str, list[Link]] = defaultdict(list)
        for link in self.structure.links:
            if link.tensor in records:
                links[link.tensor].append(link)
        folder = staging.scratch / "inputs"
        every_link = [link for group in links.values() for link in group]
        gathering = refiner.gathering(self.settings)
        hessians = Hessians(folder, self.streamed, self.structure, every_link, gathering)
        windows = self.text.to_refine(refiner.refine_tokens(records, self.settings), staging)
        self._gather(hessians, windows, staging)
        steps = {name: f"refine-{number}" for number, name in enumerate(records) if name in links}
        waiting = [name for name, step in steps.items() if not target.finished(step)]
        total = sum(records[name].matrix.size for name in steps)
        done = total - sum(records[name].matrix.size for name in waiting)
        with progress_bar(
            "Refining", total=total, initial=done, unit=" weights", unit_scale=True
        ) as bar:
            for name in waiting:
                weight = self.source.values(name, records[name].matrix).groups()
                target.commit(steps[name], *refiner.refine(name, weight, links[name], hessians))
                bar.update(weight.size)
        _warn_of_skipped(sum(map(staging.result_of, steps.values())), len(every_link))
        staging.complete("refined", True)
        shutil.rmtree(folder)

    def _gather(self, hessians: Hessians, windows: list[torch.Tensor], staging: Staging) -> None:
        done, sizes = staging.result_of("gathered") or (0, [])
        # A crash can lose unflushed data.
        if len(sizes) != len(hessians.files) or any(np.less(hessians.sizes(), sizes)):
            done = 0
            sizes = [0] * len(hessians.files)
        hessians.rewind(sizes)
        tokens = sum(map(len, windows[done:]))
        staging.require_space(
            hessians.gathering.scratch_bytes(self.structure, hessians.links, tokens)
        )
        numbers = range(done, len(windows))
        for number in progress_bar(
            "Gathering Hessians", numbers, total=len(windows), initial=done, unit="window"
        ):
            hessians.add(windows[number], self.text.random(LABELLING, number))
            staging.complete("gathered", [number + 1, hessians.sizes()])

    def distill(self, target: _Rewriter, refiner: Refiner) -> None:
        windows = self.text.to_distill(refiner.distill_tokens, target.staging)
        held = -(-len(windows) // HOLD_OUT_ONE_IN)
        students = refiner.students(self.streamed, self.structure)
        earlier = [student.codebooks() for student in students]
        self._train(students, windows[held:], target.staging.scratch / "training.safetensors")
        kept: dict[str, np.ndarray] = {}
        for student, old in zip(students, earlier, strict=True):
            new = student.codebooks()
            before, after = student.divergences([old, new], windows[:held])
            better = after < before and all(np.isfinite(book).all() for book in new.values())
            if better:
                kept |= {student.stored[name].name: book for name, book in new.items()}
            verdict = "kept" if better else "dropped"
            notify(
                f"Distilling {student.label} moved the KL divergence on held-out text from "
                f"{before:.4g} to {after:.4g}: {verdict}."
            )
        target.commit("distilled", kept, True)

    def _train(self, students: list[Student], windows: list[torch.Tensor], path: Path) -> None:
        """Train the students together, so that each window needs only one pass of the original."""
        state = {f"{s.label}.{name}": values for s in students for name, values in s.state.items()}
        done = np.zeros(1, np.int64)
        state["steps"] = done
        for name, values in (_load_arrays(path) if path.exists() else {}).items():
            state[name][...] = values
        teacher = LanguageHead.of(self.streamed)
        saved = time.monotonic()
        steps = range(int(done[0]), len(windows))
        for step in progress_bar(
            "Distilling", steps, total=len(windows), initial=steps.start, unit="step"
        ):
            expected = teacher.predict(windows[step])
            for student in students:
                student.learn(student.gradients(windows[step], expected), step, len(windows))
            done += 1
            if time.monotonic() - saved >= SAVE_SECONDS or step == steps[-1]:
                _save_arrays(path, state)
                saved = time.monotonic()


class _Rewriter:
    """An editor of a staged checkpoint. Each step is journaled first, for a rerun to replay."""

    def __init__(self, staging: Staging) -> None:
        self.staging = staging
        self.checkpoint = open_checkpoint(staging.path)

    def commit(self, step: str, tensors: Mapping[str, np.ndarray], result: Any) -> None:
        """Store `tensors` for `step`, and complete it with this `result`."""
        _save_arrays(self._journal(step), tensors)
        self.staging.complete(step, result)
        self.finished(step)

    def finished(self, step: str) -> bool:
        """Tell whether `step` was committed. If so, first replay any journal that it left."""
        if self.staging.result_of(step) is None:
            return False
        if (journal := self._journal(step)).exists():
            arrays = _load_arrays(journal)
            for name, array in arrays.items():
                self.checkpoint.tensors[name].write(array)
            for path in {self.checkpoint.tensors[name].path for name in arrays}:
                flush(path)
            journal.unlink()
        return True

    def record_errors(self, errors: Mapping[str, dict[int, float]]) -> None:
        """Write config.json again, with these errors and new checksums."""
        checkpoint = self.checkpoint
        records = {
            name: replace(old, errors=errors[name]) for name, old in checkpoint.records.items()
        }
        changed = {name: checkpoint.tensors[name] for name in stored_specs(records)}
        checksums = checkpoint.checksums | read_checksums(changed)
        write_config(self.staging.path, checkpoint.config, checkpoint.recipe, records, checksums)

    def _journal(self, step: str) -> Path:
        return self.staging.scratch / f"{step}.safetensors"


def _save_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    """Write a safetensors file that appears whole or not at all."""
    unfinished = path.with_suffix(".unfinished")
    specs = {name: Spec(_DTYPE_NAMES[array.dtype], array.shape) for name, array in arrays.items()}
    for name, tensor in create_file(unfinished, specs).items():
        tensor.write(arrays[name])
    flush(unfinished)
    unfinished.replace(path)


def _load_arrays(path: Path) -> dict[str, np.ndarray]:
    return {name: tensor.read().copy() for name, tensor in read_header(path).items()}
