"""Which weights stay on an accelerator. torch's meta device stands for one."""

import pytest
import torch

from anyprec_quant.source.model import device_copies
from anyprec_quant.source.model.device_copies import DeviceCopies

META = torch.device("meta")
PASS = ["layers.0.up", "layers.0.down", "layers.0.up", "layers.1.up"]


def run(copies, names):
    """Return the names that were read from the files, and whether all results are on the device."""
    reads = []

    def get(name):
        return copies.get(name, None, lambda: reads.append(name) or [torch.ones(25)])

    on_device = [get(name)[0].is_meta for name in names]
    return reads, all(on_device)


@pytest.fixture
def free(monkeypatch):
    nbytes = [3000]
    monkeypatch.setattr(device_copies, "free_memory", lambda _: nbytes[0])
    return nbytes


def test_a_model_within_a_third_of_the_memory_is_read_once(free):
    assert run(DeviceCopies(META, 999), PASS * 2) == (list(dict.fromkeys(PASS)), True)


def test_a_larger_model_keeps_one_block(free):
    assert run(DeviceCopies(META, 1001), PASS * 2) == (list(dict.fromkeys(PASS)) * 2, True)


def test_nothing_more_is_kept_once_others_have_taken_that_third(free):
    copies = DeviceCopies(META, 999)
    free[0] = 2099
    assert run(copies, PASS) == (PASS, False)


def test_nothing_is_kept_on_the_cpu_or_where_the_memory_is_unknown(free):
    assert run(DeviceCopies(torch.device("cpu")), PASS) == (PASS, False)
    free[0] = None
    assert run(DeviceCopies(META), PASS) == (PASS, False)
