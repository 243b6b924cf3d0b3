"""Tensors stored as packed integers, with a scale and a zero point for each group of columns.

A weight is ``(code - zero) * scale``. `scales` is [groups, out], and the others are 32-bit words:

- GPTQ packs each row's codes as one stream of bits, lowest first: [in * bits / 32, out].
  `zeros` is packed likewise along the outputs: [groups, out * bits / 32].
- AWQ's GEMM layout packs both along the outputs, eight 4-bit values to a word, in the order
  0, 2, 4, 6, 1, 3, 5, 7: [in, out / 8] and [groups, out / 8].
"""

from dataclasses import dataclass, replace

import numpy as np

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.folder import CONFIG
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, StoredTensor
from anyprec_quant.kmeans.inputs import MANTISSA_BITS, for_kernel

from .schemes import AWQ, Scheme
from .values import ScaledTensor

_WIDTHS = (2, 3, 4, 8)
_AWQ_PLACES = [0, 4, 1, 5, 2, 6, 3, 7]  # Where in a word each of its eight outputs lies.
_PER_RUN = 8  # At any width, this many codes fill whole bytes.


@dataclass(frozen=True)
class IntegerTensor(ScaledTensor):
    """A GPTQ or AWQ matrix, which decodes on reading and stands in for the original weight."""

    zeros: StoredTensor
    group_index: StoredTensor | None
    """Each column's group, which act-order shuffles. Without it, a group is a run of columns."""
    bits: int
    scheme: Scheme

    def read_rows(self, group: int, start: int, stop: int, transposed: bool) -> np.ndarray:
        if transposed == self.scheme.inputs_first:
            return self._decode_outputs(start, stop)
        return self._decode_outputs(0, self.scales.shape[1]).T[start:stop]

    def read_group(self, group: int) -> np.ndarray:
        values = self._decode_outputs(0, self.scales.shape[1])
        return values.T if self.scheme.inputs_first else values

    def _decode_outputs(self, start: int, stop: int) -> np.ndarray:
        """Decode the weights of the outputs `start:stop`: [stop - start, in]."""
        # Imported here, since planning has no need of Numba.
        from anyprec_quant.kernels.encoding.scaled import decode_integer_rows

        if self.scheme.method == AWQ:
            codes = self._along_outputs(self.codes.read(), start, stop)
        else:
            codes = _unpack(self.codes.read()[:, start:stop].T, self.bits)
        zeros = self._along_outputs(self.zeros.read(), start, stop)
        if self.scheme.lowers_zeros:
            zeros = (zeros + 1) & (2**self.bits - 1)
        out = np.empty(codes.shape, DTYPES[self.dtype])
        decode_integer_rows(
            for_kernel(codes, np.uint8),
            for_kernel(zeros.astype(np.float32)),
            for_kernel(self.finite(self.scales.read()[:, start:stop].T)),
            self._groups(codes.shape[1]),
            MANTISSA_BITS[out.dtype],
            out.view(np.uint8),
        )
        return out

    def _along_outputs(self, words: np.ndarray, start: int, stop: int) -> np.ndarray:
        """Unpack `start:stop` of words packed along the outputs: uint8 [outputs, len(words)]."""
        first = start // 32  # At any width, 32 values fill whole words.
        last = -(-stop // 32)
        values = _unpack(words[:, first * self.bits : last * self.bits], self.bits)
        outputs = np.arange(start, stop) - 32 * first
        if self.scheme.method == AWQ:
            outputs += np.take(_AWQ_PLACES, outputs % _PER_RUN) - outputs % _PER_RUN
        return values.T[outputs]

    def _groups(self, columns: int) -> np.ndarray:
        if self.group_index is None:
            return np.arange(columns) // self.block[1]
        groups = self.group_index.read().astype(np.int64)
        if not 0 <= groups.min() <= groups.max() < self.scales.shape[0]:
            raise AnyprecError(
                f"{self.group_index.name} names a group that does not exist. "
                "Download the model again."
            )
        return groups


def _unpack(words: np.ndarray, bits: int) -> np.ndarray:
    """Unpack int32 [rows, words], each row a stream of bits, into uint8 [rows, values]."""
    runs = np.ascontiguousarray(words).view(np.uint8).reshape(len(words), -1, bits)
    values = np.empty((*runs.shape[:2], _PER_RUN), np.uint8)
    for place in range(_PER_RUN):
        byte, shift = divmod(place * bits, 8)
        value = runs[:, :, byte] >> shift
        if shift + bits > 8:
            value |= runs[:, :, byte + 1] << (8 - shift)
        values[:, :, place] = value & (2**bits - 1)
    return values.reshape(len(words), -1)


def take_integers(
    module: str, tensors: dict[str, StoredTensor], scheme: Scheme, dtype: str
) -> IntegerTensor:
    """Take a layer's packed tensors out of `tensors`, and return the weight that they stand for."""
    codes, zeros, scales = (
        _take(module, part, tensors) for part in ("qweight", "qzeros", "scales")
    )
    has_index = scheme.reorders or f"{module}.g_idx" in tensors
    group_index = _take(module, "g_idx", tensors) if has_index else None
    parts = [part for part in (codes, zeros, scales, group_index) if part is not None]
    if not all(len(part.shape) == 2 and part.size for part in (codes, zeros, scales)):
        raise _misfit(module, parts, scheme)

    # GPTQModel can give each layer a width of its own, so read it from the shapes, not the config.
    groups, outputs = scales.shape
    bits = 32 * zeros.shape[1] // outputs
    if bits not in ((4,) if scheme.method == AWQ else _WIDTHS):
        raise _misfit(module, parts, scheme)
    inputs = codes.shape[0] if scheme.method == AWQ else 32 * codes.shape[0] // bits
    group_size = scheme.blocks[0][1] if scheme.blocks else inputs
    packed = (inputs, outputs / 8) if scheme.method == AWQ else (inputs * bits / 32, outputs)
    if group_index is None:
        has_groups = groups == -(-inputs // group_size)
    else:
        has_groups = group_index.shape == (inputs,) and group_index.dtype in ("I32", "I64")
    if not (
        has_groups
        and (codes.shape, zeros.shape) == (packed, (groups, outputs * bits / 32))
        and inputs % _PER_RUN == outputs % _PER_RUN == 0
        and codes.dtype == zeros.dtype == "I32"
        and scales.dtype in WEIGHT_DTYPES.values()
    ):
        raise _misfit(module, parts, scheme)
    if module.endswith(scheme.unbiased):
        tensors.pop(f"{module}.bias", None)
    shape = (inputs, outputs) if scheme.inputs_first else (outputs, inputs)
    weight = replace(codes, name=f"{module}.weight", dtype=dtype, shape=shape)
    return IntegerTensor(
        **vars(weight),
        codes=codes,
        scales=scales,
        block=(1, group_size),
        zeros=zeros,
        group_index=group_index,
        bits=bits,
        scheme=scheme,
    )


def _take(module: str, part: str, tensors: dict[str, StoredTensor]) -> StoredTensor:
    if f"{module}.{part}" not in tensors:
        raise AnyprecError(
            f"{module} is quantized, and its {part} is missing. Download the model again."
        )
    return tensors.pop(f"{module}.{part}")


def _misfit(module: str, parts: list[StoredTensor], scheme: Scheme) -> AnyprecError:
    found = ", ".join(f"{p.name.rpartition('.')[2]} {p.dtype} {list(p.shape)}" for p in parts)
    return AnyprecError(
        f"The tensors of {module} ({found}) do not fit the {scheme.name} that {CONFIG} describes. "
        f"Check that {CONFIG} and the weights come from the same model, or start from the "
        "full-precision one."
    )
