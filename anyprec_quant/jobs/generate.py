"""Continue a prompt at one size or several, and time it."""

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
    bpw: float | Sequence[float] | None = None,
    size: int | str | Sequence[int | str] | None = None,
    bits: int | Sequence[int] | None = None,
    system: str | None = None,
    reasoning: bool | None = None,
    chat: bool = True,
    max_new_tokens: int = 128,
    temperature: float = 0.0,
    top_p: float | None = None,
    top_k: int | None = None,
    repetition_penalty: float | None = None,
    random_state: int = 0,
    schema: Mapping[str, Any] | str | os.PathLike[str] | None = None,
    revision: str | None = None,
    trust_remote_code: bool = False,
    device: str | None = None,
    threads: int | None = None,
    dtype: str | None = None,
    on_start: Callable[[float], object] | None = None,
    on_reasoning: Callable[[str], object] | None = None,
    on_text: Callable[[str], object] | None = None,
    on_finish: Callable[[Generation], object] | None = None,
) -> list[Generation]:
    """Answer `prompt` at each size that is named, and load the model only once.

    An answer ends at the config's end token or the tokenizer's, and where the context ends.

    Args:
        checkpoint: A folder or a Hub id. A model that is not quantized runs as it is.
        prompt: The text to answer or continue.
        bpw, size, bits: One size or several, as for `export`. By default, the largest that fits.
        system: A system prompt.
        reasoning: Switches a model's reasoning on or off. It is kept apart from the text.
        chat: Make the prompt a user's message, if the tokenizer has a chat template.
        max_new_tokens: The most tokens in an answer, with its reasoning.
        temperature: 0 takes the likeliest token.
        top_p, top_k, repetition_penalty: By default, the model's own.
        random_state: Every size samples from this same state.
        schema: A JSON schema that the answer must fit, as an object, as JSON or as a file.
        revision: A branch, tag or commit, for a Hub id.
        trust_remote_code: Run the Python code that comes with the model.
        device, dtype: Where to compute, and in which floats.
        threads: By default torch's number, or fewer if their cores are busy.
        on_start, on_reasoning, on_text, on_finish: For each size, these get its bits, the
            reasoning and the text as they come, and the result.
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
