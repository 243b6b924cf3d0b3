"""Packed matrices of random planes, made in memory, for timings and for tests of the kernels."""

import ml_dtypes
import numpy as np

from anyprec_quant.files.matrix import Matrix
from anyprec_quant.formats.checkpoint import row_bytes
from anyprec_quant.formats.compact.tensor import CompactRecord, CompactTensor
from anyprec_quant.inference.runtime.matrices.compact_matrix import CompactMatrix
from anyprec_quant.inference.runtime.matrices.plain_matrix import PlainMatrix

SPREAD = 0.02  # of the weights


def random_plain(name: str, rows: int, columns: int, random: np.random.Generator) -> PlainMatrix:
    """Return a matrix with every width from 3 to 8 bits."""
    codebooks = {
        bits: (SPREAD * random.standard_normal((rows, 2**bits), np.float32)).astype(np.float16)
        for bits in range(3, 9)
    }
    return PlainMatrix(
        name, _random_bytes((8, rows, row_bytes(columns)), random), codebooks, columns
    )


def random_compact(
    name: str, rows: int, columns: int, random: np.random.Generator
) -> CompactMatrix:
    """Return a matrix of format 3, with every width from 2 to 8 bits."""
    record = CompactRecord(Matrix((rows, columns)), "BF16", 2, 8, {}, 8 * rows)
    tensor = CompactTensor(
        record,
        planes=_random_bytes((8 * rows, row_bytes(columns)), random),
        codebooks=random.standard_normal((1, record.codebook_span(8).stop)).astype(np.float16),
        row_scales=np.full((1, rows), SPREAD, ml_dtypes.bfloat16),
        column_scales=random.choice([-1, 1], (1, columns)).astype(ml_dtypes.bfloat16),
        levels=_random_bytes((1, rows), random),
        costs=np.ones((1, 7), np.float32),
        counts=record.uniform(8),
        block_scales=_random_bytes((1, rows, row_bytes(columns) // 8), random),
    )
    return CompactMatrix(name, tensor, record.uniform(8))


def _random_bytes(shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
    count = int(np.prod(shape))
    return random.bit_generator.random_raw(count // 8 + 1).view(np.uint8)[:count].reshape(shape)
