"""Run `--refine` and `--distill` on a staged checkpoint, in place and resumably."""

import shutil
import sys
import time
import warnings
from collections import defaultdict
from collections.abc import Mapping
from pathlib import Path
from typing import cast

import numpy as np
import torch
from tqdm import tqdm

from anyprec_quant.arrays.inputs import Solver
from anyprec_quant.checkpoints.format import Record, codebook_name, common_widths
from anyprec_quant.checkpoints.source import Source
from anyprec_quant.checkpoints.staging import Staging
from anyprec_quant.errors import AnyprecError
from anyprec_quant.model.backward import fast_products
from anyprec_quant.model.distill import STATE_VALUES, Student
from anyprec_quant.model.fisher import estimate_memory, free_memory
from anyprec_quant.model.refine import InputFiles, refine_tensor
from anyprec_quant.model.sampling import continue_prompts
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import find_structure
from anyprec_quant.model.windows import text_windows

from .calibrate import calibration_windows
from .improve_files import Rewriter, load_arrays, save_arrays
from .recipe import Recipe

# The amounts of text, unless the recipe gives `samples` and `seq_len`.
SEQ_LEN = 256
REFINE_TOKENS, REFINE_TOKENS_PER_COLUMN = (2**13, 2**14), 4  # Of the widest matrix, in this range.
DISTILL_TOKENS = 2**15
# A file is read this far and its windows shuffled, so that both stages see many documents.
READ_TOKENS = 2**16
HOLD_OUT_ONE_IN = 16
WIDEST_DISTILLED = 4
PROMPT_TOKENS = 8
SAMPLED_AT_ONCE = 32
SAVE_SECONDS = 60
# Each use of randomness has its own stream, so that none depends on where a run resumed.
SHUFFLING, SAMPLING, LABELLING = range(3)


# A caller's inference mode would hide products from the lazy weights, and stop autograd.
@torch.inference_mode(False)
def check(source: Source, records: Mapping[str, Record], recipe: Recipe) -> None:
    """Refuse, before any long work, a text, a device or a memory that the stages cannot use."""
    stages = _Stages(source, recipe)
    if recipe.distill and (len(stages.given) if recipe.text else recipe.samples) == 1:
        raise AnyprecError(
            "--distill needs at least two windows of text, one of them to hold out. "
            "Give more text, raise --samples or lower --seq-len."
        )
    for name in stages.structure.parameters:  # So that the rehearsal counts products' inputs.
        stages.streamed.model.get_parameter(name).requires_grad_()
    window = max(stages.given, key=len)
    with torch.enable_grad():
        backward = estimate_memory(
            stages.streamed, stages.structure, window[torch.arange(stages.length) % len(window)]
        )
    matrices = [record.matrix for record in records.values()]
    needs = {}
    if recipe.refine:  # A Hessian, its factor and their working copies come after the passes.
        needs["--refine"] = max(backward, 5 * 4 * max(m.columns for m in matrices) ** 2)
    if recipe.distill:
        centroids = sum(1 << bits for bits in _distilled_widths(records))
        needs["--distill"] = backward + STATE_VALUES * 4 * centroids * sum(m.rows for m in matrices)
    flag, device = max(needs, key=needs.__getitem__), stages.streamed.device
    need = f"{flag} needs about {needs[flag] / 1e9:.2f} GB of memory on {device}"
    if (free := free_memory(device)) is not None and needs[flag] > free:
        raise AnyprecError(
            f"{need}, and {free / 1e9:.2f} GB is free. Lower --seq-len, or leave out {flag}."
        )
    tqdm.write(f"{need}.", file=sys.stderr)


@torch.inference_mode(False)
def improve(source: Source, staging: Staging, recipe: Recipe, importance: Path | None) -> None:
    """Apply the recipe's stages to the complete checkpoint in `staging`, and record its errors."""
    stages, target = _Stages(source, recipe), Rewriter(staging)
    with torch.no_grad(), fast_products(stages.streamed, stages.structure):
        if recipe.refine and not target.finished("refined"):
            stages.refine(target)
        if recipe.distill and not target.finished("distilled"):
            stages.distill(target)
    target.record_errors(source, importance)


def _distilled_widths(records: Mapping[str, Record]) -> list[int]:
    widths = common_widths(records)
    return [bits for bits in widths if bits <= max(WIDEST_DISTILLED, widths[0])]


class _Stages:
    """The model and the text that both stages share."""

    def __init__(self, source: Source, recipe: Recipe) -> None:
        self.source, self.recipe = source, recipe
        trust, length = recipe.trust_remote_code, recipe.seq_len or SEQ_LEN
        self.streamed = StreamedModel(source, device=recipe.device, trust_remote_code=trust)
        self.structure = find_structure(self.streamed)
        context = self.streamed.usable_positions()
        with warnings.catch_warnings():
            if recipe.seq_len is None:  # A short context is no fault of the user's.
                warnings.filterwarnings("ignore", "windows of")
            windows = calibration_windows(
                source, recipe.text, recipe.samples, length, trust, context, READ_TOKENS
            )
        self.length = max(map(len, windows))
        if recipe.text is None:
            size = max(2, min(PROMPT_TOKENS, self.length - 1))
            pieces = text_windows(
                source.folder, None, seq_len=size, trust_remote_code=trust, restart=True
            )
            windows = [piece[: self.length - 1] for piece in pieces if len(piece) == size]
        # The user's windows or, without a file, openings from the built-in text to go on from.
        self.given = [windows[i] for i in self._random(SHUFFLING).permutation(len(windows))]

    def refine(self, target: Rewriter) -> None:
        staging, records = target.staging, target.checkpoint.records
        links = defaultdict(list)
        for link in self.structure.links:
            if link.tensor in records:
                links[link.tensor].append(link)
        folder = staging.scratch / "inputs"
        every_link = [link for group in links.values() for link in group]
        inputs = InputFiles(folder, self.streamed, self.structure, every_link)
        columns = max(record.matrix.columns for record in records.values())
        tokens = int(np.clip(REFINE_TOKENS_PER_COLUMN * columns, *REFINE_TOKENS))
        self._gather(inputs, self._windows(tokens, staging, from_end=False), staging)
        steps = {name: f"refine-{number}" for number, name in enumerate(records)}
        waiting = [name for name, step in steps.items() if not target.finished(step)]
        total = sum(record.matrix.size for record in records.values())
        done = total - sum(records[name].matrix.size for name in waiting)
        with tqdm(
            desc="Refining", total=total, initial=done, unit=" weights", unit_scale=True
        ) as bar:
            for name in waiting:
                weight = records[name].matrix.to_groups(self.source.tensors[name].read())
                result = target.read(name)
                skipped = refine_tensor(
                    weight,
                    result,
                    links[name],
                    inputs,
                    cast(Solver, self.recipe.solver),
                    self.recipe.random_state,
                )
                target.commit(steps[name], target.pack(name, result), skipped)
                bar.update(weight.size)
        if skipped := sum(staging.recall(step) for step in steps.values()):
            warnings.warn(
                f"--refine left {skipped} of {len(every_link)} matrices or experts as they were: "
                "too few tokens reached them, or the model never multiplies by them whole. "
                "More text (--samples) may help.",
                stacklevel=2,
            )
        staging.remember("refined", True)
        shutil.rmtree(folder)

    def _gather(self, inputs: InputFiles, windows: list[torch.Tensor], staging: Staging) -> None:
        done, sizes = staging.recall("gathered") or (0, [])
        if not done or any(np.less(inputs.sizes(), sizes)):  # A crash can lose unflushed data.
            done, sizes = 0, [0] * len(inputs.paths)
        inputs.rewind(sizes)
        staging.require_space(inputs.expected_bytes(sum(map(len, windows[done:]))))
        numbers = range(done, len(windows))
        for number in tqdm(
            numbers, "Gathering Hessians", len(windows), initial=done, unit="window"
        ):
            inputs.add(windows[number], self._random(LABELLING, number))
            staging.remember("gathered", [number + 1, inputs.sizes()])

    def distill(self, target: Rewriter) -> None:
        windows = self._windows(DISTILL_TOKENS, target.staging, from_end=True)
        held = -(-len(windows) // HOLD_OUT_ONE_IN)
        students = [
            Student(self.streamed, self.structure, target.checkpoint, bits)
            for bits in _distilled_widths(target.checkpoint.records)
        ]
        earlier = [student.codebooks() for student in students]
        self._train(students, windows[held:], target.staging.scratch / "training.safetensors")
        kept: dict[str, np.ndarray] = {}
        for student, old in zip(students, earlier, strict=True):
            new = student.codebooks()
            before, after = student.divergences([old, new], windows[:held])
            better = after < before and all(np.isfinite(book).all() for book in new.values())
            if better:
                kept |= {codebook_name(name, student.bits): book for name, book in new.items()}
            verdict = "kept" if better else "dropped"
            tqdm.write(
                f"Distilling {student.bits} bits took the held-out KL from {before:.4g} to "
                f"{after:.4g}: {verdict}.",
                file=sys.stderr,
            )
        target.commit("distilled", kept, True)

    def _train(self, students: list[Student], windows: list[torch.Tensor], path: Path) -> None:
        """All widths take each step together, on one pass of the original."""
        state = {f"{s.bits}.{name}": values for s in students for name, values in s.state.items()}
        done = np.zeros(1, np.int64)
        state["steps"] = done
        for name, values in (load_arrays(path) if path.exists() else {}).items():
            state[name][...] = values
        saved, steps = time.monotonic(), range(int(done[0]), len(windows))
        for step in tqdm(steps, "Distilling", len(windows), initial=steps.start, unit="step"):
            expected = self.streamed.logits(windows[step]).softmax(dim=1)
            for student in students:
                student.learn(student.gradients(windows[step], expected), step, len(windows))
            done += 1
            if time.monotonic() - saved >= SAVE_SECONDS or step == steps[-1]:
                save_arrays(path, state)
                saved = time.monotonic()

    def _windows(self, tokens: int, staging: Staging, from_end: bool) -> list[torch.Tensor]:
        """The recipe's number of windows, or else enough for `tokens`.

        The stages start from opposite ends, so that the held-out text is new to both.
        """
        if self.recipe.text is None:
            windows = self._sample(self.recipe.samples or -(-tokens // self.length), staging)
        else:
            windows = self.given
        windows = windows[::-1] if from_end else windows
        totals = np.cumsum([len(window) for window in windows])
        return windows[: self.recipe.samples or max(2, int(np.searchsorted(totals, tokens)) + 1)]

    def _sample(self, count: int, staging: Staging) -> list[torch.Tensor]:
        windows: list[torch.Tensor] = []
        fresh = self.length - len(self.given[0])
        with tqdm(desc="Sampling text", total=count * fresh, unit=" tokens") as bar:
            for start in range(0, count, SAMPLED_AT_ONCE):
                numbers = range(start, min(start + SAMPLED_AT_ONCE, count))
                step = f"sampled-{numbers.start}-{numbers.stop}"
                if staging.recall(step) is None:
                    prompts = [self.given[number % len(self.given)] for number in numbers]
                    random = self._random(SAMPLING, start)
                    batch = continue_prompts(self.streamed, prompts, self.length, random, bar)
                    staging.remember(step, batch.tolist())
                else:
                    bar.update(len(numbers) * fresh)
                windows.extend(torch.tensor(staging.recall(step)))
        return windows

    def _random(self, purpose: int, number: int = 0) -> np.random.Generator:
        return np.random.default_rng([purpose, number, self.recipe.random_state])
