"""Read validated values from a config, for GGUF's metadata."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from anyprec_quant.errors import AnyprecError, check_integer

OWN_FORMAT = "Quantize it to a folder instead, in anyprec's own format"
CLASSIFIER = "ForSequenceClassification"
SLIDING = "sliding_attention"
FULL = "full_attention"

Choices = dict[str, tuple[Any, ...]]

_LARGEST_FLOAT = float(np.finfo(np.float32).max)


@dataclass(frozen=True)
class Settings:
    """A config or a part of one. A setting that is null counts as missing."""

    values: Mapping[str, Any]
    aliases: Mapping[str, str] = field(default_factory=dict)

    def get(self, key: str, default: Any = None) -> Any:
        value = self.values.get(self._spelling(key))
        return default if value is None else value

    def count(self, key: str, default: int | None = None, least: int = 1) -> int:
        """Return a setting that must be a whole number."""
        value = self.get(key, default)
        if isinstance(value, float) and value.is_integer():
            value = int(value)
        return check_integer(f"{self._spelling(key)} in config.json", value, least)

    def counts(self, key: str, length: int, default: list[int]) -> list[int]:
        """Return the first entries of a setting that must be a list of whole numbers."""
        values = self.get(key, default)
        if not isinstance(values, list) or len(values) < length:
            raise AnyprecError(f"{key} in config.json must be a list of {length} whole numbers.")
        return [check_integer(f"{key} in config.json", value, 0) for value in values[:length]]

    def number(self, key: str, default: float | None = None) -> float:
        """Return a setting that must be a positive number that float32 can hold."""
        value = self.get(key, default)
        if not is_positive(value):
            raise AnyprecError(
                f"{self._spelling(key)} in config.json must be a positive number, "
                f"not {value!r:.100}."
            )
        return float(value)

    def require(self, fixed: Choices, architecture: str) -> None:
        """Refuse a setting that has none of the values with which llama.cpp's behaviour agrees."""
        for key, choices in fixed.items():
            if key in self.values and self.get(key) not in choices:
                named = [as_json(each) for each in choices if each is not None] or ["null"]
                reason = f"llama.cpp's {architecture} runs only as with {' or '.join(named)}"
                raise self.unsupported(key, reason)

    def unsupported(self, key: str, reason: str) -> AnyprecError:
        """Return the error for a setting that llama.cpp would not follow."""
        return AnyprecError(
            f"GGUF cannot hold a model whose {self._spelling(key)} is {as_json(self.get(key))}: "
            f"{reason}.",
            OWN_FORMAT,
        )

    def _spelling(self, key: str) -> str:
        alias = self.aliases.get(key, key)
        return alias if alias in self.values else key


def class_names(config: Mapping[str, Any]) -> list[str]:
    """Return the classes that a config.json says its model was saved from."""
    named = config.get("architectures") or []
    return list(map(str, named if isinstance(named, list) else [named]))


def is_positive(value: Any) -> bool:
    return type(value) in (int, float) and 0 < value <= _LARGEST_FLOAT


def as_json(value: Any) -> str:
    """Return a value as config.json spells it, cut to fit in a message."""
    text = json.dumps(value, default=str)
    return text if len(text) <= 80 else f"{text[:80]}..."
