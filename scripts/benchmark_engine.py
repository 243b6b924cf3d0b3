"""Time the engine beside llama.cpp, at equal size and by turns. Build llama.cpp for this CPU.

    benchmark_engine.py decode CHECKPOINT Q3_K_M.gguf Q4_K_M.gguf --programs llama.cpp/build/bin
    benchmark_engine.py small WORK --shape Qwen3.5-0.8B --programs llama.cpp/build/bin
    benchmark_engine.py serve CHECKPOINT Q4_K_M.gguf --programs llama.cpp/build/bin
    benchmark_engine.py footprint CHECKPOINT --size 1054MB --requests 1000

`decode` sets our engine, which also picks each token, against llama-bench, which does not. `small`
does the same on a random model of a small one's shape. With `--prompt`, both also time reading.
`serve` sets the two servers side by side. `footprint` gives the time to the first token, and the
memory beyond the weights.
"""

import argparse
import itertools
import random
import statistics
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from functools import partial
from importlib import resources
from pathlib import Path

from support.gguf_files import THREADS, decoding_speed, reading_speed, tensor_bytes
from support.quality_reports import print_table
from support.servers import Server, serving
from support.small_shape import SHAPES, make_small_models

from anyprec_quant.chats.prompts import Prompt
from anyprec_quant.formats.opening import open_checkpoint
from anyprec_quant.inference.engine.engine import Engine
from anyprec_quant.inference.engine.generation_options import LoadOptions, Sampling
from anyprec_quant.inference.engine.sequence import Sequence
from anyprec_quant.precision import Precision

ANYPREC = [sys.executable, "-m", "anyprec_quant"]
CLIENTS = 4
TEMPERATURE = 0.7
_SEEDS = itertools.count()
LONG_PROMPT_CHARACTERS = 4300  # About 1,000 tokens.
TOPICS = ["the sea", "a library", "the moon", "an old bridge", "a long winter", "a market"]

# Gives a speed for each of some labels.
Contender = Callable[[], dict[str, float]]


def race(pairs: list[tuple[Contender, Contender]], rounds: int) -> None:
    """Print llama.cpp's median and ours, and the ratios of single rounds."""
    speeds: dict[str, list[tuple[float, float]]] = defaultdict(list)
    for _ in range(rounds):
        for theirs, ours in pairs:
            their_speeds = theirs()
            for label, speed in ours().items():
                speeds[label].append((their_speeds[label], speed))
    rows = []
    for label, found in speeds.items():
        medians = [f"{statistics.median(side):.3g}" for side in zip(*found, strict=True)]
        ratios = [ours / theirs for theirs, ours in found]
        spread = f"{min(ratios):.2f} to {max(ratios):.2f}"
        rows.append([label, *medians, f"{statistics.median(ratios):.2f}", spread])
    print_table(["a second", "llama.cpp", "ours", "ratio", "its range"], rows)


def equal_size(checkpoint: Path, file: Path) -> int:
    return min(tensor_bytes(file), open_checkpoint(checkpoint).allocator.stored_bytes())


def generate(engine: Engine, precision: Precision, prompt: list[int], tokens: int) -> Sequence:
    """The tokens are drawn at random, since drafting guesses a greedy text too well."""
    sampling = Sampling(tokens, TEMPERATURE, next(_SEEDS))
    sequence = engine.sequence(Prompt(prompt), sampling, precision)
    sequence.end_tokens = ()
    with engine.running():
        engine.scheduler.add(sequence)
        while sequence.finish_reason is None:
            engine.step()
        engine.scheduler.remove(sequence)
    if sequence.error is not None:
        raise sequence.error
    return sequence


def engine_speed(engine: Engine, precision: Precision, tokens: int) -> float:
    """Tokens a second."""
    sequence = generate(engine, precision, engine.tokenizer.encode("Once upon a time"), 1 + tokens)
    return tokens / (sequence.times[-1] - sequence.times[0])


def engine_reading_speed(engine: Engine, precision: Precision, tokens: int) -> float:
    """A prompt's tokens a second, up to the first new one. Like llama-bench's, they are random."""
    prompt = random.Random(next(_SEEDS)).choices(range(engine.vocabulary), k=tokens)
    start = time.perf_counter()
    return tokens / (generate(engine, precision, prompt, 1).times[0] - start)


def compare_decoding(checkpoint: Path, files: list[Path], options: argparse.Namespace) -> None:
    engine = Engine(open_checkpoint(checkpoint), Precision(), LoadOptions(threads=THREADS))
    jobs = [("tokens", decoding_speed, engine_speed, options.tokens)]
    if options.prompt:
        jobs.append(("tokens of a prompt", reading_speed, engine_reading_speed, options.prompt))

    def contender(label: str, measure: Callable[..., float], *arguments: object) -> Contender:
        return lambda: {label: measure(*arguments)}

    pairs = []
    for file, (what, theirs, ours, tokens) in itertools.product(files, jobs):
        size = equal_size(checkpoint, file)
        label = f"{what} beside {file.stem}, at {size / 1e6:,.0f} MB"
        ours(engine, Precision(size=size), 2)  # llama-bench warms up too.
        their_side = contender(label, theirs, options.programs, file, tokens)
        pairs.append((their_side, contender(label, ours, engine, Precision(size=size), tokens)))
    race(pairs, options.rounds)


def stories() -> Iterator[str]:
    for number, topic in enumerate(itertools.cycle(TOPICS), 1):
        yield f"Task {number}: write a long story about {topic}."


def server_speeds(server: Server, prompts: Iterator[str], tokens: int) -> dict[str, float]:
    """Each prompt starts with a number of its own, so only the template's start can be cached."""
    text = (resources.files("anyprec_quant.quality") / "evaluation.txt").read_text("utf-8")
    one = server.throughput([next(prompts)], tokens, 1)
    several = server.throughput([next(prompts) for _ in range(CLIENTS)], tokens, CLIENTS)
    long_prompt = f"{next(prompts)} Use these notes.\n{text[:LONG_PROMPT_CHARACTERS]}"
    first = server.chat([long_prompt], tokens)
    second = server.chat([long_prompt, first.text, "Thank you. Now make it shorter."], 1)
    print(f"The long prompt has {first.prompt_tokens:,} tokens.", file=sys.stderr)
    return {
        "tokens for one client": one,
        f"tokens for {CLIENTS} clients": several,
        "tokens of a long prompt": first.prompt_tokens / first.first_seconds,
        "tokens after that prompt": first.tokens_per_second,
        "first tokens of the next turn": 1 / second.first_seconds,
    }


def compare_servers(options: argparse.Namespace) -> None:
    [file] = options.files
    size = equal_size(options.path, file)
    slots = "--parallel", CLIENTS, "--ctx-size", 2048 * CLIENTS
    with (
        serving(options.programs / "llama-server", "-m", file, "-t", THREADS, *slots) as theirs,
        serving(*ANYPREC, "serve", options.path, "--size", size) as ours,
    ):
        contenders = []
        for server in (theirs, ours):
            prompts = stories()
            server.throughput([next(prompts) for _ in range(CLIENTS)], 4, CLIENTS)  # Warms it up.
            contenders.append(partial(server_speeds, server, prompts, options.tokens))
        race([(contenders[0], contenders[1])], options.rounds)


def seconds_to_first_token(*flags: object) -> float:
    words = [*ANYPREC, "generate", *flags, "What is the capital of France?", "--max-new-tokens", 1]
    start = time.perf_counter()
    with subprocess.Popen(
        map(str, words), stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
    ) as run:
        if not run.stdout.read(1):
            raise SystemExit("Error: `anyprec generate` failed.")
        return time.perf_counter() - start


def measure_footprint(options: argparse.Namespace) -> None:
    flags = options.path, "--size", options.size
    times = [seconds_to_first_token(*flags) for _ in range(1 + options.rounds)]
    print(f"Seconds to the first token, once warm: {' '.join(f'{t:.1f}' for t in times[1:])}")
    weights = Precision.of(size=options.size).size
    prompts = stories()
    step = options.requests // 4
    with serving(*ANYPREC, "serve", *flags, "--prompt-cache", "off") as server:
        for done in range(step, options.requests + 1, step):
            server.throughput([next(prompts) for _ in range(step)], 2, CLIENTS)
            memory = server.process.memory_info()
            print(
                f"After {done:,} requests, {(memory.rss - weights) / 1e6:.0f} MB beyond the "
                f"weights, of which libraries on disk back {memory.shared / 1e6:.0f}."
            )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    option = parser.add_argument
    option("mode", choices=["decode", "small", "serve", "footprint"])
    option("path", type=Path, help="a compact checkpoint or, for small, a folder to work in")
    option("files", type=Path, nargs="*", help="GGUF files of the same model")
    option("--programs", type=Path, help="the folder of llama-bench and llama-server")
    option("--tokens", type=int, default=32, help="generated in each answer")
    option("--rounds", type=int, default=3)
    option("--size", default="1054MB", help="for footprint")
    option("--requests", type=int, default=1000, help="for footprint")
    option("--prompt", type=int, default=0, help="for decode and small: the tokens to read")
    option("--shape", choices=SHAPES, default="Qwen3-0.6B", help="for small")
    options = parser.parse_args(arguments)
    if options.mode == "footprint":
        measure_footprint(options)
    elif options.mode == "serve":
        compare_servers(options)
    elif options.mode == "small":
        checkpoint, file = make_small_models(options.shape, options.path, options.programs)
        compare_decoding(checkpoint, [file], options)
    else:
        compare_decoding(options.path, options.files, options)


if __name__ == "__main__":
    main()
