"""`prepare` tallies and sums a channel once, so that clustering it costs O(log n) from then on."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.kernels import channel_steps as kernel
from anyprec_quant.kernels.sums import ENTRY, MomentTree, PrefixSums, moment_tree
from anyprec_quant.kernels.tally import NEGATIVE, NOT_FINITE, new_tally

from . import inputs
from .inputs import for_kernel

MAX_VALUES = 2**31 - 1
# Values or importances beyond 2**±200 are scaled, so that products of three or four stay finite.
_SAFE_RANGE = 2.0**200
_NO_RANKS = 0, np.empty((0, 2), np.uint64)


@dataclass(eq=False, repr=False)
class Channel:
    """What `prepare` returns. It keeps nothing of the caller's, and may be shared by threads."""

    _sums: tuple[np.ndarray, np.ndarray, float]
    _ranks: tuple[int, np.ndarray]
    _masses: np.ndarray
    _value_slots: np.ndarray
    _slots: np.ndarray
    _distinct: np.ndarray
    _scale: float = 1.0
    _offset: float = 0.0
    _importance_scale: float = 1.0

    @cached_property
    def values(self) -> np.ndarray:
        """float64 [distinct], the distinct values in ascending order. Borders index these."""
        return for_kernel(self._distinct + self._offset if self._offset else self._distinct)

    @cached_property
    def sums(self) -> PrefixSums:
        """The values' prefix sums, for `anyprec_quant.kernels.channel`.

        They are scaled by a power of two if beyond 2**±200, and integers beyond 2**53 are counted
        from the smallest.
        """
        return PrefixSums(*self._sums)

    def __repr__(self) -> str:
        return f"Channel(values={self.values!r})"

    def _solve(self, on_sums: Callable, on_tree: Callable, *arguments: Any) -> tuple:
        """Seed or upscale on the sums, or on the tree if need be, in the caller's units."""
        result, is_accurate = on_sums(self._sums, *arguments)
        if not is_accurate:
            result = on_tree(self._tree, *arguments)
        if self._importance_scale == self._scale == 1 and not self._offset:
            return result
        centroids, borders, error, *rest = result
        error = error * self._scale * self._importance_scale * self._scale
        return self._offset + self._scale * centroids, borders, error, *rest

    def _label(self, borders: np.ndarray, dtype: type) -> np.ndarray:
        """Return the cluster of each value, in the caller's order."""
        labels: np.ndarray = np.empty(len(self._slots), dtype)
        kernel.label(self._value_slots, self._slots, borders, labels)
        return labels

    def _in_order_of(self, other: "Channel") -> "Channel":
        """Return these sums for labelling the values of `other`, whose distinct values are ours."""
        return replace(self, _value_slots=other._value_slots, _slots=other._slots)

    @cached_property
    def _tree(self) -> MomentTree:
        return moment_tree(self.sums.values, self._masses)


def prepare(values: Any, importance: Any = None) -> Channel:
    """Collapse a channel to its distinct values in order, and build their prefix sums.

    Args:
        values: [n] or [n, 1] finite numbers; a list, an array or a CPU tensor. bfloat16 and
            float16 need no sort, nor does bfloat16 held as float32.
        importance: [n], finite and not negative. Equal by default, and if all are zero.

    Raises:
        AnyprecError: For NaN, infinity, negative importance, or a wrong shape.
    """
    return _build_channel(values, importance, "importance")


def as_channel(values: Any, importance: Any, importance_name: str) -> Channel:
    """Prepare the values, unless they are a channel already."""
    if not isinstance(values, Channel):
        return _build_channel(values, importance, importance_name)
    if importance is not None:
        raise AnyprecError(
            f"A prepared channel has its weights. Give {importance_name} to prepare()."
        )
    return values


def _build_channel(values: Any, importance: Any, importance_name: str) -> Channel:
    """Do what `prepare` does, with the caller's own word for importance in the messages."""
    values = inputs.as_vector(values, "values")
    if values.ndim != 1 or not 1 <= len(values) <= MAX_VALUES:
        raise AnyprecError(
            f"values must have one dimension, or one column, and 1 to {MAX_VALUES:,} entries, "
            f"not the shape {list(values.shape)}."
        )
    importance = _as_importance(importance, len(values), importance_name)
    offset = 0.0
    if values.dtype.kind in "iu" and max(-int(values.min()), int(values.max())) > 2**53:
        # float64 would round neighbours together. The difference wraps into the unsigned range.
        offset = float(values.min())
        values = (values - values.min()).view(np.uint64)

    channel = _tally(values, importance, importance_name)
    entries = channel._sums[1]
    if not _is_safe(entries.item(-1, 0) - entries.item(0, 0)):  # Too rare to check beforehand.
        importance, importance_scale = _rescale(importance, importance_name)
        channel = _tally(values, for_kernel(importance), importance_name)
        channel._importance_scale = importance_scale
    channel._offset = offset
    return channel


def _as_importance(importance: Any, size: int, name: str) -> np.ndarray:
    """Return float64 [size]. The tally checks the values."""
    if importance is None:
        return for_kernel(np.ones(size))
    importance = inputs.as_vector(importance, name)
    if importance.shape != (size,):
        raise AnyprecError(
            f"{name} must have the same length as values, {size}, "
            f"not the shape {list(importance.shape)}."
        )
    return for_kernel(importance.astype(np.float64, copy=False))


def _rescale(importance: np.ndarray, name: str) -> tuple[np.ndarray, float]:
    """Return importances near 1, and the factor for errors: 0 if ones stand in for all zeros."""
    largest = importance.max()
    if not largest < np.inf:
        raise inputs.bad_importance(name)
    if largest == 0:
        return np.ones(len(importance)), 0.0
    return importance / _power_of_two(largest), _power_of_two(largest)


def _is_safe(magnitude: float) -> bool:
    return 1 / _SAFE_RANGE < magnitude < _SAFE_RANGE


def _power_of_two(magnitude: float) -> float:
    """Return a power of two near `magnitude`: dividing by it rounds nothing."""
    return 2.0 ** (math.frexp(magnitude)[1] - 1)


def _tally(values: np.ndarray, importance: np.ndarray, name: str) -> Channel:
    if mantissa_bits := inputs.TABLE_BITS.get(values.dtype):
        patterns = inputs.bit_patterns(values)
        count, sums, ranks, masses, value_slots, slots = kernel.prepare_narrow(
            patterns, mantissa_bits, importance
        )
        if count != kernel.TOO_WIDE:
            _check_count(count, name)
            return Channel(sums, ranks, masses, value_slots, slots, sums[0])

    tally = new_tally(len(values), np.uint32)
    wide = for_kernel(values.astype(np.float64, copy=False))
    count = kernel.tally_wide(wide, importance, np.empty((2, len(wide)), np.int64), tally)
    _check_count(count, name)
    distinct, masses, value_slots = (array[:count] for array in tally[:3])
    largest = max(-distinct[0], distinct[-1])
    scale = 1.0 if largest == 0 or _is_safe(largest) else _power_of_two(largest)
    scaled = distinct if scale == 1 else distinct / scale
    entries = np.empty((count + 1, ENTRY))
    sums = scaled, entries, kernel.fill_sums(scaled, masses, entries)
    return Channel(sums, _NO_RANKS, masses, value_slots, tally.slots, distinct, scale)


def _check_count(count: int, importance_name: str) -> None:
    if count == NEGATIVE:
        raise inputs.bad_importance(importance_name)
    if count == NOT_FINITE:
        raise AnyprecError("values holds NaN or infinity. Only finite numbers can be clustered.")
