import pytest
from arm_emulator import ArmFunction, emulate
from kernel_support import ARM, NATIVE, SPELLED
from x86_emulator import compile_spelled_out


@pytest.fixture(params=dict.fromkeys(NATIVE + SPELLED + ARM))
def target(request, monkeypatch):
    """Each target with integer matmuls. Those that this CPU lacks are emulated."""
    if request.param not in NATIVE:
        emulate(monkeypatch, ArmFunction if request.param in ARM else compile_spelled_out)
    return request.param
