"""Loaded models with the GPU's kernels. What needs CUDA graphs is skipped without a GPU."""

import copy
import gc
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from fused_support import IN_FORWARD_PASS, assert_close, family_checkpoint
from gpu_support import DEVICE, needs_gpu, use_kernels
from runtime_support import TOKENS, quantized
from torch.utils._pytree import tree_leaves
from transformers import DynamicCache, StaticCache

from anyprec_quant import load, set_precision
from anyprec_quant.inference.runtime.fused import cuda_graphs, graphed_block
from anyprec_quant.inference.runtime.fused.parts import BlockWeights
from anyprec_quant.inference.runtime.hf import fused_forward
from anyprec_quant.inference.runtime.matrices import gpu_view
from anyprec_quant.inference.runtime.weights import CACHED_VIEWS

pytestmark = pytest.mark.filterwarnings("error:(The GPU kernels|CUDA graphs) cannot")
SMALL = {"num_hidden_layers": 1, "num_experts_per_tok": 2, "head_dim": 16, "hidden_size": 32}
# A matrix for each expert; then 3D, transposed and interleaved, with biases.
MIXTURES = {
    "qwen3_moe": {"num_experts": 3, "moe_intermediate_size": 16},
    "gpt_oss": {"num_local_experts": 3, "intermediate_size": 16},
}


@pytest.fixture
def replays(monkeypatch):
    """An entry for each time that a block's graphs were replayed."""
    seen = []
    replay = graphed_block._Graphs.replay
    monkeypatch.setattr(graphed_block._Graphs, "replay", lambda *a: seen.append(1) or replay(*a))
    monkeypatch.setattr(cuda_graphs, "_last_uses", {})
    return seen


def decode(model, cache=None, mode=torch.no_grad):
    """Six tokens, one at a time, of which the second is masked."""
    cache = DynamicCache(config=model.config) if cache is None else cache
    tokens = TOKENS.to(model.device)
    mask = torch.arange(6, device=model.device)[None] != 1
    with mode():
        steps = [
            model(tokens[:, i, None], attention_mask=mask[:, : i + 1], past_key_values=cache).logits
            for i in range(6)
        ]
    return torch.cat(steps, dim=1).detach().float().cpu()


@pytest.mark.parametrize(("family", "compact"), [("qwen3_moe", False), ("gpt_oss", True)])
def test_experts_are_routed_by_the_kernel(tmp_path, monkeypatch, family, compact):
    options = {"compact": compact, "parent_bits": 4}
    checkpoint = quantized(tmp_path, family, options, **SMALL, **MIXTURES[family])
    experts = load(checkpoint, dtype="float32").model.layers[0].mlp.experts
    inputs = torch.randn(2, 32, generator=torch.Generator().manual_seed(0), requires_grad=True)
    routing = torch.tensor([[2, 0], [1, 2]]), torch.tensor([[0.7, 0.3], [0.4, 0.6]])

    def run(module, device):
        outputs = module(*(each.to(device) for each in (inputs, *routing)))
        return outputs.cpu(), *torch.autograd.grad(outputs.square().sum(), inputs)

    expected = run(experts, "cpu")
    launched = use_kernels(monkeypatch)
    found = run(copy.deepcopy(experts).to(DEVICE), DEVICE)
    for own, wanted in zip(found, expected, strict=True):
        assert (own - wanted).norm() < 1e-4 * wanted.norm()
    assert {"matvec", "unpack"} <= set(launched)


@pytest.mark.parametrize("family", ["qwen3", "gemma3", "phi3", "qwen2_moe", "granitemoe"])
def test_the_steps_of_the_graphs_are_the_blocks_own(family, tmp_path_factory, monkeypatch):
    """The same steps, with no graph and no GPU. In float32, the CPU's own would stand aside."""
    monkeypatch.setattr(fused_forward, "FusedBlock", graphed_block.GraphedBlock)
    monkeypatch.setattr(BlockWeights, "fits_kernels", lambda weights: True)
    model = load(family_checkpoint(tmp_path_factory, family), dtype="float32")
    expected = decode(model, mode=torch.enable_grad)
    monkeypatch.setattr(type(model.model.layers[0]), "forward", None)
    torch.testing.assert_close(decode(model), expected, rtol=1e-4, atol=1e-4)


class Recording:
    """Like a CUDA graph, it does its steps again on the same tensors, and into the same ones."""

    def __init__(self, steps):
        self.steps = steps
        self.results = steps()

    def replay(self):
        for old, new in zip(tree_leaves(self.results), tree_leaves(self.steps()), strict=True):
            old.copy_(new)

    def pool(self):
        return None


@pytest.fixture
def recorded(tmp_path_factory, monkeypatch):
    """A model whose blocks take the GPU's way on the CPU, with torch in place of the kernels."""
    monkeypatch.setattr(gpu_view, "is_on_gpu", lambda tensor: True)
    monkeypatch.setattr(gpu_view.GpuKernels, "run", lambda *_: None)
    monkeypatch.setattr(gpu_view.GpuKernels, "plan", lambda kernels: kernels._views[0])
    monkeypatch.setattr(fused_forward, "FusedBlock", graphed_block.GraphedBlock)
    monkeypatch.setattr(BlockWeights, "fits_kernels", lambda weights: True)
    monkeypatch.setattr(cuda_graphs, "_has_failed", threading.Event())
    monkeypatch.setattr(cuda_graphs, "capture", lambda steps, _: (r := Recording(steps), r.results))
    return load(family_checkpoint(tmp_path_factory, "qwen3"), dtype="float32")


def test_each_size_has_graphs_of_its_own(recorded, replays):
    for mode, bits in ((torch.inference_mode, 4), (torch.no_grad, 3), (torch.no_grad, 4)):
        set_precision(recorded, bits)
        expected = decode(recorded, mode=torch.enable_grad)
        torch.testing.assert_close(decode(recorded, mode=mode), expected, rtol=1e-4, atol=1e-4)
    # In two blocks. A size's first token has no graphs, and its second tries them.
    assert len(replays) == 2 * 3 * 6


def test_a_wrong_graph_is_never_used(recorded, replays, monkeypatch):
    monkeypatch.setattr(Recording, "replay", lambda recording: None)
    with pytest.warns(UserWarning, match="CUDA graphs cannot"):
        found = decode(recorded)
    expected = decode(recorded, mode=torch.enable_grad)
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-4)
    assert len(replays) == 1


def test_no_graph_is_captured_while_another_thread_is_active(recorded, replays, monkeypatch):
    monkeypatch.setattr(cuda_graphs, "QUIET_SECONDS", 1000)
    cuda_graphs.note_use()
    with ThreadPoolExecutor(1) as pool:
        without_graphs = pool.submit(decode, recorded).result()
    assert not replays
    assert torch.equal(decode(recorded), without_graphs)
    assert replays


def test_a_cpu_needs_no_triton():
    script = (
        "import sys; import anyprec_quant.inference.runtime.experts;"
        "import anyprec_quant.inference.runtime.weights;"
        "import anyprec_quant.inference.runtime.fused.graphed_block;"
        "sys.exit('triton' in sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


@needs_gpu
@pytest.mark.parametrize("family", IN_FORWARD_PASS)
def test_graphs_give_the_blocks_own_forward_pass(family, tmp_path_factory, replays):
    model = load(family_checkpoint(tmp_path_factory, family), device_map="cuda")
    for mode, precision in ((torch.inference_mode, {}), (torch.no_grad, {"bits": 3})):
        set_precision(model, **precision)
        expected = decode(model, mode=torch.enable_grad)
        assert not replays
        first = decode(model, mode=mode)
        assert_close(first, expected)
        assert torch.equal(decode(model), first)  # Now the first token has graphs too.
        assert_close(decode(model, StaticCache(model.config, 16)), expected)
        assert len(replays) == 2 * 3 * 6
        replays.clear()


@needs_gpu
def test_moves_copies_and_threads(compact_checkpoint):
    model = load(compact_checkpoint, dtype="float32")
    expected = decode(model)
    first = decode(model.cuda())
    torch.testing.assert_close(first, expected, rtol=1e-3, atol=1e-4)
    in_use = torch.cuda.memory_allocated()
    assert torch.equal(decode(model.cpu()), expected)
    assert torch.cuda.memory_allocated() < in_use
    filler = [torch.full((1 << 16,), 255, device="cuda") for _ in range(64)]  # Where it was.
    assert torch.equal(decode(model.cuda()), first)
    with ThreadPoolExecutor(4) as pool:
        for found in pool.map(decode, [copy.deepcopy(model)] * 8):
            assert torch.equal(found, first)
    del filler


@needs_gpu
@torch.no_grad()
def test_a_users_graph_keeps_its_size(compact_checkpoint):
    model = load(compact_checkpoint, device_map="cuda")
    tokens = TOKENS[:, :1].cuda()
    set_precision(model, bits=4)
    expected = model(tokens + 1, use_cache=False).logits.float()
    graph = torch.cuda.CUDAGraph()
    with torch.cuda.graph(graph):
        logits = model(tokens, use_cache=False).logits
    for step in range(2 * CACHED_VIEWS):
        set_precision(model, bpw=6 + step / 20)
        gc.collect(0)
        model(tokens, use_cache=False)
    tokens += 1
    graph.replay()
    assert_close(logits.float(), expected)


@torch.no_grad()
def test_a_compiled_graph_calls_the_kernels(tmp_path, monkeypatch):
    checkpoint = quantized(tmp_path, options={"compact": True}, **SMALL, intermediate_size=32)
    tokens = TOKENS[:, :1]

    def first_layers(model):
        return torch.nn.Sequential(model.model.embed_tokens, model.model.layers[0].mlp.up_proj)

    model = load(checkpoint, dtype="float32")
    expected = {}
    for bits in (4, 3):
        set_precision(model, bits)
        expected[bits] = first_layers(model)(tokens)
    launched = use_kernels(monkeypatch)
    model = load(checkpoint, dtype="float32", device_map=DEVICE)
    how = {"mode": "reduce-overhead"} if DEVICE == "cuda" else {"backend": "eager"}
    compiled = torch.compile(first_layers(model), fullgraph=True, **how)
    for bits in (4, 3):
        set_precision(model, bits)
        launched.clear()
        for _ in range(3 if DEVICE == "cuda" else 1):  # The third call replays a CUDA graph.
            found = compiled(tokens.to(DEVICE)).cpu()
        assert {"matvec", "unpack"} <= set(launched)
        torch.testing.assert_close(found, expected[bits], rtol=1e-4, atol=1e-6)
