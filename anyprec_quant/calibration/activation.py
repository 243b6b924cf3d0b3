"""Activation importances: each input column's mean square, from forward passes alone."""

from collections.abc import Mapping, Sequence
from typing import NoReturn

import torch

from anyprec_quant.checkpoints.importance import CHECKED_AT_ONCE
from anyprec_quant.checkpoints.tensorfile import WEIGHT_DTYPES, StoredTensor
from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.model.configs import WITHOUT_MODEL
from anyprec_quant.model.lazy import Use, read_tensor
from anyprec_quant.model.streaming import StreamedModel
from anyprec_quant.model.structure import Structure
from anyprec_quant.progress import progress_bar

# The least importance, as a share of the matrix's mean: a column that this text leaves silent
# may still fire on another.
FLOOR = 1e-4
# The first token's share, beside 1 for all the others: in a value projection, and elsewhere.
FIRST_SHARE_IN_VALUES = 3.0
FIRST_SHARE = 1 / 512


class FirstToken:
    """Finds a window's first token among the inputs of each product.

    Models park attention on that token, with activations that would drown out all the others.
    Most products see the window in order. An expert sees a selection of tokens, so there the
    first is recognized by its values, and then by its place in the expert's later products.
    """

    def __init__(self, tokens: int) -> None:
        self._tokens = tokens
        self._values: dict[int, torch.Tensor] = {}  # its latest input, by number of columns
        self._places: dict[tuple[int, int], torch.Tensor] = {}  # by expert and number of rows

    def find(self, use: Use, inputs: torch.Tensor) -> torch.Tensor:
        """Which rows of `inputs`, [rows, columns], are the first token's: bool [rows]."""
        rows, columns = inputs.shape
        key = (use.group, rows)
        if columns in self._values:
            is_first = (inputs == self._values[columns]).all(dim=1)
            if is_first.any():
                self._places[key] = is_first
                return is_first
        is_first = torch.zeros(rows, dtype=torch.bool, device=inputs.device)
        if rows == self._tokens:
            self._values[columns] = inputs[0].clone()
            self._places.clear()
            is_first[0] = True
        return self._places.get(key, is_first)


def measure_activations(
    streamed: StreamedModel,
    structure: Structure,
    windows: Sequence[torch.Tensor],
    outputs: Mapping[str, StoredTensor],
) -> int:
    """Write the importances of each tensor in `outputs`, float32 [groups, columns].

    Returns the number of matrices and experts that no token reached.
    """
    sums = {
        name: torch.zeros(matrix.groups, matrix.columns, dtype=torch.float64)
        for name, matrix in structure.parameters.items()
    }
    counts = {name: torch.zeros_like(total) for name, total in sums.items()}
    firsts = {name: torch.zeros_like(total) for name, total in sums.items()}

    def observe(use: Use, inputs: torch.Tensor) -> None:
        is_first = first_token.find(use, inputs)
        matrix = structure.parameters.get(use.parameter)
        if matrix is None or matrix.transposed != use.transposed:
            return
        squares = inputs.square()
        first = squares[is_first].sum(dim=0).cpu()
        squares[is_first] = 0
        total = squares.sum(dim=0).cpu()
        if not (total + first).isfinite().all():
            refuse_non_finite(streamed, f"The input of {use.parameter}")
        part = (use.group, slice(use.first_column, use.first_column + len(total)))
        sums[use.parameter][part] += total
        firsts[use.parameter][part] += first
        # Some models show every token to every expert, as zeros where it was not chosen.
        counts[use.parameter][part] += int(squares.sum(dim=1).count_nonzero())

    for window in progress_bar("Calibrating", windows, unit="window"):
        first_token = FirstToken(len(window))
        streamed.run(window, observe)

    # A fused tensor that the model splits gives several parameters, all with the same input.
    means = {
        name: torch.zeros(matrix.groups, matrix.columns, dtype=torch.float64)
        for name, matrix in structure.matrices.items()
    }
    for link in structure.links:
        group = link.parameter_group
        mean = sums[link.parameter][group] / counts[link.parameter][group].clamp(min=1)
        first = firsts[link.parameter][group] / len(windows)
        extra = _first_token_importance(mean, first, link.parameter in structure.values)
        means[link.tensor][link.tensor_group].clamp_(min=mean + extra)
    unreached = 0
    for name, output in outputs.items():
        levels = means[name].mean(dim=1)
        unreached += int((levels == 0).sum())
        floors = torch.where(levels > 0, FLOOR * levels, uniform_level(levels))
        output.write(means[name].clamp(min=floors[:, None]).numpy())
    return unreached


def _first_token_importance(mean: torch.Tensor, first: torch.Tensor, values: bool) -> torch.Tensor:
    """What a window's first token adds to the other tokens' mean squares, both [columns].

    Every later token attends to it, so an error in its value adds up where the others' errors
    cancel. Elsewhere it matters only in the few columns where it is massive: rounding their
    weights sends all attention astray.
    """
    if values:
        return FIRST_SHARE_IN_VALUES * first * (mean.sum() / first.sum()).nan_to_num().clamp(max=1)
    # A share that does not depend on the window's length, and that cannot drown the other columns.
    return (FIRST_SHARE * first).clamp(max=mean.sum())


def uniform_level(levels: torch.Tensor) -> float:
    """The importance for unreached experts, given each expert's mean: that of the reached ones."""
    return float(levels[levels > 0].mean()) if levels.any() else 1.0


def refuse_non_finite(streamed: StreamedModel, what: str) -> NoReturn:
    """Name the weight that is to blame for a NaN or an infinity, if one is."""
    for name, tensor in streamed.source.tensors.items():
        if tensor.dtype in WEIGHT_DTYPES.values():
            parts = read_tensor(tensor).reshape(-1).split(CHECKED_AT_ONCE)
            if not all(part.isfinite().all() for part in parts):
                raise NonFiniteWeights(
                    f"{name} holds NaN or infinity. Download the model again, or use a "
                    "checkpoint from before its training diverged."
                )
    raise AnyprecError(
        f"{what} overflows on the calibration text. Try another text, or {WITHOUT_MODEL}."
    )
