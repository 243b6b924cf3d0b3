"""A model's tokenizer in GGUF's terms, so that llama.cpp gives the tokens that transformers does.

What GGUF cannot say is refused. A difference that is small and known is told in a notice.
"""

from .metadata import tokenizer_metadata
from .stripping import model_name

__all__ = ["model_name", "tokenizer_metadata"]
