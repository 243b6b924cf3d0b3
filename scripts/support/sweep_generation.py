"""Generate a few tokens greedily, with transformers and with our engine."""

from pathlib import Path
from typing import Any

import torch

from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.formats.opening import open_runnable
from anyprec_quant.inference.engine.engine import Engine
from anyprec_quant.inference.engine.generation_options import LoadOptions, Sampling
from anyprec_quant.precision import Precision

PROMPT = [70, 105, 114, 115, 116, 32, 119, 111, 114, 100]
NEW_TOKENS = 4


def transformers_tokens(model: Any) -> list[int]:
    inputs = torch.tensor([PROMPT])
    outputs = model.generate(
        inputs,
        attention_mask=torch.ones_like(inputs),
        max_new_tokens=NEW_TOKENS,
        do_sample=False,
        use_cache=True,
        forced_eos_token_id=None,  # The engine leaves this setting out.
    )
    return outputs[0, len(PROMPT) :].tolist()


def engine_tokens(folder: Path, count: int) -> list[int]:
    engine = Engine(open_runnable(folder, None), Precision(), LoadOptions("float32"))
    sequence = engine.sequence(Prompt(PROMPT), Sampling(count, 0, 0), Precision())
    sequence.end_tokens = ()
    with engine.running():
        engine.scheduler.add(sequence)
        while sequence.finish_reason is None:
            engine.step()
    if sequence.error is not None:
        raise sequence.error
    return sequence.new_tokens
