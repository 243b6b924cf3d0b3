"""Reproduce the thesis's Table 4.1: one channel's seed and upscale, beside scikit-learn.

    python scripts/table_4_1.py [--channel FILE.npy | --model MODEL] [--runs 100] [--json]

Each run draws uniform random importances. The seed holds the sort, the prefix sums, 8 clusters
and the labels in their own order; the upscale holds five rounds of splits. One thread.
"""

import argparse
import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import ml_dtypes
import numba
import numpy as np
from support.timing import take_turns, timed
from tqdm import tqdm

from anyprec_quant import kmeans_1d, prepare, seed, upscale
from anyprec_quant.source.source import open_source

try:
    import ckwrap
    from sklearn.cluster import KMeans
    from support import peer
    from threadpoolctl import threadpool_limits
except ModuleNotFoundError as error:
    raise SystemExit(f"Error: {error}. In the clone, run `pip install -e '.[bench]'`.") from None

TENSOR = "model.layers.8.mlp.down_proj.weight"
ROW = 214
# Those of that row in Llama-3-8B.
SIZE = 14336
SPREAD = 0.0105
SEEDS = 8
ROUNDS = 5
# Milliseconds for 100 runs. The thesis prints the M3's 29 as "29 us"; its 262x shows the misprint.
PUBLISHED = [
    {"processor": "i9-13900K", "seed_ms": [433, 56], "upscale_ms": [10551, 34]},
    {"processor": "Apple M3", "seed_ms": [572, 114], "upscale_ms": [7585, 29]},
]


class Method(NamedTuple):
    """One way to quantize a channel, in the steps that are timed."""

    seed: Callable  # (values, importance, random_state) -> (state, labels)
    upscale: Callable  # state -> nested
    codes: Callable  # (state, nested) -> the 8-bit codes, in the channel's order


def sklearn_seed(values: np.ndarray, importance: np.ndarray, random_state: int) -> tuple:
    model = KMeans(SEEDS, max_iter=peer.MAX_ITER, random_state=random_state)
    labels = model.fit(values[:, None], sample_weight=importance).labels_
    return (values, importance, labels, random_state), labels


def sklearn_upscale(state: tuple) -> np.ndarray:
    values, importance, labels, random_state = state
    model = KMeans(2, max_iter=peer.MAX_ITER, random_state=random_state)
    for done in range(ROUNDS):
        finer = 2 * labels
        for cluster in range(SEEDS << done):
            members = np.flatnonzero(labels == cluster)
            if len(members) and np.ptp(values[members]):
                model.fit(values[members, None], sample_weight=importance[members])
                finer[members] += model.labels_
        labels = finer
    return labels


def flash_method(compiled: bool) -> Method:
    """Return flash1dkmeans's kernels, called from Python or from compiled code."""
    prefix_sums, seed_clusters, split_clusters, restore_order = (
        getattr(peer, f"compiled_{name}" if compiled else name)
        for name in ("prefix_sums", "seed_clusters", "split_clusters", "restore_order")
    )
    max_iter = peer.MAX_ITER

    def flash_seed(values: np.ndarray, importance: np.ndarray, random_state: int) -> tuple:
        channel = prefix_sums(values, importance)
        centroids, borders = seed_clusters(channel, SEEDS, random_state, max_iter)
        return (channel, centroids, borders), restore_order(channel, borders)

    def flash_upscale(state: tuple) -> np.ndarray:
        channel, centroids, borders = state
        for _ in range(ROUNDS):
            centroids, borders = split_clusters(channel, centroids, borders)
        return borders

    steps = map(numba.njit if compiled else lambda step: step, (flash_seed, flash_upscale))
    return Method(*steps, lambda state, borders: restore_order(state[0], borders))


def our_seed(values: np.ndarray, importance: np.ndarray, random_state: int) -> tuple:
    base = seed(prepare(values, importance), 3, random_state=random_state)
    return base, base.labels


def our_whole(values: np.ndarray, importance: np.ndarray, random_state: int) -> np.ndarray:
    channel = prepare(values, importance)
    return upscale(channel, seed(channel, 3, random_state=random_state)).codes


def peer_whole(values: np.ndarray, importance: np.ndarray, random_state: int) -> np.ndarray:
    return peer.quantize_with_peer(values[None], importance, random_state=random_state)[0]


def time_method(method: Method, values: np.ndarray, importances: np.ndarray, name: str) -> dict:
    """Return the total times over the runs, and the mean errors as shares of the variance."""
    state, _ = method.seed(values, importances[0], 0)  # Compiles, before any clock starts.
    method.codes(state, method.upscale(state))
    seconds = np.zeros(2)
    clusters = np.empty((2, *importances.shape), np.uint8)
    for run, importance in enumerate(tqdm(importances, name, disable=None, leave=False)):
        seed_time, (state, labels) = timed(partial(method.seed, values, importance, run))
        upscale_time, nested = timed(partial(method.upscale, state))
        seconds += seed_time, upscale_time
        clusters[0, run] = labels
        clusters[1, run] = method.codes(state, nested)

    # Only now, so that the runs follow one another as they would in a quantizer.
    errors = np.zeros(2)
    for importance, *widths in zip(importances, *clusters, strict=True):
        variance = peer.squared_error(values, importance, np.zeros(len(values), np.uint8))
        errors += [peer.squared_error(values, importance, each) / variance for each in widths]
    figures = (*(1e3 * seconds), *(errors / len(importances)))
    return dict(zip(("seed_ms", "upscale_ms", "seed_error", "parent_error"), figures, strict=True))


def time_whole(job: Callable, values: np.ndarray, importances: np.ndarray) -> float:
    """Return the milliseconds for all runs, from the raw channel to its 8-bit codes."""
    job(values, importances[0], 0)
    return 1e3 * sum(
        timed(partial(job, values, importance, run))[0]
        for run, importance in enumerate(importances)
    )


def compare_exact(values: np.ndarray, importance: np.ndarray) -> dict:
    """Time the exact solver and ckwrap, each from raw values to labels, and give their optima."""
    wide = values.astype(np.float64)
    jobs = {
        "anyprec-quant": lambda: kmeans_1d(values, SEEDS, importance, "exact").labels,
        "ckwrap": lambda: ckwrap.ckmeans(wide, SEEDS, weights=importance).labels,
    }
    errors = [peer.squared_error(values, importance, job()) for job in jobs.values()]
    times = take_turns(list(jobs.values()), 20).min(axis=0)
    return {
        name: {"ms": 1e3 * seconds, "error": error}
        for name, seconds, error in zip(jobs, times, errors, strict=True)
    }


def measure(values: np.ndarray, runs: int) -> dict[str, Any]:
    """Return every figure of the report."""
    importances = np.random.default_rng(0).random((runs, len(values)))
    methods = {
        "scikit-learn": Method(sklearn_seed, sklearn_upscale, lambda _, labels: labels),
        "flash1dkmeans, from Python": flash_method(compiled=False),
        "flash1dkmeans, compiled": flash_method(compiled=True),
        "anyprec-quant": Method(
            our_seed, lambda base: upscale(base.channel, base), lambda _, nested: nested.codes
        ),
    }
    return {
        "runs": runs,
        "methods": {name: time_method(m, values, importances, name) for name, m in methods.items()},
        "whole_ms": {
            "compiled peer": time_whole(peer_whole, values, importances),
            "flash1dkmeans at its best": time_whole(peer.quantize_at_best, values, importances),
            "anyprec-quant": time_whole(our_whole, values, importances),
        },
        "exact": compare_exact(values, importances[0]),
        "published": PUBLISHED,
    }


def read_channel(options: argparse.Namespace) -> tuple[np.ndarray, str]:
    """Return the channel as float32 [n], and where it came from."""
    if options.channel:
        values = np.load(options.channel, allow_pickle=False)
        origin = options.channel.name
    elif options.model:
        tensor = open_source(options.model).tensors.get(TENSOR)
        if tensor is None or len(tensor.shape) != 2 or tensor.shape[0] <= ROW:
            raise ValueError(f"{options.model} has no row {ROW} of {TENSOR}; give Llama-3-8B")
        values = tensor.read()[ROW]
        origin = f"row {ROW} of {TENSOR} in {options.model}"
    else:
        values = np.random.default_rng(0).normal(0, SPREAD, SIZE).astype(ml_dtypes.bfloat16)
        origin = "synthetic (normal, bfloat16); --channel or --model gives the real one"
    if len(prepare(values).values) <= SEEDS:
        raise ValueError(f"the channel needs more than {SEEDS} distinct values")
    return values.astype(np.float32), origin


def report(results: dict[str, Any]) -> None:
    """Print the table."""

    def times(name: str, seed_ms: list[float], upscale_ms: list[float]) -> str:
        cells = (f"{own:11,.1f} {base / own:9,.1f}x" for base, own in (seed_ms, upscale_ms))
        return f"{name:38}" + " ".join(cells)

    print(f"Channel: {results['channel']}\nTotals over {results['runs']} runs, on one thread.\n")
    print(f"{'':38}    seed ms    speedup  upscale ms    speedup  3-bit error  8-bit error")
    base = results["methods"]["scikit-learn"]
    for name, line in results["methods"].items():
        pairs = ([base[key], line[key]] for key in ("seed_ms", "upscale_ms"))
        print(f"{times(name, *pairs)} {line['seed_error']:12.5f} {line['parent_error']:12.3e}")
    print("\nPublished in the thesis (100 runs; not measured here):")
    for line in results["published"]:
        for column, name in enumerate(("scikit-learn", "flash1dkmeans")):
            pairs = ([line[key][0], line[key][column]] for key in ("seed_ms", "upscale_ms"))
            print(times(f"{name}, {line['processor']}", *pairs))
    print("\nErrors are weighted and squared, as shares of the channel's variance.")
    theirs, best, ours = results["whole_ms"].values()
    print(
        f"Whole channel: {ours:.1f} ms; the compiled peer {theirs:.1f} ms, {theirs / ours:.1f}x; "
        f"flash1dkmeans at its best {best:.1f} ms, {best / ours:.1f}x."
    )
    ours, theirs = results["exact"].values()
    print(
        f"Exact solver, k = {SEEDS}, one run: {ours['ms']:.2f} ms; ckwrap {theirs['ms']:.2f} ms; "
        f"{theirs['ms'] / ours['ms']:.1f}x. Optimum {ours['error']:.12g}; "
        f"ckwrap's {theirs['error']:.12g}."
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    where = parser.add_mutually_exclusive_group()
    where.add_argument("--channel", type=Path, metavar="FILE.npy", help="a channel to time")
    where.add_argument("--model", help="Llama-3-8B, as a folder or a Hub id")
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--json", action="store_true")
    options = parser.parse_args(arguments)
    if options.runs < 1:
        parser.error("--runs must be at least 1")
    try:
        values, origin = read_channel(options)
    except (EOFError, OSError, ValueError) as error:
        parser.error(f"cannot read the channel: {error}")

    with threadpool_limits(1):
        results = {"channel": origin, **measure(values, options.runs)}
    if options.json:
        print(json.dumps(results, indent=2))
    else:
        report(results)


if __name__ == "__main__":
    main()
