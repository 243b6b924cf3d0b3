"""A conversation's cache of keys and values, kept from one answer to the next."""

from typing import Any

from transformers.cache_utils import DynamicCache, DynamicLayer, DynamicSlidingWindowLayer

# A recurrent layer cannot go back, and in some models cannot take several tokens more.
_RESUMABLE = (DynamicLayer, DynamicSlidingWindowLayer)
_CACHE_NAMES = ("cache", "past_key_values")  # transformers has had two.


class PromptCache:
    """The tokens that a model has read at one precision, and what it made of them."""

    def __init__(self) -> None:
        self._kept: tuple[object, list[int], str, Any] | None = None

    def take(self, precision: object, prompt: list[int]) -> tuple[int, dict[str, Any]]:
        """How much of `prompt` need not be read again, and the options for `generate` to skip it.

        It is then empty, since a call that fails leaves a cache half filled.
        """
        kept = self._kept
        self._kept = None
        if kept is None or kept[0] != precision:
            return 0, {}
        _, tokens, name, cache = kept
        # A template may write an earlier answer otherwise than the model did.
        pairs = list(zip(tokens, prompt[:-1], strict=False))
        shared = next((i for i, (old, new) in enumerate(pairs) if old != new), len(pairs))
        if not shared:
            return 0, {}
        if shared < len(tokens):
            windows = (getattr(layer, "sliding_window", None) for layer in cache.layers)
            if any(window and len(tokens) >= window for window in windows):
                return 0, {}  # What it would go back to has left the window.
            cache.crop(shared - len(tokens))
        return shared, {name: cache, "cache_implementation": None}

    def keep(self, precision: object, output: Any) -> None:
        """Keep what `generate` returned, if a later call can go on from it."""
        for name, cache in output.items():
            if name in _CACHE_NAMES and _is_resumable(cache):
                tokens = output.sequences[0, : cache.get_seq_length()].tolist()
                self._kept = precision, tokens, name, cache


def _is_resumable(cache: Any) -> bool:
    return type(cache) is DynamicCache and all(type(x) in _RESUMABLE for x in cache.layers)
