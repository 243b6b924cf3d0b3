"""Gated DeltaNet, against its formula in float64."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from kernel_support import ENDS, before_a_guard_page
from torch.nn import functional

from anyprec_quant.kernels.ops.delta_rule import DeltaArguments, DeltaShape, delta_rule
from anyprec_quant.source.model.devices import threads_for

SHAPES = [DeltaShape(2, 4, 16, 24, 4), DeltaShape(1, 1, 8, 128, 2)]


def obvious(shape, inputs, steps, rates, filters, slopes, biases):
    padded = functional.pad(inputs, (0, 0, shape.taps - 1, 0))
    mixed = functional.silu((padded.unfold(0, shape.taps, 1) * filters.T).sum(dim=2))
    keys = shape.key_heads * shape.key_size
    *pair, values = mixed.split([keys, keys, shape.channels - 2 * keys], dim=1)
    pair = [each.unflatten(1, (shape.key_heads, -1)) for each in pair]
    pair = [each / (each.square().sum(dim=2, keepdim=True) + 1e-6).sqrt() for each in pair]
    queries, keys = (
        each.repeat_interleave(shape.value_heads // shape.key_heads, 1) for each in pair
    )
    values = values.unflatten(1, (shape.value_heads, -1))
    decays = (slopes * functional.softplus(steps + biases)).exp()
    out = torch.zeros_like(values)
    for head in range(shape.value_heads):
        state = torch.zeros(shape.key_size, shape.value_size, dtype=torch.float64)
        for token in range(len(inputs)):
            key = keys[token, head]
            state *= decays[token, head]
            state += key.outer(rates[token, head].sigmoid() * (values[token, head] - key @ state))
            out[token, head] = queries[token, head] @ state / shape.key_size**0.5
    return out.flatten(1)


def in_pieces(target, shape, step, inputs, steps, rates, filters, slopes, biases):
    state = before_a_guard_page(torch.zeros(64 + shape.state_bytes, dtype=torch.uint8))
    states = np.array([state.data_ptr()], np.uint64)
    out = before_a_guard_page(inputs.new_zeros(len(inputs), shape.value_heads * shape.value_size))
    scratch = before_a_guard_page(torch.zeros(step, shape.channels))
    threads = threads_for(2**30 * (step > 1))
    for first in range(0, len(inputs), step):
        arguments = DeltaArguments(
            *(each[first].data_ptr() for each in (inputs, steps, rates, out)),
            *(each.data_ptr() for each in (scratch, filters, slopes, biases)),
            states=states.ctypes.data,
            offset=64,
            sequences=1,
            tokens=min(step, len(inputs) - first),
            launcher=threads.launcher,
            threads=threads.number,
        )
        delta_rule(target, shape, arguments).run()
    assert not state[:64].any()
    return out


@pytest.mark.parametrize("name", [*ENDS, "portable"])
@settings(max_examples=10)
@given(shape=st.sampled_from(SHAPES), tokens=st.integers(1, 30), step=st.integers(2, 12))
def test_any_pieces_give_the_formula_and_the_same_bits(name, shape, tokens, step):
    random = torch.Generator().manual_seed(tokens)
    heads = shape.value_heads
    inputs = torch.randn(tokens, shape.channels, generator=random).bfloat16()
    steps, rates = (8 * torch.randn(2, tokens, heads, generator=random)).bfloat16()
    filters = torch.randn(shape.taps, shape.channels, generator=random)
    slopes, biases = -torch.rand(2, heads, generator=random)
    given = inputs, steps, rates, filters, slopes, biases
    found = in_pieces(name, shape, 1, *given)
    expected = obvious(shape, *(each.double() for each in given))
    torch.testing.assert_close(found.double(), expected, rtol=2**-8, atol=1e-4)
    assert torch.equal(in_pieces(name, shape, step, *given), found)
