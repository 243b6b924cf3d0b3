"""A long window's logits come in pieces, and every result is that of the whole window."""

import numpy as np
import pytest
import torch
from safetensors.torch import load_file
from tiny import save_model
from torch.utils._python_dispatch import TorchDispatchMode
from transformers import AutoModelForCausalLM

from anyprec_quant import calibrate, evaluate, quantize
from anyprec_quant.calibration import sensitivities
from anyprec_quant.source.model import harness
from anyprec_quant.source.model.harness import LanguageHead, token_spans
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

WINDOW = torch.arange(50) * 5
VOCABULARY = 258
PIECE = 13  # tokens
# Windows of 50 tokens, and a last one that is a single piece.
TEXT = ["Five boxing wizards jump quickly, and then they rest for a while. " * 4 + "So."]


@pytest.fixture
def in_pieces(monkeypatch):
    """Call it, and from then on a piece has `PIECE` tokens."""
    return lambda size=VOCABULARY: monkeypatch.setattr(harness, "LOGITS_AT_ONCE", PIECE * size)


class MostTokens(TorchDispatchMode):
    """The most tokens of any new tensor with a column for each token of the vocabulary."""

    found = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        result = func(*args, **(kwargs or {}))
        is_new = type(result) is torch.Tensor and not (func.is_view or result.is_meta)
        if is_new and result.shape[-1:] == (VOCABULARY,) and result.shape != (64, VOCABULARY):
            self.found = max(self.found, result.numel() // VOCABULARY)
        return result


def test_spans_cover_the_window_within_the_limit():
    spans = token_spans(4000, 128_000)
    assert [token for span in spans for token in range(4000)[span]] == list(range(4000))
    assert {span.stop - span.start for span in spans} == {250}
    assert token_spans(256, 128_256) == [slice(0, 256)]


@pytest.mark.parametrize(
    ("family", "settings"),
    [
        ("gemma2", {"final_logit_softcapping": 0.2, "head_dim": 16}),
        ("granite", {"logits_scaling": 8.0}),
    ],
)
@torch.no_grad()
def test_what_follows_the_head_is_applied_to_each_piece(tmp_path, in_pieces, family, settings):
    folder = save_model(tmp_path, family, **settings)
    expected = AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)(WINDOW[None])
    in_pieces()
    head = LanguageHead.of(StreamedModel(open_source(folder), exact=True))
    pieces = list(map(head.predict(WINDOW), head.spans(WINDOW)))
    assert len(pieces) == 4
    torch.testing.assert_close(torch.cat(pieces), expected.logits[0])


@torch.no_grad()
def test_a_head_that_is_called_twice_takes_the_window_whole(tiny_llama, in_pieces):
    model = AutoModelForCausalLM.from_pretrained(tiny_llama)

    def forward(window):
        return model(window[None]).logits[0] + model(window.flip(0)[None]).logits[0]

    in_pieces()
    head = LanguageHead(model, forward)
    [span] = head.spans(WINDOW)
    assert torch.equal(head.predict(WINDOW)(span), forward(WINDOW))


def test_evaluate_gives_the_same_figures(wide_llama, compact_checkpoint, in_pieces):
    def figures():
        options = {"text": TEXT, "reference": wide_llama, "seq_len": 50, "samples": 2}
        widths = evaluate(compact_checkpoint, bits=[2, 4], **options).widths
        measures = ("perplexity", "kl", "top1_agreement")
        return [list(vars(getattr(w, measure)).values()) for w in widths for measure in measures]

    whole = figures()
    in_pieces(300)
    np.testing.assert_allclose(figures(), whole, rtol=1e-3)


def test_gradients_are_the_same(tiny_llama, tmp_path, in_pieces, monkeypatch):
    # The random signs would be drawn in another order.
    monkeypatch.setattr(sensitivities, "probe_gradient", lambda values, _: values.sin())

    def measure(name, **options):
        calibrate(tiny_llama, tmp_path / name, text=TEXT, seq_len=130, samples=3, **options)
        return load_file(tmp_path / name)

    methods = {"fisher": {"method": "fisher"}, "compact": {"compact": True}}
    whole = {name: measure(name, **options) for name, options in methods.items()}
    in_pieces()
    for name, options in methods.items():
        found = measure(f"{name} in pieces", **options)
        for key, expected in whole[name].items():
            if key.endswith(".weight"):
                assert (found[key] - expected).norm() < 0.01 * expected.norm(), (name, key)
    monkeypatch.setattr(sensitivities, "free_memory", lambda _: 0)
    in_step = measure("in step", compact=True)
    assert all(torch.equal(in_step[key], found[key]) for key in found)


@pytest.mark.parametrize("job", ["evaluate", "compact", "fisher", "stages"])
def test_no_job_holds_a_windows_logits(tiny_llama, tiny_checkpoint, tmp_path, in_pieces, job):
    amount = {"seq_len": 50, "samples": 2}
    output = tmp_path / "out"
    in_pieces()
    with MostTokens() as most:
        if job == "evaluate":
            evaluate(tiny_checkpoint, reference=tiny_llama, bits=3, **amount)
        elif job == "stages":
            stages = {"refine": True, "distill": True, "parent_bits": 3, "include": "*.1.*.up_proj"}
            quantize(tiny_llama, output, calibration=TEXT, workers=1, **stages, **amount)
        else:
            options = {"compact": True} if job == "compact" else {"method": job}
            calibrate(tiny_llama, output, **options, **amount)
    assert most.found == PIECE
