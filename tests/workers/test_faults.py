"""Real processes, real signals and a real write limit."""

import os
import resource
import signal
import subprocess
import sys
import time
from contextlib import contextmanager, suppress
from unittest.mock import Mock

import psutil
import pytest
from handmade import file_bytes, normal, quantize_plainly, save_source

from anyprec_quant import quantize
from anyprec_quant.formats import folder_output
from anyprec_quant.source.model.streaming import StreamedModel

SHARD_BYTES = 2**18
# The command itself, with shards small enough that a test's model fills many. It does not start
# the last one until stdin is closed, so that however slow a test is, its fault comes in time.
LAUNCHER = f"""
import sys
from anyprec_quant.files import folder
from anyprec_quant.cli.main import main
from anyprec_quant.workers import shards

def open_shard(name, *arguments, unchanged=shards._open):
    if name.startswith("model-00040"):
        sys.stdin.read()
    return unchanged(name, *arguments)

folder.SHARD_BYTES, shards._TASKS_AHEAD, shards._open = {SHARD_BYTES}, 8, open_shard
main()
"""
SMALL_SHARDS = [sys.executable, "-c", LAUNCHER]
LAYERS = 40


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


def run(*arguments, **options):
    return subprocess.run(
        [*SMALL_SHARDS, *arguments], input="", capture_output=True, text=True, **options
    )


@contextmanager
def started(*arguments):
    process = subprocess.Popen(
        [*SMALL_SHARDS, *arguments],
        stdin=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )
    try:
        yield process
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def staged(output):
    return output.with_name(f".{output.name}.partial")


def finished_shards(output):
    return sorted(note.stem for note in staged(output).glob("scratch/model-*.json"))


def workers(process):
    children = psutil.Process(process.pid).children()
    return [child for child in children if "popen_loky" in " ".join(child.cmdline())]


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


@pytest.fixture(scope="module")
def job(tmp_path_factory):
    """The arguments of a job of a second or so, and the files that it writes."""
    folder = tmp_path_factory.mktemp("faults")
    weight = normal(256, 1024, dtype="float32")
    tensors = {f"model.layers.{i}.mlp.up_proj.weight": weight + i for i in range(LAYERS)}
    arguments = [
        "quantize",
        "--calibration=none",
        "--workers=2",
        save_source(folder / "model", tensors),
    ]
    assert run(*arguments, folder / "unbroken").returncode == 0
    return arguments, file_bytes(folder / "unbroken")


def ctrl_c(process):
    os.killpg(process.pid, signal.SIGINT)  # A terminal signals the whole group.


FAULTS = {
    "ctrl-c": ctrl_c,
    "sigkill": lambda process: process.kill(),
    "dead worker": lambda process: workers(process)[0].kill(),
}


def test_a_run_broken_in_every_way_ends_with_the_same_bytes(job, tmp_path):
    """Each fault comes once as the workers start, and once in the middle of the work."""
    arguments, expected = job
    output = tmp_path / "out"
    for fault, shards in zip([*FAULTS, *FAULTS], (0, 0, 0, 1, 8, 16), strict=True):
        with started(*arguments, output) as process:
            wait_until(
                lambda n=shards: len(finished_shards(output)) >= n and len(workers(process)) == 2
            )
            children = psutil.Process(process.pid).children(recursive=True)
            FAULTS[fault](process)
            errors = process.communicate(timeout=60)[1]
            wait_until(lambda watched=children: not any(map(alive, watched)), 10)
        assert process.returncode != 0 and not output.exists()
        assert "Traceback" not in errors
        if shards and fault != "sigkill":
            assert f"The work so far is in {staged(output)}" in errors
        assert ("Error: A worker died" in errors) == (fault == "dead worker")
    kept = {n: (staged(output) / "result" / n).stat().st_mtime_ns for n in finished_shards(output)}
    errors = run(*arguments, output).stderr
    assert "Going on from" in errors and "resuming" in errors
    assert file_bytes(output) == expected
    assert kept == {name: (output / name).stat().st_mtime_ns for name in kept}
    assert list(tmp_path.iterdir()) == [output]


def test_ctrl_c_does_not_wait_for_workers_that_are_stuck(job, tmp_path):
    with started(*job[0], tmp_path / "out") as process:
        wait_until(lambda: finished_shards(tmp_path / "out"))
        stuck = workers(process)
        for worker in stuck:
            worker.suspend()
        ctrl_c(process)
        assert "Traceback" not in process.communicate(timeout=60)[1]
        assert len(stuck) == 2 and not any(map(alive, stuck))


def interrupt(source, output, monkeypatch, **options):
    """Run in this process until every shard is written, and stop before the output is published."""
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(folder_output, "copy_auxiliary_files", Mock(side_effect=KeyboardInterrupt))
        quantize(source, output, workers=1, **options)


@pytest.mark.parametrize("change", [None, "option", "input"])
def test_a_changed_job_starts_afresh(tmp_path, monkeypatch, capsys, change):
    source = save_source(tmp_path / "model")
    output = tmp_path / "out"
    interrupt(source, output, monkeypatch, calibration="none", random_state=int(change == "option"))
    if change == "input":
        os.utime(source / "model.safetensors", (1, 1))
    quantize_plainly(source, output)
    assert ("resuming" in capsys.readouterr().err) == (change is None)
    assert file_bytes(output) == file_bytes(quantize_plainly(source, tmp_path / "unbroken"))


def test_a_second_run_on_one_output_is_refused(job, tmp_path):
    arguments, expected = job
    output = tmp_path / "out"
    with started(*arguments, output) as first:
        wait_until(lambda: finished_shards(output))
        first.send_signal(signal.SIGSTOP)
        assert "Error: Another run is writing" in run(*arguments, output).stderr
        first.send_signal(signal.SIGCONT)
        first.communicate(timeout=120)
    assert file_bytes(output) == expected


def test_saved_importances_are_used_again(tiny_llama, tmp_path, monkeypatch):
    output = tmp_path / "out"
    amount = {"samples": 2, "seq_len": 32}
    quantize(tiny_llama, tmp_path / "unbroken", workers=1, **amount)
    interrupt(tiny_llama, output, monkeypatch, **amount)
    (staged(output) / "result/model.safetensors").unlink()  # So only calibration is finished.
    monkeypatch.setattr(StreamedModel, "__init__", Mock(side_effect=AssertionError("It ran.")))
    quantize(tiny_llama, output, workers=1, **amount)
    assert file_bytes(output) == file_bytes(tmp_path / "unbroken")


@pytest.mark.parametrize("command", ["quantize", "export", "calibrate"])
def test_a_failed_write_is_loud_and_publishes_nothing(
    tiny_llama, tiny_checkpoint, tmp_path, command
):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (3000, 3000))

    model = tiny_checkpoint if command == "export" else tiny_llama
    flags = ["--calibration=none"] if command == "quantize" else []
    # Python would leave its own files of bytecode cut short, for a later test to import.
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"}
    result = run(command, model, tmp_path / "out", *flags, preexec_fn=limit, env=environment)
    assert result.returncode == 1 and "Traceback" not in result.stderr
    assert "Error: Could not write" in result.stderr and "File too large" in result.stderr
    assert not any(tmp_path.iterdir())
