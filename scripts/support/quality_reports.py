"""The tables and the picture of benchmark_quality.py."""

import statistics
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

METHODS = {
    "none": "`--calibration none`",
    "default": "default",
    "peer": "the peer",
    "exact": "`--solver exact --calibration FILE`",
    "refine": "and `--refine`",
    "distill": "and `--distill`",
}

# One model's scores, by method and width.
Scoreboard = dict[str, dict[int, dict[str, float]]]


def ratios_to_peer(scores: Scoreboard, method: str) -> dict[int, float]:
    peer = {bits: r["kl"] for bits, r in scores.get("peer", {}).items() if r["kl"] > 0}
    return {bits: r["kl"] / peer[bits] for bits, r in scores[method].items() if bits in peer}


def print_tables(scores: Scoreboard, costs: dict[str, Any]) -> None:
    widths = sorted({bits for results in scores.values() for bits in results})
    heads = [f"{bits} bits" for bits in widths]
    kls = []
    perplexities = []
    for method, results in scores.items():
        ratios = ratios_to_peer(scores, method) if method != "peer" else {}
        cells = {bits: f"{result['kl']:.3g}" for bits, result in results.items()}
        cells |= {bits: f"{cells[bits]} ({ratio:.2f})" for bits, ratio in ratios.items()}
        whole = len(ratios) == len(widths) and min(ratios.values(), default=0) > 0
        mean = f"{statistics.geometric_mean(ratios.values()):.3f}" if whole else ""
        seconds = [f"{costs[method][clock]:.0f}" for clock in ("cpu", "wall")]
        kls.append([METHODS[method], *(cells.get(bits, "") for bits in widths), mean, *seconds])
        cells = {bits: f"{result['perplexity']:.2f}" for bits, result in results.items()}
        perplexities.append([METHODS[method], *(cells.get(bits, "") for bits in widths)])
    print_table(["KL (ratio to the peer)", *heads, "geometric mean", "CPU s", "wall s"], kls)
    print_table(["perplexity", *heads], perplexities)
    errors = [r["error"] / r["kl"] for row in scores.values() for r in row.values() if r["kl"] > 0]
    if errors:
        print(f"The KLs' standard errors are {min(errors):.1%} to {max(errors):.1%}.\n")


def print_table(heads: list[str], rows: list[list[str]]) -> None:
    for cells in (heads, ["---"] * len(heads), *rows):
        print(f"| {' | '.join(cells)} |")
    print(flush=True)


def draw(path: Path, results: dict[str, Scoreboard]) -> None:
    """KL against true size for each model, and beneath it the ratio to the peer."""
    figure = Figure(figsize=(5.2 * len(results), 7), layout="constrained")
    grid = figure.subplots(2, len(results), squeeze=False, sharex="col")
    for (top, bottom), (name, scores) in zip(grid.T, results.items(), strict=True):
        for method, row in scores.items():
            if not row:
                continue
            sizes, kls = ([result[key] for result in row.values()] for key in ("size", "kl"))
            style = {"marker": "o", "markersize": 4, "color": f"C{list(METHODS).index(method)}"}
            top.semilogy(sizes, kls, label=METHODS[method].replace("`", ""), **style)
            ratios = ratios_to_peer(scores, method)
            bottom.semilogy([row[bits]["size"] for bits in ratios], ratios.values(), **style)
        top.set(title=name, ylabel="KL divergence from the original")
        bottom.set(xlabel="True bits per weight, with codebooks", ylabel="KL over the peer's")
        ticks = [0.4, 0.6, 1, 1.5, 2, 3, 4]
        bottom.set_yticks(ticks, [f"{tick:g}" for tick in ticks])
        bottom.minorticks_off()
        top.grid(alpha=0.3)
        bottom.grid(alpha=0.3)
    grid[0, 0].legend()
    figure.savefig(path, dpi=100)
