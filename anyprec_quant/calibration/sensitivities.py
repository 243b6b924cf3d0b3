"""Measure, for a compact checkpoint, how an error in each row changes the model's predictions.

The logits get a random gradient whose square is, on average, the curvature of the KL divergence. No
weight takes a gradient: a layer's inputs and the gradient at its outputs give
the `Importances` of the compact encoder.

A running summary of a layer's Hessian: its diagonal, main directions, and each row's share.
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.importance_file import DIRECTION_COUNT, DIRECTIONS, PEAKS, SENSITIVITY
from anyprec_quant.progress import progress_bar
from anyprec_quant.source.model.devices import free_memory
from anyprec_quant.source.model.harness import token_spans
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import Structure, TokenTable
from anyprec_quant.source.source import Source

from .activation import refuse_non_finite
from .backward import (
    Layer,
    backpropagate,
    int8_matmuls,
    matmul_dtype,
    offloading_activations,
    probe_gradient,
    token_shares,
)
from .lockstep import in_rounds
from .windows import token_budget

_POWER_STEPS = 4
# An estimate from n tokens is shrunk by n / (n + this), because a few tokens would be overfitted.
_PRIOR_TOKENS_IN_COLUMNS = 4
_PRIOR_TOKENS_IN_DIRECTIONS = 64
# The share of an error along the directions that error feedback is expected to leave.
_UNCANCELLED = 0.05
# Scales and mixes are fitted to the calibration text, so other text loses about this much more.
_ON_UNSEEN_TEXT = 1.4


class HessianEstimate(NamedTuple):
    """A layer's Hessian H. An error e in row i costs ``level * rows[i] * e @ H @ e / 2``."""

    columns: torch.Tensor  # the diagonal of H, with a mean of one
    directions: torch.Tensor  # [DIRECTION_COUNT, columns]
    rows: torch.Tensor  # each row's relative sensitivity, with a mean of one
    level: float
    peaks: torch.Tensor  # each column's largest input, by magnitude

    @classmethod
    def flat(cls, rows: int, columns: int) -> "HessianEstimate":
        """Return the estimate for a layer of which nothing is known: all weights count alike."""
        directions = torch.zeros(DIRECTION_COUNT, columns)
        alike = torch.ones(rows, dtype=torch.float64)
        return cls(torch.ones(columns), directions, alike, 0.0, torch.zeros(columns))


class Moments:
    """The running sums from which one layer's Hessian is estimated.

    Their memory does not grow with the text: each window is folded into the directions so far.
    """

    def __init__(self, dtype: torch.dtype) -> None:
        self._dtype = dtype
        self._tokens = 0
        self._mass = 0.0
        self._columns = torch.zeros((), dtype=torch.float64)
        self._rows = torch.zeros((), dtype=torch.float64)
        self._peak_squares = torch.zeros(())
        self._directions: torch.Tensor | None = None

    @torch.no_grad()
    def add(self, inputs: torch.Tensor, squares: torch.Tensor) -> bool:
        """Add inputs [tokens, columns] and their outputs' squared gradients [tokens, rows].

        Returns False if a sum is no longer finite.
        """
        if not len(inputs):
            return True
        input_squares = inputs.float().square()
        shares = token_shares(input_squares.sum(dim=1), squares.sum(dim=1))
        columns = self._columns + (shares @ input_squares).cpu()
        if not columns.isfinite().all():
            return False
        if not columns.any():
            return True
        self._columns = columns
        self._peak_squares = self._peak_squares.maximum(input_squares.amax(dim=0).cpu())
        self._tokens = self._tokens + int(shares.count_nonzero())
        # The columns will be scaled by about the root of this, so sizes are measured that way.
        metric = (columns / columns.mean()).clamp(min=1e-4).rsqrt().to(input_squares)
        weighted = inputs.to(self._dtype) * shares.sqrt()[:, None].to(self._dtype)
        explained = self._fold(weighted, metric / float(columns.mean())).to(metric)
        # Rows are charged for the error that feedback cannot cancel.
        sizes = (input_squares @ metric) * (1 - (1 - _UNCANCELLED) * explained)
        self._rows = self._rows + (sizes @ squares).cpu()
        self._mass += float(sizes @ shares)
        return bool(self._rows.isfinite().all())

    def _fold(self, weighted: torch.Tensor, metric: torch.Tensor) -> torch.Tensor:
        """Update the directions. Returns the share of each token's size that lies along them."""
        stack = weighted
        if self._directions is not None:
            stack = torch.cat([self._directions.to(stack), stack])
        explained = torch.zeros(len(stack))
        if len(stack) > DIRECTION_COUNT:
            scaled = stack * metric.sqrt().to(stack)
            gram = (scaled @ scaled.T).float().cpu()
            basis = _leading(gram)
            along = (basis @ (basis.T @ gram @ basis) * basis).sum(dim=1)
            explained = (along / gram.diagonal()).nan_to_num().clamp(0, 1)
            stack = basis.T.to(stack) @ stack
        self._directions = stack.bfloat16().cpu()
        return explained[len(explained) - len(weighted) :]

    def estimate(self, tokens: float) -> HessianEstimate | None:
        """Return the estimate for a text of `tokens` in all, or None if none reached the layer."""
        if self._directions is None or not self._rows.any():
            return None
        unit = float(self._columns.mean())
        seen = self._tokens
        shrinkage = seen / (seen + _PRIOR_TOKENS_IN_COLUMNS)
        directions = torch.zeros(DIRECTION_COUNT, len(self._columns))
        directions[: len(self._directions)] = self._directions
        directions *= (seen / (seen + _PRIOR_TOKENS_IN_DIRECTIONS) / unit) ** 0.5
        rows = self._rows.double()
        level = _ON_UNSEEN_TEXT * float(rows.mean()) * unit / self._mass / tokens
        columns = shrinkage * self._columns / unit + 1 - shrinkage
        peaks = self._peak_squares.sqrt()
        return HessianEstimate(columns, directions, rows / rows.mean(), level, peaks)


def _leading(gram: torch.Tensor) -> torch.Tensor:
    """Return an orthonormal basis close to the leading eigenvectors, by subspace iteration."""
    basis = torch.randn(len(gram), DIRECTION_COUNT, generator=torch.Generator().manual_seed(0))
    for _ in range(_POWER_STEPS):
        basis = torch.linalg.qr(gram @ basis).Q
    return basis


# Other text uses other tokens, so this share of a table's sensitivity is spread over all its rows.
EVEN_SHARE = 0.2
ROW_POWER = 0.85  # Flattens the rows' sensitivities, whose differences a short text exaggerates.
LEAST_EXPERT_SHARE = 0.25  # An expert's least sensitivity, as a share of its stack's mean.
MOST_ACTIVATION_BYTES = 2 * 10**9  # Past this, a window's activations wait on disk.
_MEMORY_TO_SPARE = 1.25  # The page cache holds a model if this many times its size is free.


def measure_sensitivities(
    streamed: StreamedModel,
    structure: Structure,
    tables: Sequence[TokenTable],
    windows: Sequence[torch.Tensor],
    outputs: Mapping[str, StoredTensor],
    scratch: Path,
) -> int:
    """Write the importances, directions and sensitivities in `outputs`.

    A model that stays in the page cache takes one window at a time. Any other takes a round of them
    at once, whose activations wait in the folder `scratch`. The result is the same.

    Returns the number of matrices and experts that no token reached.
    """
    with (
        int8_matmuls(streamed, structure),
        progress_bar("Calibrating", total=len(windows), unit="window") as bar,
    ):
        run = _Measurement(streamed, structure, tables)
        is_cached = fits_in_memory(streamed.source)
        for together in in_rounds(windows, token_budget(structure.size)):
            for batch in ([window] for window in together) if is_cached else [together]:
                run.add(batch, scratch)
                bar.update(len(batch))
            run.add_look_ups()
    found = {layer: moments.estimate(run.amount) for layer, moments in run.moments.items()}
    levels = _levels(structure, {layer: e.level for layer, e in found.items() if e})
    unreached = set()

    pieces = defaultdict(list)
    for link in structure.links:
        layer = (link.parameter, link.parameter_group)
        matrix = structure.parameters[link.parameter]
        if not (estimate := found.get(layer)):
            estimate = HessianEstimate.flat(matrix.group_rows, matrix.columns)
            unreached.add((link.tensor, link.tensor_group))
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


def fits_in_memory(source: Source) -> bool:
    """Tell whether there is enough free memory to keep the model's files in the page cache."""
    files = {tensor.path for tensor in source.tensors.values()}
    nbytes = sum(path.stat().st_size for path in files)
    return _MEMORY_TO_SPARE * nbytes <= (free_memory(torch.device("cpu")) or 0)


class _Measurement:
    """The running sums of each layer. All uses of a tied table count under its name in the file."""

    def __init__(
        self,
        streamed: StreamedModel,
        structure: Structure,
        tables: Sequence[TokenTable],
    ) -> None:
        self.streamed = streamed
        self.tables = tables
        self.heads = {table.parameter: table for table in tables if table.is_head}
        matrices = {name: table.matrix for name, table in self.heads.items()}
        self.structure = replace(structure, parameters=structure.parameters | matrices)
        self.moments: dict[Layer, Moments] = defaultdict(lambda: Moments(matmul_dtype(streamed)))
        self.amount = 0.0
        """The loss's divisor: the number of tokens predicted, or else the outputs' squared sum."""
        self._windows_added = 0
        self._look_ups: list[tuple[TokenTable, torch.Tensor, torch.Tensor]] = []

    def add(self, windows: Sequence[torch.Tensor], scratch: Path) -> None:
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
        head = self.heads.get(layer[0])
        self._add((head.tensor, 0) if head else layer, inputs, gradient.square())

    def _add(self, layer: Layer, inputs: torch.Tensor, squares: torch.Tensor) -> None:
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
    """Return each layer's mean sensitivity. One not reached gets its stack's mean or the median."""
    usual = float(np.median(list(found.values()))) if found else 1.0
    levels: dict[Layer, float] = {}
    for name, matrix in structure.parameters.items():
        layers = [(name, group) for group in range(matrix.groups)]
        mean = float(np.mean([found[layer] for layer in layers if layer in found] or [usual]))
        levels |= {
            layer: max(found.get(layer, mean), LEAST_EXPERT_SHARE * mean) for layer in layers
        }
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
        for suffix, values in (
            ("", estimate.columns),
            (DIRECTIONS, estimate.directions),
            (SENSITIVITY, rows),
            (PEAKS, estimate.peaks),
        ):
            outputs[name + suffix].write(values.float().numpy(), group * values.numel())
