"""The attention kernel, against torch in float64."""

import numpy as np
import pytest
import torch
from arm_emulator import emulate
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import ENDS, before_a_guard_page, normal

from anyprec_quant.kernels.codegen.targets import supported_targets
from anyprec_quant.kernels.ops.attention import (
    PAGE_TOKENS,
    AttentionArguments,
    attention,
    page_bytes,
)

KEY_HEADS = 2


def attend(target, queries, keys, values, window, step):
    """[tokens, heads, size], `step` tokens a call, in the second of two blocks."""
    tokens, heads, size = queries.shape
    page = torch.zeros(page_bytes(KEY_HEADS, size), dtype=torch.bfloat16)
    pages = [before_a_guard_page(page) for _ in range(0, tokens, PAGE_TOKENS)]
    table = before_a_guard_page(torch.tensor([each.data_ptr() for each in pages]))
    tables = np.array([table.data_ptr()], np.uint64)
    out = before_a_guard_page(torch.zeros_like(queries))
    for first in range(0, tokens, step):
        positions = np.array([first])
        arguments = AttentionArguments(
            queries=queries[first].data_ptr(),
            keys=keys[first].data_ptr(),
            values=values[first].data_ptr(),
            out=out[first].data_ptr(),
            query_stride=queries.stride(0),
            key_stride=keys.stride(0),
            page_tables=tables.ctypes.data,
            positions=positions.ctypes.data,
            sequences=1,
            tokens=min(step, tokens - first),
            offset=page_bytes(KEY_HEADS, size),
            key_heads=KEY_HEADS,
            group=heads // KEY_HEADS,
            window=window,
            scale=0.7,
            launcher=0,
            threads=1,
        )
        attention(target, size, arguments).run()
    return out


def check(target, tokens, group, size, window, steps):
    heads = [group * KEY_HEADS, KEY_HEADS, KEY_HEADS]
    together = before_a_guard_page(normal(tokens, sum(heads), size, dtype=torch.bfloat16))
    queries, keys, values = together.split(heads, dim=1)
    q, k, v = (each.double().transpose(0, 1) for each in (queries, keys, values))
    ages = torch.arange(tokens)[:, None] - torch.arange(tokens)
    scores = 0.7 * q @ k.repeat_interleave(group, 0).mT
    weights = scores.masked_fill((ages < 0) | (ages >= window), -torch.inf).softmax(dim=2)
    expected = (weights @ v.repeat_interleave(group, 0)).transpose(0, 1)
    first, *others = (attend(target, queries, keys, values, window, step) for step in steps)
    torch.testing.assert_close(first.double(), expected, rtol=2**-8, atol=1e-4)
    assert all(torch.equal(other, first) for other in others)


@pytest.mark.parametrize("name", ENDS or ["portable"])
@settings(max_examples=25)
@given(
    tokens=st.integers(1, 200),
    group=st.sampled_from([1, 2, 3, 8]),
    window=st.sampled_from([1, 5, 64, 65, 2**31 - 1]),
    step=st.integers(2, 70),
)
def test_any_pieces_give_the_same_bits(name, tokens, group, window, step):
    check(name, tokens, group, 32, window, [1, step])


@pytest.mark.parametrize("target", dict.fromkeys([*supported_targets()[-2:], "neon"]))
def test_other_targets_and_an_odd_head_size(target, monkeypatch):
    if target not in supported_targets():
        emulate(monkeypatch)
    check(target, 67, 1, 24, 40, [66, 33])
