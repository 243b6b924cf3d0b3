"""Pack each block type into bytes, as ggml lays them out.

Every array here has its rows on the last axis, so that NumPy's loops are long.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .lattices import point_indices
from .types import NEGATIVE, BlockType


class Fields(NamedTuple):
    """The codes, scales and minimums of one block of many rows, before packing."""

    codes: np.ndarray  # u8[columns, rows], counted from the lowest level, except in lattices
    scales: np.ndarray  # f32[sub-blocks, rows], whole numbers
    minimums: np.ndarray  # the same
    scale_units: np.ndarray  # f32[rows], exact in float16
    minimum_units: np.ndarray  # the same


def pack_block(kind: BlockType, fields: Fields) -> np.ndarray:
    """Pack one block of many rows, as u8[bytes of a block, rows]."""
    return np.concatenate(_PACKERS[kind.name](fields))


def _share_bytes(values: np.ndarray, bits: int, stride: int) -> np.ndarray:
    """Pack the low `bits` of each. A byte holds values `stride` apart, the first lowest."""
    rows = values.shape[-1]
    runs = values.reshape(-1, 8 // bits, stride, rows) & np.uint8((1 << bits) - 1)
    packed = runs[:, 0].copy()
    for place in range(1, 8 // bits):
        packed |= runs[:, place] * np.uint8(1 << bits * place)
    return packed.reshape(-1, rows)


def _float16(values: np.ndarray) -> np.ndarray:
    return values.astype("<f2").reshape(-1, 1).view(np.uint8).T


def _bytes(whole: np.ndarray) -> np.ndarray:
    return whole.astype(np.int8).view(np.uint8)


def _q2_k(f: Fields) -> list[np.ndarray]:
    scales = _bytes(f.scales) | _bytes(f.minimums) << 4
    codes = _share_bytes(f.codes, 2, 32)
    return [scales, codes, _float16(f.scale_units), _float16(f.minimum_units)]


def _q3_k(f: Fields) -> list[np.ndarray]:
    scales = _bytes(f.scales + 32)
    return [
        _share_bytes(f.codes >> 2, 1, 32),
        _share_bytes(f.codes, 2, 32),
        _share_bytes(scales, 4, 8),
        _share_bytes(scales >> 4, 2, 4),
        _float16(f.scale_units),
    ]


def _q4_k_head(f: Fields) -> list[np.ndarray]:
    """Pack the units, scales and minimums. The first four's bytes hold the last four's top bits."""
    scales = _bytes(f.scales)
    minimums = _bytes(f.minimums)
    return [
        _float16(f.scale_units),
        _float16(f.minimum_units),
        scales[:4] | scales[4:] >> 4 << 6,
        minimums[:4] | minimums[4:] >> 4 << 6,
        scales[4:] & 15 | minimums[4:] << 4,
    ]


def _q4_k(f: Fields) -> list[np.ndarray]:
    return [*_q4_k_head(f), _share_bytes(f.codes, 4, 32)]


def _q5_k(f: Fields) -> list[np.ndarray]:
    return [*_q4_k_head(f), _share_bytes(f.codes >> 4, 1, 32), _share_bytes(f.codes, 4, 32)]


def _q6_k(f: Fields) -> list[np.ndarray]:
    codes = [_share_bytes(f.codes, 4, 64), _share_bytes(f.codes >> 4, 2, 32)]
    return [*codes, _bytes(f.scales), _float16(f.scale_units)]


def _iq4_xs(f: Fields) -> list[np.ndarray]:
    scales = _bytes(f.scales + 32)
    return [
        _float16(f.scale_units),
        _share_bytes(scales >> 4, 2, 1),
        _share_bytes(scales, 4, 1),
        _share_bytes(f.codes, 4, 16),
    ]


def _points(f: Fields, name: str) -> np.ndarray:
    """Return the index of each point of a lattice, u16[points, rows]."""
    indices = point_indices(name)
    magnitudes = (f.codes % NEGATIVE).reshape(-1, indices.ndim, f.codes.shape[1])
    number = magnitudes[:, 0].astype(np.uint16)
    for place in range(1, indices.ndim):
        number = number * len(indices) + magnitudes[:, place]
    return indices.take(number)


def _signs(f: Fields) -> np.ndarray:
    return _share_bytes(f.codes // NEGATIVE, 1, 1)


def _odd_scales(f: Fields) -> np.ndarray:
    return _bytes(f.scales) >> 1


def _even_signs_and_scale(f: Fields) -> np.ndarray:
    """Pack each sub-block's 4 times 7 signs and its scale in 32 bits: u8[sub-blocks, 4, rows]."""
    signs = (_signs(f) & 127).reshape(len(f.scales), 4, -1)
    following = np.concatenate([signs[:, 1:], _odd_scales(f)[:, None]], axis=1)
    places = np.arange(4, dtype=np.uint8)[:, None]
    return signs >> places | following << 7 - places


def _iq2_xxs(f: Fields) -> list[np.ndarray]:
    rest = _even_signs_and_scale(f)
    points = _bytes(_points(f, "IQ2_XXS")).reshape(rest.shape)
    return [_float16(f.scale_units), *np.concatenate([points, rest], axis=1)]


def _iq2_xs(f: Fields) -> list[np.ndarray]:
    points = _points(f, "IQ2_XS")
    words = np.stack([_bytes(points), _bytes(points >> 8) | _signs(f) << 1], axis=1)
    return [_float16(f.scale_units), *words, _share_bytes(_odd_scales(f), 4, 1)]


def _iq2_s(f: Fields) -> list[np.ndarray]:
    points = _points(f, "IQ2_S")
    return [
        _float16(f.scale_units),
        _bytes(points),
        _signs(f),
        _share_bytes(_bytes(points >> 8), 2, 1),
        _share_bytes(_odd_scales(f), 4, 1),
    ]


def _iq3_xxs(f: Fields) -> list[np.ndarray]:
    return [_float16(f.scale_units), _bytes(_points(f, "IQ3_XXS")), *_even_signs_and_scale(f)]


def _iq3_s(f: Fields) -> list[np.ndarray]:
    points = _points(f, "IQ3_S")
    return [
        _float16(f.scale_units),
        _bytes(points),
        _share_bytes(_bytes(points >> 8), 1, 1),
        _signs(f),
        _share_bytes(_odd_scales(f), 4, 1),
    ]


def _own_scale(f: Fields) -> np.ndarray:
    return _float16(f.scales * f.scale_units)


def _own_minimum(f: Fields) -> np.ndarray:
    """Pack the minimum as a float16, negated: these types add it, where the others subtract."""
    return _float16(-f.minimums * f.minimum_units)


def _five_bits(f: Fields) -> list[np.ndarray]:
    return [_share_bytes(f.codes >> 4, 1, 1), _share_bytes(f.codes, 4, 16)]


_PACKERS: dict[str, Callable[[Fields], list[np.ndarray]]] = {
    "IQ2_XXS": _iq2_xxs,
    "IQ2_XS": _iq2_xs,
    "IQ2_S": _iq2_s,
    "Q2_K": _q2_k,
    "IQ3_XXS": _iq3_xxs,
    "IQ3_S": _iq3_s,
    "Q3_K": _q3_k,
    "IQ4_XS": _iq4_xs,
    "Q4_K": _q4_k,
    "Q5_K": _q5_k,
    "Q6_K": _q6_k,
    "IQ4_NL": lambda f: [_own_scale(f), _share_bytes(f.codes, 4, 16)],
    "Q4_0": lambda f: [_own_scale(f), _share_bytes(f.codes, 4, 16)],
    "Q4_1": lambda f: [_own_scale(f), _own_minimum(f), _share_bytes(f.codes, 4, 16)],
    "Q5_0": lambda f: [_own_scale(f), *_five_bits(f)],
    "Q5_1": lambda f: [_own_scale(f), _own_minimum(f), *_five_bits(f)],
    "Q8_0": lambda f: [_own_scale(f), f.codes - np.uint8(127)],
}
