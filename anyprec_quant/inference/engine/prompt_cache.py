"""The keys and values of earlier sequences, kept for later ones that begin in the same way."""

from dataclasses import dataclass

import numpy as np

from .runner import KvCache, Mode

MAX_ENTRIES = 256  # Each is compared with every prompt.


@dataclass(eq=False)
class Prefix:
    """A KV cache, and how much of it is reproducible to the last bit.

    A generated token is rounded differently from one that was prefilled.
    """

    cache: KvCache
    repeatable: int
    """How many of its first tokens are exactly what a fresh prefill of that length gives."""


@dataclass(eq=False)
class _Entry(Prefix):
    """A cached prefix, with the tokens that it covers."""

    mode: Mode
    tokens: np.ndarray

    def common_length(self, mode: Mode, tokens: np.ndarray) -> int:
        """Return how many first tokens it has in common with `tokens`, or 0 in another mode."""
        length = min(len(tokens), len(self.tokens)) if mode == self.mode else 0
        differing = np.flatnonzero(tokens[:length] != self.tokens[:length])
        return int(differing[0]) if len(differing) else length


class PromptCache:
    """A cache of prefixes that holds at most `max_bytes`, and evicts the least recently used.

    `chunk_alignment` is the runner's: a repeatable prefix can be cut only at a multiple of it.
    """

    def __init__(
        self, max_bytes: float, chunk_alignment: int, max_entries: int = MAX_ENTRIES
    ) -> None:
        self._max_bytes = max_bytes
        self._max_entries = max_entries
        self._chunk_alignment = chunk_alignment
        self._entries: list[_Entry] = []

    @property
    def nbytes(self) -> int:
        """The bytes that it holds. Memory that several entries share counts once."""
        return _count_bytes([entry.cache for entry in self._entries])

    def find_prefix(self, mode: Mode, tokens: list[int], only_repeatable: bool) -> Prefix | None:
        """Return the longest cached prefix of `tokens`, or None if there is none.

        Its `repeatable` has the value that will hold once the rest of `tokens` is prefilled.
        """
        wanted = np.array(tokens)
        candidates = []
        for entry in self._entries:
            common_length = entry.common_length(mode, wanted)
            repeatable = min(common_length, entry.repeatable)
            if not repeatable == entry.repeatable == len(tokens):
                repeatable -= repeatable % self._chunk_alignment
            length = repeatable if only_repeatable else common_length
            if length and entry.cache.can_rewind(length):
                candidates.append((length, repeatable, entry))
        if not candidates:
            return None
        length, repeatable, entry = max(candidates, key=lambda each: each[:2])
        self._entries.remove(entry)
        self._entries.append(entry)
        if length == repeatable:
            repeatable = len(tokens)
        return Prefix(entry.cache.prefix(length), repeatable)

    def insert(self, mode: Mode, tokens: list[int], prefix: Prefix) -> None:
        """Store what fits of `prefix`, which covers the start of `tokens`. It stays usable."""
        if not self._max_bytes or (cache := self._largest_fitting(prefix.cache)) is None:
            return
        repeatable = prefix.repeatable
        if repeatable > cache.length:
            repeatable = cache.length - cache.length % self._chunk_alignment
        new = _Entry(cache, repeatable, mode, np.array(tokens[: cache.length]))
        self._entries = [entry for entry in self._entries if not _supersedes(new, entry)]
        self._entries.append(new)
        while len(self._entries) > self._max_entries or self.nbytes > self._max_bytes:
            del self._entries[0]

    def _largest_fitting(self, cache: KvCache) -> KvCache | None:
        length = cache.length
        while length and cache.can_rewind(length):
            part = cache.prefix(length)
            if _count_bytes([part]) <= self._max_bytes:
                return part
            length = length * 3 // 4
        return None


def _supersedes(new: _Entry, old: _Entry) -> bool:
    """Tell whether `new` serves every prompt that `old` does, at least as well."""
    length = len(old.tokens)
    return (
        new.common_length(old.mode, old.tokens) == length
        and new.repeatable >= old.repeatable
        and new.cache.can_rewind(length)
    )


def _count_bytes(caches: list[KvCache]) -> int:
    sizes: dict[int, int] = {}
    for cache in caches:
        sizes |= cache.allocations()
    return sum(sizes.values())
