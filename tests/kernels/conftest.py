import pytest
from arm_emulator import emulate
from kernel_support import ARM, NATIVE


@pytest.fixture(params=dict.fromkeys(NATIVE + ARM))
def target(request, monkeypatch):
    """Each target with integer products. ARM's run under the emulator."""
    if request.param not in NATIVE:
        emulate(monkeypatch)
    return request.param
