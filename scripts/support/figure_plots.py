"""The two pictures that figures_4.py draws."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

COLOURS = {
    "scikit-learn": "#777777",
    "flash1dkmeans": "#e69f00",
    "anyprec-quant": "#0072b2",
    "anyprec-quant, exact": "#009e73",
}


def draw_errors(lines: list[dict], path: Path) -> None:
    """Draw each method's error as a percentage above or below scikit-learn's."""
    figure = Figure(figsize=(10, 3.8), layout="constrained")
    axes = figure.subplots()
    places = np.arange(len(lines))
    for shift, name in zip((-0.28, 0, 0.28), list(COLOURS)[1:], strict=True):
        excess = [
            100 * (line["errors"][name] / line["errors"]["scikit-learn"] - 1) for line in lines
        ]
        bars = axes.bar(places + shift, excess, 0.27, label=name, color=COLOURS[name])
        axes.bar_label(bars, fmt="{:z.1f}", fontsize=8, padding=2)
    axes.axhline(0, color=COLOURS["scikit-learn"], linewidth=1, label="scikit-learn")
    axes.set_xticks(places, [f"{line['data']}\nk = {line['k']}" for line in lines])
    axes.set(ylabel="Squared error against scikit-learn's, %", title="Mean error (lower is better)")
    axes.margins(y=0.12)
    axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=4, frameon=False)
    figure.savefig(path, dpi=110)


def draw_times(lines: list[dict], path: Path) -> None:
    """Draw time against the number of points, in one panel for each k."""
    figure = Figure(figsize=(10, 4.4), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, k in zip(panels, sorted({line["k"] for line in lines}), strict=True):
        own = [line for line in lines if line["k"] == k]
        for name in own[0]["seconds"]:
            library = name.removesuffix(", prepared")
            axes.loglog(
                [line["size"] for line in own],
                [line["seconds"][name] for line in own],
                ".-" if name == library else ".--",
                color=COLOURS[library],
                label=name,
            )
        axes.set_xscale("log", base=2)
        axes.set(title=f"k = {k}", xlabel="Weighted points")
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("Seconds, one thread")
    handles, names = panels[0].get_legend_handles_labels()
    figure.legend(handles, names, loc="outside lower center", ncols=5, frameon=False, fontsize=9)
    figure.savefig(path, dpi=110)
