"""One channel, sorted and summed once, so that clustering it costs O(log n) from then on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels import preparation as kernel
from anyprec_quant.kernels.sums import PrefixSums
from anyprec_quant.kernels.tally import Tally, new_tally
from anyprec_quant.kernels.tree import MomentTree, moment_tree

from . import inputs
from .inputs import for_kernel

MAX_VALUES = 2**31 - 1
# Values or importances beyond 2**±200 are scaled, so that products of three or four stay finite.
_SAFE_RANGE = 2.0**200


@dataclass(frozen=True, eq=False)
class Channel:
    """What `prepare` returns. It keeps nothing of the caller's, and may be shared by threads.

    Attributes:
        values: float64 [distinct], the distinct values in ascending order. Borders index these.
        sums: Their prefix sums, for `anyprec_quant.kernels.channel`. They are scaled by a power
            of two if beyond 2**±200, and integers beyond 2**53 are counted from the smallest.
    """

    values: np.ndarray
    sums: PrefixSums = field(repr=False)
    _tally: Tally = field(repr=False)
    _offset: float = field(repr=False)
    _scale: float = field(repr=False)
    _importance_scale: float = field(repr=False)

    def _solve(self, solver: Callable[..., tuple], *arguments: Any) -> tuple:
        """Run `k_means` or `split_and_describe`, and return the result in the caller's units."""
        result = solver(self.sums, *arguments)
        if not kernel.is_accurate(self.sums, result[1], result[2]):
            result = solver(self._tree, *arguments)
        centroids, borders, error, *rest = result
        if self._offset or self._scale != 1:
            centroids = self._offset + self._scale * centroids
        return centroids, borders, error * self._scale * self._importance_scale * self._scale, *rest

    def _label(self, borders: np.ndarray, dtype: type) -> np.ndarray:
        """Return the cluster of each value, in the caller's order."""
        labels: np.ndarray = np.empty(len(self._tally.slots), dtype)
        kernel.label(self._tally, borders, labels)
        return labels

    @cached_property
    def _tree(self) -> MomentTree:
        return moment_tree(self.sums.values, self._tally.masses)


def prepare(values: Any, importance: Any = None) -> Channel:
    """Collapse a channel to its distinct values in order, and build their prefix sums.

    Args:
        values: [n] or [n, 1] finite numbers; a list, an array or a CPU tensor. bfloat16 and
            float16 need no sort, nor does bfloat16 held as float32.
        importance: [n], finite and not negative. Equal by default, and if all are zero.

    Raises:
        AnyprecError: For NaN, infinity, negative importance, or a wrong shape.
    """
    return build_channel(values, importance, "importance")


def build_channel(values: Any, importance: Any, importance_name: str) -> Channel:
    """Do what `prepare` does, with the caller's own word for importance in the messages."""
    values = inputs.as_vector(values, "values")
    if values.ndim != 1 or not 1 <= len(values) <= MAX_VALUES:
        raise AnyprecError(
            f"values must have one dimension, or one column, and 1 to {MAX_VALUES:,} entries, "
            f"not the shape {list(values.shape)}."
        )
    importance, importance_scale = _as_importance(importance, len(values), importance_name)
    offset = 0.0
    if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) > 2**53:
        # float64 would round neighbours together. The difference wraps into the unsigned range.
        offset, values = float(values.min()), (values - values.min()).view(np.uint64)

    tally = _tally(values, importance)
    largest = max(-tally.values[0], tally.values[-1])
    scale = 1.0 if largest == 0 or _is_safe(largest) else _power_of_two(largest)
    sums = _prefix_sums(tally, scale)
    if not _is_safe(float(sums.mass[-1]) - float(sums.mass[0])):  # Too rare to check beforehand.
        importance_scale = _power_of_two(importance.max())
        tally = _tally(values, for_kernel(importance / importance_scale))
        sums = _prefix_sums(tally, scale)
    distinct = for_kernel(tally.values + offset if offset else tally.values)
    return Channel(distinct, sums, tally, offset, scale, importance_scale)


def _as_importance(importance: Any, size: int, name: str) -> tuple[np.ndarray, float]:
    """Return float64 [size], and the factor for errors: 0 if ones stand in for all zeros."""
    if importance is None:
        return for_kernel(np.ones(size)), 1.0
    importance = inputs.as_vector(importance, name)
    if importance.shape != (size,):
        raise AnyprecError(
            f"{name} must have the same length as values, {size}, "
            f"not the shape {list(importance.shape)}."
        )
    importance = for_kernel(importance.astype(np.float64, copy=False))
    valid, positive = kernel.check(importance)
    if not valid:
        raise inputs.bad_importance(name)
    return (importance, 1.0) if positive else (for_kernel(np.ones(size)), 0.0)


def _is_safe(magnitude: float) -> bool:
    return 1 / _SAFE_RANGE < magnitude < _SAFE_RANGE


def _power_of_two(magnitude: float) -> float:
    """Return a power of two near `magnitude`: dividing by it rounds nothing."""
    return 2.0 ** (math.frexp(magnitude)[1] - 1)


def _prefix_sums(tally: Tally, scale: float) -> PrefixSums:
    values = tally.values if scale == 1 else tally.values / scale
    out = np.empty((3, len(values) + 1))
    origin = kernel.fill_sums(values, tally.masses, out)
    return PrefixSums(values, out[0], out[1], out[2], origin)


def _tally(values: np.ndarray, importance: np.ndarray) -> Tally:
    if values.dtype == np.float32:
        halves = np.empty(len(values), np.uint16)
        if kernel.narrow(inputs.bit_patterns(values), halves):
            values = halves.view(inputs.BFLOAT16)
    if values.itemsize == 2 and values.dtype in inputs.MANTISSA_BITS:
        tally, mantissa_bits = new_tally(len(values), np.uint16), inputs.MANTISSA_BITS[values.dtype]
        count = kernel.tally_narrow(inputs.bit_patterns(values), mantissa_bits, importance, tally)
    else:
        tally = new_tally(len(values), np.uint32)
        wide = for_kernel(values.astype(np.float64, copy=False))
        count = kernel.tally_wide(wide, importance, np.empty((2, len(wide)), np.int64), tally)
    if count == 0:
        raise AnyprecError("values holds NaN or infinity. Only finite numbers can be clustered.")
    return Tally(tally.values[:count], tally.masses[:count], tally.value_slots[:count], tally.slots)
