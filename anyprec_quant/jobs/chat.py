"""Load a model for a conversation."""

import os

from anyprec_quant.chats.control_tokens import check_texts
from anyprec_quant.formats.opening import check_whole_bits, open_runnable
from anyprec_quant.inference.engine.conversation import Conversation
from anyprec_quant.inference.engine.generation_options import LoadOptions, Sampling
from anyprec_quant.precision import Precision


def chat(
    checkpoint: str | os.PathLike[str],
    *,
    bpw: float | None = None,
    size: int | str | None = None,
    bits: int | None = None,
    system: str | None = None,
    reasoning: bool | None = None,
    max_new_tokens: int = 512,
    temperature: float = 0.7,
    top_p: float | None = None,
    top_k: int | None = None,
    repetition_penalty: float | None = None,
    random_state: int = 0,
    revision: str | None = None,
    trust_remote_code: bool = False,
    device: str | None = None,
    threads: int | None = None,
    dtype: str | None = None,
) -> Conversation:
    """Start a conversation, whose `say` takes a turn and whose `set_precision` changes the size.

    `bpw`, `size` or `bits` is the size to start at. The other arguments are those of `generate`,
    and hold for each answer.
    """
    sampling = Sampling(max_new_tokens, temperature, random_state, top_p, top_k, repetition_penalty)
    how = LoadOptions(dtype, device, threads, trust_remote_code)
    check_texts([system or ""])
    precision = Precision.of(check_whole_bits(bits), bpw, size)
    sampling.warn_of_unused()
    opened = open_runnable(checkpoint, revision)
    return Conversation(opened, precision, how, sampling, system, reasoning)
