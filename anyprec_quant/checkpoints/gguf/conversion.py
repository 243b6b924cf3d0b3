"""Say a source model in GGUF's terms, or refuse it, from its config and its headers."""

from typing import Any

from anyprec_quant.checkpoints.sources.source import Source

from .contents import Contents
from .families import Family, require_family
from .general import general_metadata
from .hyperparameters import check_settings, hyperparameters
from .mapping import TensorMapping
from .rope import describe_rope
from .settings import Settings
from .sizes import read_sizes

__all__ = ["describe_model", "require_family"]


def describe_model(source: Source, config: dict[str, Any]) -> Contents:
    """`config` is transformers' reading of config.json, as a dict, so it has every default.

    The weights need not be on disk. Where they are, two copies of a tied table are compared.
    """
    family = require_family(config)
    settings = _text_settings(family, config)
    sizes = read_sizes(family, settings)
    check_settings(family, settings, sizes)
    tensors = TensorMapping(source, family, settings, sizes)
    rope = describe_rope(family, settings, sizes)
    metadata = general_metadata(source.folder, [*tensors.matrices, *tensors.floats])
    for key, value in (hyperparameters(family, settings, sizes) | rope.metadata).items():
        metadata[key.format(arch=family.architecture)] = value
    floats = [*rope.floats, *tensors.floats]
    return Contents(family.architecture, metadata, tensors.matrices, floats, tensors.towers)


def _text_settings(family: Family, config: dict[str, Any]) -> Settings:
    if family.towers:  # The head belongs to the whole model, which so decides on tying it.
        tying = {"tie_word_embeddings": config.get("tie_word_embeddings")}
        config = config["text_config"] | tying
    return Settings(config, family.aliases)
