"""One channel, sorted and summed once, so that clustering it costs O(log n) from then on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from anyprec_quant.arrays import inputs
from anyprec_quant.arrays.inputs import for_kernel
from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels import channel as kernel
from anyprec_quant.kernels.sums import PrefixSums
from anyprec_quant.kernels.tally import Tally, new_tally
from anyprec_quant.kernels.tree import MomentTree, moment_tree

MAX_VALUES = 2**31 - 1
# Values or importances beyond 2**±200 are scaled, so that products of three or four stay finite.
_SAFE_EXPONENT = 200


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
        """Run `kernel.k_means` or `kernel.split`, and return its result in the caller's units."""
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
        values: [n] finite numbers; a list, an array or a CPU tensor. bfloat16 and float16 need no
            sort, nor does bfloat16 held as float32.
        importance: [n], finite and not negative. Equal by default, and if all are zero.

    Raises:
        ValueError: For NaN, infinity, negative importance, or a wrong shape.
    """
    return build_channel(values, importance, "importance")


def build_channel(values: Any, importance: Any, importance_name: str) -> Channel:
    """Do what `prepare` does, with the caller's own word for importance in the messages."""
    values = inputs.as_numbers(values, "values")
    if values.ndim != 1 or not 1 <= len(values) <= MAX_VALUES:
        raise AnyprecError(
            f"values must have one dimension and 1 to {MAX_VALUES:,} entries, "
            f"not the shape {list(values.shape)}."
        )
    importance, importance_scale = _as_importance(importance, len(values), importance_name)
    offset = 0.0
    if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) > 2**53:
        # float64 would round neighbours together. The difference wraps into the unsigned range.
        offset, values = float(values.min()), (values - values.min()).view(np.uint64)

    tally = _tally(values, importance)
    scale = _safe_scale(max(-tally.values[0], tally.values[-1]))
    scaled = tally.values if scale == 1 else tally.values / scale
    # NumPy asks for huge pages and Numba does not, which shows at millions of values.
    sums = kernel.prefix_sums_in(scaled, tally.masses, np.empty((3, len(scaled) + 1)))
    distinct = for_kernel(tally.values + offset if offset else tally.values)
    return Channel(distinct, sums, tally, offset, scale, importance_scale)


def _as_importance(importance: Any, size: int, name: str) -> tuple[np.ndarray, float]:
    """Return float64 [size] in a safe range, and the factor that gives the caller's back."""
    if importance is None:
        return for_kernel(np.ones(size)), 1.0
    importance = inputs.as_numbers(importance, name)
    if importance.shape != (size,):
        raise AnyprecError(
            f"{name} must have the same length as values, {size}, "
            f"not the shape {list(importance.shape)}."
        )
    importance = importance.astype(np.float64, copy=False)
    largest = importance.max()
    if not (importance.min() >= 0 and largest < math.inf):
        raise inputs.bad_importance(name)
    if largest == 0:
        return for_kernel(np.ones(size)), 0.0
    scale = _safe_scale(largest)
    return for_kernel(importance if scale == 1 else importance / scale), scale


def _safe_scale(largest: float) -> float:
    exponent = math.frexp(largest)[1]
    return 2.0 ** (exponent - 1) if abs(exponent) > _SAFE_EXPONENT else 1.0


def _tally(values: np.ndarray, importance: np.ndarray) -> Tally:
    tally, count = new_tally(len(values)), -1
    if values.dtype == np.float32 or values.dtype in inputs.HALF_DTYPES:
        slot_values = inputs.slot_values(values.dtype)
        count = kernel.tally_narrow(inputs.bit_patterns(values), importance, slot_values, tally)
    if count < 0:
        wide = for_kernel(values.astype(np.float64, copy=False))
        count = kernel.tally_wide(wide, importance, tally, np.empty((2, len(wide)), np.int64))
    if count == 0:
        raise AnyprecError("values holds NaN or infinity. Only finite numbers can be clustered.")
    return Tally(tally.values[:count], tally.masses[:count], tally.value_slots[:count], tally.slots)
