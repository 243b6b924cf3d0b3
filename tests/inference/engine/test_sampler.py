import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from transformers import generation

from anyprec_quant.inference.engine.generation_options import Sampling
from anyprec_quant.inference.engine.sampler import Sampler


@given(
    seed=st.integers(0, 2**32),
    temperature=st.sampled_from([0.2, 1.0, 3.0]),
    top_k=st.sampled_from([1, 5, 400]),
    top_p=st.sampled_from([0.0, 0.5, 0.95, 1.0]),
    min_p=st.sampled_from([0.0, 0.3]),
    penalty=st.sampled_from([0.5, 1.0, 2.0]),
)
def test_it_draws_what_transformers_would(seed, temperature, top_k, top_p, min_p, penalty):
    logits = 2 * np.random.default_rng(seed).standard_normal(300, np.float32)
    tokens = list(range(0, 300, 3))
    steps = generation.LogitsProcessorList(
        [
            generation.RepetitionPenaltyLogitsProcessor(penalty),
            generation.TemperatureLogitsWarper(temperature),
            generation.TopKLogitsWarper(top_k),
            generation.TopPLogitsWarper(top_p),
            generation.MinPLogitsWarper(min_p),
        ]
    )
    shares = steps(torch.tensor([tokens]), torch.tensor(logits)[None]).softmax(dim=1)
    random = torch.Generator().manual_seed(seed)
    sampler = Sampler(Sampling(9, temperature, seed, top_p, top_k, penalty, min_p))
    for _ in range(3):
        assert sampler.sample(logits, tokens) == int(torch.multinomial(shares, 1, generator=random))


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        ({"presence_penalty": 1.5}, [0, 1, 0, 0, 0]),
        ({"frequency_penalty": 0.7}, [0, 0, 1, 0, 1]),
        ({"logit_bias": {2: 4.5}}, [2] * 5),
    ],
)
def test_penalties_worked_by_hand(options, expected):
    sampler = Sampler(Sampling(5, 0, 0, **options))
    logits = np.array([4, 3, 0], np.float32)
    assert [sampler.sample(logits, [0]) for _ in expected] == expected
