"""GGUF files, which cannot be a source."""

from anyprec_quant.errors import AnyprecError


def is_gguf(name: str) -> bool:
    """Whether a file is GGUF, a piece of one, or a llamafile, which wraps one."""
    return ".gguf" in name.lower() or ".llamafile" in name.lower()


def only_gguf(model: object) -> AnyprecError:
    return AnyprecError(
        f"{model} holds GGUF weights. Use the safetensors model that they were made from, or "
        "load them in transformers with gguf_file= and save that as safetensors."
    )
