"""Advice for options that people expect from other tools. It imports nothing heavy."""

import os

from anyprec_quant.errors import AnyprecError

INSTEAD = {
    "bits": "For a file of N bits a weight, use --bpw N. For every width up to N, --parent-bits N.",
    "seed": "Use --random-state for the random choices: here the seed is the narrowest width.",
}


def names_gguf(output: str | os.PathLike[str]) -> bool:
    return os.fspath(output).lower().rstrip("/\\").endswith(".gguf")


def refuse_gguf(output: str | os.PathLike[str], format: object) -> None:
    """For `export`, which could only round the weights a second time."""
    if str(format).lower() == "gguf" or names_gguf(output):
        raise AnyprecError(
            "export writes no GGUF, since a checkpoint's weights would be rounded twice. Quantize "
            "the original instead: `anyprec quantize MODEL out.gguf`."
        )
