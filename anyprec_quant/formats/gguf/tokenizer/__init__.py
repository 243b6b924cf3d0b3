"""A model's tokenizer in GGUF's terms, so that llama.cpp gives the tokens that transformers does.

What GGUF cannot say is refused. A small difference that this tokenizer alone has is told in a
notice, and those that every file has are in docs/gguf-tokenizers.md.
"""

from .metadata import tokenizer_metadata
from .vocabulary import model_name

__all__ = ["model_name", "tokenizer_metadata"]
