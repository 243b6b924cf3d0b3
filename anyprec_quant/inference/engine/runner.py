"""The interface through which the scheduler runs a model: prefill a prompt, decode a token."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict
from typing import Any, Generic, NamedTuple, Protocol, Self, TypeVar

from torch import Tensor

from anyprec_quant.inference.runtime.hf.loading import set_precision
from anyprec_quant.precision import Precision

from .drafting import Drafter

OnLogits = Callable[[Tensor], object]
SCORED_CHUNK_TOKENS = 64  # A chunk whose logits are wanted is short, as they are large.


class KvCache(Protocol):
    """The keys and values, or other state, of a sequence's first `length` tokens."""

    length: int

    def can_rewind(self, length: int) -> bool:
        """Tell whether `prefix` can be called with this length."""

    def prefix(self, length: int) -> Self:
        """Return a cache of its first `length` tokens. Either can grow and not harm the other."""

    def allocations(self) -> dict[int, int]:
        """Return the size in bytes of each piece of its memory, by address."""


class Mode(NamedTuple):
    """The settings that sequences must have in common to share a forward pass or a prefix."""

    precision: Precision
    rope_length: int = 1
    """The shortest text length with the same RoPE factors. LongRoPE has others for long texts."""


Cache = TypeVar("Cache", bound=KvCache)


class Runner(ABC, Generic[Cache]):
    """A way to run a model, in which a sequence's results never depend on the rest of its batch."""

    max_num_seqs: int
    """The most sequences that one `decode` takes."""
    chunk_alignment: int
    """`prefill` gives bit-identical results if it resumes at a multiple of this many tokens."""
    is_thread_invariant = False
    """Whether results are bit-identical with any number of threads. torch's matmuls are not."""

    def __init__(self, model: Any) -> None:
        self.model = model
        self._selected: Precision | None = None

    def mode(self, precision: Precision, length: int) -> Mode:
        """Return the mode of a sequence of `length` tokens. A change of it redoes the prefill."""
        return Mode(precision)

    @abstractmethod
    def new_cache(self) -> Cache:
        """Return an empty cache."""

    @abstractmethod
    def prefill(
        self, mode: Mode, cache: Cache, tokens: list[int], on_logits: OnLogits | None
    ) -> Iterator[None]:
        """Prefill the cache with the `tokens` that it lacks, yielding so that others may run.

        `on_logits` gets their logits, [tokens, vocabulary], chunk by chunk.
        """

    @abstractmethod
    def decode(self, mode: Mode, caches: Sequence[Cache], texts: Sequence[list[int]]) -> Tensor:
        """Add each text's last token to its cache. Return the next logits, [texts, vocabulary]."""

    def new_drafter(self, mode: Mode) -> Drafter | None:
        """Return a drafter for one sequence, or None if drafting does not pay in this mode."""
        return None

    def select(self, precision: Precision) -> None:
        """Make transformers' own modules run at this precision."""
        if precision != self._selected and getattr(self.model, "hf_quantizer", None):
            set_precision(self.model, **asdict(precision))
        self._selected = precision


def chunks(start: int, stop: int, size: int) -> Iterator[slice]:
    """Yield slices that cover `start` to `stop`, cut at the multiples of `size`."""
    while start < stop:
        end = min(start - start % size + size, stop)
        yield slice(start, end)
        start = end


def long_rope_start(config: Any) -> int | None:
    """Return the longest length at which LongRoPE uses its short factors, or None without it."""
    rope = getattr(config.get_text_config(), "rope_parameters", None) or {}
    is_long_rope = rope.get("rope_type") == "longrope"
    return rope.get("original_max_position_embeddings") if is_long_rope else None
