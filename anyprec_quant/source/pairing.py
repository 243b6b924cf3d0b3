"""Pair a quantized source's codes with their scales, from the headers alone."""

import math
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.folder import CONFIG, natural_order
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, StoredTensor

from .gptq import IntegerTensor, take_integers
from .schemes import (
    COMPRESSED_TENSORS,
    FINE_GRAINED,
    INTEGER_LAYOUTS,
    MXFP4,
    Scheme,
    already_quantized,
)
from .values import ScaledTensor

Tensors = Mapping[str, StoredTensor]

_FP8_DTYPES = ("F8_E4M3", "F8_E5M2")
_SCALE_DTYPES = (*WEIGHT_DTYPES.values(), "F8_E8M0", "U8")
_MXFP4_BLOCK = 32
_DEFAULT_FP8_BLOCK = (128, 128)
# What gives a quantized checkpoint away when its config does not.
_QUANTIZED_ENDINGS = {
    ".qweight": "GPTQ or AWQ",
    ".absmax": "bitsandbytes",
    ".SCB": "bitsandbytes",
    ".weight_g_idx": "reordered groups",
}
# The only integer matrices that an unquantized model holds, apart from those in int64.
_MASK = re.compile(r"(bias|mask)$")
# These serve only to round activations or the cache; a symmetric weight's zero point is zero.
_OF_WEIGHT = re.compile(
    r"(.*?)[._]((input|output|act|activation)_scale|(input|output|weight)_zero_point|qscale_act)"
)
_OF_CACHE = re.compile(r".*(attn|attention|_proj)\.(q|k|v|kv|prob)_(scale|zero_point)")


def original_tensors(
    model: object, scheme: Scheme | None, stored: Tensors
) -> dict[str, StoredTensor]:
    """Return the tensors as they were before any quantizing. Refuse what cannot be decoded."""
    tensors = dict(stored)
    if scheme is not None:
        tensors = {name: t for name, t in stored.items() if not _is_for_inference(name, stored)}
    if scheme is not None and scheme.is_readable:
        tensors = _pair(scheme, tensors)
    for name, tensor in tensors.items():
        if sign := _sign_of_quantizing(tensor, scheme):
            raise already_quantized(model, sign)
        if scheme is not None and (scales := _left_scales(name, tensors)):
            raise AnyprecError(
                f"{name} is {tensor.dtype} and yet has the scales {scales}, which may or may not "
                "have been applied. Start from the model as it was published."
            )
    return tensors


def warn_of_scheme(model: object, scheme: Scheme | None, tensors: Tensors) -> None:
    """Warn if the weights are already rounded to integers, or not quantized as the config says."""
    if scheme is None:
        return
    if widths := [t.bits for t in tensors.values() if isinstance(t, IntegerTensor)]:
        warnings.warn(
            f"{model} is already rounded to {min(widths)} bits, by {scheme.name.upper()}. "
            "Quantizing it rounds twice, and the errors add up: start from the full-precision "
            "model if it is published.",
            stacklevel=1,
        )
    elif not any(isinstance(t, ScaledTensor) for t in tensors.values()):
        warnings.warn(
            f"The {CONFIG} of {model} says that it is quantized ({scheme.name}), but its weights "
            "are ordinary floats. Going on without that setting.",
            stacklevel=1,
        )


def _is_for_inference(name: str, tensors: Tensors) -> bool:
    if match := _OF_WEIGHT.fullmatch(name):
        return match[1] in tensors or f"{match[1]}.weight" in tensors
    return _OF_CACHE.fullmatch(name) is not None


def _sign_of_quantizing(tensor: StoredTensor, scheme: Scheme | None) -> str | None:
    name = tensor.name
    dtype = tensor.dtype
    method = _QUANTIZED_ENDINGS.get(name[name.rfind(".") :])
    is_paired = scheme is not None and scheme.is_readable and scheme.method in INTEGER_LAYOUTS
    if is_paired and name.endswith(".scales"):
        # In some families, AWQ divides an activation by these. The original model does not.
        return f"AWQ, with scales for activations in {name}"
    if scheme is None:
        if dtype.startswith("F8") or (dtype == "U8" and name.endswith("_blocks")):
            method = f"{'MXFP4' if dtype == 'U8' else 'FP8'} with no quantization_config"
        return method and f"{method}, in {name}"
    is_packed = DTYPES[dtype].kind in "iu" and dtype != "I64" and len(tensor.shape) > 1
    if method or dtype.startswith("F8") or (is_packed and not _MASK.search(name)):
        return f"{scheme.name}, with {dtype} in {name}" if scheme.is_readable else scheme.name
    return None


def _left_scales(name: str, tensors: Tensors) -> str | None:
    names = (f"{name}_scale_inv", f"{name}_scale") if len(tensors[name].shape) > 1 else ()
    return next((scales for scales in names if scales in tensors), None)


def _pair(scheme: Scheme, stored: Tensors) -> dict[str, StoredTensor]:
    tensors = dict(stored)
    dtype = _model_dtype(stored)
    for name, codes in stored.items():
        if scheme.method in INTEGER_LAYOUTS:
            if name.endswith(".qweight"):
                weight = take_integers(name.removesuffix(".qweight"), tensors, scheme, dtype)
                tensors[weight.name] = weight
        elif scheme.method == MXFP4 and name.endswith("_blocks"):
            del tensors[name]
            scales = _take_scales(name, [f"{name.removesuffix('_blocks')}_scales"], tensors)
            tensors[name.removesuffix("_blocks")] = _mxfp4(codes, scales, dtype)
        elif scheme.method != MXFP4 and codes.dtype in _FP8_DTYPES and len(codes.shape) > 1:
            names = [f"{name}_scale_inv", f"{name}_scale"]
            if scheme.method == COMPRESSED_TENSORS:
                names.reverse()
            if name.endswith(".weight"):
                names += [name.removesuffix("weight") + end for end in ("scale", "qscale_weight")]
            tensors[name] = _fp8(codes, _take_scales(name, names, tensors), scheme, dtype)
        elif scheme.method == COMPRESSED_TENSORS and codes.dtype in WEIGHT_DTYPES.values():
            # Saved uncompressed: the weight is whole, and its scales are for rounding it later.
            tensors.pop(f"{name}_scale", None)
    return dict(sorted(tensors.items(), key=lambda item: natural_order(item[0])))


def _model_dtype(tensors: Tensors) -> str:
    """Return the dtype of most of the weights that were not quantized."""
    sizes = Counter({"BF16": 0})
    for name, tensor in tensors.items():
        if tensor.dtype in WEIGHT_DTYPES.values() and "scale" not in name.rpartition(".")[2]:
            sizes[tensor.dtype] += tensor.size
    return sizes.most_common(1)[0][0]


def _take_scales(owner: str, names: list[str], tensors: dict[str, StoredTensor]) -> StoredTensor:
    found = next((name for name in names if name in tensors), None)
    if found is None:
        raise AnyprecError(
            f"{owner} is quantized, and its scales, {names[0]}, are missing. "
            "Download the model again."
        )
    if (dtype := tensors[found].dtype) not in _SCALE_DTYPES:
        raise AnyprecError(f"{found} is {dtype}, which scales never are. Download the model again.")
    return tensors.pop(found)


def _fp8(codes: StoredTensor, scales: StoredTensor, scheme: Scheme, dtype: str) -> ScaledTensor:
    *stack, rows, columns = codes.shape
    blocks = [*scheme.blocks, (rows, columns), (1, columns), (rows, 1)]
    if stack and not scheme.blocks and rows % 2 == 0:  # A scale for gate, and one for up.
        blocks.append((rows // 2, columns))
    if scheme.method in FINE_GRAINED and not scheme.blocks:
        blocks += _implied_blocks(rows, columns, scales)
    for height, width in blocks if codes.size else ():
        grid = -(-rows // height), -(-columns // width)
        shape = (*stack, *grid)
        # Scales for whole rows or matrices may lack the last axes, and one may serve a stack.
        if scales.shape + (1,) * (len(shape) - len(scales.shape)) == shape:
            groups = math.prod(stack)
        elif scales.size == 1 and grid == (1, 1):
            groups = 1
        else:
            continue
        return ScaledTensor(
            **vars(replace(codes, dtype=dtype)),
            codes=replace(codes, shape=(math.prod(stack), rows, columns)),
            scales=replace(scales, shape=(groups, *grid)),
            block=(height, width),
        )
    sizes = " or ".join(f"{height} by {width}" for height, width in dict.fromkeys(scheme.blocks))
    raise _misfit(codes, scales, f"blocks of {sizes}" if sizes else "no size for the blocks")


def _implied_blocks(rows: int, columns: int, scales: StoredTensor) -> list[tuple[int, int]]:
    """Return likely block shapes: transformers' default, then the one that the scales imply."""
    blocks = [_DEFAULT_FP8_BLOCK]
    if len(scales.shape) > 1 and scales.size:
        down, across = scales.shape[-2:]
        if rows % down == columns % across == 0:
            blocks.append((rows // down, columns // across))
    return blocks


def _mxfp4(codes: StoredTensor, scales: StoredTensor, dtype: str) -> ScaledTensor:
    """Pair MXFP4 codes [experts, out, blocks, 16] with scales, as a weight [experts, in, out]."""
    fits = len(scales.shape) == 3 and codes.shape == (*scales.shape, _MXFP4_BLOCK // 2)
    if not (fits and codes.size and codes.dtype == "U8" and DTYPES[scales.dtype].itemsize == 1):
        raise _misfit(codes, scales, f"MXFP4, with a byte of scale for {_MXFP4_BLOCK} weights")
    experts, rows, blocks = scales.shape
    name = codes.name.removesuffix("_blocks")
    columns = blocks * _MXFP4_BLOCK
    return ScaledTensor(
        **vars(replace(codes, name=name, dtype=dtype, shape=(experts, columns, rows))),
        codes=replace(codes, shape=(experts, rows, columns // 2)),
        scales=scales,
        block=(1, _MXFP4_BLOCK),
    )


def _misfit(codes: StoredTensor, scales: StoredTensor, claim: str) -> AnyprecError:
    return AnyprecError(
        f"The scales {scales.name}, {scales.dtype} {list(scales.shape)}, do not fit their weights, "
        f"{codes.dtype} {list(codes.shape)}, where {CONFIG} gives {claim}. Check that {CONFIG} and "
        "the weights come from the same model."
    )
