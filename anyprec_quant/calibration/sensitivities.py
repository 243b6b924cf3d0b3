"""Measure how an error in each row changes the model's predictions, for compact and GGUF outputs.

The logits get a random gradient whose square is, on average, the curvature of the KL divergence. No
weight takes a gradient: a layer's inputs and the gradient at its outputs give its `Importances`.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.importance_file import (
    DIRECTIONS,
    PEAKS,
    ROUNDING,
    SENSITIVITY,
    UNTEMPERED,
    direction_count,
)
from anyprec_quant.progress import progress_bar
from anyprec_quant.source.model.devices import CPU, free_memory
from anyprec_quant.source.model.harness import token_spans
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure, TokenTable
from anyprec_quant.source.model.thread_control import ThreadController
from anyprec_quant.source.source import Source

from .activation import refuse_non_finite
from .backward import (
    Layer,
    backpropagate,
    int8_matmuls,
    matmul_dtype,
    offloading_activations,
    probe_gradient,
    trim_heap,
)
from .moments import HessianEstimate, Moments, share_among_experts
from .windows import join_windows

# Other text uses other tokens, so this share of a table's sensitivity is spread over all its rows.
EVEN_SHARE = 0.2
ROW_POWER = 0.85  # Flattens the rows' sensitivities, whose differences a short text exaggerates.
LEAST_EXPERT_SHARE = 0.25  # An expert's least sensitivity, as a share of its stack's mean.
# A relative error s in the sensitivities adds about s * s / 2 to the KL divergence. From here on,
# twice the text would gain about 2%.
SETTLED_ERROR = 0.19
MOST_ACTIVATION_BYTES = 2 * 10**9  # Past this, a window's activations wait on disk.
# Mapping a matrix anew takes a quarter of its matmul's time, so a model this small stays mapped.
_MOST_MAPPED_BYTES = 4 * 10**9
_MEMORY_TO_SPARE = 1.25  # The page cache holds a model if this many times its size is free.


class Reading(NamedTuple):
    """How a calibration goes through its windows."""

    rounds: Sequence[Sequence[torch.Tensor]]
    may_stop: bool
    """Whether to leave out the rounds that come after the estimates have settled."""
    joined_tokens: int = 0
    """A round's windows are joined into texts of up to this length, to give experts more each."""


def measure_sensitivities(
    streamed: StreamedModel,
    structure: Structure,
    tables: Sequence[TokenTable],
    reading: Reading,
    outputs: Mapping[str, StoredTensor],
    scratch: Path,
    is_detailed: bool,
) -> tuple[list[torch.Tensor], int]:
    """Write the importances, directions and sensitivities in `outputs`.

    A model that stays in the page cache takes one window at a time. Any other takes a round of them
    at once, whose activations wait in the folder `scratch`. The result is the same.

    Returns the windows that were read, and the number of matrices and experts that none reached.
    """
    read: list[torch.Tensor] = []
    total = sum(len(window) for windows in reading.rounds for window in windows)
    run = _Measurement(streamed, structure, tables, is_detailed)
    nbytes = _file_bytes(streamed.source)
    is_cached = _MEMORY_TO_SPARE * nbytes <= (free_memory(CPU) or 0)
    is_small = is_cached and nbytes <= _MOST_MAPPED_BYTES
    with (
        streamed.keeping_files_mapped() if is_small else nullcontext(),
        run.threads.active(),
        int8_matmuls(streamed, structure),
        progress_bar("Calibrating", total=total, unit=" tokens") as bar,
    ):
        for windows in reading.rounds:
            texts = join_windows(windows, reading.joined_tokens)
            for batch in ([text] for text in texts) if is_cached else [texts]:
                run.add(batch, scratch)
                bar.update(sum(map(len, batch)))
            run.add_look_ups()
            read += windows
            if reading.may_stop and run.standard_error() <= SETTLED_ERROR:
                bar.total = bar.n
                break
    unreached = _write_all(run, structure, outputs)
    trim_heap(least_bytes=0)
    return read, unreached


def _write_all(
    run: "_Measurement", structure: Structure, outputs: Mapping[str, StoredTensor]
) -> int:
    """Write every estimate. Return the number of matrices and experts that no token reached."""
    tables = run.tables
    found = {layer: moments.estimate(run.amount) for layer, moments in run.moments.items()}
    run.moments.clear()
    unreached = {
        (link.tensor, link.tensor_group)
        for link in structure.links
        if not found.get((link.parameter, link.parameter_group))
    }
    for name, matrix in structure.parameters.items():
        layers = [(name, group) for group in range(matrix.groups)]
        stack = [found.get(layer) for layer in layers]
        if matrix.groups > 1 and any(stack):
            found.update(zip(layers, share_among_experts(stack), strict=True))
    levels = _levels(structure, {layer: e.level for layer, e in found.items() if e})

    pieces = defaultdict(list)
    for link in structure.links:
        layer = (link.parameter, link.parameter_group)
        matrix = structure.parameters[link.parameter]
        estimate = found.get(layer) or HessianEstimate.flat(matrix.group_rows, matrix.columns)
        rows = _evened(estimate.rows, ROW_POWER, 0) * levels[layer]
        pieces[link.tensor, link.tensor_group].append((link, estimate, rows))
    for (name, group), linked in pieces.items():
        # A fused tensor that the model splits gives several parameters, all with the same input.
        sensitivity = torch.zeros(structure.matrices[name].group_rows, dtype=torch.float64)
        for link, _, rows in linked:
            sensitivity[link.tensor_rows] = rows[link.parameter_rows]
        _write(outputs, name, group, linked[0][1], sensitivity)

    predicted = (found.get((table.tensor, 0)) for table in tables if table.is_head)
    frequencies = next((estimate.rows for estimate in predicted if estimate), None)
    for table in tables:
        estimate = found.get((table.tensor, 0)) or HessianEstimate.flat(*table.matrix.shape)
        rows = estimate.rows
        if frequencies is not None and len(frequencies) == len(rows):
            rows = rows + frequencies  # What the model predicts, it will soon read.
        level = estimate.level or float(np.median(list(levels.values())))
        _write(outputs, table.tensor, 0, estimate, _evened(rows, 1, EVEN_SHARE) * level)
    return sum(name in outputs for name, _ in unreached)


def _file_bytes(source: Source) -> int:
    files = {tensor.path for tensor in source.tensors.values()}
    return sum(path.stat().st_size for path in files)


class _Measurement:
    """The running sums of each layer. All uses of a tied table count under its name in the file."""

    def __init__(
        self,
        streamed: StreamedModel,
        structure: Structure,
        tables: Sequence[TokenTable],
        is_detailed: bool,
    ) -> None:
        self.streamed = streamed
        self.tables = tables
        self.heads = {table.parameter: table for table in tables if table.is_head}
        matrices = {name: table.matrix for name, table in self.heads.items()}
        self.structure = replace(structure, parameters=structure.parameters | matrices)
        self._matrices = structure.parameters | {table.tensor: table.matrix for table in tables}
        self._is_detailed = is_detailed
        self.threads = ThreadController(None)
        self.moments: dict[Layer, Moments] = {}
        self.amount = 0.0
        """The loss's divisor: the number of tokens predicted, or else the outputs' squared sum."""
        self._windows_added = 0
        self._look_ups: list[tuple[TokenTable, torch.Tensor, torch.Tensor]] = []

    def add(self, windows: Sequence[torch.Tensor], scratch: Path) -> None:
        self.threads.adjust(keep_all=True)
        seeded = [
            (window, partial(self._gradient, np.random.default_rng(number)))
            for number, window in enumerate(windows, self._windows_added)
        ]
        self._windows_added += len(windows)
        look_ups: list[Any] = []
        memory_bytes = 0 if windows[1:] else MOST_ACTIVATION_BYTES
        with offloading_activations(scratch, memory_bytes) as stash, ExitStack() as hooks:
            for table in self.tables:
                if not table.is_head:
                    hooks.enter_context(table.module.register_forward_hook(_probe(table, look_ups)))
            backpropagate(self.streamed, self.structure, seeded, self._consume, stash)
        self._look_ups += look_ups[::-1]  # The last window goes forward first.

    def add_look_ups(self) -> None:
        """Add the embedding look-ups recorded so far to their tables' sums."""
        for table, tokens, probe in self._look_ups:
            if probe.grad is None:
                continue
            for span in token_spans(len(tokens), table.matrix.rows):
                # To an embedding, the gradient is what the input is to a linear layer.
                chosen = probe.new_zeros(len(tokens[span]), table.matrix.rows)
                chosen.scatter_(1, tokens[span, None], 1)
                self._add((table.tensor, 0), probe.grad.flatten(0, -2)[span], chosen)
        self._look_ups.clear()

    def standard_error(self) -> float:
        """Return the relative standard error of a row's sensitivity, over the blocks' matrices."""
        tables = {table.tensor for table in self.tables}
        variances = [
            each.variance for (name, _), each in self.moments.items() if name not in tables
        ]
        return float(np.mean(variances or [0])) ** 0.5

    def _gradient(
        self, random: np.random.Generator, outputs: torch.Tensor, _span: slice
    ) -> torch.Tensor:
        if self.streamed.kind.predicts_tokens:
            self.amount += len(outputs)
            return probe_gradient(outputs, random)
        # Any other model's loss is its outputs' squared error, relative to their size in all.
        self.amount += max(float(outputs.square().sum()), 1e-30)
        return torch.from_numpy(random.standard_normal(outputs.shape, np.float32)).to(outputs)

    def _consume(self, layer: Layer, inputs: torch.Tensor, gradient: torch.Tensor) -> None:
        self.threads.adjust(keep_all=True)
        head = self.heads.get(layer[0])
        self._add((head.tensor, 0) if head else layer, inputs, gradient.square())

    def _add(self, layer: Layer, inputs: torch.Tensor, squares: torch.Tensor) -> None:
        if layer not in self.moments:
            count = direction_count(layer[0], self._matrices[layer[0]], self._is_detailed)
            self.moments[layer] = Moments(matmul_dtype(self.streamed), count, self._is_detailed)
        if not self.moments[layer].add(inputs, squares):
            refuse_non_finite(self.streamed, f"The gradient at {layer[0]}")


def _probe(table: TokenTable, look_ups: list[Any]) -> Callable[..., torch.Tensor | None]:
    """Return a hook that adds zeros to an embedding's output, to catch its rows' gradient."""

    def hook(module: Any, arguments: Any, output: Any) -> torch.Tensor | None:
        tokens = arguments[0] if arguments else None
        shapes = [getattr(value, "shape", None) for value in (tokens, output)]
        if tokens is None or shapes[0] is None or shapes[1] != (*shapes[0], table.matrix.columns):
            return None
        # Some embeddings scale their output.
        scale = output.detach().norm() / torch.embedding(module.weight, tokens).norm().clamp(
            min=1e-30
        )
        probe = torch.zeros_like(output, requires_grad=True)
        look_ups.append((table, tokens.flatten(), probe))
        return output + scale * probe

    return hook


def _levels(structure: Structure, found: Mapping[Layer, float]) -> dict[Layer, float]:
    """Return each layer's mean sensitivity. One that was not reached gets the median."""
    usual = float(np.median(list(found.values()))) if found else 1.0
    levels: dict[Layer, float] = {}
    for name, matrix in structure.parameters.items():
        layers = [(name, group) for group in range(matrix.groups)]
        own = np.array([found.get(layer, usual) for layer in layers])
        floored = own.clip(min=LEAST_EXPERT_SHARE * own.mean())
        levels.update(zip(layers, floored.tolist(), strict=True))
    return levels


def _evened(rows: torch.Tensor, power: float, even_share: float) -> torch.Tensor:
    """Flatten `rows` by `power`, blend in `even_share` of a constant, and scale to a mean of 1."""
    flatter = rows.clamp(min=1e-6 * float(rows.mean())) ** power
    return (1 - even_share) * flatter / flatter.mean() + even_share


def _write(
    outputs: Mapping[str, StoredTensor],
    name: str,
    group: int,
    estimate: HessianEstimate,
    rows: torch.Tensor,
) -> None:
    if name in outputs:
        rows = rows.clamp(max=torch.finfo(torch.float32).max)
        count = outputs[name + DIRECTIONS].shape[-2]
        directions = torch.zeros(count, len(estimate.columns))
        directions[: len(estimate.directions)] = estimate.directions[:count]
        for suffix, values in (
            ("", estimate.columns),
            (DIRECTIONS, directions),
            (SENSITIVITY, rows),
            (PEAKS, estimate.details.peaks),
            (ROUNDING, estimate.details.rounding),
            (UNTEMPERED, estimate.details.untempered),
        ):
            if name + suffix in outputs:
                outputs[name + suffix].write(values.float().numpy(), group * values.numel())
