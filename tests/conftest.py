import gc
import os
import re

os.environ["HF_HUB_OFFLINE"] = "1"  # Tests need no network. Read when huggingface_hub is imported.
if "PYTEST_XDIST_WORKER" in os.environ:  # Threads that share cores spin while they wait.
    os.environ.setdefault("OMP_NUM_THREADS", "1")


import pytest
from hypothesis import settings

from anyprec_quant.kernels.codegen.targets import supported_targets

# Each target rounds in its own way. So that a wider CPU passes nothing that a CPU with only AVX2
# would fail, every test runs under `avx2`. Those that take `each_target` run under the widest too.
WIDEST = supported_targets()[0]
USUAL = os.environ.setdefault("ANYPREC_TARGET", "avx2" if "avx2" in supported_targets() else WIDEST)

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_collection():
    """Spare the garbage collector the million objects that torch and transformers leave."""
    gc.disable()
    try:
        import torch

        if not torch.cuda.is_available():  # Read when Triton is imported, as transformers may do.
            os.environ["TRITON_INTERPRET"] = "1"
        return (yield)
    finally:
        gc.freeze()
        gc.set_threshold(20_000)  # Later imports and Numba's compiler leave many more.
        gc.enable()


def pytest_unconfigure():
    gc.unfreeze()  # Or Triton's bindings report what was frozen as leaked.


@pytest.fixture(params=dict.fromkeys([USUAL, WIDEST]))
def each_target(request, monkeypatch):
    """The target of the models that a test loads."""
    monkeypatch.setenv("ANYPREC_TARGET", request.param)
    return request.param


@pytest.fixture
def two_blocks(monkeypatch):
    """Halve the depth of the sweep's tiny models. Use it where that loses no kind of block."""
    from support.sweep_models import SIZES

    [rule] = [rule for rule in SIZES if re.fullmatch(rule, "num_hidden_layers")]
    monkeypatch.setitem(SIZES, rule, 2)


@pytest.fixture
def anyprec(capsys, tmp_path, monkeypatch):
    """Run the command in this process, and return what it printed to stdout."""
    from anyprec_quant.cli.main import main

    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TRANSFORMERS_VERBOSITY", "warning")

    def run(*arguments):
        with pytest.raises(SystemExit) as exited:
            main([str(argument) for argument in arguments])
        assert exited.value.code == 0
        return capsys.readouterr().out

    return run


@pytest.fixture(scope="session")
def tiny_llama(tmp_path_factory):
    """A bfloat16 Llama with its tokenizer. Copy it before changing it."""
    from tiny import save_model

    return save_model(tmp_path_factory.mktemp("tiny") / "llama")


@pytest.fixture(scope="session")
def tiny_checkpoint(tiny_llama):
    """`tiny_llama`, quantized with no calibration. Copy it before changing it."""
    from anyprec_quant import quantize

    quantize(tiny_llama, tiny_llama.with_name("quantized"), calibration="none", workers=1)
    return tiny_llama.with_name("quantized")


@pytest.fixture(scope="session")
def wide_llama(tmp_path_factory):
    """A tied bfloat16 Llama, wide enough for shared codebooks to be small beside its planes."""
    from compact_support import SIZES
    from tiny import save_model

    return save_model(tmp_path_factory.mktemp("wide") / "llama", tie_word_embeddings=True, **SIZES)


@pytest.fixture(scope="session")
def compact_checkpoint(wide_llama):
    """`wide_llama`, compact, with the default calibration. Copy it before changing it."""
    from compact_support import compact

    return compact(wide_llama, wide_llama.with_name("compact"))


@pytest.fixture(scope="session")
def ollama(tmp_path_factory):
    """A real Ollama server, for tests marked `needs_ollama`."""
    from ollama_support import running_ollama

    with running_ollama(tmp_path_factory.mktemp("ollama")) as server:
        yield server
