"""Import this, and transformers' `from_pretrained` reads anyprec checkpoints, at every width."""

from .model.runtime import quantizer as _quantizer  # noqa: F401 - importing it registers it
