"""What a JSON schema and the parser of answers cost for each token, beside the token's own time.

    python scripts/benchmark_constraints.py CHECKPOINT --bpw 5

Each is timed inside the same run, so a busy machine cannot favour either.
"""

import argparse
import time
from collections import defaultdict
from collections.abc import Callable
from typing import Any
from unittest.mock import patch

from anyprec_quant.chats.answer_formats import AnswerConstraints
from anyprec_quant.chats.prompts import ChatOptions, encode_chat
from anyprec_quant.formats.opening import open_runnable
from anyprec_quant.inference.engine.constraints import GrammarConstraint
from anyprec_quant.inference.engine.engine import Engine
from anyprec_quant.inference.engine.generation import Callbacks, Completion, generate_one
from anyprec_quant.inference.engine.generation_options import LoadOptions, Sampling
from anyprec_quant.precision import Precision

CITY = {
    "type": "object",
    "properties": {
        "name": {"type": "string"},
        "population": {"type": "integer"},
        "climate": {"enum": ["cold", "mild", "hot"]},
        "sights": {"type": "array", "items": {"type": "string"}, "minItems": 3},
        "history": {"type": "string"},
    },
    "required": ["name", "population", "climate", "sights", "history"],
    "additionalProperties": False,
}
TOOL = {"name": "save_city", "description": "Save the facts of a city.", "parameters": CITY}
TOOLS = [{"type": "function", "function": TOOL}]
CASES = {
    "free text": ChatOptions(),
    "json_object": ChatOptions(demands=AnswerConstraints(schema={"type": "object"})),
    "json_schema": ChatOptions(demands=AnswerConstraints(schema=CITY)),
    "required call": ChatOptions(TOOLS, AnswerConstraints({"save_city": CITY}, must_call=True)),
    "strict tools": ChatOptions([], AnswerConstraints({"save_city": CITY}, is_strict=True)),
}


def timed(function: Callable[..., Any], seconds: dict[str, float], key: str) -> Callable[..., Any]:
    def wrapper(*arguments: Any) -> Any:
        start = time.perf_counter()
        result = function(*arguments)
        seconds[key] += time.perf_counter() - start
        return result

    return wrapper


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("checkpoint")
    parser.add_argument("--bpw", type=float)
    parser.add_argument("--threads", type=int)
    parser.add_argument("--tokens", type=int, default=48)
    options = parser.parse_args(arguments)
    precision = Precision.of(bpw=options.bpw)
    opened = open_runnable(options.checkpoint, None)
    engine = Engine(opened, precision, LoadOptions(threads=options.threads))
    engine.warm_up(precision)
    question = [{"role": "user", "content": "Give me the facts of Rome."}]
    print("| answer | tokens | ms a token | grammar, ms | share | parser, ms | compiling, ms |")
    print("| --- " * 7 + "|")
    for name, case in CASES.items():
        prompt = encode_chat(engine.tokenizer, question, "", case)
        seconds = defaultdict[str, float](float)
        timed(engine.grammars.compile, seconds, "compiling")(prompt)
        with (
            patch.object(
                GrammarConstraint, "restrict", timed(GrammarConstraint.restrict, seconds, "grammar")
            ),
            patch.object(
                GrammarConstraint, "accept", timed(GrammarConstraint.accept, seconds, "grammar")
            ),
            patch.object(Completion, "advance", timed(Completion.advance, seconds, "parser")),
        ):
            sampling = Sampling(options.tokens, 0, 0)
            result = generate_one(engine, prompt, sampling, precision, Callbacks())
        token = 1000 / (result.tokens_per_second or float("nan"))
        grammar = 1000 * seconds["grammar"] / result.new_tokens
        parsing = 1000 * seconds["parser"] / result.new_tokens
        print(
            f"| {name} | {result.new_tokens} | {token:.1f} | {grammar:.2f} | {grammar / token:.1%} "
            f"| {parsing:.2f} | {1000 * seconds['compiling']:.0f} |"
        )


if __name__ == "__main__":
    main()
