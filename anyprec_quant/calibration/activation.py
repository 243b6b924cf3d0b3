"""Activation importances: each input column's mean square, from forward passes alone."""

import contextlib
from collections.abc import Collection, Generator, Mapping, Sequence
from functools import partial
from itertools import chain
from typing import NoReturn

import numpy as np
import torch

from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.tensorfile import StoredTensor
from anyprec_quant.formats.importance_file import InputSums
from anyprec_quant.progress import progress_bar
from anyprec_quant.source.model.conversions import Link
from anyprec_quant.source.model.harness import StopForward
from anyprec_quant.source.model.lazy import Use
from anyprec_quant.source.model.pretrained import WITHOUT_MODEL
from anyprec_quant.source.model.streaming import StreamedModel, first_non_finite
from anyprec_quant.source.model.structure import Structure

from .calibration_options import DEFAULT_TOKENS
from .lockstep import Pass, in_rounds, run_in_step

# The least importance, as a share of the matrix's mean: a column that this text leaves silent
# may still fire on another.
FLOOR = 1e-4
# For the same reason, every column gains this share of the median column's mean square.
DAMPING = 0.15
# The first token's weight, where all others together have 1: in a value projection, and elsewhere.
FIRST_SHARE_IN_VALUES = 3.0
FIRST_SHARE = 1 / 512
# The most tokens whose states are held between blocks. A longer text reads the model again.
ROUND_TOKENS = DEFAULT_TOKENS

_GLANCE = 16  # Rows are first compared on this many columns, which nearly always settles it.
_CACHED_VALUES = 1 << 19


class FirstToken:
    """Finds a window's first token among the inputs of each matmul.

    Models park attention on that token, with activations that would drown out all the others.
    Most matmuls see the window in order. An expert sees a selection of tokens, so there the
    first is recognized by its values, and then by its place in the expert's later matmuls.
    """

    def __init__(self, tokens: int) -> None:
        self._tokens = tokens
        self._values: dict[int, torch.Tensor] = {}  # its latest input, by number of columns
        self._places: dict[tuple[int, int], torch.Tensor] = {}  # by expert and number of rows

    def find(self, use: Use, inputs: torch.Tensor) -> torch.Tensor:
        """Return a mask, bool [rows], of the first token's rows in `inputs`, [rows, columns]."""
        rows, columns = inputs.shape
        key = (use.group, rows)
        if columns in self._values:
            known = self._values[columns]
            is_first = (inputs[:, :_GLANCE] == known[:_GLANCE]).all(dim=1)
            is_first[is_first.clone()] = (inputs[is_first] == known).all(dim=1)
            if is_first.any():
                self._places[key] = is_first
                return is_first
        is_first = torch.zeros(rows, dtype=torch.bool, device=inputs.device)
        if rows == self._tokens:
            self._values[columns] = inputs[0].clone()
            self._places.clear()
            is_first[0] = True
        return self._places.get(key, is_first)


class _Sums:
    """The running sums of one parameter's inputs, each float64 [groups, columns]."""

    def __init__(self, matrix: Matrix) -> None:
        zeros = torch.zeros((4, matrix.groups, matrix.columns), dtype=torch.float64)
        self.squares, self.counts, self.firsts, self.first_counts = zeros


class _Watcher:
    """The observer of one window. It ends the pass at the last of the parameters in `closing`."""

    def __init__(self, run: "ActivationRun", tokens: int, closing: Collection[str]) -> None:
        self._run = run
        self._first_token = FirstToken(tokens)
        self._awaited = set(closing)

    def __call__(self, use: Use, inputs: torch.Tensor) -> None:
        self._run.add(use, inputs, self._first_token.find(use, inputs))
        if use.parameter in self._awaited:
            self._awaited.remove(use.parameter)
            if not self._awaited:
                raise StopForward


class ActivationRun:
    """An activation calibration of the file tensors in `names`."""

    def __init__(
        self,
        streamed: StreamedModel,
        structure: Structure,
        windows: Sequence[torch.Tensor],
        names: Collection[str],
    ) -> None:
        self._streamed = streamed
        self._structure = structure
        self._windows = windows
        self._names = set(names)
        self._links: dict[str, list[Link]] = {name: [] for name in structure.matrices}
        for link in structure.links:
            self._links[link.tensor].append(link)
        self._sums = {
            link.parameter: _Sums(structure.parameters[link.parameter])
            for name in names
            for link in self._links[name]
        }
        self.unreached = 0
        """The number of matrices and experts, of those asked for, that no token reached."""

    def by_block(self) -> Generator[list[str], None, None]:
        """Measure, and yield the names of the tensors as soon as their sums are complete."""
        streamed = self._streamed
        structure = self._structure
        in_int8 = structure.parameters if streamed.gains_by_int8(structure.size) else ()
        last = max((structure.last_steps[name] for name in self._sums), default=0)
        by_step = structure.matrices_by_step()
        # The last matmul's inputs are wanted, but not its result.
        closing = {name for name in self._sums if structure.last_steps[name] == last}
        closing = closing if closing <= structure.used_once else set()

        rounds = in_rounds(self._windows, ROUND_TOKENS)
        total = (last + 1) * len(self._windows)
        with progress_bar("Calibrating", total=total, unit="pass") as bar:
            for windows in rounds:
                passes = [
                    Pass(streamed, partial(streamed.forward, w), _Watcher(self, len(w), closing))
                    for w in windows
                ]
                with (
                    streamed.in_int8(in_int8),
                    streamed.stopping_at_head(),
                    contextlib.closing(run_in_step(streamed, structure.steps, passes)) as steps,
                ):
                    for step in range(last + 1):
                        for _ in windows:
                            next(steps)
                            bar.update()
                        if windows is rounds[-1]:
                            yield [name for name in by_step[step] if name in self._names]

    def add(self, use: Use, inputs: torch.Tensor, is_first: torch.Tensor) -> None:
        sums = self._sums.get(use.parameter)
        if sums is None or self._structure.parameters[use.parameter].transposed != use.transposed:
            return
        total, count = _sum_squares(inputs, is_first)
        first = inputs[is_first].square().sum(dim=0).cpu()
        if not (total + first).isfinite().all():
            refuse_non_finite(self._streamed, f"The input of {use.parameter}")
        part = (use.group, slice(use.first_column, use.first_column + len(total)))
        sums.squares[part] += total
        sums.firsts[part] += first
        sums.counts[part] += count
        sums.first_counts[part] += int(is_first.sum())

    def input_sums(self, name: str) -> InputSums:
        """Return a tensor's sums as they are, with every token counted alike."""
        matrix = self._structure.matrices[name]
        found = InputSums(np.zeros((matrix.groups, matrix.columns)), np.zeros(matrix.groups))
        for link in self._links[name]:
            sums = self._sums[link.parameter]
            group = link.parameter_group
            found.squares[link.tensor_group] = sums.squares[group] + sums.firsts[group]
            found.counts[link.tensor_group] = (sums.counts[group] + sums.first_counts[group]).max()
        return found

    def importances(self, name: str) -> np.ndarray:
        """Return a tensor's importances, [groups, columns]."""
        matrix = self._structure.matrices[name]
        means = torch.zeros(matrix.groups, matrix.columns, dtype=torch.float64)
        # A fused tensor that the model splits gives several parameters, all with the same input.
        for link in self._links[name]:
            sums = self._sums[link.parameter]
            group = link.parameter_group
            mean = sums.squares[group] / sums.counts[group].clamp(min=1)
            first = sums.firsts[group] / len(self._windows)
            extra = _first_token_importance(mean, first, link.parameter in self._structure.values)
            means[link.tensor_group].clamp_(min=mean + extra + DAMPING * mean.median())
        levels = means.mean(dim=1)
        self.unreached += int((levels == 0).sum())
        floors = torch.where(levels > 0, FLOOR * levels, uniform_level(levels))
        return means.clamp(min=floors[:, None]).numpy()


def measure_activations(
    streamed: StreamedModel,
    structure: Structure,
    windows: Sequence[torch.Tensor],
    outputs: Mapping[str, StoredTensor],
) -> int:
    """Write the importances in `outputs`. Return how many matrices and experts no token reached."""
    run = ActivationRun(streamed, structure, windows, outputs)
    for name in chain.from_iterable(run.by_block()):
        outputs[name].write(run.importances(name))
    return run.unreached


def _sum_squares(inputs: torch.Tensor, is_first: torch.Tensor) -> tuple[torch.Tensor, int]:
    """Return each column's sum of squares and the nonzero rows' count, without the first token."""
    total = inputs.new_zeros(inputs.shape[1])
    # Some models show every token to every expert, as zeros where it was not chosen.
    shown = inputs[:, :_GLANCE].any(dim=1)
    shown = shown if shown.all() else inputs.any(dim=1)
    step = max(1, _CACHED_VALUES // inputs.shape[1])
    for rows, later in zip(
        inputs.split(step), (~is_first).to(inputs.dtype).split(step), strict=True
    ):
        total.addmv_(rows.square().T, later)
    return total.cpu(), int((shown & ~is_first).sum())


def _first_token_importance(mean: torch.Tensor, first: torch.Tensor, values: bool) -> torch.Tensor:
    """Return what a window's first token adds to the other tokens' mean squares, all [columns].

    Every later token attends to it, so an error in its value adds up where the others' errors
    cancel. Elsewhere it matters only in the few columns where it is massive: rounding their
    weights sends all attention astray.
    """
    if values:
        return FIRST_SHARE_IN_VALUES * first * (mean.sum() / first.sum()).nan_to_num().clamp(max=1)
    # A share that does not depend on the window's length, and that cannot drown the other columns.
    return (FIRST_SHARE * first).clamp(max=mean.sum())


def uniform_level(levels: torch.Tensor) -> float:
    """Return the importance for unreached experts: the mean of the `levels` that are above zero."""
    return float(levels[levels > 0].mean()) if levels.any() else 1.0


def refuse_non_finite(streamed: StreamedModel, what: str) -> NoReturn:
    """Raise an error for a NaN or an infinity in `what`, naming any weight that is to blame."""
    if name := first_non_finite(streamed.source):
        raise NonFiniteWeights(
            f"{name} holds NaN or infinity. Download the model again, or use a checkpoint from "
            "before its training diverged."
        )
    raise AnyprecError(
        f"{what} overflows on the calibration text. Try another text, or {WITHOUT_MODEL}."
    )
