"""Decide which of a model's tensors are quantized."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError, nearest
from anyprec_quant.files.documents import MAX_MATRICES
from anyprec_quant.files.matrix import MAX_COLUMNS, Matrix
from anyprec_quant.files.tensorfile import DTYPES, WEIGHT_DTYPES, StoredTensor

from .config import stray_texts
from .source import Source
from .values import read_pieces, same_values

# Every matrix in these families' blocks is a plain Linear, an expert's or a router, so the headers
# tell all and the seconds that transformers takes to import are saved. A test holds them to the
# model's own answer.
PLAIN_FAMILIES = frozenset(
    {"gemma", "gemma2", "gemma3_text", "llama", "mistral", "phi", "phi3", "qwen2", "qwen3"}
    | {"qwen3_moe"}
)

_IN_BLOCK = re.compile(r"(.*\.)?\d+\..*\bweight")
_PLAIN = re.compile(
    r"(model\.)?layers\.(\d+)\.(self_attn|mlp|mlp\.experts\.\d+)\.(\w+_proj|dense|fc[12])\.weight"
)
_ROUTER = ".mlp.gate.weight"
_SIZE_KEY = re.compile(r"num_.*|.*_(size|dim|embeddings|window|id)")
_NOT_LINEAR = re.compile(r"embed|norm|router|\bgate\.|expert_gate|vision|visual|audio|mtp|_head\b")
_EMBEDDINGS = re.compile(r"(.*\.)?(embed_tokens|wte|word_embeddings|tok_embeddings)\.weight")
_HEAD = "lm_head.weight"
# Buffers that old checkpoints hold, and that the model makes anew.
REBUILT_BUFFER = re.compile(
    r"(attn|attention)\.(masked_)?bias$|rotary_emb\.inv_freq$|position_ids$|causal_mask$"
)
_FLOAT16_ERROR = 2.0**-11  # The most that rounding to it costs a value in its normal range.


@dataclass(frozen=True)
class Inventory:
    """The source's tensors, sorted by role. A plain checkpoint needs only `blocks`."""

    blocks: dict[str, Matrix]
    tables: dict[str, Matrix] = field(default_factory=dict)
    """Embeddings and the head."""
    heads: frozenset[str] = frozenset()
    unused: frozenset[str] = frozenset()
    """Buffers that the model rebuilds, and second copies of a tied table."""
    precise: frozenset[str] = frozenset()
    """The tensors that must stay in float32."""
    tied_copies: dict[str, str] = field(default_factory=dict)
    """Maps the name of each second copy of a tied table to that of the first."""


def inventory_by_names(source: Source, blocks: dict[str, Matrix]) -> Inventory:
    """Sort tensors by name, for a model in `PLAIN_FAMILIES` or one that transformers lacks."""
    tensors = source.tensors
    names = [name for name in tensors if _EMBEDDINGS.fullmatch(name)][:1]
    unused = {name for name in tensors if name.endswith("rotary_emb.inv_freq")}
    if source.config.get("model_type") not in PLAIN_FAMILIES:
        unused = set()
    if _HEAD in tensors:
        tied = names and source.config.get("tie_word_embeddings") is True
        if tied and same_values(tensors[names[0]], tensors[_HEAD]):
            unused.add(_HEAD)
        else:
            names.append(_HEAD)
    tables = {name: Matrix(tensors[name].shape) for name in names if len(tensors[name].shape) == 2}
    others = frozenset(name for name in tensors if "freq" in name)
    tied_copies = {_HEAD: names[0]} if _HEAD in unused else {}
    return Inventory(blocks, tables, frozenset(names[-1:]), frozenset(unused), others, tied_copies)


def narrowest_dtype(tensor: StoredTensor) -> str:
    """Return a 16-bit dtype that holds a float32 tensor well, or else the tensor's own dtype."""
    if tensor.dtype != "F32" or not tensor.path.exists():
        return "F16" if tensor.dtype == "F32" else tensor.dtype
    exact = True
    squared_error = 0.0
    energy = 0.0
    with np.errstate(over="ignore", invalid="ignore"):
        for piece in read_pieces(tensor):
            exact = exact and np.array_equal(piece.astype(DTYPES["BF16"]), piece)
            squared_error += np.square(piece - piece.astype(np.float16), dtype=np.float64).sum()
            energy += np.square(piece, dtype=np.float64).sum()
    return "BF16" if exact else "F16" if squared_error <= _FLOAT16_ERROR**2 * energy else "F32"


def plain_matrices(source: Source) -> dict[str, Matrix] | None:
    """Return the block weights of a model in `PLAIN_FAMILIES`, or None if it must be built."""
    family = source.config.get("model_type")
    layers = source.config.get("num_hidden_layers")
    if not (isinstance(family, str) and family in PLAIN_FAMILIES and isinstance(layers, int)):
        return None
    if _has_odd_values(source.config):
        return None
    matrices = _block_matrices(source)
    if family == "qwen3_moe":
        if not _experts_are_whole(source):
            return None
        matrices = {name: m for name, m in matrices.items() if not name.endswith(_ROUTER)}
    matches = [_PLAIN.fullmatch(name) for name in matrices]
    if matches and all(match and int(match[2]) < layers for match in matches):
        return matrices
    return None


def _experts_are_whole(source: Source) -> bool:
    """Tell whether the experts' tensors are exactly three matrices for each output of a router."""
    found = {name for name in source.tensors if ".experts." in name}
    routers = {n: t for n, t in source.tensors.items() if n.endswith(_ROUTER) and len(t.shape) == 2}
    return 3 * sum(router.shape[0] for router in routers.values()) == len(found) and all(
        f"{name.removesuffix(_ROUTER)}.mlp.experts.{expert}.{part}_proj.weight" in found
        for name, router in routers.items()
        for expert in range(router.shape[0])
        for part in ("gate", "up", "down")
    )


def _has_odd_values(config: dict[str, Any]) -> bool:
    """Tell whether a config has stray text or a float size, which only transformers can judge."""
    sizes = (value for key, value in config.items() if _SIZE_KEY.fullmatch(key))
    return any(stray_texts(config)) or any(isinstance(size, float) for size in sizes)


def guess_matrices(source: Source) -> dict[str, Matrix]:
    """Guess the block weights from their names, for a model that transformers cannot build."""
    matrices = _block_matrices(source)
    return {name: matrix for name, matrix in matrices.items() if not _NOT_LINEAR.search(name)}


def _block_matrices(source: Source) -> dict[str, Matrix]:
    return {
        name: Matrix(tensor.shape)
        for name, tensor in source.tensors.items()
        if len(tensor.shape) == 2 and _IN_BLOCK.fullmatch(name)
    }


def select_matrices(
    source: Source,
    matrices: Mapping[str, Matrix],
    include: Sequence[str],
    exclude: Sequence[str],
    tied_copies: Mapping[str, str] | None = None,
    aliases: Mapping[str, set[str]] | None = None,
) -> dict[str, Matrix]:
    """Apply the user's globs, and check that what is left can be quantized.

    `aliases` are further names that a glob may match, such as GGUF's, each with its tensors.
    """
    if not matrices:
        raise AnyprecError(
            f"{source.folder} has no linear weights in transformer blocks. "
            "Give a language model, or one that is built on one."
        )
    names = {name: {name} for name in source.tensors} | dict(aliases or {})
    quantizable = {name: own for name, own in names.items() if own & matrices.keys()}
    chosen = _matching("include", include, quantizable) if include else set(matrices)
    # Excluding what would be copied anyway, such as the head, is harmless.
    excluded = _matching("exclude", exclude, names)
    chosen -= {(tied_copies or {}).get(name, name) for name in excluded}
    selected = {
        name: matrices[name]
        for name, tensor in source.tensors.items()
        if name in chosen and tensor.size
    }
    if not selected:
        raise AnyprecError("--include and --exclude leave nothing to quantize. Loosen them.")
    if len(selected) > MAX_MATRICES:  # Now, and not when the finished output is read back.
        raise AnyprecError(
            f"{source.folder} is past the limit of {MAX_MATRICES:,} matrices to quantize. Use a "
            "copy whose experts are stacked in 3D tensors, or --exclude some."
        )
    for name, matrix in selected.items():
        if (dtype := source.tensors[name].dtype) not in WEIGHT_DTYPES.values():
            raise AnyprecError(
                f"{name} is stored as {dtype}. Start from the full-precision model, "
                f"in {', '.join(WEIGHT_DTYPES)}."
            )
        if matrix.columns > MAX_COLUMNS:
            raise AnyprecError(f"{name} is past the limit of {MAX_COLUMNS:,} columns.")
    return selected


def _matching(flag: str, globs: Sequence[str], names: Mapping[str, set[str]]) -> set[str]:
    """Return the tensors that any glob matches, by their own name or by their module's."""
    matched: set[str] = set()
    for glob in globs:
        found = {n for n in names if fnmatchcase(n, glob) or fnmatchcase(n, f"{glob}.*")}
        if not found:
            raise AnyprecError(
                f"--{flag} {glob!r} matches no weight. The nearest is {nearest(glob, names)}; "
                "a glob must match from the start of the name, so it may need a * in front."
            )
        matched.update(*(names[name] for name in found))
    return matched
