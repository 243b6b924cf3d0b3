"""Recognize GGUF files, which are no Hugging Face models and no checkpoints of ours."""

import os

from anyprec_quant.errors import AnyprecError
from anyprec_quant.files.documents import user_path

MAGIC = b"GGUF"


class OnlyGguf(AnyprecError):
    """A file, a folder or a repository holds GGUF where safetensors were looked for."""


def is_gguf(name: str) -> bool:
    """Tell by its name whether a file is GGUF, a piece of one, or a llamafile, which wraps one."""
    return ".gguf" in name.lower() or ".llamafile" in name.lower()


def means_gguf_file(given: str | os.PathLike[str]) -> bool:
    """Tell whether a path is a GGUF file, by its name or first bytes: Ollama keeps no suffix."""
    path = user_path(given)
    if path.suffix.lower() == ".gguf":
        return not path.is_dir()
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(MAGIC)) == MAGIC


def refuse_gguf_file(model: str | os.PathLike[str]) -> None:
    """Raise `OnlyGguf` for a GGUF file, here or on the Hub, whose links end in ?download=true."""
    if means_gguf_file(model) or means_gguf_file(os.fspath(model).strip().partition("?")[0]):
        raise only_gguf(model)


def only_gguf(model: object) -> OnlyGguf:
    return OnlyGguf(
        f"{model} holds GGUF weights, which llama.cpp or Ollama runs. anyprec can quantize a "
        "16-bit one to an OUT that ends in .gguf, and inspect or evaluate any. For all else, and "
        "as a --reference, use the safetensors model that they were made from."
    )


def names_gguf(output: str | os.PathLike[str]) -> bool:
    return os.fspath(output).lower().rstrip("/\\ ").endswith(".gguf")
