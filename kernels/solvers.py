"""The solvers. Each is a class of working space, and compiled code picks its steps by that."""

from typing import NamedTuple

import numpy as np

from .exact import Programme, best_clusters, best_splits, new_programme
from .k_cluster import Scratch, Search, k_cluster, new_scratch
from .sums import PrefixSums
from .support.compiler import inline_by_class
from .tally import Ranks
from .two_cluster import two_cluster


class Lloyd(NamedTuple):
    """The thesis's two algorithms."""

    scratch: Scratch


class Exact(NamedTuple):
    """The best seed, and the best split of each cluster."""

    programme: Programme


Solver = Lloyd | Exact


def new_solver(name: str, seeds: int, codes: int, size: int) -> Solver:
    """Return a solver with room for `seeds` clusters of `size` values, split into `codes`."""
    return Exact(new_programme(seeds, size)) if name == "exact" else Lloyd(new_scratch(codes))


def divide(
    solver: Solver,
    sums: PrefixSums,
    borders: np.ndarray,
    k: int,
    search: Search,
    ranks: Ranks,
) -> int:
    """Divide a range of over k values into k clusters; return Lloyd's steps taken."""
    raise NotImplementedError("Only compiled code can call this.")


def halve(solver: Solver, sums: PrefixSums, borders: np.ndarray, stride: int, count: int) -> None:
    """Split each of `count` clusters, which lie between every `stride`-th border."""
    raise NotImplementedError("Only compiled code can call this.")


def _divide_lloyd(
    solver: Lloyd,
    sums: PrefixSums,
    borders: np.ndarray,
    k: int,
    search: Search,
    ranks: Ranks,
) -> int:
    return k_cluster(sums, borders, k, search, solver.scratch, ranks)


def _divide_exact(
    solver: Exact,
    sums: PrefixSums,
    borders: np.ndarray,
    k: int,
    search: Search,
    ranks: Ranks,
) -> int:
    best_clusters(sums, borders, k, solver.programme)
    return 0


def _halve_lloyd(
    solver: Lloyd, sums: PrefixSums, borders: np.ndarray, stride: int, count: int
) -> None:
    two_cluster(sums, borders, stride, count, solver.scratch.indices)


def _halve_exact(
    solver: Exact, sums: PrefixSums, borders: np.ndarray, stride: int, count: int
) -> None:
    best_splits(sums, borders, stride, count)


inline_by_class(divide, {Lloyd: _divide_lloyd, Exact: _divide_exact})
inline_by_class(halve, {Lloyd: _halve_lloyd, Exact: _halve_exact})
