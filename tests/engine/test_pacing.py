from collections import Counter

import pytest
import torch

from anyprec_quant import AnyprecError, generate
from anyprec_quant.engine.pacing import Pacer


def thread_counts(pacer, free_cores, tokens=300, spins=True):
    """The threads that each token gets, where more threads than free cores crawl."""
    used = []
    for _ in range(tokens):
        used.append(pacer.threads)
        wall = 1 / pacer.threads if pacer.threads <= free_cores else 3 * pacer.threads
        pacer.record(wall, wall * min(pacer.threads, free_cores) * (1 if spins else 0.5))
    return Counter(used)


@pytest.mark.parametrize(("most", "free"), [(2, 1), (8, 2), (8, 4)])
def test_a_busy_machine_gets_fewer_threads_and_then_all_again(most, free):
    pacer = Pacer(most)
    assert thread_counts(pacer, free)[free] > 260
    assert thread_counts(pacer, most)[most] > 220


def test_an_idle_machine_keeps_its_threads():
    assert thread_counts(Pacer(4), 4) == {4: 300}
    # Threads that sleep only look short of cores.
    assert thread_counts(Pacer(4), 4, spins=False)[4] > 280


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
