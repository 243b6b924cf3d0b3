"""Both runners give the logits of transformers' forward pass."""

import pytest
import torch
from compact_support import compact
from engine_support import alone, open_engine, text
from fused_support import PLAIN, family_checkpoint, needs_integers
from tiny import save_model

from anyprec_quant import load
from anyprec_quant.inference.engine import fused_runner, transformers_runner
from anyprec_quant.inference.engine.fused_runner import FusedRunner
from anyprec_quant.inference.engine.runner import long_rope_start
from anyprec_quant.inference.engine.transformers_runner import TransformersRunner
from anyprec_quant.inference.runtime.hf.fused_families import FAMILIES
from anyprec_quant.inference.runtime.matrices import int8_plan


def as_matrix(logprobs):
    """[tokens, vocabulary], less each row's mean."""
    rows = torch.tensor([[value for _, value in sorted(each.top)] for each in logprobs])
    return rows - rows.mean(dim=1, keepdim=True)


@torch.no_grad()
def expected_after(model, tokens, lengths):
    """The logits after each length of the text, less each row's mean."""

    def logits(length):
        return model(torch.tensor([tokens[:length]]), use_cache=False).logits[0]

    if long_rope_start(model.config):  # It goes by the whole text's length.
        rows = [logits(length)[-1] for length in lengths]
    else:
        rows = logits(max(lengths))[[length - 1 for length in lengths]]
    return torch.stack([row - row.mean() for row in rows]).float()


@needs_integers
@pytest.mark.parametrize("family", FAMILIES)
def test_fused_blocks(family, each_target, tmp_path_factory, monkeypatch):
    """Across a piece, a page, a window, and Phi-3's change of rope at 72 tokens."""
    monkeypatch.setattr(fused_runner, "CHUNK_TOKENS", 40)
    checkpoint = family_checkpoint(tmp_path_factory, family)
    engine = open_engine(checkpoint)
    assert isinstance(engine.scheduler.runner, FusedRunner)
    assert engine.scheduler.runner.is_thread_invariant == (family not in PLAIN)
    models = [load(checkpoint, bits=4, dtype=dtype) for dtype in ("float32", "bfloat16")]

    def assert_as_close_as_transformers(logprobs, tokens, lengths):
        exact, rounded = (expected_after(model, tokens, lengths) for model in models)
        assert (as_matrix(logprobs) - exact).norm() < 1.3 * (rounded - exact).norm()

    sequence = alone(engine, text(62), new_tokens=14, bits=4)
    with monkeypatch.context() as patch:
        # The yardstick must take the kernel for generated tokens too. Without VNNI its inputs have
        # seven bits, and those of the tiled kernel for prompts have eight.
        patch.setattr(int8_plan, "MIN_TILED_TOKENS", len(sequence.tokens))
        assert_as_close_as_transformers(sequence.logprobs, sequence.tokens, range(62, 76))
    scores = alone(engine, text(70), new_tokens=1, bits=4, scores_prompt=True).prompt_logprobs
    assert len(scores) == 69
    assert_as_close_as_transformers(scores[::8], text(70), range(1, 70, 8))


@pytest.mark.parametrize(
    ("model_type", "settings"),
    [
        ("gpt2", {}),
        ("mistral", {"sliding_window": 8}),
        ("mamba", {}),
        ("rwkv", {}),
        ("openai-gpt", {}),  # It has no cache.
        ("lfm2", {"layer_types": ["conv", "full_attention"]}),
    ],
)
def test_any_other_model(model_type, settings, tmp_path, monkeypatch):
    monkeypatch.setattr(transformers_runner, "CHUNK_TOKENS", 10)
    engine = open_engine(
        save_model(tmp_path, model_type, torch.float32, **settings), cache_bytes=1e9
    )
    assert isinstance(engine.scheduler.runner, TransformersRunner)
    first = alone(engine, text(25))
    # It goes on, goes back, and reads the prompt for its scores.
    for prompt in (text(25), first.tokens + text(3), text(12) + text(4, 1)):
        sequence = alone(engine, prompt)
        expected = expected_after(
            engine.model, sequence.tokens, range(len(prompt), len(prompt) + 5)
        )
        torch.testing.assert_close(as_matrix(sequence.logprobs), expected, atol=1e-4, rtol=1e-3)
    scored = alone(engine, text(6), scores_prompt=True)
    expected = expected_after(engine.model, text(6), range(1, 6))
    torch.testing.assert_close(as_matrix(scored.prompt_logprobs), expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("published", [torch.float16, torch.float32])
def test_any_published_dtype_is_fused_unless_another_is_asked_for(tmp_path, published):
    source = save_model(tmp_path / "source", dtype=published)
    checkpoint = compact(source, tmp_path / "packed", calibration="none", check=False)
    assert isinstance(open_engine(checkpoint).scheduler.runner, FusedRunner)
    engine = open_engine(checkpoint, str(published).removeprefix("torch."))
    assert isinstance(engine.scheduler.runner, TransformersRunner)
    assert open_engine(source).model.dtype == published
