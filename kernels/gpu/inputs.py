"""Prepare tokens for the matvec: scale and rotate them, and lay them out as it reads them.

A warp of the matvec takes a *chunk* of 32 words from each plane, one for each of its threads. So a
chunk's 1,024 inputs are stored transposed, as [bit, word]. A 33rd line holds each word's product
with the mean row.
"""

import triton
import triton.language as tl

from .codes import WORD
from .descriptor import COLUMN_SCALES, MEAN, both, find_descriptor, load_floats
from .rotation import BLOCK, rotate

CHUNK = tl.constexpr(32 * 32)
CHUNK_FLOATS = tl.constexpr(33 * 32)


@triton.jit(do_not_specialize=["table", "experts", "inputs", "groups", "tokens", "columns"])
def prepare_inputs(
    table: tl.tensor,
    experts: tl.tensor,
    inputs: tl.tensor,
    prepared: tl.tensor,
    groups: tl.tensor,
    tokens: tl.tensor,
    columns: tl.tensor,
    ROUTED: tl.constexpr,
    TOKENS: tl.constexpr,
) -> None:
    """Turn `inputs` [tokens, columns] into float32 [batches, chunks, TOKENS, CHUNK_FLOATS].

    The grid is (batches * TOKENS, chunks). What lies past the inputs is filled with zeros.
    """
    token = tl.program_id(0).to(tl.int64)
    chunk = tl.program_id(1)
    descriptor, _ = find_descriptor(table, experts, groups, token, ROUTED)
    block_starts = tl.arange(0, CHUNK // BLOCK)[:, None] * BLOCK
    place = block_starts + tl.arange(0, BLOCK)[None, :]
    column = chunk * CHUNK + place
    inside = both(column < columns, token < tokens)
    values = tl.load(inputs + token * columns + column, inside, 0).to(tl.float32)

    batch = token // TOKENS
    prepared += ((batch * tl.num_programs(1) + chunk) * TOKENS + token % TOKENS) * CHUNK_FLOATS
    by_mean = values * load_floats(descriptor, MEAN, column, inside, 0.0)
    by_word = tl.sum(tl.reshape(by_mean, (WORD, WORD)), axis=1)
    tl.store(prepared + CHUNK + tl.arange(0, WORD), by_word)

    if tl.load(descriptor + COLUMN_SCALES) != 0:
        values *= load_floats(descriptor, COLUMN_SCALES, column, inside, 0.0)
        values = rotate(values, columns - chunk * CHUNK - block_starts)
    tl.store(prepared + place % WORD * WORD + place // WORD, values)
