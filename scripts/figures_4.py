"""Redraw the thesis's Figures 4.1 and 4.2: error and time beside scikit-learn, on one thread.

    python scripts/figures_4.py OUT [--quick] [--redraw]

Writes kmeans_error.png, kmeans_time.png and the measurements, kmeans.json, into the folder OUT.
A full run goes up to 2**23 points and takes about a quarter of an hour, nearly all of it
scikit-learn's.
"""

import argparse
import json
import statistics
from collections.abc import Callable
from functools import partial
from pathlib import Path

import flash1dkmeans
import numpy as np
from sklearn.cluster import KMeans
from sklearn.datasets import load_iris, make_blobs
from support import peer
from support.figure_plots import draw_errors, draw_times
from support.timing import timed
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from anyprec_quant import kmeans_1d, prepare, two_means_1d

MAX_ITER = 300  # The default of all three libraries.
LARGE_K = 128


# Each method returns labels, in the order of the values. At k = 2, those that have a 2-cluster
# algorithm use it.
def with_sklearn(values: np.ndarray, weights: np.ndarray, k: int, state: int) -> np.ndarray:
    return KMeans(k, random_state=state).fit(values[:, None], sample_weight=weights).labels_


def with_flash(values: np.ndarray, weights: np.ndarray, k: int, state: int) -> np.ndarray:
    if k == 2:
        return flash1dkmeans.kmeans_1d_two_cluster(values, sample_weights=weights)[1]
    return flash1dkmeans.kmeans_1d(values, k, sample_weights=weights, random_state=state)[1]


def with_ours(
    values: np.ndarray, weights: np.ndarray, k: int, state: int, solver: str = "lloyd"
) -> np.ndarray:
    if k == 2:
        return two_means_1d(values, weights, solver).labels
    return kmeans_1d(values, k, weights, solver, state).labels


METHODS = {"scikit-learn": with_sklearn, "flash1dkmeans": with_flash, "anyprec-quant": with_ours}


def prepared_jobs(values: np.ndarray, weights: np.ndarray, k: int) -> dict[str, Callable]:
    """Return functions of the random state that cluster prepared data, and build no labels."""
    ours = prepare(values, weights)
    theirs = peer.prefix_sums(values, weights)
    _, ascending, mass, moment, _ = theirs
    if k == 2:
        split = flash1dkmeans.numba_kmeans_1d_two_cluster
        return {
            "flash1dkmeans, prepared": lambda _: split(ascending, mass, moment, 0, len(values)),
            "anyprec-quant, prepared": lambda _: two_means_1d(ours),
        }
    return {
        "flash1dkmeans, prepared": lambda state: peer.seed_clusters(theirs, k, state, MAX_ITER),
        "anyprec-quant, prepared": lambda state: kmeans_1d(ours, k, random_state=state),
    }


def measure_errors(size: int, states: int) -> list[dict]:
    """Return each method's mean error on each data set, at each k that the data allows."""
    random = np.random.default_rng(0)
    data = {
        "iris": load_iris().data[:, 0].copy(),
        "blobs": make_blobs(size, n_features=1, centers=8, random_state=0)[0][:, 0],
        "uniform": random.random(size),
    }
    methods = {**METHODS, "anyprec-quant, exact": partial(with_ours, solver="exact")}
    lines = []
    for name, values in data.items():
        weights = random.random(len(values))
        for k in (2, 8, LARGE_K):
            if k < len(np.unique(values)):
                errors = {
                    label: statistics.mean(
                        peer.squared_error(values, weights, method(values, weights, k, state))
                        for state in range(states)
                    )
                    for label, method in methods.items()
                }
                lines.append({"data": name, "size": len(values), "k": k, "errors": errors})
    return lines


def measure_times(size: int, k: int, states: int) -> dict:
    """Return each method's median time and mean error, on weighted uniform data."""
    values, weights = np.random.default_rng(size).random((2, size))
    seconds: dict[str, list] = {}
    errors: dict[str, list] = {}
    for state in range(states):
        for name, method in METHODS.items():
            taken, labels = timed(partial(method, values, weights, k, state))
            seconds.setdefault(name, []).append(taken)
            errors.setdefault(name, []).append(peer.squared_error(values, weights, labels))
    for name, job in prepared_jobs(values, weights, k).items():
        seconds[name] = [timed(partial(job, state))[0] for state in range(10)]
    return {
        "size": size,
        "k": k,
        "states": states,
        "seconds": {name: statistics.median(each) for name, each in seconds.items()},
        "errors": {name: statistics.mean(each) for name, each in errors.items()},
    }


def measure(quick: bool) -> dict:
    """Return everything that the figures show."""
    largest, states = (12, 2) if quick else (23, 10)
    for k in (2, LARGE_K):
        measure_times(1 << 10, k, 1)  # Compiles everything, before any time is kept.
    times = []
    cases = [(power, k) for power in range(10, largest + 1) for k in (2, LARGE_K)]
    for power, k in tqdm(cases, disable=None, leave=False):
        headline = (power, k) == (largest, LARGE_K)
        runs = states if headline or power < 16 else 3 if power < 20 else 1
        times.append(measure_times(1 << power, k, runs))
    return {"errors": measure_errors(1 << (11 if quick else 14), states), "times": times}


def report(line: dict) -> None:
    """Print the times of one size and k, and how the errors compare."""
    print(f"{line['size']:,} weighted points, k = {line['k']}, {line['states']} random states")
    print(f"{'':24} {'median time':>14} {'speedup':>9} {'mean error':>11}")
    for name, seconds in line["seconds"].items():
        speedup = line["seconds"]["scikit-learn"] / seconds
        error = line["errors"][name.removesuffix(", prepared")] / line["errors"]["scikit-learn"]
        print(f"{name:24} {1e3 * seconds:11.1f} ms {speedup:8,.1f}x {error:11.4f}")


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("output", type=Path, metavar="OUT", help="a folder")
    parser.add_argument("--quick", action="store_true", help="stop at 2**12 points")
    parser.add_argument("--redraw", action="store_true", help="draw from OUT's kmeans.json")
    options = parser.parse_args(arguments)

    saved = options.output / "kmeans.json"
    if not options.redraw:
        options.output.mkdir(parents=True, exist_ok=True)
        with threadpool_limits(1):
            saved.write_text(json.dumps(measure(options.quick), indent=1))
    elif not saved.is_file():
        parser.error(f"{saved} does not exist; run without --redraw first")
    results = json.loads(saved.read_text())
    draw_errors(results["errors"], options.output / "kmeans_error.png")
    draw_times(results["times"], options.output / "kmeans_time.png")
    report(results["times"][-1])


if __name__ == "__main__":
    main()
