"""Compare our GGUF files with llama-quantize's at equal size: quality, decoding and time to make.

    python scripts/benchmark_gguf.py HuggingFaceTB/SmolLM2-1.7B-Instruct --work WORK \\
        --converter llama.cpp/convert_hf_to_gguf.py --programs llama.cpp/build/bin \\
        --imatrix-text c4_sample.txt --text wikitext2_test.txt --plot gguf.png

llama.cpp runs both sides, so build it for this CPU. Files, times and scores stay in WORK: after a
change, remove WORK/ours.
"""

import argparse
import math
import re
import statistics
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from support.gguf_files import THREADS, GgufMaker, decoding_speed, output_of, seconds_to_make
from support.quality_reports import print_table

from anyprec_quant.calibration.calibration_options import BACKWARD_SEQ_LEN
from anyprec_quant.formats.gguf.output import GGUF_TOKENS
from anyprec_quant.source.source import open_source

KINDS = ["Q3_K_M", "IQ4_XS", "Q4_K_M", "Q5_K_M"]
# What ours are made from: the model, the peer's 16-bit file with the model, or with its imatrix.
ROUTES = ["builtin", "reference", "imatrix"]
ANYPREC = [sys.executable, "-m", "anyprec_quant"]
SEQ_LEN = 256  # llama-perplexity scores the second half of each window.
PIECE_CHARACTERS = 1300  # A little more than a window.
DECODED_TOKENS = 24


class Result(NamedTuple):
    """The size, the quality and the times of one file."""

    nbytes: int
    kl: float
    standard_error: float
    tokens_per_second: float
    seconds_to_make: float


def spread_text(text: Path, windows: int) -> str:
    """Return pieces from all over a text, as its start may be of one kind."""
    whole = text.read_text(encoding="utf-8")
    count = windows + 2
    starts = (whole.index(" ", len(whole) * number // count) for number in range(count))
    return "\n".join(whole[start : start + PIECE_CHARACTERS] for start in starts)


def reference_logits(peer: GgufMaker, text: Path, windows: int) -> Path:
    if not (path := peer.folder / f"{text.stem}-{windows}.logits").exists():
        sample = path.with_suffix(".txt")
        original = peer.converted()
        sample.write_text(spread_text(text, windows), encoding="utf-8")
        inputs = "-m", original, "-f", sample, "--chunks", windows
        output = "--kl-divergence-base", peer.unfinished(".logits")
        peer.make(path, *_perplexity(peer), *inputs, *output)
    return path


def measure_kl(peer: GgufMaker, file: Path, reference: Path) -> tuple[float, float]:
    """Return the mean KL divergence and its standard error."""
    if not (log := file.with_suffix(f".{reference.stem}.log")).exists():
        print(f"Scoring {file}", file=sys.stderr)
        flags = "--kl-divergence", "--kl-divergence-base", reference
        log.write_text(output_of(*_perplexity(peer), "-m", file, *flags), encoding="utf-8")
    found = re.search(r"Mean\s+KLD:\s+(\S+) ±\s+(\S+)", log.read_text(encoding="utf-8"))
    return float(found[1]), float(found[2])


def _perplexity(peer: GgufMaker) -> list[object]:
    return [peer.programs / "llama-perplexity", "-c", SEQ_LEN, "-b", SEQ_LEN, "-t", THREADS]


def decoding_speeds(peer: GgufMaker, files: list[Path], rounds: int) -> list[float]:
    """Return each file's median tokens a second, or NaN with no rounds. The files take turns."""
    speeds: list[list[float]] = [[] for _ in files]
    for _ in range(rounds):
        for found, file in zip(speeds, files, strict=True):
            found.append(decoding_speed(peer.programs, file, DECODED_TOKENS))
    return [statistics.median(found or [math.nan]) for found in speeds]


def importances_for(route: str, ours: GgufMaker, peer: GgufMaker) -> Path:
    """Return the importances of a route. One calibration serves every size."""
    if route == "imatrix":
        return peer.imatrix()
    if not (path := ours.folder / "importance.safetensors").exists():
        # As much text as `quantize` takes by itself, for a model of up to 4 billion weights.
        flags = "--compact", "--samples", GGUF_TOKENS // BACKWARD_SEQ_LEN
        ours.make(path, *ANYPREC, "calibrate", ours.model, ours.unfinished(".safetensors"), *flags)
    return path


def make_ours(route: str, ours: GgufMaker, peer: GgufMaker, stock: Path, fold: bool) -> Path:
    """Return a file of the stock one's size."""
    prefix = "folded-" * fold + ("" if route == "builtin" else f"{route}-")
    if not (path := ours.folder / f"{prefix}{stock.name}").exists():
        source = ours.model if route == "builtin" else peer.converted()
        flags = ["--importance", importances_for(route, ours, peer), "--size", stock.stat().st_size]
        flags += ["--fold"] * fold + ["--reference", ours.model] * (route == "reference")
        ours.make(path, *ANYPREC, "quantize", source, ours.unfinished(), *flags)
    return path


def print_rows(rows: dict[str, list[Result]]) -> None:
    lines = []
    for kind, (theirs, ours) in rows.items():
        kls = (f"{side.kl:#.2g} +/- {side.standard_error:.1g}" for side in (theirs, ours))
        speeds = theirs.tokens_per_second, ours.tokens_per_second
        lines.append(
            [
                kind,
                f"{theirs.nbytes / 1e6:,.0f}, {ours.nbytes / 1e6:,.0f}",
                f"{', '.join(kls)} ({ours.kl / theirs.kl:.2f})",
                f"{speeds[0]:.1f}, {speeds[1]:.1f} ({speeds[1] / speeds[0]:.2f})",
                f"{theirs.seconds_to_make:.0f}, {ours.seconds_to_make:.0f}",
            ]
        )
    print_table(["beside", "MB: its, ours", "KL", "tokens a second", "seconds to quantize"], lines)
    mean = statistics.geometric_mean(ours.kl / theirs.kl for theirs, ours in rows.values())
    print(f"The geometric mean of the KL ratios is {mean:.2f}.")


def draw(path: Path, rows: dict[str, list[Result]], title: str) -> None:
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    sides = {"llama-quantize, with an importance matrix": "s--", "anyprec quantize": "o-"}
    for side, (label, style) in enumerate(sides.items()):
        points = [(pair[side].nbytes / 1e6, pair[side].kl) for pair in rows.values()]
        axes.semilogy(*zip(*points, strict=True), style, ms=4, label=label)
    for kind, (theirs, _) in rows.items():
        point = theirs.nbytes / 1e6, theirs.kl
        axes.annotate(kind, point, (4, 4), textcoords="offset points", fontsize="small")
    axes.set(title=title, xlabel="MB", ylabel="KL divergence from the original (lower is better)")
    axes.margins(x=0.12, y=0.1)
    axes.grid(alpha=0.3, which="both")
    axes.legend(fontsize="small", loc="lower left")
    figure.savefig(path, dpi=100)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("--work", type=Path, required=True, help="keeps files and scores")
    parser.add_argument("--converter", type=Path, required=True, help="convert_hf_to_gguf.py")
    parser.add_argument("--programs", type=Path, required=True, help="llama-quantize's folder")
    parser.add_argument("--imatrix-text", type=Path, required=True, help="for llama-imatrix")
    parser.add_argument("--text", type=Path, required=True, help="to score")
    parser.add_argument("--kinds", nargs="+", default=KINDS, help="llama-quantize's types")
    parser.add_argument("--windows", type=int, default=10, help=f"of {SEQ_LEN} tokens")
    parser.add_argument("--rounds", type=int, default=3, help="of decoding. 0 times none")
    parser.add_argument("--route", choices=ROUTES, default=ROUTES[0], help="to our files")
    parser.add_argument("--fold", action="store_true", help="make ours with --fold")
    parser.add_argument("--plot", type=Path)
    options = parser.parse_args(arguments)

    tools = options.converter, options.programs, options.imatrix_text
    peer = GgufMaker(open_source(options.model).folder, options.work / "peer", *tools)
    ours = replace(peer, folder=options.work / "ours")
    reference = reference_logits(peer, options.text, options.windows)
    rows = {}
    for kind in options.kinds:
        stock = peer.quantized(kind)
        files = [stock, make_ours(options.route, ours, peer, stock, options.fold)]
        speeds = decoding_speeds(peer, files, options.rounds)
        rows[kind] = [
            Result(file.stat().st_size, *measure_kl(peer, file, reference), speed, seconds)
            for file, speed, seconds in zip(files, speeds, map(seconds_to_make, files), strict=True)
        ]
    print_rows(rows)
    their_seconds = seconds_to_make(peer.imatrix())
    our_seconds = seconds_to_make(importances_for(options.route, ours, peer))
    print(f"Before that, llama-imatrix took {their_seconds:.0f} s, and ours {our_seconds:.0f} s.")
    if options.plot:
        draw(options.plot, rows, f"GGUF files of {Path(options.model).name}, run by llama.cpp")


if __name__ == "__main__":
    main()
