"""Drive an engine by hand."""

from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.formats.opening import open_runnable
from anyprec_quant.inference.engine.engine import Engine
from anyprec_quant.inference.engine.generation_options import LoadOptions, Sampling
from anyprec_quant.precision import Precision


def text(length, start=0):
    return [(start + 7 * n + n * n) % 250 for n in range(length)]


def open_engine(checkpoint, dtype=None, **options):
    engine = Engine(open_runnable(checkpoint, None), Precision(), LoadOptions(dtype), **options)
    engine.settings.end_tokens = frozenset()
    return engine


def start(engine, tokens, new_tokens=5, bits=None, seed=0, **options):
    """Its logprobs show its logits to the last bit."""
    sampling = Sampling(new_tokens, 1.0, seed)
    options = {"top_logprobs": 258} | options
    sequence = engine.sequence(Prompt(tokens), sampling, Precision(bits), **options)
    engine.scheduler.add(sequence)
    return sequence


def finish(engine, *sequences):
    with engine.running():
        while not all(sequence.finish_reason for sequence in sequences):
            engine.step()
    for sequence in sequences:
        engine.scheduler.remove(sequence)
        assert sequence.error is None, sequence.error
    return sequences[0]


def alone(engine, tokens, **options):
    return finish(engine, start(engine, tokens, **options))
