"""Continue a prompt at one width or several, and time it."""

import math
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass

from anyprec_quant.checkpoints.formats import Precision, open_checkpoint
from anyprec_quant.errors import AnyprecError, check_integer


@dataclass(frozen=True)
class Generation:
    """What one width made of the prompt."""

    bits: float
    """The width, an int. For a mix, its bits a weight."""
    text: str
    prompt_tokens: int
    new_tokens: int
    prompt_seconds: float
    """The time to the first new token."""
    tokens_per_second: float | None
    """The rate of the tokens after the first, or None if there were none."""


def generate(
    checkpoint: str | os.PathLike[str],
    prompt: str,
    *,
    bits: int | Sequence[int] | None = None,
    max_new_tokens: int = 128,
    temperature: float = 0.0,
    random_state: int = 0,
    chat: bool = True,
    dtype: str | None = None,
    device: str | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    on_start: Callable[[float], object] | None = None,
    on_text: Callable[[str], object] | None = None,
    on_finish: Callable[[Generation], object] | None = None,
    bpw: float | Sequence[float] | None = None,
    size: int | str | Sequence[int | str] | None = None,
    threads: int | None = None,
) -> list[Generation]:
    """Continue `prompt` at each width in `bits`, by default the widest. The model is loaded once.

    A compact checkpoint also takes mixes, as `bpw` and `size`: see `export`.
    With `chat`, the prompt is a user's message if the tokenizer has a chat template. A temperature
    of 0 takes the likeliest token; above that, every width samples from the same `random_state`.
    For each width, `on_start` gets its bits, `on_text` the text as it comes, and `on_finish` the
    result. Generation stops at the config's end token or the tokenizer's, and where the model's
    context ends. By default it uses torch's threads, or fewer if their cores are busy.
    """
    max_new_tokens = check_integer("max_new_tokens", max_new_tokens, 1)
    random_state = check_integer("random_state", random_state, 0, 2**64 - 1)
    threads = None if threads is None else check_integer("threads", threads, 1, 4096)
    if not 0 <= temperature < math.inf:
        raise AnyprecError(f"temperature must be 0 or more, not {temperature}.")
    opened = open_checkpoint(checkpoint, revision)
    widths = Precision.several(bits, bpw, size) or [Precision()]
    largest = asdict(opened.covering(widths))

    # These import torch, which takes seconds that a refusal should not wait for.
    from anyprec_quant.model.classes import require_next_token
    from anyprec_quant.model.devices import check_dtype, explain_out_of_memory, resolve_device
    from anyprec_quant.model.runtime.generation import Sampling, encode_prompt, room, write_text
    from anyprec_quant.model.runtime.loading import load, set_precision
    from anyprec_quant.model.tokenizer import load_tokenizer

    place = resolve_device(device or "cpu")
    results = []
    with explain_out_of_memory():
        model = load(opened.folder, dtype=dtype, **largest, trust_remote_code=trust_remote_code)
        require_next_token(model, "Generating")
        check_dtype(model.dtype, place)
        model.to(place)
        tokenizer = load_tokenizer(opened.folder, model.config, trust_remote_code)
        tokens = encode_prompt(tokenizer, prompt, chat)
        settings = Sampling(
            room(model, len(tokens), max_new_tokens), temperature, random_state, threads
        )
        for precision in widths:
            set_precision(model, **asdict(precision))
            width = opened.label(precision)
            if on_start:
                on_start(width)
            text, (start, first, *later) = write_text(model, tokenizer, tokens, settings, on_text)
            rate = len(later) / (later[-1] - first) if later else None
            result = Generation(width, text, len(tokens), 1 + len(later), first - start, rate)
            results.append(result)
            if on_finish:
                on_finish(result)
    return results
