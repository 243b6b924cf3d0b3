"""A precision is an immutable view: switching is cheap, bounded and safe beside other threads."""

import gc
import itertools
import sys
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from runtime_support import TOKENS, logits, quantized

from anyprec_quant import AnyprecError, load, set_precision, use_precision
from anyprec_quant.inference.runtime.fused import single_token
from anyprec_quant.inference.runtime.matrices.packed_matrix import MatrixView
from anyprec_quant.inference.runtime.weights import CACHED_VIEWS

WIDTHS = (3, 8)
EXPERTS = {"num_local_experts": 2, "num_hidden_layers": 1}


@pytest.fixture(scope="module")
def mixture(tmp_path_factory):
    return quantized(tmp_path_factory.mktemp("mixture"), "mixtral", **EXPERTS)


@pytest.fixture(params=["tiny_checkpoint", "compact_checkpoint", "mixture"])
def model(request):
    return load(request.getfixturevalue(request.param))


@pytest.fixture
def eager_threads():
    """Python changes threads far more often than it usually does."""
    before = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(before)


def answer(model):
    """Through the fused blocks, and through the layers."""
    return torch.cat([logits(model, 1), logits(model, 3)], dim=1)


def by_width(model, run=answer):
    found = {}
    for bits in WIDTHS:
        set_precision(model, bits)
        found[bits] = run(model)
    assert not torch.equal(*found.values())
    return found


def run_side_by_side(model):
    expected = by_width(model)

    def run(bits):
        with use_precision(model, bits):
            return all(torch.equal(answer(model), expected[bits]) for _ in range(5))

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(run, WIDTHS * 2))
    assert torch.equal(answer(model), expected[8])


def test_two_sizes_run_at_once(model, eager_threads):
    run_side_by_side(model)


def test_they_really_overlap(tiny_checkpoint):
    model = load(tiny_checkpoint)
    expected = by_width(model, logits)
    halfway = threading.Barrier(2, timeout=60)

    def meet(*_):
        halfway.wait()

    model.model.layers[1].register_forward_pre_hook(meet)

    def run(bits):
        with use_precision(model, bits):
            return torch.equal(logits(model), expected[bits])

    with ThreadPoolExecutor(2) as pool:
        assert all(pool.map(run, WIDTHS))


@pytest.mark.filterwarnings("ignore:.*dequantized on loading")
def test_with_dequantized_tensors_they_take_turns(mixture, eager_threads):
    run_side_by_side(load(mixture, experts_implementation="eager"))


def test_a_pass_ends_at_the_width_that_it_began_with(model):
    expected = by_width(model, logits)

    def switch(*_):
        other = threading.Thread(target=set_precision, args=(model, 3))
        other.start()
        other.join()

    with model.model.layers[0].mlp.register_forward_pre_hook(switch):
        assert torch.equal(logits(model), expected[8])
    assert torch.equal(logits(model), expected[3])


def test_switching_beside_a_running_thread_leaves_no_layer_behind(model, eager_threads):
    expected = by_width(model, lambda model: logits(model, 1))
    done = threading.Event()

    def switch():
        for bits in itertools.takewhile(lambda _: not done.is_set(), itertools.cycle(WIDTHS)):
            set_precision(model, bits)

    with ThreadPoolExecutor(1) as pool:
        switching = pool.submit(switch)
        try:
            found = [logits(model, 1) for _ in range(20)]
        finally:
            done.set()
        switching.result()
    assert all(any(torch.equal(each, one) for one in expected.values()) for each in found)
    for bits in WIDTHS:
        set_precision(model, bits)
        assert torch.equal(logits(model, 1), expected[bits])


def test_an_interrupted_pass_does_not_hold_the_width(tiny_checkpoint):
    model = load(tiny_checkpoint)
    expected = by_width(model)

    def interrupt(*_):
        raise KeyboardInterrupt

    with model.model.norm.register_forward_pre_hook(interrupt), pytest.raises(KeyboardInterrupt):
        logits(model)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(set_precision, model, 3).result()
    assert torch.equal(answer(model), expected[3])


def test_blocks_nest_and_end_with_an_error_too(tiny_checkpoint):
    model = load(tiny_checkpoint)
    expected = by_width(model)
    with use_precision(model, 3):
        with pytest.raises(ZeroDivisionError), use_precision(model):
            assert torch.equal(answer(model), expected[8])
            raise ZeroDivisionError
        assert torch.equal(answer(model), expected[3])
    assert torch.equal(answer(model), expected[8])
    with pytest.raises(AnyprecError, match="from 3 to 8"), use_precision(model, 9):
        pass


def test_going_back_to_a_precision_builds_nothing(model, monkeypatch):
    expected = by_width(model)
    monkeypatch.delattr(single_token.FusedBlock, "_bind")
    monkeypatch.delattr("anyprec_quant.inference.runtime.experts._GatedExperts._bind")
    monkeypatch.delattr("anyprec_quant.inference.runtime.matrices.int8_plan.Int8Plan._pack")
    monkeypatch.delattr("anyprec_quant.inference.runtime.matrices.plain_matrix.PlainView.__init__")
    monkeypatch.delattr("anyprec_quant.inference.runtime.weights.PrecisionView.__init__")
    for bits, found in by_width(model).items():
        assert torch.equal(found, expected[bits])


@pytest.fixture
def no_collections():
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def test_only_the_last_few_views_are_kept(compact_checkpoint, no_collections):
    model = load(compact_checkpoint)
    kept = weakref.WeakSet()
    for step in range(3 * CACHED_VIEWS):
        set_precision(model, bpw=3 + step / 10)
        logits(model, 1)
        view = model.model.layers[0].mlp.up_proj.packed.at(model.lm_head.selector.view)
        assert isinstance(view, MatrixView)
        kept.add(view)
    assert len(kept) == CACHED_VIEWS


def test_the_planes_are_freed_with_the_model(compact_checkpoint, no_collections):
    model = load(compact_checkpoint)
    gc.collect()  # Loading leaves cycles of its own.
    answer(model)
    planes = weakref.ref(model.model.layers[0].mlp.up_proj.packed.planes)
    del model
    assert planes() is None


def test_the_way_back_is_at_the_width_of_the_way_there(tiny_checkpoint):
    model = load(tiny_checkpoint, dtype="float32")
    embeddings = model.model.embed_tokens.weight
    expected = torch.autograd.grad(model(TOKENS, labels=TOKENS).loss, embeddings)
    loss = model(TOKENS, labels=TOKENS).loss
    set_precision(model, 3)
    torch.testing.assert_close(torch.autograd.grad(loss, embeddings), expected, rtol=0, atol=0)


@pytest.mark.parametrize(
    ("checkpoint", "narrow"),
    [
        ("tiny_checkpoint", {"bits": 3}),
        ("compact_checkpoint", {"bpw": 4}),
        ("mixture", {"bits": 3}),
    ],
)
def test_a_compiled_model_follows_the_precision(checkpoint, narrow, request):
    model = load(request.getfixturevalue(checkpoint), dtype="float32")
    mlp = model.model.layers[0].mlp
    compiled = torch.compile(mlp, backend="eager", fullgraph=True)
    inputs = torch.ones(1, 1, model.config.hidden_size)
    widest = mlp(inputs)
    torch.testing.assert_close(compiled(inputs), widest)
    with use_precision(model, **narrow):
        assert not torch.allclose(mlp(inputs), widest, rtol=1e-4, atol=1e-5)
        torch.testing.assert_close(compiled(inputs), mlp(inputs))
    torch.testing.assert_close(compiled(inputs), widest)
