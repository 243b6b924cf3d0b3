"""Drafting saves wide passes, and changes no answer."""

import pytest
from engine_support import alone, finish, open_engine, start, text
from fused_support import family_checkpoint

from anyprec_quant.inference.engine import fused_runner
from anyprec_quant.inference.engine.prompt_cache import PromptCache
from anyprec_quant.inference.engine.sequence import Sequence

NEW_TOKENS = 40


@pytest.fixture(scope="module", params=["qwen3", "gemma3", "phi3"])
def engine(request, tmp_path_factory):
    return open_engine(family_checkpoint(tmp_path_factory, request.param))


@pytest.fixture(autouse=True)
def at_any_length(monkeypatch):
    """These models' weights are smaller than a few pages of their cache."""
    monkeypatch.setattr(fused_runner, "_MAX_CACHE_SHARE", 1000)


@pytest.fixture
def passes(engine, monkeypatch):
    """The tokens in each pass that looks ahead: one in a draft, and two in its check."""
    decoder = engine.scheduler.runner._decoder
    look_ahead = decoder.look_ahead
    sizes = []

    def counted(precision, cache, tokens, rope_length):
        sizes.append(len(tokens))
        return look_ahead(precision, cache, tokens, rope_length)

    monkeypatch.setattr(decoder, "look_ahead", counted)
    return sizes


def in_company(engine, tokens, **options):
    """Sequences that share a pass never draft."""
    sequence = start(engine, tokens, **options)
    return finish(engine, sequence, start(engine, text(3), **options))


@pytest.mark.parametrize("length", [1, 20, 50])
def test_it_changes_no_bit_and_saves_passes(engine, passes, length):
    expected = in_company(engine, text(length), new_tokens=NEW_TOKENS, seed=length)
    assert not passes or engine.scheduler.runner._long_rope_start
    passes.clear()
    found = alone(engine, text(length), new_tokens=NEW_TOKENS, seed=length)
    assert found.logprobs == expected.logprobs
    assert NEW_TOKENS // 3 < passes.count(2) < 0.8 * NEW_TOKENS


def test_wrong_guesses_change_nothing_and_soon_end_it(engine, passes, monkeypatch):
    expected = in_company(engine, text(9), new_tokens=20)
    passes.clear()
    unused = min(set(range(250)) - set(expected.new_tokens))
    monkeypatch.setattr(Sequence, "guess", lambda *_: unused)
    assert alone(engine, text(9), new_tokens=20).logprobs == expected.logprobs
    assert passes == [1, 2] * 8


@pytest.mark.parametrize("steps", [6, 7])
def test_another_may_join_and_leave_between_a_guess_and_its_use(engine, passes, steps):
    expected = in_company(engine, text(9), new_tokens=20)
    sequence = start(engine, text(9), new_tokens=20)
    with engine.running():
        for _ in range(steps):
            engine.step()
    assert passes
    finish(engine, start(engine, text(4), new_tokens=1))
    assert finish(engine, sequence).logprobs == expected.logprobs


def test_the_prompt_cache_holds_no_guess(engine, monkeypatch):
    def second_turn(run):
        monkeypatch.setattr(engine.scheduler, "prompt_cache", PromptCache(1e9, 1))
        first = run(engine, text(9), new_tokens=11)
        return alone(engine, first.tokens + text(5), new_tokens=1)

    found = second_turn(alone)
    assert found.cached_tokens == 19
    assert found.logprobs == second_turn(in_company).logprobs


def test_a_narrow_size_and_a_long_text_do_not_draft(engine, passes, monkeypatch):
    alone(engine, text(9), bits=4)
    monkeypatch.setattr(fused_runner, "_MAX_CACHE_SHARE", 0.01)
    alone(engine, text(100))
    assert not passes
    monkeypatch.setattr(fused_runner, "_MAX_CACHE_SHARE", 1000)
    alone(engine, text(100))
    assert passes
