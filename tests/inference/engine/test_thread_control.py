import time

import pytest
import torch
from engine_support import finish, open_engine, start, text
from fused_support import family_checkpoint, needs_integers

from anyprec_quant import AnyprecError, generate
from anyprec_quant.source.model import thread_control


@pytest.mark.parametrize(("asked", "expected"), [(None, [6, 6, 5, 1, 6]), (3, [3] * 5)])
def test_threads_follow_the_cores_that_others_leave(monkeypatch, request, asked, expected):
    """Eight cores, of which torch would use six."""
    times = thread_control.CpuTimes(time.perf_counter() - 100, 0)
    monkeypatch.setattr(thread_control, "read_cpu_times", lambda: times)
    monkeypatch.setattr(thread_control, "usable_cores", lambda: range(8))
    monkeypatch.setattr(thread_control.loky, "cpu_count", lambda: 8)
    before = torch.get_num_threads()
    request.addfinalizer(lambda: torch.set_num_threads(before))
    torch.set_num_threads(6)
    controller = thread_control.ThreadController(asked)
    found = []
    for taken in (0.1, 2, 2.7, 8, 0):
        times = thread_control.CpuTimes(times.wall + 2, times.others + 2 * taken)
        with controller.active():
            found.append(torch.get_num_threads())
    assert found == expected and torch.get_num_threads() == 6


@needs_integers
@pytest.mark.parametrize(
    ("family", "is_repeatable", "reading", "writing"),
    [("mistral", True, 2, 2), ("mistral", False, 2, 1), ("qwen3", True, 1, 1)],
)
def test_busy_cores_cannot_change_a_seeded_answer(
    tmp_path_factory, monkeypatch, family, is_repeatable, reading, writing
):
    """torch's matmul, which reads a plain checkpoint's prompts, rounds by the number of threads."""
    engine = open_engine(family_checkpoint(tmp_path_factory, family))
    monkeypatch.setattr(thread_control, "SAMPLE_SECONDS", float("inf"))
    engine._thread_controller._max_threads = 2
    engine._thread_controller._threads = 1  # As when another program has taken one of two cores.
    seen = {"_prefill": set(), "_decode": set()}
    for name, threads in seen.items():
        step = getattr(engine.scheduler, name)

        def noted(slots, step=step, threads=threads):
            threads.add(torch.get_num_threads())
            return step(slots)

        monkeypatch.setattr(engine.scheduler, name, noted)
    finish(engine, start(engine, text(9), is_repeatable=is_repeatable))
    assert seen == {"_prefill": {reading}, "_decode": {writing}}


def test_generate_uses_the_threads_asked_for_and_puts_torchs_back(tiny_checkpoint):
    before = torch.get_num_threads()
    seen = set()
    generate(
        tiny_checkpoint,
        "Hi",
        threads=before + 1,
        max_new_tokens=20,
        on_text=lambda _: seen.add(torch.get_num_threads()),
    )
    assert seen == {before + 1} and torch.get_num_threads() == before
    with pytest.raises(AnyprecError, match="threads must be from 1"):
        generate(tiny_checkpoint, "Hi", threads=0)
