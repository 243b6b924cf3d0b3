import os
import random
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numba
import numpy as np
import pytest
import torch
from handmade import UP, decode, file_bytes, load_tensors, normal, quantize_plainly, save_source
from safetensors.numpy import save_file

from anyprec_quant import AnyprecError, calibrate, inspect, quantize, quantize_matrix
from anyprec_quant.formats.plain.tasks import compile_kernels
from anyprec_quant.kernels import quantize_channels
from anyprec_quant.kernels.support import compiler
from anyprec_quant.workers import tasks


def test_bytes_do_not_depend_on_who_does_the_work(tiny_llama, tiny_checkpoint, tmp_path):
    assert file_bytes(quantize_plainly(tiny_llama, tmp_path / "pool", workers=3)) == file_bytes(
        tiny_checkpoint
    )
    with ThreadPoolExecutor(4) as threads:
        quantize(tiny_llama, tmp_path / "threads", calibration="none", executor=threads)
        assert threads.submit(int).result() == 0
    assert file_bytes(tmp_path / "threads") == file_bytes(tiny_checkpoint)


@pytest.mark.parametrize(
    ("shape", "power", "n_init"), [((600,), 1, 1), ((600,), 2, 3), ((7, 600), 2, 1)]
)
@pytest.mark.parametrize("solver", ["lloyd", "exact"])
def test_ranges_of_rows_add_up_to_the_matrix(tmp_path, monkeypatch, shape, power, n_init, solver):
    monkeypatch.setattr(tasks, "TASK_VALUES", 1200)
    weight = normal(7, 600)
    importance = abs(normal(*shape, dtype=np.float32, scale=1)) ** power
    save_file({UP: importance}, tmp_path / "importance.safetensors")
    options = {"solver": solver, "random_state": 5}
    source = save_source(tmp_path / "model", {UP: weight})
    quantize_plainly(
        source, tmp_path / "out", importance=tmp_path / "importance.safetensors", **options
    )
    expected = quantize_matrix(weight, importance, n_init=n_init, **options)
    exact = weight.astype(np.float64)
    for width in inspect(tmp_path / "out").widths:
        values = expected.dequantize(width.bits)
        stored = decode(load_tensors(tmp_path / "out"), UP, width.bits, 600)
        np.testing.assert_array_equal(stored, values.astype(np.float16))
        error = np.sum(importance * (values - exact) ** 2) / np.sum(importance * exact**2)
        assert width.error == pytest.approx(error**0.5, rel=1e-3)


def test_saved_importances_give_the_default_result(tiny_llama, tiny_checkpoint, tmp_path):
    report = quantize(tiny_llama, tmp_path / "default", workers=1)
    assert report.calibration_tokens == calibrate(tiny_llama, tmp_path / "saved").tokens
    quantize(tiny_llama, tmp_path / "reused", importance=tmp_path / "saved", workers=1)
    default, reused, equal = (
        (folder / "model.safetensors").read_bytes()
        for folder in (tmp_path / "default", tmp_path / "reused", tiny_checkpoint)
    )
    assert default == reused != equal
    assert str(tmp_path) not in (tmp_path / "reused/config.json").read_text()


def test_sizes_are_true_and_a_dry_run_foretells_them(tiny_llama, tiny_checkpoint, tmp_path):
    planned = quantize(tiny_llama, tmp_path / "out", dry_run=True)
    real = inspect(tiny_checkpoint)
    assert not any(tmp_path.iterdir())
    stored = load_tensors(tiny_checkpoint)
    assert planned.file_bytes == real.file_bytes == sum(t.nbytes for t in stored.values())
    assert real.parameters == sum(t.size for t in load_tensors(tiny_llama).values())
    for foretold, width in zip(planned.widths, real.widths, strict=True):
        needed = sum(
            stored[name][: width.bits].nbytes + stored[f"{name}_lut{width.bits}"].nbytes
            for name in real.tensors
        )
        assert foretold.bits_per_weight == width.bits_per_weight
        assert width.bits_per_weight == 8 * needed / real.quantized_parameters


@pytest.mark.parametrize(
    ("options", "count"),
    [
        ({}, 14),
        ({"include": "*.mlp.*"}, 6),
        ({"include": ["*.q_proj", "*.k_proj"], "exclude": "model.layers.0"}, 2),
        ({"exclude": ["lm_head", "*down_proj.weight"]}, 12),
    ],
)
def test_globs(tiny_llama, tmp_path, options, count):
    assert len(quantize(tiny_llama, tmp_path / "out", dry_run=True, **options).tensors) == count


def test_a_glob_that_matches_nothing(tiny_llama, tmp_path):
    with pytest.raises(AnyprecError, match=r"'\*.down_prj' matches no weight.*mlp.down_proj"):
        quantize(tiny_llama, tmp_path / "out", exclude="*.down_prj")
    with pytest.raises(AnyprecError, match="nothing to quantize"):
        quantize(tiny_llama, tmp_path / "out", exclude="*")


def test_concurrent_calls_leave_the_caller_as_it_was(tiny_llama, tmp_path):
    def state():
        numpy_state = np.random.get_state()[1].tobytes()  # noqa: NPY002
        generators = (random.getstate(), numpy_state, torch.get_rng_state().tolist())
        return generators, torch.get_num_threads(), torch.get_default_dtype(), dict(os.environ)

    quantize(tiny_llama, tmp_path / "alone", workers=1)
    before = state()
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(lambda n: quantize(tiny_llama, tmp_path / str(n), workers=n), [1, 2, 3]))
    assert state() == before
    for name in "123":
        assert file_bytes(tmp_path / name) == file_bytes(tmp_path / "alone")


def test_a_script_needs_no_main_guard_and_no_torch(tiny_llama, tiny_checkpoint, tmp_path):
    (tmp_path / "script.py").write_text(
        "import sys, anyprec_quant\n"
        "from anyprec_quant.workers.pool import open_executor\n"
        "assert 'numba' not in sys.modules\n"
        "anyprec_quant.quantize(sys.argv[1], 'out', calibration='none', workers=2)\n"
        "anyprec_quant.quantize(sys.argv[1], 'own', calibration='none', workers=1)\n"
        "print('ran', {'torch', 'transformers'} & set(sys.modules))\n"
    )
    printed = subprocess.check_output([sys.executable, "script.py", tiny_llama], cwd=tmp_path)
    assert printed == b"ran set()\n"
    assert file_bytes(tmp_path / "out") == file_bytes(tiny_checkpoint)


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs CPU affinity")
def test_the_default_number_of_workers_honours_affinity():
    code = (
        "import os; from anyprec_quant.workers.pool import open_executor\n"
        "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])\n"
        "with open_executor(None) as pool: print(pool.submit(os.getpid).result() == os.getpid())"
    )
    assert subprocess.check_output([sys.executable, "-c", code]) == b"True\n"


def test_a_workers_notice_is_all_that_it_leaves_on_stderr():
    code = (
        "from anyprec_quant.workers.pool import open_executor\n"
        "from anyprec_quant.progress import notify\n"
        "with open_executor(2) as pool: pool.submit(notify, 'Hello').result()"
    )
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).stderr == b"Hello\n"


def test_the_notice_of_compiling_says_whether_it_will_last(monkeypatch, capsys):
    @contextmanager
    def compiling(notify):
        yield notify()

    monkeypatch.setattr(compiler, "on_compilation", compiling)
    compile_kernels([], "lloyd")
    assert "Later runs reuse them" in capsys.readouterr().err
    monkeypatch.setattr(
        quantize_channels, "quantize_channels", numba.njit(lambda: 0)
    )  # As with nowhere to write.
    compile_kernels([], "lloyd")
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err
