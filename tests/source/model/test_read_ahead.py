import pytest
import torch
from support.sweep_inputs import TOKENS
from tiny import save_model

from anyprec_quant.source.model import read_ahead
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.source import open_source

BLOCKS = 12  # Past ten, the names' own order is not the model's.


@pytest.fixture
def source(tmp_path):
    return open_source(save_model(tmp_path, num_hidden_layers=BLOCKS))


def blocks_read_ahead(source, monkeypatch, hollow=False):
    """Run one pass forward and back. Return the block of each MLP that was brought in."""
    names = []
    monkeypatch.setattr(read_ahead, "bring_in", lambda tensor: names.append(tensor.name))
    streamed = StreamedModel(source, device="cpu", hollow=hollow)
    inputs = streamed.model.get_input_embeddings()(TOKENS[None]).requires_grad_()
    with torch.enable_grad():
        streamed.model(inputs_embeds=inputs).logits.sum().backward()
    streamed._read_ahead._thread.shutdown()
    assert all("_proj" in name for name in names)
    return [int(name.split(".")[2]) for name in names if "down_proj" in name]


def test_it_keeps_one_block_ahead_in_both_directions(source, monkeypatch):
    forward = range(1, BLOCKS)
    backward = reversed(range(BLOCKS - 2))
    assert blocks_read_ahead(source, monkeypatch) == [*forward, *backward]


def test_it_reads_nothing_when_memory_is_short(source, monkeypatch):
    monkeypatch.setattr(read_ahead, "free_memory", lambda _: 1000)
    assert blocks_read_ahead(source, monkeypatch) == []


def test_a_hollow_model_opens_no_file(source, monkeypatch):
    assert blocks_read_ahead(source, monkeypatch, hollow=True) == []
