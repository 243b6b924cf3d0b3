"""Compare our GGUF files with llama-quantize's and AutoRound's: quality, decoding and time to make.

    python scripts/benchmark_gguf.py HuggingFaceTB/SmolLM2-1.7B-Instruct --work WORK \\
        --converter llama.cpp/convert_hf_to_gguf.py --programs llama.cpp/build/bin \\
        --imatrix-text c4_sample.txt --text wikitext2_test.txt code.txt chats.jsonl \\
        --auto-round other-venv/bin/auto-round --plot gguf.png

llama.cpp runs all sides, so build it for this CPU. Ours is never larger than llama-quantize's.
Files, times and scores stay in WORK: after a change, remove WORK/ours.
"""

import argparse
import math
import statistics
import sys
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from support.gguf_files import GgufMaker, Seconds, decoding_speed, seconds_to_make
from support.gguf_scores import SEQ_LEN, measure_kl, reference_logits
from support.quality_reports import print_table

from anyprec_quant.source.source import open_source

KINDS = ["IQ3_XXS", "Q3_K_M", "IQ4_XS", "Q4_K_M", "Q5_K_M"]
AUTO_ROUND_KINDS = ["Q3_K_M", "Q4_K_M", "Q5_K_M"]  # It writes no IQ types.
# What ours are made from: the model, the peer's 16-bit file with the model, or with its imatrix.
ROUTES = ["builtin", "reference", "imatrix"]
ANYPREC = [sys.executable, "-m", "anyprec_quant"]
DECODED_TOKENS = 24
STOCK = "llama-quantize"
AUTO_ROUND = "AutoRound"
OURS = "anyprec"
REFINED = "anyprec --refine"
STYLES = {STOCK: "C0s--", AUTO_ROUND: "C2^:", OURS: "C1o-", REFINED: "C3D-"}


class Result(NamedTuple):
    """The size, the quality and the times of one file."""

    nbytes: int
    kls: dict[str, tuple[float, float]]
    """For each text, the KL divergence and its standard error."""
    tokens_per_second: float
    seconds_to_make: Seconds


# For each of llama-quantize's types, the result of each side that has a file of it.
Results = dict[str, dict[str, Result]]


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
        command = *ANYPREC, "calibrate", ours.model, ours.unfinished(".safetensors")
        ours.make(path, *command, "--compact")
    return path


def make_ours(route: str, ours: GgufMaker, peer: GgufMaker, kind: str, switches: list[str]) -> Path:
    """Return a file of the stock one's type and at most its size, with switches such as "fold"."""
    words = [*switches, *[route] * (route != "builtin"), kind]
    if not (path := ours.folder / f"{'-'.join(words)}.gguf").exists():
        source = ours.model if route == "builtin" else peer.converted()
        flags = ["--importance", importances_for(route, ours, peer), "--overwrite"]
        flags += [f"--{switch}" for switch in switches]
        flags += ["--reference", ours.model] * (route == "reference")
        command = *ANYPREC, "quantize", source, ours.unfinished(), *flags
        ours.make(path, *command, "--type", kind)
        if path.stat().st_size > (most := peer.quantized(kind).stat().st_size):
            path.unlink()  # A type may be a little over.
            ours.make(path, *command, "--size", most)
    return path


def print_results(results: Results, texts: list[str]) -> None:
    """Print a row for each file, with ratios to llama-quantize's, and then each side's means."""
    lines = []
    ratios: dict[tuple[str, str], list[float]] = {}
    for kind, sides in results.items():
        stock = sides[STOCK]
        for side, result in sides.items():
            kls = ["{:#.2g} +/- {:.1g}".format(*result.kls[text]) for text in texts]
            speed = f"{result.tokens_per_second:.1f}"
            size = f"{result.nbytes / 1e6:,.1f}"
            if side != STOCK:
                size += f" ({result.nbytes / stock.nbytes:.2f})"
                speed += f" ({result.tokens_per_second / stock.tokens_per_second:.2f})"
                for column, text in enumerate(texts):
                    ratio = result.kls[text][0] / stock.kls[text][0]
                    ratios.setdefault((side, text), []).append(ratio)
                    kls[column] += f" ({ratio:.2f})"
            lines.append([kind, side, size, *kls, speed, str(result.seconds_to_make)])
    heads = [f"KL on {text}" for text in texts]
    print_table(["type", "by", "MB", *heads, "tokens a second", "seconds (CPU)"], lines)
    for (side, text), own in ratios.items():
        mean = statistics.geometric_mean(own)
        print(f"{side} on {text}: {mean:.2f} in the geometric mean, and {max(own):.2f} at worst.")


def draw(path: Path, results: Results, texts: list[str], title: str) -> None:
    """Draw KL against size, with a panel for each text."""
    figure = Figure(figsize=(2.4 + 4 * len(texts), 4), layout="constrained")
    figure.suptitle(title)
    row = figure.subplots(1, len(texts), squeeze=False)[0]
    sizes = [result.nbytes / 1e6 for sides in results.values() for result in sides.values()]
    for axes, text in zip(row, texts, strict=True):
        for side, style in STYLES.items():
            own = [sides[side] for sides in results.values() if side in sides]
            if points := sorted((result.nbytes / 1e6, result.kls[text][0]) for result in own):
                label = f"{side}, with an importance matrix" if side == STOCK else side
                axes.semilogy(*zip(*points, strict=True), style, ms=4, label=label)
        for kind, sides in results.items():
            point = sides[STOCK].nbytes / 1e6, sides[STOCK].kls[text][0]
            axes.annotate(kind, point, (4, 4), textcoords="offset points", fontsize="small")
        axes.set(title=text if texts[1:] else "", xlabel="MB")
        axes.set_xlim(0.93 * min(sizes), 1.1 * max(sizes))
        axes.margins(y=0.1)
        axes.grid(alpha=0.3, which="both")
    row[0].set_ylabel("KL divergence (lower is better)")
    figure.legend(handles=row[0].lines, loc="outside lower center", ncols=4, fontsize="small")
    figure.savefig(path, dpi=100)


def parse(arguments: list[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("model")
    parser.add_argument("--work", type=Path, required=True, help="keeps files and scores")
    parser.add_argument("--converter", type=Path, required=True, help="convert_hf_to_gguf.py")
    parser.add_argument("--programs", type=Path, required=True, help="llama-quantize's folder")
    parser.add_argument("--imatrix-text", type=Path, required=True, help="for llama-imatrix")
    parser.add_argument(
        "--text",
        type=Path,
        nargs="+",
        required=True,
        help="to score. A .jsonl file holds chats, as `messages`",
    )
    parser.add_argument("--kinds", nargs="+", default=KINDS, help="llama-quantize's types")
    parser.add_argument("--windows", type=int, default=10, help=f"of {SEQ_LEN} tokens")
    parser.add_argument("--rounds", type=int, default=3, help="of decoding. 0 times none")
    parser.add_argument("--route", choices=ROUTES, default=ROUTES[0], help="to our files")
    parser.add_argument("--fold", action="store_true", help="make ours with --fold")
    parser.add_argument(
        "--refine", nargs="*", metavar="KIND", help="add ours with --refine, at these or all kinds"
    )
    parser.add_argument("--auto-round", type=Path, metavar="PROGRAM", help="add AutoRound's files")
    parser.add_argument("--auto-round-kinds", nargs="+", default=AUTO_ROUND_KINDS)
    parser.add_argument("--plot", type=Path)
    return parser.parse_args(arguments)


def make_files(
    options: argparse.Namespace, ours: GgufMaker, peer: GgufMaker, kind: str
) -> dict[str, Path]:
    """Return each side's file of a type."""
    files = {STOCK: peer.quantized(kind)}
    if options.auto_round and kind in options.auto_round_kinds:
        third = replace(peer, folder=options.work / "auto-round")
        files[AUTO_ROUND] = third.auto_rounded(options.auto_round, kind)
    switches = ["fold"] * options.fold
    files[OURS] = make_ours(options.route, ours, peer, kind, switches)
    if options.refine is not None and kind in (options.refine or options.kinds):
        files[REFINED] = make_ours(options.route, ours, peer, kind, [*switches, "refine"])
    return files


def main(arguments: list[str] | None = None) -> None:
    options = parse(arguments)
    tools = options.converter, options.programs, options.imatrix_text
    peer = GgufMaker(open_source(options.model).folder, options.work / "peer", *tools)
    ours = replace(peer, folder=options.work / "ours")
    logits = {text.stem: reference_logits(peer, text, options.windows) for text in options.text}
    results: Results = {}
    for kind in options.kinds:
        files = make_files(options, ours, peer, kind)
        speeds = decoding_speeds(peer, list(files.values()), options.rounds)
        results[kind] = {}
        for (side, file), speed in zip(files.items(), speeds, strict=True):
            kls = {text: measure_kl(peer, file, path) for text, path in logits.items()}
            results[kind][side] = Result(file.stat().st_size, kls, speed, seconds_to_make(file))
    print_results(results, list(logits))
    their_seconds = seconds_to_make(peer.imatrix())
    our_seconds = seconds_to_make(importances_for(options.route, ours, peer))
    print(f"Before that, llama-imatrix took {their_seconds} s, and ours {our_seconds} s.")
    if options.auto_round:
        print("AutoRound's times include its calibration.")
    if options.plot:
        title = f"GGUF files of {Path(options.model).name}, run by llama.cpp"
        draw(options.plot, results, list(logits), title)


if __name__ == "__main__":
    main()
