"""Tell whether the models that `evaluate` puts in one table come from one original.

Most files do not record their original, so their contents are compared with it. A model that was
trained apart has unrelated matrices. A fine-tune's are as near as rounding leaves them, but its
norms give it away, since quantizing keeps those exactly.
"""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from gguf import Keys

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.tensorfile import DTYPES, StoredTensor
from anyprec_quant.formats.gguf.reading import GgufFile, parse_header
from anyprec_quant.formats.restored import RestoredTensor
from anyprec_quant.source.source import Source

APART = "Score each with its own original, in separate commands"
_MATRICES = 5
_ROWS = 32
_LEAST_COSINE = 0.3  # Unrelated rows have about 0, and rows of 1.5 bits a weight over 0.8.
_LEAST_SHARED_TOKENS = 0.9  # Converters spell a few in their own ways, such as padding.

Vocabulary = Mapping[object, int]


def has_matrices_of(original: Source, restored: Source) -> bool:
    """Tell whether its matrices have the original's shapes, and a sample of them is near those."""
    shared = [
        (name, tensor)
        for name, tensor in restored.tensors.items()
        if isinstance(tensor, RestoredTensor) and name in original.tensors
    ]
    if any(tensor.shape != original.tensors[name].shape for name, tensor in shared):
        return False
    sample = shared[:: len(shared) // _MATRICES + 1]
    unrelated = sum(_is_unrelated(original, name, tensor) for name, tensor in sample)
    return unrelated <= len(sample) / 2


def has_vectors_of(original: Source, restored: Source) -> bool:
    """Tell whether most of its norms and biases are the original's."""
    same = [
        _is_same(tensor, original.tensors[name])
        for name, tensor in restored.tensors.items()
        if len(tensor.shape) == 1
        and name in original.tensors
        and tensor is not original.tensors[name]  # A GGUF file holds none of a tower's.
    ]
    return sum(same) >= len(same) / 2


def _is_unrelated(original: Source, name: str, tensor: RestoredTensor) -> bool:
    count = min(_ROWS, tensor.matrix.group_rows)
    ours = tensor.open_rows()(0, 0, count).astype(np.float64)
    with original.values(name, tensor.matrix).rows(0, 0, count) as rows:
        theirs = rows.astype(np.float64)
    lengths = np.linalg.norm(ours) * np.linalg.norm(theirs)
    return bool(np.vdot(ours, theirs) < _LEAST_COSINE * lengths)


def _is_same(ours: StoredTensor, theirs: StoredTensor) -> bool:
    """Either may have been saved in a 16-bit type, so one can be a rounding of the other."""
    if ours.shape != theirs.shape:
        return False
    pair = [tensor.read().astype(np.float32) for tensor in (ours, theirs)]
    with np.errstate(over="ignore"):
        return any(
            np.allclose(exact, other.astype(DTYPES[dtype]).astype(np.float32), 1e-5, 1e-6)
            for exact, other in (pair, pair[::-1])
            for dtype in ("F32", "F16", "BF16")
        )


def file_vocabulary(file: GgufFile) -> Vocabulary:
    tokens = parse_header(file.parts[0], with_entries=True).entries.get(Keys.Tokenizer.LIST)
    return {token: number for number, token in enumerate(tokens.value if tokens else ())}


def folder_vocabulary(folder: Path, trust_remote_code: bool) -> Vocabulary:
    from anyprec_quant.source.model.pretrained import load_config, load_tokenizer

    config = load_config(folder, trust_remote_code)
    return load_tokenizer(folder, config, trust_remote_code).get_vocab()


def check_vocabularies(named: Iterable[tuple[str, Vocabulary]]) -> None:
    """Refuse a vocabulary that numbers a token otherwise than the first, or shares too few."""
    first: tuple[str, Vocabulary] | None = None
    for name, tokens in named:
        first = first or (name, tokens)
        first_name, expected = first
        shared = tokens.keys() & expected.keys()
        is_moved = any(tokens[token] != expected[token] for token in shared)
        if is_moved or len(shared) < _LEAST_SHARED_TOKENS * min(len(tokens), len(expected)):
            raise AnyprecError(
                f"{name} and {first_name} have different vocabularies, so their figures cannot "
                "be compared.",
                APART,
            )
