"""Batching and the prompt cache."""

import pytest
from engine_support import alone, finish, open_engine, start, text
from fused_support import family_checkpoint

from anyprec_quant.inference.engine.prompt_cache import PromptCache

# Compact, plain, with experts, with shared keys, and through transformers.
KINDS = ["qwen3", "mistral", "qwen3_moe", "gemma4", "float16"]


def engine_of(kind, tmp_path_factory):
    if kind == "float16":
        return open_engine(family_checkpoint(tmp_path_factory, "qwen3"), "float16")
    return open_engine(family_checkpoint(tmp_path_factory, kind))


@pytest.fixture(scope="module", params=KINDS)
def loaded(request, tmp_path_factory):
    return engine_of(request.param, tmp_path_factory)


@pytest.fixture(scope="module")
def fused(tmp_path_factory):
    return open_engine(family_checkpoint(tmp_path_factory, "qwen3"))


def with_cache(engine, max_bytes):
    engine.scheduler.prompt_cache = PromptCache(max_bytes, engine.scheduler.runner.chunk_alignment)
    return engine


@pytest.mark.parametrize("kind", [*KINDS, "mixtral", "qwen3_5_moe"])
def test_company_changes_no_bit(kind, each_target, tmp_path_factory):
    engine = engine_of(kind, tmp_path_factory)
    requests = [
        {"tokens": text(length, length), "new_tokens": 4 + n, "bits": 3 + (n == 2), "seed": n}
        for n, length in enumerate([1, 2, 9, 30, 5, 63, 300])
    ]
    expected = [alone(engine, **request).logprobs for request in requests]
    together = [start(engine, **request) for request in requests]
    finish(engine, *together)
    assert [sequence.logprobs for sequence in together] == expected


def test_the_prompt_cache_changes_no_bit_of_a_repeatable_sequence(loaded):
    first = alone(with_cache(loaded, 0), text(280))
    prompts = [text(280), text(270) + text(3), first.tokens + text(9), text(100)]
    expected = [alone(loaded, prompt).logprobs for prompt in prompts]
    engine = with_cache(loaded, 1e9)
    alone(engine, text(280))
    alone(engine, prompts[2])  # It reuses generated tokens, which the next must not take from it.
    found = [alone(engine, prompt, is_repeatable=True) for prompt in prompts]
    assert [sequence.logprobs for sequence in found] == expected
    is_exact = engine.scheduler.runner.chunk_alignment == 1
    cached = [sequence.cached_tokens for sequence in found]
    assert cached == ([279, 270, 279, 99] if is_exact else [279, 256, 256, 0])


def test_the_next_turn_reads_only_what_is_new(loaded):
    engine = with_cache(loaded, 1e9)
    first = alone(engine, text(20))
    assert first.cached_tokens == 0
    assert alone(engine, first.tokens + text(9)).cached_tokens == 24
    assert alone(engine, first.tokens, bits=3).cached_tokens == 0


def test_a_recurrent_state_serves_only_its_own_length(tmp_path_factory):
    engine = with_cache(engine_of("qwen3_5", tmp_path_factory), 0)
    prompts = [text(70), text(70) + text(200, 1), text(60) + text(3, 1)]
    expected = [alone(engine, prompt).logprobs for prompt in prompts]
    first = alone(with_cache(engine, 1e9), text(70))
    found = [alone(engine, prompt, is_repeatable=True) for prompt in prompts]
    assert [sequence.logprobs for sequence in found] == expected
    assert [sequence.cached_tokens for sequence in found] == [69, 69, 0]
    assert alone(engine, first.tokens + text(9)).cached_tokens == 74


def test_a_state_that_was_left_amid_a_chunk_is_not_reused(tmp_path_factory):
    engine = with_cache(engine_of("qwen3_5", tmp_path_factory), 0)
    expected = alone(engine, text(300)).logprobs
    dropped = start(with_cache(engine, 1e9), text(300))
    with engine.running():
        for _ in range(3):  # Both blocks of the first chunk, and one of the second.
            engine.step()
    engine.scheduler.remove(dropped)
    assert alone(engine, text(300)).logprobs == expected


def test_running_sequences_share_passes_and_a_prompt(fused, monkeypatch):
    engine = with_cache(fused, 1e9)
    runner = engine.scheduler.runner
    sizes = []
    decode = runner.decode
    monkeypatch.setattr(runner, "decode", lambda m, c, t: sizes.append(len(c)) or decode(m, c, t))
    sequences = [start(engine, text(30), seed=seed) for seed in range(3)]
    finish(engine, *sequences)
    assert sizes == [3] * 5 and [each.cached_tokens for each in sequences] == [0, 29, 29]
    # They went on from one half-filled page.
    for seed, sequence in enumerate(sequences):
        assert sequence.logprobs == alone(with_cache(fused, 0), text(30), seed=seed).logprobs


def test_a_short_request_does_not_wait_for_a_long_prompt(fused):
    engine = with_cache(fused, 0)
    long = start(engine, text(500))
    with engine.running():
        engine.step()
    short = start(engine, text(10), new_tokens=1)
    finish(engine, long, short)
    assert short.times[0] < long.times[0]


def test_a_long_prompt_is_read_though_shorter_ones_keep_coming(fused):
    engine = with_cache(fused, 0)
    long = start(engine, text(500), new_tokens=1)
    others = [start(engine, text(200), new_tokens=1) for _ in range(3)]
    for _ in range(12):
        finish(engine, others.pop(0))
        others.append(start(engine, text(200), new_tokens=1))
    is_answered = bool(long.new_tokens)
    finish(engine, long, *others)
    assert is_answered


def test_a_pause_changes_no_bit(loaded):
    engine = with_cache(loaded, 0)
    expected = alone(engine, text(9)).logprobs
    sequence = start(engine, text(9))
    while not sequence.finish_reason:  # Also in the midst of its prompt.
        engine.scheduler.pause(sequence)
        before = len(sequence.tokens)
        alone(engine, text(2), new_tokens=1, bits=3)
        assert len(sequence.tokens) == before
        engine.scheduler.add(sequence)
        with engine.running():
            engine.step()
    assert finish(engine, sequence).logprobs == expected


def test_the_prompt_cache_keeps_to_its_bound(fused):
    page = 2 * 2 * 2 * 64 * 32 * 2
    engine = with_cache(fused, 3 * page)
    for number in range(4):
        alone(engine, text(20, number))
        assert engine.scheduler.prompt_cache.nbytes == min(number + 1, 3) * page
    assert [alone(engine, text(20, n)).cached_tokens for n in (1, 0, 1, 2)] == [19, 0, 19, 0]
    alone(engine, text(400))
    assert 128 < alone(engine, text(400)).cached_tokens <= 192


def test_a_failure_ends_only_its_own_sequence(fused):
    engine = with_cache(fused, 0)
    expected = alone(engine, text(9)).logprobs
    broken = start(engine, text(9))
    broken.sampler.sample = lambda *_: 1 / 0
    assert finish(engine, start(engine, text(9))).logprobs == expected
    assert broken.finish_reason == "error" and isinstance(broken.error, ZeroDivisionError)
    engine.scheduler.remove(broken)
