"""Continue a prompt at one width or several, and time it."""

import os
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from anyprec_quant.chats.answer_formats import AnswerConstraints
from anyprec_quant.chats.control_tokens import check_texts
from anyprec_quant.chats.prompts import ChatOptions, encode_chat, encode_text, warn_if_no_template
from anyprec_quant.chats.schemas import read_schema
from anyprec_quant.errors import AnyprecError
from anyprec_quant.formats.opening import check_whole_bits, open_runnable
from anyprec_quant.inference.engine.generation_options import Generation, LoadOptions, Sampling
from anyprec_quant.precision import Precision
from anyprec_quant.progress import show_status
from anyprec_quant.workers.pool import without_collections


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
    top_p: float | None = None,
    top_k: int | None = None,
    repetition_penalty: float | None = None,
    system: str | None = None,
    schema: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    reasoning: bool | None = None,
    on_reasoning: Callable[[str], object] | None = None,
) -> list[Generation]:
    """Continue `prompt` at each width in `bits`, by default the widest. The model is loaded once.

    A compact checkpoint also takes mixes, as `bpw` and `size`: see `export`. A model that is not
    quantized runs as it is. With `chat`, the prompt is a user's message if the tokenizer has a chat
    template. A temperature of 0 takes the likeliest token; above that, every width samples from the
    same `random_state`. `top_p`, `top_k` and `repetition_penalty` default to the model's own.
    For each width, `on_start` gets its bits, `on_text` the text as it comes, and `on_finish` the
    result. Generation stops at the config's end token or the tokenizer's, and where the model's
    context ends. By default it uses torch's threads, or fewer if their cores are busy.

    `system` is a system prompt. With `schema`, a JSON schema as an object, as JSON or as a file,
    the text is JSON that fits it. `reasoning` switches a model's reasoning on or off. That is kept
    apart from the text, and `on_reasoning` gets it as it comes.
    """
    sampling = Sampling(max_new_tokens, temperature, random_state, top_p, top_k, repetition_penalty)
    how = LoadOptions(dtype, device, threads, trust_remote_code)
    check_texts([prompt, system or ""])
    if not chat and (system or reasoning is not None):
        raise AnyprecError("--system and --reasoning need the chat template. Leave out --no-chat.")
    demands = AnswerConstraints(schema=None if schema is None else read_schema(schema))
    widths = Precision.several(check_whole_bits(bits), bpw, size) or [Precision()]
    opened = open_runnable(checkpoint, revision)
    largest = opened.covering(widths)
    sampling.warn_of_unused()
    with show_status("Loading the model"), without_collections():
        # This imports torch, which takes seconds that a refusal should not wait for.
        from anyprec_quant.inference.engine.engine import Engine
        from anyprec_quant.inference.engine.generation import Callbacks, generate_one
        from anyprec_quant.inference.engine.model_loading import fit_to_memory

        if widths == [Precision()]:
            largest = fit_to_memory(opened, largest, how, len(prompt.encode()) + max_new_tokens)
            widths = [largest]
        engine = Engine(opened, largest, how)
    if system or (chat and engine.tokenizer.chat_template):
        warn_if_no_template(engine.tokenizer)
        turns = [{"role": "system", "content": system}] if system else []
        turns.append({"role": "user", "content": prompt})
        cure = "Leave out --system" if system else "Pass --no-chat"
        options = ChatOptions(demands=demands, reasoning=reasoning)
        encoded = encode_chat(engine.tokenizer, turns, cure, options)
    else:
        encoded = encode_text(engine.tokenizer, prompt).with_schema(demands.schema)
    engine.room(encoded, 1)
    callbacks = Callbacks(on_text, on_reasoning)
    results = []
    for precision in widths:
        engine.warm_up(precision)
        if on_start:
            on_start(opened.label(precision))
        results.append(generate_one(engine, encoded, sampling, precision, callbacks))
        if on_finish:
            on_finish(results[-1])
    return results
