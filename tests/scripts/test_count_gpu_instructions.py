"""The GPU's kernels compile, with no GPU, to code that is as lean as the docs say."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

pytest.importorskip("triton")
SCRIPT = Path(__file__).parents[2] / "scripts/count_gpu_instructions.py"


def test_nothing_spills_and_4_bits_take_at_most_6_instructions():
    """One token has the tightest loop, and eight need the most registers."""
    command = [sys.executable, SCRIPT, "--json", "--tokens", "1", "8"]
    results = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    assert len(results) == 2 * 5
    assert {each["architecture"] for each in results} == {80, 90}
    assert not any(each["spilled_bytes"] for each in results)
    counts = [
        each["instructions"]["2 to 4 bits"] for each in results if each["kernel"] == "matvec 1"
    ]
    assert len(counts) == 2
    assert all(3 < count <= 6 for count in counts)  # A shift, a look-up and a product are 3.
