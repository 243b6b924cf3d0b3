"""Advice for options that people expect from other tools. It imports nothing heavy."""

import os

from anyprec_quant.errors import AnyprecError

INSTEAD = {
    "bits": "For a file of N bits a weight, use --bpw N. For every width up to N, --parent-bits N.",
    "seed": "Use --random-state for the random choices: here the seed is the narrowest width.",
}


def refuse_gguf(output: str | os.PathLike[str], format: object = None) -> None:
    """An output of that name would be taken for what llama.cpp reads."""
    if str(format).lower() == "gguf" or os.fspath(output).lower().rstrip("/\\").endswith(".gguf"):
        raise AnyprecError(
            f"{output} would not be GGUF: anyprec writes a folder of safetensors, which llama.cpp "
            "does not read. Name a folder, and run it with `anyprec chat` or `anyprec serve`."
        )
