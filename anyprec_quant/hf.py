"""Import this, and transformers' `from_pretrained` reads anyprec checkpoints, at every width."""

from .inference.runtime.hf import quantizer as _quantizer  # noqa: F401 - importing it registers it
from .inference.runtime.hf.quantizer import validate_configs as _validate_configs

_validate_configs()
