"""Describe a 16- or 32-bit GGUF file as `Contents`, whose matrices are read from that file.

Which tensors llama.cpp can run quantized is in no file, so this follows the rules of its
llama-quantize (`tensor_allows_quantization`, in src/llama-quant.cpp).
"""

import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from gguf import Keys, PoolingType

from anyprec_quant.errors import AnyprecError, NonFiniteWeights
from anyprec_quant.files.matrix import Matrix
from anyprec_quant.files.page_cache import read_once
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, StoredTensor
from anyprec_quant.formats.gguf.contents import (
    Contents,
    GgufMatrix,
    GgufVerbatim,
    Metadata,
    SourceRows,
    boolean,
)
from anyprec_quant.formats.gguf.reading import FROM_FILE, GgufFile, GgufTensor
from anyprec_quant.source.source import Source
from anyprec_quant.source.values import Values

FLOAT_TYPES = frozenset(WEIGHT_DTYPES.values())
_OTHER_PLAIN_TYPES = frozenset({"F64", "I8", "I16", "I32", "I64"})
_STAYS = re.compile(
    r"_norm\.weight"
    r"|ffn_gate_(inp|tid2eid)\.weight"  # routers
    r"|altup|laurel|per_layer_model_proj"  # Gemma 3n's small projections
    r"|^(position_embd|token_types)\.weight|attn_rel_b\.weight"  # positions
    r"|ssm_conv1d|shortconv\.conv\.weight"
    r"|indexer\.[kq]_proj\.weight"
    r"|time_mix_(first|[wva][012]|g[12]|decay_w[12]|lerp_fused)\.weight"  # RWKV
    r"|\.(position_embd|rel_pos|patch_embd|patch_merger)|sam\.(pos_embd|neck\.|net_)"  # images
    r"|a\.rvq\.codebook|mm\.a\.code_embd"  # sound
)
_ALSO_STAYS = {
    "glm5-next": re.compile(
        r"hc_|indexer\.(attn_q_b|attn_k|proj)|indexer_compressor_(gate|ape)"
        r"|(ssm_[fg]_[ab]|ssm_beta|attn_kv_a_mqa|attn_[kv]_b)\.weight"
    )
}
# These describe the file and not the model, and the writer states its own.
_OF_THE_FILE = (
    "split.",
    "quantize.",
    "anyprec.",
    Keys.General.ARCHITECTURE,
    Keys.General.ALIGNMENT,
    Keys.General.FILE_TYPE,
    Keys.General.QUANTIZATION_VERSION,
    Keys.General.QUANTIZED_BY,
)
_PIECE_BYTES = 2**24


def describe_file(file: GgufFile) -> Contents:
    """Return what a file that was opened with its entries holds, or refuse it as a source."""
    _check_source(file)
    matrices = []
    verbatim = []
    for name, tensor in file.tensors.items():
        kind, shape = tensor.info
        if kind in FLOAT_TYPES and is_matrix(file, name):
            values = Values(_as_floats(tensor), Matrix(shape))
            groups = tuple(SourceRows(values, group) for group in range(values.matrix.groups))
            matrices.append(GgufMatrix(name, shape, groups))
        else:
            verbatim.append(as_verbatim(tensor))
    metadata = model_metadata(file) | {FROM_FILE: boolean(True)}
    writes_text = file.pooling in (None, PoolingType.NONE)
    return Contents(file.architecture, metadata, matrices, [], [], writes_text, verbatim)


def as_source(file: GgufFile) -> Source:
    """Return the file's tensors under their own names, for the user's globs to choose from."""
    tensors = {
        name: _as_floats(tensor) if tensor.info.type in FLOAT_TYPES else tensor.blocks
        for name, tensor in file.tensors.items()
    }
    return Source(file.path.parent, {}, tensors)


def is_matrix(file: GgufFile, name: str) -> bool:
    """Tell whether llama.cpp can run a tensor in a quantized type."""
    shape = file.tensors[name].info.shape
    has_rows = len(shape) in (2, 3) and math.prod(shape[:-1]) > 1
    rules = (_STAYS, _ALSO_STAYS.get(file.architecture, _STAYS))
    return has_rows and name.endswith("weight") and not any(rule.search(name) for rule in rules)


def model_metadata(file: GgufFile) -> Metadata:
    """Return the metadata that passes through to a file made from this one."""
    return {key: entry for key, entry in file.entries.items() if not key.startswith(_OF_THE_FILE)}


def as_verbatim(tensor: GgufTensor) -> GgufVerbatim:
    kind, shape = tensor.info
    return GgufVerbatim(tensor.blocks.name, shape, kind, partial(_pieces, tensor))


def _check_source(file: GgufFile) -> None:
    kind = "projector" if file.architecture == "clip" else file.text(Keys.General.TYPE) or "model"
    if kind != "model":
        raise AnyprecError(
            f"{file.path} is no language model: it is of the kind {kind!r:.100}. Give the "
            "model's own file, and use this one beside the result as it is."
        )
    for name, (type_name, shape) in file.infos.items():
        is_published_so = type_name == "MXFP4" and len(shape) == 3  # gpt-oss's experts
        if type_name not in FLOAT_TYPES | _OTHER_PLAIN_TYPES and not is_published_so:
            raise AnyprecError(
                f"{file.path} is already quantized: its {name:.100} is {type_name}, and rounding "
                "it again would add to that loss. Start from a BF16, F16 or F32 file, or from the "
                "model that it was made from."
            )


def _as_floats(tensor: GgufTensor) -> StoredTensor:
    return replace(tensor.blocks, dtype=tensor.info.type, shape=tensor.info.shape)


def _pieces(tensor: GgufTensor) -> Iterator[np.ndarray]:
    blocks = tensor.blocks
    kind = tensor.info.type
    # Other tensors may be limits, which can be infinite.
    must_be_finite = kind in FLOAT_TYPES and blocks.name.endswith((".weight", ".bias"))
    for start in range(0, blocks.size, _PIECE_BYTES):
        with read_once(blocks, start, min(start + _PIECE_BYTES, blocks.size)) as mapped:
            piece = mapped.copy()
        if must_be_finite and not np.isfinite(piece.view(DTYPES[kind])).all():
            raise NonFiniteWeights(
                f"{blocks.name} holds NaN or infinity. Download or convert the model again."
            )
        yield piece
