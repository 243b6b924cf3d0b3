"""Real llama.cpp, for the tests that need it. `.ci/run` installs it where it can."""

import os
import shutil
import subprocess

import pytest

# The folder of llama-tokenize and the rest. Without it, they are looked for on the PATH.
PROGRAMS = os.environ.get("LLAMA_CPP_BIN")

needs_llama_cpp = pytest.mark.skipif(
    shutil.which("llama-tokenize", path=PROGRAMS) is None,
    reason="llama.cpp is not installed: set LLAMA_CPP_BIN to the folder of its programs",
)


def run_llama_cpp(program, *arguments):
    """What one of its programs prints to stdout, as bytes."""
    command = [shutil.which(program, path=PROGRAMS), *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, stdin=subprocess.DEVNULL, timeout=300)
    assert run.returncode == 0, run.stderr.decode(errors="replace")[-3000:]
    return run.stdout
