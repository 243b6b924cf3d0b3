"""What the lazy and the packed tensors assume of torch, where a change would raise nothing."""

import inspect
import shutil
import warnings

import numpy as np
import pytest
import torch
from torch.fx.experimental.proxy_tensor import make_fx
from torch.nn.attention import SDPBackend, sdpa_kernel

from anyprec_quant import load
from anyprec_quant.calibration.backward import estimate_memory
from anyprec_quant.inference.runtime.matrices.packed_matrix import is_traced
from anyprec_quant.source.model.lazy import LazyTensor, MatmulSettings, Weight, read_tensor
from anyprec_quant.source.model.streaming import StreamedModel
from anyprec_quant.source.model.structure import find_structure
from anyprec_quant.source.source import open_source

VALUES = torch.arange(60.0).view(3, 4, 5) / 8
ROWS = torch.tensor([2, 0])
INPUTS = torch.arange(30.0).view(3, 2, 5)

# name: (what a model does with a stack of matrices, the matmuls that must be reported)
OPERATIONS = {
    "embedding": (lambda w: torch.nn.functional.embedding(ROWS, w[1]), 0),
    "index_select": (lambda w: w.index_select(0, ROWS), 0),
    "linear": (lambda w: torch.nn.functional.linear(INPUTS, w[1], torch.ones(4)), 1),
    "on the left": (lambda w: w[1] @ INPUTS[0].T, 1),
    "matmul": (lambda w: INPUTS @ w.mT, 3),
    "einsum": (lambda w: torch.einsum("eti,eoi->eto", INPUTS, w), 3),
    "baddbmm": (lambda w: torch.baddbmm(torch.ones(4), INPUTS, w.mT), 3),
}


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_reaches_a_lazy_tensor_in_a_form_that_it_knows(name, monkeypatch):
    """Any other form gives the same values, but from a float32 copy and with nothing observed."""
    operation, matmuls = OPERATIONS[name]
    uses = []
    watched = MatmulSettings(torch.device("cpu"), observer=lambda use, _: uses.append(use))
    lazy = LazyTensor(Weight("w", VALUES.shape, VALUES.bfloat16, watched), VALUES.to("meta"))
    monkeypatch.setattr(LazyTensor, "dense", lambda _: pytest.fail("The weight was widened."))
    torch.testing.assert_close(operation(lazy), operation(VALUES))
    assert len(uses) == matmuls


def test_a_file_tensor_is_mapped_and_not_copied(tiny_llama, tmp_path):
    stored = open_source(shutil.copytree(tiny_llama, tmp_path / "m")).tensors["model.norm.weight"]
    tensor = read_tensor(stored)
    stored.write(np.full(stored.shape, 7))
    assert tensor.unique().tolist() == [7]


def test_values_are_found_when_attention_is_not_fused(tiny_llama):
    """torch falls back on this when keys and values differ in size, or on a device without."""
    with sdpa_kernel(SDPBackend.MATH):
        structure = find_structure(StreamedModel(open_source(tiny_llama), device="cpu"))
    assert {name.split(".")[-2] for name in structure.values} == {"v_proj"}


def test_the_memory_estimate_counts_each_saved_storage_once(tiny_llama, monkeypatch):
    streamed = StreamedModel(open_source(tiny_llama), device="cpu")
    structure = find_structure(streamed)
    size = 2**20
    streamed.model.get_parameter("model.norm.weight").requires_grad_()

    def estimate(storages, views):
        def logits(window):
            total = streamed.model.model.norm.weight[0]
            for _ in range(storages):
                saved = torch.ones(size // 4)
                for start in range(views):
                    total = (total * saved[start:]).mean()
            return total.expand(len(window), 2)

        monkeypatch.setattr(streamed, "logits", logits)
        return estimate_memory(streamed, structure, torch.zeros(4, dtype=torch.int64))

    assert estimate(1, 3) == estimate(1, 1)
    assert estimate(4, 1) - estimate(1, 1) == 3 * size


@pytest.mark.parametrize(
    "record", [lambda f, x: torch.export.export(f, (x,)).module(), lambda f, x: make_fx(f)(x)]
)
def test_a_recorded_graph_holds_the_matmul(tiny_checkpoint, record):
    layer = load(tiny_checkpoint, 3, "float32").model.layers[0].mlp.up_proj
    graph = record(layer, torch.zeros(1, 64))
    weights = layer.weight.clone()
    inputs = torch.ones(1, 64)
    torch.testing.assert_close(graph(inputs), inputs @ weights.T)


@pytest.mark.skipif(not hasattr(torch.jit, "trace"), reason="this torch has removed it")
def test_a_jit_trace_is_noticed():
    seen = []

    def double(tensor):
        seen.append(is_traced())
        return 2 * tensor

    double(INPUTS)
    with warnings.catch_warnings(action="ignore"):  # Newer torch deprecates it.
        torch.jit.trace(double, INPUTS, check_trace=False)
    assert seen == [False, True]


def test_cuda_can_be_asked_for_bfloat16_without_emulation():
    """The call itself needs a GPU."""
    assert "including_emulation" in inspect.signature(torch.cuda.is_bf16_supported).parameters
