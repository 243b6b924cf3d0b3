"""Import this, and transformers' `from_pretrained` reads anyprec checkpoints, at every width."""

from .model.runtime import quantizer as _quantizer  # noqa: F401 - importing it registers it
from .model.runtime.config_reader import vet_configs as _vet_configs

_vet_configs()
